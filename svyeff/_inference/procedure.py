"""One method applied to one sample: pilot, weight model, cross-fitting, solution."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from svyeff._base import Array, ConvergenceError, Messages, Sample
from svyeff._base.parallel import run_tasks
from svyeff._inference.estimate import Estimate, FitWeights, Model
from svyeff._inference.method import Options
from svyeff._inference.splits import SplitAverage
from svyeff.weights.base import FittedWeights
from svyeff.weights.crossfit import CrossFitted, assign_folds


@dataclass
class Procedure:
    """Its first run chooses the working models; replicates refit those same models."""

    model: Model
    options: Options
    weights: list[tuple[FittedWeights, Sample]] = field(default_factory=list)

    def run(self, sample: Sample, pilot: Estimate, messages: Messages) -> Estimate:
        def fit_weights(modelled: Sample) -> FittedWeights:
            training = modelled.for_tuning()
            fitted = self.options.weight_model.fit_sample(training)
            if len(training) < len(modelled):
                fitted.description += f", fitted on {len(training):,} random rows"
            self.weights.append((fitted, modelled))
            return fitted

        estimate = self.solve(sample, pilot, fit_weights, messages)
        for fitted, _ in self.weights:
            messages.extend(fitted.messages)
        if self.model.population.calibrated and estimate.augmentation is not None:
            return _for_calibrated_weights(estimate, sample.w)
        return estimate

    def replicate(self, sample: Sample, start: Array, freq: Array) -> Array:
        """HT's theta, then this method's, for one replicate; NaN where it fails."""
        fits = iter(self.weights)
        quiet = replace(self, options=replace(self.options, n_jobs=1, progress=False))
        sample = replace(sample, freq=freq)
        thetas = np.full((2, len(start)), np.nan)
        try:
            pilot = self.model.weighted(sample, start)
            thetas[0] = pilot.theta
            if self.model.population.calibrated and self.model.population.frame:
                sample = replace(sample, freq=freq * sample.w.sum() / sample.mass.sum())
                pilot = self.model.weighted(sample, pilot.theta)
            thetas[1] = quiet.solve(
                sample, pilot, lambda modelled: next(fits)[0].refit(modelled.for_tuning()), None
            ).theta
        except (ConvergenceError, np.linalg.LinAlgError, ZeroDivisionError):
            pass  # the caller counts the failures, and warns
        return thetas.ravel()

    def solve(
        self, sample: Sample, pilot: Estimate, fit_weights: FitWeights, messages: Messages | None
    ) -> Estimate:
        method, weight_model = self.options.method, self.options.weight_model
        if method.uses_weight_model:
            self.model = self.model.prepared(sample, pilot)
        crossed = method.uses_weight_model and self.model.models_weights
        if not (crossed and isinstance(weight_model, CrossFitted)):
            return method.estimate(self.model, sample, pilot, fit_weights)
        if messages is not None:  # fits to the whole sample, for the user to inspect
            for whole in self.model.weight_samples(sample, pilot):
                fit_weights(whole)
        return self._cross_fitted(sample, pilot, weight_model, messages or Messages())

    def _one_split(
        self, sample: Sample, pilot: Estimate, fit: FitWeights, split: int
    ) -> Estimate | None:
        sample = replace(sample, rows=replace(sample.rows, fold=assign_folds(sample, split)))
        try:
            return self.options.method.estimate(self.model, sample, pilot, fit)
        except ConvergenceError:
            return None

    def _cross_fitted(
        self, sample: Sample, pilot: Estimate, weight_model: CrossFitted, messages: Messages
    ) -> Estimate:
        average, splits = SplitAverage(), range(weight_model.splits)
        work = partial(self._one_split, sample, pilot, weight_model.fit_folds)
        for estimate in run_tasks(
            work, splits, "splits", self.options.n_jobs, self.options.progress
        ):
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
    assert estimate.augmentation is not None
    level = estimate.influence.sum(axis=0) / w.sum()
    return replace(
        estimate,
        influence=estimate.influence - np.outer(w, level),
        held_out=None if estimate.held_out is None else estimate.held_out - np.outer(w, level),
        augmentation=estimate.augmentation.shifted(level, w.sum()),
    )
