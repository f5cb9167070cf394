"""New columns for a design, and for its frame where they can be worked out there."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Messages, SvyeffError, libraries, tidy
from svyeff._base.caller import caller_variables
from svyeff._design.conditions import Rule, computed, spread
from svyeff._design.design import Design
from svyeff._expressions import tree
from svyeff._expressions.syntax import parse_expression


def assigned(design: Design, name: str, value: Any) -> Design:
    used = {*(design.domain_columns or ())}
    for condition in design.frame.conditions if design.frame else ():
        used |= set(condition.rule.template if condition.rule else ())
    if name in used or (design.frame and name == design.frame.counts):
        raise SvyeffError(
            f"Column {name!r} defines the domain or the frame, so it cannot be replaced. Give "
            "the new column another name, or assign it before subset()."
        )
    messages = Messages()
    values, rule = _values(design, name, value, messages)
    frame = design.frame and design.frame.with_column(name, rule)
    if design.frame and frame and name not in frame.source.columns:
        if name in design.frame.source.columns:
            messages.note(
                f"The new {name!r} cannot be worked out in the frame, which no longer has it."
            )
        elif isinstance(value, str) and rule is None:
            messages.note(
                f"The frame lacks {name!r}, which rests on the sample, as its mean would."
            )
    source = design.source.with_column(name, values)
    return replace(design, source=source, frame=frame, messages=design.messages + messages)


def _computed(design: Design, name: str, text: str, messages: Messages) -> tuple[Any, Rule | None]:
    """A leading ~ negates a condition. Before anything else it is R's mark of a formula."""

    def parsed(text: str) -> tree.Node:
        columns = design.data.columns
        return tree.column(text) if text in columns else parse_expression(text, columns, "column")

    def value(node: tree.Node) -> tuple[Any, Rule | None]:
        rows = design.domain_rows
        return computed(node, design.source, rows, caller_variables(), f"in {name}", messages)

    if not text.startswith("~") or text in design.data.columns:
        return value(parsed(text))
    rest = text[1:].strip()
    whole = tree.Unary("~", parsed(rest)) if rest in design.data.columns else parsed(text)
    first = value(next(n.operand for n in whole.walk() if isinstance(n, tree.Unary)))[0]
    if first.dtype.kind == "b":
        return value(whole)
    if rest in design.data.columns and set(pd.Series(first).dropna()) <= {0, 1}:
        raise SvyeffError(
            f"{text!r} could mean {rest} itself, or its opposite. Write {rest!r} or '!{rest}'."
        )
    return value(parsed(rest))


def _values(design: Design, name: str, value: Any, messages: Messages) -> tuple[Any, Rule | None]:
    data, rows = design.data, design.domain_rows
    if isinstance(value, str):
        text = value.strip().removeprefix("~")
        try:
            return _computed(design, name, value.strip(), messages)
        except SvyeffError as error:
            if not re.fullmatch(r"[\w -]+", text):
                raise
            raise SvyeffError(f'{error} For the text itself, write "{text!r}".') from None
    visible = data if rows is None else data.iloc[rows]
    value = value(visible.copy()) if callable(value) else value
    value = libraries.unwrapped(value)
    if np.ndim(value) == 0:
        return value, None
    if rows is None or len(value) != len(rows):
        return tidy.aligned(value, data.index, name).array, None
    return spread(
        tidy.plain_column(tidy.aligned(value, visible.index, name)), rows, len(data)
    ), None
