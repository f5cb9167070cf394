"""Conditions that define a domain, on the sample and on a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, counted, labels, libraries, tidy
from svyeff._base.caller import caller_variables
from svyeff._expressions import tree
from svyeff._expressions.evaluate import Expression
from svyeff._expressions.syntax import parse_expression
from svyeff._expressions.values import Vector, truth
from svyeff._expressions.variables import Variables

_SUBSET = "in the subset"

ROWS_GIVEN = "the rows given"


@dataclass(frozen=True)
class Rule:
    """An expression that means the same on a frame, with the types of the columns it reads."""

    expression: Expression
    template: pd.DataFrame


@dataclass(frozen=True)
class Condition:
    """Who is in a domain. With a `rule`, a frame can say so too."""

    label: str
    inside: Array  # for each row of the sample
    unknown: Array  # membership is missing, so the row is out
    rule: Rule | None = None
    level: Any = None  # what the rule must give, if not True

    def on_frame(self, table: pd.DataFrame) -> tuple[Array, Array]:
        """`inside` and `unknown`, for a table like the rule's template."""
        assert self.rule is not None
        answer = self.rule.expression(table)
        if self.level is None:
            return truth(answer) == 1, answer.missing()
        return labels.codes_among(
            tidy.as_labels(answer.values), [self.level]
        ) == 0, answer.missing()


def computed(
    node: tree.Node,
    source: tidy.Source,
    rows: Array | None,
    scope: Mapping[str, Any],
    role: str,
    messages: Messages,
) -> tuple[Any, Rule | None]:
    """An expression on these rows, as a plain column that is missing on all others."""
    variables = Variables(source, scope, messages)
    names = variables.add([node], role, with_index=role == _SUBSET)
    expression, table = Expression(node, variables.namespace), variables.table(rows)
    value = expression.value(table)
    if not isinstance(value, Vector) and not isinstance(node, tree.Constant) and not np.ndim(value):
        cause = "For a row's largest value write pmax()" if names else "It uses no column"
        raise SvyeffError(f"{node.text!r} ({role}) is the same for every row. {cause}.")
    vector = value if isinstance(value, Vector) else expression(table)
    if len(vector.keys) > 1:
        raise SvyeffError(f"{node.text} ({role}) must be one column, not {len(vector.keys)}.")
    values = vector.values.ravel() if vector.keys else vector.values
    if rows is not None:
        values = spread(values, rows, len(source.data))
    # A statistic of the sample, or one of the caller's arrays, would mean nothing on a frame.
    portable = (
        bool(names)
        and all(name in source.data.columns for name in names)
        and not any("value" in memory for memory in expression.memory.values())
        and not expression.depends_on_other_rows(table)
    )
    return values, Rule(expression, table.head(0).copy()) if portable else None


def spread(values: Any, rows: Array, count: int) -> Any:
    """A plain column in these rows of `count`, which is missing in the others."""
    places = np.full(count, -1)
    places[rows] = np.arange(len(rows))
    values = pd.array(values) if values.dtype.kind in "biu" else values
    return pd.api.extensions.take(values, places, allow_fill=True)


def as_condition(
    spec: Any,
    source: tidy.Source,
    rows: Array | None,
    scope: Mapping[str, Any],
    messages: Messages,
    ones_are_true: bool = False,
) -> Condition:
    """From text, a function of the data, or a boolean array; within these rows."""
    data, rule = source.data, None
    if isinstance(spec, str):
        whole_name = spec in data.columns
        node = tree.column(spec) if whole_name else parse_expression(spec, data.columns, "subset")
        if isinstance(node, tree.Unary) and node.operator == "-":  # query's "not"
            node = replace(node, operator="~")
        label, ones_are_true = spec, ones_are_true or tree.uses_operator(node, "*")
        values, rule = computed(node, source, rows, scope, _SUBSET, messages)
        if rule and (constants := rule.expression.namespace.constants()):
            label = f"{spec} with {constants}"
    else:
        label, visible = ROWS_GIVEN, data if rows is None else data.iloc[rows]
        given = spec(visible.copy()) if callable(spec) else spec
        given = libraries.unwrapped(given)
        if rows is not None and np.shape(given) == (len(rows),):
            part, given = tidy.aligned(given, visible.index, "subset"), np.full(len(data), None)
            given[rows] = part
        values = tidy.plain_column(tidy.aligned(given, data.index, "subset"))
    present = labels.occurring(values) if tidy.is_labels(values) else values[~pd.isna(values)]
    is_logical = values.dtype.kind == "b" or all(isinstance(v, bool) for v in present[:3])
    if not is_logical and not (
        ones_are_true and not tidy.is_labels(values) and np.isin(present, (0, 1)).all()
    ):
        raise SvyeffError(
            f"The subset {label!r} gives {'labels' if tidy.is_labels(values) else 'numbers'}, "
            "not True or False. Write a comparison, such as 'age >= 18'."
        )
    holds = truth(Vector(values))
    return Condition(label, holds == 1, np.isnan(holds), rule)


def membership(
    spec: Any,
    source: tidy.Source,
    rows: Array | None,
    needed: Array,
    role: str,
    member: str,
    messages: Messages,
) -> Array:
    """A yes or no that every `needed` row must have, and some must have as yes."""
    try:
        found = as_condition(spec, source, rows, caller_variables(), messages, ones_are_true=True)
    except SvyeffError as error:
        text = str(error)
        if "not True or False" in text:
            name = spec if isinstance(spec, str) else "answer"
            text = f'It is neither True and False nor 1 and 0. Compare it, as in "{name} == 1".'
        raise SvyeffError(f"{role} must say who is a {member}. {text}") from error
    if isinstance(spec, str) and spec.lstrip().startswith("~") and spec not in source.data:
        rest = spec.lstrip()[1:].strip()
        messages.warn(
            f"{role}={spec!r} is read as 'not {rest}', so each {member} is a row where that is "
            f"false. In R the ~ would only mark a formula. Write {rest!r} for R's meaning, or "
            f"'!{rest}' to confirm this one."
        )
    if unknown := int((found.unknown & needed).sum()):
        raise SvyeffError(
            f"{role} is missing in {counted(unknown, 'row')}. Make it True for each {member}, "
            "and False for all others."
        )
    if not (found.inside & needed).any():
        raise SvyeffError(f"{role} is true in no row, so there is no {member}. Check it.")
    return found.inside
