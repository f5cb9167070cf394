"""Evaluates a tree on a table. Every expression in the package is computed here."""

import builtins
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Messages, SvyeffError, labels, libraries, quoted, tidy
from svyeff._expressions import comparisons, factors, foreign, numeric, operators, splines, tree
from svyeff._expressions import values as v
from svyeff._expressions.registry import FUNCTIONS, Function
from svyeff._expressions.tree import Node
from svyeff._expressions.values import Meaningless, Vector

__all__ = ["Expression", "Namespace", "factors", "splines"]  # importing them fills FUNCTIONS

Memory = dict[Node, dict[str, Any]]

MISSING = {"NA": pd.NA, "NA_character_": pd.NA, "NA_real_": np.nan, "NA_integer_": np.nan}
_CONSTANTS = {**MISSING, "T": True, "F": False, "NaN": np.nan, "Inf": np.inf, "inf": np.inf}
_CONSTANTS |= {"pi": np.pi, "np": np, "pd": pd}
_LIBRARIES = ("numpy", "math", "builtins")  # their log() and max() differ from R's

_EXACT = {"%%", "%/%", "%", "//", "ifelse", "if_else", "coalesce", "pmin", "pmax", "nchar"}


@dataclass
class Namespace:
    """What names mean, besides columns."""

    objects: dict[str, Any] = field(default_factory=dict)  # the caller's
    learned: Memory = field(default_factory=dict)  # before incomplete rows were dropped
    messages: Messages = field(default_factory=Messages)

    def value(self, name: str) -> Any:
        """The caller's object or a built-in one. Raises KeyError if there is neither."""
        if name in self.objects:
            return self.objects[name]
        head, *attributes = name.split(".")
        for names in (
            self.objects,
            _CONSTANTS,
            numeric.ELEMENTWISE,
            {"log": np.log},
            vars(builtins),
        ):
            if head in names:
                found = names[head]
                break
        else:
            if (found := foreign.formulaic_name(head)) is None:
                raise KeyError(name)
        try:
            return reduce(getattr, attributes, found)
        except AttributeError:
            raise KeyError(name) from None

    def constants(self) -> str:
        """The caller's numbers, labels and short lists of them, which text alone does not show."""
        found = []
        for name, value in self.objects.items():
            value = value.tolist() if isinstance(value, np.ndarray) and value.size <= 20 else value
            members = value if isinstance(value, list | tuple) and len(value) <= 20 else [value]
            if all(isinstance(each, str) or labels.is_number(each) for each in members):
                found.append(f"{name} = {quoted(map(labels.native, members), 20)}")
        return ", ".join(found)

    def own_function(self, node: Node) -> Function | None:
        """The language's function that a node calls, unless the caller has redefined it."""
        name = tree.called(node)
        if name in ("np.where", "numpy.where") and len(node.children()) == 4:
            name = "ifelse"
        theirs = self.objects.get(name)
        library = str(getattr(theirs, "__module__", "")).split(".")[0]
        imported = library in _LIBRARIES or isinstance(theirs, np.ufunc)
        redefined = callable(theirs) and not imported and name not in ("C", "I")
        return None if redefined else FUNCTIONS.get(name)


def key_of(node: Node) -> str:
    """The name under which a table would hold this node's values."""
    if isinstance(node, tree.Name):
        return f"@{node.name}" if node.callers else node.name
    return f"@{node.text}"


def stored_key(node: Node, columns: Collection[Any]) -> str | None:
    if (key := key_of(node)) in columns:
        return key
    return f"@{key}" if f"@{key}" in columns else None  # a caller's d.x


def operands(node: Node) -> tuple[Node, ...]:
    """A node's children, less the name of a function that it calls."""
    return node.children()[bool(tree.called(node)) :]


def columns_in(node: Node, columns: Collection[Any]) -> list[str]:
    """Which of these columns an expression reads."""
    if (key := stored_key(node, columns)) is not None:
        return [key]
    return list(dict.fromkeys(n for child in operands(node) for n in columns_in(child, columns)))


class Expression:
    """A tree with what it learns from the first table: knots, levels and means."""

    def __init__(self, node: Node, namespace: Namespace) -> None:
        self.node, self.namespace = node, namespace
        self.memory: Memory = {
            part: dict(namespace.learned[part])
            for part in node.walk()
            if namespace.learned and part in namespace.learned
        }

    def __call__(self, table: pd.DataFrame) -> Vector:
        """A value for each row of a table of plain columns."""
        value = self.value(table)
        if isinstance(value, Vector):
            return value
        if np.ndim(value) == 0 and not callable(value):
            value = [None if v.is_missing(value) else value] * len(table)
        if np.shape(value) != (len(table),):
            raise SvyeffError(
                f"{self.node.text} must give one value for each of the {len(table):,} rows, "
                f"not shape {np.shape(value)}. Compute that column first."
            )
        return Vector(tidy.plain_column(libraries.as_series(value)))

    def value(self, table: pd.DataFrame, probing: list[Node] | None = None) -> Any:
        try:
            with np.errstate(all="ignore"):
                return _Evaluator(table, self.namespace, self.memory, probing)(self.node)
        except (SvyeffError, MemoryError):
            raise
        except Exception as error:  # the caller's own functions may raise anything
            for name in columns_in(self.node, table.columns):
                labels.refuse_numbers_as_text(tidy.values_of(table[name]), name)
            raise SvyeffError(f"{self.node.text} cannot be computed: {error}.") from error

    def depends_on_other_rows(self, table: pd.DataFrame) -> bool:
        """Whether a row's value would change in other company, as its rank would."""
        culprits: list[Node] = []
        if any(map(self._is_foreign, self.node.walk())):
            self.value(table, culprits)
        return bool(culprits)

    def _is_foreign(self, node: Node) -> bool:
        kinds = tree.Call | tree.Attribute | tree.Subscript | tree.Code
        return isinstance(node, kinds) and self.namespace.own_function(node) is None

    def _functions(self) -> Iterator[Function]:
        return filter(None, map(self.namespace.own_function, self.node.walk()))

    @property
    def learns_early(self) -> bool:
        return any(function.learns_early for function in self._functions())

    @property
    def writes_gaps(self) -> bool:
        """Whether it names a missing value, so that a gap in its result is meant."""
        names = (node.name for node in self.node.walk() if isinstance(node, tree.Name))
        return any(name.split(".")[-1] in (*MISSING, "nan", "NaN") for name in names)

    @property
    def sees_gaps(self) -> bool:
        """Whether its result can be known although a column that it reads is missing."""
        logic = ("&", "|", "==", "!=", "^", *comparisons.MEMBERSHIP)
        return any(function.sees_gaps for function in self._functions()) or any(
            _asks_about_gaps(node) or set(getattr(node, "operators", ())) & set(logic)
            for node in self.node.walk()
        )


def _last_name(node: Node) -> str:
    """The method or function that a node calls, without what precedes a dot."""
    function = node.function if isinstance(node, tree.Call) else None
    return function.name.split(".")[-1] if isinstance(function, tree.Name | tree.Attribute) else ""


def _asks_about_gaps(node: Node) -> bool:
    return _last_name(node) in foreign.SEES_GAPS or "na" in dict(getattr(node, "keywords", ()))


@dataclass
class _Evaluator:
    table: pd.DataFrame
    namespace: Namespace
    memory: Memory
    probing: list[Node] | None  # collects the calls that depend on other rows

    def __call__(self, node: Node) -> Any:
        if isinstance(node, tree.Constant):
            return node.value
        if (key := stored_key(node, self.table.columns)) is not None:
            return Vector(tidy.values_of(self.table[key]))
        match node:
            case tree.Name(name):
                return self.namespace.value(name)
            case tree.Unary(symbol, operand):
                return operators.unary(symbol, self(operand))
            case tree.Operation():
                return self._operation(node)
            case tree.Listed(items, is_tuple):
                return (tuple if is_tuple else list)(map(self, items))
            case tree.Call() if function := self.namespace.own_function(node):
                arguments, keywords = self._arguments(node)
                if ours := keywords.keys() & {"memory", "messages"}:
                    raise Meaningless(f"{tree.called(node)}() has no argument {ours.pop()!r}")
                if function.remembers:
                    keywords["memory"] = self.memory.setdefault(node, {})
                if function.warns:
                    keywords["messages"] = self.namespace.messages
                result = self._own_call(node, function, arguments, keywords)
                self._warn_of_rounding(node, arguments, result)
                return result
            case tree.Subscript(target, index) if self._may_count_from_one(target, index):
                return operators.subscript(self(target), self(index))
        return self._python(node)

    def _may_count_from_one(self, target: Node, index: Node) -> bool:
        """Whether this indexes a column or one of R's own lists, and not by a condition."""
        is_rs = self.namespace.own_function(target) or stored_key(target, self.table.columns)
        if not is_rs or isinstance(index, tree.Code) or index == tree.Constant(0):
            return False
        return not v.is_logical(self(index))

    def _own_call(
        self, node: Node, function: Function, arguments: list[Any], keywords: dict[str, Any]
    ) -> Any:
        try:
            return function.compute(*arguments, **keywords)
        except TypeError as error:
            if "argument" not in str(error):
                raise
            reason = str(error).split("()", 1)[-1].strip()
            reason = "does not take so many arguments here" if "were given" in reason else reason
            raise Meaningless(f"{tree.called(node)}() {reason}") from error

    def _operation(self, node: tree.Operation) -> Any:
        negated = (getattr(operand, "operator", "") == "-" for operand in node.operands)
        if node.operators[0] in "&|" and any(negated):
            raise Meaningless("'-' changes a number's sign. To negate a condition, write !")
        left, result = self(node.operands[0]), None
        for symbol, operand in zip(node.operators, node.operands[1:], strict=True):
            right = self(operand)
            if symbol in comparisons.COMPARISONS or symbol in ("in", "not in"):
                holds = comparisons.compare(symbol, left, right, self.namespace.messages)
                # Python's chain: a < b < c is a < b and b < c.
                result = holds if result is None else operators.binary("&", result, holds)
                left = right
            elif symbol == "%in%":
                left = result = comparisons.compare(symbol, left, right, self.namespace.messages)
            else:
                result = operators.binary(symbol, left, right)
                self._warn_of_rounding(node, [left, right], result)
                left = result
        return result

    def _warn_of_rounding(self, node: Node, given: list[Any], result: Any) -> None:
        """Whatever makes floats or bins of long integers has lost their last digits."""
        values = result.values if isinstance(result, Vector) else result
        is_float = isinstance(values, float) or getattr(values, "dtype", None) == np.float64
        is_inexact = is_float or tree.called(node) in ("cut", "findInterval")
        is_exact = tree.called(node) in _EXACT or {*getattr(node, "operators", ())} & _EXACT
        if is_inexact and not is_exact and any(map(v.has_long_integers, given)):
            self.namespace.messages.warn(
                f"{node.text} rounds integers of 16 digits or more, so it cannot tell close "
                "identifiers apart. If that matters, compute the column in pandas first."
            )

    def _arguments(self, call: tree.Call) -> tuple[list[Any], dict[str, Any]]:
        arguments, keywords = [], {name: self(value) for name, value in call.keywords}
        for node in call.arguments:
            if not isinstance(node, tree.Unary) or node.operator not in ("*", "**"):
                arguments.append(self(node))
            elif node.operator == "*":
                arguments += self(node.operand)
            else:
                keywords |= self(node.operand)
        return arguments, keywords

    def _python(self, node: Node) -> Any:
        """A run such as x.groupby(g).transform("mean") goes to Python in one piece."""
        memory = self.memory.setdefault(node, {})
        if "value" in memory:
            return memory["value"]
        root, steps = self._chain(node)
        inputs = [root, [self._step_inputs(step) for step in steps]]
        if isinstance(node, tree.Code):
            root = eval(node.source, {})  # the user's own code, as in any formula
            steps, inputs = [node], [root, [([self(name) for name in node.names], {})]]
        names = {step.name for step in steps if isinstance(step, tree.Attribute)}
        # An index must stay whole, and astype(str) should write 2, not 2.0.
        as_stored = bool(names & {"astype", "cat"}) or isinstance(node, tree.Subscript)

        def follow(value: Any, given: list[Any]) -> Any:
            for step, operand in zip(steps, given, strict=True):
                if isinstance(step, tree.Attribute):
                    value = getattr(value, step.name)
                elif isinstance(step, tree.Subscript):
                    value = value[operand]
                elif getattr(value, "__is_stateful_transform__", False):
                    value = value(*operand[0], **operand[1], _state=memory.setdefault("state", {}))
                else:
                    value = value(*operand[0], **operand[1])
            return value

        def compute(given: list[Any]) -> Any:
            return foreign.call(follow, given, _asks_about_gaps(node), as_stored)

        if (names | {_last_name(node)}) & foreign.COMPARES:
            inputs = foreign.snapped(inputs)
        result = compute(inputs)
        if not foreign.vectors_in(inputs):
            return result
        if not isinstance(result, Vector):  # a statistic, such as x.mean()
            memory["value"] = result
        elif self.probing is not None and foreign.depends_on_other_rows(compute, inputs, result):
            self.probing.append(node)
        return result

    def _chain(self, node: Node) -> tuple[Any, list[Node]]:
        """The object that a run of calls, attributes and subscripts starts from, and the run."""
        steps: list[Node] = []
        while isinstance(node, tree.Call | tree.Attribute | tree.Subscript):
            # A method that looks at missing values is computed apart from its neighbours.
            apart = _asks_about_gaps(node) or (len(steps) == 2 and _asks_about_gaps(steps[0]))
            built_in = self.namespace.own_function(node) is not None
            if steps and (apart or built_in or stored_key(node, self.table.columns)):
                break
            steps.append(node)
            if name := tree.called(node):
                return self.namespace.value(name), steps[::-1]
            node = node.children()[0]
        return (self(node) if steps else None), steps[::-1]

    def _step_inputs(self, step: Node) -> Any:
        if isinstance(step, tree.Call):
            return self._arguments(step)
        return self(step.index) if isinstance(step, tree.Subscript) else None
