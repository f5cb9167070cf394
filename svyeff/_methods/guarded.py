"""The guarded estimate: the best fit that needs no model, moved a little towards the efficient."""

from dataclasses import replace

import numpy as np
from scipy import special

from svyeff._base import Array, ConvergenceError, Messages
from svyeff._base.arrays import whitener
from svyeff._inference import mixing
from svyeff._inference.check import Difference
from svyeff._inference.estimate import Model
from svyeff._inference.joint import JointFit
from svyeff._inference.method import METHODS, Kind, Method
from svyeff._inference.population import Population
from svyeff._inference.solution import Solution
from svyeff._methods.checking import check_model, evidence
from svyeff._methods.efficient import Efficient
from svyeff._methods.losses import warn_of_loss

# Moves are measured in standard errors of the difference between the two fits.
# The constants were set by simulation; benchmarks/populations.py measures the result.
USUAL_LIMIT = 0.45
_BONUS, _FEW_DF = 0.3, 15  # where a few rows dominate HT, most samples understate its error
_FULL_ROWS, _TAPER = 300, 0.5  # a smaller sample gets a shorter limit, by this power
WARY_LIMIT, _WARY_P = 0.3, 0.02  # missed structure is separate evidence against the model
_RETREAT = 8.0  # at a difference this large, the move has halved on its way to nothing


class Guarded(Efficient):
    name = "guarded"
    description = "guarded: the census fit, moved a limited way towards the efficient one"

    def for_target(self, kind: Kind) -> Method | None:
        """An equation has no model, and so nothing to guard."""
        return METHODS["census"] if kind == "equation" else super().for_target(kind)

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
    limit = (USUAL_LIMIT + _BONUS / (1 + (df / _FEW_DF) ** 2)) * min(1, rows / _FULL_ROWS) ** _TAPER
    trust = structure_p**2 / (structure_p**2 + _WARY_P**2)
    return min(limit, WARY_LIMIT + (limit - WARY_LIMIT) * trust)


def limited(t: Array, limit: float) -> Array:
    """The move for a difference of t standard errors.

    It retreats at the fastest rate that keeps the risk, in large samples and for any
    bias, within about 1 + limit ** 2 times the anchor's.
    """
    retreat = special.expit(limit * (_RETREAT - np.maximum(np.abs(t), limit)))
    return np.clip(t, -limit, limit) * retreat / special.expit(limit * (_RETREAT - limit))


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
