"""`by=` in one pass, for means, totals and ratios whose estimates are HT's."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from svyeff._api.domains import DomainSplit, merged_messages
from svyeff._base import Array, Messages, SvyeffError
from svyeff._base.arrays import group_sums, rows_of_groups
from svyeff._base.tall import Unbuilt
from svyeff._design.adjustments.nonresponse import Nonresponse
from svyeff._design.conditions import Condition
from svyeff._design.two_phase.variance import TwoPhaseSampling
from svyeff._expressions.evaluate import Expression
from svyeff._inference import interval_warnings
from svyeff._inference.domain_ratios import DomainCovariance, DomainRatios
from svyeff._inference.interval_warnings import warn_of_one_unit
from svyeff._inference.parameters import Parameters
from svyeff._inference.proportions import Counts, logit_errors
from svyeff._targets import sample_size
from svyeff._targets.descriptive import Descriptive
from svyeff._targets.means import Mean
from svyeff._targets.ratios import Ratio, RatioEquations
from svyeff._targets.setup import Setup, dropped_words
from svyeff._targets.target import NO_DF, Target
from svyeff._targets.totals import Total
from svyeff.results.domains import psus_of_domains
from svyeff.results.domains_in_one_pass import OnePassDomains
from svyeff.results.equal_groups import Together
from svyeff.results.fit import Fit

_MAX_BUILT = 20  # columns; a factor with more levels is not built by the domains' own fits
_OWN_TOPICS = (
    "dropped",
    "no df",
    "fragile",
    *interval_warnings.TOPICS,
    "failed replicates",
    "no replicates",
    sample_size.TOPIC,
)


def _suits(target: Target) -> bool:
    """Whether each domain's fit needs no more than its own rows' totals."""
    design, options = target.call.design, target.call.options
    whole, method = design.whole, options.method
    balances = any(isinstance(step, Nonresponse) for step in whole.steps)
    if method.uses_population and (design.frame is not None or balances):
        return False
    if whole.replicates is None:
        has_own_errors = options.cov_type == "bootstrap"
    else:
        has_own_errors = options.cov_type not in (None, "replicate") or len(whole.stages) > 1
        has_own_errors |= bool(whole.steps) and whole.finite
    is_lonely = any(stage.lonely().any() for stage in whole.stages)
    is_lonely &= whole.lonely_psu not in ("remove", "certainty")
    is_plain = not (has_own_errors or is_lonely or isinstance(whole, TwoPhaseSampling))
    return type(target) in (Mean, Total, Ratio) and method.is_ht_when_alone and is_plain


def _is_row_by_row(target: Descriptive, setup: Setup) -> bool:
    """So that a variable is the same in a domain as in the whole, now and later."""
    variables, table = setup.variables, setup.table
    if variables.namespace.objects or not set(variables.columns) <= set(setup.design.data.columns):
        return False
    for node in target.study:
        expression = Expression(node, variables.namespace)
        expression(table)
        if expression.memory or expression.depends_on_other_rows(table):
            return False
    return True


def fit_in_one_pass(target: Target, split: DomainSplit) -> OnePassDomains | None:
    """None where the domains must be fitted one by one, which also words any error."""
    if not _suits(target):
        return None
    assert isinstance(target, Descriptive)
    design, count = target.call.design, len(split.keys)
    if (unplaced := split.of_row < 0).any():
        design = design.restricted(Condition("", ~unplaced, unplaced), Messages())
    try:
        setup = target.setup(design)
        of_row = setup.of_rows(split.of_row)
        if not _is_row_by_row(target, setup) or not np.bincount(of_row, minlength=count).all():
            return None
        equations, first = target.equations(setup)[1], target.fit(split.design(0))
    except SvyeffError:
        return None
    bottom, top = equations.denominators(), equations.values(np.zeros(len(equations.names)))
    assert bottom is not None
    if isinstance(top, Unbuilt) and top.shape[1] > _MAX_BUILT:
        return None
    bottom, top = np.asarray(bottom), np.asarray(top)
    found = DomainRatios(setup.sampling, of_row, top, bottom, isinstance(target, Total))
    usual = (
        np.abs(setup.sampling.w) @ np.abs(bottom) if isinstance(equations, RatioEquations) else 0
    )
    if (
        equations.names != first.solution.reported.names
        or (np.abs(found.denominators) <= 1e-12 * usual).any()
    ):
        return None
    # The first domain's own fit says what holds for them all.
    messages = [first.messages.without(*_OWN_TOPICS) for _ in range(count)]
    _warn_of_gaps(setup, split, messages)
    table = _Table(setup, split, found, first, _counts(setup, of_row, top, first), messages)
    is_ht, added = first.solution.ht is None, np.zeros(1)
    if sample_size.is_unsaid(setup.sampling):
        added = np.outer(*[setup.sampling.size_effect(found.influence)] * 2)
    is_random = setup.sampling.sample_size == "presumed random" and not is_ht
    own, by_ht = table.sides(added * is_random)
    for j in np.flatnonzero(table.design_df < 1).tolist():
        messages[j].warn(NO_DF, "no df")
    for j, is_fragile in enumerate(found.rest_on_one_unit()):
        if table.design_df[j] >= 1:
            warn_of_one_unit(np.array(equations.names)[is_fragile], setup.sampling, messages[j])
    if isinstance(target, Total) and sample_size.is_unsaid(setup.sampling):
        fixed = own.covariance - added * is_random
        each = (np.diag(fixed + more).reshape(count, -1) for more in (0, added))
        for *pair, said in zip(*each, messages, strict=True):
            sample_size.ask(
                equations.names, pair[0], pair[1], "random" if is_random else "fixed", said
            )
    _warn_of_intervals(own, equations.names, messages)
    if (table.design_df < 1).any():
        by_domain = map(
            setup.of_rows(np.arange(len(split.of_row))).take,
            rows_of_groups(of_row, np.arange(count)),
        )
        psus = psus_of_domains(setup.sampling, list(by_domain), [len(equations.names)] * count)
        own, by_ht = replace(own, psus=psus), by_ht and replace(by_ht, psus=psus)
    members = dict(zip(split.labels, messages, strict=True))
    later = replace(target, call=replace(target.call, scope={}))
    fit: Callable[[int], Fit] = partial(_fit_one, later, split)
    return OnePassDomains(
        split.outline(merged_messages(members)),
        first,
        fit,
        own,
        by_ht,
        found.simple_variances().ravel(),
        Together(np.bincount(of_row, setup.sampling.w), setup.sampling.df),
    )


def _fit_one(target: Target, split: DomainSplit, place: int) -> Fit:
    return target.fit(split.design(place))


def _warn_of_gaps(setup: Setup, split: DomainSplit, messages: list[Messages]) -> None:
    if not setup.dropped:
        return
    used = setup.design.within(setup.design.whole.weights != 0)
    masks = [np.any(list(setup.gaps.values()), axis=0), *setup.gaps.values()]
    counts = np.array([np.bincount(split.of_row[m & used], minlength=len(messages)) for m in masks])
    for j in np.flatnonzero(counts[0]):
        by_cause = dict(zip(setup.gaps, counts[1:, j].tolist(), strict=True))
        messages[j].warn(dropped_words(int(counts[0, j]), by_cause), "dropped")


def _warn_of_intervals(found: Parameters, names: list[str], messages: list[Messages]) -> None:
    interval_warnings.warn_of_odd_intervals(found, anywhere := Messages())
    for j, own in enumerate(messages if anywhere.warnings else ()):
        places = j * len(names) + np.arange(len(names))
        interval_warnings.warn_of_odd_intervals(found.taken(places, names), own)


def _counts(setup: Setup, of_row: Array, top: Array, first: Fit) -> Counts:
    """With a row for each domain. The first says which estimates have events, or are shares."""
    like, sampling, rows = first.solution.reported.counts, setup.sampling, np.bincount(of_row)
    assert like is not None
    events = kish = unknown = np.full((len(rows), top.shape[1]), np.nan)
    if not np.isnan(like.events).all():
        events = np.where(np.isnan(like.events), np.nan, group_sums(top, of_row, len(rows)))
        squares = np.bincount(of_row, sampling.w**2 * (1 - sampling.fractions(sampling.rows)))
        with np.errstate(divide="ignore"):
            kish = (np.bincount(of_row, sampling.w) ** 2 / squares)[:, None]
        kish = np.where(np.isnan(like.kish), np.nan, kish)
    return Counts(np.broadcast_to(rows[:, None] * 1.0, unknown.shape), events, kish, unknown)


class _Table:
    """Every domain's parameters, as the method reports them and as HT does."""

    def __init__(
        self,
        setup: Setup,
        split: DomainSplit,
        found: DomainRatios,
        first: Fit,
        counts: Counts,
        messages: list[Messages],
    ) -> None:
        self._found, self._first, self._counts = found, first, counts
        self._names = [
            f"{label}: {n}" for label in split.labels for n in first.solution.reported.names
        ]
        self._scheme = scheme = setup.sampling.replicates
        if scheme is None:
            self._plain = found.linearized
        else:
            df = scheme.each_df(rows_of_groups(split.of_row, np.arange(len(messages))))
            self._plain = found.replicated(scheme, np.array(df), messages)
        self.design_df = self._plain.df

    def sides(self, added: Array) -> tuple[Parameters, Parameters | None]:
        """The method's have the variance `added` by a random size, and HT's do not."""
        solution = self._first.solution

        def spread(cov_type: str, added: Array) -> DomainCovariance:
            if cov_type == "adjusted":
                return self._found.adjusted(added)
            return self._plain._replace(covariance=self._plain.covariance + added)

        own = self._side(spread(solution.cov_type, added), solution.method.follows_r)
        if solution.ht is None:
            return own, None
        return own, self._side(spread(solution.ht.cov_type, 0 * added), True)

    def _side(self, spread: DomainCovariance, as_r: bool) -> Parameters:
        values, counts = self._found.values, self._counts
        if as_r and self._scheme and spread.replicated is not None and counts.is_share.any():
            each = zip(spread.replicated.swapaxes(0, 1), values, strict=True)
            errors = np.array([logit_errors(self._scheme, *pair) for pair in each])
            counts = counts._replace(logit_errors=errors)
        return Parameters(
            self._names,
            values.ravel(),
            (spread.covariance + spread.covariance.T) / 2,
            np.repeat(spread.df * 1.0, values.shape[1]),
            int(self.design_df.min()),
            int(self.design_df.sum()),
            counts=Counts._make(each.ravel() for each in counts),
            share_interval="wald" if as_r else "cautious",
            tests_zero=False,
        )
