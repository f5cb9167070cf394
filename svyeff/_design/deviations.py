"""The variance of drawing this sample from this population, as a sum of squares.

    V(sum of a) = |R a|^2

`a` has each row's weighted value, and R a has a deviation for each sampling unit of each stage, or
for each replicate. Choosing an augmentation is then least squares on the deviations. The
superpopulation's own variance is left out, since no augmentation changes it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from svyeff._base import Array
from svyeff._base.arrays import effective_rows, group_sums
from svyeff._base.joining import looked_up, stacked
from svyeff._design.adjustments.steps import per_unit
from svyeff._design.stages import Stage
from svyeff._design.variance import Sampling

T = TypeVar("T")
NEARLY_FIXED = 1e-4  # of a variance under Poisson sampling; what rounded calibrated weights leave
_CUT = 0.85  # between what Fay's method leaves of a weight, and what recalibration does


def _as_drawn(sampling: Sampling) -> Sampling:
    """With every sampling fraction that is known, whatever the intervals are about."""
    stages, size = sampling.with_fpc or sampling.stages, sampling.sample_size
    if not sampling.with_fpc:
        stages = [stages[0].with_own_probs(sampling.drawn_weights)]
    if size in ("unsaid", "presumed random"):
        stages, size = [stages[0].unstratified()], "random"
    return replace(
        sampling,
        stages=stages,
        sample_size=size,
        finite=True,
        lonely_psu="remove",
    )


class SamplingVariance:
    """R, for the rows of one fit."""

    def __init__(self, sampling: Sampling) -> None:
        self.sampling = sampling.last_phase()
        scheme = self.sampling.replicates
        self._supplied = scheme if scheme is not None and scheme.supplied else None
        self._remembered: dict[str, object] = {}

    @cached_property
    def _drawn(self) -> Sampling:
        return _as_drawn(self.sampling)

    @property
    def is_poisson(self) -> bool:
        """Whether it is the variance for which the paper's augmentations are the best."""
        drawn = self._drawn
        return drawn.sample_size == "random" and drawn.stages[0].unit is None and not drawn.steps

    @property
    def df(self) -> int:
        return self.sampling.df

    @property
    def effective_units(self) -> float:
        return max(min(self.df, effective_rows(np.abs(self.sampling.w))), 1)

    def deviations(self, values: Array) -> Array:
        """R a, from (rows, columns) to (deviations, columns). Rows past the fit's are ignored."""
        drawn, noises = self._drawn, list[Array]()
        values, rows = values[: len(drawn.w)], drawn.rows
        if (scheme := self._supplied) is not None:
            return scheme.deviations(drawn.replicate_totals(scheme, values), values.sum(axis=0))
        if drawn.steps:
            (values, noises), rows = drawn.steps.traced(drawn.on_every_row(values)), None
        parts = [
            self._centred(stage, scale, stage.totals(values, rows)) * np.sqrt(scale)[:, None]
            for stage, scale in zip(drawn.stages, drawn.scales, strict=True)
        ]
        parts += [noise * np.sqrt(drawn.fractions(None))[:, None] for noise in noises]
        return stacked(parts)

    def transposed(self, deviations: Array) -> Array:
        """R'd, from (deviations,) to (rows,): how each row's value enters the sum d'(R a)."""
        drawn = self._drawn
        if self._supplied is not None:
            return self._by_replicates(deviations)
        cuts = np.cumsum([len(scale) for scale in drawn.scales])
        *by_stage, of_noises = np.split(deviations, cuts)
        found = np.zeros(len(drawn.weights))
        for stage, scale, part in zip(drawn.stages, drawn.scales, by_stage, strict=True):
            by_unit = self._centred(stage, scale, per_unit(part, np.sqrt(scale))[:, None])[:, 0]
            found += (by_unit * scale)[stage.units(None)]
        noises = of_noises.reshape(-1, len(found)) * np.sqrt(drawn.fractions(None))
        found = drawn.steps.transposed(found, list(noises))
        return found if drawn.rows is None else found[drawn.rows]

    def _centred(self, stage: Stage, scale: Array, totals: Array) -> Array:
        """About each stratum's mean, in which units taken with certainty have no part."""
        if self._drawn.is_uncentred(stage):
            return totals
        sums = group_sums(totals * scale[:, None], stage.stratum, len(stage.size))
        centres = per_unit(sums, np.bincount(stage.stratum, scale))
        return totals - looked_up(centres, stage.stratum)

    def _by_replicates(self, deviations: Array) -> Array:
        drawn, scheme = self._drawn, self._supplied
        assert scheme is not None

        def multipliers(replicate: int) -> Array:
            return drawn.multipliers(scheme, replicate, drawn.rows)

        # Each deviation is a combination of the replicates' totals, less the sample's own.
        shares, count = np.eye(len(scheme)), range(len(scheme))
        shares[[r for r in count if drawn.steps and np.isnan(multipliers(r)[0])]] = np.nan
        shares = deviations @ scheme.deviations(shares, np.zeros(len(scheme)))
        parts = (shares[r] * (multipliers(r) - 1) for r in count if shares[r])
        return sum(parts, np.zeros(len(drawn.w)))

    def copies(self, count: int) -> Array:
        """For each of `count` deviations, the leverage of its unit over its own.

        Deviations from a mean repeat each other, as do replicates that outnumber the PSUs.
        """
        drawn = self._drawn
        if self._supplied is not None:
            return np.full(count, max(np.count_nonzero(self._supplied.scales) / max(self.df, 1), 1))
        sizes = [
            np.where(drawn.is_uncentred(stage), np.inf, stage.uncertain[stage.stratum])
            for stage in drawn.stages
        ]
        found = 1 + 1 / np.maximum(np.concatenate(sizes) - 1, 1)
        return np.pad(found, (0, count - len(found)), constant_values=1)

    @cached_property
    def hidden_psus(self) -> Array | None:
        """Each row's PSU, which supplied replicates show by cutting the same rows' weights."""
        if (scheme := self._supplied) is None:
            return None
        cuts = rises = np.zeros(len(self.sampling.w), np.intp)
        was_cut = np.zeros(len(cuts), bool)
        for replicate in range(len(scheme)):
            multipliers = self._drawn.multipliers(scheme, replicate, self._drawn.rows)
            cuts = pd.factorize(2 * cuts + (multipliers < _CUT))[0]
            rises = pd.factorize(2 * rises + (multipliers > 1 / _CUT))[0]
            was_cut |= multipliers < _CUT
        # A paired jackknife only ever doubles one PSU of each pair.
        codes = pd.factorize(np.where(was_cut, cuts, -1 - rises))[0]
        return codes if 0 < codes.max() < len(codes) - 1 else None

    @property
    def hidden_df(self) -> float:
        """Satterthwaite's, for a mean over those PSUs: few, if a few hold most of the weight."""
        if self.hidden_psus is None:
            return np.inf
        return max(effective_rows(np.bincount(self.hidden_psus, self.sampling.w) ** 2), 1)

    def remembered(self, name: str, choose: Callable[[], T]) -> T:
        """A choice that the whole sample makes, and its replicates keep."""
        if name not in self._remembered:
            self._remembered[name] = choose()
        return self._remembered[name]  # type: ignore[return-value]
