"""Mean models: the weighted fit, and route (b)."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np

from svyeff._base import Array, Rows, Sample, TooFewRows
from svyeff._base.arrays import gram, mapped_rows
from svyeff._base.solver import REACH, Evaluation, NoRoot, inverse
from svyeff._inference.estimate import Estimate, HtFit, Leverage, MeanAt
from svyeff._inference.model import FitWeights, ReplicateTotals
from svyeff._models import dispersion, failure, replicate_least_squares
from svyeff._models.mean_function import LinearMean, UserMean
from svyeff._models.regression_model import RegressionModel
from svyeff._scores import augmentation
from svyeff._scores import mean_model as score
from svyeff.families.gauss_rules import two_point_rule
from svyeff.families.glm import GlmFamily
from svyeff.weights.base import FittedWeights


class MeanModel(RegressionModel):
    frozen: MeanAt  # at the HT fit; `prepared` sets these two
    working_variance: Callable[[Rows, Array], Array | float]

    def __init__(
        self,
        mean: LinearMean | UserMean,
        family: GlmFamily,
        form: dispersion.DispersionForm | None,
        trials: float = 1.0,
    ) -> None:
        self._usual_trials = trials  # the mean, which stands for a row's own outside the sample
        self.mean, self.family = mean, family
        self.form = form  # None lets the first efficient fit choose one
        self.names, self.coefficients = mean.names, len(mean.names)
        self.listing, self.unit = mean.listing, mean.unit

    def report(self, theta: Array) -> tuple[Array, Array]:
        return self.mean.to_user @ theta, self.mean.to_user

    def fitted(self, theta: Array, rows: Rows) -> tuple[Array, Array]:
        at = self.mean.at(theta, rows)
        return at.mu, at.gradient * np.reshape(at.slope, (-1, 1))

    def variance(self, theta: Array, rows: Rows) -> Array | float:
        return self._variance(self.mean.at(theta, rows).mu) / self.trials(rows)

    def trials(self, rows: Rows) -> Array | float:
        return self._usual_trials if rows.trials is None else rows.trials

    def deviance(self, theta: Array, sample: Sample) -> float:
        mass = sample.mass * self.trials(sample.rows)
        return self.family.deviance(sample.y, self.mean.at(theta, sample.rows).mu, mass)

    def _index(self, theta: Array, rows: Rows) -> Array:
        if isinstance(self.mean, UserMean):
            return self.mean.at(theta, rows).mu
        return super()._index(theta, rows)

    def _variance(self, mu: Array) -> Array | float:
        if self.family.name == "gaussian":
            return 1.0
        support = self.family.support
        if mu.min() < support.low or mu.max() > support.high:
            return np.where(
                (mu < support.low) | (mu > support.high), np.nan, self.family.variance(mu)
            )
        return self.family.variance(mu)

    def information(self, theta: Array, rows: Rows) -> list[tuple[Array, Array | float]]:
        at = self.mean.at(theta, rows)
        return [(at.gradient, at.slope**2 * self._usual_trials / self._variance(at.mu))]

    def own_information(self, theta: Array, rows: Rows) -> tuple[Array, Array | float]:
        x, information = self.information(theta, rows)[0]
        return x, information * self.trials(rows) / self._usual_trials

    def residuals(self, theta: Array, rows: Rows, y: Array) -> list[Array]:
        at = self.mean.at(theta, rows)
        return [at.slope * self.trials(rows) / self._variance(at.mu) * (y - at.mu)]

    def weighted(self, sample: Sample, start: Array | None = None) -> HtFit:
        y, mass, trials = sample.y, sample.mass, self.trials(sample.rows)

        def evaluate(theta: Array) -> Evaluation:
            at = self.mean.at(theta, sample.rows)
            pull = at.slope * trials / self._variance(at.mu)
            residual, information = pull * (y - at.mu), pull * at.slope
            return Evaluation(
                (mass * residual) @ at.gradient,
                gram(at.gradient, mass * information),  # expected, as in R
                lambda: self.family.deviance(y, at.mu, mass * trials),
                (at, residual, information),
            )

        if start is None:
            with np.errstate(all="ignore"):
                *tries, start = self.mean.starts(sample)
                valid = (s for s in tries if np.isfinite(self.variance(s, sample.rows)).all())
                start = next(valid, start)
            start = start if self.mean.is_linear else self._warm_start(sample, start)
        if self.mean.is_linear:
            point = evaluate(start)
            theta = start + _bread(point) @ point.total
            at = self.mean.at(theta, sample.rows)
            residual, information = y - at.mu, 1.0
        else:
            drifting = partial(self.mean.drifting, rows=sample.rows)
            unit = np.broadcast_to(self.mean.unit, start.shape)
            theta, point = failure.solve_weighted(
                evaluate, start, unit, len(y), drifting, len(start)
            )
            at, residual, information = point.state
        bread, curvature = _bread(point), mass * information
        block = Leverage(slice(0, len(theta)), at.gradient, curvature, information, point.slope)
        influence = mapped_rows(at.gradient, bread, mass * residual)
        return HtFit(theta, influence, [block], residuals=[residual], bread=bread, at=at)

    def reweighted(self, sample: Sample, ht: Estimate, totals: ReplicateTotals) -> Array | None:
        assert isinstance(ht, HtFit)
        if not self.mean.is_linear or len(ht.theta) > replicate_least_squares.MAX_COLUMNS:
            return None
        return ht.theta + replicate_least_squares.least_squares(
            sample.rows.blocks[0], sample.w, ht.residuals[0], totals
        )

    def prepared(self, sample: Sample, ht: HtFit) -> Self:
        assert ht.at is not None
        model = copy.copy(self)
        model.form, model.working_variance = self._working_variance(sample, ht.at)
        model.frozen, model.working_words = ht.at, model.form.description
        return model

    def _working_variance(
        self, sample: Sample, at: MeanAt
    ) -> tuple[dispersion.DispersionForm, Callable[[Rows, Array], Array | float]]:
        form = self.form
        if self.family.rule is two_point_rule and ((sample.y == 0) | (sample.y == 1)).all():
            # A binary mean fixes its variance.
            return dispersion.DispersionForm(""), lambda rows, mu: self._variance(mu)
        squares = (sample.y - at.mu) ** 2 / self._variance(at.mu)
        if sample.rows.trials is not None:
            squares *= (sample.rows.trials / self._usual_trials) ** 2
        level = float(sample.mass @ squares / sample.mass.sum())
        if not level * np.mean(self._variance(at.mu)) > 1e-24 * (sample.y @ sample.y) / len(sample):
            raise TooFewRows(
                "The model fits the response exactly, so there is nothing to estimate "
                "more efficiently. Check that no covariate is the response in disguise."
            )
        if self.family.rule is two_point_rule:
            form, level = dispersion.CONSTANT, min(level, 1.0)
        if form is None and sample.w.min() == sample.w.max():
            form = dispersion.CONSTANT  # equal weights give the ordinary fit
        part = slice(None) if sample.tuning_rows is None else sample.tuning_rows
        mu, squares = at.mu[part], squares[part]
        if form is None:
            forms = dispersion.candidate_forms(self.family.link)
            form = dispersion.choose_form(forms, sample.thinned, mu, squares)
        fitted = dispersion.fit_dispersion(form, sample.thinned, mu, squares, level)
        return form, lambda rows, mu: fitted(rows, mu) * self._variance(mu)

    def _moments(self, weights: FittedWeights, rows: Rows, mu: Array) -> score.Moments:
        variance, floor = self.working_variance(rows, mu), float(self.population.helps)
        return score.weight_moments(weights, rows, mu, variance, self.family.rule, floor)

    def _augmentation(
        self, sample: Sample, ht: HtFit, weights: FittedWeights, moments: score.Moments
    ) -> augmentation.Augmentation:
        frozen, population = self.frozen, self.population
        if population.frame is None:
            assert population.size is not None
            value = score.size_constant(moments, frozen.gradient, frozen.slope, sample.mass)
            return augmentation.constant(value, len(sample), population.size)

        def values(at: MeanAt, weighted: score.Moments) -> Array:
            return augmentation.spread_over(
                [at.gradient], [at.slope * score.frame_factor(weighted)]
            )

        def frame_values(fit: FittedWeights, rows: Rows) -> Array:
            at, support = self.mean.at(ht.theta, rows), self.family.support
            # A frame can reach where the link gives no valid mean; any C will do there.
            mu = np.clip(at.mu, support.low + 1e-10, support.high - 1e-10)
            return values(at, self._moments(fit, rows, mu))

        parts = [(share, partial(frame_values, fit)) for share, fit in weights.frame_parts()]
        return augmentation.over_frame(
            values(frozen, moments), population.frame, parts, population.is_cohort
        )

    def efficient(self, sample: Sample, ht: HtFit, fit_weights: FitWeights) -> Estimate:
        rows, y, mass = sample.rows, sample.y, sample.mass
        weights, frozen = fit_weights(sample), self.frozen
        moments = self._moments(weights, rows, frozen.mu)
        c = self._augmentation(sample, ht, weights, moments) if self.population.helps else None
        # w (m1 C + mu') / m2 is `factor` times `instrument`.
        instrument, factor = frozen.gradient, mass * frozen.slope / moments.m2
        curvature = factor * frozen.slope
        shift = 0.0
        if c is not None:
            slope = np.reshape(frozen.slope, (-1, 1))
            instrument = frozen.gradient * slope + c.sample * moments.m1[:, None]
            factor, shift = mass / moments.m2, c.total - mass @ c.sample
        if rows.trials is not None:  # they are part of the response, since a frame lacks them
            sizes = rows.trials / self._usual_trials
            factor, curvature = factor * sizes, curvature * sizes

        def evaluate(theta: Array) -> Evaluation:
            at = frozen if theta is ht.theta else self.mean.at(theta, rows)
            residual = factor * (y - at.mu)
            slope = gram(instrument, factor * at.slope, at.gradient)
            return Evaluation(residual @ instrument + shift, slope, None, residual)

        if self.mean.is_linear:
            point = evaluate(ht.theta)
            step = _bread(point) @ point.total
            if np.linalg.norm(step / self.mean.unit) > REACH:
                raise failure.no_efficient_root("its root is absurdly far away")
            theta, residual = (ht.theta + step, point.state - factor * (frozen.gradient @ step))
        else:
            tolerance = max(failure.tolerance_for(len(y)), 1e-9 * len(y) / 10)
            theta, point = failure.solve_efficient(evaluate, ht.theta, self.mean.unit, tolerance)
            residual = point.state
        bread = _bread(point)
        influence, mapped = mapped_rows(instrument, bread, residual), c and c.mapped(bread)
        if mapped is not None:
            influence -= mapped.sample * mass[:, None]
        known = point.slope if c is None and self.mean.is_linear else None
        information = frozen.slope**2 / self.working_variance(rows, frozen.mu)
        block = Leverage(slice(0, len(theta)), frozen.gradient, curvature, information, known)
        return Estimate(theta, influence, [block], mapped, assumes_model=True)


def _bread(point: Evaluation) -> Array:
    try:
        return inverse(point.slope)
    except NoRoot:
        raise NoRoot(
            "The model's columns are collinear once weighted, as when a level occurs only "
            "in rows of tiny weight. Merge that level, or remove the term."
        ) from None
