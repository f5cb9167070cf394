"""Augments a regression's score U by T, the same score with predictions for what the frame lacks.

    sum_sample w (U - T) + (sum_sample w / N) sum_population T = 0

U and T are (rows, p). T moves with the p coefficients, so where it predicts U well, the equation's
slope is the frame's and not the sample's. It is route (a) of Morikawa, Terada and Kim (2022), with
C = T. See docs/mathematics.md#auxiliaries.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from svyeff._auxiliaries import unseen_units
from svyeff._auxiliaries.imputation import Imputation, ImputedRows
from svyeff._auxiliaries.predicted_scores import PredictedScores
from svyeff._base import Array, Sample, tuning
from svyeff._base.arrays import gram, mapped_rows
from svyeff._base.joining import stacked
from svyeff._base.parallel import added
from svyeff._base.solver import REACH, Evaluation, NoRoot, inverse, solve
from svyeff._inference.estimate import Estimate, HtFit
from svyeff._inference.mixing import held_out
from svyeff._inference.model import Model
from svyeff._scores import augmentation
from svyeff._scores.augmentation import Augmentation

_EXACT = 1e-4  # of the scores' sum of squares


def augmented(
    model: Model, sample: Sample, ht: HtFit, start: Estimate, imputation: Imputation, axes: Array
) -> Estimate:
    """Adds T to the equation of `start`, which has C = 0. Only the coefficients move.

    A few wild predictions can decide the equation. So T is held if the frame's units beyond the
    sample pull the fit far, and wherever the error of a predicted x grows exponentially.
    """

    @cache
    def fit(is_held: bool) -> tuple[Estimate, Array]:
        score = PredictedScores(model, sample, ht, start, imputation, is_held=is_held)
        return _solved(model, sample, start, imputation, axes, score)

    def is_pulled() -> bool:
        try:
            pull = fit(False)[1]
        except NoRoot:
            return True
        limit = tuning.PULL_OF_PREDICTED_SLOPE if imputation.predicts_numbers else tuning.PULL
        return bool((pull > limit**2 * np.diag(axes @ gram(ht.influence, None) @ axes.T)).any())

    if model.has_follow_up or (imputation.is_steep and imputation.predicts_numbers):
        return fit(True)[0]
    if not model.population.auxiliary.keys:  # nothing is predicted, so T is exact
        return fit(False)[0]
    choice = f"held, with a model: {start.assumes_model}"
    return fit(model.population.design.remembered(choice, is_pulled))[0]


def _solved(
    model: Model,
    sample: Sample,
    start: Estimate,
    imputation: Imputation,
    axes: Array,
    score: PredictedScores,
) -> tuple[Estimate, Array]:
    """The estimate, and along each axis the squared pull of the frame's units beyond the sample."""
    size = model.population.size
    assert size is not None
    p, mass, scale = score.count, sample.mass, sample.mass.sum() / size
    measured = ImputedRows(sample.rows, sample.y, 1.0, is_measured=True)
    observed, predicted = [measured], imputation.on_sample()
    in_frame, is_cohort = imputation.sample_in_frame(), model.population.is_cohort
    # U is the score of `start`, whose total is zero there, plus the change in `score` since.
    at_start, start_slope = score.with_slope(start.theta[:p], observed, mass)

    def evaluate(beta: Array) -> Evaluation:
        u, u_slope = score.with_slope(beta, observed, mass)
        t, t_slope = score.with_slope(beta, predicted, mass)

        def on_batch(cases: list[ImputedRows], counts: Array) -> list[Any]:
            values, slope = score.with_slope(beta, cases, counts)
            return [slope, *augmentation.sums(values, counts, is_cohort)]

        frame_slope, total, square, kept = added(imputation.on_frame(on_batch))
        if in_frame is not None:  # a learner knows the sampled units too well to predict them
            total += model.population.own_counts(sample) @ (t - score(beta, in_frame))
        equation = mass @ (u - at_start - t) + scale * total
        slope = u_slope - t_slope + scale * frame_slope
        return Evaluation(equation, slope, state=(u, t, total, square, kept))

    beta, root = solve(evaluate, start.theta[:p], model.unit, 1e-6, REACH)
    (u, t, total, square, kept), bread = root.state, inverse(root.slope)
    per_mass = 1 / np.where(mass > 0, mass, np.inf)
    u = u - at_start + mapped_rows(start.influence[:, :p], start_slope, per_mass)
    mean_t = total / size  # the factor sum w / N centres T

    # Influence values. Deleting a PSU also changes its prediction, and the slope.
    held_out_residuals = u - score(beta, imputation.on_sample(held_out=True))
    leverage = score.leverages(beta, observed, bread) - score.leverages(beta, predicted, bread)
    inflated = mass / (1 - np.clip(mass * leverage, 0, tuning.MAX_LEVERAGE))
    influence, deleted = np.array(start.influence), np.array(held_out(start, sample))
    influence[:, :p] = mapped_rows(u - t + mean_t, bread, mass)
    deleted[:, :p] = mapped_rows(held_out_residuals + mean_t, bread, inflated)

    # What the residuals cannot show, as a variance along each of the axes.
    to_theta = np.eye(len(start.theta))[:, :p] @ bread
    along, back = axes @ to_theta, np.linalg.inv(axes)

    def beyond_sample(mapping: Array) -> Array:
        beyond = unseen_units.beyond_sample((t - mean_t)[sample.freq > 0], scale * mapping)
        excess = sum(imputation.on_frame(lambda cases, n: beyond(score(beta, cases) - mean_t, n)))
        return np.square(excess).sum(axis=0)

    pull = beyond_sample(along)
    if (imputation.is_steep or imputation.predicts_numbers) and not score.is_held:
        # Such units can hold most of the frame's slope, which then hides how far they pull.
        own_slope = score.with_slope(beta, observed, mass)[1]
        pull = np.maximum(pull, beyond_sample(axes[:, :p] @ inverse(own_slope)))
    unseen = pull.copy()
    if len(predicted) > 1:
        levels = [(score(beta, [c._replace(prob=1.0)]) - t, c.prob) for c in predicted]
        unseen += unseen_units.wrong_levels(sample, held_out_residuals, levels, along)
    # If the response is predicted too, it may be predicted wrongly. A time has no next code.
    if not model.has_follow_up and not np.array_equal(predicted[0].y, sample.y):
        other, own = unseen_units.other_values(sample.y), score(beta, observed)
        if other is None and np.square(held_out_residuals).sum() < _EXACT * np.square(own).sum():
            other = np.sort(sample.y)[::-1][np.argsort(np.argsort(sample.y))]  # of opposite rank
        if other is not None:
            flips = score(beta, [measured._replace(y=other)]) - own
            unseen += unseen_units.wrong_responses(sample, held_out_residuals, flips, along)

    centred_square = scale**2 * (square - size * np.outer(mean_t, mean_t))
    on_cohort = scale * (stacked(kept) - mean_t) if kept else None
    estimate = replace(
        start,
        theta=np.concatenate([beta, start.theta[p:]]),
        influence=influence,
        held_out=deleted,
        augmentation=Augmentation(t - mean_t, np.zeros(p), centred_square, on_cohort).mapped(
            to_theta
        ),
        extra_variance=(back * unseen) @ back.T,
    )
    return estimate, pull
