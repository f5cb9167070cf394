"""Users' tables and columns, turned into the few plain types that we compute with."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from svyeff.arrays import Array
from svyeff.errors import SvyeffError, counted, listing

_NUMBER = re.compile(r"[-+\u2212(]?[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%)$€£]?")
_MISSING_WORDS = {"", ".", "-", "?", "na", "n/a", "n.a.", "nan", "null", "missing"}
_MOST_DIGIT_LABELS = 12


def as_pandas(data: Any, role: str) -> pd.DataFrame:
    """A pandas view of a pandas, polars or Arrow table, or of a dict of columns."""
    if isinstance(data, dict):
        data = pd.DataFrame(data)
    elif not isinstance(data, pd.DataFrame):
        if hasattr(data, "collect"):
            data = data.collect()
        if not hasattr(data, "to_pandas"):
            raise SvyeffError(
                f"{role} must be a pandas or polars DataFrame, not "
                f"{type(data).__name__}. Read a file first, with pandas.read_csv say."
            )
        try:
            data = data.to_pandas()
        except ImportError:  # polars converts through pyarrow, which is optional
            data = pd.DataFrame(data.to_dict(as_series=False))
    if not data.columns.is_unique:
        repeated = data.columns[data.columns.duplicated()].unique()
        raise SvyeffError(
            f"{role} has more than one column named {listing(repeated)}. Rename them."
        )
    return data


def plain_column(column: pd.Series) -> Any:
    """Values as a numpy array of numbers, booleans or dates, or as labels.

    Labels are a Categorical if the column was one, else an object array.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Index(dtype.categories.to_numpy(dtype=object), dtype=object)
        return pd.Categorical.from_codes(column.array.codes, levels)
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        wide = {"f": float, "i": np.int64, "u": np.int64}.get(dtype.kind, dtype)
        return column.to_numpy(dtype=wide)
    if types.is_datetime64_any_dtype(dtype):
        return column.array
    if not types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype):
        labels = column.to_numpy(dtype=object, na_value=np.nan)
        kind = types.infer_dtype(labels, skipna=True)
        if kind == "string" or not all(
            isinstance(value, Real | Decimal | np.bool_) for value in labels
        ):
            return labels
        whole = {"boolean": bool, "integer": np.int64}.get(kind, float)
        return labels.astype(float if pd.isna(labels).any() else whole)
    if column.hasnans or dtype.kind not in "biu":
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.to_numpy(dtype=bool if dtype.kind == "b" else np.int64)


def is_labels(values: Any) -> bool:
    return values.dtype.kind == "O"


def levels_of(values: Any) -> list[Any]:
    """The labels that occur: in a Categorical's order, otherwise sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return list(pd.Categorical(values).remove_unused_categories().categories)
    present = [value for value in pd.unique(values) if not pd.isna(value)]
    try:
        return sorted(present)
    except TypeError:
        return sorted(present, key=str)


def as_categories(values: Any) -> pd.Categorical:
    """Labels as a Categorical whose levels all occur."""
    if isinstance(values, pd.Categorical):
        return values.remove_unused_categories()
    return pd.Categorical(values, categories=levels_of(values))


def refuse_numbers_as_text(values: Any, name: str) -> bool:
    """Raise if text is really numbers. Return True for a few digit-only labels."""
    if not is_labels(values) or isinstance(values.dtype, pd.CategoricalDtype):
        return False
    texts = [str(value).strip() for value in pd.unique(values) if not pd.isna(value)]
    numeric = [text for text in texts if _NUMBER.fullmatch(text)]
    gaps = [text for text in texts if text.lower() in _MISSING_WORDS]
    if not numeric or 2 * len(numeric) <= len(texts) - len(gaps):
        return False
    whole = all(text.isdigit() for text in numeric)
    if whole and not gaps and len(texts) <= _MOST_DIGIT_LABELS:
        return True
    odd = [text for text in texts if np.isnan(pd.to_numeric(text, errors="coerce"))]
    raise SvyeffError(
        f"Column {name!r} holds numbers as text, such as {listing(odd or numeric, 3)}. "
        "Convert it with pandas.to_numeric, or read it with decimal=, thousands= and "
        "na_values=. If these are labels, convert it with .astype('category')."
    )


def numbers(column: pd.Series, description: str) -> Array:
    """A column that must be numeric, with no gaps."""
    values = plain_column(column)
    if values.dtype.kind not in "fib":
        raise SvyeffError(
            f"{description} holds text, labels or dates, such as "
            f"{listing(pd.unique(column), 3)}, where numbers are needed. Convert it "
            "with pandas.to_numeric, or read it with decimal= and thousands=."
        )
    values = np.array(values, dtype=float)
    refuse_rows(np.isnan(values), column, description, "missing", "Fill them in")
    return values


def refuse_rows(bad: Array, column: pd.Series, description: str, fault: str, mend: str) -> None:
    if bad.any():
        raise SvyeffError(
            f"{description} is {fault} in {counted(int(bad.sum()), 'row')} (index "
            f"{listing(column.index[bad][:3])}). {mend}, or remove those rows."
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
    if np.ndim(values) != 1 or len(values) != len(index):
        raise SvyeffError(
            f"{role} must be a column name or one value for each of the "
            f"{len(index):,} rows, but it has shape {np.shape(values)}."
        )
    return pd.Series(getattr(values, "array", values), index=index)
