"""The census coefficient: route (a) with a regression's own score as U."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from svyeff.arrays import Array, gram, mapped_rows
from svyeff.errors import ConvergenceError
from svyeff.inference.estimate import Estimate, Model, mapped_augmentation
from svyeff.models.lack_of_fit import curvature_scores
from svyeff.sample import Rows, Sample
from svyeff.scores import augmentation
from svyeff.scores.regression import Regression, stable_odds, trust
from svyeff.solver import inverse


@dataclass(frozen=True)
class ScoreParts:
    """The weighted fit's score: block j of U is x_j times residuals[j]."""

    residuals: Sequence[Array]
    bread: Array


class _Block(NamedTuple):
    x: Array
    k: Array | float  # each row's information
    z: Array  # what its working residual is regressed on


class RegressionModel(Model):
    """What mean models and likelihoods share."""

    positive = np.zeros(0, dtype=np.intp)  # the parameters fitted on the log scale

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

    def weighted_influence(self, sample: Sample, pilot: Estimate, theta: Array) -> Array:
        # The pilot's slope goes with its own scale parameters, so those are kept.
        theta = np.concatenate([theta[: self.coefficients], pilot.theta[self.coefficients :]])
        blocks = [x for x, _ in self._information(theta, sample.rows)]
        u = augmentation.spread_over(blocks, self._residuals(sample, theta))
        return mapped_rows(u, pilot.state["parts"].bread, sample.mass)

    def curvature_scores(self, sample: Sample, pilot: Estimate) -> Array:
        x, information = self._information(pilot.theta, sample.rows)[0]
        residual = pilot.state["parts"].residuals[0]
        index = self._index(pilot.theta, sample.rows)
        return curvature_scores(sample, x, index, residual, information)

    def _index(self, theta: Array, rows: Rows) -> Array:
        """The linear predictor, without its offset."""
        return rows.blocks[0] @ theta[: self.coefficients]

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
        odds = stable_odds(sample.w, 1)
        c = trust(sample.w, odds, 1) * ((mass * odds) @ u) / (mass @ odds)
        return replace(
            pilot,
            theta=pilot.theta + (size - mass.sum()) * mass.sum() / size * c,
            influence=pilot.influence - np.outer(mass, c),
            augmentation=augmentation.constant(c, len(sample), size),
        )

    def _census_with_frame(self, sample: Sample, pilot: Estimate) -> Estimate:
        """C = x k z'g, where z'g is the shrunken regression of the working residual."""
        assert self.population.frame is not None
        theta, mass, parts = pilot.theta, sample.mass, pilot.state["parts"]
        index = self._index(theta, sample.rows)
        low, high = np.quantile(index, [0.01, 0.99])
        centre = mass @ index / mass.sum()

        def regressors(rows: Rows) -> list[_Block]:
            blocks = [_Block(x, np.nan_to_num(k), x) for x, k in self._information(theta, rows)]
            if high - low > 1e-9 * abs(high):
                # The residuals of a wrong model curve, and the frame can correct for that.
                position = (np.clip(self._index(theta, rows), low, high) - centre) / (high - low)
                z = np.vstack([blocks[0].x.T, position**2]).T
                blocks[0] = blocks[0]._replace(z=z)
            return blocks

        own = regressors(sample.rows)
        terms = own[0].z.shape[1]
        odds = stable_odds(sample.w, terms)
        share = trust(sample.w, odds, terms)
        fits = [Regression(block.z, mass * odds * block.k) for block in own]
        residuals = [(r / block.k)[:, None] for r, block in zip(parts.residuals, own, strict=True)]
        slopes = [fit.coefficients(r) for fit, r in zip(fits, residuals, strict=True)]

        def predicted(blocks: list[_Block]) -> Array:
            factors = (share * b.k * (b.z @ g)[:, 0] for b, g in zip(blocks, slopes, strict=True))
            return augmentation.spread_over((block.x for block in blocks), factors)

        exact = [np.zeros((block.x.shape[1], block.z.shape[1])) for block in own]

        def frame_values(rows: Rows, counts: Array) -> Array:
            blocks = regressors(rows)
            for moment, block in zip(exact, blocks, strict=True):
                moment += gram(block.x, counts * block.k, block.z)
            return predicted(blocks)

        values = ((frame_values(*batch), batch[1]) for batch in self.population.frame())
        c = augmentation.summed(predicted(own), values)
        estimated = [gram(block.x, mass * block.k, block.z) for block in own]
        # The frame knows the slope of the equation better than the sample does.
        ratios = (
            a[:, : len(a)] @ inverse(b[:, : len(b)]) for a, b in zip(estimated, exact, strict=True)
        )
        bread = parts.bread @ block_diag(*ratios)
        as_ht, augmented = [], []
        for j, (block, fit, r) in enumerate(zip(own, fits, residuals, strict=True)):
            direct = block.x.T * (mass * block.k)
            through_fit = (exact[j] - estimated[j]) @ fit.inverse @ block.z.T * fit.weight
            as_ht.append(direct * Regression(block.x, mass * block.k).held_out(r, sample.psu).T)
            left_out = fit.held_out(r - block.z @ slopes[j], sample.psu).T
            augmented.append((direct + through_fit) * left_out)
        held_out = (1 - share) * parts.bread @ np.vstack(as_ht) + share * bread @ np.vstack(
            augmented
        )
        mapped = mapped_augmentation(c, parts.bread)
        assert mapped is not None
        return replace(
            pilot,
            theta=theta + bread @ (c.total - mass @ c.sample),
            influence=pilot.influence - mapped.sample * mass[:, None],
            held_out=held_out.T,
            augmentation=mapped,
        )
