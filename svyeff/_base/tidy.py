"""Users' tables and columns, turned into the few plain types that we compute with.

A plain column is an array of numbers, booleans, dates or durations, or else a Categorical of
labels. Booleans with gaps are masked, as are integers with gaps that floats could not hold.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from svyeff._base import labels, libraries
from svyeff._base.errors import Messages, SvyeffError, counted, quoted
from svyeff._base.pieces import Array, pieces

MASKED = pd.arrays.BooleanArray, pd.arrays.IntegerArray


def as_pandas(data: Any, role: str) -> pd.DataFrame:
    """A pandas view of a pandas, polars or Arrow table, or of a dict of columns."""
    if isinstance(data, dict):
        data = libraries.as_frame(data)
    elif not isinstance(data, pd.DataFrame):
        if hasattr(data, "collect"):
            data = data.collect()
        if not hasattr(data, "to_pandas") or not hasattr(data, "columns"):
            raise SvyeffError(
                f"{role} must be a pandas or polars DataFrame, not "
                f"{type(data).__name__}. Read a file first, with pandas.read_csv say."
            )
        data = libraries.as_frame(data)
    if not data.columns.is_unique:
        repeated = data.columns[data.columns.duplicated()].unique()
        raise SvyeffError(f"{role} has more than one column named {quoted(repeated)}. Rename them.")
    return data


class Source:
    """A user's table, each of whose columns is read once, when it is first needed."""

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data
        self._read: dict[Any, tuple[Any, Messages]] = {}

    def with_column(self, name: str, values: Any) -> "Source":
        with warnings.catch_warnings():  # of a frame in many blocks, as replicate weights make
            warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
            source = Source(self.data.assign(**{name: values}))
        source._read = {key: found for key, found in self._read.items() if key != name}
        return source

    def column(self, name: Any, messages: Messages) -> Any:
        if name not in self._read:
            found = Messages()
            self._read[name] = plain_column(self.data[name], found), found
        values, found = self._read[name]
        messages.extend(found)
        return values


def plain_column(column: pd.Series, messages: Messages | None = None, place: str = "") -> Any:
    """The plain form of a column. `messages` hears of what was mended or looks odd."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = libraries.as_series(column).rename(column.name)
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return _plain_numbers(column.to_numpy())
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp().array
    if dtype.kind in "mM":
        return column.array
    if isinstance(dtype, pd.CategoricalDtype):
        codes, found = column.array.codes, list(dtype.categories)
    elif types.is_bool_dtype(dtype):
        return logical(column.to_numpy(dtype=float, na_value=np.nan))
    elif types.is_numeric_dtype(dtype) and dtype.kind in "fiu":
        if dtype.kind != "f" and column.hasnans and _has_long([column.min(), column.max()]):
            return column.array.astype(f"{'UInt' if dtype.kind == 'u' else 'Int'}64")
        if dtype.kind == "f" or column.hasnans:
            return _plain_numbers(column.to_numpy(dtype=float, na_value=np.nan))
        return _plain_numbers(column.to_numpy(dtype=f"{dtype.kind}8"))
    else:
        codes, found = _factorized(column)
    names = [labels.cleaned(label) for label in found]
    if messages is not None:
        subject = "An array" if column.name is None else f"Column {column.name!r}"
        labels.report(found, names, f"{subject} of {place}" if place else subject, messages)
    if isinstance(dtype, pd.CategoricalDtype):
        return labels.relabelled(codes, names, ordered=bool(dtype.ordered))
    present = [name for name in names if name is not None]
    if present and (dates := _as_dates(names, column.name)) is not None:
        return dates.take(codes, allow_fill=True)
    if _has_long(present) and all(type(name) is int for name in present):
        if max(map(abs, present)) >= 2**63:
            return labels.relabelled(codes, names, text=True)  # they can only be identifiers
        whole = pd.array(names, "Int64").take(codes, allow_fill=True)
        return whole if whole.isna().any() else whole.to_numpy(dtype=np.int64)
    if not all(isinstance(name, int | float) for name in present):
        return labels.relabelled(codes, names, text=True)
    if present and all(isinstance(name, bool) for name in present):
        return logical(np.array([*names, None], dtype=float)[codes])
    if len(present) == len(names) and codes.min(initial=0) >= 0:
        return np.array(names)[codes]
    return np.array([*names, None], dtype=float)[codes]


def _has_long(values: list[Any]) -> bool:
    return any(map(labels.is_long_integer, values))


def _as_dates(names: list[Any], column: Any) -> Any:
    """Dates or durations that were held as objects; None if they are anything else."""
    kinds = {type(name) for name in names if name is not None}
    if not kinds & {pd.Timestamp, pd.Timedelta}:
        return None
    zones = {getattr(name, "tz", None) is None for name in names if name is not None}
    if len(kinds) > 1 or len(zones) > 1:
        raise SvyeffError(
            f"Column {column!r} mixes dates with other values, such as text or dates in no time "
            "zone. Convert it with pandas.to_datetime."
        )
    if kinds == {pd.Timedelta}:
        return pd.to_timedelta(names).array
    if zones == {True}:  # in microseconds, which reach the year 9999
        return pd.array(np.array([name and name.to_pydatetime(False) for name in names], "M8[us]"))
    zone = next(name.tz for name in names if name is not None)
    return pd.to_datetime(names, utc=True).tz_convert(zone).array


def _factorized(column: pd.Series) -> tuple[Array, list[Any]]:
    if column.dtype == object and types.infer_dtype(column).startswith("mixed"):
        column = column.mask([labels.is_stata_missing(value) for value in column])
    try:
        codes, found = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise SvyeffError(
            f"Column {column.name!r} holds lists or other nested values. Give one number or "
            "label for each row."
        ) from error
    return codes, list(found)


def _plain_numbers(values: Array) -> Array:
    if values.dtype.kind == "b" or not len(values):
        return values
    if values.dtype.kind != "f":
        too_large = values.dtype == np.uint64 and values.max() >= 2**63
        return values if too_large else values.astype(np.int64, copy=False)
    missing = labels.STATA_SINGLE_MISSING if values.dtype == np.float32 else labels.STATA_MISSING
    values = values.astype(float, copy=False)
    sizes = (np.abs(values[piece]) for piece in pieces(len(values), 2))
    if any(np.fmax.reduce(size) >= missing or (size == labels.SAS_ZERO).any() for size in sizes):
        size = np.abs(values)
        values = np.where(size == labels.SAS_ZERO, 0.0, values)
        values[(size >= missing) & np.isfinite(size)] = np.nan
    return values


def logical(truth: Array) -> Any:
    """Booleans from 0, 1 and NaN."""
    unknown = np.isnan(truth)
    return pd.arrays.BooleanArray(truth == 1, unknown) if unknown.any() else truth == 1


def unmasked(values: Any) -> Any:
    """Booleans or integers need no mask once their gaps are gone."""
    if isinstance(values, MASKED) and not values.isna().any():
        return values.to_numpy(dtype=values.dtype.numpy_dtype)
    return values


def values_of(column: pd.Series) -> Any:
    """The values in a table of plain columns."""
    native = isinstance(column.dtype, np.dtype) and column.dtype.kind not in "mM"
    return column.to_numpy() if native else column.array


def floats(values: Any) -> Array:
    """Plain numbers or booleans as floats, with NaN where they are missing."""
    if isinstance(values, MASKED):
        return values.to_numpy(dtype=float, na_value=np.nan)
    return values.astype(float, copy=False)


def is_labels(values: Any) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def as_labels(values: Any) -> pd.Categorical:
    """A plain column as labels, with numbers and dates in their own order."""
    if is_labels(values):
        return values
    codes, found = pd.factorize(values, sort=True)
    return labels.relabelled(codes, [labels.native(label) for label in found])


def for_users(table: pd.DataFrame) -> pd.DataFrame:
    """A table for a user's function, with no integers to overflow in a power."""
    whole = [name for name, dtype in table.dtypes.items() if dtype == np.int64]
    return table.astype(dict.fromkeys(whole, float)) if whole else table


def numbers(column: pd.Series, description: str, if_missing: str = "") -> Array:
    """A column that must be numeric, with no gaps."""
    values = plain_column(column)
    if values.dtype.kind not in "fiub":
        raise SvyeffError(
            f"{description} holds text, labels or dates, such as "
            f"{quoted(column.drop_duplicates().head(9), 3)}, where numbers are needed. Convert "
            "it with pandas.to_numeric, or read it with decimal= and thousands=."
        )
    values = np.array(floats(values))
    refuse_rows(np.isnan(values), column, description, "missing", if_missing or "Fill them in")
    return values


def refuse_rows(bad: Array, column: pd.Series, description: str, fault: str, mend: str) -> None:
    """Raise for the `bad` rows. A `mend` that is no full sentence also offers their removal."""
    if bad.any():
        raise SvyeffError(
            f"{description} is {fault} in {counted(int(bad.sum()), 'row')} (index "
            f"{quoted(column.index[bad][:3])}). "
            + (mend if mend.endswith(".") else f"{mend}, or remove those rows.")
        )


def aligned(values: Any, index: pd.Index, role: str) -> pd.Series:
    """An array given beside the data, one value per row. A Series goes by label."""
    if isinstance(values, pd.Series) and not values.index.equals(index):
        by_label = values.index.is_unique and index.isin(values.index).all()
        if by_label and index.is_unique:
            return values.reindex(index)
        if by_label or not values.index.equals(pd.RangeIndex(len(index))):
            raise SvyeffError(
                f"The index of the Series given as {role} does not match the data's. "
                "Put it in the data as a column, or pass .to_numpy() to go by position."
            )
    if libraries.is_column(values):
        values = libraries.as_series(values)
    if np.ndim(values) != 1 or len(values) != len(index):
        raise SvyeffError(
            f"{role} must be a column name or one value for each of the "
            f"{len(index):,} rows, but it has shape {np.shape(values)}."
        )
    return libraries.as_series(values).set_axis(index)


def days(values: Any) -> Array:
    """Durations in days, or dates in days since 1970 by their own clock."""
    column = pd.Series(values)
    if column.dtype.kind == "M":
        column = column.dt.tz_localize(None) - pd.Timestamp("1970-01-01").as_unit("s")
    return floats((column / pd.Timedelta(days=1).as_unit("s")).to_numpy())
