"""Route (b): a model for the mean.  D = e (m1 C + mu') / m2, where e = y - mu.

Moments are (rows,), and mu' and C are (rows, p). See Morikawa, Terada and Kim (2022),
Theorem 3.1 (b).
"""

from typing import NamedTuple

import numpy as np

from svyeff._base import Array, Rows
from svyeff._base.arrays import tabulated
from svyeff._base.pieces import in_pieces
from svyeff.families.gauss_rules import POINTS, Rule, normal_rule
from svyeff.weights.base import FittedWeights


class Moments(NamedTuple):
    m0: Array  # E(W - 1 | x)
    m1: Array  # E(W e | x)
    m2: Array  # E(W e ** 2 | x)


def weight_moments(
    weights: FittedWeights, rows: Rows, mu: Array, variance: Array | float, rule: Rule, floor: float
) -> Moments:
    """Integrate E(W | x, y), at least `floor`, over a working law for y.

    The score is unbiased whatever these are, so a few nodes are enough.
    """

    def integrate(expected: Array, errors: Array, probs: Array) -> Array:
        terms = np.maximum(expected, floor) * probs
        m0 = terms.sum(axis=1) - 1
        terms = terms * errors
        return np.array([m0, terms.sum(axis=1), (terms * errors).sum(axis=1)])

    variances = np.broadcast_to(variance, mu.shape)
    index = weights.single_index(rows)
    if index is not None and rule is normal_rule and np.ndim(variance) == 0:
        nodes, probs = rule(mu, variances)
        errors = np.sqrt(variance) * nodes

        def at(centre: Array) -> Array:
            expected = index.curve(centre[:, None] + index.slope * errors)
            return integrate(expected, errors, probs)

        return Moments._make(tabulated(at, index.level + index.slope * mu))

    def on_piece(piece: slice) -> Array:
        nodes, probs = rule(mu[piece], variances[piece])
        errors = np.sqrt(variances[piece])[:, None] * nodes
        y = mu[piece, None] + errors
        if index is None:
            return integrate(weights.expected(rows[piece], y), errors, probs)
        expected = index.curve(index.level[piece, None] + index.slope * y)
        return integrate(expected, errors, probs)

    return Moments._make(in_pieces(on_piece, len(mu), 2 * POINTS))


def _unexplained(moments: Moments) -> Array:
    # Zero only where every unit is certain, and there m1 is zero too.
    return np.maximum(moments.m0 - moments.m1**2 / moments.m2, 0) + 1e-3


def frame_factor(moments: Moments) -> Array:
    """Setting 1:  C = mu' (m1 / m2) / (m0 - m1 ** 2 / m2); this omits mu'."""
    return moments.m1 / moments.m2 / _unexplained(moments)


def size_constant(moments: Moments, gradient: Array, slope: Array | float, mass: Array) -> Array:
    """Setting 2:  C = E[mu' m1 / m2] / E[m0 - m1 ** 2 / m2], for mu' = slope * gradient."""
    top = (mass * slope * moments.m1 / moments.m2) @ gradient
    return top / (mass @ _unexplained(moments))
