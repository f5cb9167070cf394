"""Calls into Python: the caller's functions, numpy's, and the methods of a Series."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, labels, libraries, tidy
from svyeff._expressions import values as v
from svyeff._expressions.values import Vector

# Any other function never sees a missing value, since it might answer False for one.
SEES_GAPS = {
    *("isna", "notna", "isnull", "notnull", "isnan", "isfinite"),
    *("fillna", "replace", "combine_first", "where", "mask", "nan_to_num", "fmin", "fmax"),
}
COMPARES = {"between", "isin", "eq", "ne", "lt", "le", "gt", "ge", "cut", "digitize"}
_PROBED_ROWS = 50


def formulaic_name(name: str) -> Any:
    """One of formulaic's transforms and contrasts, or None. It is slow to import."""
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS.get(name)


def _leaves(value: Any) -> Iterator[Any]:
    if type(value) not in (list, tuple, dict):
        yield value
        return
    for item in value.values() if isinstance(value, dict) else value:
        yield from _leaves(item)


def vectors_in(value: Any) -> list[Vector]:
    return [leaf for leaf in _leaves(value) if isinstance(leaf, Vector)]


def _mapped(value: Any, change: Callable[[Vector], Any]) -> Any:
    """`value` with each Vector in it changed, however deep in lists and dicts."""
    if isinstance(value, Vector):
        return change(value)
    if not vectors_in(value):
        return value
    if isinstance(value, dict):
        return {key: _mapped(item, change) for key, item in value.items()}
    return type(value)(_mapped(item, change) for item in value)


def snapped(inputs: Any) -> Any:
    """The inputs of a comparison, with their columns `snapped` to their constants."""
    constants = list(_leaves(inputs))
    return _mapped(inputs, lambda column: Vector(v.snapped(column.values, constants), column.keys))


def _for_python(rows: Array | slice, as_stored: bool, value: Vector) -> Any:
    """A fresh Series of these rows."""
    values = tidy.unmasked(value.values[rows])
    if value.keys:
        return values.copy()
    if labels.is_text(values) and not as_stored:
        return pd.Series(np.asarray(values), dtype=object)
    is_whole = isinstance(values, np.ndarray) and values.dtype.kind == "i"
    if is_whole and not as_stored and np.abs(values).max(initial=0) < 2**53:
        values = values.astype(float)  # integers overflow silently in a power
    return pd.Series(values, copy=True)


def _from_python(result: Any, rows: int) -> Any:
    """A Vector if the result has a value for each row, and otherwise the result itself."""
    if hasattr(result, "__formulaic_metadata__"):
        from formulaic.utils.cast import as_columns

        result = getattr(as_columns(result), "__wrapped__", result)
    if isinstance(result, pd.DataFrame | dict):
        columns = {key: column for key, column in result.items() if not str(key).startswith("__")}
        if columns and all(np.shape(column) == (rows,) for column in columns.values()):
            return Vector(np.array(list(columns.values()), dtype=float).T, tuple(columns))
    elif isinstance(result, np.ndarray) and result.ndim == 2 and len(result) == rows:
        return Vector(result.astype(float), tuple(range(result.shape[1])))
    elif pd.api.types.is_list_like(result) and np.shape(result) == (rows,):
        if isinstance(result, pd.Series) and result.index.isin(range(rows)).all():
            result = result.sort_index()
        return Vector(tidy.plain_column(libraries.as_series(result)))
    return result


def call(
    compute: Callable[..., Any],
    arguments: list[Any],
    sees_gaps: bool = False,
    as_stored: bool = False,
) -> Any:
    """`compute(*arguments)` on the rows that have every argument; the others are missing.

    `as_stored` passes integers as integers, and text as a categorical.
    """
    vectors = vectors_in(arguments)
    if not vectors:
        return compute(*arguments)
    known = ~np.any([vector.missing() for vector in vectors], axis=0)
    if sees_gaps or known.all():
        return _from_python(
            compute(*_mapped(arguments, partial(_for_python, slice(None), as_stored))), len(known)
        )
    if not known.any():
        return Vector(np.full(len(known), np.nan))
    result = _from_python(
        compute(*_mapped(arguments, partial(_for_python, known, as_stored))), int(known.sum())
    )
    if not isinstance(result, Vector):
        return result
    values = result.values
    if values.dtype == bool or (values.dtype == np.int64 and np.abs(values).max() >= 2**53):
        values = pd.array(values)
    places = np.where(known, np.cumsum(known) - 1, -1)
    return Vector(pd.api.extensions.take(values, places, allow_fill=True), result.keys)


def depends_on_other_rows(
    compute: Callable[[list[Any]], Any], arguments: list[Any], result: Vector
) -> bool:
    """Whether a few rows get another result when they are alone, as a rank does."""

    def cut(value: Any, rows: slice) -> Any:
        return _mapped(value, lambda column: Vector(column.values[rows], column.keys))

    count = min(len(result.values) // 3, _PROBED_ROWS) + 1
    for rows in (slice(0, count), slice(-count, None), slice(-1, None)):
        try:
            alone, among = compute(cut(arguments, rows)).values, result.values[rows]
        except Exception:  # as qcut does on too few rows
            return True
        if alone.dtype.kind in "fiub" and among.dtype.kind in "fiub":
            if not np.allclose(tidy.floats(alone), tidy.floats(among), 1e-9, 0, equal_nan=True):
                return True
        elif list(map(str, alone)) != list(map(str, among)):
            return True
    return False
