"""The upper tail of a weighted sum of chi-squared variables, over an estimated scale."""

import numpy as np
from scipy import special

from svyeff._base import Array

_AT_THE_MEAN = 1e-4  # where the saddlepoint formula is 0 / 0


def upper_tail(statistic: float, weights: Array, df: float) -> float:
    """P(sum of weights * chi2(1) > statistic * chi2(df) / df), by Kuonen's saddlepoint."""
    from scipy.optimize import brentq

    if not (df > 0 and np.isfinite(weights).all() and weights.max() > 0):
        return np.nan
    if statistic <= 1e-12 * weights.sum():
        return 1.0
    statistic, weights = statistic / weights.max(), np.maximum(weights / weights.max(), 0)
    is_exact = np.isinf(df)  # the scale is known
    terms = weights if is_exact else np.append(weights, -statistic / df)
    counts, level = np.append(np.ones(len(weights)), df)[: len(terms)], statistic * is_exact

    def gap(s: float) -> float:
        return float(counts @ (terms / (1 - 2 * s * terms))) - level

    least = -len(weights) / statistic if is_exact else 0.5 / terms[-1]
    s = brentq(gap, least * (1 - 1e-14), 0.5 * (1 - 1e-14), xtol=1e-14)
    if abs(s) < _AT_THE_MEAN:  # Satterthwaite's approximation
        count, ratio = weights.sum() ** 2 / (weights @ weights), statistic / weights.sum()
        tail = special.chdtrc(count, ratio * count) if is_exact else special.fdtrc(count, df, ratio)
        return float(tail)
    root = np.sign(s) * np.sqrt(2 * s * level + counts @ np.log1p(-2 * s * terms))
    wald = s * np.sqrt(2 * counts @ (terms / (1 - 2 * s * terms)) ** 2)
    return float(special.ndtr(-root - np.log(wald / root) / root))
