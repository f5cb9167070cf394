"""Arithmetic and logic as in R: logicals count as 0 and 1, and missing is unknown."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import labels, tidy
from svyeff._expressions import values as v
from svyeff._expressions.values import Meaningless, Vector

_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    **dict.fromkeys(("%", "%%"), operator.mod),
    **dict.fromkeys(("//", "%/%"), operator.floordiv),
}
_LONGEST_RANGE = 1_000_000


def unary(symbol: str, value: Any) -> Any:
    if symbol == "-" and labels.is_long_integer(value):
        return -value
    if symbol in ("+", "-"):
        return arithmetic("*", value, float(f"{symbol}1"))
    if symbol == "~" and not v.is_logical(value) and not v.has_labels(value):
        raise Meaningless("'~' negates a condition, not a number. Write ~(a > b) or !(a > b)")
    return v.logical_like(1 - v.truth(value), value)


def binary(symbol: str, left: Any, right: Any) -> Any:
    if symbol in ("&", "|"):
        return _logic(symbol, left, right)
    if symbol == ":":
        return _range(left, right)
    if symbol == "@":
        return v.like(v.numbers(left).T @ v.numbers(right), left, right)
    return arithmetic(symbol, left, right)


def arithmetic(symbol: str, left: Any, right: Any) -> Any:
    apply = _ARITHMETIC[symbol]
    if symbol == "^" and v.is_logical(left) and v.is_logical(right):
        raise Meaningless("^ is a power. For 'one but not both', write xor(a, b)")
    if is_dated(left) or is_dated(right):
        return through_pandas(apply, left, right)
    if symbol == "+" and _is_text(left) and _is_text(right):
        return through_pandas(apply, left, right)
    if symbol in ("%", "%%", "//", "%/%") and _is_whole(left) and _is_whole(right):
        top, bottom = (getattr(value, "values", value) for value in (left, right))
        if np.all(v.numbers(right)):  # exact, even for identifiers of 18 digits
            exact = apply(top if isinstance(left, Vector) else np.asarray(top), bottom)
            is_masked = isinstance(exact, tidy.MASKED)
            return v.like(tidy.plain_column(pd.Series(exact)) if is_masked else exact, left, right)
    return v.like(apply(*v.broadcast(left, right)), left, right)


def _is_whole(value: Any) -> bool:
    return value.values.dtype.kind == "i" if isinstance(value, Vector) else type(value) is int


def _is_text(value: Any) -> bool:
    return labels.is_text(value.values) if isinstance(value, Vector) else isinstance(value, str)


def is_dated(value: Any) -> bool:
    if isinstance(value, Vector):
        return bool(value.values.dtype.kind in "mM")
    dated = isinstance(value, np.datetime64 | np.timedelta64 | pd.DateOffset)
    return dated or hasattr(value, "isoformat") or hasattr(value, "total_seconds")


def through_pandas(apply: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """An operator on dates or text, which pandas knows best."""

    def operand(value: Any) -> Any:
        if not isinstance(value, Vector):
            return labels.native(value) if is_dated(value) else value
        return pd.Series(value.values, dtype=object if v.has_labels(value) else None)

    result = apply(operand(left), operand(right))
    return Vector(tidy.plain_column(result)) if isinstance(result, pd.Series) else result


def _logic(symbol: str, left: Any, right: Any) -> Any:
    for side, other in ((left, right), (right, left)):
        odd = labels.is_number(side) and side not in (0, 1) and not v.is_missing(side)
        if odd or not (isinstance(side, Vector) or v.is_logical(other) or v.has_labels(other)):
            raise Meaningless(
                f"{symbol} joins conditions, not numbers or their bits. Write x == 1 | x == 2, or "
                "x %in% c(1, 2)"
            )
    first, second = v.truth(left), v.truth(right)
    deciding = float(symbol == "|")
    decided = (first == deciding) | (second == deciding)
    return v.logical_like(np.where(decided, deciding, np.maximum(first, second)), left, right)


def subscript(members: Any, index: Any) -> Any:
    """R's c(10, 20, 30)[k], which counts from 1."""
    if isinstance(members, Vector):
        raise Meaningless("R counts from 1 and Python from 0, so a column takes no index")
    members, places = v.items(members), v.numbers(index)
    if not np.isin(places[~np.isnan(places)], np.arange(len(members)) + 1).all():
        raise Meaningless(f"the index must be a whole number from 1 to {len(members)}, as in R")
    chosen = np.array([None, *members], dtype=object)[np.nan_to_num(places).astype(np.intp)]
    return Vector(tidy.plain_column(pd.Series(chosen))) if isinstance(index, Vector) else chosen


def _range(first: Any, last: Any) -> Any:
    if not (labels.is_number(first) and labels.is_number(last)):
        raise Meaningless(
            "inside an expression ':' makes a range, as 1:3 does. For the cells of two "
            "factors write interaction(a, b), and for a product a * b"
        )
    return sequence(first, last, 1 if last >= first else -1)


def sequence(first: float, last: float, step: float) -> Any:
    count = np.floor((last - first) / step + 1e-10) + 1 if step else np.inf
    if not 0 < count <= _LONGEST_RANGE:
        raise Meaningless(f"a sequence must have from 1 to {_LONGEST_RANGE:,} values")
    return first + step * np.arange(count)
