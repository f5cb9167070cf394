"""One method applied to one sample: HT, weight model, cross-fitting, solution."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from svyeff._base import Array, ConvergenceError, Messages, Sample
from svyeff._base.joining import widened
from svyeff._base.parallel import run_tasks
from svyeff._inference.estimate import Estimate, SolvingWeights
from svyeff._inference.estimator import Estimator
from svyeff._inference.model import FitWeights, Model
from svyeff._scores.augmentation import Augmentation
from svyeff.weights.base import FittedWeights, WeightModel
from svyeff.weights.crossfit import CrossFitted, assign_folds


class SplitAverage:
    """Keeps running sums, so memory does not grow with the number of splits."""

    def __init__(self) -> None:
        self._thetas: list[Array] = []
        self._sums: list[Array] = []
        self._shift: Array | float = 0.0

    def __len__(self) -> int:
        return len(self._thetas)

    def add(self, estimate: Estimate) -> None:
        parts = [np.asarray(estimate.influence)]
        parts += [block.curvature / block.curvature.mean() for block in estimate.leverage]
        if (c := estimate.augmentation) is not None:
            cohort = np.zeros(1) if c.cohort is None else np.asarray(c.cohort)
            parts += [np.asarray(c.sample), c.total, c.square, cohort]
        self._sums = (
            [a + b for a, b in zip(self._sums, parts, strict=True)] if self._sums else parts
        )
        self._thetas.append(estimate.theta)
        if estimate.solved_with is not None:
            self._shift = self._shift + estimate.solved_with.shift
        self._last = estimate

    def result(self, aggregate: str) -> Estimate:
        """The splits' mean or median, whose covariance includes their scatter."""
        thetas, blocks = np.array(self._thetas), self._last.leverage
        influence, *means = (total / len(thetas) for total in self._sums)
        theta = np.median(thetas, axis=0) if aggregate == "median" else thetas.mean(axis=0)
        deviations, last = thetas - theta, self._last.solved_with
        pairs, c = zip(blocks, means, strict=False), self._last.augmentation
        if c is not None:
            sample, total, square, cohort = means[-4:]
            c = Augmentation(sample, total, square, None if c.cohort is None else cohort)
        return replace(
            self._last,
            theta=theta,
            influence=influence,
            leverage=[replace(block, curvature=mean, gram=None) for block, mean in pairs],
            augmentation=c,
            solved_with=last and SolvingWeights(last.weight, self._shift / len(thetas)),
            extra_variance=deviations.T @ deviations / len(thetas),
        )


@dataclass
class Procedure:
    """Its first run chooses the working models; replicates refit those same models."""

    model: Model
    method: Estimator
    weight_model: WeightModel
    n_jobs: int | None
    progress: bool | None
    weights: list[tuple[FittedWeights, Sample]] = field(default_factory=list)

    def run(self, sample: Sample, ht: Estimate, messages: Messages) -> tuple[Estimate, Estimate]:
        """The anchor's estimate, and the method's."""

        def fit_weights(modelled: Sample) -> FittedWeights:
            training = modelled.for_tuning()
            fitted = self.weight_model.fit_sample(training)
            if len(training) < len(modelled):
                fitted.description += f", fitted on {len(training):,} of the rows"
            self.weights.append((fitted, modelled))
            return fitted

        method = self.method
        anchor = method.anchor(self.model).estimate(self.model, sample, ht, fit_weights)
        try:
            estimate = self.solve(sample, ht, fit_weights, messages)
            estimate = method.refine(self.model, sample, ht, estimate, anchor)
        except ConvergenceError as error:
            method.on_failure(error, messages)
            self.method = method.anchor(self.model)
            self.weights, estimate = [], anchor
        for fitted, _ in self.weights:
            messages.extend(fitted.messages)
        for text in filter(None, (anchor.warning, estimate.warning)):
            messages.warn(text, "auxiliaries")
        if not self.model.population.calibrated:
            return anchor, estimate
        centred = _for_calibrated_weights(anchor, sample.w)
        return centred, centred if estimate is anchor else _for_calibrated_weights(
            estimate, sample.w
        )

    def replicate(self, sample: Sample, start: Array, freq: Array) -> Array:
        """The thetas of HT, the anchor and the method, for one replicate; NaN where it fails."""
        fits, method, population = iter(self.weights), self.method, self.model.population
        quiet = replace(self, n_jobs=1, progress=False)
        sample = replace(sample, freq=freq)
        thetas = np.full((3, len(start)), np.nan)

        def refit(modelled: Sample) -> FittedWeights:
            return next(fits)[0].refit(modelled.for_tuning())

        try:
            ht = self.model.weighted(sample, start)
            thetas[0] = ht.theta
            if population.calibrated and population.frame:
                sample = replace(sample, freq=freq * sample.w.sum() / sample.mass.sum())
                ht = self.model.weighted(sample, ht.theta)
            anchor = method.anchor(self.model).estimate(self.model, sample, ht, refit)
            estimate = quiet.solve(sample, ht, refit, None)
            thetas[1:] = (
                anchor.theta,
                method.refine(self.model, sample, ht, estimate, anchor).theta,
            )
        except (ConvergenceError, np.linalg.LinAlgError, ZeroDivisionError):
            pass  # the caller counts the failures, and warns
        return thetas.ravel()

    def solve(
        self, sample: Sample, ht: Estimate, fit_weights: FitWeights, messages: Messages | None
    ) -> Estimate:
        method, weight_model = self.method, self.weight_model
        if method.uses_weight_model:
            self.model = self.model.prepared(sample, ht)
        crossed = method.uses_weight_model and self.model.models_weights
        if not (crossed and isinstance(weight_model, CrossFitted)):
            return method.estimate(self.model, sample, ht, fit_weights)
        if messages is not None:  # fits to the whole sample, for the user to inspect
            for whole in self.model.weight_samples(sample, ht):
                fit_weights(whole)
        return self._cross_fitted(sample, ht, weight_model, messages or Messages())

    def _one_split(
        self, sample: Sample, ht: Estimate, fit: FitWeights, split: int
    ) -> Estimate | None:
        sample = replace(sample, rows=replace(sample.rows, fold=assign_folds(sample, split)))
        try:
            return self.method.estimate(self.model, sample, ht, fit)
        except ConvergenceError:
            return None

    def _cross_fitted(
        self, sample: Sample, ht: Estimate, weight_model: CrossFitted, messages: Messages
    ) -> Estimate:
        average, splits = SplitAverage(), range(weight_model.splits)
        work = partial(self._one_split, sample, ht, weight_model.fit_folds)
        for estimate in run_tasks(work, splits, "splits", self.n_jobs, self.progress):
            if estimate is not None:
                average.add(estimate)
        if failed := len(splits) - len(average):
            text = f"{failed} of {len(splits)} cross-fitting splits had no root"
            if 2 * failed > len(splits):
                raise ConvergenceError(f"{text}. Use a parametric weight model, or method='ht'.")
            messages.warn(f"{text}, and were left out.", "failed splits")
        return average.result(weight_model.aggregate)


def _for_calibrated_weights(estimate: Estimate, w: Array) -> Estimate:
    """Weights made to sum to N cancel any constant in C, so it adds no variance."""
    if estimate.augmentation is None:
        return estimate
    level = estimate.influence.sum(axis=0) / w.sum()
    shares = widened(np.ones((len(w), 1)), level[None]) * w[:, None]
    return replace(
        estimate,
        influence=estimate.influence - shares,
        held_out=None if estimate.held_out is None else estimate.held_out - shares,
        augmentation=estimate.augmentation.shifted(level, w.sum()),
    )
