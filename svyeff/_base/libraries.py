"""The one way in for other libraries' tables and columns. Each becomes pandas' own.

An order of levels, a date and a long integer survive it. `tidy.plain_column` does the rest.
"""

from typing import Any

import pandas as pd

from svyeff._base import labels


def _library(value: Any) -> str:
    return type(value).__module__.split(".")[0]


def is_column(value: Any) -> bool:
    """Of polars or Arrow."""
    return _is_foreign(value) and not is_table(value) and hasattr(value, "to_pandas")


def is_table(value: Any) -> bool:
    """Of polars or Arrow."""
    return _is_foreign(value) and hasattr(value, "columns")


def _is_foreign(value: Any) -> bool:
    return _library(value) in ("polars", "pyarrow")


def as_series(values: Any) -> pd.Series:
    """A column from pandas, polars, Arrow, numpy or a list, on a fresh index."""
    if _library(values) == "pyarrow":
        return _from_arrow(values)
    if _library(values) == "polars":
        return _from_polars(values)
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        import pyarrow

        return _from_arrow(pyarrow.array(getattr(values, "array", values)))
    if isinstance(values, list | tuple) and any(map(labels.is_long_integer, values)):
        return pd.Series(values, dtype=object)  # beside a None, pandas would make floats of them
    return pd.Series(getattr(values, "array", values))


def unwrapped(value: Any) -> Any:
    """A polars or Arrow column as a pandas array. Anything else is left as it is."""
    return as_series(value).array if is_column(value) else value


def as_frame(table: Any) -> pd.DataFrame:
    """A polars or Arrow table, or a dict of columns."""
    if isinstance(table, dict):
        return pd.DataFrame({name: _in_dict(values) for name, values in table.items()})
    if _library(table) == "polars":
        return pd.DataFrame({name: _from_polars(table[name]) for name in table.columns}, copy=False)
    data = table.to_pandas()  # which restores any index that pandas wrote
    if _library(table) == "pyarrow" and data.columns.is_unique:
        for name in set(data.columns) & set(table.schema.names):
            if _needs_care(table.column(name)):
                data[name] = _from_arrow(table.column(name)).array
    return data


def _in_dict(values: Any) -> Any:
    return as_series(values).array if is_column(values) or isinstance(values, list) else values


def _needs_care(column: Any) -> bool:
    from pyarrow import types

    kind = column.type
    is_gappy = types.is_integer(kind) and column.null_count
    return bool(is_gappy or types.is_dictionary(kind) or types.is_date(kind))


def _from_arrow(column: Any) -> pd.Series:
    import pyarrow
    from pyarrow import types

    if types.is_dictionary(column.type) and types.is_temporal(column.type.value_type):
        column = column.cast(column.type.value_type)  # stored so to save room, and no factor
    if types.is_decimal(column.type) and column.type.scale > 0:
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())  # the nearest float
    if types.is_integer(column.type) and column.null_count:
        nullable = pd.UInt64Dtype() if types.is_uint64(column.type) else pd.Int64Dtype()
        return column.to_pandas(types_mapper=lambda _: nullable)
    return _in_own_order(column.to_pandas(date_as_object=False))


def _from_polars(column: Any) -> pd.Series:
    if type(column.dtype).__name__ == "Enum":
        levels = column.dtype.categories.to_list()
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True))
    if column.dtype.is_integer() and column.null_count():
        values, gaps = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(values.copy(), gaps))
    try:
        return _in_own_order(column.to_pandas().rename(None))
    except ImportError:  # polars converts through pyarrow, which is optional
        return as_series(column.to_list())


def _in_own_order(column: pd.Series) -> pd.Series:
    """Levels that were given no order come in that of the rows, which means nothing."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
        return column.cat.reorder_categories(labels.in_order(column.dtype.categories))
    return column
