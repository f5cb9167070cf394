"""The census estimator: route (a), with a regression's own score as U.

    theta = HT + A^-1 (sum_population C - sum_sample w C)

A is minus the derivative of the score's total, and C predicts a unit's score from its x. The step
takes A from N or the frame, and plain influence values keep the sample's. Each w - 1 below is
capped by `stable_odds`. One Newton step from HT is all that first-order efficiency needs. See
Morikawa, Terada and Kim (2022), Theorem 3.1 (a), and docs/mathematics.md#the-census-estimator.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from svyeff._base import Array, Rows, Sample, tuning
from svyeff._base.arrays import gram, mapped_rows, whitener
from svyeff._base.joining import side_by_side
from svyeff._base.least_squares import LeastSquares
from svyeff._base.parallel import added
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
    weighted = augmentation.constant(c, len(sample), size).sample * mass[:, None]
    c = c * (share := _allowed_share(population, ht.influence, ht.influence - weighted))
    return replace(
        ht,
        theta=ht.theta + (size - mass.sum()) * mass.sum() / size * c,
        influence=ht.influence - share * weighted,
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
        factors = (each.k * (each.z @ g[:, 0]) for each, g in zip(predictors, slopes, strict=True))
        return augmentation.spread_over((each.x for each in predictors), factors)

    # The totals of x k z', of shape (p, q). The frame's are summed in the same pass as C.
    by_sample = [gram(each.x, mass * each.k, each.z) for each in sampled]
    is_cohort = population.is_cohort

    def on_frame(rows: Rows, counts: Array) -> list[Any]:
        predictors = predictors_of(rows)
        moments = [gram(each.x, counts * each.k, each.z) for each in predictors]
        return [*augmentation.sums(predicted_score(predictors), counts, is_cohort), *moments]

    total, square, kept, *by_frame = added(population.frame(on_frame))
    c = augmentation.summed(predicted_score(sampled), total, square, kept)
    # The frame knows A better than the sample does.
    pairs = zip(by_sample, by_frame, strict=True)
    bread = ht.bread @ block_diag(*(a[:, : len(a)] @ inverse(b[:, : len(b)]) for a, b in pairs))

    # Held-out influence values, (rows, p). A row acts by its own score, and through g.
    without_c, with_c = [], []
    for j, (each, fit, r) in enumerate(zip(sampled, fits, residuals, strict=True)):
        direct = each.x * (mass * each.k)[:, None]
        through_g = mapped_rows(each.z, (by_frame[j] - by_sample[j]) @ fit.inverse, fit.weight)
        without_c.append(direct * LeastSquares(each.x, mass * each.k).held_out(r, sample.psu))
        left = r - (each.z @ slopes[j][:, 0])[:, None]
        with_c.append((direct + through_g) * fit.held_out(left, sample.psu))
    plain = mapped_rows(side_by_side(without_c), ht.bread)
    augmented = mapped_rows(side_by_side(with_c), bread)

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
            first = first._replace(z=side_by_side([first.x, position[:, None] ** 2]))
        return [first, *others]

    return predictors_of


def _allowed_share(population: Population, plain: Array, augmented: Array) -> float:
    """How much of C the design's variance allows, from influence values without it and with it.

    A regression that suits most rows can still mispredict the few that move the fit, or put back
    what strata or a calibration took out.
    """

    def choose() -> float:
        before, after = map(population.design.deviations, (plain, augmented))
        root = whitener(gram(before, None))
        together = np.zeros(root.shape[1], dtype=np.intp)
        best = best_share(before @ root, after @ root, together).max(initial=0)
        return min(tuning.SHARE_ALLOWANCE * float(best), 1)

    return population.design.remembered("census", choose)
