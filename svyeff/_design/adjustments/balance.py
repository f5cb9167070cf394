"""Columns whose weighted totals are to be met, and Newton's method for meeting them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from svyeff._base import Array, ConvergenceError
from svyeff._base.arrays import gram, group_sums
from svyeff._base.compact import Coded, Compact
from svyeff._base.least_squares import LeastSquares
from svyeff._base.sparse_columns import SparseColumns, dense
from svyeff._base.tall import Tall, Unbuilt
from svyeff._design.stages import Stage

FactorCurve = Callable[[Array], tuple[Array, Array]]  # of an index: a factor, and its derivative

_TOLERANCE = 1e-11  # of a total, as a share of the sum of its terms' sizes
_FEW_CELLS = 5_000
_MAX_STEPS, _MAX_HALVINGS = 100, 60
_MAX_HELD_OUT_CELLS = 5_000_000  # in a larger sample no unit has much leverage


class TotalsNotMet(ConvergenceError):
    """No factors meet the totals. `misses` has each one's relative miss."""

    def __init__(self, misses: Array) -> None:
        super().__init__("The equations for the weights have no solution.")
        self.misses = misses


@dataclass(frozen=True)
class BalanceColumns:
    """A matrix, dense or sparse, with a row for each cell. Rows that are alike share a cell."""

    z: Any
    cell: Array | None = None  # of each row; None where the rows are the cells

    def by_cell(self, values: Array) -> Array:
        if self.cell is None:
            return values
        sums = group_sums(values.reshape(len(values), -1), self.cell, self.z.shape[0])
        return sums.reshape(-1, *values.shape[1:])

    def by_row(self, values: Array) -> Array:
        return values if self.cell is None else values[self.cell]

    def totals(self, values: Array) -> Array:
        return self.z.T @ self.by_cell(values)

    def dense(self) -> Array:
        return self.by_row(dense(self.z))

    def _square(self, weight: Array, ridge: float) -> Array:
        if sparse.issparse(self.z):
            square = (self.z.T @ (sparse.diags_array(weight) @ self.z)).toarray()
        else:
            square = gram(self.z, weight)
        square[np.diag_indices_from(square)] += ridge
        return square

    def fitted(self, weight: Array, weighted: Array, ridge: float = 0.0) -> Array:
        """Each row's least squares fit, where `weighted` is the weight times the target."""
        square = self._square(self.by_cell(weight), ridge)
        if isinstance(weighted, Unbuilt):
            return self._unbuilt @ _solved(square, gram(self._unbuilt, None, weighted))
        return self.by_row(self.z @ _solved(square, self.totals(weighted)))

    @cached_property
    def _unbuilt(self) -> Any:
        """With a row for each row. A few cells are quickest by their codes."""
        cells, width = self.z.shape
        if self.cell is not None and cells <= _FEW_CELLS:
            stored = Compact(len(self.cell), [], np.zeros(0), [Coded(self.cell, None, cells)])
            return Tall(stored, np.pad(dense(self.z), [(1, 0), (0, 0)]))
        return Tall(SparseColumns(self.by_row(sparse.csr_array(self.z))), np.eye(width))

    @property
    def has_leverage(self) -> bool:
        rows = self.z.shape[0] if self.cell is None else len(self.cell)
        return rows * self.z.shape[1] <= _MAX_HELD_OUT_CELLS

    def restored(self, residuals: Array, weight: Array, stage: Stage | None) -> Array:
        """The residuals of `fitted`, with the variance restored that leverage hides."""
        if stage is None or not self.has_leverage:
            return residuals
        z, strata, weight = self.dense(), stage.strata(None), np.abs(weight)
        sizes = np.bincount(strata, weight)
        means = group_sums((z.T * weight).T, strata, len(sizes)) / (sizes + 1e-300)[:, None]
        # The design variance already allows for each stratum's own mean.
        fit = LeastSquares(z - means[strata], weight, gram(means, sizes))
        return fit.held_out(residuals, stage.unit, power=0.5)

    def solve(
        self,
        weights: Array,
        targets: Array,
        curve: FactorCurve,
        start: Array | None = None,
        ridge: float = 0.0,
    ) -> Array:
        """The b for which the totals under weights * curve(z b) are targets - ridge * b."""
        z, mass, sizes = self.z, self.by_cell(weights), abs(self.z)
        b = np.zeros(len(targets)) if start is None else start

        def at(b: Array) -> tuple[Array, Array, Array]:
            factors, slopes = curve(z @ b)
            return targets - ridge * b - z.T @ (mass * factors), factors, slopes

        with np.errstate(all="ignore"):
            gap, factors, slopes = at(b)
            for _ in range(_MAX_STEPS):
                terms = np.abs(mass * factors)
                terms += np.abs(mass) * terms.sum() / np.abs(mass).sum()
                misses = gap / (sizes.T @ terms + ridge * np.abs(b) + 1e-300)
                if np.abs(misses).max() <= _TOLERANCE:
                    return b
                step = _solved(self._square(mass * slopes, ridge), gap)
                # The gap is minus a convex function's gradient, so halve until that has fallen.
                descent = gap @ step
                for _ in range(_MAX_HALVINGS):
                    gap, factors, slopes = at(b + step)
                    if gap @ step >= -0.3 * descent:
                        break
                    step, descent = step / 2, descent / 2
                if not (descent > 0 and np.isfinite(gap).all()):
                    break
                b = b + step
        raise TotalsNotMet(misses)


def _solved(square: Array, right: Array) -> Array:
    """Any solution of a symmetric system, which is singular when margins overlap."""
    spread = np.sqrt(np.abs(np.diag(square)))
    spread[spread == 0] = np.inf
    right = (right.T / spread).T
    if np.count_nonzero(square) > len(square) or not np.diag(square).all():
        factor, order, rank, _ = linalg.lapack.dpstrf(square / np.outer(spread, spread), 1e-12)
        kept, given, right = order[:rank] - 1, right, np.zeros_like(right)
        if rank:
            right[kept] = linalg.cho_solve((factor[:rank, :rank], False), given[kept], False, False)
    return (right.T / spread).T


def cells_of(codes: list[Array], counts: list[int]) -> tuple[Array, Array]:
    """Each row's cell among the combinations of some codes from -1 up, and a row of each cell."""
    cell, size = np.zeros(len(codes[0]), dtype=np.intp), 1
    for j, (values, count) in enumerate(zip(codes, counts, strict=True)):
        cell *= count + 1
        cell += values
        cell += 1
        size *= count + 1
        if size > len(cell):
            found, cell = np.unique(cell, return_inverse=True)
            size = len(found)
        elif j == len(codes) - 1:
            numbers = np.cumsum(np.bincount(cell) > 0) - 1
            cell, size = numbers[cell], numbers[-1] + 1
    example = np.empty(size, dtype=np.intp)
    example[cell] = np.arange(len(cell))
    return cell, example
