"""A population frame, in memory or in Parquet files."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, quoted, tidy, unknown_column
from svyeff._base.parallel import with_progress
from svyeff._design.columns import finite_numbers, nonnegative, one_column
from svyeff._design.conditions import Condition, Rule
from svyeff._design.parquet import ParquetFrame
from svyeff._expressions.conform import conform

PLACE, COHORT = "the population frame", "the cohort"
_BATCH_ROWS = 200_000


class _Memory:
    streamed = False
    untyped: Sequence[str] = ()

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data.reset_index(drop=True)
        self.columns = list(data.columns)
        self.rows = len(data)

    def read(self, columns: list[str], size: int) -> Iterator[pd.DataFrame]:
        for start in range(0, self.rows, size):
            yield self.data if self.rows <= size else self.data.iloc[start : start + size]


class _Extended:
    """A source with a column that a rule works out; or, with no rule, without that column."""

    def __init__(self, inner: "FrameSource", name: str, rule: Rule | None) -> None:
        self._inner, self._name, self._rule = inner, name, rule
        self.streamed: bool = inner.streamed
        self.rows: int = inner.rows
        self.untyped: Sequence[str] = [other for other in inner.untyped if other != name]
        self.columns: list[str] = [other for other in inner.columns if other != name]
        self.columns += [name] * (rule is not None)

    def read(self, columns: list[str], size: int) -> Iterator[pd.DataFrame]:
        if self._rule is None or self._name not in columns:
            yield from self._inner.read(columns, size)
            return
        template = self._rule.template
        needed = dict.fromkeys([*(name for name in columns if name != self._name), *template])
        for batch in self._inner.read(list(needed), size):
            table = conform(batch, template, template.columns, PLACE, None, self._inner.untyped)
            vector = self._rule.expression(table)
            yield batch.assign(
                **{self._name: vector.values.ravel() if vector.keys else vector.values}
            )


FrameSource = _Memory | ParquetFrame | _Extended


@dataclass(frozen=True)
class Frame:
    """Covariates for every unit of the population, or of a domain in it."""

    source: FrameSource
    counts: str | None = None
    conditions: tuple[Condition, ...] = ()
    is_cohort: bool = False  # the sample is some of these very rows

    def within(self, condition: Condition) -> "Frame | None":
        """The domain's own frame, if the condition can be applied to this one."""
        if condition.rule is None or set(condition.rule.template) - set(self.source.columns):
            return None
        return replace(self, conditions=(*self.conditions, condition))

    def with_column(self, name: str, rule: Rule | None) -> "Frame":
        is_portable = rule is not None and set(rule.template) <= set(self.source.columns)
        return replace(self, source=_Extended(self.source, name, rule if is_portable else None))

    def require(self, columns: Sequence[str], role: str, advice: str = "") -> None:
        for name in columns:
            if name not in self.source.columns and not name.startswith("@"):
                raise SvyeffError(
                    f"{unknown_column(name, self.source.columns, role, PLACE)}{advice}"
                )

    def batches(
        self,
        template: pd.DataFrame,
        progress: bool | None = False,
        messages: Messages | None = None,
    ) -> Iterator[tuple[pd.DataFrame, Array]]:
        """Pieces of the frame with the template's columns and types, and each row's count."""
        for batch, counts in self._in_domain(list(template.columns), progress, messages):
            yield self._conformed(batch, template, messages), counts

    def domain_rows(self) -> Array | None:
        """The positions of the domain's rows in a frame that is in memory; None for all."""
        if not self.conditions:
            return None
        return np.concatenate([batch.index for batch, _ in self._in_domain([], False, None)])

    def _in_domain(
        self, columns: list[str], progress: bool | None, messages: Messages | None
    ) -> Iterator[tuple[pd.DataFrame, Array]]:
        needed = [*columns, *([self.counts] if self.counts else [])]
        needed += [name for c in self.conditions if c.rule for name in c.rule.template]
        total = -(-self.source.rows // _BATCH_ROWS)
        reader = self.source.read(
            [n for n in dict.fromkeys(needed) if n in self.source.columns], _BATCH_ROWS
        )
        progress = progress if self.source.streamed else False
        for batch in with_progress(reader, total, "frame", progress):
            counts = self._counts(batch)
            keep = counts > 0
            for condition in self.conditions:
                assert condition.rule is not None
                typed = condition.rule.template
                inside, unknown = condition.on_frame(self._conformed(batch, typed, messages))
                if (unknown & keep).any():
                    raise SvyeffError(
                        f"{PLACE.capitalize()} has missing values in "
                        f"{quoted(typed.columns)}, which define the domain. Fill them in."
                    )
                keep &= inside
            if not keep.all():
                batch, counts = batch[keep], counts[keep]
            if len(batch):
                yield batch, counts

    def _conformed(
        self, batch: pd.DataFrame, template: pd.DataFrame, messages: Messages | None
    ) -> pd.DataFrame:
        return conform(batch, template, template.columns, PLACE, messages, self.source.untyped)

    def _counts(self, batch: pd.DataFrame) -> Array:
        if self.counts is None:
            return np.ones(len(batch))
        column, description = batch[self.counts], f"Column {self.counts!r} of counts"
        if self.counts in self.source.untyped:
            column = pd.to_numeric(column.astype(object), errors="coerce")
        counts = finite_numbers(column, description)
        tidy.refuse_rows(counts < 0, column, description, "negative", "Correct them")
        return counts

    def size(self) -> float:
        if self.counts is None and not self.conditions:
            return float(self.source.rows)
        return float(sum(counts.sum() for _, counts in self.batches(pd.DataFrame())))


def read_frame(population: Any, counts: Any) -> Frame:
    source: _Memory | ParquetFrame
    if isinstance(population, str | os.PathLike):
        source = ParquetFrame(population)
        if counts is not None:
            counts = str(counts).removeprefix("~").strip()
            if counts not in source.columns:
                raise unknown_column(counts, source.columns, "population_counts", PLACE)
    else:
        data = tidy.as_pandas(population, "population")
        if counts is not None:
            values = nonnegative(*one_column(counts, data, "population_counts"))
            data, counts = data.assign(_count=values), "_count"
        source = _Memory(data)
    if not source.rows:
        raise SvyeffError(f"{PLACE.capitalize()} has no rows. Check what was given.")
    return Frame(source, counts)
