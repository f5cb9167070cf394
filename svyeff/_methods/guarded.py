"""The guarded estimate: HT, moved a limited way towards the efficient fit."""

from dataclasses import replace

import numpy as np
from scipy import special

from svyeff._base import Array, ConvergenceError, Messages
from svyeff._base.arrays import whitener
from svyeff._inference.check import Difference, lack_of_fit
from svyeff._inference.joint import Joint
from svyeff._inference.method import METHODS, Kind, Method
from svyeff._inference.solution import Solution
from svyeff._methods.efficient import Efficient, check_against_ht

# Moves are measured in standard errors of the difference between the two fits.
# The constants were set by simulation; benchmarks/trust.py measures the result.
USUAL_LIMIT = 0.56
_BONUS, _FEW_DF = 0.25, 15  # where a few rows dominate HT, most samples understate its error
_FULL_ROWS, _TAPER = 300, 0.3  # a smaller sample gets a shorter limit, by this power
WARY_LIMIT, _WARY_P = 0.35, 0.02  # residuals that curve are separate evidence against the model
_RETREAT = 8.0  # at a difference this large, the move has halved on its way to nothing


class Guarded(Efficient):
    name, description = "guarded", "guarded: HT, moved a limited way towards the efficient fit"
    claims_gain = False
    if_rejected = (
        "The guarded fit stays close to HT, and still describes the best fit of this model to "
        "the population. Look at plot_residuals() to improve the model."
    )

    def for_target(self, kind: Kind) -> Method:
        return METHODS["census"] if kind == "equation" else self  # no model, nothing to guard

    def on_failure(self, error: ConvergenceError, messages: Messages) -> None:
        messages.warn(f"The guarded fit is HT's, since the efficient one failed. {error}", "guard")

    def conclude(self, joint: Joint) -> Solution:
        if (check := check_against_ht(joint)) is None:
            return joint.solution()
        model, ht = joint.model, joint.ht
        difference = Difference.of(ht.theta, joint.estimate.theta, joint.covariance)
        curvature = lack_of_fit(model.curvature_scores(joint.sample, ht), joint.sampling)
        slopes = slice(1, model.coefficients) if model.names[0] == "Intercept" else None
        coordinates = guard_coordinates(model.report(ht.theta)[1], difference.of_first, slopes)
        df = np.median(np.maximum(joint.df(0, joint.cov_type)[: model.coefficients], 0))
        limit = limit_for(len(joint.sample), float(df), curvature.pvalue)
        move, variance = guarded(difference, coordinates, limit)
        return replace(joint.solution((ht.theta + move, variance)), check=check)

    def advise(self, solution: Solution, size: float | None, messages: Messages) -> None:
        messages.note(
            "These intervals hold whether or not the model is right, so they are no "
            "shorter than HT's. The gain is in the estimates."
        )
        self.explain_check(solution, messages)


def limit_for(rows: int, df: float, curvature_p: float) -> float:
    """The longest move allowed."""
    limit = (USUAL_LIMIT + _BONUS / (1 + (df / _FEW_DF) ** 2)) * min(1, rows / _FULL_ROWS) ** _TAPER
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
