"""The regressors of a weight model: functions of x and y, standardised."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Rows, Sample, SvyeffError, labels
from svyeff._base.pieces import pieces
from svyeff._expressions.evaluate import columns_in
from svyeff._expressions.tree import Name
from svyeff._expressions.variables import RESPONSE
from svyeff._formula.matrix import Terms
from svyeff._formula.parse import parse


@dataclass(frozen=True)
class ResponseCurve:
    """A function of y alone."""

    name: str
    function: Callable[[Array], Array]


LINEAR = ResponseCurve(RESPONSE, np.asarray)


def _indicator(code: int, level: Any) -> ResponseCurve:
    return ResponseCurve(f"{RESPONSE}[T.{level}]", lambda y: (y == code) * 1.0)


class Features:
    """Regressors that are columns of x plus curves in y, or any formula in both.

    `curves` replaces ``_y`` in the default; `covariates=False` leaves x out of it.
    """

    def __init__(
        self,
        sample: Sample,
        formula: str | None = None,
        curves: Sequence[ResponseCurve] = (LINEAR,),
        covariates: bool = True,
    ) -> None:
        rows, self._levels = sample.rows, sample.levels
        self._terms: Terms | None = None
        self._joint = False
        if formula is None:
            raw = rows.covariates if covariates else rows.covariates[:, :0]
            names = list(sample.covariate_names[: raw.shape[1]])
        else:
            parsed = parse(formula, rows.data.columns).side
            if parsed.offsets:
                raise SvyeffError(f"The weight formula {formula!r} cannot hold an offset.")
            side = parsed.without(Name(RESPONSE))
            self._joint = any(columns_in(factor, [RESPONSE]) for factor in side.factors)
            curves = () if self._joint or side == parsed else (LINEAR,)
            self._terms = Terms(parsed if self._joint else side, sample.namespace)
            raw = self._terms.fit(
                rows.data.assign(**{RESPONSE: self._response(sample.y)}), as_working=True
            )
            names = list(self._terms.names)
        if self._levels and curves:
            curves = [_indicator(j, level) for j, level in enumerate(self._levels)][1:]
        self._width, self._curves = raw.shape[1], tuple(curves)
        names += [curve.name for curve in curves]
        matrix = np.ones((len(sample), 1 + len(names)), order="F")
        columns = matrix.T[1:]
        for piece in pieces(
            len(matrix), len(names), 2048
        ):  # so that a large sample is not copied twice
            columns[: self._width, piece] = raw[piece].T
        for column, curve in zip(columns[self._width :], curves, strict=True):
            column[:] = curve.function(sample.y)
        centre = columns.mean(axis=1)
        columns -= centre[:, None]
        spread = np.sqrt(np.einsum("ij,ij->i", columns, columns) / len(sample))
        self._kept = np.flatnonzero(spread > 1e-13 * np.abs(centre))
        self._centre, self._spread = centre[self._kept], spread[self._kept]
        self.names = ["Intercept", *(names[j] for j in self._kept)]
        for place, (j, size) in enumerate(zip(self._kept, self._spread, strict=True)):
            np.divide(columns[j], size, out=columns[place])
        self.matrix = matrix[:, : len(self.names)]

    def _response(self, y: Array) -> Any:
        return labels.categorical(y.astype(np.intp), self._levels) if self._levels else y

    @property
    def formula(self) -> str:
        shown = self.names[1:]
        if len(shown) > 6:
            shown = [*shown[:2], "...", *shown[-3:]]
        return "~ " + (" + ".join(shown) or "1")

    def in_user_units(self, coefficients: Array) -> Array:
        """Coefficients, of shape (names,) or (names, classes), for raw regressors."""
        slopes = (coefficients[1:].T / self._spread).T
        return np.concatenate([[coefficients[0] - self._centre @ slopes], slopes])

    def standardised(self, coefficients: Array) -> Array:
        """The inverse of `in_user_units`."""
        slopes = coefficients[1:]
        intercept = coefficients[0] + self._centre @ slopes
        return np.concatenate([[intercept], (slopes.T * self._spread).T])

    def _split(self, coefficients: Array) -> tuple[Array, Array, Array]:
        user = self.in_user_units(coefficients)
        slopes = np.zeros((self._width + len(self._curves), *user.shape[1:]))
        slopes[self._kept] = user[1:]
        return user[0], slopes[: self._width], slopes[self._width :]

    def _x(self, rows: Rows) -> Array:
        if self._terms is None:
            return rows.covariates[:, : self._width]
        return self._terms.matrix(rows.data, "the sample or frame")

    def _joint_matrix(self, rows: Rows, y: Array) -> Array:
        assert self._terms is not None
        data = rows.data.take(np.repeat(np.arange(len(rows)), y.shape[1]))
        values = np.broadcast_to(y, (len(rows), y.shape[1])).ravel()
        data = data.reset_index(drop=True).assign(**{RESPONSE: self._response(values)})
        return self._terms.matrix(data, "the values of _y that the outcome model allows")

    def predictor(self, rows: Rows, y: Array, coefficients: Array) -> Array:
        """Shape (rows, nodes), or (classes, rows, nodes) for a matrix of coefficients."""
        intercept, by_x, by_y = self._split(coefficients)
        if self._joint:
            values = (self._joint_matrix(rows, y) @ by_x + intercept).T
            return values.reshape(*coefficients.shape[1:], len(rows), y.shape[1])
        values = (self._x(rows) @ by_x + intercept).T[..., None]
        for curve, slope in zip(self._curves, by_y, strict=True):
            values = values + np.multiply.outer(slope, curve.function(y))
        return np.broadcast_to(values, (*values.shape[:-1], y.shape[1]))

    def linear_in_y(self, rows: Rows, coefficients: Array) -> tuple[Array, float] | None:
        """The level and slope of the predictor, if it is a line in y."""
        if self._joint or self._curves not in ((), (LINEAR,)):
            return None
        intercept, by_x, by_y = self._split(coefficients)
        return self._x(rows) @ by_x + intercept, float(by_y.sum())

    def apart(self, rows: Rows, y: Array) -> tuple[Array, Array]:
        """Standardised regressors of the rows, and of a vector of y, for learners."""
        if self._joint:
            raise SvyeffError(
                "A kernel or learner finds interactions itself, so its formula takes "
                "_y only as a term of its own, as in 'x + _y'."
            )
        of_x = int((self._kept < self._width).sum())
        x = self._x(rows)[:, self._kept[:of_x]]
        curves = np.array([curve.function(y) for curve in self._curves]).reshape(-1, len(y))
        curves = curves[self._kept[of_x:] - self._width].T
        return (
            (x - self._centre[:of_x]) / self._spread[:of_x],
            (curves - self._centre[of_x:]) / self._spread[of_x:],
        )

    def labelled(self, coefficients: Array, prefix: str = "") -> pd.Series:
        names = [prefix + name for name in self.names]
        return pd.Series(self.in_user_units(coefficients), names)
