"""A population frame, in memory or in Parquet files."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff import tidy
from svyeff.arrays import Array
from svyeff.design.columns import finite_numbers, nonnegative, one_column
from svyeff.design.conditions import Condition
from svyeff.errors import SvyeffError, import_extra, unknown_column
from svyeff.parallel import with_progress

PLACE = "the population frame"
_BATCH_ROWS = 200_000


class _Memory:
    streamed = False

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data.reset_index(drop=True)
        self.columns = list(data.columns)
        self.rows = len(data)

    def read(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        if self.rows <= _BATCH_ROWS:
            yield self.data
            return
        for start in range(0, self.rows, _BATCH_ROWS):
            yield self.data.iloc[start : start + _BATCH_ROWS]


class _Parquet:
    streamed = True

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.path.abspath(os.path.expanduser(path))
        arrow = import_extra("pyarrow", "pyarrow", "parquet")
        try:
            dataset = self._open()
            self.columns = list(dataset.schema.names)
            self.rows = int(dataset.count_rows())
        except (OSError, arrow.ArrowException) as error:
            raise self._unreadable(error) from error

    def _open(self) -> Any:
        import pyarrow.dataset

        return pyarrow.dataset.dataset(self.path, format="parquet", partitioning="hive")

    def _unreadable(self, error: Exception) -> SvyeffError:
        cause = str(error) if os.path.exists(self.path) else "no such file or folder"
        return SvyeffError(
            f"population={self.path!r} cannot be read as Parquet ({cause}). Give a "
            "Parquet file or a folder of them, or read other formats into a DataFrame."
        )

    def read(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        import pyarrow

        try:
            for table in self._tables(columns):
                yield table.to_pandas(ignore_metadata=True).reindex(range(len(table)))
        except (OSError, pyarrow.ArrowException) as error:
            raise self._unreadable(error) from error

    def _tables(self, columns: list[str]) -> Iterator[Any]:
        """File by file: a dataset's scanner reads ahead without bound."""
        import pyarrow.dataset
        import pyarrow.parquet

        for fragment in self._open().get_fragments():
            keys = pyarrow.dataset.get_partition_keys(fragment.partition_expression)
            stored = [name for name in columns if name not in keys]
            file = pyarrow.parquet.ParquetFile(fragment.path, buffer_size=1 << 20, pre_buffer=False)
            for name in set(stored) - set(file.schema_arrow.names):
                raise unknown_column(name, file.schema_arrow.names, "needed", fragment.path)
            for batch in file.iter_batches(_BATCH_ROWS, columns=stored):
                table = pyarrow.Table.from_batches([batch])
                for name in set(columns) & set(keys):
                    table = table.append_column(name, pyarrow.repeat(keys[name], len(batch)))
                yield table


@dataclass(frozen=True)
class Frame:
    """Covariates for every unit of the population, or of a domain in it."""

    source: _Memory | _Parquet
    counts: str | None = None
    conditions: tuple[Condition, ...] = ()

    def within(self, condition: Condition) -> "Frame | None":
        """The domain's own frame, if the condition can be applied to this one."""
        if not condition.columns or set(condition.columns) - set(self.source.columns):
            return None
        return replace(self, conditions=(*self.conditions, condition))

    def batches(
        self, columns: Sequence[str], progress: bool | None = False
    ) -> Iterator[tuple[pd.DataFrame, Array]]:
        """Pieces of the frame that hold `columns`, with each row's count."""
        for name in columns:
            if name not in self.source.columns:
                role = "a covariate, which Setting 1 needs for every unit"
                raise unknown_column(name, self.source.columns, role, PLACE)
        needed = [*columns, *([self.counts] if self.counts else [])]
        needed += [name for c in self.conditions for name in c.columns or ()]
        total = -(-self.source.rows // _BATCH_ROWS)
        reader = self.source.read(list(dict.fromkeys(needed)))
        progress = progress if self.source.streamed else False
        for batch in with_progress(reader, total, "frame", progress):
            counts = self._counts(batch)
            keep = counts > 0
            for condition in self.conditions:
                inside, unknown = condition.evaluate(batch)
                if (unknown & keep).any():
                    raise SvyeffError(
                        f"{PLACE.capitalize()} has missing values in "
                        f"{condition.columns}, which define the domain. Fill them in."
                    )
                keep &= inside
            if keep.all():
                yield batch, counts
            elif keep.any():
                yield batch[keep], counts[keep]

    def _counts(self, batch: pd.DataFrame) -> Array:
        if self.counts is None:
            return np.ones(len(batch))
        column, description = batch[self.counts], f"Column {self.counts!r} of counts"
        counts = finite_numbers(column, description)
        tidy.refuse_rows(counts < 0, column, description, "negative", "Correct them")
        return counts

    def size(self) -> float:
        if self.counts is None and not self.conditions:
            return float(self.source.rows)
        return float(sum(counts.sum() for _, counts in self.batches([])))


def read_frame(population: Any, counts: Any) -> Frame:
    source: _Memory | _Parquet
    if isinstance(population, str | os.PathLike):
        source = _Parquet(population)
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
