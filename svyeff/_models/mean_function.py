"""The mean mu(x; theta) of route (b): a link and a linear predictor, or the user's."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Rows, Sample, SvyeffError, tidy
from svyeff._formula.layout import Layout
from svyeff._inference.estimate import MeanAt
from svyeff._models.derivatives import jacobian, natural_units
from svyeff._models.failure import moving_columns
from svyeff.families.glm import GlmFamily
from svyeff.families.links import mean_and_slope, predictor_unit


class LinearMean:
    def __init__(self, layout: Layout, family: GlmFamily, sample: Sample) -> None:
        self.names, self.to_user = layout.bases[0].names, layout.bases[0].to_user
        self.listing = layout.listing(0)
        self.family, self.is_linear = family, family.is_linear
        self.unit: Array | float = predictor_unit(family.link, sample.y)

    def at(self, theta: Array, rows: Rows) -> MeanAt:
        eta = rows.blocks[0] @ theta
        eta += rows.offset
        if self.is_linear:
            return MeanAt(eta, rows.blocks[0], 1.0)
        mu, slope = mean_and_slope(self.family.link, eta)
        return MeanAt(mu, rows.blocks[0], slope)

    def starts(self, sample: Sample) -> list[Array]:
        """Least squares on the link scale; then a constant mean, in case that is invalid."""
        x, y = sample.rows.blocks[0], sample.y
        if self.is_linear:
            return [np.zeros(x.shape[1])]
        with np.errstate(all="ignore"):
            targets = [self.family.link(mu) for mu in ((y + y.mean()) / 2, y * 0 + y.mean())]
            return [(t - sample.rows.offset) @ x / len(y) for t in targets]

    def drifting(self, direction: Array, rows: Rows) -> Sequence[str]:
        return moving_columns(self.to_user @ direction, rows.covariates, self.names)


class UserMean:
    is_linear, listing = False, None

    def __init__(
        self,
        function: Callable[[Any, pd.DataFrame], Any],
        start: pd.Series,
        columns: list[str],
        sample: Sample,
    ) -> None:
        self._function, self._columns = function, columns
        self.names, self._start = list(start.index), start.to_numpy(dtype=float)
        self.to_user = np.eye(len(start))
        if not np.isfinite(self._mu(self._start, sample.rows)).all():
            raise SvyeffError("mean(start, data) is not finite in every row. Change start.")
        self.unit: Array | float = natural_units(
            lambda theta: self._mu(theta, sample.rows), self._start, sample.y.std(), self.names
        )

    def _mu(self, theta: Array, rows: Rows) -> Array:
        try:
            data = tidy.for_users(rows.data[self._columns])
            mu = np.asarray(self._function(theta.copy(), data), dtype=float)
        except (KeyError, AttributeError) as error:
            raise SvyeffError(
                f"mean(theta, data) failed with {error!r}. Its data has the formula's "
                f"covariates, {self._columns}, and theta is an array."
            ) from error
        if mu.shape != (len(rows),):
            raise SvyeffError(
                f"mean(theta, data) must return one value for each of the {len(rows)} "
                f"rows, not shape {mu.shape}."
            )
        return mu

    def at(self, theta: Array, rows: Rows) -> MeanAt:
        gradient = jacobian(lambda at: self._mu(at, rows), theta, self.unit)
        return MeanAt(self._mu(theta, rows), gradient, 1.0)

    def starts(self, sample: Sample) -> list[Array]:
        return [self._start]

    def drifting(self, direction: Array, rows: Rows) -> Sequence[str]:
        size = np.abs(direction / self.unit)
        return [name for name, s in zip(self.names, size, strict=True) if s > 0.2 * size.max()]
