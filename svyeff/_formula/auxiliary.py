"""Auxiliaries as a matrix. Any function of the frame's columns is valid, so nothing is refused."""

import numpy as np
import pandas as pd

from svyeff._base import Array, labels, tidy
from svyeff._expressions.values import Vector
from svyeff._formula.factor import SAMPLE, Factor
from svyeff._formula.matrix import Terms

_MISSING = "(missing)"


class _Lenient(Factor):
    """Missing is a value of its own, and a level that the sample lacks counts as the first."""

    fill: Array | None = None

    def gaps(self, table: pd.DataFrame) -> Array:
        values = self.expression(table).values
        if tidy.is_labels(values) or values.dtype.kind in "mM":
            return np.zeros(len(table), dtype=bool)
        return (~np.isfinite(tidy.floats(values))).reshape(len(table), -1).sum(axis=1) > 0

    def vector(self, table: pd.DataFrame, place: str = SAMPLE) -> Vector:
        vector = self.expression(table)
        values = vector.values
        if values.dtype.kind in "mM":
            return super().vector(table, place)
        if tidy.is_labels(values):
            codes = np.where(values.codes < 0, np.intp(len(values.categories)), values.codes)
            values = labels.relabelled(codes, [*values.categories, _MISSING])
            if self.levels:
                known = np.maximum(labels.codes_among(values, self.levels), 0)
                values = labels.categorical(known, self.levels)
            return Vector(values)
        numbers = np.ma.masked_invalid(tidy.floats(values))
        if self.fill is None:
            self.fill = np.ma.filled(numbers.mean(axis=0), 0.0)
        return Vector(np.where(np.ma.getmaskarray(numbers), self.fill, numbers.data), vector.keys)


class AuxiliaryTerms(Terms):
    """The terms' columns, then one for each number that has gaps, which marks them."""

    factor_class, allows_constants = _Lenient, True

    def fit(self, table: pd.DataFrame, as_working: bool = False) -> Array:
        super().fit(table)
        lenient = (factor for factor in self.factors if isinstance(factor, _Lenient))
        self._gappy = [factor for factor in lenient if factor.gaps(table).any()]
        return self.with_gaps(table, SAMPLE)

    def with_gaps(self, table: pd.DataFrame, place: str) -> Array:
        return np.column_stack([self.matrix(table, place), *(f.gaps(table) for f in self._gappy)])
