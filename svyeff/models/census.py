"""The census coefficient: route (a) with a regression's own score as U."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from svyeff.arrays import Array, gram, mapped_rows
from svyeff.inference.estimate import Estimate, Model, mapped_augmentation
from svyeff.sample import Rows, Sample
from svyeff.scores import augmentation
from svyeff.scores.regression import Regression, stable_weights
from svyeff.solver import inverse


@dataclass(frozen=True)
class ScoreParts:
    """The weighted fit's score: block j of U is x_j times residuals[j]."""

    residuals: Sequence[Array]
    bread: Array


class RegressionModel(Model):
    """What mean models and likelihoods share."""

    def _information(
        self, theta: Array, rows: Rows
    ) -> list[tuple[Array, Array | float]]:
        """Each linear predictor's matrix, and each row's information about it."""
        raise NotImplementedError

    def fitted(self, theta: Array, rows: Rows) -> tuple[Array, Array]:
        """The mean response, and its derivative in theta."""
        raise NotImplementedError

    def variance(self, theta: Array, rows: Rows) -> Array | float:
        """The response's variance, up to a constant."""
        raise NotImplementedError

    def census(self, sample: Sample, pilot: Estimate) -> Estimate:
        """One Newton step from HT, which is all that first-order efficiency needs."""
        if self.population.frame is not None:
            return self._census_with_frame(sample, pilot)
        if self.population.size is None or not self.population.helps:
            return pilot
        size, mass = self.population.size, sample.mass
        blocks = [x for x, _ in self._information(pilot.theta, sample.rows)]
        parts: ScoreParts = pilot.state["parts"]
        u = mapped_rows(augmentation.spread_over(blocks, parts.residuals), parts.bread)
        regression = Regression(np.ones((len(sample), 1)), stable_weights(sample, 1))
        c = regression.coefficients(u)[0] * mass.sum() / size
        residuals = (u * mass.sum() / size - c).T * mass
        return replace(
            pilot,
            theta=pilot.theta + (size - mass.sum()) * c,
            influence=residuals.T,
            augmentation=augmentation.constant(c, len(sample), size),
        )

    def _census_with_frame(self, sample: Sample, pilot: Estimate) -> Estimate:
        assert self.population.frame is not None
        mass, parts = sample.mass, pilot.state["parts"]
        own = self._information(pilot.theta, sample.rows)
        # C = x k x'g: the score that moving the coefficients by g would predict.
        fits = [Regression(x, stable_weights(sample, x.shape[1]) * k) for x, k in own]
        moves = [
            fit.coefficients((r / k)[:, None])[:, 0]
            for fit, r, (_, k) in zip(fits, parts.residuals, own, strict=True)
        ]

        def predicted(blocks: list[tuple[Array, Array | float]]) -> Array:
            factors = (k * (x @ g) for (x, k), g in zip(blocks, moves, strict=True))
            return augmentation.spread_over((x for x, _ in blocks), factors)

        exact: list[Array | float] = [0.0] * len(own)

        def frame_values(rows: Rows, counts: Array) -> Array:
            blocks = [
                (x, np.nan_to_num(k)) for x, k in self._information(pilot.theta, rows)
            ]
            for j, (x, k) in enumerate(blocks):
                exact[j] = exact[j] + gram(x, counts * k)
            return predicted(blocks)

        total, square = 0.0, 0.0
        for rows, counts in self.population.frame():
            values = frame_values(rows, counts)
            total, square = total + counts @ values, square + gram(values, counts)
        c = augmentation.Augmentation(predicted(own), total, square)
        estimated = [gram(x, mass * k) for x, k in own]
        # The frame knows the slope of the equation better than the sample does.
        bread = parts.bread @ block_diag(
            *(a @ inverse(b) for a, b in zip(estimated, exact, strict=True))
        )
        plain, held_out = [], []
        for j, ((x, k), fit) in enumerate(zip(own, fits, strict=True)):
            residual = parts.residuals[j] / k - x @ moves[j]
            through_fit = mapped_rows(
                x, (exact[j] - estimated[j]) @ fit.inverse, fit.weight
            )
            plain.append(x.T * (mass * k * residual))
            left_out = fit.held_out(residual[:, None], sample.psu)[:, 0]
            held_out.append((x.T * (mass * k) + through_fit.T) * left_out)
        return replace(
            pilot,
            theta=pilot.theta + bread @ (c.total - mass @ c.sample),
            influence=(bread @ np.concatenate(plain)).T,
            held_out=(bread @ np.concatenate(held_out)).T,
            augmentation=mapped_augmentation(c, bread),
        )
