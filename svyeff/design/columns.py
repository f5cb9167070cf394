"""Reads the design's columns: weights, strata, PSUs and fpc."""

from typing import Any

import numpy as np
import pandas as pd

from svyeff import tidy
from svyeff.arrays import Array
from svyeff.errors import SvyeffError, unknown_column

Described = tuple[pd.Series, str]


def design_columns(spec: Any, data: pd.DataFrame, role: str) -> list[Described]:
    """Columns given as "a", "~a + b", an array, or a list of these; each described."""
    if spec is None:
        return []
    if isinstance(spec, str):
        names = [spec] if spec in data.columns else _formula_names(spec)
        for name in names:
            if name not in data.columns:
                raise unknown_column(name, data.columns, f"given as {role}")
        return [(data[name], f"Column {name!r} ({role})") for name in names]
    if isinstance(spec, pd.DataFrame):
        spec = [spec[name] for name in spec.columns]
    elif isinstance(spec, np.ndarray) and spec.ndim == 2:
        spec = list(spec.T)
    if isinstance(spec, list | tuple) and _lists_columns(spec, data):
        return [found for part in spec for found in design_columns(part, data, role)]
    if np.ndim(spec) == 0:
        spec = np.full(len(data), spec)
    return [(tidy.aligned(spec, data.index, role), f"The array given as {role}")]


def _formula_names(text: str) -> list[str]:
    names = [name.strip(" `") for name in text.strip().removeprefix("~").split("+")]
    return [] if names in (["1"], ["0"]) else names  # R's ids=~1 means no PSUs


def _lists_columns(spec: list[Any] | tuple[Any, ...], data: pd.DataFrame) -> bool:
    if len(spec) != len(data):
        return all(isinstance(part, str) or np.ndim(part) == 1 for part in spec)
    return all(isinstance(part, str) and part in data.columns for part in spec)


def one_column(spec: Any, data: pd.DataFrame, role: str) -> Described:
    found = design_columns(spec, data, role)
    if len(found) != 1:
        raise SvyeffError(f"{role} must be one column, but {len(found)} were given.")
    return found[0]


def finite_numbers(column: pd.Series, description: str) -> Array:
    values = tidy.numbers(column, description)
    tidy.refuse_rows(np.isinf(values), column, description, "infinite", "Correct them")
    return values


def nonnegative(column: pd.Series, description: str) -> Array:
    values = finite_numbers(column, description)
    tidy.refuse_rows(values < 0, column, description, "negative", "Correct them")
    if not values.any():
        raise SvyeffError(f"{description} is zero in every row. Check the column.")
    return values


def weights_from_probabilities(spec: Any, data: pd.DataFrame) -> Array:
    """One over the product of the stages' probabilities."""
    weights = np.ones(len(data))
    for column, description in design_columns(spec, data, "probs"):
        values = tidy.numbers(column, description)
        outside = (values <= 0) | (values > 1 + 1e-9)
        mend = "Give probabilities (weights go in weights=)"
        tidy.refuse_rows(outside, column, description, "outside (0, 1]", mend)
        weights /= np.minimum(values, 1)
    return weights


def label_codes(column: pd.Series, description: str) -> tuple[Array, Any]:
    """Whole numbers that stand for a column's labels, and the labels."""
    codes, labels = pd.factorize(column)
    tidy.refuse_rows(codes < 0, column, description, "missing", "Fill them in")
    return codes, labels
