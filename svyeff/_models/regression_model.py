"""What mean models and likelihoods share."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from svyeff._auxiliaries.augmented_fit import augmented
from svyeff._auxiliaries.imputation import Imputation
from svyeff._base import Array, ConvergenceError, Rows, Sample
from svyeff._base.arrays import gram, mapped_rows
from svyeff._base.solver import NoRoot
from svyeff._formula.layout import Layout
from svyeff._inference import mixing
from svyeff._inference.estimate import Estimate, HtFit
from svyeff._inference.model import Model, Residuals, ScoreParts
from svyeff._models import census_step
from svyeff._models.failure import separated_rows
from svyeff._scores import augmentation


class RegressionModel(Model[HtFit]):
    """A model whose score is, for each linear predictor, x times a residual."""

    ratio = ""  # what an exponentiated coefficient is, if its link does not say
    takes_new_rows = True  # it can be fitted to rows other than those that it was made for

    def information(self, theta: Array, rows: Rows) -> list[tuple[Array, Array | float]]:
        """Each linear predictor's matrix, and each row's information about it."""
        raise NotImplementedError

    def fitted(self, theta: Array, rows: Rows) -> tuple[Array, Array]:
        """The mean response, and its derivative in theta."""
        raise NotImplementedError

    def variance(self, theta: Array, rows: Rows) -> Array | float:
        """The response's variance, up to a constant."""
        raise NotImplementedError

    def deviance(self, theta: Array, sample: Sample) -> float:
        """Minus twice the weighted log-likelihood, give or take a constant."""
        raise NotImplementedError

    def separated(self, theta: Array, sample: Sample, family: Any) -> Array:
        """The rows that are fitted perfectly where a failed search stopped, at `theta`."""
        fitted = self.fitted(theta, sample.rows)[0]
        return separated_rows(sample.rows.blocks[0], sample.y, fitted, family.support, family.link)

    def term_columns(self, layout: Layout) -> dict[str, list[int]]:
        """Each term's places among the listed parameters."""
        return layout.modelled[0].term_columns

    def printed(self, layout: Layout, renames: Mapping[str, str]) -> dict[str, str]:
        """The coefficients' names, each with a label fit to print."""
        terms = layout.modelled[0]
        return dict(zip(terms.names, terms.printed(renames), strict=True))

    def _warm_start(self, sample: Sample, start: Array) -> Array:
        """A large sample starts from a subsample's fit, which saves passes over it."""
        if len(sample) >= 100_000 and len(start) < 100:
            with suppress(ConvergenceError):  # a rare level may be absent from it
                return self.weighted(sample.for_tuning(), start).theta
        return start

    def residuals(self, theta: Array, rows: Rows, y: Array) -> Sequence[Array]:
        """The score with respect to each linear predictor."""
        raise NotImplementedError

    def unit_influence(self, sample: Sample, ht: HtFit, theta: Array) -> Array:
        # HT's slope goes with its own scale parameters, so those are kept.
        theta = np.concatenate([theta[: self.coefficients], ht.theta[self.coefficients :]])
        blocks = [x for x, _ in self.information(theta, sample.rows)]
        u = augmentation.spread_over(blocks, self.residuals(theta, sample.rows, sample.y))
        return mapped_rows(u, ht.bread)

    def score_parts(self, ht: HtFit, theta: Array, rows: Rows, y: Array) -> ScoreParts:
        """For any rows, whose y may be a prediction."""
        x, information = self.own_information(theta, rows)
        residual = self.residuals(theta, rows, y)[0]
        if not np.isfinite(residual).all():  # a user's law of counts takes only whole ones
            rounded = self.residuals(theta, rows, np.round(y))[0]
            residual = np.where(np.isfinite(residual), residual, rounded)
        return ScoreParts([x], residual[None], np.broadcast_to(information, (1, 1, len(x))))

    def own_information(self, theta: Array, rows: Rows) -> tuple[Array, Array | float]:
        """Of the first predictor. Unlike `information`, it may depend on more than x."""
        return self.information(theta, rows)[0]

    def working_residuals(self, sample: Sample, theta: Array) -> list[Residuals]:
        x, information = self.own_information(theta, sample.rows)
        score = self.residuals(theta, sample.rows, sample.y)[0]
        return [Residuals(x, self._index(theta, sample.rows), score, information)]

    def _index(self, theta: Array, rows: Rows) -> Array:
        """The linear predictor, without its offset."""
        return rows.blocks[0] @ theta[: self.coefficients]

    def census(self, sample: Sample, ht: HtFit) -> Estimate:
        plain = self._census(sample, ht)
        if self.population.auxiliary is None:
            return plain
        imputation = Imputation(self.population.auxiliary, sample)
        return replace(
            self._with_predicted_score(sample, ht, ht, plain, imputation), imputation=imputation
        )

    def with_auxiliaries(
        self, sample: Sample, ht: HtFit, efficient: Estimate, census: Estimate
    ) -> Estimate:
        start = efficient.without_augmentation(sample.mass)
        mixture = self._with_predicted_score(sample, ht, start, efficient, census.imputation)
        # With strong auxiliaries the weights matter little, and the ordinary score is the better.
        return self._mixed("with the census fit", mixture, census, sample, self._axes(ht))

    def _mixed(
        self, name: str, first: Estimate, second: Estimate, sample: Sample, axes: Array
    ) -> Estimate:
        design = self.population.design
        choose = partial(mixing.shares_along, first, second, sample, axes, design)
        return mixing.mixed(first, second, sample, design.remembered(name, choose), axes)

    def _axes(self, ht: HtFit) -> Array:
        return mixing.coordinates(self, ht.theta, gram(ht.influence, None))

    def _with_predicted_score(
        self, sample: Sample, ht: HtFit, start: Estimate, plain: Estimate, imputation: Imputation
    ) -> Estimate:
        """`plain` uses no auxiliaries, and is mixed with the fit that does. `start` has C = 0."""
        axes = self._axes(ht)
        try:
            name = "efficient score" if start.assumes_model else "census score"
            predicted = augmented(self, sample, ht, start, imputation, axes)
            return self._mixed(name, plain, predicted, sample, axes)
        except NoRoot as failure:
            if (sample.freq != 1).any():
                raise
            warning = f"The auxiliaries are not used, since their equation has no root: {failure}."
            return replace(plain, warning=warning)

    def _census(self, sample: Sample, ht: HtFit) -> Estimate:
        if self.population.frame is not None:
            information = partial(self.information, ht.theta)
            index = partial(self._index, ht.theta)
            return census_step.with_frame(sample, ht, self.population, information, index)
        if self.population.size is None or not self.population.helps:
            return ht
        u = self.unit_influence(sample, ht, ht.theta)
        return census_step.with_size(sample, ht, self.population, u)
