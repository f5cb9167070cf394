"""Columns that take values in the frame far beyond any in the sample.

A line fitted to the sample is then carried out to them, and no residual shows its error there.
"""

from collections.abc import Sequence

import numpy as np

from svyeff._base import Array, counted, tuning
from svyeff._base.least_squares import LeastSquares


class Outliers:
    """Sums how far the frame's controls pass the range of the sample's z, (rows, k)."""

    def __init__(self, z: Array) -> None:
        low, high = z.min(axis=0), z.max(axis=0)
        reach = np.where(high > low, tuning.RANGES_BEYOND * (high - low), np.inf)
        self._z, self._low, self._high = z, low - reach, high + reach
        self._excess, self._units = np.zeros((2, z.shape[1]))

    def noted(self, values: Array, counts: Array) -> Array:
        """Takes in a piece of the frame, and gives it back."""
        is_beyond = (values.min(axis=0) < self._low) | (values.max(axis=0) > self._high)
        for j in np.flatnonzero(is_beyond):
            excess = values[:, j] - np.clip(values[:, j], self._low[j], self._high[j])
            self._excess[j] += counts @ excess
            self._units[j] += counts @ (excess != 0)
        return values

    @property
    def are_present(self) -> bool:
        return bool(self._units.any())

    def warning(self, c: Array, errors: Array, names: Sequence[str]) -> str:
        """If they move an estimate by more than its error. `c` is z B, (rows, p)."""
        slopes = LeastSquares(self._z, np.ones(len(c))).coefficients(c)
        varies = errors > 1e-9 * c.std(axis=0)  # or the auxiliaries give it exactly, in any range
        if not (varies & (np.abs(self._excess @ slopes) > errors)).any():
            return ""
        worst = int(
            np.flatnonzero(self._units)[0]
        )  # each column is a mix of itself and earlier ones
        name = repr(names[worst]) if worst < len(names) else "The prediction from the auxiliaries"
        return (
            f"{name} is far outside the sample's range for "
            f"{counted(round(self._units[worst]), 'unit')} of the frame or cohort, which moves "
            "estimates by more than a standard error. If such values are codes or mistakes, make "
            "them missing. If they are true, intervals may be too short."
        )
