"""Likelihood models: the weighted fit, route (c) and conditional ML."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import block_diag

from svyeff._base import Array, ConvergenceError, Rows, Sample, SvyeffError, TooFewRows
from svyeff._base.arrays import mapped_rows
from svyeff._base.solver import Evaluation, inverse
from svyeff._formula.layout import Layout, Listing
from svyeff._inference.estimate import Estimate, HtFit, Leverage
from svyeff._inference.model import FitWeights
from svyeff._models import failure
from svyeff._models.regression_model import RegressionModel
from svyeff._scores import augmentation, density
from svyeff._scores.augmentation import Augmentation
from svyeff._scores.tilting import Integrals, Tilt, accurate_tilt
from svyeff.families.law import Law
from svyeff.families.links import predictor_unit
from svyeff.weights.base import FittedWeights

Integrate = Callable[[list[Array]], Integrals]

_ROUGH = 0.03  # the tolerance of a fit that only supplies C, whose error is second-order


class LikelihoodModel(RegressionModel):
    """theta holds the coefficients, then those of the log of each extra parameter."""

    def __init__(self, layout: Layout, family: Law, sample: Sample) -> None:
        self.family = family
        self.names, self.listing, maps = [], Listing([], [], []), []
        for terms, extra in zip(layout.terms, ("", *family.extras), strict=True):
            names, listing, mapping = [extra], Listing([extra], [0], [False]), np.eye(1)
            if terms is not None:
                which, prefix = layout.modelled.index(terms), f"log({extra}): " if extra else ""
                names = [prefix + name for name in layout.bases[which].names]
                listing, mapping = layout.listing(which, prefix), layout.bases[which].to_user
            self.listing = self.listing.joined(listing, len(self.names))
            self.names += names
            maps.append(mapping)
        self._join(maps, [terms is None for terms in layout.terms])
        self.coefficients = len(maps[0])
        self.positive = np.array([at.start for at in self._columns])[self._constant]
        self._unit = np.ones(len(self.names))
        rough = family.rough_predictor(sample.y)
        if hasattr(family.link, "power"):
            self._unit[: self.coefficients] = (
                rough.std() if family.in_units_of_y else predictor_unit(family.link, sample.y)
            )
        self.unit = self._unit[: self.coefficients]
        self._start = self._rough_start(sample, rough)
        with np.errstate(all="ignore"):
            information = np.nanmedian(family.information(self._eta(self._start, sample.rows)))
        sizes = [np.fmin(self._unit[0], information**-0.5), *np.ones(len(family.extras))]
        self._steps = 2 ** np.round(np.log2(1e-4 * np.array(sizes)))  # exact in binary

    def _join(self, maps: list[Array], constant: list[bool]) -> None:
        """`maps` takes each predictor's part of theta to the user's units."""
        self._to_user, self._constant = block_diag(*maps), constant
        self._columns = [slice(*ends) for ends in pairwise(accumulate(map(len, maps), initial=0))]

    def _rough_start(self, sample: Sample, rough: Array) -> Array:
        rows, link = sample.rows, self.family.link
        x, flat = rows.blocks[0], np.full(len(rough), rough.mean())
        for target in (rough, flat):  # a constant, if least squares leaves the link's range
            beta = (target - rows.offset) @ x / len(x)
            with np.errstate(all="ignore"):
                extras = np.log(
                    self.family.given.start(
                        sample.y, link.inverse(x @ beta + rows.offset), sample.w
                    )
                )
                levels = [
                    value * z.mean(axis=0) for value, z in zip(extras, rows.blocks[1:], strict=True)
                ]
                start = np.concatenate([beta, *levels])
                fits = self.family.log_density(sample.y[:, None], self._eta(start, rows))
            if (
                target is rough
                and np.abs(rough - x @ beta - rows.offset).max() < 1e-11 * np.abs(rough).max()
                and self.family.extras
            ):
                raise TooFewRows(
                    "The model fits the response exactly, so it has no density. Check "
                    "that no covariate is the response in disguise."
                )
            if np.isfinite(fits).all():
                return start
        raise SvyeffError(
            f"The {self.family.name} density is zero or undefined for some responses at "
            "the starting values. Check the family's support, link and start()."
        )

    def report(self, theta: Array) -> tuple[Array, Array]:
        params, mapping = self._to_user @ theta, self._to_user.copy()
        positive = self.positive
        params[positive] = mapping[positive, positive] = np.exp(theta[positive])
        return params, mapping

    def _eta(self, theta: Array, rows: Rows) -> list[Array]:
        """Columns, or a single cell where a predictor is constant."""
        parts = zip(rows.blocks, self._columns, self._constant, strict=True)
        eta = [theta[at] if constant else block @ theta[at] for block, at, constant in parts]
        eta[0] += rows.offset
        return [values[:, None] for values in eta]

    def _flat_eta(self, theta: Array, rows: Rows) -> list[Array]:
        return [values[:, 0] for values in self._eta(theta, rows)]

    def fitted(self, theta: Array, rows: Rows) -> tuple[Array, Array]:
        eta, slopes = self._eta(theta, rows), []
        for j, step in enumerate(self._steps):
            up, down = ([e + s * (k == j) for k, e in enumerate(eta)] for s in (step, -step))
            slopes.append((self.family.mean(up) - self.family.mean(down))[:, 0] / (2 * step))
        return self.family.mean(eta)[:, 0], augmentation.spread_over(rows.blocks, slopes)

    def variance(self, theta: Array, rows: Rows) -> Array | float:
        slope = np.linalg.norm(self.fitted(theta, rows)[1][:, self._columns[0]], axis=1)
        slope /= np.linalg.norm(rows.blocks[0], axis=1) + 1e-300
        return slope**2 / self.information(theta, rows)[0][1]

    def deviance(self, theta: Array, sample: Sample) -> float:
        logs = self.family.log_density(sample.y, self._flat_eta(theta, sample.rows))
        return -2 * float(sample.mass @ (logs + self.family.constant(sample.y)))

    def information(self, theta: Array, rows: Rows) -> list[tuple[Array, Array | float]]:
        first = self.family.information(self._eta(theta, rows))[:, 0]
        return [(rows.blocks[0], first), *((block, 1.0) for block in rows.blocks[1:])]

    def residuals(self, theta: Array, rows: Rows, y: Array) -> list[Array]:
        eta = self._flat_eta(theta, rows)
        return self.family.derivatives(y, eta, self._steps)[0]

    def _equation(
        self, sample: Sample, weight: Array, integrate: Integrate | None, c: Augmentation | None
    ) -> Callable[[Array], Evaluation]:
        family, rows = self.family, sample.rows

        def evaluate(theta: Array) -> Evaluation:
            eta = self._flat_eta(theta, rows)
            integrals = integrate([values[:, None] for values in eta]) if integrate else None
            derivatives = family.derivatives(sample.y, eta, self._steps)
            total, slope, factors = density.score_and_slope(
                rows.blocks, weight, derivatives, integrals, c
            )

            def loss() -> float:
                # Without C the equation maximises a weighted conditional likelihood.
                tilt = 0.0 if integrals is None else np.log(integrals.p)
                return float(weight @ (tilt - family.log_density(sample.y, eta)))

            return Evaluation(
                total, slope, loss if c is None else None, (factors, integrals, derivatives[0])
            )

        return evaluate

    def _estimate(
        self, sample: Sample, theta: Array, point: Evaluation, weight: Array, c: Augmentation | None
    ) -> Estimate:
        factors, integrals, _ = point.state
        bread = inverse(point.slope)
        values = augmentation.spread_over(sample.rows.blocks, factors)
        if c is not None:
            values -= c.sample * (weight / integrals.p)[:, None]
        pairs = zip(self._columns, self.information(theta, sample.rows), strict=True)
        blocks = [Leverage(columns, x, weight * k, k) for columns, (x, k) in pairs]
        return Estimate(theta, mapped_rows(values, bread), blocks, c and c.mapped(bread))

    def _drifting(self, direction: Array, rows: Rows) -> list[str]:
        moved = (self._to_user @ direction)[: self.coefficients]
        return failure.moving_columns(moved, rows.covariates, self.names[: len(moved)])

    def weighted(self, sample: Sample, start: Array | None = None) -> HtFit:
        drifting = partial(self._drifting, rows=sample.rows)
        equation = self._equation(sample, sample.mass, None, None)
        start = self._warm_start(sample, self._start) if start is None else start
        theta, point = failure.solve_weighted(
            equation, start, self._unit, len(sample), drifting, self.coefficients
        )
        fit = self._estimate(sample, theta, point, sample.mass, None)
        bread, scores = inverse(point.slope), point.state[2]
        return HtFit(theta, fit.influence, fit.leverage, residuals=scores, bread=bread)

    def _tilt(self, sample: Sample, ht: HtFit, weights: FittedWeights, in_sample: bool) -> Tilt:
        tilt = Tilt(self.family, self._steps, float(self.population.helps), in_sample)
        return accurate_tilt(tilt, weights, sample.rows, sample.y, self._eta(ht.theta, sample.rows))

    def _solve(
        self, evaluate: Callable[[Array], Evaluation], start: Array, tolerance: float
    ) -> tuple[Array, Evaluation]:
        try:
            return failure.solve_efficient(evaluate, start, self._unit, tolerance)
        except ConvergenceError as error:
            if self.family.limit() is None:
                raise
            raise failure.ScaleDiverged(str(error)) from None

    def conditional(self, sample: Sample, ht: HtFit, fit_weights: FitWeights) -> Estimate:
        weights = fit_weights(sample)
        tilted = self._tilt(sample, ht, weights, True).on(weights, sample.rows)
        equation = self._equation(sample, sample.freq, tilted.integrals, None)
        theta, point = self._solve(equation, ht.theta, _tolerance(sample))
        return replace(self._estimate(sample, theta, point, sample.freq, None), assumes_model=True)

    def efficient(self, sample: Sample, ht: HtFit, fit_weights: FitWeights) -> Estimate:
        weights, rows = fit_weights(sample), sample.rows
        tilt = self._tilt(sample, ht, weights, False)
        tilted = tilt.on(weights, rows)
        weight = sample.mass * tilted.at(sample.y)
        # The fit without C has a likelihood to climb, so it is the safe first stage.
        tolerance = _ROUGH if self.population.helps else _tolerance(sample)
        theta, point = self._solve(
            self._equation(sample, weight, tilted.integrals, None), ht.theta, tolerance
        )
        c = None
        if self.population.helps:
            c = self._augmentation(
                sample, theta, tilt, weights, tilted.integrals(self._eta(theta, rows))
            )
            theta, point = self._solve(
                self._equation(sample, weight, tilted.integrals, c), theta, _tolerance(sample)
            )
        return replace(self._estimate(sample, theta, point, weight, c), assumes_model=True)

    def _augmentation(
        self, sample: Sample, theta: Array, tilt: Tilt, weights: FittedWeights, integrals: Integrals
    ) -> Augmentation:
        blocks, population = sample.rows.blocks, self.population
        if population.frame is None:
            assert population.size is not None
            value = density.size_constant(integrals, blocks, sample.mass)
            return augmentation.constant(value, len(sample), population.size)

        def frame_values(fit: FittedWeights, rows: Rows) -> Array:
            with np.errstate(all="ignore"):
                factors = density.frame_factors(
                    tilt.on(fit, rows).integrals(self._eta(theta, rows))
                )
            # A frame can reach where the link gives no valid law; any C will do there.
            return augmentation.spread_over(rows.blocks, np.where(np.isfinite(factors), factors, 0))

        in_sample = augmentation.spread_over(blocks, density.frame_factors(integrals))
        parts = [(share, partial(frame_values, fit)) for share, fit in weights.frame_parts()]
        return augmentation.over_frame(in_sample, population.frame, parts, population.is_cohort)


def _tolerance(sample: Sample) -> float:
    """Far below a standard error. A last Newton step then squares it."""
    return 1e-3 if sample.rows.fold is not None else 1e-5 if len(sample) < 100_000 else 1e-4
