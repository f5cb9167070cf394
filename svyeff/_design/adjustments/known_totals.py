"""Reads population totals, in the forms that people hold them, as a list of tables."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svyeff._base import Array, SvyeffError, labels, quoted, tidy
from svyeff._expressions import tree
from svyeff._formula.parse import one_sided

_EXAMPLE = "such as {'sex': {'F': 5200, 'M': 4800}, 'income': 3.1e8}"
_SIZE_NAMES = ("N", "Intercept", "(Intercept)")


class KnownTotals(NamedTuple):
    """One table of totals. A number has one cell, which no variable labels."""

    variables: tuple[tree.Node, ...]  # none for N itself
    cells: list[tuple[Any, ...]]
    values: Array
    heading: Any = None  # that the totals came under, in a Series or DataFrame

    @property
    def name(self) -> str:
        return ":".join(getattr(node, "name", node.text) for node in self.variables) or "N"


def read_totals(totals: Any, columns: Collection[Any]) -> list[KnownTotals]:
    totals = _from_other_libraries(totals)
    found: list[KnownTotals] = []
    if isinstance(totals, list | tuple):
        found = [known for part in totals for known in read_totals(part, columns)]
    elif isinstance(totals, pd.Series) and all(n in columns for n in totals.index.names):
        found = [_known(tuple(totals.index.names), totals, columns)]
    elif isinstance(totals, pd.DataFrame):
        found = _from_table(totals, columns)
    elif isinstance(totals, Mapping | pd.Series):
        found = [_known(key, value, columns) for key, value in totals.items()]
    if not found:
        raise SvyeffError(f"totals must be a dict, Series or DataFrame of totals, {_EXAMPLE}.")
    return found


def _from_other_libraries(table: Any) -> Any:
    return tidy.as_pandas(table, "totals") if hasattr(table, "to_pandas") else table


def _from_table(table: pd.DataFrame, columns: Collection[Any]) -> list[KnownTotals]:
    """A cross-table, cells with their counts, or rows of variable, level and total."""
    names = (*table.index.names, *table.columns.names)
    if all(name in columns for name in names):
        return [_known(names, table, columns)]
    if all(name in columns for name in table.index.names):
        table = table.reset_index()
    if table.shape[1] == 3 and all(name in columns for name in table.iloc[:, 0]):
        found = {}
        for name, part in table.groupby(table.columns[0], sort=False):
            cells = part.set_index(part.columns[1]).iloc[:, -1].rename_axis(None)
            found[name] = cells.iloc[0] if len(part) == 1 and cells.index.hasnans else cells
        return read_totals(found, columns)
    shared = [name for name in table.columns if name in columns]
    if len(shared) == table.shape[1] > 1:  # the counts bear a column's name, as after .count()
        is_counts = table.iloc[:, -1].dtype.kind in "fiu" and not table.iloc[:, -2].is_unique
        shared = shared[:-1] if is_counts or len(shared) == 2 else shared
    if not shared or len(shared) != table.shape[1] - 1 or table.duplicated(shared).any():
        raise SvyeffError(
            "A DataFrame of totals needs one row for each cell, columns of the data that say "
            f"which cell, and one more column of counts. Its columns are {quoted(table, 8)}. "
            "From a population's rows, make it with .value_counts([...]). A number's totals by "
            "level go under a key such as 'region:income'."
        )
    return [_known(tuple(shared), table.set_index(shared).iloc[:, 0], columns)]


def _variables(key: Any, columns: Collection[Any]) -> tuple[tree.Node, ...]:
    if isinstance(key, tuple):
        return tuple(node for part in key for node in _variables(part, columns))
    if key in columns:
        return (tree.column(key),)
    if key in _SIZE_NAMES:
        return ()
    if not isinstance(key, str):
        raise SvyeffError(
            f"The key {key!r} of totals names no column. Give a dict {_EXAMPLE}, or name a "
            "Series' index after its column."
        )
    if all(part.strip() in columns for part in key.split(":")):
        return tuple(tree.column(part.strip()) for part in key.split(":"))
    node = one_sided(key, columns, "the key").right
    return tuple(node.children()) if tree.uses_operator(node, ":") else (node,)


def _known(key: Any, value: Any, columns: Collection[Any]) -> KnownTotals:
    variables, value = _variables(key, columns), _from_other_libraries(value)
    names = [getattr(node, "name", None) for node in variables]
    if isinstance(value, pd.DataFrame):
        value = _as_series(value, names)
    if isinstance(value, pd.Series) and set(value.index.names) == set(names) != {None}:
        value = value.reorder_levels(names) if len(names) > 1 else value
    pairs = _flattened(value)
    depths = {len(cell) for cell, _ in pairs}
    known = KnownTotals(
        variables, [cell for cell, _ in pairs], np.zeros(0), getattr(value, "name", None)
    )
    if len(depths) != 1 or len(variables) - depths.pop() not in (0, 1):
        raise SvyeffError(
            f"The totals for {known.name!r} must be a number, or a dict or Series with one label "
            "for each variable. Join variables with a colon, as in {'sex:age': {('F', 'old'): 12}}."
        )
    for cell, total in pairs:
        if not labels.is_number(total := labels.native(total)) or not np.isfinite(total):
            where = f" at {quoted(cell)}" if cell else ""
            raise SvyeffError(
                f"The total for {known.name!r}{where} is {total!r}, where a number is needed. "
                "Counts go in a dict or Series, by level; give an empty cell the count 0."
            )
    return known._replace(values=np.array([total for _, total in pairs], dtype=float))


def _as_series(table: pd.DataFrame, names: list[Any]) -> pd.Series:
    shared = [name for name in names if name in table.columns]
    if shared and len(shared) == table.shape[1] - 1:
        return table.set_index(shared).iloc[:, 0]
    if table.shape[1] == 1 and table.index.nlevels == len(names):
        return table.iloc[:, 0]
    return table.stack(list(range(table.columns.nlevels)), future_stack=True)


def _flattened(value: Any) -> list[tuple[tuple[Any, ...], Any]]:
    """Each cell's labels and its total, from nested or paired keys."""
    if not isinstance(value, Mapping | pd.Series):
        return [((), value)]
    return [
        ((*(key if isinstance(key, tuple) else (key,)), *inner), total)
        for key, part in value.items()
        for inner, total in _flattened(part)
    ]


def looks_like_totals(population: Any, rows: int) -> bool:
    """Whether what was given as a frame is too short to be one, and holds numbers by label."""
    if isinstance(population, pd.Series):
        return True
    return isinstance(population, Mapping) and all(
        isinstance(value, Real) or (isinstance(value, Mapping | pd.Series) and len(value) < rows)
        for value in population.values()
    )
