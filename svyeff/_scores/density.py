"""Route (c): a model for the density.  D = pi (S - q / p) + (1 - pi / p) C.

S is the score, pi = 1 / E(W | x, y), p = E(pi | x) and q = E(pi S | x). Each linear predictor has a
block x, (rows, its parameters). See Morikawa, Terada and Kim (2022), Theorem 3.1 (c).
"""

from collections.abc import Sequence

import numpy as np

from svyeff._base import Array
from svyeff._base.arrays import gram
from svyeff._scores.augmentation import Augmentation
from svyeff._scores.tilting import Integrals
from svyeff.families.law import Derivatives

# p reaches 1 only where every unit is certain, and there q is zero too.
_CERTAIN = 1e-3


def frame_factors(integrals: Integrals) -> Array:
    """Setting 1:  C = q / (p - 1), for each linear predictor."""
    return integrals.q / (np.minimum(integrals.p - 1, 0) - _CERTAIN * integrals.p)


def size_constant(integrals: Integrals, blocks: Sequence[Array], mass: Array) -> Array:
    """Setting 2:  C = E[q / p] / (1 - E[1 / p])."""
    top = total(blocks, mass * integrals.q / integrals.p)
    return top / (mass @ (np.minimum(1 - 1 / integrals.p, 0) - _CERTAIN))


def total(blocks: Sequence[Array], factors: Array) -> Array:
    return np.concatenate([f @ block for block, f in zip(blocks, factors, strict=True)])


def score_and_slope(
    blocks: Sequence[Array],
    weight: Array,
    derivatives: Derivatives,
    integrals: Integrals | None,
    augmentation: Augmentation | None,
) -> tuple[Array, Array, Array]:
    """The equation, minus its derivative, and weight * (S - q / p) by predictor.

    `weight` is w pi, so a row adds  w (D - C) = weight (S - q / p - C / p).
    Without `integrals` this is the weighted likelihood equation.
    """
    score, bend = derivatives
    count = len(blocks)
    centre = np.zeros((count, 1)) if integrals is None else integrals.q / integrals.p
    factors = np.array([weight * (score[j] - centre[j]) for j in range(count)])
    grid: list[list[Array]] = [[np.zeros(0)] * count for _ in blocks]
    for j in range(count):
        for k in range(j + 1):
            curvature = -bend[j][k]
            if integrals is not None:
                curvature = curvature + integrals.h[j, k] / integrals.p - centre[j] * centre[k]
            grid[j][k] = gram(blocks[j], weight * curvature, blocks[k])
            grid[k][j] = grid[j][k].T
    equation = total(blocks, factors)
    slope = np.concatenate([np.concatenate(row, axis=1) for row in grid])
    if augmentation is not None and integrals is not None:
        share = weight / integrals.p
        equation += augmentation.total - share @ augmentation.sample
        slope -= np.hstack(
            [gram(augmentation.sample, share * c, b) for b, c in zip(blocks, centre, strict=True)]
        )
    return equation, slope, factors
