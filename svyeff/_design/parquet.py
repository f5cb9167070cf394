"""A population frame in Parquet files, read a batch at a time."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from svyeff._base import SvyeffError, libraries, unknown_column
from svyeff._base.errors import import_extra

_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


class ParquetFrame:
    """A file, or a folder whose subfolders may be named key=value."""

    streamed = True

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.path.abspath(os.path.expanduser(path))
        arrow = import_extra("pyarrow", "pyarrow", "parquet")
        try:
            dataset = self._open()
            stored, self.rows = list(dataset.schema.names), int(dataset.count_rows())
        except (OSError, arrow.ArrowException) as error:
            raise self._unreadable(error) from error
        # A folder's name does not say whether 01 is text or a number; the sample's column does.
        keys = dict.fromkeys(key for file in dataset.files for key in self._keys(file))
        self.untyped = [key for key in keys if key not in stored]
        self.columns = stored + self.untyped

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

    def read(self, columns: list[str], size: int) -> Iterator[pd.DataFrame]:
        import pyarrow

        try:
            # File by file: a dataset's scanner reads ahead without bound.
            for file in self._open().files:
                yield from self._batches(file, columns, size)
        except (OSError, pyarrow.ArrowException) as error:
            raise self._unreadable(error) from error

    def _batches(self, path: str, columns: list[str], size: int) -> Iterator[pd.DataFrame]:
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False)
        keys, held = self._keys(path), file.schema_arrow.names
        for name in set(columns) - set(held) - set(keys):
            raise unknown_column(name, held, "needed", path)
        stored = [name for name in columns if name in held]
        for batch in file.iter_batches(size, columns=stored):
            table = {name: libraries.as_series(batch.column(name)) for name in stored}
            for name in set(columns) - set(stored):
                codes = np.full(len(batch), -(keys[name] is None), dtype=np.int8)
                table[name] = pd.Categorical.from_codes(codes, [keys[name] or ""])
            yield pd.DataFrame(table, index=pd.RangeIndex(len(batch)), copy=False)
