"""The census estimator: route (a), with a regression's own score as U.

    theta = HT + A^-1 (sum_population C - sum_sample w C)

A is minus the derivative of the score's total, and C predicts a unit's score from its x. The step
takes A from N or the frame, and plain influence values keep the sample's. Each w - 1 below is
capped by `stable_odds`. One Newton step from HT is all that first-order efficiency needs. See
Morikawa, Terada and Kim (2022), Theorem 3.1 (a), and docs/mathematics.md#the-census-estimator.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from svyeff._base import Array, Rows, Sample, tuning
from svyeff._base.arrays import gram, whitener
from svyeff._base.least_squares import LeastSquares
from svyeff._base.solver import inverse
from svyeff._inference.estimate import Estimate, HtFit
from svyeff._inference.mixing import best_share
from svyeff._inference.model import Population
from svyeff._scores import augmentation
from svyeff._scores.estimating_equation import shrinkage, stable_odds

Information = Callable[[Rows], list[tuple[Array, Array | float]]]


class _Predictor(NamedTuple):
    """One linear predictor. Its score is x k r, for a working residual r."""

    x: Array  # (rows, p)
    k: Array | float  # (rows,), each row's information
    z: Array  # (rows, q), what r is regressed on. Its first columns are x.


def with_size(sample: Sample, ht: HtFit, population: Population, u: Array) -> Estimate:
    """Setting 2:  C = sum w (w - 1) u / sum w (w - 1), shrunk. u is A^-1 U, of shape (rows, p)."""
    mass, odds, size = sample.mass, stable_odds(sample.w, 1), population.size
    assert size is not None
    c = shrinkage(sample.w, odds, 1) * ((mass * odds) @ u) / (mass @ odds)
    c *= _allowed_share(population, ht.influence, ht.influence - np.outer(mass, c))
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
    information: Information,
    index_of: Callable[[Rows], Array],
) -> Estimate:
    """Setting 1:  C = x k z'g, shrunk, where g regresses r on z with weights w (w - 1) k."""
    assert population.frame is not None
    mass, predictors_of = sample.mass, _with_curve(sample, information, index_of)
    sampled = predictors_of(sample.rows)
    odds = stable_odds(sample.w, terms := sampled[0].z.shape[1])
    fits = [LeastSquares(each.z, mass * odds * each.k) for each in sampled]
    residuals = [(r / each.k)[:, None] for r, each in zip(ht.residuals, sampled, strict=True)]
    slopes = [fit.coefficients(r) for fit, r in zip(fits, residuals, strict=True)]

    def predicted_score(predictors: list[_Predictor]) -> Array:
        factors = (each.k * (each.z @ g)[:, 0] for each, g in zip(predictors, slopes, strict=True))
        return augmentation.spread_over((each.x for each in predictors), factors)

    # The totals of x k z', of shape (p, q). The frame's are summed in the same pass as C.
    by_sample = [gram(each.x, mass * each.k, each.z) for each in sampled]
    by_frame = [np.zeros_like(moment) for moment in by_sample]

    def on_frame(rows: Rows, counts: Array) -> tuple[Array, Array]:
        predictors = predictors_of(rows)
        for moment, each in zip(by_frame, predictors, strict=True):
            moment += gram(each.x, counts * each.k, each.z)
        return predicted_score(predictors), counts

    batches = (on_frame(rows, counts) for rows, counts in population.frame())
    c = augmentation.summed(predicted_score(sampled), batches, population.is_cohort)
    # The frame knows A better than the sample does.
    pairs = zip(by_sample, by_frame, strict=True)
    bread = ht.bread @ block_diag(*(a[:, : len(a)] @ inverse(b[:, : len(b)]) for a, b in pairs))

    # Held-out influence values, (p, rows). A row acts by its own score, and through g.
    without_c, with_c = [], []
    for j, (each, fit, r) in enumerate(zip(sampled, fits, residuals, strict=True)):
        direct = each.x.T * (mass * each.k)
        through_g = (by_frame[j] - by_sample[j]) @ fit.inverse @ each.z.T * fit.weight
        without_c.append(direct * LeastSquares(each.x, mass * each.k).held_out(r, sample.psu).T)
        with_c.append((direct + through_g) * fit.held_out(r - each.z @ slopes[j], sample.psu).T)
    plain, augmented = (ht.bread @ np.vstack(without_c)).T, (bread @ np.vstack(with_c)).T

    share = min(shrinkage(sample.w, odds, terms), _allowed_share(population, plain, augmented))
    mapped = c.mapped(share * ht.bread)
    return replace(
        ht,
        theta=ht.theta + share * bread @ (c.total - mass @ c.sample),
        influence=ht.influence - mapped.sample * mass[:, None],
        held_out=plain + share * (augmented - plain),
        augmentation=mapped,
    )


def _with_curve(
    sample: Sample, information: Information, index_of: Callable[[Rows], Array]
) -> Callable[[Rows], list[_Predictor]]:
    """The first predictor's z gets the index's square, since a wrong model's residuals curve."""
    index = index_of(sample.rows)
    low, high = np.quantile(index, tuning.BULK)
    centre = sample.mass @ index / sample.mass.sum()

    def predictors_of(rows: Rows) -> list[_Predictor]:
        first, *others = (_Predictor(x, np.nan_to_num(k), z=x) for x, k in information(rows))
        if high - low > 1e-9 * abs(high):
            position = (np.clip(index_of(rows), low, high) - centre) / (high - low)
            first = first._replace(z=np.vstack([first.x.T, position**2]).T)
        return [first, *others]

    return predictors_of


def _allowed_share(population: Population, plain: Array, augmented: Array) -> float:
    """How much of C the design's variance allows, from influence values without it and with it.

    A regression that suits most rows can still mispredict the few that move the fit, or put back
    what strata or a calibration took out.
    """

    def choose() -> float:
        before, after = map(population.design.deviations, (plain, augmented))
        root = whitener(before.T @ before)
        together = np.zeros(root.shape[1], dtype=np.intp)
        best = best_share(before @ root, after @ root, together).max(initial=0)
        return min(tuning.SHARE_ALLOWANCE * float(best), 1)

    return population.design.remembered("census", choose)
