"""Reads the design's columns: weights, strata, PSUs and fpc."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, libraries, suggestion, tidy, unknown_column
from svyeff._base.caller import caller_variables
from svyeff._design.conditions import Rule, computed
from svyeff._expressions import spelling, tree
from svyeff._formula.parse import listed, parse

Described = tuple[pd.Series, str]

_GROUPS = ("strata", "psu", "by", "classes")


class Grouping(NamedTuple):
    """A variable of `by=`."""

    name: str
    values: pd.Categorical
    rule: Rule | None


def _parts(spec: Any, data: pd.DataFrame, role: str) -> list[Any]:
    """A tree or an array for each column of "a", "~a + b", an array, or a list of these."""
    if spec is None:
        return []
    if isinstance(spec, str):
        return _trees(spec, data, role)
    if libraries.is_table(spec):
        spec = [column.array for _, column in libraries.as_frame(spec).items()]
    elif isinstance(spec, pd.DataFrame):
        spec = [spec[name] for name in spec.columns]
    elif isinstance(spec, np.ndarray) and spec.ndim == 2:
        spec = list(spec.T)
    if isinstance(spec, list | tuple) and _lists_columns(spec, data):
        return [found for part in spec for found in _parts(part, data, role)]
    return [
        tidy.aligned(np.full(len(data), spec) if np.ndim(spec) == 0 else spec, data.index, role)
    ]


def _trees(text: str, data: pd.DataFrame, role: str) -> list[tree.Node]:
    names = [name.strip(" `") for name in text.strip().removeprefix("~").split("+")]
    if text not in data.columns and all(name in data.columns for name in names):
        return [tree.column(name) for name in names]  # even with spaces, they need no backticks
    if text not in data.columns and names in (["1"], ["0"]) and role not in ("weights", "probs"):
        return []  # R's ids=~1 means no PSUs
    try:
        formula = parse(text, data.columns)
    except SvyeffError:
        if suggestion(text, data.columns) and not set(text) & set("()~"):
            raise unknown_column(text, data.columns, f"given as {role}") from None
        raise
    if formula.left is not None:
        raise SvyeffError(f"{role}={text!r} must name columns, with nothing before the '~'.")
    nodes = listed(formula.right)
    for node in nodes:
        named = sum(isinstance(part, tree.Name) and part.name in data for part in node.children())
        if role in _GROUPS and named > 1 and tree.uses_operator(node, "*", "/", "-", "%in%"):
            raise SvyeffError(
                f"{role}={text!r} would do arithmetic on codes. For every combination write "
                "interaction(a, b), for several columns a + b, and for arithmetic I()."
            )
    return nodes


def _lists_columns(spec: list[Any] | tuple[Any, ...], data: pd.DataFrame) -> bool:
    if len(spec) != len(data):
        return all(isinstance(part, str) or np.ndim(part) == 1 for part in spec)
    return all(isinstance(part, str) and part in data.columns for part in spec)


def design_columns(
    spec: Any, data: pd.DataFrame, role: str, messages: Messages | None = None
) -> list[Described]:
    """The columns that an argument names or computes, each with words for it."""
    found = []
    for part in _parts(spec, data, role):
        if isinstance(part, pd.Series):
            found.append((part, f"The array given as {role}"))
        elif isinstance(part, tree.Name) and part.name in data.columns:
            found.append((data[part.name], f"Column {part.name!r} ({role})"))
        else:
            scope = {} if isinstance(part, tree.Name) else caller_variables()
            source, messages = tidy.Source(data), messages or Messages()
            values, _ = computed(part, source, None, scope, f"given as {role}", messages)
            found.append((pd.Series(values, data.index), f"{part.text} ({role})"))
    return found


def groupings(
    spec: Any, source: tidy.Source, rows: Array | None, messages: Messages, role: str = "by"
) -> list[Grouping]:
    """The variables of `by=`. Expressions are computed on these rows."""
    data, found = source.data, []
    for part in _parts(spec, data, role):
        if isinstance(part, pd.Series):
            name, values, rule = "group", tidy.plain_column(part, messages), None
        else:
            scope = {} if isinstance(part, tree.Name) else caller_variables()
            name = spelling.label(part, data.columns)
            values, rule = computed(part, source, rows, scope, f"given as {role}", messages)
        found.append(Grouping(str(name), tidy.as_labels(values), rule))
    return found


def grouping_nodes(spec: Any, data: pd.DataFrame) -> list[tree.Node]:
    """The variables of `by=`, where they must be text."""
    parts = _parts(spec, data, "by")
    if any(isinstance(part, pd.Series) for part in parts):
        raise SvyeffError("by must name columns here. Add the array with design.assign() first.")
    return parts


def one_column(spec: Any, data: pd.DataFrame, role: str) -> Described:
    found = design_columns(spec, data, role)
    if len(found) != 1:
        raise SvyeffError(f"{role} must be one column, but {len(found)} were given.")
    return found[0]


def finite_numbers(column: pd.Series, description: str, if_missing: str = "") -> Array:
    values = tidy.numbers(column, description, if_missing)
    tidy.refuse_rows(np.isinf(values), column, description, "infinite", "Correct them")
    return values


def nonnegative(column: pd.Series, description: str, if_missing: str = "") -> Array:
    values = finite_numbers(column, description, if_missing)
    tidy.refuse_rows(values < 0, column, description, "negative", "Correct them")
    if not values.any():
        raise SvyeffError(f"{description} is zero in every row. Check the column.")
    return values


def weights_from_probabilities(spec: Any, data: pd.DataFrame, named: str = "") -> Array:
    """One over the product of the stages' probabilities."""
    weights = np.ones(len(data))
    for column, description in design_columns(spec, data, "probs"):
        description = named or description
        values = tidy.numbers(column, description)
        outside = (values <= 0) | (values > 1 + 1e-9)
        mend = "Give probabilities (weights go in weights=)"
        tidy.refuse_rows(outside, column, description, "outside (0, 1]", mend)
        weights /= np.minimum(values, 1)
    return weights


def label_codes(
    column: pd.Series, description: str, messages: Messages | None = None
) -> tuple[Array, Any]:
    """Whole numbers that stand for a column's labels, and the labels."""
    values = tidy.plain_column(column, messages)
    if values.dtype.kind == "f" and (values % 1 > 0).any():  # some may differ only by rounding
        values = tidy.as_labels(values)
    codes, found = pd.factorize(values)
    tidy.refuse_rows(codes < 0, column, description, "missing", "Fill them in")
    return codes, np.asarray(found)


def crossed(columns: list[pd.Categorical], used: Array) -> tuple[Array, list[tuple[int, ...]]]:
    """Each row's cell, among those that the `used` rows have, and those cells' codes in order."""
    of_row = np.ones(len(used), dtype=np.intp)  # from 1, since 0 stands for none
    cells: list[tuple[int, ...]] = [()]
    for values in columns:
        size = len(values.categories) + 1
        keys = of_row * size + 1 + values.codes
        if len(cells) * size > len(used):
            keys, pairs = pd.factorize(keys, sort=True)
        else:
            pairs = np.arange((len(cells) + 1) * size)
        kept = np.bincount(keys[used], minlength=len(pairs)) > 0
        kept &= (pairs >= size) & (pairs % size > 0)
        cells = [(*cells[pair // size - 1], pair % size - 1) for pair in pairs[kept].tolist()]
        of_row = (kept.cumsum() * kept)[keys]
    return of_row - 1, cells
