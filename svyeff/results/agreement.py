"""Kappa, correlations and Cronbach's alpha: functions of a table's cells or of covariances.

Each gives its names, its values and their derivatives, for the delta method.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy.linalg import block_diag

from svyeff._base import Array, Messages, SvyeffError, labels, quoted, require_choice
from svyeff._base.errors import raised
from svyeff._inference.interval_warnings import warn_of_odd_intervals
from svyeff.results.estimates import Estimates
from svyeff.results.fit import Context, Section, Table

KappaWeights = Literal["linear", "quadratic"]


class Measure(NamedTuple):
    names: list[str]
    values: Array
    gradient: Array  # (measures, the fit's parameters)
    scale: str  # of their intervals, which keeps those in range
    steps: str = ""  # the declared levels of a weighted kappa, which pooled ones must share


def kappa(weights: KappaWeights | None, context: Context, cells: Array) -> Measure:
    """1 - sum(d p) / sum(d r c), for shares p, their margins r and c, and disagreements d.

    Cohen (1960, 1968). Levels are matched by their labels.
    """
    if context.cross is None or len(axes := context.cross.axes) != 2:
        raise SvyeffError("kappa() needs a table of two variables, as '~ first + second' gives.")
    down, across = (
        _places(axes) if weights is None else _on_one_scale(axes, context.equations.scales)
    )
    gaps = np.abs(down[:, None] - across) * 1.0
    if weights is not None:
        require_choice("weights", weights, get_args(KappaWeights))
    d = {None: np.sign(gaps), "linear": gaps, "quadratic": gaps**2}[weights]
    p = cells.reshape(d.shape) / cells.sum()
    by_row, by_column = d @ p.sum(axis=0), p.sum(axis=1) @ d
    seen, by_chance = (d * p).sum(), p.sum(axis=1) @ by_row
    slopes = (seen * (by_row[:, None] + by_column) / by_chance - d) / by_chance
    gradient = (slopes - (slopes * p).sum()).reshape(1, -1) / cells.sum()
    declared: list[Any] = max(context.equations.scales, key=len, default=[])
    steps = quoted(declared, 100) * bool(weights)
    return Measure(["kappa"], np.array([1 - seen / by_chance]), gradient, "fisher", steps)


def _places(axes: dict[str, list[Any]]) -> list[Array]:
    """Each variable's levels, as places in a list of the levels of both. True is 1."""
    first, second = ([v * 1 if isinstance(v, bool) else v for v in own] for own in axes.values())
    among_first = labels.positions(second, first)
    if (among_first < 0).all():
        raise SvyeffError(
            f"{quoted(axes)} share no level: they have {quoted(first)} and {quoted(second)}. "
            "Give both the same labels."
        )
    return [np.arange(len(first)), among_first]


def _on_one_scale(axes: dict[str, list[Any]], scales: list[list[Any]]) -> list[Array]:
    """Places in a declared order, in which a level that nobody chose still counts; or numbers."""
    _places(axes)
    if not scales and all(isinstance(v, int | float) for own in axes.values() for v in own):
        return [np.array(own, dtype=float) for own in axes.values()]
    scale = max(scales, key=len, default=[])
    each = [labels.positions(own, scale) for own in (*axes.values(), *scales)]
    if min(own.min() for own in each) < 0 or any((np.diff(own) < 0).any() for own in each[2:]):
        raise SvyeffError(
            f"Weighted kappa needs one order for the levels of {quoted(axes)}. Use numbers, or "
            "write ordered(a, c(...)) for each, with the labels from lowest to highest."
        )
    return each[:2]


def _covariances(context: Context) -> tuple[list[str], dict[tuple[int, int], int]]:
    """The variables, and the place of each pair's covariance."""
    pairs = getattr(context.model, "equations", None) and getattr(context.equations, "pairs", None)
    if pairs is None or pairs.max() < 1:
        raise SvyeffError("This needs svyvar_eff of two or more variables, as in '~ a + b'.")
    places = {(j, k): place for place, (j, k) in enumerate(pairs.T.tolist())}
    return context.model.listed_names[: pairs.max() + 1], places


def correlations(context: Context, values: Array) -> Measure:
    """cov(a, b) / sqrt(var(a) var(b))."""
    variables, place = _covariances(context)
    pairs = list(combinations(range(len(variables)), 2))
    found, gradient = np.empty(len(pairs)), np.zeros((len(pairs), len(values)))
    for row, (j, k) in enumerate(pairs):
        gradient[row, place[j, k]] = per_spread = 1 / np.sqrt(values[j] * values[k])
        found[row] = values[place[j, k]] * per_spread
        gradient[row, [j, k]] = -found[row] / (2 * values[[j, k]])
    return Measure([f"{variables[j]}:{variables[k]}" for j, k in pairs], found, gradient, "fisher")


def alpha(context: Context, values: Array) -> Measure:
    """k / (k - 1) (1 - the sum of k items' variances / the variance of their sum)."""
    count = len(_covariances(context)[0])
    is_variance = np.arange(len(values)) < count
    in_sum = 2.0 - is_variance
    of_items, of_sum, factor = values[:count].sum(), in_sum @ values, count / (count - 1)
    ratio = of_items / of_sum if of_sum > 1e-10 * of_items else np.nan  # the sum is constant
    gradient = factor * (ratio * in_sum - is_variance) / of_sum
    return Measure(["alpha"], np.array([factor * (1 - ratio)]), gradient[None], "1 - log")


Measuring = Callable[[Context, Array], Measure]
CORRELATIONS, ALPHA = ("Correlations", correlations), ("Cronbach's alpha", alpha)


def kappa_of(weights: KappaWeights | None) -> tuple[str, Measuring]:
    return "Kappa" + f", with {weights} weights" * bool(weights), partial(kappa, weights)


def measured(table: Table, title: str, measure: Measuring, as_r: bool) -> Estimates:
    """The measure in each of a table's domains, with their joint covariance."""
    found, messages, each, sections = table.parameters, Messages(), [], []
    cuts = np.cumsum([len(section.names) for section in table.sections])[:-1]
    like = next(section.context for section in table.sections if section.context)
    for section, values in zip(table.sections, np.split(found.values, cuts), strict=True):
        with np.errstate(all="ignore"):
            each.append(own := measure(section.context or like, values))
        sections.append(Section(None, own.names, section.prefix, section.levels))
    names = [section.prefix + name for section in sections for name in section.names]
    values = np.concatenate([own.values for own in each])
    values[~np.isfinite(values)] = np.nan
    gradient = np.nan_to_num(block_diag(*(own.gradient for own in each)), posinf=0, neginf=0)
    derived = found.derived(names, gradient, np.zeros(len(names)), values)
    scales = None if as_r else np.full(len(names), each[0].scale)
    derived = replace(derived, null=None, scales=scales, counts=None, design_df=found.design_df)
    if (unknown := np.isnan(values)).any():
        messages.warn(
            f"{quoted(np.array(names)[unknown])} is NaN, since a variable or a sum is constant in "
            "those rows, or they have no estimate."
        )
    warn_of_odd_intervals(derived, messages)
    return Estimates(
        Table(
            f"{title}: {table.title.partition(': ')[2]}",
            derived,
            messages=table.messages + raised(messages),
            sections=tuple(sections),
            logs=(False,) * len(names),
            analysis=(*table.analysis, title, each[0].steps),
        )
    )
