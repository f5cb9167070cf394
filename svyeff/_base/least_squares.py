"""Weighted least squares, with residuals from fits that leave units out.

    b = (z'W z)^+ z'W y,    held-out residuals of a PSU = (I - H)^-1 r

z is (rows, k), y and r are (rows, p), and H is the PSU's block of the hat matrix z (z'W z)^+ z'W.
"""

import numpy as np

from svyeff._base import tuning
from svyeff._base.arrays import gram, mapped_rows, rows_of_groups, squared_lengths, whitener
from svyeff._base.joining import on_own_rows
from svyeff._base.pieces import Array
from svyeff._base.tall import Unbuilt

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
        notable = np.flatnonzero(np.bincount(psu, leverage) > tuning.NEGLIGIBLE_WORKING_LEVERAGE)
        changes = []  # for each of those PSUs, its whitened z and the change in their slopes
        for rows in (members := rows_of_groups(psu, notable)):
            white = np.asarray(mapped_rows(self.z[rows], self._root.T))
            values, vectors = np.linalg.eigh((white.T * self.weight[rows]) @ white)
            values = np.clip(values, 1e-12, tuning.MAX_WORKING_LEVERAGE)
            factors = vectors * np.expm1(-power * np.log1p(-values)) / values
            pull = (
                gram(white, self.weight[rows], residuals[rows])
                if isinstance(residuals, Unbuilt)
                else (white.T * self.weight[rows]) @ residuals[rows]
            )
            changes.append((white, factors @ vectors.T @ pull))
        if not isinstance(residuals, Unbuilt):
            held_out = residuals.copy()
            for rows, (white, slopes) in zip(members, changes, strict=True):
                held_out[rows] += white @ slopes
            return held_out
        if not changes:
            return residuals
        whites, slopes = zip(*changes, strict=True)
        return residuals + on_own_rows(
            list(zip(whites, members, strict=True)), len(psu)
        ) @ np.vstack(slopes)
