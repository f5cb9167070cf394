"""A regression's response: its values, and what predicting it from other columns needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from svyeff._auxiliaries.auxiliary_model import PredictedVariable, Tables
from svyeff._auxiliaries.working_regression import Scale
from svyeff._base import Array, SvyeffError, TooFewRows, counted, labels, quoted, tidy
from svyeff._expressions import spelling, tree
from svyeff._formula.factor import SAMPLE, Variable
from svyeff._targets.setup import Setup, levels_of

MAX_CATEGORIES = 30


@dataclass(frozen=True)
class Response:
    name: str
    variables: Sequence[Variable]
    y: Array
    read: Callable[[pd.DataFrame, str], Array]  # y, on any rows
    unknown: PredictedVariable  # what is predicted where it is lacking
    is_logged: bool = False  # that is its log, in which its score is linear
    as_features: Callable[[Array], Array] = np.asarray  # for predicting a covariate from it
    event: str = ""  # how its labels are coded, in words
    levels: Sequence[Any] = ()
    trials: Array | None = None
    is_steep: bool = False  # its mean may grow exponentially, so that a few units hold most of it
    # How it is read where a frame, of some size, holds it for every unit.
    in_frame: Callable[[Tables, float], "Response"] | None = None

    @property
    def columns(self) -> list[str]:
        return [name for variable in self.variables for name in variable.columns]


def numeric_response(node: tree.Node, setup: Setup, family: Any) -> Response:
    """Numbers, or two labels of which the second is the event."""
    variable = Variable(node, setup.variables.namespace, setup.table)
    y, name, event = variable.values(setup.table), variable.name, ""
    read = variable.numbers
    if tidy.is_labels(y):
        levels = labels.occurring(y)
        if len(levels) > 2:
            raise SvyeffError(
                f"The response {name!r} holds the labels {quoted(levels)}. It must be numbers or "
                f"two labels: write I({name} == {levels[-1]!r}). Or give svymle_eff the family "
                "'ordinal' or 'multinomial'."
            )
        event = f"1 where {name} is {levels[-1]!r}, 0 where {levels[0]!r}"
        read = partial(_codes, variable, levels)
        y = read(setup.table, SAMPLE)
    family.support.check(y, name, family.name)
    _refuse_constant(y, name)
    support, is_logged = family.support, getattr(family, "is_logged", False)
    is_share = support.high == 1 or (support.low != 0 and np.isin(y, (0, 1)).all())
    scale: Scale = (
        "logit" if is_share else "log" if support.low == 0 and not is_logged else "identity"
    )
    unknown = PredictedVariable(name, (np.log(y) if is_logged else y)[:, None], scale)
    response = Response(name, [variable], y, read, unknown, is_logged, event=event)
    if scale != "log" and not is_logged:
        return response
    # A covariate predicted from a long-tailed response itself would be wild in the frame's tail.
    unit = float(np.quantile(y[y > 0], 0.01))
    return replace(response, as_features=lambda values: np.arcsinh(values / unit))


def grouped_response(node: tree.Call, setup: Setup) -> Response:
    """cbind(yes, no): the share of yes, out of their sum. No trials count for nothing."""
    parts = [Variable(part, setup.variables.namespace, setup.table) for part in node.arguments]
    name = spelling.label(node, setup.table.columns)

    def counts(table: pd.DataFrame, place: str) -> tuple[Array, Array]:
        yes, no = (part.numbers(table, place) for part in parts)
        for part, values in zip(parts, (yes, no), strict=True):
            if negative := int((values < 0).sum()):
                raise SvyeffError(
                    f"{part.name!r} is negative in {counted(negative, 'row')} of {place}. Write "
                    "cbind(successes, failures), and correct any missing codes."
                )
        trials = np.maximum(yes + no, 1e-100)
        return yes / trials, trials

    y, trials = counts(setup.table, SAMPLE)
    _refuse_constant(y, name)
    unknown = PredictedVariable(name, y[:, None], "logit")
    return Response(
        name, parts, y, lambda table, place: counts(table, place)[0], unknown, trials=trials
    )


def categorical_response(node: tree.Node, setup: Setup, is_ordered: bool) -> Response:
    variable = Variable(node, setup.variables.namespace, setup.table)
    variable.values(setup.table)  # refuses dates, and more than one column
    vector = variable.vector(setup.table)
    given, name = vector.values, variable.name
    values = tidy.as_labels(given)
    levels = labels.occurring(values)
    if len(levels) > MAX_CATEGORIES:
        raise SvyeffError(
            f"The response {name!r} has {len(levels):,} categories, and the limit is "
            f"{MAX_CATEGORIES}. Merge them, with cut() say."
        )
    y = labels.codes_among(values, levels).astype(float)
    _refuse_constant(y, name)
    if is_ordered and not _has_order(node, values, setup):
        raise SvyeffError(
            f"The response {name!r} has no order, which 'ordinal' needs. Write ordered(y, c(...)) "
            f"with its labels ({quoted(levels, 8)}) from lowest to highest, make it an ordered "
            "Categorical, or use 'multinomial'."
        )
    if vector.contrasts and vector.contrasts[0] is not None:
        raise SvyeffError(
            f"The response {name} takes no contrasts. Choose its reference with relevel(y, 'a')."
        )
    declared = levels_of(setup, variable, values) if _is_undeclared(given) else values.categories
    if empty := [level for level in declared if level not in levels]:
        is_reference = declared[0] in empty and not is_ordered
        setup.messages.warn(
            f"No row in the fit has the category {quoted(empty)} of {name}, so the model leaves "
            "it out"
            + f", and the reference is {levels[0]!r} instead" * is_reference
            + ". Merge it with another to keep it.",
            "lost reference" if is_reference else "empty category",
        )
    event = " < ".join(map(str, levels)) if is_ordered else f"each category against {levels[0]!r}"

    def indicators(codes: Array) -> Array:
        return (codes[:, None] == np.arange(len(levels))) * 1.0

    unknown = PredictedVariable(name, indicators(y), "logit", choices=tuple(np.arange(len(levels))))
    read, event = partial(_codes, variable, levels), f"{name}: {event}"
    return Response(name, [variable], y, read, unknown, False, indicators, event, levels)


def _is_undeclared(values: Any) -> bool:
    """Whether its levels are merely those that occur."""
    return not tidy.is_labels(values) or labels.is_text(values)


def _has_order(node: tree.Node, values: pd.Categorical, setup: Setup) -> bool:
    """Declared, or plain from rising numbers, from bins, or from levels that the formula lists."""
    levels = list(values.categories)
    lists_levels = isinstance(node, tree.Call) and (
        len(node.arguments) > 1 or "levels" in dict(node.keywords)
    )
    are_rising = all(isinstance(level, int | float) for level in levels) and levels == sorted(
        levels
    )
    written = tree.called(node) == "cut" or (tree.called(node) == "factor" and lists_levels)
    if isinstance(node, tree.Call) and node.arguments and not lists_levels and not are_rising:
        bare = node.arguments[0]  # ordered() alone would sort text by the alphabet
        if isinstance(bare, tree.Name) and bare.name in setup.table:
            is_text = labels.is_text(tidy.values_of(setup.table[bare.name]))
            return written or (bool(values.ordered) and not is_text)
    return bool(values.ordered) or are_rising or written


def _refuse_constant(y: Array, name: str) -> None:
    if y.min() == y.max():
        raise TooFewRows(
            f"The response {name!r} is constant in these rows, so there is nothing to "
            "model. Check the column and the domain."
        )


def _codes(variable: Variable, levels: list[Any], table: pd.DataFrame, place: str) -> Array:
    values = tidy.as_labels(variable.vector(table, place).values)
    if ((codes := labels.codes_among(values, levels)) < 0).any():
        unknown = quoted(labels.occurring(values[codes < 0]))
        raise SvyeffError(
            f"The response {variable.name!r} has the label {unknown} in {place}, which the "
            "sample lacks. Give both the same coding."
        )
    return codes.astype(float)
