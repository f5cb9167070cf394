"""Weighted least squares, with residuals from fits that leave units out.

    b = (z'W z)^+ z'W y,    held-out residuals of a PSU = (I - H)^-1 r

z is (rows, k), y and r are (rows, p), and H is the PSU's block of the hat matrix z (z'W z)^+ z'W.
"""

import numpy as np

from svyeff._base import tuning
from svyeff._base.arrays import gram, mapped_rows, rows_of_groups, squared_lengths, whitener
from svyeff._base.pieces import Array

SOLE_LEVERAGE = 0.99  # of the information in some direction, so that the unit's residuals vanish


class LeastSquares:
    """Weighted least squares on z, with residuals from fits that omit each PSU."""

    def __init__(self, z: Array, weight: Array, penalty: Array | float = 0.0) -> None:
        self.z, self.weight = z, weight
        self._root = whitener(gram(z, weight) + penalty, 1e-12)
        self.inverse = self._root @ self._root.T

    def coefficients(self, targets: Array) -> Array:
        return self.inverse @ gram(self.z, self.weight, targets)

    def alone(self, psu: Array | None) -> Array:
        """The rows whose PSU fixes some coefficient by itself, so that nothing predicts them."""
        leverage = self.weight * squared_lengths(self.z, self._root)
        found = leverage > SOLE_LEVERAGE
        if psu is None:
            return found
        for rows in rows_of_groups(psu, np.flatnonzero(np.bincount(psu, leverage) > SOLE_LEVERAGE)):
            own = self._root.T @ gram(self.z[rows], self.weight[rows]) @ self._root
            found[rows] = np.linalg.eigvalsh(own)[-1] > SOLE_LEVERAGE
        return found

    def held_out(self, residuals: Array, psu: Array | None, power: float = 1.0) -> Array:
        """A `power` of 1/2 goes halfway, which gives the residuals the errors' own variance."""
        leverage = self.weight * squared_lengths(self.z, self._root)
        if psu is None:
            return (
                residuals
                / (1 - np.minimum(leverage, tuning.MAX_WORKING_LEVERAGE))[:, None] ** power
            )
        white, held_out = np.asarray(mapped_rows(self.z, self._root.T)), residuals.copy()
        notable = np.flatnonzero(np.bincount(psu, leverage) > tuning.NEGLIGIBLE_WORKING_LEVERAGE)
        for rows in rows_of_groups(psu, notable):
            weighted = white[rows].T * self.weight[rows]
            values, vectors = np.linalg.eigh(weighted @ white[rows])
            values = np.clip(values, 1e-12, tuning.MAX_WORKING_LEVERAGE)
            factors = vectors * np.expm1(-power * np.log1p(-values)) / values
            held_out[rows] += white[rows] @ (factors @ vectors.T @ weighted @ residuals[rows])
        return held_out
