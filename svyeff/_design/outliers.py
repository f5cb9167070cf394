"""Columns that take values in the frame far beyond any in the sample.

A line fitted to the sample is then carried out to them, and no residual shows its error there.
"""

from collections.abc import Sequence

import numpy as np

from svyeff._base import Array, counted, tuning
from svyeff._base.arrays import column_products
from svyeff._base.least_squares import LeastSquares
from svyeff._base.pieces import pieces


def _range(matrix: Array) -> tuple[Array, Array]:
    parts = (np.asarray(matrix[piece]) for piece in pieces(len(matrix), matrix.shape[1], 4096))
    ends = np.array([(part.min(axis=0), part.max(axis=0)) for part in parts])
    return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)


class Outliers:
    """Sums how far the frame's controls pass the range of the sample's z, (rows, k)."""

    def __init__(self, z: Array) -> None:
        low, high = _range(z)
        reach = np.where(high > low, tuning.RANGES_BEYOND * (high - low), np.inf)
        self._z, self._low, self._high = z, low - reach, high + reach
        self.found = np.zeros((2, z.shape[1]))  # the sum of `measured` over the frame

    def measured(self, values: Array, counts: Array) -> Array:
        """For a batch of the frame, each column's total excess and its units with any, (2, k)."""
        (low, high), found = _range(values), np.zeros_like(self.found)
        for j in np.flatnonzero((low < self._low) | (high > self._high)).tolist():
            excess = values[:, j] - np.clip(values[:, j], self._low[j], self._high[j])
            found[:, j] = counts @ excess, counts @ (excess != 0)
        return found

    @property
    def are_present(self) -> bool:
        return bool(self.found[1].any())

    def warning(self, c: Array, errors: Array, names: Sequence[str]) -> str:
        """If they move an estimate by more than its error. `c` is z B, (rows, p)."""
        excess, units = self.found
        slopes = LeastSquares(self._z, np.ones(len(c))).coefficients(c)
        varies = errors**2 > 1e-18 * column_products(c) / len(
            c
        )  # or the auxiliaries give it exactly, in any range
        if not (varies & (np.abs(excess @ slopes) > errors)).any():
            return ""
        worst = int(np.flatnonzero(units)[0])  # each column is a mix of itself and earlier ones
        name = repr(names[worst]) if worst < len(names) else "The prediction from the auxiliaries"
        return (
            f"{name} is far outside the sample's range for "
            f"{counted(round(units[worst]), 'unit')} of the frame or cohort, which moves "
            "estimates by more than a standard error. If such values are codes or mistakes, make "
            "them missing. If they are true, intervals may be too short."
        )
