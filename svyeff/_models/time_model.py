"""Accelerated failure times:  log T = x'b + sigma e,  for times that may be censored.

With z = (log t - x'b) / sigma, a row's log-likelihood is log f(z) - log sigma if its event was
seen, and log S(z) if not, where f and S are the density and the upper tail of e (Kalbfleisch and
Prentice, 2002, chapter 3). theta holds b, and then log sigma unless that is fixed at 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from svyeff._base import Array, Rows, Sample, TooFewRows
from svyeff._base.arrays import mapped_rows
from svyeff._base.solver import Evaluation, inverse
from svyeff._formula.layout import Layout, Listing
from svyeff._inference.estimate import HtFit, Leverage
from svyeff._inference.model import Residuals, ScoreParts
from svyeff._models import failure
from svyeff._models.regression_model import RegressionModel
from svyeff._scores import augmentation, density
from svyeff.families.law import Derivatives
from svyeff.families.links import as_link
from svyeff.families.support import NONNEGATIVE

LOG_SCALE = "Log(scale)"
InZ = tuple[Array, Array, Array]  # log f or log S, and its first two derivatives in z


def _extreme(z: Array, event: Array) -> InZ:
    hazard = np.exp(z)
    return event * z - hazard, event - hazard, -hazard


def _logistic(z: Array, event: Array) -> InZ:
    p, count = special.expit(z), 1 + event
    return event * z - count * np.logaddexp(0, z), event - count * p, -count * p * (1 - p)


def _normal(z: Array, event: Array) -> InZ:
    of_density, of_tail = -(z**2 + np.log(2 * np.pi)) / 2, special.log_ndtr(-z)
    hazard, seen = np.exp(of_density - of_tail), event > 0
    return (
        np.where(seen, of_density, of_tail),
        np.where(seen, -z, -hazard),
        np.where(seen, -1, hazard * (z - hazard)),
    )


class TimeLaw(NamedTuple):
    title: str
    in_z: Callable[[Array, Array], InZ]
    quantile: Callable[[float], float]  # of e
    has_scale: bool = True


def _extreme_quantile(share: float) -> float:
    return float(np.log(-np.log1p(-share)))


TIME_LAWS = {
    "weibull": TimeLaw("Weibull", _extreme, _extreme_quantile),
    "exponential": TimeLaw("Exponential", _extreme, _extreme_quantile, has_scale=False),
    "lognormal": TimeLaw("Lognormal", _normal, special.ndtri),
    "loglogistic": TimeLaw("Log-logistic", _logistic, special.logit),
}


class TimeModel(RegressionModel):
    """A sample's y has two columns: whether the event was seen, and the log of the time."""

    takes_new_rows, has_follow_up = False, True
    ratio, unit = "time ratio", 1.0

    def __init__(self, layout: Layout, sample: Sample, law: TimeLaw) -> None:
        basis, self.law = layout.bases[0], law
        more = [LOG_SCALE] * law.has_scale
        self.names, self.coefficients = [*basis.names, *more], len(basis.names)
        of_scale = Listing(more, [0] * len(more), [False] * len(more))
        self.listing = layout.listing(0).joined(of_scale, self.coefficients)
        self._to_user = block_diag(basis.to_user, np.eye(len(more)))
        x, logs = sample.rows.blocks[0], sample.y[:, 1] - sample.rows.offset
        beta = logs @ x / len(x)  # the columns are orthonormal
        residuals = logs - x @ beta
        if law.has_scale and not residuals.std() > 1e-11 * np.abs(logs).max():
            raise TooFewRows("The model fits the times exactly, so they have no scale. Check them.")
        # A wide start keeps exp(z) finite for a far outlier.
        spread = max(residuals.std(), np.abs(residuals).max() / 5)
        self._start = np.append(beta, np.log(spread) if more else [])

    def report(self, theta: Array) -> tuple[Array, Array]:
        return self._to_user @ theta, self._to_user

    def scale(self, theta: Array) -> float:
        return float(np.exp(theta[-1])) if self.law.has_scale else 1.0

    def location(self, theta: Array, rows: Rows) -> Array:
        return self._index(theta, rows) + rows.offset

    def _likelihood(self, theta: Array, rows: Rows, y: Array) -> tuple[Array, Derivatives]:
        """Each row's, with its derivatives in the location and in log sigma."""
        sigma, (event, logs) = self.scale(theta), y.T
        z = (logs - self.location(theta, rows)) / sigma
        value, first, second = self.law.in_z(z, event)
        mixed = first + z * second
        score = [-first / sigma, -z * first - event]
        bend = [[second / sigma**2], [mixed / sigma, z * mixed]]
        count = len(rows.blocks)
        return value - event * (np.log(sigma) + logs), (score[:count], bend[:count])

    def deviance(self, theta: Array, sample: Sample) -> float:
        return -2 * float(sample.mass @ self._likelihood(theta, sample.rows, sample.y)[0])

    def residuals(self, theta: Array, rows: Rows, y: Array) -> list[Array]:
        return self._likelihood(theta, rows, y)[1][0]

    def information(self, theta: Array, rows: Rows) -> list[tuple[Array, Array | float]]:
        """It depends on each row's follow-up, which a frame need not have; so it is a constant."""
        return [(block, 1.0) for block in rows.blocks]

    def weighted(self, sample: Sample, start: Array | None = None) -> HtFit:
        rows, mass = sample.rows, sample.mass

        def evaluate(theta: Array) -> Evaluation:
            values, derivatives = self._likelihood(theta, rows, sample.y)
            total, slope, factors = density.score_and_slope(
                rows.blocks, mass, derivatives, None, None
            )
            return Evaluation(total, slope, lambda: -float(mass @ values), (factors, derivatives))

        start = self._start if start is None else start
        theta, point = failure.solve_weighted(
            evaluate,
            start,
            np.ones(len(start)),
            len(sample),
            partial(self._drifting, rows),
            self.coefficients,
        )
        (factors, (scores, bend)), bread = point.state, inverse(point.slope)
        information = np.maximum(-bend[0][0], 1e-12)
        blocks = [
            Leverage(slice(0, self.coefficients), rows.blocks[0], mass * information, information)
        ]
        blocks += [Leverage(slice(self.coefficients, None), x, mass, 1.0) for x in rows.blocks[1:]]
        influence = mapped_rows(augmentation.spread_over(rows.blocks, factors), bread)
        return HtFit(theta, influence, blocks, residuals=scores, bread=bread)

    def _drifting(self, rows: Rows, direction: Array) -> list[str]:
        moved = (self._to_user @ direction)[: self.coefficients]
        return failure.moving_columns(moved, rows.covariates, self.names[: len(moved)])

    def separated(self, theta: Array, sample: Sample, family: Any) -> Array:
        """Censored rows whose times go to infinity, as in a level with no events."""
        events, z = sample.y[:, 0], sample.y[:, 1] - self.location(theta, sample.rows)
        failing = -np.expm1(self.law.in_z(z / self.scale(theta), 0 * events)[0])
        return failure.separated_rows(
            sample.rows.blocks[0], events, failing, NONNEGATIVE, as_link("log")
        )

    def score_parts(self, ht: HtFit, theta: Array, rows: Rows, y: Array) -> ScoreParts:
        """Linear in theta about HT's. A y of one column is a predicted score in the location."""
        x, count = rows.blocks[0], self.coefficients
        information = np.zeros(len(x))  # as in Cox's model, it depends on the unknown follow-up
        if y.ndim > 1:
            (y, *_), ((bend,), *_) = self._likelihood(ht.theta, rows, y)[1]
            information = -bend
        residual = y - information * (x @ (theta - ht.theta)[:count])
        return ScoreParts([x], residual[None], information[None, None])

    def unit_influence(self, sample: Sample, ht: HtFit, theta: Array) -> Array:
        if sample.y.ndim > 1:
            return super().unit_influence(sample, ht, theta)
        return mapped_rows(sample.rows.blocks[0], ht.bread[:, : self.coefficients], sample.y)

    def working_residuals(self, sample: Sample, theta: Array) -> list[Residuals]:
        return []
