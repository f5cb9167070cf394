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

    def run(self, sample: Sample, ht: Estimate, messages: Messages) -> tuple[Estimate, Estimate]:
        """The anchor's estimate, and the method's."""

        def fit_weights(modelled: Sample) -> FittedWeights:
            training = modelled.for_tuning()
            fitted = self.options.weight_model.fit_sample(training)
            if len(training) < len(modelled):
                fitted.description += f", fitted on {len(training):,} of the rows"
            self.weights.append((fitted, modelled))
            return fitted

        method = self.options.method
        anchor = method.anchor(self.model).estimate(self.model, sample, ht, fit_weights)
        try:
            estimate = self.solve(sample, ht, fit_weights, messages)
            estimate = method.refine(self.model, sample, ht, estimate, anchor)
        except ConvergenceError as error:
            method.on_failure(error, messages)
            self.options = replace(self.options, method=method.anchor(self.model))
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
        fits, method, population = iter(self.weights), self.options.method, self.model.population
        quiet = replace(self, options=replace(self.options, n_jobs=1, progress=False))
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
        method, weight_model = self.options.method, self.options.weight_model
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
            return self.options.method.estimate(self.model, sample, ht, fit)
        except ConvergenceError:
            return None

    def _cross_fitted(
        self, sample: Sample, ht: Estimate, weight_model: CrossFitted, messages: Messages
    ) -> Estimate:
        average, splits = SplitAverage(), range(weight_model.splits)
        work = partial(self._one_split, sample, ht, weight_model.fit_folds)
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
    if estimate.augmentation is None:
        return estimate
    level = estimate.influence.sum(axis=0) / w.sum()
    return replace(
        estimate,
        influence=estimate.influence - np.outer(w, level),
        held_out=None if estimate.held_out is None else estimate.held_out - np.outer(w, level),
        augmentation=estimate.augmentation.shifted(level, w.sum()),
    )
