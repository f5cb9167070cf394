"""Finds what an expression's names refer to, and which rows it leaves without a value."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, libraries, suggestion, tidy, unknown_column
from svyeff._expressions import tree
from svyeff._expressions.comparisons import MEMBERSHIP
from svyeff._expressions.evaluate import Expression, Namespace, columns_in, key_of, operands
from svyeff._expressions.registry import FUNCTIONS
from svyeff._expressions.tree import Node

RESPONSE = "_y"  # in a weight model's formula


class Variables:
    """The columns and the caller's objects that some expressions use."""

    def __init__(self, source: tidy.Source, scope: Mapping[str, Any], messages: Messages) -> None:
        self._source, self._scope = source, scope
        self.columns: dict[str, Any] = {}
        self.namespace = Namespace(messages=messages)
        self._expressions: dict[Node, bool] = {}  # and whether a row needs each

    def add(
        self,
        nodes: Iterable[Node],
        role: str = "in the formula",
        with_index: bool = False,
        may_have_gaps: bool = False,
    ) -> list[str]:
        """Look names up in the data, then among the caller's. Returns the columns read."""
        self._index_names = (*self._source.data.index.names, "index") if with_index else ()
        read: dict[str, None] = {}
        for node in nodes:
            self._bind(node, role, True)
            names = columns_in(node, self.columns)
            if isinstance(node, tree.Name) and not names and node.name != RESPONSE:
                raise self._unknown(node, role)
            self._expressions[node] = self._expressions.get(node, False) or not may_have_gaps
            read |= dict.fromkeys(names)
        return list(read)

    def _unknown(self, node: tree.Name, role: str) -> SvyeffError:
        if node.callers:
            return SvyeffError(f"@{node.name} ({role}) is not a variable in your code. Define it.")
        return unknown_column(node.name, self._source.data.columns, role)

    def _bind(self, node: Node, role: str, by_row: bool) -> bool:
        """Returns whether the node reads a column. A set to look values up in is not `by_row`."""
        data, messages = self._source.data, self.namespace.messages
        if isinstance(node, tree.Name):
            if not node.callers and node.name in data.columns:
                self.columns[node.name] = self._source.column(node.name, messages)
                return True
            if node.name == RESPONSE:
                return True
            if not node.callers and node.name in self._index_names:
                level = node.name if node.name in data.index.names else 0
                self.columns[node.name] = tidy.plain_column(
                    data.index.get_level_values(level).to_series()
                )
                return True
            if not self._borrow(node.name):
                raise self._unknown(node, role)
        elif (name := tree.called(node)) and not self._borrow(name, is_call=True):
            mend = (
                suggestion(name, FUNCTIONS) or "Define or import it, or compute the column first."
            )
            raise SvyeffError(f"{name}(), which is called {role}, is not defined. {mend}")
        sets = _lookup_sets(node)
        reads = [self._bind(child, role, by_row and child not in sets) for child in operands(node)]
        return any(reads) or (by_row and self._adopt(node))

    def _borrow(self, name: str, is_call: bool = False) -> bool:
        """Keep the caller's object of this name, if any. Returns whether the name is known."""
        head = name if name in self._scope else name.split(".")[0]
        if head in self._scope and (not is_call or head != name or callable(self._scope[head])):
            self.namespace.objects[head] = self._scope[head]
            if self._scope[head] is {"np": np, "pd": pd}.get(head, self):
                del self.namespace.objects[head]  # built in, and a module cannot be pickled
        if is_call and name in FUNCTIONS:
            return True
        try:
            self.namespace.value(name)
        except KeyError:
            return False
        return True

    def _adopt(self, node: Node) -> bool:
        """Make a column of something of the caller's that has a value for each row."""
        data = self._source.data
        value: Any = None
        names = (part.name.split(".")[0] for part in node.walk() if isinstance(part, tree.Name))
        if any(name in self.namespace.objects for name in names):
            with suppress(SvyeffError):  # raised again when the whole expression is computed
                value = Expression(node, self.namespace).value(pd.DataFrame())
        value = libraries.unwrapped(value)
        kinds = np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list
        if not isinstance(value, kinds) or len(value) != len(data) or np.ndim(value) != 1:
            return False
        key = key_of(node)
        key = f"@{key}" if "." in key and not key.startswith("@") else key
        column = tidy.aligned(value, data.index, repr(node.text)).rename(node.text)
        self.columns[key] = tidy.plain_column(column, self.namespace.messages)
        return True

    def table(self, rows: Array | None) -> pd.DataFrame:
        """The columns on these rows (None for all), with a fresh index."""
        part = slice(None) if rows is None else rows
        chosen = {name: tidy.unmasked(values[part]) for name, values in self.columns.items()}
        size = len(self._source.data) if rows is None else len(rows)
        return pd.DataFrame(chosen, index=pd.RangeIndex(size), copy=False)

    def gaps(self, rows: Array | None) -> dict[str, Array]:
        """Among these rows, those that some expression has no value for, by the cause."""
        table = self.table(rows)
        found: dict[str, Array] = {}
        for node in filter(self._expressions.get, self._expressions):
            if columns_in(node, [RESPONSE]):
                causes = missing_values(table, columns_in(node, table.columns))
            else:
                causes = gaps_of(Expression(node, self.namespace), table)
            for name, mask in causes.items():
                found[name] = found.get(name, False) | mask
        return found

    def learn(self, rows: Array | None) -> None:
        """Fix knots, bins and means on these rows, as R does before it drops any."""
        table = self.table(rows)
        for node in self._expressions:
            expression = Expression(node, self.namespace)
            if expression.learns_early and not columns_in(node, [RESPONSE]):
                expression.value(table)
                self.namespace.learned |= expression.memory

    def learning_late(self) -> list[str]:
        """The calls that take their centre or knots from the rows fitted, unlike R's."""
        parts = (part for node in self._expressions for part in node.walk())
        return [p.text for p in parts if _learns_late(p) and p not in self.namespace.learned]


def _learns_late(node: Node) -> bool:
    given = dict(getattr(node, "keywords", ()))
    fixed = given.get("raw") == tree.Constant(True) or {"knots", "Boundary_knots"} <= set(given)
    return tree.called(node) in ("scale", "poly", "bs") and not fixed


def missing_values(table: pd.DataFrame, names: Iterable[str]) -> dict[str, Array]:
    columns = {name: tidy.values_of(table[name]) for name in names}
    masks = {
        name: np.asarray(pd.isna(values))
        for name, values in columns.items()
        if values.dtype != float or np.isnan(values.min(initial=0))
    }
    return {name: mask for name, mask in masks.items() if mask.any()}


def gaps_of(expression: Expression, table: pd.DataFrame) -> dict[str, Array]:
    """The rows where missing data leave an expression without a value, by column.

    A value that is undefined for another reason, as the log of -1 is, is no gap.
    """
    found = missing_values(table, columns_in(expression.node, table.columns))
    if not (expression.writes_gaps or (found and expression.sees_gaps)):
        return found
    unknown = expression(table).missing()
    found = {name: mask & unknown for name, mask in found.items()}
    if expression.writes_gaps:
        found[expression.node.text] = unknown & ~np.any(list(found.values()), axis=0)
    return {name: mask for name, mask in found.items() if mask.any()}


def _lookup_sets(node: Node) -> tuple[Node, ...]:
    if isinstance(node, tree.Operation):
        pairs = zip(node.operators, node.operands[1:], strict=True)
        return tuple(operand for operator, operand in pairs if operator in MEMBERSHIP)
    if isinstance(node, tree.Call) and isinstance(node.function, tree.Attribute):
        return node.arguments if node.function.name in ("isin", "map") else ()
    return ()
