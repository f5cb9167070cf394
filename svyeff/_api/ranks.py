"""`svyranktest_eff`."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from svyeff._api.domains import DomainSplit, fit_domains
from svyeff._api.run import CovType, MethodName, Missing, read_call
from svyeff._api.survey_design import SurveyDesign
from svyeff._base import Array, Messages, SvyeffError, require_choice
from svyeff._base.facade import record_of
from svyeff._base.joining import by_group
from svyeff._design.conditions import computed
from svyeff._design.variance import Sampling
from svyeff._formula.parse import listed, parse
from svyeff._inference import interval_warnings
from svyeff._inference.evidence import signed, wald
from svyeff._targets.means import Mean
from svyeff._targets.ranks import SCORES, in_ranks_order, ranks
from svyeff._targets.setup import Setup
from svyeff._targets.target import VerbCall
from svyeff.results import DomainResults, SurveyResults
from svyeff.results.domains import together
from svyeff.results.equal_groups import equal_groups
from svyeff.results.fit import Fit
from svyeff.results.hypothesis import NO_VARIANCE, HypothesisTest, announced, decided

_SCORE = "(rank score)"
_QUIET = "dropped", "no gain", *interval_warnings.TOPICS  # of means that the test does not show
_TITLES = {
    "wilcoxon": "Wilcoxon, or Kruskal and Wallis, rank test",
    "median": "Median test",
    "vanderWaerden": "Van der Waerden's rank test",
}


def rank_test(
    call: VerbCall, y: Array, score: str, auxiliaries: str | None, learner: Any
) -> HypothesisTest:
    """Between the groups of the call's `by`. `y` has a value or NaN for each row of the design."""
    design, method, split = call.design, call.options.method, DomainSplit(call)
    sampling = design.sampling(~np.isnan(y) & (split.of_row >= 0))
    sampling.refuse_negative_weights("A rank test")
    rows, scores = slice(None) if sampling.rows is None else sampling.rows, np.full(len(y), np.nan)
    w = sampling.w if method.uses_weights else np.ones(len(sampling.w))
    if len(np.unique(split.of_row[rows])) < 2:
        raise SvyeffError("A rank test needs two or more groups, and these rows have one.")
    scores[rows] = SCORES[score](ranks(y[rows], w, method.follows_r))
    source = design.source.with_column(_SCORE, scores)
    call = replace(call, design=replace(design, source=source))
    target = Mean(call, formula=f"~ `{_SCORE}`", auxiliaries=auxiliaries, auxiliary_model=learner)
    domains = fit_domains(target)
    table = record_of(DomainResults(domains, SurveyResults))
    found = replace(table.parameters, counts=None)  # the median test's scores are no shares
    if method.follows_r and sampling.replicates is not None and call.options.cov_type is None:
        covariance = _linearized(sampling, scores[rows], split.of_row[rows], found.values)
        found = replace(found, covariance=covariance)
    test = equal_groups(replace(table, parameters=found), together(domains), None, method)
    evidence = record_of(test)
    assert evidence is not None
    evidence = evidence._replace(rule=signed if len(evidence.parameters.names) == 1 else wald)
    fits = (fit.messages for _, _, fit in domains.members if isinstance(fit, Fit))
    unused = dict.fromkeys(t for own in fits for t in own.warnings if own.topics[t] not in _QUIET)
    facts = {"Method": method.description, "Groups": dict(test.facts)["Groups"]}
    own = [text for text in test.warnings if text != NO_VARIANCE]
    return decided(evidence, _TITLES[score], facts, [*unused, *own])


def _linearized(sampling: Sampling, scores: Array, group: Array, means: Array) -> Array:
    """R takes replicates of the groups' influence values, and not of their means."""
    influence = sampling.w * (scores - means[group]) / np.bincount(group, sampling.w)[group]
    return sampling.replicated_variance(by_group(influence[:, None], group, len(means)))


def svyranktest_eff(
    formula: str,
    design: SurveyDesign,
    test: Literal["wilcoxon", "median", "vanderWaerden"] = "wilcoxon",
    *,
    method: MethodName = "efficient",
    auxiliaries: str | None = None,
    auxiliary_model: Any = None,
    cov_type: CovType | None = None,
    missing: Missing = "drop",
    seed: int = 0,
) -> HypothesisTest:
    """Test that a variable has the same distribution in each group, by its weighted ranks.

    Parameters
    ----------
    formula : str
        ``"y ~ g"``. `y` holds numbers, dates or ordered labels. Several groupings are crossed.
    design : SurveyDesign
        The sample, and how it was drawn.
    test : {"wilcoxon", "median", "vanderWaerden"}
        What is compared: the mean rank (with more than two groups, Kruskal and Wallis's test), the
        share above the overall median, or the mean normal score.
    method : {"efficient", "ht", "unweighted", "census"}
        ``"ht"`` is R's ``svyranktest``. The default allows for a small sample, and uses a frame.
    auxiliaries : str, optional
        A formula such as ``"~ x"``, in columns that the frame or cohort has for every unit.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.
    cov_type : str, optional
        ``"linearized"``, ``"adjusted"``, ``"bootstrap"`` or ``"replicate"``; see `svyglm_eff`.
    missing : {"drop", "raise"}
        What to do about rows with missing values. Dropping warns.
    seed : int, default 0
        Seeds the bootstrap and any cross-fitting.

    Returns
    -------
    HypothesisTest
        For two groups its statistic is t, which is positive if the second ranks higher. For more
        it is F.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyranktest_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> svyranktest_eff("health ~ diabetes", design).pvalue < 0.001
    True
    """
    call = read_call(
        "equation", design, method=method, by=None, cov_type=cov_type, missing=missing, seed=seed
    )
    score = "wilcoxon" if str(test) == "KruskalWallis" else test
    require_choice("test", score, SCORES)
    record, parsed = call.design, parse(formula, call.design.data.columns)
    if parsed.left is None or not parsed.side.terms or len(listed(parsed.left)) > 1:
        raise SvyeffError(f"The formula {formula!r} must have a variable and its groups: 'y ~ g'.")
    groups = list(parsed.side.factors)
    setup = Setup(record, call.options, call.scope, [parsed.left, *groups], ())  # which finds gaps
    values = computed(
        parsed.left, record.source, record.domain_rows, call.scope, "ranked", Messages()
    )
    y = in_ranks_order(values[0], parsed.left.text)
    call = replace(call, by=[group.text for group in groups])
    found = rank_test(call, y, score, auxiliaries, auxiliary_model)
    evidence = record_of(found)
    assert evidence is not None
    found = replace(
        found, _record=evidence._replace(analysis=(*evidence.analysis, parsed.left.text))
    )
    facts = (("Variable", parsed.left.text), ("Sample", setup.sample_words()), *found.facts)
    found = replace(
        found,
        facts=facts,
        warnings=tuple(dict.fromkeys([*setup.messages.warnings, *found.warnings])),
    )
    return announced(found, record.messages.warnings)
