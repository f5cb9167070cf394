"""A weighted distribution function, and its inverse."""

import numpy as np

from svyeff.arrays import Array


class Distribution:
    """Calibrated weights can be negative, so a quantile is the first crossing."""

    def __init__(self, y: Array, weight: Array, shift: float = 0.0) -> None:
        self._values, codes = np.unique(y, return_inverse=True)
        shares = np.cumsum(np.bincount(codes, weight)) / weight.sum() + shift / weight.sum()
        self._shares = np.maximum.accumulate(shares)

    def quantile(self, share: float) -> float:
        """The least y with at least this share at or below it; NaN outside [0, 1]."""
        if not -1e-12 <= share <= 1 + 1e-12:
            return np.nan
        position = int(np.searchsorted(self._shares, share - 1e-12))
        return float(self._values[min(position, len(self._values) - 1)])
