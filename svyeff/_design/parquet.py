"""A population frame in files, read a batch at a time. Its `pieces` can be read apart."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from svyeff._base import SvyeffError, libraries, unknown_column
from svyeff._base.errors import import_extra

_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_PIECE_ROWS = 1_000_000  # enough to be worth sending to a worker


def _runs(sizes: list[int]) -> list[list[int]]:
    """A file's row groups, in runs of about a piece's rows."""
    run = (np.cumsum(sizes) - sizes) // _PIECE_ROWS
    return [np.flatnonzero(run == each).tolist() for each in np.unique(run)]


def _row_group_sizes(metadata: Any) -> list[int]:
    return [metadata.row_group(j).num_rows for j in range(metadata.num_row_groups)]


class ParquetFrame:
    """A file, or a folder whose subfolders may be named key=value."""

    streamed = True

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.path.abspath(os.path.expanduser(path))
        arrow = import_extra("pyarrow", "pyarrow", "parquet")
        try:
            dataset = self._open()
            stored, self.rows = list(dataset.schema.names), int(dataset.count_rows())
            sizes = {part.path: _row_group_sizes(part.metadata) for part in dataset.get_fragments()}
        except (OSError, arrow.ArrowException) as error:
            raise self._unreadable(error) from error
        # A folder's name does not say whether 01 is text or a number; the sample's column does.
        keys = dict.fromkeys(key for file in dataset.files for key in self._keys(file))
        self.untyped = [key for key in keys if key not in stored]
        self.columns = stored + self.untyped
        self.pieces = [(file, run) for file, own in sizes.items() for run in _runs(own)]

    def _open(self) -> Any:
        import pyarrow.dataset

        return pyarrow.dataset.dataset(self.path, format="parquet")

    def _keys(self, file: str) -> dict[str, str | None]:
        folders = Path(os.path.relpath(file, self.path)).parts[:-1]
        pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
        return {unquote(key): None if value == _NO_KEY else unquote(value) for key, value in pairs}

    def _unreadable(self, error: Exception) -> SvyeffError:
        cause = str(error) if os.path.exists(self.path) else "no such file or folder"
        return SvyeffError(
            f"population={self.path!r} cannot be read as Parquet ({cause}). Give a "
            "Parquet file or a folder of them, or read other formats into a DataFrame."
        )

    def read(self, columns: list[str], size: int, piece: Any) -> Iterator[pd.DataFrame]:
        import pyarrow

        try:  # not by a dataset's scanner, which reads ahead without bound
            yield from self._batches(piece[0], piece[1], columns, size)
        except (OSError, pyarrow.ArrowException) as error:
            raise self._unreadable(error) from error

    def _batches(
        self, path: str, row_groups: list[int], columns: list[str], size: int
    ) -> Iterator[pd.DataFrame]:
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False)
        keys, held = self._keys(path), file.schema_arrow.names
        for name in set(columns) - set(held) - set(keys):
            raise unknown_column(name, held, "needed", path)
        stored = [name for name in columns if name in held]
        for batch in file.iter_batches(size, row_groups, stored):
            table = {name: libraries.as_series(batch.column(name)) for name in stored}
            for name in set(columns) - set(stored):
                codes = np.full(len(batch), -(keys[name] is None), dtype=np.int8)
                table[name] = pd.Categorical.from_codes(codes, [keys[name] or ""])
            yield pd.DataFrame(table, index=pd.RangeIndex(len(batch)), copy=False)


def is_dataset(value: Any) -> bool:
    return type(value).__module__.startswith("pyarrow") and hasattr(value, "get_fragments")


class DatasetFrame:
    """A pyarrow Dataset, in any format and store that pyarrow reads."""

    streamed = True
    untyped: Sequence[str] = ()

    def __init__(self, dataset: Any) -> None:
        import pyarrow

        self._schema, self.columns = dataset.schema, list(dataset.schema.names)
        try:
            self.pieces = [piece for part in dataset.get_fragments() for piece in _pieces(part)]
            self.rows = int(dataset.count_rows())
        except (OSError, ValueError, pyarrow.ArrowException) as error:
            raise self._unreadable(error) from error

    def _unreadable(self, error: Exception) -> SvyeffError:
        return SvyeffError(
            f"The population's Dataset cannot be read file by file ({error}). If a column's type "
            "was guessed wrongly, give the Dataset a schema. If it is filtered, give the whole one "
            "and use design.subset(), or give its to_table()."
        )

    def read(self, columns: list[str], size: int, piece: Any) -> Iterator[pd.DataFrame]:
        import pyarrow

        try:
            given = {"columns": columns, "batch_size": size, "batch_readahead": 1}
            for batch in filter(len, piece.to_batches(schema=self._schema, **given)):
                table = {name: libraries.as_series(batch.column(name)) for name in columns}
                yield pd.DataFrame(table, index=pd.RangeIndex(len(batch)), copy=False)
        except (OSError, pyarrow.ArrowException) as error:
            raise self._unreadable(error) from error


def _pieces(fragment: Any) -> list[Any]:
    if not hasattr(fragment, "row_groups"):  # only Parquet's can be cut
        return [fragment]
    groups = fragment.row_groups
    runs = _runs([group.num_rows for group in groups])
    return [fragment.subset(row_group_ids=[groups[j].id for j in run]) for run in runs]
