"""Route (a):  D = U, and C is the regression of U on x with weights w (w - 1).

See Morikawa, Terada and Kim (2022), Theorem 3.1 (a) and Example 1. Every array here is (rows,).
"""

import numpy as np

from svyeff._base import Array, Sample, tuning
from svyeff._base.arrays import effective_rows, gram


def stable_odds(w: Array, terms: int) -> Array:
    """w - 1, capped as far as needed for the regression to rest on enough rows.

    A few rows can dominate w (w - 1). Capping w - 1 moves the fit towards the
    ordinary regression estimator, and does nothing when the weights are mild.
    """
    odds = np.maximum(w - 1, 0) + 1e-10  # the trace keeps it defined if all units are certain
    wanted = tuning.ROWS_PER_TERM * terms
    if effective_rows(w * odds) >= wanted:
        return odds
    low, high = np.log(max(odds.min(), 1e-3)), np.log(odds.max())
    for _ in range(20):
        middle = (low + high) / 2
        enough = effective_rows(w * np.minimum(odds, np.exp(middle))) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return np.minimum(odds, np.exp(low))


def shrinkage(w: Array, odds: Array, terms: int) -> float:
    """The share m / (m + 2 k) of an estimated C to use, for k terms on m effective rows.

    Shrinking costs little of the gain, and removes much of the noise.
    """
    rows = effective_rows(odds * w)
    return rows / (rows + tuning.COST_PER_TERM * terms)


def steady_weights(sample: Sample) -> Array:
    """w over a function of x, which is as valid as w for a model given x, and less noisy."""
    x = sample.rows.blocks[0]
    log_w = np.log(sample.w)
    log_w -= log_w.mean()
    trend = x @ np.linalg.solve(gram(x, np.ones(len(x))) + 1e-6 * np.eye(x.shape[1]), log_w @ x)
    return sample.freq * np.exp(log_w - trend)
