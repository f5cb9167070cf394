"""What an expression can stand for, and R's conversions between those kinds.

A `Vector` has a value for each row. Anything else is the same for every row: a number,
text, a list of cut points, a function.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, labels, quoted, tidy

_ROUNDING = 1e-15
_SINGLE_DIGITS = 2**17  # beyond this a twin has so few decimals that it could be real data


class Meaningless(Exception):
    """Why an operator or a function cannot take these values."""


@dataclass(frozen=True)
class Vector:
    values: Any  # a plain column, or a matrix of floats
    keys: tuple[Any, ...] = ()  # of a matrix's columns
    contrasts: Any = None  # how C() asked for labels to be coded

    def missing(self) -> Array:
        gaps = np.asarray(pd.isna(self.values))
        return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))


def has_labels(value: Any) -> bool:
    return isinstance(value, Vector) and tidy.is_labels(value.values)


def is_logical(value: Any) -> bool:
    if isinstance(value, Vector):
        return bool(value.values.dtype.kind == "b")
    return value is pd.NA or isinstance(value, bool | np.bool_)


def is_missing(value: Any) -> bool:
    """Whether this is the constant NA, in any spelling."""
    return value is None or value is pd.NA or (isinstance(value, float) and value != value)


def is_several(value: Any) -> bool:
    return not isinstance(value, Vector) and pd.api.types.is_list_like(value)


def numbers(value: Any) -> Array:
    """Floats, with NaN for missing values. A matrix comes transposed, to broadcast."""
    if isinstance(value, Vector):
        if has_labels(value):
            shown = quoted(value.values.categories, 3)
            raise Meaningless(f"it needs numbers where it has the labels {shown}")
        if value.values.dtype.kind in "mM":
            raise Meaningless(
                "it needs numbers where it has dates or durations. Subtract a date from dates, and "
                "give a duration .dt.days"
            )
        return tidy.floats(value.values).T
    if is_several(value):
        return np.array([numbers(item) for item in value])
    if is_missing(value):
        return np.array(np.nan)
    if not labels.is_number(value) and not is_logical(value) and np.ndim(value) == 0:
        raise Meaningless(f"it needs a number where it has {value!r}")
    return np.asarray(value, dtype=float)


def has_long_integers(value: Any) -> bool:
    if not isinstance(value, Vector):
        return labels.is_long_integer(value)
    is_wide = value.values.dtype.kind in "iu" and value.values.dtype.itemsize == 8
    return is_wide and bool((np.abs(tidy.floats(value.values)) >= 2**53).any())


def needs_exactness(*values: Any) -> bool:
    """Whether floats would spoil any of these: dates, and integers of 16 digits or more."""
    dated = (isinstance(value, Vector) and value.values.dtype.kind in "mM" for value in values)
    return any(dated) or any(map(has_long_integers, values))


def snapped(values: Array, constants: Any) -> Array:
    """Numbers in which 0.1 + 0.2, and Stata's single-precision 0.3, equal the constant 0.3."""
    for constant in items(constants) if values.dtype.kind == "f" else ():
        if isinstance(constant, float) and abs(constant) < _SINGLE_DIGITS:
            twin = float(np.float32(constant))
            same = np.abs(values - constant) <= _ROUNDING * abs(constant)
            if ((same := same | (values == twin)) & (values != constant)).any():
                values = np.where(same, constant, values)
    return values


def broadcast(*values: Any) -> list[Array]:
    """`numbers` of each, refusing what R would recycle."""
    arrays = [numbers(value) for value in values]
    if len({array.shape[-1] for array in arrays if array.size != 1}) > 1:
        raise Meaningless(
            "it combines lists of different lengths. To match any of several, use %in%"
        )
    return arrays


def like(result: Any, *inputs: Any) -> Any:
    """A result as a Vector if any input was one, and otherwise as a constant."""
    vectors = [value for value in inputs if isinstance(value, Vector)]
    if not vectors:
        return result.item() if np.ndim(result) == 0 else result
    if np.ndim(result) == 2:
        return Vector(result.T, max((vector.keys for vector in vectors), key=len))
    if len(result) != len(vectors[0].values):
        raise Meaningless("it combines lists of different lengths")
    return Vector(result)


def truth(value: Any) -> Array:
    """1, 0, or NaN where it is unknown. A number is true unless it is zero."""
    if has_labels(value) and all(isinstance(level, bool) for level in value.values.categories):
        return np.array([*value.values.categories, np.nan], dtype=float)[value.values.codes]
    values = numbers(value)
    return values if is_logical(value) else np.where(np.isnan(values), np.nan, values != 0)


def logical_like(result: Array, *inputs: Any) -> Any:
    """`like`, for a result of 1, 0 and NaN."""
    result = np.asarray(result, dtype=float)
    if result.ndim == 0:
        return pd.NA if np.isnan(result) else bool(result)
    return like(result if result.ndim == 2 else tidy.logical(result), *inputs)


def per_row(value: Any) -> Any:
    """The plain column of something that must have a value for each row."""
    if not isinstance(value, Vector) or value.keys:
        found = "several" if isinstance(value, Vector) else repr(value)
        raise Meaningless(f"it needs one column where it has {found}")
    return value.values


def as_labels(value: Any, rows: int = 0) -> pd.Categorical:
    """A column as labels; with `rows`, a constant is repeated that often."""
    if rows and not isinstance(value, Vector) and not is_several(value):
        name = None if is_missing(value) else labels.native(value)
        return labels.relabelled(np.zeros(rows, dtype=np.intp), [name], text=True)
    return tidy.as_labels(per_row(value))


def items(value: Any) -> list[Any]:
    """The members of a list, or a lone constant as a list of one."""
    if isinstance(value, Vector):
        return list(pd.unique(per_row(value)))
    return list(value) if is_several(value) else [value]


def rows_in(*values: Any) -> int:
    return next((len(value.values) for value in values if isinstance(value, Vector)), 0)
