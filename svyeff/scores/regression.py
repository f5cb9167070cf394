"""Route (a):  D = U, and C is the regression of U on x with weights w (w - 1)."""

import numpy as np

from svyeff.arrays import (
    Array,
    effective_rows,
    gram,
    mapped_rows,
    rows_of_groups,
    whitener,
)
from svyeff.sample import Sample

ROWS_PER_TERM = 15.0
_HIGHEST_LEVERAGE = 0.9
_NOTABLE_LEVERAGE = 0.005


def optimal_weights(sample: Sample) -> Array:
    # The trace of w keeps the regression defined when all units are certain.
    return sample.mass * (np.maximum(sample.w - 1, 0) + 1e-10)


def stable_weights(sample: Sample, terms: int) -> Array:
    """w (w - 1), shrunk towards w as far as needed to rest on enough rows.

    A few rows can dominate w (w - 1). Capping w - 1 moves the fit towards the
    ordinary regression estimator, and does nothing when the weights are mild.
    """
    odds = np.maximum(sample.w - 1, 0) + 1e-10
    wanted = ROWS_PER_TERM * terms
    if effective_rows(sample.w * odds) >= wanted:
        return sample.mass * odds
    low, high = np.log(max(odds.min(), 1e-3)), np.log(odds.max())
    for _ in range(20):
        middle = (low + high) / 2
        enough = effective_rows(sample.w * np.minimum(odds, np.exp(middle))) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return sample.mass * np.minimum(odds, np.exp(low))


class Regression:
    """Weighted least squares on z, with residuals from fits that omit each PSU."""

    def __init__(self, z: Array, weight: Array) -> None:
        self.z, self.weight = z, weight
        self._root = whitener(gram(z, weight), 1e-14)
        self.inverse = self._root @ self._root.T

    def coefficients(self, targets: Array) -> Array:
        return self.inverse @ gram(self.z, self.weight, targets)

    def held_out(self, residuals: Array, psu: Array | None) -> Array:
        white = mapped_rows(self.z, self._root.T)
        leverage = self.weight * np.einsum("ij,ij->i", white, white)
        if psu is None:
            return residuals / (1 - np.minimum(leverage, _HIGHEST_LEVERAGE))[:, None]
        held_out = residuals.copy()
        notable = np.flatnonzero(np.bincount(psu, leverage) > _NOTABLE_LEVERAGE)
        for rows in rows_of_groups(psu, notable):
            own = white[rows].T * self.weight[rows]
            values, vectors = np.linalg.eigh(own @ white[rows])
            gains = vectors / (1 - np.minimum(values, _HIGHEST_LEVERAGE))
            held_out[rows] += white[rows] @ (gains @ vectors.T @ own @ residuals[rows])
        return held_out
