"""The guarded estimate: HT, moved a limited way towards the efficient fit."""

import numpy as np
from scipy import special

from svyeff.arrays import Array, whitener
from svyeff.inference.check import Difference

# Moves are measured in standard errors of the difference between the two fits.
# The constants were set by simulation; benchmarks/trust.py measures the result.
USUAL_LIMIT, WARY_LIMIT = 0.56, 0.35
_RETREAT = 8.0  # at a difference this large, the move has halved on its way to nothing
_WARY_P = 0.02


def limit_for(rows: int, df: float, curvature_p: float) -> float:
    """The longest move allowed.

    It is longer where a few rows dominate HT (low `df`), since most samples then
    understate the standard error. It is shorter in a small sample, and where the
    residuals show curvature, which is separate evidence against the model.
    """
    limit = (USUAL_LIMIT + 0.25 / (1 + (df / 15) ** 2)) * min(1, rows / 300) ** 0.3
    trust = curvature_p**2 / (curvature_p**2 + _WARY_P**2)
    return min(limit, WARY_LIMIT + (limit - WARY_LIMIT) * trust)


def limited(t: Array, limit: float) -> Array:
    """The move for a difference of t standard errors.

    It retreats at the fastest rate that keeps the risk, in large samples and for any
    bias, within about 1 + limit ** 2 times HT's.
    """
    retreat = special.expit(limit * (_RETREAT - np.maximum(np.abs(t), limit)))
    return np.clip(t, -limit, limit) * retreat / special.expit(limit * (_RETREAT - limit))


def guarded(difference: Difference, coordinates: Array, limit: float) -> tuple[Array, Array]:
    """The move from HT, limited along each row of `coordinates`, and the covariance."""

    def along(matrix: Array) -> Array:
        return np.einsum("ij,ij->i", coordinates @ matrix, coordinates)

    variance = np.maximum(along(difference.variance), 1e-12 * along(difference.of_first))
    error = np.sqrt(np.where(variance > 0, variance, 1))
    # The share of the difference that minimises the variance if the model is right.
    share = np.clip(-along(difference.with_first) / error**2, 0, 1)
    moves = share * error * limited(coordinates @ difference.value / error, limit)
    move = np.linalg.solve(coordinates, moves)
    # Separate limits on correlated coefficients could add up along some contrast.
    length = np.linalg.norm(move @ whitener(difference.of_first))
    move *= min(1, limit * np.sqrt(len(move)) / max(length, 1e-300))
    # If the model is wrong the move is all bias, so it counts in full.
    return move, difference.of_first + np.outer(move, move)


def guard_coordinates(mapping: Array, covariance: Array, slopes: slice | None) -> Array:
    """The reported parameters, but for the intercept, which depends on x's origin.

    In its place stands the level of the fit that is uncorrelated with the slopes.
    """
    coordinates = mapping.copy()
    if slopes is not None:
        root = whitener(covariance[slopes, slopes])
        coordinates[0] = np.eye(len(mapping))[0]
        coordinates[0, slopes] = -covariance[0, slopes] @ root @ root.T
    return coordinates / np.abs(coordinates).max(axis=1, keepdims=True)
