"""Solves a regression's equation, and explains it when there is no root."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from svyeff._base import Array, ConvergenceError, quoted
from svyeff._base.arrays import gram
from svyeff._base.solver import REACH, Evaluation, NoRoot, solve
from svyeff.families.links import link_name
from svyeff.families.support import Support


class ScaleDiverged(ConvergenceError):
    """A dispersion or shape parameter heads for the edge of its range."""


class NoFiniteEstimate(ConvergenceError):
    """Some coefficients head for infinity. `theta` is where the search stopped."""

    def __init__(self, reason: str, theta: Any = None) -> None:
        super().__init__(reason)
        self.theta = theta


def tolerance_for(rows: int) -> float:
    """The solver takes one more Newton step, so the estimate is far closer than this."""
    return 1e-9 if rows < 100_000 else 1e-6


def solve_weighted(
    evaluate: Callable[[Array], Evaluation],
    start: Array,
    unit: Array | float,
    rows: int,
    drifting: Callable[[Array], Sequence[str]],
    coefficients: int,
) -> tuple[Array, Evaluation]:
    """The weighted fit. `drifting` names the columns that move along a direction."""
    theta = None
    try:
        theta, point = solve(evaluate, start, unit, tolerance_for(rows))
        # A separated fit can stall where the fitted values round to their limits.
        values, vectors = np.linalg.eigh(point.slope * np.outer(unit, unit))
        if values[0] <= 1e-12 * values[-1] or np.abs((theta - start) / unit).max() > 500:
            raise NoRoot("the data hold no information about it", vectors[:, 0] * unit)
        return theta, point
    except NoRoot as failure:
        drift = failure.drift
        if drift is None or not drift.any():
            raise ConvergenceError(
                f"The weighted fit failed: {failure}. Check that the link suits the "
                "response, or try the family's default link."
            ) from None
        scaled = np.abs(drift / unit)
        if scaled.argmax() >= coefficients:
            raise ScaleDiverged(
                "The weighted fit failed: a scale or shape parameter has no finite "
                "estimate. Choose a simpler family."
            ) from None
        raise NoFiniteEstimate(
            f"The weighted fit did not converge: the coefficient of {quoted(drifting(drift))} "
            "has no finite estimate. The usual cause is separation: those columns predict the "
            "response perfectly, as a level with no events does. Remove the term, merge levels, "
            "or go back to the family's default link.",
            start + drift if theta is None else theta,
        ) from None


def solve_efficient(
    evaluate: Callable[[Array], Evaluation], start: Array, unit: Array | float, tolerance: float
) -> tuple[Array, Evaluation]:
    try:
        return solve(evaluate, start, unit, tolerance, REACH)
    except NoRoot as failure:
        raise no_efficient_root(str(failure)) from None


def no_efficient_root(reason: str) -> ConvergenceError:
    return ConvergenceError(
        f"The efficient equation did not converge to a root near the HT fit: {reason}. "
        "That usually means the outcome model does not suit these data. Revise it, or "
        "use method='guarded' or 'ht'."
    )


def moving_columns(direction: Array, matrix: Array, names: Sequence[str]) -> list[str]:
    """The columns that carry a change in the coefficients, in the user's units."""
    size = np.abs(direction) * matrix[:, : len(names)].std(axis=0)
    return [name for name, s in zip(names, size, strict=True) if s > 0.2 * size.max()] or list(
        names
    )


_AT_LIMIT = 1e-4  # a fitted value this close to the end of its range may be on its way there


def separated_rows(x: Array, y: Array, fitted: Array, support: Support, link: Any) -> Array:
    """`x` has orthonormal columns, and `fitted` is from where the failed search stopped.

    The rows that are not at a limit leave some directions free. A linear programme finds
    the most rows that one such direction moves towards their limits, and none away.
    """
    from scipy import optimize, sparse

    side = np.zeros(len(y))
    if not hasattr(link, "power"):  # other links reach the limit at infinity
        side[y == support.low] = -1
        side[y == support.high] = link_name(link) != "log"
    near = (side != 0) & (np.abs(y - fitted) < _AT_LIMIT)
    values, vectors = np.linalg.eigh(gram(x, 1.0 - near) / len(y))
    free = vectors[:, values < 1e-11]
    if near.all() or not free.size:
        return near & near.all()
    pulls = (x[near] @ free) * side[near, None]
    size = np.abs(pulls).max(axis=1, keepdims=True)
    pulls, which = np.unique(
        np.round(pulls / np.where(size > 1e-7, size, np.inf), 9), axis=0, return_inverse=True
    )
    count = len(pulls)
    found = optimize.linprog(
        np.concatenate([np.zeros(free.shape[1]), -np.ones(count)]),
        sparse.hstack([sparse.csr_array(-pulls), sparse.eye_array(count)]),
        np.zeros(count),
        bounds=[(None, None)] * free.shape[1] + [(0, 1)] * count,
    )
    near[near] = found.success and (found.x[-count:] > 0.5)[which.ravel()]
    return near
