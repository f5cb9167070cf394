"""The guarded estimate: HT, moved a limited way towards the efficient fit.

Limited translation (Efron and Morris) is nearly the best way to adapt to a bias of
unknown size (Armstrong, Kline and Sun). docs/mathematics.md gives the rule's risk.
"""

import numpy as np

from svyeff.arrays import Array, whitener
from svyeff.inference.check import Difference

# The longest move, in standard errors of the difference between the two fits.
TRUSTING_LIMIT, WARY_LIMIT = 0.64, 0.35
RETREAT = 3.0  # past this many standard errors, the move shrinks back to nothing
_WARY_P = 0.02


def limit_for(lack_of_fit_p: float) -> float:
    """Less trust where the residuals show curvature, which is independent evidence."""
    trust = lack_of_fit_p**2 / (lack_of_fit_p**2 + _WARY_P**2)
    return WARY_LIMIT + (TRUSTING_LIMIT - WARY_LIMIT) * trust


def limited(t: Array, limit: float) -> Array:
    """The move for a difference of t standard errors."""
    return np.clip(t, -limit, limit) * (RETREAT / np.maximum(np.abs(t), RETREAT)) ** 2


def guarded(
    difference: Difference, coordinates: Array, limit: float
) -> tuple[Array, Array]:
    """The move from HT, limited along each row of `coordinates`, and the covariance."""

    def along(matrix: Array) -> Array:
        return np.einsum("ij,ij->i", coordinates @ matrix, coordinates)

    variance = np.maximum(
        along(difference.variance), 1e-12 * along(difference.of_first)
    )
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
