"""Route (a):  D = U, and C is the regression of U on x with weights w (w - 1)."""

import numpy as np

from svyeff._base import Array, Sample
from svyeff._base.arrays import effective_rows, gram

_ROWS_PER_TERM = 6  # effective rows that the regression must rest on
_COST_PER_TERM = 2  # in effective rows; the noise that fitting one coefficient adds


def optimal_odds(w: Array) -> Array:
    """w - 1, plus a trace that keeps the regression defined if all units are certain."""
    return np.maximum(w - 1, 0) + 1e-10


def stable_odds(w: Array, terms: int) -> Array:
    """w - 1, capped as far as needed for the regression to rest on enough rows.

    A few rows can dominate w (w - 1). Capping w - 1 moves the fit towards the
    ordinary regression estimator, and does nothing when the weights are mild.
    """
    odds = optimal_odds(w)
    wanted = _ROWS_PER_TERM * terms
    if effective_rows(w * odds) >= wanted:
        return odds
    low, high = np.log(max(odds.min(), 1e-3)), np.log(odds.max())
    for _ in range(20):
        middle = (low + high) / 2
        enough = effective_rows(w * np.minimum(odds, np.exp(middle))) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return np.minimum(odds, np.exp(low))


def trust(w: Array, odds: Array, terms: int) -> float:
    """How much of an estimated C to use: 3/4 at the fewest rows allowed, then more.

    Shrinking costs little of the gain, and removes much of the noise.
    """
    rows = effective_rows(odds * w)
    return rows / (rows + _COST_PER_TERM * terms)


def steady_weights(sample: Sample) -> Array:
    """w over a function of x, which is as valid as w for a model given x, and less noisy."""
    x = sample.rows.blocks[0]
    log_w = np.log(sample.w)
    log_w -= log_w.mean()
    trend = x @ np.linalg.solve(gram(x, np.ones(len(x))) + 1e-6 * np.eye(x.shape[1]), log_w @ x)
    return sample.freq * np.exp(log_w - trend)
