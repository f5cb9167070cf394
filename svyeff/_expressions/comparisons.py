"""Comparisons and membership, for numbers, labels and dates."""

import operator
import re
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, labels, quoted, tidy
from svyeff._expressions import operators
from svyeff._expressions import values as v
from svyeff._expressions.values import Meaningless, Vector

COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
MEMBERSHIP = ("in", "not in", "%in%")
_MIRRORED = str.maketrans("<>", "><")


def compare(symbol: str, left: Any, right: Any, messages: Messages) -> Any:
    if isinstance(right, Vector) and not isinstance(left, Vector):
        symbol, left, right = symbol.translate(_MIRRORED), right, left
    if symbol in ("==", "!=") and isinstance(right, list | tuple | set):  # as in query
        symbol = "in" if symbol == "==" else "not in"
    if symbol in MEMBERSHIP:
        return _membership(symbol, left, right, messages)
    if v.is_missing(left) or v.is_missing(right):
        raise Meaningless("a comparison with a missing value is never true. Write is.na(x)")
    if v.has_labels(right) and not v.has_labels(left):
        symbol, left, right = symbol.translate(_MIRRORED), right, left
    if v.has_labels(left) and (operators.is_dated(right) or _orders_dates(symbol, left)):
        left = _dates_of(left)
    if v.has_labels(left):
        if symbol in ("==", "!=") and isinstance(right, str) and labels.cleaned(right) is None:
            return Vector(left.missing() == (symbol == "=="))  # blank text was read as missing
        holds = _for_labels(symbol, left.values, right, messages)
    elif operators.is_dated(left) or operators.is_dated(right):
        left, right = (
            (left, right) if operators.is_dated(left) else (dated_like(right, left), right)
        )
        holds = v.truth(
            operators.through_pandas(COMPARISONS[symbol], left, dated_like(left, right))
        )
    elif isinstance(left, str) and isinstance(right, str):
        holds = COMPARISONS[symbol](left, right)
    else:
        holds = COMPARISONS[symbol](*_comparable(left, right))
    for side in (left, right):
        if isinstance(side, Vector) and (gaps := side.missing()).any():
            holds = np.where(gaps, np.nan, holds)
    if isinstance(left, Vector) and holds.dtype == bool and holds.ndim == 1:
        return Vector(holds)
    return v.logical_like(holds, left, right)


def _orders_dates(symbol: str, column: Vector) -> bool:
    levels = column.values.categories
    return symbol not in ("==", "!=") and len(levels) > 0 and all(map(operators.is_dated, levels))


def _dates_of(column: Vector) -> Vector:
    """A factor of dates as the dates themselves."""
    if not all(map(operators.is_dated, levels := list(column.values.categories))):
        raise Meaningless(
            f"it compares a date with the text {quoted(levels, 3)}. Convert the column with "
            "pandas.to_datetime"
        )
    return Vector(tidy.plain_column(pd.Series(np.asarray(column.values), dtype=object)))


def dated_like(dates: Any, other: Any) -> Any:
    """`other` as a date or a duration, as `dates` are. pandas would call a misfit unequal."""

    def kind_of(value: Any) -> tuple[bool, Any]:
        value = value.values if isinstance(value, Vector) else labels.native(value)
        is_duration = isinstance(value, pd.Timedelta | pd.arrays.TimedeltaArray)
        return is_duration, getattr(value, "tz", None)

    is_duration, zone = kind_of(dates)
    if isinstance(other, str) and is_duration and not other.strip().isdigit():
        other = pd.Timedelta(other)
    elif isinstance(other, str) and not is_duration and re.match(r"\s*\d{4}(?!\d*[a-z])", other):
        other = pd.Timestamp(other)
        other = other.tz_localize(zone) if other.tz is None else other
    elif isinstance(other, str) and not is_duration and re.search("[A-Za-z]{3}", other):
        other = pd.Timestamp(other).tz_localize(zone)  # a month's name leaves no doubt
    if not operators.is_dated(other) or kind_of(other)[0] != is_duration:
        example = "durations, such as '3 days'" if is_duration else "dates, such as '2020-04-30'"
        raise Meaningless(f"it can compare that column only with {example}")
    if (kind_of(other)[1] is None) != (zone is None):
        raise Meaningless("only one of its dates has a time zone. Write the date as text")
    return other if isinstance(other, Vector) else labels.native(other)


def _exact(value: Any) -> Any:
    """Masked integers without their mask. The caller marks the gaps."""
    values = getattr(value, "values", value)
    if isinstance(values, pd.arrays.IntegerArray):
        return values.to_numpy(dtype=values.dtype.numpy_dtype, na_value=0)
    return values


def _comparable(left: Any, right: Any) -> list[Any]:
    right = _as_number(right)
    sides = [_exact(left), _exact(right)]
    if all(np.asarray(side).dtype.kind in "iu" for side in sides) and not v.is_several(right):
        return sides  # exact, even for identifiers of 18 digits
    first, second = v.broadcast(left, right)
    return [v.snapped(first, right) if second.size == 1 else first, second]


def _as_number(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if value.isdecimal():
        return int(value)
    try:
        return {"TRUE": 1.0, "FALSE": 0.0}[value] if value in ("TRUE", "FALSE") else float(value)
    except ValueError:
        raise Meaningless(f"it compares numbers with the text {value!r}") from None


def _membership(symbol: str, left: Any, right: Any, messages: Messages) -> Any:
    """R's %in% is never unknown. Python's `in` is, for a missing value that is not listed."""
    if isinstance(right, list | tuple) and v.rows_in(*right):  # x in [a, b], row by row
        each = (compare("==", left, item, messages) for item in right)
        holds = reduce(partial(operators.binary, "|"), each)
        return operators.unary("!", holds) if symbol == "not in" else holds
    wanted = [labels.cleaned(item) for item in v.items(right)]
    present = [item for item in wanted if item is not None]
    if not isinstance(left, Vector):
        found = np.array([labels.cleaned(item) in wanted for item in v.items(left)], dtype=float)
        found = found if v.is_several(left) else found[0]
        return v.logical_like(1 - found if symbol == "not in" else found)
    column = v.per_row(left)
    if v.has_labels(left):
        found = np.isin(column.codes, _positions(present, column, messages))
    elif operators.is_dated(left):
        found = pd.Series(column).isin([dated_like(left, item) for item in present]).to_numpy()
    else:
        column = _exact(left) if column.dtype.kind in "iu" else tidy.floats(column)
        present = [_as_number(item) for item in present]
        found = np.isin(v.snapped(column, present), present)
    listed = len(present) < len(wanted)
    found = np.where(left.missing(), 1.0 if listed else 0.0 if symbol == "%in%" else np.nan, found)
    return v.logical_like(1 - found if symbol == "not in" else found, left)


def _positions(wanted: list[Any], column: pd.Categorical, messages: Messages) -> Array:
    """Where the wanted labels stand among the levels. A near miss is never passed over."""
    levels = list(column.categories)
    found = labels.positions(wanted, levels)
    for j in np.flatnonzero(found < 0):
        label = wanted[j]
        alike = [level for level in levels if str(level).casefold() == str(label).casefold()]
        days = [level for level in levels if str(level) == f"{label} 00:00:00"]
        if days or (alike and isinstance(label, bool)):
            alike = days or alike
            found[j] = levels.index(alike[0])
        elif alike:
            messages.warn(f"No row has the label {label!r}. Did you mean {quoted(alike)}?")
        elif labels.is_bin(label):
            messages.warn(f"There is no bin {label!r}. The labels are {quoted(levels, 12)}.")
        elif operators.is_dated(label) and not all(map(operators.is_dated, levels)):
            _dates_of(Vector(column))
        elif isinstance(label, int | float):
            codes = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
            if codes.isna().all() or (codes == label).any():
                raise Meaningless(
                    f"it compares the number {label} with the labels {quoted(levels)}. Write "
                    "the label, in quotes"
                )
            if codes.isna().any():
                words = quoted(np.array(levels, dtype=object)[codes.isna()])
                messages.warn(
                    f"No row has the value {label:g}, but the file may show it as {words}. "
                    "If so, write that label in its place, in quotes."
                )
    return found[found >= 0]


def _for_labels(symbol: str, column: pd.Categorical, other: Any, messages: Messages) -> Array:
    apply, levels = COMPARISONS[symbol], list(column.categories)
    if v.is_several(other):
        if len(other) != 1:
            raise Meaningless("it compares with several values. To match any of them, use %in%")
        (other,) = other
    if symbol in ("==", "!="):
        if isinstance(other, Vector):
            same = column.codes == labels.codes_among(v.as_labels(other), levels)
        else:
            same = np.isin(column.codes, _positions([labels.cleaned(other)], column, messages))
        return same == (symbol == "==")
    others = v.as_labels(other, len(column))
    places = labels.codes_among(others, levels)
    if column.ordered and ((places >= 0) | others.isna()).all():
        return apply(column.codes, places)
    every = [*levels, *others.categories]
    if not all(map(labels.is_number, every)):
        if not labels.is_text(column) or any(map(labels.is_number, every)):
            raise Meaningless(
                f"the labels {quoted(levels)} have no order in which {quoted(others.categories)}"
                " has a place. Compare with == or %in%, or use an ordered categorical"
            )
        every = [str(label) for label in every]
    ranks = np.append(np.unique(every, return_inverse=True)[1], -1)
    return apply(ranks[column.codes], ranks[others.codes.astype(np.intp) + len(levels)])
