"""Augments a regression's score by its prediction from the frame: its twin, T.

The equation is  sum_sample w (U - T) + (sum_sample w / N) sum_population T = 0.  T moves with
the coefficients, so where it predicts U well, the slope is the frame's and not the sample's.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from svyeff._auxiliaries.imputation import Imputation, ImputedRows
from svyeff._auxiliaries.misclassification import other_values, unseen_count
from svyeff._base import Array, Rows, Sample
from svyeff._base.arrays import gram, mapped_rows
from svyeff._base.least_squares import LeastSquares
from svyeff._base.solver import Evaluation, inverse, solve
from svyeff._inference.estimate import Estimate, HtFit
from svyeff._inference.leverage import MAX_LEVERAGE
from svyeff._inference.mixing import held_out
from svyeff._models.failure import EFFICIENT_REACH
from svyeff._scores.augmentation import Augmentation

if TYPE_CHECKING:
    from svyeff._models.regression_model import RegressionModel, ScoreParts

_EXACT = 1e-4  # of the scores' sum of squares


class PredictedScores:
    """The coefficients' score and its twin, weighted by x as the score of `base` is."""

    def __init__(self, model: "RegressionModel", sample: Sample, ht: HtFit, base: Estimate) -> None:
        self._model, self._ht, self._base = model, ht, base
        own = model.score_parts(ht, ht.theta, sample.rows, sample.y)
        *self._cuts, self.count = np.cumsum([x.shape[1] for x in own.xs]).tolist()
        # A family's information is known only up to a constant, which HT's slope gives.
        slope = inverse(ht.bread)[: self.count, : self.count]
        self._scale = np.trace(_slope(own, sample.mass)) / np.trace(slope)
        self._emphasis = None
        if base.assumes_model:
            self._emphasis = _emphasis(
                sample, base, model.own_information(ht.theta, sample.rows)[1]
            )

    def parts(self, beta: Array, case: ImputedRows) -> "ScoreParts":
        """The score's parts, each but the xs times the chance."""
        theta = np.concatenate([beta, self._base.theta[self.count :]])
        with np.errstate(all="ignore"):
            own = self._model.score_parts(self._ht, theta, case.rows, case.y)
            weight = case.prob * (self._emphasis(case.rows) if self._emphasis else 1.0)
            # A frame can reach where the link gives no valid mean; any twin will do there.
            valid = np.isfinite(own.residual.sum(axis=0) + own.information.sum(axis=(0, 1)))
            return own._replace(
                residual=np.where(valid, weight * own.residual * self._scale, 0),
                information=np.where(valid, weight * own.information, 0),
                rest=np.transpose(own.rest) * weight * self._scale if np.ndim(own.rest) else 0.0,
            )

    def values(self, beta: Array, cases: list[ImputedRows], counts: Array) -> tuple[Array, Array]:
        """Each unit's expected score, and minus the derivative of their sum."""
        scores, slope = np.zeros((self.count, len(counts))), np.zeros((self.count, self.count))
        for case in cases:
            own = self.parts(beta, case)
            blocks = np.split(scores, self._cuts)
            for block, x, residual in zip(blocks, own.xs, own.residual, strict=True):
                block += x.T * residual
            scores += own.rest
            slope += _slope(own, counts)
        return scores.T, slope

    def leverages(self, beta: Array, cases: list[ImputedRows], bread: Array) -> Array:
        total = np.zeros(len(cases[0].rows))
        blocks = [np.hsplit(band, self._cuts) for band in np.vsplit(bread, self._cuts)]
        for xs, _, information, _ in (self.parts(beta, case) for case in cases):
            for j, k in np.ndindex(information.shape[:2]):
                total += np.einsum("ij,ij->i", xs[j] @ blocks[j][k], xs[k]) * information[j, k]
        return total


def _slope(parts: "ScoreParts", counts: Array) -> Array:
    xs, count = parts.xs, range(len(parts.xs))
    return np.block(
        [[gram(xs[j], counts * parts.information[j, k], xs[k]) for k in count] for j in count]
    )


def _emphasis(
    sample: Sample, base: Estimate, information: Array | float
) -> Callable[[Rows], Array]:
    """How much more an efficient score weighs a row than HT's does, log-linear in x."""
    used, x = sample.freq > 0, sample.rows.blocks[0]
    ratio = base.leverage[0].curvature[used] / (sample.mass * information)[used]
    logs = np.log(np.maximum(ratio / ratio.mean(), 1e-8))
    slopes = LeastSquares(x[used], sample.freq[used]).coefficients(logs[:, None])[:, 0]
    return lambda rows: np.exp(np.clip(rows.blocks[0] @ slopes, logs.min(), logs.max()))


def assisted(
    model: "RegressionModel",
    sample: Sample,
    ht: HtFit,
    base: Estimate,
    imputation: Imputation,
    axes: Array,
) -> Estimate:
    """`base`, which has no augmentation, with the twin of its coefficients' score as one."""
    twins, mass, size = PredictedScores(model, sample, ht, base), sample.mass, model.population.size
    assert size is not None
    count, share = twins.count, mass.sum() / size
    start, actual = base.theta[:count], [ImputedRows(sample.rows, sample.y, 1.0)]
    predicted, in_frame = imputation.on_sample(), imputation.sample_in_frame()
    at_start, base_slope = twins.values(start, actual, mass)

    def evaluate(beta: Array) -> Evaluation:
        u, own_slope = twins.values(beta, actual, mass)
        t, twin_slope = twins.values(beta, predicted, mass)
        total, square, slope = np.zeros(count), np.zeros((count, count)), np.zeros((count, count))
        for cases, counts in imputation.on_frame():
            values, part = twins.values(beta, cases, counts)
            total += counts @ values
            square += gram(values, counts)
            slope += part
        if in_frame is not None:  # a learner knows the sampled units too well to predict them
            total += sample.freq @ (t - twins.values(beta, in_frame, mass)[0])
        equation = mass @ (u - at_start - t) + share * total
        return Evaluation(
            equation, own_slope - twin_slope + share * slope, None, (u, t, total, square)
        )

    beta, point = solve(evaluate, start, model.unit, 1e-6, EFFICIENT_REACH)
    (u, t, total, square), bread = point.state, inverse(point.slope)
    mean, counted = total / size, np.where(mass > 0, mass, np.inf)
    u = u - at_start + mapped_rows(base.influence[:, :count], base_slope, 1 / counted)
    left_out = twins.values(beta, imputation.on_sample(held_out=True), mass)[0]
    # A row's own score adds to the slope, and its twin takes away.
    leverage = mass * (
        twins.leverages(beta, actual, bread) - twins.leverages(beta, predicted, bread)
    )
    lift = np.eye(len(base.theta))[:, :count] @ bread  # other parameters keep base's estimates
    c = Augmentation(
        t - mean, np.zeros(count), share**2 * (square - size * np.outer(mean, mean))
    ).mapped(lift)
    influence, deleted = base.influence.copy(), held_out(base, sample).copy()
    influence[:, :count] = mapped_rows(u - t + mean, bread, mass)
    deleted[:, :count] = mapped_rows(
        u - left_out + mean, bread, mass / (1 - np.clip(leverage, 0, MAX_LEVERAGE))
    )
    frame = ((twins.values(beta, *part)[0] - mean, part[1]) for part in imputation.on_frame())
    unseen = _beyond_the_sample((t - mean)[sample.freq > 0], frame, axes, share * lift)
    if len(predicted) > 1:
        each = [twins.values(beta, [case._replace(prob=1.0)], mass)[0] for case in predicted]
        surprises = [(own - t, case.prob) for own, case in zip(each, predicted, strict=True)]
        unseen += _rare_surprises(sample, u - left_out, surprises, axes, lift)
    if not np.array_equal(predicted[0].y, sample.y):  # the response is predicted too
        other, own = other_values(sample.y), twins.values(beta, actual, mass)[0]
        if other is None and np.square(u - left_out).sum() < _EXACT * np.square(own).sum():
            other = np.sort(sample.y)[::-1][np.argsort(np.argsort(sample.y))]  # of opposite rank
        if other is not None:
            flips = twins.values(beta, [ImputedRows(sample.rows, other, 1.0)], mass)[0] - own
            unseen += _unseen_flips(sample, u - left_out, flips, axes, lift)
    theta = np.concatenate([beta, base.theta[count:]])
    return replace(
        base,
        theta=theta,
        influence=influence,
        held_out=deleted,
        augmentation=c,
        extra_variance=unseen,
    )


def _rare_surprises(
    sample: Sample,
    residuals: Array,
    possible: list[tuple[Array, Array | float]],
    axes: Array,
    bread: Array,
) -> Array:
    """A variance for mispredicted labels that the sample happened to miss.

    A good predictor errs on a few rows, which then make all of the variance, and most samples hold
    too little of it. Each row's `possible` residuals, with their predicted chances, give a steadier
    figure, which counts where it is the larger.
    """
    odds, mapping = sample.mass * np.maximum(sample.w - 1, 0), axes @ bread
    seen = odds @ mapped_rows(residuals, mapping) ** 2
    # A predictor that never erred in the sample gives no chance to anything else.
    foreseen = sample.freq @ (1 - np.max([prob + 0 * odds for _, prob in possible], axis=0))
    least = unseen_count(foreseen) / len(odds)
    expected = sum(
        (odds * (prob + least)) @ mapped_rows(each, mapping) ** 2 for each, prob in possible
    )
    back = np.linalg.inv(axes)
    return (back * np.maximum(expected - seen, 0)) @ back.T


def _unseen_flips(
    sample: Sample, residuals: Array, flips: Array, axes: Array, bread: Array
) -> Array:
    """The same for a response. `flips` has what another value would do to a score."""
    odds, mapping = sample.mass * np.maximum(sample.w - 1, 0), axes @ bread
    seen, of_all = (odds @ mapped_rows(each, mapping) ** 2 for each in (residuals, flips))
    of_one, back = of_all / len(odds) + 1e-300, np.linalg.inv(axes)
    return (back * of_one * unseen_count(seen / of_one)) @ back.T


def _beyond_the_sample(
    sample: Array, frame: Iterable[tuple[Array, Array]], axes: Array, bread: Array
) -> Array:
    """A variance for units whose predicted influence is larger than any sampled unit's.

    No residual vouches for that excess, and the better the auxiliaries, the more of the
    error lies in such units. So each side's total excess counts as one standard error.
    """
    mapping = axes @ bread
    seen = mapped_rows(sample, mapping)
    low, high, excess = seen.min(axis=0), seen.max(axis=0), np.zeros((2, len(axes)))
    for values, counts in frame:
        along = mapped_rows(values, mapping)
        excess += [counts @ np.maximum(along - high, 0), counts @ np.maximum(low - along, 0)]
    back = np.linalg.inv(axes)
    return (back * (excess**2).sum(axis=0)) @ back.T
