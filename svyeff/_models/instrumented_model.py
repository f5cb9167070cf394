"""Two-stage least squares, and the strength of its instruments.

    sum w xhat (y - x'b) = 0,    xhat = z P,    P = (z'W z)^-1 z'W x

x is (rows, p), the instruments z are (rows, q) with q >= p, and P is (q, p). See
docs/mathematics.md#instruments.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from svyeff._base import Array, Rows, Sample, TooFewRows, counted, quoted
from svyeff._base.arrays import gram, mapped_rows, whitener
from svyeff._base.least_squares import LeastSquares
from svyeff._base.solver import NoRoot, inverse
from svyeff._design.variance import Sampling
from svyeff._formula.layout import Layout
from svyeff._inference.estimate import Estimate, HtFit, Leverage
from svyeff._inference.model import Residuals, ScoreParts
from svyeff._models import census_step
from svyeff._models.regression_model import RegressionModel

_SPANNED = 1e-7  # of a column's length; what rounding leaves of one that instruments itself


@dataclass(frozen=True, kw_only=True)
class TwoStageFit(HtFit):
    first_stage: Array  # P


class Strength(NamedTuple):
    """Of the instruments for one covariate. Each F is Wald's, under the design."""

    statistic: float
    df_constraint: int
    df_denom: float
    partial_r2: float
    conditional: float  # given the other instrumented covariates


class InstrumentedModel(RegressionModel):
    """A row's blocks are x and z."""

    takes_new_rows = False

    def __init__(self, layout: Layout, sample: Sample) -> None:
        basis, (x, z) = layout.bases[0], sample.rows.blocks
        self.names, self.coefficients = basis.names, len(basis.names)
        self.listing, self._to_user, self.unit = layout.listing(0), basis.to_user, sample.y.std()
        # The part of each of the user's columns that the instruments do not span.
        self._from_user = np.linalg.inv(self._to_user)
        left = np.asarray(x) - np.asarray(z @ (gram(z, None, x) / len(x)))
        spreads = np.linalg.norm(self._from_user[int(self.names[0] == "Intercept") :], axis=0)
        spreads = np.where(spreads > 1e-12, spreads, 1) * np.sqrt(len(x))
        self.is_instrumented = np.linalg.norm(left @ self._from_user, axis=0) > _SPANNED * spreads
        if z.shape[1] < x.shape[1]:
            raise TooFewRows(
                f"{quoted(self.instrumented)} has {counted(x.shape[1] - z.shape[1], 'instrument')} "
                "too few in these rows. After the bar, list the instruments and every covariate "
                "that needs none, as in 'y ~ x + w | z + w'."
            )

    @property
    def instrumented(self) -> list[str]:
        return np.array(self.names)[self.is_instrumented].tolist()

    def report(self, theta: Array) -> tuple[Array, Array]:
        return self._to_user @ theta, self._to_user

    def fitted(self, theta: Array, rows: Rows) -> tuple[Array, Array]:
        return rows.blocks[0] @ theta + rows.offset, rows.blocks[0]

    def weighted(self, sample: Sample, start: Array | None = None) -> TwoStageFit:
        (x, z), mass, y = sample.rows.blocks, sample.mass, sample.y - sample.rows.offset
        first_stage = LeastSquares(z, mass).coefficients(x)
        explained = z @ first_stage
        slope, root = gram(explained, mass), whitener(gram(x, mass))
        if root.shape[1] < len(root) or np.linalg.eigvalsh(root.T @ slope @ root)[0] < 1e-12:
            raise NoRoot(
                f"The instruments say nothing of {quoted(self.instrumented)} in these rows, beyond "
                "the other covariates. Each needs an instrument of its own that predicts it."
            )
        bread = inverse(slope)
        theta = bread @ ((mass * y) @ explained)
        residual = y - x @ theta
        return TwoStageFit(
            theta,
            mapped_rows(explained, bread, mass * residual),
            [Leverage(slice(0, len(theta)), explained, mass, 1.0, slope)],
            residuals=[residual],
            bread=bread,
            first_stage=first_stage,
        )

    def score_parts(self, ht: HtFit, theta: Array, rows: Rows, y: Array) -> ScoreParts:
        """Its derivative has xhat in place of x, which has the same sum."""
        assert isinstance(ht, TwoStageFit)
        explained = rows.blocks[1] @ ht.first_stage
        residual = y - self.fitted(ht.theta, rows)[0] - explained @ (theta - ht.theta)
        return ScoreParts([explained], residual[None], np.ones((1, 1, len(y))))

    def unit_influence(self, sample: Sample, ht: HtFit, theta: Array) -> Array:
        (explained,), residual, *_ = self.score_parts(ht, theta, sample.rows, sample.y)
        return mapped_rows(explained, ht.bread, residual[0])

    def working_residuals(self, sample: Sample, theta: Array) -> list[Residuals]:
        return []

    def _census(self, sample: Sample, ht: HtFit) -> Estimate:
        """A frame is used through the auxiliaries alone."""
        if self.population.size is None or self.population.calibrated:
            return ht
        u = self.unit_influence(sample, ht, ht.theta)
        return census_step.with_size(sample, ht, self.population, u)

    def census(self, sample: Sample, ht: HtFit) -> Estimate:
        """Instruments that disagree make the error of P count too (Lee, 2018)."""
        found, (x, z), mass = super().census(sample, ht), sample.rows.blocks, sample.mass
        if z.shape[1] == x.shape[1]:
            return found
        disagreement = z @ LeastSquares(z, mass).coefficients(ht.residuals[0][:, None])[:, 0]
        more = mapped_rows(x - ht.leverage[0].x, ht.bread, mass * disagreement)
        deleted = None if found.held_out is None else found.held_out + more
        return replace(found, influence=found.influence + more, held_out=deleted)

    def strengths(
        self, sample: Sample, sampling: Sampling, is_weighted: bool
    ) -> dict[str, Strength]:
        """The conditional F is Sanderson and Windmeijer's (2016)."""
        if not self.instrumented:
            return {}
        (x, z), w = map(np.asarray, sample.rows.blocks), sample.w**is_weighted
        columns = x @ self._from_user
        own, others = columns[:, self.is_instrumented], columns[:, ~self.is_instrumented]
        df = max(sampling.df - z.shape[1] + 1, 0)
        if others.size:
            others = np.linalg.qr(others)[0]  # well conditioned, whatever their units
            fit = LeastSquares(others, w)
            own, z = (each - others @ fit.coefficients(each) for each in (own, z))
        values, vectors = np.linalg.eigh(gram(z, w / w.sum()))
        count = z.shape[1] - others.shape[1]
        z = z @ (vectors[:, -count:] / np.sqrt(values[-count:]))  # orthonormal, and excluded
        slopes = gram(z, w / w.sum(), own)

        def square(combination: Array) -> float:
            residual = own @ combination - z @ (slope := slopes @ combination)
            variance = sampling.replicated_variance(z * (w / w.sum() * residual)[:, None])
            white = slope @ whitener(variance)
            return float(white @ white) if len(white) == count else np.nan

        found = {}
        for j, (name, alone) in enumerate(
            zip(self.instrumented, np.eye(own.shape[1]), strict=True)
        ):
            rest, given = alone == 0, alone.copy()
            given[rest] = -np.linalg.lstsq(slopes[:, rest], slopes[:, j], rcond=None)[0]
            share = float(slopes[:, j] @ slopes[:, j] / (w @ own[:, j] ** 2 / w.sum()))
            conditional = square(given) / (count - rest.sum())
            found[name] = Strength(square(alone) / count, count, df, share, conditional)
        return found
