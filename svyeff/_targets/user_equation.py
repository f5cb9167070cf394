"""The user's own estimating equation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, ConvergenceError, SvyeffError, unknown_column
from svyeff._base.solver import Evaluation, NoRoot, inverse, solve
from svyeff._design.design import Design
from svyeff._models.derivatives import jacobian, natural_units
from svyeff._models.equation_model import Equations, UserFunction, named_start
from svyeff._targets.descriptive import Descriptive
from svyeff._targets.setup import Setup


@dataclass(kw_only=True)
class UserEquation(Descriptive):
    estfun: UserFunction
    start: Any

    tests_zero = True

    def setup(self, design: Design, gaps: Any = None) -> Setup:
        if not callable(self.estfun):
            raise SvyeffError(f"estfun must be a function of (theta, data), not {self.estfun!r}.")
        rows, start = design.sampling().rows, named_start(self.start).to_numpy()
        used, gaps = slice(None) if rows is None else rows, np.zeros(len(design.data), dtype=bool)
        gaps[used] = np.isnan(user_values(self.estfun, start, design.data.iloc[used])).any(axis=1)
        if (gaps & design.data.notna().all(axis=1).to_numpy()).any():
            raise SvyeffError(
                "estfun(start, data) is NaN in rows that have no missing value, as the log of "
                "a negative number is. Change start, or leave those rows out with subset()."
            )
        return super().setup(design, {"estfun": gaps} if gaps.any() else None)

    def equations(self, setup: Setup) -> tuple[str, Equations]:
        data = setup.design.data.iloc[setup.of_rows(np.arange(len(setup.design.data)))]
        title = f"Estimating equation: {getattr(self.estfun, '__name__', 'estfun')}"
        return title, UserEquations(self.estfun, named_start(self.start), data)


def user_values(function: UserFunction, theta: Array, data: pd.DataFrame) -> Array:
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
    def __init__(self, function: UserFunction, start: pd.Series, data: pd.DataFrame) -> None:
        self.names, self._start = list(start.index), start.to_numpy(dtype=float)
        self._function, self._data = function, data
        if not np.isfinite(self.values(self._start)).all():
            raise SvyeffError("estfun(start, data) is infinite in some rows. Change start.")

    def values(self, theta: Array) -> Array:
        return user_values(self._function, theta, self._data)

    def _units(self, theta: Array) -> Array:
        size = np.sqrt(np.mean(self.values(theta) ** 2, axis=0))
        return natural_units(self.values, theta, np.where(size > 0, size, 1), self.names)

    def slope_shares(self, theta: Array, weight: Array) -> Array:
        """The diagonal of each row's derivative, times the inverse of their sum."""
        steps = 1e-4 * self._units(theta)
        moves = (self.values(theta + step) - self.values(theta - step) for step in np.diag(steps))
        changes = [each * weight[:, None] for each in moves]
        bread = inverse(np.array([change.sum(axis=0) for change in changes]).T)
        return np.array([change @ row for change, row in zip(changes, bread, strict=True)]).T

    def _search(
        self, weight: Array, shift: Array | float, start: Array, tolerance: float
    ) -> tuple[Array, Evaluation]:
        unit = self._units(start)

        def total(theta: Array) -> Array:
            return weight @ self.values(theta) + shift

        return solve(
            lambda at: Evaluation(total(at), -jacobian(total, at, unit)),
            start,
            10 * unit,
            tolerance,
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
