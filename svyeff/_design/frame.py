"""A population frame, in memory or in files, and passes over it."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, starmap
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, quoted, tidy, unknown_column
from svyeff._base.parallel import run_tasks
from svyeff._design.columns import finite_numbers, nonnegative, one_column
from svyeff._design.conditions import Condition, Rule
from svyeff._design.parquet import DatasetFrame, ParquetFrame, is_dataset
from svyeff._expressions.conform import conform

PLACE, COHORT = "the population frame", "the cohort"
_BATCH_ROWS = 200_000


class _Memory:
    streamed = False
    untyped: Sequence[str] = ()
    pieces: Sequence[Any] = (None,)

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data.reset_index(drop=True)
        self.columns = list(data.columns)
        self.rows = len(data)
        self._coded: dict[str, pd.Series] = {}

    def _column(self, name: str) -> pd.Series:
        """Text is coded once, and not in each pass of each domain."""
        if name not in self._coded:
            column = self.data[name]
            is_text = pd.api.types.infer_dtype(column) == "string"
            self._coded[name] = column.astype("category") if is_text else column
        return self._coded[name]

    def read(self, columns: list[str], size: int, piece: Any) -> Iterator[pd.DataFrame]:
        wanted = {name: self._column(name) for name in columns if name in self.columns}
        data = pd.DataFrame(wanted, index=self.data.index, copy=False)
        for start in range(0, self.rows, size):
            yield data.iloc[start : start + size]


class _Extended:
    """A source with a column that a rule works out; or, with no rule, without that column."""

    def __init__(self, inner: "FrameSource", name: str, rule: Rule | None) -> None:
        self._inner, self._name, self._rule = inner, name, rule
        self.streamed: bool = inner.streamed
        self.rows: int = inner.rows
        self.pieces: Sequence[Any] = inner.pieces
        self.untyped: Sequence[str] = [other for other in inner.untyped if other != name]
        self.columns: list[str] = [other for other in inner.columns if other != name]
        self.columns += [name] * (rule is not None)

    def read(self, columns: list[str], size: int, piece: Any) -> Iterator[pd.DataFrame]:
        if self._rule is None or self._name not in columns:
            yield from self._inner.read(columns, size, piece)
            return
        template = self._rule.template
        needed = dict.fromkeys([*(name for name in columns if name != self._name), *template])
        for batch in self._inner.read(list(needed), size, piece):
            table = conform(batch, template, template.columns, PLACE, None, self._inner.untyped)
            vector = self._rule.expression(table)
            yield batch.assign(
                **{self._name: vector.values.ravel() if vector.keys else vector.values}
            )


FrameSource = _Memory | ParquetFrame | DatasetFrame | _Extended
T = TypeVar("T")
Work = Callable[[Any, Array], T]  # on a batch of a frame, and each row's count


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
        messages: Messages | None = None,
        pieces: Sequence[Any] | None = None,
    ) -> Iterator[tuple[pd.DataFrame, Array]]:
        """Tables with the template's columns and types, and each row's count."""
        for piece in self.source.pieces if pieces is None else pieces:
            for batch, counts in self._in_domain(list(template.columns), piece, messages):
                yield self._conformed(batch, template, messages), counts

    def each(
        self,
        work: Work[T],
        template: pd.DataFrame,
        messages: Messages,
        n_jobs: int | None = None,
        progress: bool | None = False,
        pieces: Sequence[Any] | None = None,
    ) -> Iterator[T]:
        """The work's result on each batch, in order.

        Files may go to other processes, so the work must change nothing but `messages`.
        """
        pieces = self.source.pieces if pieces is None else pieces
        if not self.source.streamed or len(pieces) < 2:
            yield from starmap(work, self.batches(template, messages, pieces))
            return

        def on_piece(piece: Any) -> tuple[list[T], Messages]:
            return list(starmap(work, self.batches(template, messages, [piece]))), messages

        for results, said in run_tasks(on_piece, pieces, "frame", n_jobs, progress):
            messages.extend(said)
            yield from results

    def domain_rows(self) -> Array | None:
        """The positions of the domain's rows in a frame that is in memory; None for all."""
        if not self.conditions:
            return None
        return np.concatenate([batch.index for batch, _ in self._in_domain([], None, None)])

    def _in_domain(
        self, columns: list[str], piece: Any, messages: Messages | None
    ) -> Iterator[tuple[pd.DataFrame, Array]]:
        needed = [*columns, *([self.counts] if self.counts else [])]
        needed += [name for c in self.conditions if c.rule for name in c.rule.template]
        needed = [name for name in dict.fromkeys(needed) if name in self.source.columns]
        for batch in self.source.read(needed, _BATCH_ROWS, piece):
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
        return float(sum(self.each(lambda _, counts: counts.sum(), pd.DataFrame(), Messages())))


def _in_files(population: Any) -> ParquetFrame | DatasetFrame | None:
    if isinstance(population, str | os.PathLike):
        return ParquetFrame(population)
    is_stored = is_dataset(population) and type(population).__name__ != "InMemoryDataset"
    return DatasetFrame(population) if is_stored else None


def as_table(frame: Any, like: pd.DataFrame | None = None) -> Any:
    """Files or a Dataset, read whole. Anything else is left as it is.

    A folder's keys get the types that they have in `like`, or else those that they spell.
    """
    if (source := _in_files(frame)) is None:
        return frame.to_table() if is_dataset(frame) else frame
    parts = (source.read(source.columns, _BATCH_ROWS, piece) for piece in source.pieces)
    table = pd.concat(
        [pd.DataFrame(columns=source.columns)] * (not source.rows) + [*chain(*parts)],
        ignore_index=True,
    )
    for name in source.untyped:
        model = like[name] if like is not None and name in like else _as_spelt(table[name])
        template = pd.DataFrame({name: tidy.plain_column(model)})
        table[name] = conform(table, template, [name], PLACE, None, [name])[name]
    return table


def _as_spelt(keys: pd.Series) -> pd.Series:
    """Codes such as 01 stay text."""
    texts = pd.Series(keys.dropna().unique()).astype(str)
    if texts.str.lower().isin(["true", "false"]).all():
        return texts.str.lower() == "true"
    if texts.str.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?").all():
        return pd.to_datetime(texts, format="ISO8601")
    return pd.to_numeric(texts) if texts.str.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?").all() else texts


def read_frame(population: Any, counts: Any) -> Frame:
    source: FrameSource | None = _in_files(population)
    if source is not None:
        if counts is not None:
            counts = str(counts).removeprefix("~").strip()
            if counts not in source.columns:
                raise unknown_column(counts, source.columns, "population_counts", PLACE)
    else:
        data = tidy.as_pandas(as_table(population), "population")
        if counts is not None:
            values = nonnegative(*one_column(counts, data, "population_counts"))
            data, counts = data.assign(_count=values), "_count"
        source = _Memory(data)
    if not source.rows:
        raise SvyeffError(f"{PLACE.capitalize()} has no rows. Check what was given.")
    return Frame(source, counts)
