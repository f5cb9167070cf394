"""Weighted means, totals or ratios in every domain at once, with their joint covariance."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from svyeff._base import Array, Messages
from svyeff._base.arrays import group_sums
from svyeff._base.joining import by_group
from svyeff._base.least_squares import SOLE_LEVERAGE
from svyeff._design.replicates.scheme import Replicates
from svyeff._design.variance import Sampling, no_leverage
from svyeff._inference.domain_cells import DomainCells, DomainLeverage
from svyeff._inference.replicate_fits import are_enough


class DomainCovariance(NamedTuple):
    covariance: Array  # of the domains' estimates, side by side
    df: Array  # of each domain
    replicated: Array | None = None  # (replicates, domains, estimates)


class DomainRatios:
    """Each estimate is a total of `top` over one of `bottom`; or the first alone, if `is_total`."""

    def __init__(
        self, sampling: Sampling, of_row: Array, top: Array, bottom: Array, is_total: bool
    ) -> None:
        self._sampling, self._of_row, self._is_total = sampling, of_row, is_total
        self.rows, w = np.bincount(of_row), sampling.w[:, None]
        self._bottom, level = bottom * w, np.zeros((len(self.rows), top.shape[1]))
        self.denominators = self._sums(self._bottom)
        if bottom.shape[1] == 1 and (bottom == 1).all():
            level[of_row] = top  # measuring from a data value makes the mean of a constant exact
        weighted = (top - level[of_row] * bottom) * w
        with np.errstate(all="ignore"):
            rest = self._sums(weighted) / self.denominators
            weighted -= rest[of_row] * self._bottom
            self._scale = 1 / self.denominators * np.ones_like(level)
        self._residuals, self.values = weighted, level + rest
        self._summed = self._residuals  # whose domain totals, times `_scale`, are the errors
        if is_total:
            self._summed, self._scale = top * w, np.ones_like(level)
            self.values = self._sums(self._summed)

    def _sums(self, values: Array) -> Array:
        return group_sums(values, self._of_row, len(self.rows))

    def simple_variances(self) -> Array:
        """Those of a simple random sample of each domain's rows."""
        w = self._sampling.w[:, None]
        squares = self._sums(self._residuals**2 / w) * self._scale**2
        return self._sums(w) * squares / np.maximum(self.rows - 1, 1)[:, None]

    @cached_property
    def _cells(self) -> DomainCells:
        return DomainCells(self._sampling, self._of_row, len(self.rows))

    @cached_property
    def influence(self) -> Array:
        """Every domain's, side by side."""
        return by_group(self._summed, self._of_row, len(self.rows)) * self._scale.ravel()

    def rest_on_one_unit(self) -> Array:
        """For each domain and estimate, whether one PSU holds all of its denominator."""
        found = np.zeros(self.values.shape, dtype=bool)
        if not self._is_total:
            cells, sizes = self._cells, np.abs(self._bottom)
            sums = cells.sums(sizes)
            wholes = group_sums(sums, cells.domain, len(self.rows))
            alone = (sums > SOLE_LEVERAGE * wholes[cells.domain]) & (
                cells.stage.fraction[cells.unit] < 1
            )[:, None]
            found |= group_sums(alone * 1.0, cells.domain, len(self.rows)) > 0
        return found

    @cached_property
    def linearized(self) -> DomainCovariance:
        joint = np.sum(self._sampling.stage_variances([self.influence]), axis=0)
        return DomainCovariance(joint, self._cells.design_df())

    def adjusted(self, added: Array | float) -> DomainCovariance:
        """With a variance `added` that leverage has no part in."""
        (plain, df, _), sampling = self.linearized, self._sampling
        leverage = DomainLeverage(self._cells, sampling, self._of_row)
        matters, own = leverage.matters.any() and not self._is_total, plain
        is_simple = not (sampling.steps or sampling.stages[0].own_probs or sampling.joint)
        blocks = _diagonal(*self.values.shape)
        if matters and is_simple:
            own = plain.copy()
            own[blocks] += leverage.correction(
                self._cells.sums(self._summed * self._scale[self._of_row])
            )
        elif matters or sampling.steps.have_leverage:
            inflate = leverage.inflate if matters else no_leverage
            own = np.sum(sampling.stage_variances([self.influence], inflate), axis=0)
        joint = with_own_blocks(plain + added, list((own + added)[blocks]))
        return DomainCovariance(joint, np.minimum(df, leverage.degrees_of_freedom()))

    def replicated(
        self, scheme: Replicates, df: Array, messages: list[Messages]
    ) -> DomainCovariance:
        """`messages` hears of each domain's failed replicates."""
        parts = np.hstack([self._summed] if self._is_total else [self._summed, self._bottom])
        count, width = self.values.shape
        values = by_group(parts, self._of_row, count)
        thetas = self._sampling.replicate_totals(scheme, values).reshape(len(scheme), count, -1)
        if not self._is_total:
            usual = self._sums(np.abs(self._bottom))
            thetas = self.values + quotients(thetas[..., :width], thetas[..., width:], usual)
        deviations, failed = np.empty(thetas.shape), np.isnan(thetas).any(axis=2).sum(axis=0)
        deviations[:, failed == 0] = scheme.deviations(
            thetas[:, failed == 0].reshape(len(scheme), -1), self.values[failed == 0].ravel()
        ).reshape(len(scheme), -1, width)
        unknown = []
        for j in np.flatnonzero(failed).tolist():
            deviations[:, j] = scheme.deviations(thetas[:, j], self.values[j])
            unknown += [] if are_enough(int(failed[j]), len(scheme), messages[j]) else [j]
        deviations[:, unknown] = np.nan
        flat = deviations.reshape(len(scheme), -1)
        return DomainCovariance(flat.T @ flat, df, thetas)


def quotients(top: Array, bottom: Array, usual: Array) -> Array:
    """NaN where the denominator is as good as zero, beside its `usual` size."""
    return top / np.where(np.abs(bottom) > 1e-12 * usual, bottom, np.nan)


def _diagonal(count: int, width: int) -> tuple[Array, Array]:
    places = np.arange(count * width).reshape(count, width)
    return places[:, :, None], places[:, None, :]


def with_own_blocks(joint: Array, blocks: list[Array], max_stretch: float = np.inf) -> Array:
    """Each domain's own covariance, with the correlations between domains that `joint` has."""
    plain = np.sqrt(np.maximum(np.diag(joint), 0))
    own = np.sqrt(np.maximum(np.concatenate([np.diag(block) for block in blocks]), 0))
    ratio = np.minimum(own / np.where(plain > 0, plain, np.inf), max_stretch)
    found, start = joint * np.outer(ratio, ratio), 0
    for block in blocks:
        at = slice(start, start := start + len(block))
        found[at, at] = block
    return found
