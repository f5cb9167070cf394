"""Finds the rows that a regression can fit perfectly by sending coefficients to infinity."""

from typing import Any

import numpy as np

from svyeff._base import Array
from svyeff._base.arrays import gram
from svyeff.families.links import link_name
from svyeff.families.support import Support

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
