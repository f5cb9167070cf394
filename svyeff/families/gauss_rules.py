"""Few-point Gauss rules for the working laws of mean models.

Each gives standardised nodes and their probabilities from a law's skewness. Normal,
Poisson and gamma laws share one three-term recurrence, so one routine serves all.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from svyeff._base import Array

Rule = Callable[[Array, Array], tuple[Array, Array]]  # of the means and variances

POINTS = 9
_SKEWS = np.sinh(np.linspace(0, 7, 281))


@cache
def _table(excess: float) -> tuple[Array, Array]:
    order = np.arange(POINTS)
    jacobi = np.zeros((len(_SKEWS), POINTS, POINTS))
    jacobi[:, order, order] = np.outer(_SKEWS, order)
    quadratic = excess * _SKEWS[:, None] ** 2
    jacobi[:, order[1:], order[:-1]] = np.sqrt(order[1:] * (1 + order[:-1] * quadratic))
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes, vectors[:, 0, :] ** 2


def _interpolated(skew: Array, excess: float) -> tuple[Array, Array]:
    position = np.minimum(np.arcsinh(skew) * 40, len(_SKEWS) - 1.001)
    cell = position.astype(np.intp)
    share = (position - cell)[:, None]
    nodes, probs = (t[cell] * (1 - share) + t[cell + 1] * share for t in _table(excess))
    nodes -= (nodes * probs).sum(axis=1, keepdims=True)
    return nodes / np.sqrt((nodes**2 * probs).sum(axis=1, keepdims=True)), probs


def normal_rule(mu: Array, variance: Array) -> tuple[Array, Array]:
    nodes, probs = _table(0.0)
    return nodes[:1], probs[:1]


def poisson_rule(mu: Array, variance: Array) -> tuple[Array, Array]:
    return _interpolated(np.sqrt(variance) / mu, 0.0)


def gamma_rule(mu: Array, variance: Array) -> tuple[Array, Array]:
    return _interpolated(2 * np.sqrt(variance) / mu, 0.25)


def two_point_rule(mu: Array, variance: Array) -> tuple[Array, Array]:
    """Exactly 0 and 1 when the variance is mu (1 - mu)."""
    mu = np.clip(mu, 1e-12, 1 - 1e-12)
    odds = np.sqrt(mu / (1 - mu))
    return np.array([-odds, 1 / odds]).T, np.array([1 - mu, mu]).T
