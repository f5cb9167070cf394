"""Hypotheses and contrasts: expressions whose names are a fit's parameters."""

from collections.abc import Callable, Collection, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, SvyeffError, quoted, suggestion
from svyeff._expressions import tree
from svyeff._expressions.evaluate import Expression, Namespace, columns_in, operands
from svyeff._expressions.spelling import Spellings
from svyeff._expressions.syntax import Parser, parse_with
from svyeff._expressions.tree import Node, uses_operator
from svyeff._expressions.values import numbers

_HUGE = 2.0**200  # a step that no constant can blur, and that divides exactly


def restrictions(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """R and q of `R @ params = q`, from text, a matrix, or a pair (R, q)."""
    if isinstance(hypothesis, list | tuple) and all(isinstance(part, str) for part in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        return _from_text(hypothesis, names)
    paired = isinstance(hypothesis, tuple) and np.ndim(hypothesis[0]) > 0
    matrix, values = hypothesis if paired else (hypothesis, 0.0)
    matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    if matrix.shape[1] != len(names) or np.size(values) not in (1, len(matrix)):
        raise SvyeffError(
            f"The hypothesis has shape {matrix.shape}, but it needs one column for "
            f"each of the {len(names)} parameters, and one value for each row."
        )
    return matrix, np.zeros(len(matrix)) + np.ravel(values)


def _statements(text: str, names: Sequence[str], role: str) -> list[tuple[Node, ...]]:
    """Each statement between commas, as the expressions that it sets equal."""
    try:
        nodes = parse_with(Parser.equations, text, (), role, Spellings(names))
    except SvyeffError as error:
        raise SvyeffError(f"{error} The parameters are {quoted(names, 12)}.") from None
    nodes = [item for n in nodes for item in (n.items if isinstance(n, tree.Listed) else [n])]
    statements = []
    for node in nodes:
        equal = isinstance(node, tree.Operation) and set(node.operators) == {"=="}
        statements.append(node.children() if equal else (node,))
        for side in statements[-1]:
            _refuse_other_names(side, names, f"The {role} {text!r}")
    return statements


def _refuse_other_names(node: Node, names: Sequence[str], subject: str) -> None:
    if uses_operator(node, "<", "<=", ">", ">=", "!=", "==") or uses_operator(node, "&", "|"):
        raise SvyeffError(
            f"{subject} may only set functions of the parameters equal, with commas between "
            "statements. Tests are two-sided."
        )
    if isinstance(node, tree.Name) and list(names).count(node.name) > 1:
        raise SvyeffError(
            f"{subject} names {node.name}, but two parameters have that name. Rename the column."
        )
    if isinstance(node, tree.Name) and node.name in (*names, "pi", "np.pi", "np.e"):
        return
    known = not tree.called(node) or Namespace().own_function(node) or "np." in tree.called(node)
    if not known or isinstance(node, tree.Name | tree.Subscript | tree.Attribute | tree.Code):
        raise SvyeffError(
            f"{subject} names {node.text}, which is not among the parameters "
            f"{quoted(names, 12)}. {suggestion(node.text, names)}".strip()
        )
    for child in operands(node):
        try:
            _refuse_other_names(child, names, subject)
        except SvyeffError:
            if tree.called(node) and (meant := suggestion(node.text, names)):
                raise SvyeffError(
                    f"{subject} names {node.text}, which is not among the parameters "
                    f"{quoted(names, 12)}. {meant}"
                ) from None
            raise


def _values(node: Node, names: Sequence[str], points: Array) -> Array:
    """The expression at each row of `points`, which has a column for each name."""
    table = pd.DataFrame(points, columns=pd.Index(names, dtype=object))
    return numbers(Expression(node, Namespace())(table))


def _keeps_linearity(node: Node, names: set[str]) -> bool:
    varies = [bool(columns_in(child, names)) for child in operands(node)]
    if not any(varies):
        return True
    if isinstance(node, tree.Operation) and set(node.operators) <= {"*", "/"}:
        return sum(varies) == 1 and ("*", *node.operators)[varies.index(True)] == "*"
    return uses_operator(node, "+", "-") or getattr(node, "operator", "") in ("+", "-")


def _is_linear(node: Node, names: set[str]) -> bool:
    return _keeps_linearity(node, names) and all(_is_linear(c, names) for c in operands(node))


def _from_text(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    """`a = b = 0` is two constraints, and a lone expression is tested against zero."""
    place, rows = {name: j for j, name in enumerate(names)}, []

    def line(node: Node) -> Array:
        """Its coefficients, then its constant."""
        if not _is_linear(node, set(place)):
            raise SvyeffError(
                f"The hypothesis {text!r} is not linear in the parameters. Write it like "
                "'a = 0, b - 2 * c = 1', or use contrast()."
            )
        used = columns_in(node, place)
        *moved, constant = _values(node, used, _HUGE * np.eye(len(used) + 1)[:, :-1])
        found = np.zeros(len(names) + 1)
        found[[place[name] for name in used]] = (np.array(moved) - constant) / _HUGE
        found[-1] = constant
        return found

    for sides in _statements(text, names, "hypothesis"):
        lines = [line(side) for side in sides]
        if len(lines) == 1:
            rows += lines
        elif constants := [row for row in lines if not row[:-1].any()]:
            rows += [row - constants[-1] for row in lines if row is not constants[-1]]
        else:
            rows += [first - second for first, second in pairwise(lines)]
    matrix = np.array(rows)
    if not np.isfinite(matrix).all() or not matrix[:, :-1].any(axis=1).all():
        raise SvyeffError(
            f"Part of the hypothesis {text!r} says nothing about the parameters "
            f"{quoted(names, 12)}. Write it like 'a = 0, b - 2 * c = 1'."
        )
    return matrix[:, :-1], -matrix[:, -1]


def is_log(text: str, names: Sequence[str], logs: Collection[str]) -> bool:
    """Whether a contrast is a sum of logs, given which of the parameters are."""

    def holds(node: Node) -> bool:
        if isinstance(node, tree.Name):
            return node.name in logs
        if name := tree.called(node):
            return name.removeprefix("np.") in ("log", "logit", "qlogis")
        varying = [child for child in operands(node) if columns_in(child, names)]
        return _keeps_linearity(node, set(names)) and all(map(holds, varying))

    return holds(_statements(text, names, "contrast")[0][0])


def as_function(text: str, names: Sequence[str]) -> tuple[Callable[[Array], float], float | None]:
    """An expression in the parameters, such as 'exp(a) / b', and any value after its '='."""
    (node, *nulls), *others = _statements(text, names, "contrast")
    used = columns_in(node, names)
    if others or not used or len(nulls) > 1 or any(columns_in(side, names) for side in nulls):
        raise SvyeffError(
            f"The contrast {text!r} must be one expression in the parameters "
            f"{quoted(names, 12)}, such as 'exp(a) / b' or 'a / b = 1'. Give a list for several."
        )
    places = [list(names).index(name) for name in used]
    null = float(_values(nulls[0], [], np.zeros((1, 0)))[0]) if nulls else None
    return lambda params: float(_values(node, used, params[None, places])[0]), null
