"""Estimates and their intervals as a plot, with one axis for each kind of quantity."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from svyeff._base import SvyeffError
from svyeff.results.export import within_sections
from svyeff.results.fit import Table
from svyeff.results.plots import GREY, as_plain_text, new_figure

Reference = float | Literal["auto"] | None

_LEVEL = re.compile(r"\[.*?\]+(?=:|$)")


def layout(table: Table) -> pd.DataFrame:
    """For each parameter, the axis that it shares, and the value that its p-value tests.

    The levels of a factor share an axis, and so do domains, so that the eye can compare them.
    """
    found = table.parameters
    axes = list(found.names) if found.tests_zero else [""] * len(found.names)
    if table.sections and not any(s.context and s.context.cross for s in table.sections):
        axes = within_sections(table)
    null = (0.0 if found.null is None else found.null) if found.tests_zero else np.nan
    return pd.DataFrame({"axis": [_LEVEL.sub("", a) for a in axes], "null": null}, found.names)


def _references(given: Reference, nulls: pd.Series, are_ratios: bool) -> pd.Series:
    if given == "auto":
        return np.exp(nulls) if are_ratios else nulls
    if given is not None and not (isinstance(given, Real) and np.isfinite(given)):
        raise SvyeffError(f"reference={given!r} must be a number, 'auto', or None for no line.")
    if given is not None and are_ratios and float(given) <= 0:
        raise SvyeffError("Ratios are drawn on a log scale, so reference must be above 0.")
    return pd.Series(given, nulls.index, dtype=float)


def _draw_references(axes: Any, references: list[float]) -> None:
    """Each axis keeps its own scale, and shifts so that the references form one line."""
    drawn = [(panel, at) for panel, at in zip(axes, references, strict=True) if not np.isnan(at)]
    scales = [panel.xaxis.get_transform() for panel, _ in drawn]
    places = [s.transform([*p.get_xlim(), at]) for s, (p, at) in zip(scales, drawn, strict=True)]
    spans = np.reshape([place[:2] - place[2] for place in places], (-1, 2))
    reaches = np.abs(spans).max(axis=1)
    shared = spans / reaches[:, None]
    ends = np.array([shared.min(initial=0) - 0.04, shared.max(initial=0) + 0.04])
    for (panel, at), scale, place, reach in zip(drawn, scales, places, reaches, strict=True):
        panel.axvline(at, color="black", linewidth=0.9, linestyle="--")
        panel.set_xlim(scale.inverted().transform(place[2] + reach * ends))


def _unless_distant(panel: Any, reference: float) -> float:
    """A line that would take over half of the axis becomes an arrow that points to it."""
    low, high, at = panel.xaxis.get_transform().transform([*panel.get_xlim(), reference])
    if not max(low - at, at - high) > high - low:
        return reference
    is_left = at < low
    text = (
        f"\N{LEFTWARDS ARROW} {reference:g}" if is_left else f"{reference:g} \N{RIGHTWARDS ARROW}"
    )
    side = "left" if is_left else "right"
    panel.text(
        1 - is_left, 0.02, text, transform=panel.transAxes, ha=side, color=GREY, size="small"
    )
    return np.nan


def _fit_axis(panel: Any, rows: pd.DataFrame) -> None:
    """Older matplotlib overlooks the intervals when it fits a log axis."""
    values = rows[["estimate", "conf_low", "conf_high"]].to_numpy(dtype=float).ravel()
    values = values[np.isfinite(values) & ((values > 0) | (panel.get_xscale() != "log"))]
    if len(values):
        panel.ignore_existing_data_limits = True
        panel.update_datalim(np.column_stack([values, 0 * values]))
        panel.autoscale_view()


def _plain_log_ticks(panel: Any) -> None:
    """Numbers such as 0.5 and 2, where matplotlib would write powers of ten."""
    from matplotlib import ticker

    low, high = panel.get_xlim()
    narrow = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    wide = ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,), numticks=8)
    panel.xaxis.set_major_locator(narrow if high < 6 * low else wide)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.minorticks_off()


def intervals(
    tables: Mapping[str, pd.DataFrame],
    places: pd.DataFrame,
    alpha: float,
    reference: Reference,
    are_ratios: bool,
    labels: Mapping[str, str],
) -> Any:
    """`tables` are tidy ones by name, and `places` is their parameters' `layout`."""
    terms = list(dict.fromkeys(term for table in tables.values() for term in table.index))
    places = places[~places.index.duplicated()].loc[terms]
    places = places.assign(line=_references(reference, places["null"], are_ratios))
    groups = [group for _, group in places.groupby(["axis", "line"], sort=False, dropna=False)]
    step, sizes = len(tables) + 0.8, [len(group) for group in groups]
    height = 0.8 + 0.3 * len(groups) + 0.14 * step * len(terms)
    figure, axes = new_figure(len(groups), 1, (7, height), height_ratios=sizes)
    handles = {}
    for panel, group in zip(axes, groups, strict=True):
        panel.set_xscale("log" if are_ratios else "linear")
        middles = -step * np.arange(len(group))
        drawn = {name: table.reindex(group.index) for name, table in tables.items()}
        for j, (name, rows) in enumerate(drawn.items()):
            y = middles + (len(tables) - 1) / 2 - j
            colour = GREY if name.lower() == "ht" else f"C{j}"
            panel.hlines(y, rows["conf_low"], rows["conf_high"], colour)
            label = "HT" if name == "ht" else as_plain_text(name)
            (handles[label],) = panel.plot(rows["estimate"].to_numpy(), y, "o", color=colour)
        _fit_axis(panel, pd.concat(drawn))
        panel.set_yticks(middles, [as_plain_text(labels.get(term, term)) for term in group.index])
        panel.set_ylim(middles[-1] - step / 2, step / 2)
        panel.tick_params(axis="y", length=0)
        panel.spines["left"].set_visible(False)
    lines = [group["line"].iloc[0] for group in groups]
    if reference == "auto":
        lines = [_unless_distant(panel, at) for panel, at in zip(axes, lines, strict=True)]
    _draw_references(axes, lines)
    for panel in axes if are_ratios else ():
        _plain_log_ticks(panel)
    noun = "ratio" if are_ratios else "estimate"
    axes[-1].set_xlabel(f"{noun} and {100 * (1 - alpha):g}% interval")
    figure.legend(
        handles.values(), handles, loc="outside upper right", ncols=len(handles), frameon=False
    )
    return figure
