"""The census coefficient: route (a) with a regression's own score as U.

It is one Newton step from HT, which is all that first-order efficiency needs.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from svyeff._base import Array, Rows, Sample
from svyeff._base.arrays import gram, whitener
from svyeff._base.least_squares import LeastSquares
from svyeff._base.solver import inverse
from svyeff._inference.estimate import Estimate, HtFit
from svyeff._inference.mixing import best_share
from svyeff._inference.population import Population
from svyeff._scores import augmentation
from svyeff._scores.estimating_equation import stable_odds, trust

BULK = 0.01, 0.99  # a curve in the index is not continued past these quantiles
_BENEFIT_OF_DOUBT = 1.5  # the best share is noisy, so it overrules only when clearly lower


class _Block(NamedTuple):
    x: Array
    k: Array | float  # each row's information
    z: Array  # what its working residual is regressed on


def with_size(sample: Sample, ht: HtFit, population: Population, u: Array) -> Estimate:
    """C is the shrunken mean of `u`, each row's score times the inverse slope."""
    mass, odds, size = sample.mass, stable_odds(sample.w, 1), population.size
    assert size is not None
    c = trust(sample.w, odds, 1) * ((mass * odds) @ u) / (mass @ odds)
    c *= _share(population, ht.influence, ht.influence - np.outer(mass, c))
    return replace(
        ht,
        theta=ht.theta + (size - mass.sum()) * mass.sum() / size * c,
        influence=ht.influence - np.outer(mass, c),
        augmentation=augmentation.constant(c, len(sample), size),
    )


def with_frame(
    sample: Sample,
    ht: HtFit,
    population: Population,
    information: Callable[[Rows], list[tuple[Array, Array | float]]],
    index_of: Callable[[Rows], Array],
) -> Estimate:
    """C = x k z'g, where z'g is the shrunken regression of the working residual."""
    assert population.frame is not None
    mass, ht_bread = sample.mass, ht.bread
    index = index_of(sample.rows)
    low, high = np.quantile(index, BULK)
    centre = mass @ index / mass.sum()

    def regressors(rows: Rows) -> list[_Block]:
        blocks = [_Block(x, np.nan_to_num(k), x) for x, k in information(rows)]
        if high - low > 1e-9 * abs(high):
            # The residuals of a wrong model curve, and the frame can correct for that.
            position = (np.clip(index_of(rows), low, high) - centre) / (high - low)
            z = np.vstack([blocks[0].x.T, position**2]).T
            blocks[0] = blocks[0]._replace(z=z)
        return blocks

    sampled = regressors(sample.rows)
    terms = sampled[0].z.shape[1]
    odds = stable_odds(sample.w, terms)
    fits = [LeastSquares(block.z, mass * odds * block.k) for block in sampled]
    residuals = [(r / block.k)[:, None] for r, block in zip(ht.residuals, sampled, strict=True)]
    slopes = [fit.coefficients(r) for fit, r in zip(fits, residuals, strict=True)]

    def predicted(blocks: list[_Block]) -> Array:
        factors = (b.k * (b.z @ g)[:, 0] for b, g in zip(blocks, slopes, strict=True))
        return augmentation.spread_over((block.x for block in blocks), factors)

    exact = [np.zeros((block.x.shape[1], block.z.shape[1])) for block in sampled]

    def frame_values(rows: Rows, counts: Array) -> Array:
        blocks = regressors(rows)
        for moment, block in zip(exact, blocks, strict=True):
            moment += gram(block.x, counts * block.k, block.z)
        return predicted(blocks)

    values = ((frame_values(*batch), batch[1]) for batch in population.frame())
    c = augmentation.summed(predicted(sampled), values)
    estimated = [gram(block.x, mass * block.k, block.z) for block in sampled]
    # The frame knows the slope of the equation better than the sample does.
    ratios = (
        a[:, : len(a)] @ inverse(b[:, : len(b)]) for a, b in zip(estimated, exact, strict=True)
    )
    bread = ht_bread @ block_diag(*ratios)
    as_ht, augmented = [], []
    for j, (block, fit, r) in enumerate(zip(sampled, fits, residuals, strict=True)):
        direct = block.x.T * (mass * block.k)
        through_fit = (exact[j] - estimated[j]) @ fit.inverse @ block.z.T * fit.weight
        as_ht.append(direct * LeastSquares(block.x, mass * block.k).held_out(r, sample.psu).T)
        left_out = fit.held_out(r - block.z @ slopes[j], sample.psu).T
        augmented.append((direct + through_fit) * left_out)
    plain, full = ht_bread @ np.vstack(as_ht), bread @ np.vstack(augmented)
    share = min(trust(sample.w, odds, terms), _share(population, plain.T, full.T))
    mapped = c.mapped(share * ht_bread)
    return replace(
        ht,
        theta=ht.theta + share * bread @ (c.total - mass @ c.sample),
        influence=ht.influence - mapped.sample * mass[:, None],
        held_out=(plain + share * (full - plain)).T,
        augmentation=mapped,
    )


def _share(population: Population, plain: Array, full: Array) -> float:
    """How much of C the design's own variance allows, from influence values without and with it.

    A regression that suits most rows can still mispredict the few that move the fit, or put back
    what strata or a calibration took out.
    """

    def choose() -> float:
        before, after = map(population.design.deviations, (plain, full))
        root = whitener(before.T @ before)
        together = np.zeros(root.shape[1], dtype=np.intp)
        best = best_share(before @ root, after @ root, together).max(initial=0)
        return min(_BENEFIT_OF_DOUBT * float(best), 1)

    return population.design.remembered("census", choose)
