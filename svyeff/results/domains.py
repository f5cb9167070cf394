"""Fits to several domains, with the covariance between them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from svyeff._base import Array, Messages, SvyeffError, labels, quoted
from svyeff._design.design import describe_setting
from svyeff._design.two_phase.variance import TwoPhaseSampling
from svyeff._design.variance import Sampling
from svyeff._inference.domain_ratios import with_own_blocks
from svyeff._inference.parameters import Limits, Parameters, PsusOfDomain
from svyeff._inference.proportions import Counts
from svyeff.results import agreement, verdict, worth
from svyeff.results.equal_groups import Together, equal_groups
from svyeff.results.estimates import Estimates
from svyeff.results.fit import Context, Fit, Section, Table
from svyeff.results.hypothesis import HypothesisTest, announced
from svyeff.results.survey_results import COHORT_SETTING, FitTable, SurveyResults, shared_facts

R = TypeVar("R", bound=SurveyResults)


class Domain(NamedTuple):
    key: Any
    label: str
    outcome: Fit | str | None  # or why there is no fit; None if it is yet to be made


class Domains(NamedTuple):
    members: list[Domain]
    messages: Messages
    sample_words: str
    variables: tuple[str, ...]  # of `by`
    constants: str = ""  # the caller's, in them

    def analysis(self, of_one: Context, method: str) -> tuple[str, ...]:
        """That of one domain's fit, without the conditions that `by` added."""
        own = replace(of_one, domain=of_one.domain[: -len(self.variables)]).analysis
        return *own, method, self.constants


def _joined(fitted: Array, parts: Any, fill: Any = np.nan) -> Array:
    """The domains' values end to end, with NaN where a domain has no fit."""
    joined = np.full(len(fitted), fill, dtype=object if isinstance(fill, str) else float)
    joined[fitted] = np.concatenate(parts)
    return joined


def _limits(fitted: Array, parts: list[Parameters], alpha: float) -> Limits:
    low, high = zip(*(part.limits(alpha) for part in parts), strict=True)
    return _joined(fitted, low), _joined(fitted, high)


def domain_levels(domains: Domains, key: Any) -> tuple[tuple[str, Any], ...]:
    return tuple(zip(domains.variables, key if len(domains.variables) > 1 else [key], strict=True))


def _sections(domains: Domains, fits: list[Fit]) -> tuple[Section, ...]:
    """A domain with no fit has every name that the others have."""
    every = list(dict.fromkeys(name for fit in fits for name in fit.solution.reported.names))
    sections = []
    for key, label, fit in domains.members:
        own = Section(None, every, f"{label}: ", domain_levels(domains, key))
        if isinstance(fit, Fit):
            own = own._replace(context=fit.context, names=fit.solution.reported.names)
        sections.append(own)
    return tuple(sections)


def _parameters(sections: tuple[Section, ...], fits: list[Fit]) -> tuple[Parameters, Array]:
    """Every domain's parameters, and which of them are in a domain that has a fit."""
    parts = [fit.solution.reported for fit in fits]
    names = [section.prefix + name for section in sections for name in section.names]
    flags = [section.context is not None for section in sections for _ in section.names]
    fitted, covariance = np.array(flags), np.full((len(names),) * 2, np.nan)
    covariance[np.ix_(fitted, fitted)] = _joint_covariance(fits, parts)
    values, df = (_joined(fitted, [getattr(p, name) for p in parts]) for name in ("values", "df"))
    df_resid, design_df = min(p.df_resid for p in parts), sum(p.design_df for p in parts)
    interval = partial(_limits, fitted, parts)
    covariance = (covariance + covariance.T) / 2
    found = Parameters(names, values, covariance, df, df_resid, design_df, interval=interval)
    if counted := [part.counts for part in parts if part.counts is not None]:
        counts = Counts._make(_joined(fitted, each) for each in zip(*counted, strict=True))
        found = replace(found, counts=counts, share_interval=parts[0].share_interval)
    if scales := [part.scales for part in parts if part.scales is not None]:
        found = replace(found, scales=_joined(fitted, scales, "").astype(str))
    if (df < 1).any() and all(fit.context.response == "" for fit in fits):
        rows = [
            np.flatnonzero([]) if s.context is None else s.context.sampling.rows for s in sections
        ]
        widths = [len(section.names) for section in sections]
        found = replace(found, psus=psus_of_domains(fits[0].context.sampling, rows, widths))
    return replace(found, tests_zero=parts[0].tests_zero), fitted


def psus_of_domains(
    sampling: Sampling, rows: Sequence[Array | None], widths: list[int]
) -> tuple[PsusOfDomain, ...]:
    """For each parameter, its domain's. Domains with no df of their own can still be compared."""
    if sampling.replicates is not None:
        return ()
    first = sampling.stages[0]
    each = (PsusOfDomain(np.unique(first.units(r)), np.unique(first.strata(r))) for r in rows)
    return tuple(domain for domain, width in zip(each, widths, strict=True) for _ in range(width))


def _joint_covariance(fits: list[Fit], parts: list[Parameters]) -> Array:
    """Each fit's own covariance, with the design's correlations between fits."""
    solutions, samplings = [fit.solution for fit in fits], [fit.context.sampling for fit in fits]
    if spreads := [s.as_reported(s.deviations) for s in solutions if s.deviations is not None]:
        joint = np.hstack(spreads).T @ np.hstack(spreads)
    else:
        whole = replace(samplings[0], rows=None, present=_present(samplings))
        pairs = zip(solutions, samplings, strict=True)
        joint = whole.joint_variance([(s.as_reported(s.influence), on) for s, on in pairs])
    if samplings[0].sample_size == "presumed random" and solutions[0].ht is not None:
        joint = joint + _from_random_size(fits)
    blocks = [part.covariance for part in parts]
    if isinstance(samplings[0], TwoPhaseSampling):
        # What a domain's own variance adds is the error of its own labels, which no other shares.
        return with_own_blocks(joint + _from_cohort(fits), blocks, max_stretch=1.0)
    return with_own_blocks(joint, blocks)


def _from_cohort(fits: list[Fit]) -> Array | float:
    """What the augmentations add to the first phase's variance. Domains share its clusters.

    Their totals also share its size.
    """
    each: list[Any] = []
    for solution, sampling in ((fit.solution, fit.context.sampling) for fit in fits):
        c = None if solution.on_cohort is None else solution.as_reported(solution.on_cohort)
        each.append((solution.as_reported(solution.influence), c, sampling))
    each = [(a, c, own.given_size()) for a, c, own in each]
    whole, are_totals = each[0][2], getattr(fits[0].context.model, "is_total", False)
    if (whole.is_independent and not are_totals) or all(c is None for _, c, _ in each):
        return 0.0
    return whole.first_phase(each) - whole.first_phase([(a, None, own) for a, _, own in each])


def _from_random_size(fits: list[Fit]) -> Array:
    each = (
        f.context.sampling.size_effect(f.solution.as_reported(f.solution.influence)) for f in fits
    )
    effects = np.concatenate(list(each))
    return np.outer(effects, effects)


def _present(samplings: list[Sampling]) -> Array | None:
    rows = [sampling.present for sampling in samplings if sampling.present is not None]
    return np.concatenate(rows) if len(rows) == len(samplings) else None


def together(domains: Domains) -> Together:
    fits = [fit if isinstance(fit, Fit) else None for _, _, fit in domains.members]
    sizes = [fit.context.size or fit.context.sampling.w.sum() if fit else 0 for fit in fits]
    samplings = [fit.context.complete_rows.sampling for fit in fits if fit]
    if any(each.rows is None for each in samplings):  # one domain has every row
        return Together(np.array(sizes), samplings[0].df)
    rows = np.sort(np.concatenate([np.asarray(each.rows) for each in samplings]))
    return Together(np.array(sizes), replace(samplings[0], rows=rows, domain=rows).df)


class DomainResults(FitTable, Generic[R]):
    """What a fit with ``by=`` returns: every domain's estimates, as one `Estimates`.

    Parameters are named like ``"sex=F: age"``, and their covariance spans the
    domains, so `t_test` and `contrast` can compare them. ``result[level]`` is that
    domain's own fit.

    Attributes
    ----------
    domains : dict
        Each domain's fit, by its level (a tuple, for several variables). A domain that
        could not be fitted is absent here, and has NaN among the parameters.
    method, cov_type, setting, nobs, ht, model_free, efficiency, warnings
        As in `SurveyResults`.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svymean_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> means = svymean_eff("~ payroll", design, by="strat")
    >>> bool(means.t_test("strat=1: payroll = strat=2: payroll").pvalue < 0.05)
    True
    >>> means[1].nobs
    93
    """

    def __init__(self, domains: Domains, result_class: type[R]) -> None:
        self._all, self._kind = domains, result_class
        self._fits = {key: fit for key, _, fit in domains.members if isinstance(fit, Fit)}
        fits, ht = list(self._fits.values()), None
        if fits[0].solution.ht is not None:
            hts = [Domain(k, label, getattr(fit, "ht", fit)) for k, label, fit in domains.members]
            ht = DomainResults(domains._replace(members=hts, messages=Messages()), result_class)
        event = "; ".join(dict.fromkeys(fit.context.event for fit in fits))
        sections = _sections(domains, fits)
        parameters, self._fitted = _parameters(sections, fits)
        super().__init__(
            Table(
                fits[0].context.title,
                parameters,
                event,
                domains.messages,
                sections,
                analysis=domains.analysis(fits[0].context, fits[0].solution.method.name),
            ),
            fits,
            ht,
        )

    def __reduce__(self) -> tuple[type, tuple[Domains, type]]:
        return type(self), (self._all, self._kind)

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and hasattr(self.__dict__.get("_kind"), name):
                level = next(iter(self))
                raise AttributeError(
                    f"After by=, each domain has its own: result[{level!r}].{name}."
                )
            raise AttributeError(f"'DomainResults' object has no attribute {name!r}")

    def _keys(self) -> list[Any]:
        return list(self._fits)

    def _fit_of(self, key: Any) -> Fit:
        return self._fits[key]

    @cached_property
    def domains(self) -> dict[Any, R]:
        return {key: self._kind(self._fit_of(key)) for key in self}

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys())

    def __getitem__(self, level: Any) -> R:
        clean = labels.cleaned
        wanted = tuple(map(clean, level)) if isinstance(level, tuple) else clean(level)
        keys = [member.key for member in self._all.members]
        if labels.is_bin(wanted) and (place := labels.positions([wanted], keys)[0]) >= 0:
            wanted = keys[place]
        for key, label, outcome in self._all.members:
            if key == wanted and isinstance(outcome, str):
                raise SvyeffError(f"The domain {label} has no fit. {outcome}")
        if wanted not in self._keys():
            raise SvyeffError(f"There is no domain {level!r}. They are {quoted(self, 12)}.")
        return self._kind(self._fit_of(wanted))

    @property
    def model_free(self) -> "DomainResults[R]":
        """The fits that hold without the outcome model."""
        every = self._all.members
        free = [Domain(key, label, getattr(fit, "model_free", fit)) for key, label, fit in every]
        return DomainResults(self._all._replace(members=free, messages=Messages()), self._kind)

    def _together(self) -> Together:
        return together(self._all)

    @property
    def _as_r(self) -> bool:
        return self._every_fit[0].solution.method.follows_r

    def test(self, term: str | list[str] | None = None) -> HypothesisTest:
        """Test that the estimates are the same in every domain.

        It is Wald's test, or for the shares of one variable Rao and Scott's. With ``method="ht"``
        it is R's test of a regression on the groups. Other methods allow for a small sample.

        Parameters
        ----------
        term : str or list of str, optional
            The estimates to compare, if each domain has several. By default, all at once.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from svyeff import SurveyDesign, svymean_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> svymean_eff("~ age", design, by="region").test().df_num
        2.0
        """
        first = self._every_fit[0].context
        if first.cross and (first.model.sums_rows or first.equations.among is not None):
            raise SvyeffError(
                "After by=, test() asks whether the domains have the same shares, so give "
                "normalize='cell'. For a test within one domain, use result[level].test()."
            )
        return announced(
            equal_groups(self._record, self._together(), term, self._every_fit[0].solution.method)
        )

    def kappa(self, weights: agreement.KappaWeights | None = None) -> Estimates:
        """For tables, each domain's kappa.

        Parameters
        ----------
        weights : {None, "linear", "quadratic"}
            As in `TableResults.kappa`.
        """
        if (first := self._every_fit[0].context).cross and first.equations.among is not None:
            raise SvyeffError(
                "After by=, kappa() needs counts or shares of all. Leave normalize out."
            )
        return agreement.measured(self._record, *agreement.kappa_of(weights), self._as_r)

    def corr(self) -> Estimates:
        """For variances, each domain's correlations."""
        return agreement.measured(self._record, *agreement.CORRELATIONS, self._as_r)

    def alpha(self) -> Estimates:
        """For variances, each domain's Cronbach's alpha."""
        return agreement.measured(self._record, *agreement.ALPHA, self._as_r)

    def _spread(self, parts: list[Array], fill: Any = np.nan) -> Array:
        return _joined(self._fitted, parts, fill)

    def _next_step(self) -> str:
        """That of the rejected domains, if there are any, and otherwise the commonest."""
        fits = list(self._fits.values())
        rejected = [fit for fit in fits if fit.solution.check and fit.solution.check.rejected]
        steps = Counter(fit.next_step for fit in rejected or fits)
        return steps.most_common(1)[0][0]

    def _facts(self) -> dict[str, str]:
        count = len(self._all.members)
        first = next(iter(self._fits.values()))
        sampling = first.context.sampling
        models = dict.fromkeys(fit.context.outcome_words for fit in self._fits.values())
        return shared_facts(first, self._found.df) | {
            "Nonresponse": "; or ".join(f"outcome model: {words}" for words in models if words),
            "Reference": "",
            "Sample": self._all.sample_words,
            "Domains": f"{count:,}, each fitted on its own; result[level] has the details",
            "Setting": COHORT_SETTING
            if self.setting and sampling.phase_words()
            else describe_setting(self.setting, None, calibrated=sampling.steps.fixes_totals),
            **dict.fromkeys(("Weight model", "Variance"), ""),
        }

    def _findings(self) -> list[tuple[str, str]]:
        fitted = ((label, fit) for _, label, fit in self._all.members if isinstance(fit, Fit))
        checks = ((label, fit.solution.check) for label, fit in fitted)
        lines = [("Check", f"{label}: {verdict.check_words(c)}") for label, c in checks if c]
        lines = worth.findings(list(self._fits.values())) + lines
        return lines + verdict.key([fit.solution for fit in self._fits.values()])
