"""Estimating equations U(theta): means, ratios and the user's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from svyeff.arrays import Array
from svyeff.errors import ConvergenceError, SvyeffError, unknown_column
from svyeff.models.numeric import jacobian, natural_units
from svyeff.solver import NoRoot, Point, solve


class Equations:
    """Solves  sum(weight * U) + shift = 0.  Calibrated weights can be negative."""

    names: list[str]

    def values(self, theta: Array) -> Array:
        """U, with a row for each sample row."""
        raise NotImplementedError

    def solve(
        self, weight: Array, shift: Array | float, start: Array | None
    ) -> tuple[Array, Array]:
        """The root, and minus the equation's derivative there."""
        raise NotImplementedError

    def responses(self, theta: Array) -> Array:
        """What the integral augmentation models: U, give or take a constant."""
        return self.values(theta)


class Means(Equations):
    def __init__(self, names: list[str], y: Array) -> None:
        self.names, self.y = names, y

    def values(self, theta: Array) -> Array:
        return self.y - theta

    def solve(
        self, weight: Array, shift: Array | float, start: Array | None
    ) -> tuple[Array, Array]:
        # Measuring from a data value makes the mean of a constant exact.
        theta = self.y[0] + (weight @ (self.y - self.y[0]) + shift) / weight.sum()
        return theta, weight.sum() * np.eye(len(theta))

    def responses(self, theta: Array) -> Array:
        return self.y


class Ratios(Equations):
    def __init__(self, names: list[str], top: Array, bottom: Array) -> None:
        self.names, self.top, self.bottom = names, top, bottom

    def values(self, theta: Array) -> Array:
        return self.top - theta * self.bottom

    def solve(
        self, weight: Array, shift: Array | float, start: Array | None
    ) -> tuple[Array, Array]:
        totals = weight @ self.bottom
        if (zero := np.abs(totals) <= 1e-12 * (np.abs(weight) @ np.abs(self.bottom))).any():
            raise ConvergenceError(
                f"The denominator of {self.names[zero.argmax()]!r} totals zero in these "
                "rows, so the ratio is undefined. Choose another denominator or domain."
            )
        return (weight @ self.top + shift) / totals, np.diag(totals)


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


Function = Callable[[Array, pd.DataFrame], Any]


def user_values(function: Function, theta: Array, data: pd.DataFrame) -> Array:
    try:
        with np.errstate(all="ignore"):
            answer = function(theta.copy(), data.copy(deep=False))
    except KeyError as error:
        raise unknown_column(error.args[0], data.columns, "used by estfun") from error
    if isinstance(answer, pd.Series | pd.DataFrame):
        answer = answer.to_numpy(dtype=float, na_value=np.nan)
    values = np.asarray(answer, dtype=float)
    if isinstance(answer, list | tuple) and len(answer) == len(theta):
        values = values.T
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (len(data), len(theta)):
        raise SvyeffError(
            f"estfun must return shape ({len(data)}, {len(theta)}): a row for each row of "
            f"data and a column for each parameter. It returned shape {values.shape}."
        )
    return values


class UserEquations(Equations):
    def __init__(self, function: Function, start: pd.Series, data: pd.DataFrame) -> None:
        self.names, self._start = list(start.index), start.to_numpy(dtype=float)
        self._function, self._data = function, data
        if not np.isfinite(self.values(self._start)).all():
            raise SvyeffError("estfun(start, data) is infinite in some rows. Change start.")

    def values(self, theta: Array) -> Array:
        return user_values(self._function, theta, self._data)

    def _units(self, theta: Array) -> Array:
        size = np.sqrt(np.mean(self.values(theta) ** 2, axis=0))
        return natural_units(self.values, theta, np.where(size > 0, size, 1), self.names)

    def _search(
        self, weight: Array, shift: Array | float, start: Array, tolerance: float
    ) -> tuple[Array, Point]:
        unit = self._units(start)

        def total(theta: Array) -> Array:
            return weight @ self.values(theta) + shift

        return solve(
            lambda at: Point(total(at), -jacobian(total, at, unit)), start, 10 * unit, tolerance
        )

    def solve(
        self, weight: Array, shift: Array | float, start: Array | None
    ) -> tuple[Array, Array]:
        try:
            # Units measured far from the root can be far off, so they are measured again.
            if start is None:
                start, _ = self._search(weight, shift, self._start, 1e-5)
            theta, point = self._search(weight, shift, start, 1e-10)
        except NoRoot as failure:
            raise ConvergenceError(
                f"The estimating equation did not converge: {failure}. Try another start, "
                "and check that estfun is smooth in theta and identifies each parameter."
            ) from None
        return theta, point.slope
