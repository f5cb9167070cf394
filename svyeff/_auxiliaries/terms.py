"""Auxiliaries as a matrix. Any function of the frame's columns is valid, so little is refused."""

import numpy as np
import pandas as pd

from svyeff._base import Array, TooFewRows, counted, labels, quoted, tidy, tuning
from svyeff._expressions.values import Vector
from svyeff._formula.factor import SAMPLE, Factor
from svyeff._formula.matrix import Terms

_MISSING, _RARE = "(missing)", "(rare)"
_ROWS_PER_COLUMN = 4


class _Lenient(Factor):
    """Missing is a value of its own. Rare levels, and any that the sample lacks, are one level."""

    common: list | None = None
    summaries: Array | None = None  # the least, mean and greatest of each column in the sample

    def gaps(self, table: pd.DataFrame) -> Array:
        values = self.expression(table).values
        if tidy.is_labels(values) or values.dtype.kind in "mM":
            return np.zeros(len(table), dtype=bool)
        return (~np.isfinite(tidy.floats(values))).reshape(len(table), -1).sum(axis=1) > 0

    def vector(self, table: pd.DataFrame, place: str = SAMPLE) -> Vector:
        vector = self.expression(table)
        if vector.values.dtype.kind in "mM":
            return super().vector(table, place)
        if tidy.is_labels(vector.values):
            return Vector(self._pooled(vector.values))
        numbers = np.ma.masked_invalid(tidy.floats(vector.values))
        if self.summaries is None:
            self._mention_gaps(table)
            found = numbers.min(axis=0), numbers.mean(axis=0), numbers.max(axis=0)
            self.summaries = np.array([np.ma.filled(each, 0.0) for each in found])
        low, mean, high = self.summaries
        filled = np.where(np.ma.getmaskarray(numbers), mean, numbers.data)
        reach = tuning.RANGES_BEYOND * (high - low)
        return Vector(np.clip(filled, low - reach, high + reach), vector.keys)

    def _pooled(self, values: pd.Categorical) -> pd.Categorical:
        values = labels.missing_as(_MISSING, values)
        if self.common is None:
            counts = np.bincount(values.codes, minlength=len(values.categories))
            order = np.argsort(-counts, kind="stable")
            self.common = list(values.categories[order[counts[order] >= tuning.ROWS_PER_LEVEL]])
            if rare := int(((counts > 0) & (counts < tuning.ROWS_PER_LEVEL)).sum()):
                self.common.insert(0, _RARE)
                self._mention_pooling(rare)
        return labels.categorical(
            np.maximum(labels.codes_among(values, self.common), 0), self.common
        )

    def _mention_pooling(self, rare: int) -> None:
        if rare > 1:
            self.expression.namespace.messages.note(
                f"The auxiliary {self.name} has {counted(rare, 'level')} with under "
                f"{tuning.ROWS_PER_LEVEL} sampled rows, which count as one.",
                f"rare levels of {self.name}",
            )

    def _mention_gaps(self, table: pd.DataFrame) -> None:
        gaps, warn = self.gaps(table), self.expression.namespace.messages.warn
        undefined = int((gaps & table[self.columns].notna().all(axis=1).to_numpy()).sum())
        if undefined:
            warn(
                f"The auxiliary {self.name} is infinite or undefined in {counted(undefined, 'row')}"
                ", as the log of zero is, and counts as missing there. Recode it to gain more.",
                f"undefined {self.name}",
            )
        elif gaps.all():
            warn(f"The auxiliary {self.name} is missing in every sampled row. Check or remove it.")


class _Control(Factor):
    """A level that the sample lacks gets the average row's columns, and so no effect of its own."""

    _shares = np.zeros(0)

    def learn(self, table: pd.DataFrame, as_working: bool) -> Array:
        coded = super().learn(table, as_working)
        if self.levels:
            self._shares = np.bincount(coded, minlength=len(self.levels)) / len(coded)
        return coded

    def coding(self, reduced: bool) -> tuple[list[str], Array | None]:
        names, matrix = super().coding(reduced)
        return names, None if matrix is None else np.vstack([matrix, self._shares @ matrix])

    def _with_unseen(self, codes: Array, values: pd.Categorical, place: str) -> Array:
        self.expression.namespace.messages.warn(
            f"{self.name!r} has the level {quoted(labels.occurring(values[codes < 0]))} in "
            f"{place}, which these rows lack, so its units count as average ones. If they are "
            "many, the standard errors can be too small: merge it with a similar level.",
            f"unseen levels of {self.name}",
        )
        return np.where(codes < 0, len(self.levels), codes)


class ControlTerms(Terms):
    """The auxiliaries of a mean or the like, of which a small domain may lack some levels."""

    factor_class, allows_constants = _Control, True


class AuxiliaryTerms(Terms):
    """The terms' columns, then one for each number that has gaps, which marks them."""

    factor_class, allows_constants = _Lenient, True

    def fit(self, table: pd.DataFrame, as_working: bool = False, is_kept: bool = False) -> Array:
        super().fit(table)
        lenient = (factor for factor in self.factors if isinstance(factor, _Lenient))
        self._gappy = [factor for factor in lenient if factor.gaps(table).any()]
        matrix = self.with_gaps(table, SAMPLE)
        if (columns := int((np.ptp(matrix, axis=0) > 0).sum())) * _ROWS_PER_COLUMN > len(table):
            raise TooFewRows(
                f"The auxiliaries make {counted(columns, 'column')}, and {len(table):,} rows can "
                f"support {len(table) // _ROWS_PER_COLUMN:,}. Remove terms, or merge levels."
            )
        return matrix

    def with_gaps(self, table: pd.DataFrame, place: str) -> Array:
        return np.column_stack([self.matrix(table, place), *(f.gaps(table) for f in self._gappy)])
