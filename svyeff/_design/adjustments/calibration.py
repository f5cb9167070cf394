"""Calibration: the least change to the weights that meets known totals.

    sum w g(z'b) z = totals

z is (rows, totals), and g the distance's factor (Deville and Sarndal, 1992). Influence values
become residuals on z. See docs/mathematics.md#adjusted-weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from svyeff._base import Array, ConvergenceError, Messages, SvyeffError, counted, quoted
from svyeff._base.arrays import effective_rows
from svyeff._base.compact import indicator
from svyeff._base.report import number
from svyeff._base.sizes import MAX_COLUMNS
from svyeff._design.adjustments.balance import BalanceColumns, TotalsNotMet, cells_of
from svyeff._design.adjustments.distances import Distance
from svyeff._design.adjustments.margins import Margin
from svyeff._design.adjustments.steps import Step, per_unit
from svyeff._design.stages import Stage

_MAX_DENSE_COLUMNS = 30
_FAR = 5  # a number's total this many times its estimate, or its mean's, suggests other units
# Rounding may move a count by this share of N, as in shares to three digits, and of itself.
_ROUNDED_SHARE, _ROUNDED_COUNT = 0.001, 0.02
_COSTLY = 3  # warn when calibration divides the effective size by more than this
_VERBS = {"linear": "calibrated", "raking": "raked", "logit": "calibrated"}


class Clusters(NamedTuple):
    name: str
    codes: Array  # of each row. Rows that are not calibrated have one of their own.


@dataclass(frozen=True)
class Calibration(Step):
    by_row: BalanceColumns  # whose totals are met
    names: list[str]  # of the totals
    margin: Array  # the name of each total's margin
    is_count: Array
    totals: Array
    distance: Distance
    before: Array
    weights: Array
    size: float | None = None
    solution: Array | None = None
    uses_cohort_totals: bool = False
    clusters: Clusters | None = None  # whose rows share a factor

    fixes_totals = True

    @cached_property
    def columns(self) -> BalanceColumns:
        """What the factors are a function of."""
        if self.clusters is None:
            return self.by_row
        return _averaged(self.by_row, self.clusters.codes, self.before)

    @property
    def within(self) -> str:
        return "" if self.clusters is None else self.clusters.name

    @property
    def label(self) -> str:  # type: ignore[override]
        shared = f", with one factor for each {self.within}" * bool(self.within)
        return f"{_VERBS[self.distance.name]} on {quoted(dict.fromkeys(self.margin))}{shared}"

    @property
    def has_leverage(self) -> bool:
        return self.columns.has_leverage

    def on(self, before: Array, times: Array | None = None) -> Self:
        columns = replace(self, before=before).columns
        try:
            solution = columns.solve(before, self.totals, self.distance, self.solution)
        except TotalsNotMet as failure:
            raise ConvergenceError(self._why_unmet(before, failure.misses)) from None
        factors = columns.by_row(self.distance(columns.z @ solution)[0])
        weights = before * np.where(self._is_calibrated(), factors, 1)
        return replace(self, before=before, weights=weights, solution=solution)

    def _is_calibrated(self) -> Array:
        return self.columns.by_row(abs(self.columns.z) @ np.ones(len(self.totals)) > 0)

    def traced(self, influence: Array, stage: Stage | None) -> tuple[Array, None]:
        values = per_unit(influence, self.weights)
        values = values - self.columns.fitted(self.before, values * self.before[:, None])
        return self.columns.restored(values, self.before, stage) * self.weights[:, None], None

    def transposed(self, before: Array, noises: list[Array]) -> Array:
        weighted = before * self.weights
        fitted = self.columns.fitted(self.before, weighted[:, None])[:, 0]
        return per_unit(weighted - self.before * fitted, self.weights)

    def _factors(self) -> Array:
        return per_unit(self.weights, self.before)[(self.before != 0) & self._is_calibrated()]

    def describe(self) -> tuple[str, str]:
        distance, factors = self.distance, self._factors()
        bounds = f" within ({distance.low:g}, {distance.high:g})" * distance.is_bounded
        return "Calibration", (
            f"{distance.name}{bounds}, to {counted(len(self.totals), 'total')}; factors "
            f"{number(factors.min())} to {number(factors.max())}"
            + f", one for each {self.within}"
            * bool(self.within)
        )

    def _why_unmet(self, before: Array, misses: Array) -> str:
        distance, estimates = self.distance, self.columns.totals(before)
        if (empty := self.is_count & (estimates == 0)).any():
            return f"No row has {quoted(np.array(self.names)[empty])}. Merge sparse cells."
        try:
            self.columns.solve(before, self.totals, Distance("linear"))
        except TotalsNotMet as failure:
            return (
                f"The totals contradict each other at {self.names[np.abs(failure.misses).argmax()]}"
                ": in the sample the other totals fix that one, at another value. Make margins "
                "that overlap agree, or merge sparse cells."
                + f" There may be too few of {self.within} for so many totals."
                * bool(self.within)
            )
        worst = self.names[np.abs(misses).argmax()]
        if not distance.is_bounded:
            return (
                f"No positive weights meet all the totals; {worst} is missed by most. Check its "
                "total and units, or merge sparse cells. distance='linear' allows negative weights."
            )
        lead = f"The bounds ({distance.low:g}, {distance.high:g}) on the factors cannot be met:"
        if distance.low > 1 or distance.high < 1:
            lead = f"Bounds are on factors around 1, and not on the weights. {lead}"
        needed = np.where(self.is_count, per_unit(self.totals, estimates), np.nan)
        excess = np.nan_to_num(np.fmax(needed - distance.high, distance.low - needed), nan=-1)
        if excess[j := int(excess.argmax())] >= 0:
            return (
                f"{lead} the weights of {self.names[j]} sum to {number(estimates[j])} and must sum "
                f"to {number(self.totals[j])}, a factor of {needed[j]:.3g}. Widen the bounds, or "
                "check that total."
            )
        return (
            f"{lead} no factors within them give all the totals at once, and {worst} is missed by "
            f"most. Widen the bounds.{self._unbounded_range(before)}"
        )

    def _unbounded_range(self, before: Array) -> str:
        raking = Distance("raking")
        try:
            solution = self.columns.solve(before, self.totals, raking)
        except TotalsNotMet:
            return " Check the totals too, since no positive weights meet them."
        factors = self.columns.by_row(raking(self.columns.z @ solution)[0])[before != 0]
        return (
            f" Raking without them gives factors from {factors.min():.3g} to {factors.max():.3g}."
        )


def _columns(margins: list[Margin]) -> BalanceColumns:
    cell, example = None, np.arange(len(margins[0].codes))
    if all(margin.numbers is None for margin in margins):
        cell, example = cells_of([m.codes for m in margins], [len(m.totals) for m in margins])
    blocks = []
    for margin in margins:
        codes = margin.codes[example]
        rows = np.flatnonzero(codes >= 0)
        values = np.ones(len(rows)) if margin.numbers is None else margin.numbers[rows]
        blocks.append(
            sparse.csr_array((values, (rows, codes[rows])), (len(codes), len(margin.totals)))
        )
    z = sparse.hstack(blocks, format="csr")
    return BalanceColumns(z.toarray(order="F") if z.shape[1] <= _MAX_DENSE_COLUMNS else z, cell)


def _averaged(columns: BalanceColumns, clusters: Array, weights: Array) -> BalanceColumns:
    """Each row gets its cluster's weighted mean, as in Lemaitre and Dufour (1987)."""
    shares = per_unit(weights, np.bincount(clusters, weights)[clusters])
    z = indicator(clusters, clusters.max() + 1, shares) @ columns.by_row(
        sparse.csr_array(columns.z)
    )
    return BalanceColumns(
        z.toarray(order="F") if z.shape[1] <= _MAX_DENSE_COLUMNS else z.tocsr(), clusters
    )


def calibrated(
    weights: Array,
    margins: list[Margin],
    size: float | None,
    distance: Distance,
    messages: Messages,
    clusters: Clusters | None = None,
) -> Calibration:
    names = [cell for margin in margins for cell in margin.cells]
    if len(names) > MAX_COLUMNS:
        raise SvyeffError(
            f"There are {len(names):,} totals, and the limit is {MAX_COLUMNS:,}. Merge cells."
        )
    used = (margins[0].codes >= 0) & (weights != 0)
    for margin in margins:
        _check_units(margin, weights * used * (size / weights[used].sum() if size else 1), messages)
    lengths = [len(margin.cells) for margin in margins]
    step = Calibration(
        _columns(margins),
        names,
        np.repeat([margin.name for margin in margins], lengths),
        np.repeat([margin.numbers is None for margin in margins], lengths),
        np.concatenate([margin.totals for margin in margins]),
        distance,
        weights,
        weights,
        size,
        clusters=clusters,
    )
    try:
        step = step.on(weights)
    except ConvergenceError:
        if (totals := _without_rounding(step, messages)) is None:
            raise
        step = replace(step, totals=totals).on(weights)
    if negative := int((step.weights < 0).sum()):
        worst = int(step.weights.argmin())
        messages.warn(
            f"Linear calibration gave {counted(negative, 'row')} a negative weight (down to "
            f"{number(step.weights[worst])}), because the totals are far from the sample's. Means "
            "and totals still work, but regressions do not. Use distance='raking', or bounds=.",
            "negative weights",
        )
    elif zeros := int((step.weights[used] == 0).sum()):
        messages.warn(
            f"Calibration gave {counted(zeros, 'row')} the weight 0, so that no fit uses "
            "them. Raise the lower bound."
        )
    sizes = [effective_rows(each[used]) for each in (weights, step.weights)]
    if sizes[0] > _COSTLY * sizes[1] and not negative:
        messages.warn(
            f"Calibration cut the effective sample size from {sizes[0]:,.0f} to {sizes[1]:,.0f}, "
            "because the totals are far from the sample's. Check them, or merge sparse cells."
        )
    return step


def _without_rounding(step: Calibration, messages: Messages) -> Array | None:
    """The nearest counts that agree wherever margins overlap, if rounding explains the change."""
    counts, z = step.is_count, step.columns.z
    if step.size is None or not counts.any():
        return None
    square = z.T @ (sparse.diags_array(step.columns.by_cell(step.before > 0) * 1.0) @ z)
    square = (square.toarray() if sparse.issparse(square) else square)[np.ix_(counts, counts)]
    values, vectors = np.linalg.eigh(square)
    agreeing = vectors[:, values > 1e-10 * values[-1]]
    given, totals = step.totals[counts], step.totals.copy()
    nearest = agreeing @ (agreeing.T @ given)
    totals[counts] = nearest = nearest * given.sum() / nearest.sum()
    change = np.abs(nearest - given)
    allowed = np.maximum(1, np.minimum(_ROUNDED_SHARE * step.size, _ROUNDED_COUNT * given))
    if change.max() < 1e-9 * step.size or (change > allowed).any():
        return None
    (messages.note if change.max() <= 1 else messages.warn)(
        "Margins that overlap disagree a little, as rounding makes them. They were made to agree, "
        f"which moves no total by more than {change.max():.3g}."
    )
    return totals


def _check_units(margin: Margin, weights: Array, messages: Messages) -> None:
    """A mean, or a total in thousands, is far from the weighted total."""
    if margin.numbers is None or margin.numbers.min() < 0 < margin.numbers.max():
        return
    given, estimate = margin.totals.sum(), weights @ margin.numbers
    if not estimate:
        return
    facts = (
        f"The total for {margin.name!r} is {number(given)}, but the sample's is {number(estimate)}."
    )
    if weights.sum() > _FAR**3 and 1 / _FAR < given / estimate * weights.sum() < _FAR:
        raise SvyeffError(f"{facts} If that is its mean, multiply it by the population's size.")
    if not 1 / _FAR < given / estimate < _FAR:
        messages.warn(f"{facts} Check that both are in the same units.")
