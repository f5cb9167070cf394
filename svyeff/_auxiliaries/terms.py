"""Auxiliaries as a matrix. Any function of the frame's columns is valid, so little is refused."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, TooFewRows, counted, labels, quoted, tidy, tuning
from svyeff._design.frame import COHORT
from svyeff._expressions.tree import Node
from svyeff._expressions.values import Vector
from svyeff._formula.factor import SAMPLE, Factor
from svyeff._formula.matrix import Terms

_MISSING, _RARE = "(missing)", "(rare)"
_ROWS_PER_COLUMN = 4


class _Auxiliary(Factor):
    """Missing is a value of its own: one more level, or for a number its mean and a flag."""

    summaries: Array | None = None  # the least, mean and greatest of each column in the sample

    def gaps(self, table: pd.DataFrame) -> Array:
        values = self.expression(table).values
        if tidy.is_labels(values) or values.dtype.kind in "mM":
            return np.zeros(len(table), dtype=bool)
        return (~np.isfinite(tidy.floats(values))).reshape(len(table), -1).sum(axis=1) > 0

    def _filled(self, values: Any, table: pd.DataFrame) -> Array:
        numbers = tidy.floats(values)
        is_whole = np.isfinite(numbers.sum())
        if self.summaries is None:
            known = numbers if is_whole else np.ma.masked_invalid(numbers)
            found = known.min(axis=0), known.mean(axis=0), known.max(axis=0)
            self.summaries = np.array([np.ma.filled(each, 0.0) for each in found])
            if not is_whole:
                self._mention_gaps(table)
        return numbers if is_whole else np.where(np.isfinite(numbers), numbers, self.summaries[1])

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


class _Lenient(_Auxiliary):
    """For predictions. Rare levels, and any that the sample lacks, are one level."""

    common: list | None = None

    def vector(self, table: pd.DataFrame, place: str = SAMPLE) -> Vector:
        vector = self.expression(table)
        if vector.values.dtype.kind in "mM":
            return super().vector(table, place)
        if tidy.is_labels(vector.values):
            return Vector(self._pooled(vector.values))
        filled = self._filled(vector.values, table)
        assert self.summaries is not None
        low, _, high = self.summaries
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


class _Control(_Auxiliary):
    """A level that the sample lacks gets the average row's columns, and so no effect of its own."""

    _shares, _has_gaps = np.zeros(0), False

    def vector(self, table: pd.DataFrame, place: str = SAMPLE) -> Vector:
        vector = self.expression(table)
        if (values := vector.values).dtype.kind in "mM":
            return super().vector(table, place)
        if tidy.is_labels(values):
            return Vector(labels.missing_as(_MISSING, values)) if values.isna().any() else vector
        filled = self._filled(values, table)
        if place == SAMPLE:
            self._has_gaps = bool(vector.missing().any())
        elif not self._has_gaps and vector.missing().any():
            self._say(
                place,
                f"{self.name!r} has missing values in {place} but in none of these rows",
                "gaps",
            )
        return vector if values.dtype == bool else Vector(filled, vector.keys)

    def learn(self, table: pd.DataFrame, as_working: bool) -> Array:
        coded = super().learn(table, as_working)
        if self.levels:
            self._shares = np.bincount(coded, minlength=len(self.levels)) / len(coded)
        return coded

    def coding(self, reduced: bool) -> tuple[list[str], Array | None]:
        names, matrix = super().coding(reduced)
        return names, None if matrix is None else np.vstack([matrix, self._shares @ matrix])

    def _with_unseen(self, codes: Array, values: pd.Categorical, place: str) -> Array:
        unseen = quoted(labels.occurring(values[codes < 0]))
        self._say(
            place,
            f"{self.name!r} has the level {unseen} in {place}, which these rows lack",
            "levels",
        )
        return np.where(codes < 0, len(self.levels), codes)

    def _say(self, place: str, facts: str, kind: str) -> None:
        """A cohort's subsample was checked against it, so there such units are merely rare."""
        messages = self.expression.namespace.messages
        mend = "merge it with a similar level" if kind == "levels" else "fill them in"
        (messages.note if place == COHORT else messages.warn)(
            f"{facts}, so its units count as average ones. If they are many, the standard errors "
            f"can be too small: {mend}.",
            f"unseen {kind} of {self.name}",
        )


class ControlTerms(Terms):
    """The auxiliaries of a mean or the like: the terms' columns, then a flag for each with gaps."""

    factor_class: type[_Auxiliary] = _Control
    allows_constants = True

    def fit(self, table: pd.DataFrame, as_working: bool = False, is_kept: bool = False) -> Array:
        matrix = super().fit(table, as_working, is_kept)
        every = (factor for factor in self.factors if isinstance(factor, _Auxiliary))
        self._gappy = [factor for factor in every if factor.gaps(table).any()]
        self.names += [f"{factor.name} is missing" for factor in self._gappy]
        return self.matrix(table) if self._gappy else matrix

    def matrix(
        self,
        table: pd.DataFrame,
        place: str = SAMPLE,
        fixed: Mapping[Node, Array] | None = None,
        is_kept: bool = False,
    ) -> Array:
        matrix = super().matrix(table, place, fixed, is_kept and not self._gappy)
        for j, factor in enumerate(self._gappy, -len(self._gappy)):  # the last columns are theirs
            matrix[:, j] = factor.gaps(table)
        return matrix


class AuxiliaryTerms(ControlTerms):
    """The same for a regression's predictions."""

    factor_class = _Lenient

    def fit(self, table: pd.DataFrame, as_working: bool = False, is_kept: bool = False) -> Array:
        matrix = super().fit(table)
        if (columns := int((np.ptp(matrix, axis=0) > 0).sum())) * _ROWS_PER_COLUMN > len(table):
            raise TooFewRows(
                f"The auxiliaries make {counted(columns, 'column')}, and {len(table):,} rows can "
                f"support {len(table) // _ROWS_PER_COLUMN:,}. Remove terms, or merge levels."
            )
        return matrix
