"""The variance of two phases: drawing a cohort, and then a subsample of it.

The first phase has the design variance V1(g) = sum Q_ij g_i g_j', and the second V2(a) =
sum D_ij a_i a_j'. `a` is (subsample, p), each row's w (D - C). g is (cohort, p): each member's
first weight times C, plus its `a`. V1(g) holds some of the second phase's noise, which comes out:

    V = V2(a) + V1(g) - sum Q_ij D_ij a_i a_j'

With C = 0 that is R's twophase (Sarndal et al., 1992, section 9.3). See
docs/mathematics.md#two-phases.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from svyeff._base import Array, counted
from svyeff._base.arrays import gram, positive_part, scattered, unit_sums
from svyeff._base.joining import added_to_rows, side_by_side, widened
from svyeff._design.adjustments.steps import Steps, per_unit
from svyeff._design.replicates.multipliers import Multipliers
from svyeff._design.replicates.scheme import Replicates
from svyeff._design.stages import Stage
from svyeff._design.variance import Sampling, no_leverage


class PairTerm(NamedTuple):
    """Part of a quadratic form: left_i right_j, for every two rows i and j with one code."""

    codes: Array
    left: Array
    right: Array

    def times(self, other: "PairTerm") -> "PairTerm":
        codes = pd.factorize(self.codes * (other.codes.max() + 1) + other.codes)[0]
        return PairTerm(codes, self.left * other.left, self.right * other.right)


def _quadratic(terms: Sequence[PairTerm], values: Array) -> Array:
    total = np.zeros((values.shape[1],) * 2)
    for codes, left, right in terms:
        sums = [unit_sums(values * by[:, None], codes, codes.max() + 1) for by in (left, right)]
        total += gram(sums[0], None, sums[1])
    return (total + total.T) / 2


def _terms_of(stage: Stage, scale: Array, is_centred: Array, rows: Array | None) -> list[PairTerm]:
    """sum scale (t - mean of t in the stratum)^2, over a stage's units. Only some strata centre."""
    units, strata = stage.units(rows), stage.strata(rows)
    ones, per_size = np.ones(len(units)), (is_centred / stage.size)[strata]
    return [PairTerm(units, scale[units], ones), PairTerm(strata, -scale[units] * per_size, ones)]


@dataclass(frozen=True, kw_only=True)
class TwoPhaseSampling(Sampling):
    """Its rows are the subsample. `stages` has the coarser phase's units, for leverage alone."""

    cohort: Sampling  # the first phase, whose `rows` are the cohort's members
    members: Array  # each row's position among those
    second: Stage
    member_probs: Array | None  # of every member in the second phase, if they were all given
    member_strata: Array  # its stratum there
    member_shares: Array  # one over the rows in its unit of that phase
    is_simple: bool  # whether that phase is a simple random sample in each stratum
    is_survey: bool  # so the cohort's weights only estimate the population's size
    cohort_rows: Array | None = None  # the members in a fit's domain; None for all

    @property
    def is_about_cohort(self) -> bool:
        """Whether intervals are about these very members, so that one phase is random."""
        return self.finite and not self.is_survey

    @property
    def is_independent(self) -> bool:
        """Whether the members have equal weights, and no clusters that count."""
        return not self.is_survey and (self.finite or self.cohort.stages[0].unit is None)

    def phase_words(self) -> list[str]:
        return [f"the second of two phases ({counted(len(self.cohort.w), 'row')} in the first)"]

    def population_words(self) -> str:
        if self.is_survey:
            return f"{super().population_words()}, with both phases"
        return "cohort itself" if self.finite else "process behind the cohort, with both phases"

    def within_frame(self, rows: Callable[[], Array | None]) -> Self:
        return replace(self, cohort_rows=rows())

    def about_process(self) -> Self:
        return replace(self, cohort=self.cohort.about_process()) if self.finite else self

    def given_size(self) -> Self:
        """Fits that use a table's N take it as fixed. HT, like R, lets it vary."""
        if self.is_survey:
            return self
        return replace(self, cohort=replace(self.cohort, sample_size="fixed"))

    def last_phase(self) -> Sampling:
        stages = [replace(self.second, own_probs=True)]
        return replace(self._single(stages), with_fpc=stages, sample_size=self.sample_size)

    def _single(self, stages: Sequence[Stage]) -> Sampling:
        """These rows, as if one phase with these stages had drawn them."""
        return Sampling(
            weights=self.weights,
            stages=stages,
            lonely_psu="remove",
            finite=True,
            sample_size="fixed",
            rows=self.rows,
            present=self.present,
            domain=self.domain,
            steps=self.steps,
        )

    @cached_property
    def _coarser(self) -> Sampling:
        return self._single(self.stages)

    @cached_property
    def scales(self) -> list[Array]:
        return self._coarser.scales

    def _in_cohort(self, positions: Array) -> Sampling:
        """The first phase, as some of its members see it."""
        rows = self.cohort.rows
        return replace(self.cohort, rows=positions if rows is None else rows[positions])

    @cached_property
    def df(self) -> int:
        """The second phase's, or those of the first phase's PSUs that hold these rows."""
        if self.known_df is not None:
            return self.known_df
        own = self._single([self.second]).df
        if self.is_independent:
            return own
        return min(own, self._in_cohort(self.members_of(self.rows)).df)

    def members_of(self, rows: Array | None) -> Array:
        return self.members if rows is None else self.members[rows]

    def first_weights(self, positions: Array | None) -> Array:
        return self.cohort.w if positions is None else self.cohort.w[positions]

    def second_probs(self, rows: Array | None) -> Array:
        return self.second.fraction[self.second.units(rows)]

    @cached_property
    def _first_fractions(self) -> Array:
        return self.cohort.fractions(self._in_cohort(self.members).rows)

    def fractions(self, rows: Array | None) -> Array:
        both = self._first_fractions * self.second_probs(None)
        return both if rows is None else both[rows]

    @cached_property
    def _second_terms(self) -> list[PairTerm]:
        """As in R, the only unit of a stratum is measured from zero."""
        stage, units = self.second, self.second.units(None)
        if self.sample_size == "random":
            return [PairTerm(units, 1 - stage.fraction[units], np.ones(len(units)))]
        scale = (1 - stage.fraction) * (stage.size / np.maximum(stage.size - 1, 1))[stage.stratum]
        own, of_mean = _terms_of(stage, scale, stage.size > 1, None)
        if self.sample_size == "fixed":  # Hajek's mean, in which certain units have no part
            shares = per_unit(
                scale * stage.size[stage.stratum], np.bincount(stage.stratum, scale)[stage.stratum]
            )
            of_mean = of_mean._replace(right=shares[units])
        return [own, of_mean]

    def size_effect(self, values: Array) -> Array:
        return self.last_phase().size_effect(values)

    def _second_phase(self, values: Array, steps: Steps, stage: Stage | None = None) -> Array:
        """V2, with all the variance of any nonresponse. `values` has every row."""
        values, noises = steps.traced(values, stage)
        of_response = sum(gram(noise, self.second_probs(None)) for noise in noises)
        return _quadratic(self._second_terms, values) + of_response

    def _repeated(self, values: Array, cohort: Sampling) -> Array:
        """sum Q_ij D_ij a_i a_j', the second phase's part of V1."""
        rows, scheme = self._in_cohort(self.members).rows, cohort.replicates
        if scheme is not None and scheme.supplied:
            changes = (cohort.multipliers(scheme, r, rows) - 1 for r in range(len(scheme)))
            each = (_quadratic(self._second_terms, values * by[:, None]) for by in changes)
            return np.tensordot(scheme.scales, np.nan_to_num(list(each)), 1)
        first = []
        for stage, scale in zip(cohort.stages, cohort.scales, strict=True):
            is_centred = (stage.size > 1) | (cohort.lonely_psu != "adjust")
            first += _terms_of(stage, scale, is_centred & (not cohort.is_uncentred(stage)), rows)
        pairs = product((term for term in first if term.left.any()), self._second_terms)
        return _quadratic([one.times(other) for one, other in pairs], values)

    def first_phase(
        self, fits: Sequence[tuple[Array, Array | None, "TwoPhaseSampling"]], is_fixed: bool = False
    ) -> Array:
        """V1(g) - sum Q D a a', for some fits side by side.

        Each has its `a`, its C on its domain's members or None, and its own view of the design.
        Totals that came from the cohort vary with it, unless they are taken as `is_fixed`.
        """
        traced = [
            (own.steps if is_fixed else own.steps.without_cohort_totals()).traced(
                own.on_every_row(values)
            )
            for values, _, own in fits
        ]
        a = side_by_side([each.influence for each in traced])
        if not any(scale.any() for scale in self.cohort.scales) and not self.cohort.replicates:
            return np.zeros((a.shape[1],) * 2)
        seen = [own._g(t.influence, c) for t, (_, c, own) in zip(traced, fits, strict=True)]  # noqa: SLF001
        # The second phase holds the variance of responding, and this one must not.
        held = self.second_probs(None) * (1 - self._first_fractions)
        noises = zip(*(each.noises for each in traced), strict=True)
        of_response = sum(gram(side_by_side(noise), held) for noise in noises)
        return self._cohort_variance(seen) - self._repeated(a, self.cohort) - of_response

    def _g(self, a: Array, c: Array | None) -> tuple[Array, Sampling]:
        """g on the members where it is not zero, and the first phase as they see it."""
        if c is None:
            return a, self._in_cohort(self.members)
        w = self.first_weights(self.cohort_rows)[:, None]
        c = widened(w, np.asarray(c)) if len(c) == 1 else c * w
        if self.cohort_rows is None:
            return added_to_rows(c, a, self.members), self.cohort
        is_used = np.zeros(len(self.cohort.w), dtype=bool)
        is_used[self.cohort_rows] = is_used[self.members] = True
        place = np.cumsum(is_used) - 1
        g = scattered(c, place[self.cohort_rows], place[-1] + 1)
        return added_to_rows(g, a, place[self.members]), self._in_cohort(np.flatnonzero(is_used))

    def _cohort_variance(self, seen: Sequence[tuple[Array, Sampling]]) -> Array:
        scheme = self.cohort.replicates
        if len(seen) == 1:
            g, own = seen[0]
            if not self.is_independent or self.finite:
                return own.variance_of_totals(g)
            sums = g.sum(axis=0) * (own.sample_size == "fixed")
            return gram(g, None) - np.outer(sums, sums) / len(self.cohort.w)
        if scheme is None or not scheme.supplied:
            return replace(self.cohort, rows=None).joint_variance(seen)
        each = [
            scheme.deviations(own.replicate_totals(scheme, g), g.sum(axis=0)) for g, own in seen
        ]
        return np.hstack(each).T @ np.hstack(each)

    def stage_variances(
        self, parts: Sequence[Array], inflate: Callable[[Array, slice], None] | None = None
    ) -> list[Array]:
        """The second phase's share, the first's, and any that leverage adds."""
        values = side_by_side(parts)
        stage = None if inflate is None else self.stages[0]
        second = self._second_phase(self.on_every_row(values), self.steps, stage)
        first = self.first_phase([(values, None, self)])
        if (np.diag(second + first) < 0).any():  # the first phase's estimate can be negative
            first = positive_part(first, np.diag(np.diag(second) + np.abs(np.diag(first))))
        if inflate is None:
            return [second, first]
        plain, adjusted = (
            self._coarser.stage_variances(parts, each)[0] for each in (no_leverage, inflate)
        )
        return [second, first, adjusted - plain]

    def variance_of_totals(self, values: Array) -> Array:
        return np.sum(self.stage_variances([values]), axis=0)

    def joint_variance(self, domains: Sequence[tuple[Array, Any]]) -> Array:
        traced = [own.steps.traced(own.on_every_row(a)) for a, own in domains]
        second = _quadratic(self._second_terms, side_by_side([each.influence for each in traced]))
        for noise in zip(*(each.noises for each in traced), strict=True):
            second += gram(side_by_side(noise), self.second_probs(None))
        return second + self.first_phase([(a, None, own) for a, own in domains])

    def replicated(self, make: Callable[[Sampling], Replicates]) -> Replicates:
        if self.is_about_cohort:
            return make(self.last_phase())
        first = self.cohort.replicates or make(self.cohort)
        return Replicates(
            first.kind, _Reweighted(self, first), first.scales, self.drawn_weights, first.mse
        )

    @property
    def replicates_omit_variance(self) -> bool:
        has_totals = len(self.steps.without_cohort_totals()) < len(self.steps)
        return not self.is_about_cohort and (has_totals or bool(self._first_fractions.any()))

    def beyond_replicates(self, parts: Sequence[Array], with_later_stages: bool) -> list[Array]:
        """They vary the first phase's PSUs, less any fpc, and hold calibration totals fixed."""
        values = side_by_side(parts)
        if self.is_about_cohort:
            return self.last_phase().beyond_replicates([values], with_later_stages)
        if not self.replicates_omit_variance:
            return []
        psus = replace(self, cohort=replace(self.cohort, stages=self.cohort.stages[:1]))
        kept = np.sqrt(1 - psus.cohort.fractions(self._in_cohort(self.members).rows))[:, None]
        traced, noises = self.steps.traced(self.on_every_row(values))
        varied = psus.first_phase([(values, None, psus)], is_fixed=True)
        varied += _quadratic(self._second_terms, traced * kept)
        varied += sum(gram(noise * kept, self.second_probs(None)) for noise in noises)
        return [self.variance_of_totals(values) - varied]


@dataclass(frozen=True)
class _Reweighted(Multipliers):
    """The first phase's replicates. In each, the subsample stands for its strata again."""

    sampling: TwoPhaseSampling
    first: Replicates

    def __call__(self, replicate: int, rows: Array | None = None) -> Array:
        sampling = self.sampling
        everyones = sampling.cohort.multipliers(self.first, replicate, sampling.cohort.rows)
        own = everyones[sampling.members]
        if sampling.is_simple:
            strata, units = sampling.member_strata, sampling.member_shares
            inside, taken = strata[sampling.members], units[sampling.members]
            counts = np.bincount(strata, everyones * units)
            by_subsample = np.bincount(inside, own * taken / sampling.second_probs(None))
            own = own * per_unit(counts, by_subsample)[inside]
        return own if rows is None else own[rows]
