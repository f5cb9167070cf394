"""A damped Newton solver that returns a root or raises."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from svyeff._base.errors import ConvergenceError
from svyeff._base.pieces import Array

REACH = 12.0  # in natural units; a root further than this from HT's is a false one
_MAX_STEPS = 200
_MAX_HALVINGS = 25
_LONGEST_STEP = 2.0
_NOISE = 1e-6  # a step this short that gains nothing is rounding error


@dataclass
class Evaluation:
    """An estimating equation at one parameter value."""

    total: Array
    slope: Array  # minus the derivative of `total`
    loss: Callable[[], float] | None = None  # if `total` is minus a gradient
    state: Any = None

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.total).all() and np.isfinite(self.slope).all())


class NoRoot(ConvergenceError):
    """Carries the direction in which the search was running away."""

    def __init__(self, reason: str, drift: Array | None = None) -> None:
        super().__init__(reason)
        self.drift = drift


def inverse(matrix: Array) -> Array:
    """An inverse that does not depend on the scale of rows or columns."""
    with np.errstate(all="ignore"):
        rows = np.abs(matrix).max(axis=1)[:, None]
        columns = np.abs(matrix / rows).max(axis=0)
        try:
            inverted = np.linalg.inv(matrix / rows / columns)
        except np.linalg.LinAlgError:
            inverted = matrix * np.nan
    if not np.abs(inverted).max() < 1e13:
        raise NoRoot("its derivative is singular")
    return inverted / columns[:, None] / rows.T


def _downhill_inverse(slope: Array) -> Array:
    """Newton's matrix with negative curvature flipped, so that the loss falls."""
    spread = np.sqrt(np.abs(np.diag(slope)))
    if not spread.all():
        raise NoRoot("its derivative is singular")
    scale = np.outer(spread, spread)
    values, vectors = np.linalg.eigh(slope / scale)
    return (vectors / np.maximum(np.abs(values), 1e-14)) @ vectors.T / scale


def solve(
    evaluate: Callable[[Array], Evaluation],
    start: Array,
    unit: Array | float = 1.0,
    tolerance: float = 1e-9,
    reach: float = np.inf,
) -> tuple[Array, Evaluation]:
    """Find a root, and return it with the equation within `tolerance` of it.

    All lengths are in `unit`, a natural size for each parameter, which makes the
    search independent of the data's units. It gives up `reach` units from `start`.
    """
    with np.errstate(all="ignore"):
        theta, point = start, evaluate(start)
        if not point.is_finite():
            raise NoRoot("it is undefined at the starting values")
        step = np.zeros_like(start)
        try:
            for _ in range(_MAX_STEPS):
                newton = (_downhill_inverse if point.loss else inverse)(point.slope)
                step = newton @ point.total
                size = float(np.linalg.norm(step / unit))
                rounding = 1e-14 * float(np.linalg.norm(theta / unit))
                if size <= tolerance + rounding:
                    return theta + step, point
                moved = _line_search(evaluate, theta, point, newton, unit, size)
                if moved is None:
                    if size <= _NOISE + 100 * rounding:
                        return theta, point
                    raise NoRoot("no step brings it closer to zero")
                theta, point = moved
                if np.linalg.norm((theta - start) / unit) > reach:
                    raise NoRoot("the search ran away from the starting values")
            raise NoRoot(f"the search had not settled after {_MAX_STEPS} steps")
        except NoRoot as failure:
            raise NoRoot(str(failure), theta - start) from None


def _line_search(
    evaluate: Callable[[Array], Evaluation],
    theta: Array,
    point: Evaluation,
    newton: Array,
    unit: Array | float,
    size: float,
) -> tuple[Array, Evaluation] | None:
    step = newton @ point.total
    length = min(1.0, _LONGEST_STEP / size)
    loss = None
    for _ in range(_MAX_HALVINGS if size > _NOISE else 3):
        trial = evaluate(theta + length * step)
        if trial.is_finite():
            remaining = float(np.linalg.norm(newton @ trial.total / unit))
            better = remaining < (1 - length / 4) * size
            # Scores also vanish far from the root, so a long step must lower the loss.
            if point.loss and trial.loss and (length * size > 0.5 or not better):
                loss = point.loss() if loss is None else loss
                better = trial.loss() < loss
            if better:
                return theta + length * step, trial
        length /= 2
    return None
