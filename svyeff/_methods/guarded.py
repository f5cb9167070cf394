"""The guarded estimate: the best fit that needs no model, moved a little towards the efficient.

    guarded = anchor + share * clip(d, -c s, c s) * fade(d / s)

d is the efficient estimate less the anchor, (p,), and s its standard error. See
docs/mathematics.md#the-guard.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from svyeff._base import Array, ConvergenceError, Messages, tuning
from svyeff._base.arrays import whitener
from svyeff._inference import mixing
from svyeff._inference.check import Difference
from svyeff._inference.joint import JointFit
from svyeff._inference.method import METHODS, Method
from svyeff._inference.model import Model, Population
from svyeff._inference.solution import Solution
from svyeff._methods.census import warn_of_loss
from svyeff._methods.checking import check_model, evidence
from svyeff._methods.efficient import Efficient


class Guarded(Efficient):
    name = "guarded"
    description = "guarded: the census fit, moved a limited way towards the efficient one"
    serves = "mean model", "likelihood"
    defers = {"equation": "census"}  # it has no model, and so nothing to guard

    def anchor(self, model: Model) -> Method:
        return METHODS["census"]

    def on_failure(self, error: ConvergenceError, messages: Messages) -> None:
        messages.warn(
            "The guarded fit is the census fit, which is HT's if N is unknown, since the "
            f"efficient one failed. {error}",
            "guard",
        )

    def conclude(self, joint: JointFit) -> Solution:
        if (check := check_model(joint, solution := joint.solution())) is None:
            return solution
        model, anchor = joint.model, joint.anchor
        both = joint.covariance(anchor, joint.estimate, safeguarded=anchor is joint.ht)
        difference = Difference.of(anchor.theta, joint.estimate.theta, both)
        own = joint.covariance(anchor)
        df = np.median(np.maximum(joint.df(anchor, joint.cov_type)[: model.coefficients], 0))
        structure_p = check.parts[1].pvalue if len(check.parts) > 1 else 1.0
        move, variance = guarded(
            replace(difference, of_first=own),
            mixing.coordinates(model, anchor.theta, own),
            limit_for(len(joint.sample), float(df), structure_p),
        )
        return replace(joint.solution((anchor.theta + move, variance)), check=check)

    def advise(self, solution: Solution, size: float | None, messages: Messages) -> None:
        note = "These intervals hold whether or not the model is right."
        if solution.anchor is solution.ht_alike:
            note += " With N unknown they are no shorter than HT's: any gain is in the estimates."
        messages.note(note)
        if solution.anchor is not None:  # the move widens its own intervals by design
            warn_of_loss(replace(solution.anchor, is_balanced=solution.is_balanced), messages)
        check = solution.check
        if check is not None and check.rejected and check.table is not None:
            say = messages.warn if (check.table["matters"] == "yes").any() else messages.note
            say(f"{evidence(check)} This is still its best fit to the population.", "check")

    def next_step(self, solution: Solution, population: Population) -> str:
        return METHODS["census"].next_step(solution, population)


def limit_for(rows: int, df: float, structure_p: float) -> float:
    """The longest move allowed."""
    limit = (tuning.GUARD_LIMIT + tuning.GUARD_BONUS / (1 + (df / tuning.GUARD_FEW_DF) ** 2)) * min(
        1, rows / tuning.GUARD_FULL_ROWS
    ) ** tuning.GUARD_TAPER
    trust = structure_p**2 / (structure_p**2 + tuning.GUARD_WARY_P**2)
    return min(limit, tuning.GUARD_WARY_LIMIT + (limit - tuning.GUARD_WARY_LIMIT) * trust)


def limited(t: Array, limit: float) -> Array:
    """The move for a difference of t standard errors.

    It retreats at the fastest rate that keeps the risk, in large samples and for any
    bias, within about 1 + limit ** 2 times the anchor's.
    """
    retreat = special.expit(limit * (tuning.GUARD_RETREAT - np.maximum(np.abs(t), limit)))
    return (
        np.clip(t, -limit, limit) * retreat / special.expit(limit * (tuning.GUARD_RETREAT - limit))
    )


def guarded(difference: Difference, coordinates: Array, limit: float) -> tuple[Array, Array]:
    """The move from the anchor, limited along each row of `coordinates`, and the covariance."""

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
