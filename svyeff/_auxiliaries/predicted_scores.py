"""Augments a regression's score U by T, the same score with predictions for what the frame lacks.

    sum_sample w (U - T) + (sum_sample w / N) sum_population T = 0

U and T are (rows, p). T moves with the p coefficients, so where it predicts U well, the equation's
slope is the frame's and not the sample's. It is route (a) of Morikawa, Terada and Kim (2022), with
C = T. See docs/mathematics.md#auxiliaries.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from svyeff._auxiliaries import unseen_units
from svyeff._auxiliaries.imputation import Imputation, ImputedRows
from svyeff._base import Array, Rows, Sample, tuning
from svyeff._base.arrays import gram, mapped_rows
from svyeff._base.joining import stacked
from svyeff._base.least_squares import LeastSquares
from svyeff._base.parallel import added
from svyeff._base.solver import REACH, Evaluation, inverse, solve
from svyeff._inference.estimate import Estimate, HtFit
from svyeff._inference.mixing import held_out
from svyeff._inference.model import Model, ScoreParts
from svyeff._scores import augmentation
from svyeff._scores.augmentation import Augmentation

_EXACT = 1e-4  # of the scores' sum of squares
_COLUMNS_PER_CASE = 8  # what an unbuilt term costs


class PredictedScores:
    """The coefficients' score on real or imputed rows, weighted by x as the score of `start` is."""

    def __init__(
        self, model: Model, sample: Sample, ht: HtFit, start: Estimate, imputation: Imputation
    ) -> None:
        self._model, self._ht, self._start = model, ht, start
        self.is_held = model.has_follow_up or (imputation.is_steep and imputation.predicts_numbers)
        self._for_imputed = model.for_imputed_rows(ht, imputation)
        own = model.score_parts(ht, ht.theta, sample.rows, sample.y)
        *self._cuts, self.count = np.cumsum([x.shape[1] for x in own.xs]).tolist()
        # A family's information is known only up to a constant, which HT's slope gives.
        slope = inverse(ht.bread)[: self.count, : self.count]
        self._scale = np.trace(_slope(own, sample.mass)) / np.trace(slope)
        self._largest = np.abs(own.residual[:, sample.freq > 0]).max(axis=1, keepdims=True)
        self._row_weight = None
        if start.assumes_model:
            self._row_weight = _efficient_row_weight(
                sample, start, model.own_information(ht.theta, sample.rows)[1]
            )

    def _unscaled(self, beta: Array, case: ImputedRows) -> ScoreParts:
        """Where a mean or a hazard grows exponentially with x, so does the error of a predicted x.

        A few predicted rows would then set the equation's slope and its total. So there T is held
        at the start's coefficients, with no residual beyond the sample's largest.
        """
        model, start = self._model, self._start.theta
        if case.is_measured or not self.is_held:
            theta = np.concatenate([beta, start[self.count :]])
            return model.score_parts(self._ht, theta, case.rows, case.y)
        own = model.score_parts(self._for_imputed, start, case.rows, case.y)
        bounded = np.clip(own.residual, -self._largest, self._largest)
        return own._replace(residual=bounded, information=np.zeros_like(own.information))

    def _parts(self, beta: Array, case: ImputedRows) -> ScoreParts:
        """The score's parts, scaled to HT's, times the case's probability and any row weight."""
        with np.errstate(all="ignore"):
            own = self._unscaled(beta, case)
            weight = case.prob * (self._row_weight(case.rows) if self._row_weight else 1.0)
            # A frame can reach where the link gives no valid mean; any T will do there.
            valid = np.isfinite(own.residual.sum(axis=0) + own.information.sum(axis=(0, 1)))
            return own._replace(
                residual=np.where(valid, weight * own.residual * self._scale, 0),
                information=np.where(valid, weight * own.information, 0),
                rest=(np.transpose(own.rest) * weight).T * self._scale
                if np.ndim(own.rest)
                else 0.0,
            )

    def __call__(self, beta: Array, cases: list[ImputedRows]) -> Array:
        return self.with_slope(beta, cases, None)[0]

    def with_slope(
        self, beta: Array, cases: list[ImputedRows], counts: Array | None
    ) -> tuple[Array, Array]:
        """Each unit's expected score, (rows, p), and minus the derivative of any counted sum."""
        scores: Any = None
        slope = np.zeros((self.count,) * 2)
        for case in cases:
            own = self._parts(beta, case)
            # Unbuilt, each case would be a term of its own.
            xs = own.xs if self.count > _COLUMNS_PER_CASE * len(cases) else map(np.asarray, own.xs)
            score = augmentation.spread_over(xs, own.residual)
            score = score + own.rest if np.ndim(own.rest) else score
            scores = score if scores is None else scores + score
            slope += 0 if counts is None else _slope(own, counts)
        return scores, slope

    def leverages(self, beta: Array, cases: list[ImputedRows], bread: Array) -> Array:
        """trace(bread @ each unit's own slope), of shape (rows,)."""
        total = np.zeros(len(cases[0].rows))
        blocks = [np.hsplit(band, self._cuts) for band in np.vsplit(bread, self._cuts)]
        for xs, _, information, _ in (self._parts(beta, case) for case in cases):
            for j, k in np.ndindex(information.shape[:2]):
                total += np.einsum("ij,ij->i", xs[j] @ blocks[j][k], xs[k]) * information[j, k]
        return total


def _slope(parts: ScoreParts, counts: Array) -> Array:
    xs, count = parts.xs, range(len(parts.xs))
    return np.block(
        [[gram(xs[j], counts * parts.information[j, k], xs[k]) for k in count] for j in count]
    )


def _efficient_row_weight(
    sample: Sample, start: Estimate, information: Array | float
) -> Callable[[Rows], Array]:
    """How much more an efficient score weighs a row than HT's does, log-linear in x."""
    used, x = sample.freq > 0, sample.rows.blocks[0]
    ratio = start.leverage[0].curvature[used] / (sample.mass * information)[used]
    logs = np.log(np.maximum(ratio / ratio.mean(), 1e-8))
    slopes = LeastSquares(x[used], sample.freq[used]).coefficients(logs[:, None])[:, 0]
    return lambda rows: np.exp(np.clip(rows.blocks[0] @ slopes, logs.min(), logs.max()))


def augmented(
    model: Model, sample: Sample, ht: HtFit, start: Estimate, imputation: Imputation, axes: Array
) -> Estimate:
    """Adds T to the equation of `start`, which has C = 0. Only the coefficients move."""
    score, size = PredictedScores(model, sample, ht, start, imputation), model.population.size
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

    unseen = beyond_sample(along)
    if imputation.is_steep and not score.is_held:
        # Such units can hold most of the frame's slope, which then hides how far they pull.
        own_slope = score.with_slope(beta, observed, mass)[1]
        unseen = np.maximum(unseen, beyond_sample(axes[:, :p] @ inverse(own_slope)))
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
    return replace(
        start,
        theta=np.concatenate([beta, start.theta[p:]]),
        influence=influence,
        held_out=deleted,
        augmentation=Augmentation(t - mean_t, np.zeros(p), centred_square, on_cohort).mapped(
            to_theta
        ),
        extra_variance=(back * unseen) @ back.T,
    )
