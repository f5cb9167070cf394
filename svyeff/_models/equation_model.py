"""Route (a) for any estimating equation, with either augmentation of Example 1.

    sum_sample w (U - C) + sum_population C = 0

U and C are (rows, p). See Morikawa, Terada and Kim (2022), Theorem 3.1 (a).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from svyeff._auxiliaries.regression_estimator import Controls, RegressionEstimator
from svyeff._auxiliaries.unseen_units import other_values, wrong_categories
from svyeff._base import Array, Messages, Rows, Sample, SvyeffError
from svyeff._base.arrays import mapped_rows
from svyeff._base.joining import distinct_rows
from svyeff._base.least_squares import LeastSquares
from svyeff._base.parallel import added
from svyeff._base.solver import inverse
from svyeff._design.outliers import Outliers
from svyeff._design.variance import Sampling
from svyeff._formula.layout import Listing
from svyeff._inference.domain_ratios import quotients
from svyeff._inference.estimate import Estimate, Leverage, SolvingWeights
from svyeff._inference.model import FitWeights, Model, Population, ReplicateTotals
from svyeff._inference.proportions import Counts
from svyeff._scores import augmentation
from svyeff._scores.augmentation import spread_over
from svyeff._scores.mean_model import weight_moments
from svyeff.families.gauss_rules import Rule, normal_rule, two_point_rule
from svyeff.weights.base import FittedWeights


class Equations:
    """Solves  sum(weight * U) + shift = 0.  Calibrated weights can be negative."""

    names: list[str]
    listing: Listing | None = None  # if not all of theta is reported
    mapping: Array | None = None  # if what is reported is a combination of theta
    axes: dict[str, list[Any]] = {}  # the levels of each variable, where the names are cells
    scales: list[list[Any]] = []  # every declared level, of those variables that have an order
    is_predicted_linearly = True  # so that a `Predictor` spans nothing that auxiliaries do not
    among: Array | None = None  # which rows each estimate is of, if not of all
    levels: list[str] = []  # each name's level of its variable, if it has one
    groups: Array | None = None  # a code that the parameters of one variable share
    is_category: Array | None = None  # which of the reported ones count a category's rows
    can_be_mispredicted: Array | None = (
        None  # which are means that the auxiliaries' columns do not fix
    )

    def counts(self, sample: Sample, fractions: Array) -> Counts:
        """`fractions` has each row's sampling fraction, where there is an fpc."""
        unknown = np.full(len(self.listing.names if self.listing else self.names), np.nan)
        return Counts(np.full(len(unknown), float(len(sample))), unknown, unknown, unknown)

    def values(self, theta: Array) -> Array:
        """U, with a row for each sample row."""
        raise NotImplementedError

    def solve(
        self, weight: Array, shift: Array | float, start: Array | None
    ) -> tuple[Array, Array]:
        """The root, and minus the equation's derivative there."""
        raise NotImplementedError

    def denominators(self) -> Array | None:
        """If U is a numerator less theta times a denominator, the latter: one, or one each."""
        return None

    def denominator_sizes(self) -> Array | None:
        """Their absolute values."""
        return self.denominators()

    def slope_shares(self, theta: Array, weight: Array) -> Array:
        """Each row's share of the slope in each parameter. One column may stand for them all."""
        sizes = self.denominator_sizes()
        parts = weight[:, None] if sizes is None else sizes * weight[:, None]
        return parts / parts.sum(axis=0)

    def responses(self, theta: Array) -> Array:
        """What the integral augmentation models: U, give or take a constant."""
        return self.values(theta)

    def predictable(self, theta: Array) -> Array:
        """What a `Predictor` learns, (rows, any): by default U, give or take a constant."""
        return self.responses(theta)

    def predicted(self, predictions: Array, level: Array, spread: Array) -> Array:
        """U's prediction, (units, p), if `predictable` is about `predictions + level`."""
        return predictions


def named_start(start: Any) -> pd.Series:
    """Starting values, from a number, a sequence, a dict or a Series."""
    try:
        if isinstance(start, dict | pd.Series):
            values = pd.Series(start, dtype=float).rename(str)
        else:
            values = pd.Series(np.ravel(start), dtype=float).add_prefix("theta")
    except (TypeError, ValueError):
        values = pd.Series(dtype=float)
    if values.empty or not np.isfinite(values).all():
        raise SvyeffError(f"start={start!r} must hold a finite number for each parameter.")
    return values


UserFunction = Callable[[Array, pd.DataFrame], Any]


class EquationModel(Model[Estimate]):
    """`kind` is how Setting 1 finds C: "stable" or "regression", or "integral"."""

    is_total = False
    _controls: Controls | None = None
    _predicted: Controls | None = None
    _outliers: Outliers | None = None

    def __init__(
        self,
        equations: Equations,
        population: Population,
        kind: str,
        shares: tuple[Array, ...] = (),
    ) -> None:
        """`shares` are those of an estimate whose weights this one must repeat."""
        self.equations, self.population, self.kind = equations, population, kind
        self._shares, self.refits_replicates = shares, population.size is None
        self.names, self.listing = equations.names, equations.listing
        self.models_weights = kind == "integral" and population.frame is not None

    def report(self, theta: Array) -> tuple[Array, Array]:
        mapping = self.equations.mapping
        return super().report(theta) if mapping is None else (mapping @ theta, mapping)

    def _estimate(
        self, sample: Sample, weight: Array, shift: Array | float, start: Array | None
    ) -> tuple[Estimate, Array, Array]:
        """The estimate before augmentation, with U and the inverse slope."""
        theta, slope = self.equations.solve(weight, shift, start)
        u, bread = self.equations.values(theta), inverse(slope)
        ones = np.broadcast_to(1.0, (len(sample), 1))
        sizes = sample.mass if sample.mass.min() >= 0 else np.abs(sample.mass)
        block = Leverage(slice(0, len(theta)), ones, sizes, 1.0, np.array([[sizes.sum()]]))
        influence, solved = mapped_rows(u, bread, sample.mass), SolvingWeights(weight, shift)
        return Estimate(theta, influence, [block], solved_with=solved), u, bread

    def weighted(self, sample: Sample, start: Array | None = None) -> Estimate:
        return self._estimate(sample, sample.mass, 0.0, start)[0]

    def reweighted(self, sample: Sample, ht: Estimate, totals: ReplicateTotals) -> Array | None:
        if (bottom := self.equations.denominators()) is None:
            return None
        count = len(ht.theta)
        sums = totals(spread_over([self.equations.values(ht.theta), bottom], [sample.w] * 2))
        usual = np.abs(sample.w) @ self.equations.denominator_sizes()
        return ht.theta + quotients(sums[:, :count], sums[:, count:], usual)

    def efficient(self, sample: Sample, ht: Estimate, fit_weights: FitWeights) -> Estimate:
        if not self.models_weights:
            return self._by_regression(sample, ht, shrinks=self.kind != "regression")
        integral, design = self._by_integral(sample, ht, fit_weights), self.population.design
        if design.is_poisson:
            return self._with_unseen_errors(integral, sample, ht)
        estimator = self._estimator(sample, ht)
        start = estimator.start(self._starts(sample, ht))
        found = estimator.moved(start, lambda: estimator.as_candidate(integral)).estimate
        return self._with_unseen_errors(found, sample, ht)

    def census(self, sample: Sample, ht: Estimate) -> Estimate:
        return self._by_regression(sample, ht, shrinks=True)

    def controls(self, sample: Sample) -> Controls:
        size, frame, ones = self.population.size, self.population.frame, np.ones((len(sample), 1))
        if frame is None:
            return Controls(ones, np.array([size]), np.array([[size]]), ones[:1])
        if self._controls is None:
            self._controls = self._frame_controls(sample)
        return self._controls

    def _frame_controls(self, sample: Sample) -> Controls:
        z, predictor = sample.rows.blocks[0], self.population.predictor
        if predictor is None:
            sums = self._summed(z, lambda rows: rows.blocks[0])
            return Controls(z, sums.total, sums.square, sums.cohort)
        errors = self.equations.predictable(self.comparable(sample).theta) - predictor.held_out
        level = sample.mass @ errors / sample.mass.sum()
        predicted = partial(self.equations.predicted, level=level, spread=predictor.spread)
        own, fitted = predicted(predictor.held_out), predicted(predictor.fitted)
        centre = own.mean(axis=0)

        def with_prediction(rows: Rows) -> Array:
            return np.hstack([rows.blocks[0], predicted(predictor.of_table(rows.data)) - centre])

        def ending_in(prediction: Array) -> Controls:
            """In the frame too, a sampled unit has the prediction that it has here."""
            both = np.hstack([z, prediction - centre])
            totals = sums.total + self.population.own_counts(sample) @ (both - as_in_frame)
            return Controls(both, totals, sums.square, sums.cohort, own.shape[1])

        as_in_frame = with_prediction(sample.rows)
        sums = self._summed(as_in_frame, with_prediction)
        self._predicted = ending_in(own)
        if predictor.learner or not self.equations.is_predicted_linearly:
            return ending_in(fitted)
        return self._predicted.without_prediction()  # which the auxiliaries span

    def _summed(self, z: Array, controls: Callable[[Rows], Array]) -> augmentation.Augmentation:
        self._outliers = outliers = Outliers(z)
        frame, is_cohort = self.population.frame, self.population.is_cohort
        assert frame is not None

        def on_batch(rows: Rows, counts: Array) -> list[Any]:
            values = controls(rows)
            return [
                outliers.measured(values, counts),
                *augmentation.sums(values, counts, is_cohort),
            ]

        outliers.found, total, square, kept = added(frame(on_batch))
        return augmentation.summed(z, total, square, kept)

    def _starts(self, sample: Sample, ht: Estimate) -> list[Estimate]:
        """The estimates that use no slopes, with weights that sum to N."""
        weight = sample.mass * self.population.size / sample.mass.sum()
        return [replace(ht, solved_with=SolvingWeights(weight, 0.0))]

    def _estimator(self, sample: Sample, ht: Estimate) -> RegressionEstimator:
        def solve(weight: Array, shift: Array | float) -> tuple[Estimate, Array, Array]:
            estimate, u, bread = self._estimate(sample, weight, shift, ht.theta)
            return estimate, mapped_rows(u, bread), bread

        population, groups = self.population, self.equations.groups
        groups = np.arange(len(ht.theta)) if groups is None else groups
        return RegressionEstimator(
            sample, population.design, population.calibrated, solve, groups, self._shares
        )

    def _by_regression(self, sample: Sample, ht: Estimate, shrinks: bool) -> Estimate:
        """C is linear in U, so the equation is U with calibrated weights."""
        if not self.population.helps:
            return ht
        starts, controls = self._starts(sample, ht), self.controls(sample)
        found = self._estimator(sample, ht).estimate(starts, controls, self._predicted, shrinks)
        if self._outliers and self._outliers.are_present and (c := found.augmentation):
            errors = np.linalg.norm(self.population.design.deviations(found.influence), axis=0)
            warning = self._outliers.warning(c.sample, errors, sample.covariate_names)
            found = replace(found, warning=found.warning or warning)
        return self._with_unseen_errors(found, sample, ht)

    def _with_unseen_errors(self, estimate: Estimate, sample: Sample, ht: Estimate) -> Estimate:
        mispredicted, groups = self.equations.can_be_mispredicted, self.equations.groups
        if (
            self.population.frame is None
            or mispredicted is None
            or groups is None
            or not mispredicted.any()
        ):
            return estimate
        squared_errors = np.zeros(len(groups))
        responses, counts = distinct_rows(self.equations.responses(ht.theta))
        for j in np.flatnonzero(mispredicted).tolist():
            if (other := other_values(y := responses[:, j])) is not None:
                squared_errors[j] = counts @ (other - y) ** 2 / len(sample)
        if not squared_errors.any():
            return estimate
        design = self.population.design
        unseen = wrong_categories(estimate, ht, sample, design, groups, squared_errors)
        return replace(estimate, extra_variance=unseen)

    def slope_shares(self, sample: Sample, ht: Estimate) -> Array:
        if self.is_total:  # it is not measured from its own rows, so they hide nothing
            return np.zeros((len(sample), 1))
        return self.equations.slope_shares(ht.theta, np.abs(sample.mass))

    def must_add_up(self, sampling: Sampling) -> bool:
        """Whether this domain's estimate is part of a total that calibration fixed."""
        return False

    def advise(self, sample: Sample, messages: Messages) -> None:
        """Say anything that the user would not expect of it."""

    def heavy_tails(self, estimate: Estimate) -> Array:
        if estimate.slope_error is None:
            return super().heavy_tails(estimate)
        mapping, is_category = self.report(estimate.theta)[1], self.equations.is_category
        fourth = np.zeros(len(mapping))
        # Categories have their own rule.
        for j in range(len(mapping)) if is_category is None else np.flatnonzero(~is_category):
            fourth[j] = np.square((estimate.slope_error.held_out @ mapping[j]) ** 2).sum()
        return fourth

    def weight_samples(self, sample: Sample, ht: Estimate) -> list[Sample]:
        return [replace(sample, y=y) for y in self.equations.responses(ht.theta).T]

    def _by_integral(self, sample: Sample, ht: Estimate, fit_weights: FitWeights) -> Estimate:
        size = self.population.size
        assert self.population.frame is not None and size is not None
        mass, samples = sample.mass, self.weight_samples(sample, ht)
        laws = [_WorkingLaw.fit(each) for each in samples]
        fits = [fit_weights(each) for each in samples]

        def values(parts: list[FittedWeights], rows: Rows) -> Array:
            return np.array(
                [law.augmentation(fit, rows) for law, fit in zip(laws, parts, strict=True)]
            ).T

        by_fold = zip(*(fit.frame_parts() for fit in fits), strict=True)
        functions = [(each[0][0], partial(values, [fit for _, fit in each])) for each in by_fold]
        c = augmentation.over_frame(
            values(fits, sample.rows), self.population.frame, functions, self.population.is_cohort
        )
        # C moves with theta as the mean of U does, which rescales the weights to N.
        weight = mass * size / mass.sum()
        estimate, u, bread = self._estimate(sample, weight, c.total - mass @ c.sample, ht.theta)
        mapped = c.shifted(mass @ u / mass.sum(), size).mapped(bread)
        influence = estimate.influence - mapped.sample * mass[:, None]
        return replace(estimate, influence=influence, augmentation=mapped)


@dataclass(frozen=True)
class _WorkingLaw:
    """y given x, from a weighted linear fit: normal, or on two values if y is."""

    slopes: Array
    variance: float
    centre: float
    ends: tuple[float, float] | None

    @classmethod
    def fit(cls, sample: Sample) -> "_WorkingLaw":
        z, y, mass = sample.rows.blocks[0], sample.y, sample.mass
        slopes = LeastSquares(z, mass).coefficients(y[:, None])[:, 0]
        variance, centre = (float(mass @ v / mass.sum()) for v in ((y - z @ slopes) ** 2, y))
        two_valued = y.min() < y.max() and ((y == y.min()) | (y == y.max())).all()
        return cls(slopes, variance, centre, (y.min(), y.max()) if two_valued else None)

    def augmentation(self, weights: FittedWeights, rows: Rows) -> Array:
        """E{(W - 1) y | x} / E(W - 1 | x), less the HT mean of y."""
        mu = rows.blocks[0] @ self.slopes
        variance: Array | float = self.variance
        rule: Rule = normal_rule
        if self.ends is not None:
            low, span = self.ends[0], self.ends[1] - self.ends[0]
            share = np.clip((mu - low) / span, 0.01, 0.99)
            mu, variance = low + span * share, span**2 * share * (1 - share)

            def rule(mu: Array, variance: Array) -> tuple[Array, Array]:
                return two_point_rule((mu - low) / span, variance)

        moments = weight_moments(weights, rows, mu, variance, rule, 1.0)
        return mu + moments.m1 / (moments.m0 + 1e-6) - self.centre
