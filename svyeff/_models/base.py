"""What mean models and likelihoods share."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from svyeff._base import Array, ConvergenceError, Rows, Sample
from svyeff._base.arrays import mapped_rows
from svyeff._inference.estimate import Estimate, Model, Pilot
from svyeff._models import census
from svyeff._models.lack_of_fit import curvature_scores
from svyeff._scores import augmentation


class RegressionModel(Model[Pilot]):
    """A model whose score is, for each linear predictor, x times a residual."""

    def _information(self, theta: Array, rows: Rows) -> list[tuple[Array, Array | float]]:
        """Each linear predictor's matrix, and each row's information about it."""
        raise NotImplementedError

    def fitted(self, theta: Array, rows: Rows) -> tuple[Array, Array]:
        """The mean response, and its derivative in theta."""
        raise NotImplementedError

    def variance(self, theta: Array, rows: Rows) -> Array | float:
        """The response's variance, up to a constant."""
        raise NotImplementedError

    def _warm_start(self, sample: Sample, start: Array) -> Array:
        """A large sample starts from a subsample's fit, which saves passes over it."""
        if len(sample) >= 100_000 and len(start) < 100:
            with suppress(ConvergenceError):  # a rare level may be absent from it
                return self.weighted(sample.for_tuning(), start).theta
        return start

    def _residuals(self, sample: Sample, theta: Array) -> Sequence[Array]:
        """The score with respect to each linear predictor."""
        raise NotImplementedError

    def unit_influence(self, sample: Sample, pilot: Pilot, theta: Array) -> Array:
        # The pilot's slope goes with its own scale parameters, so those are kept.
        theta = np.concatenate([theta[: self.coefficients], pilot.theta[self.coefficients :]])
        blocks = [x for x, _ in self._information(theta, sample.rows)]
        u = augmentation.spread_over(blocks, self._residuals(sample, theta))
        return mapped_rows(u, pilot.bread)

    def curvature_scores(self, sample: Sample, pilot: Pilot) -> Array:
        x, information = self._information(pilot.theta, sample.rows)[0]
        residual = pilot.residuals[0]
        index = self._index(pilot.theta, sample.rows)
        return curvature_scores(sample, x, index, residual, information)

    def _index(self, theta: Array, rows: Rows) -> Array:
        """The linear predictor, without its offset."""
        return rows.blocks[0] @ theta[: self.coefficients]

    def census(self, sample: Sample, pilot: Pilot) -> Estimate:
        if self.population.frame is not None:
            information = partial(self._information, pilot.theta)
            index = partial(self._index, pilot.theta)
            return census.with_frame(sample, pilot, self.population.frame(), information, index)
        if self.population.size is None or not self.population.helps:
            return pilot
        u = self.unit_influence(sample, pilot, pilot.theta)
        return census.with_size(sample, pilot, self.population.size, u)
