"""Plots of weighted data, each on one panel. None draws more marks for more rows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svyeff._base import Array
from svyeff._base.arrays import effective_rows
from svyeff.results.plots import BLUE, GREY, ORANGE, as_plain_text

_MAX_BINS, _MAX_POINTS, _GRID = 60, 3_000, 200
_TAIL = 0.001  # of the weight, which may lie off each end of an axis
_FAR = 0.5  # of the bulk's range; values further out than this would squeeze it
_LOCAL_ROWS = 5  # the fewest, in effect, under a point of a smoother


def weighted_quantiles(values: Array, w: Array, shares: Sequence[float] | Array) -> Array:
    order = np.argsort(values)
    running = w[order].cumsum()
    places = np.searchsorted(running, np.multiply(shares, running[-1] * (1 - 1e-12)))
    return values[order[places]]


class Span(NamedTuple):
    """The range that an axis shows."""

    low: float
    high: float
    beyond: float  # the share of the weight that is outside it

    @classmethod
    def of(cls, values: Array, w: Array) -> "Span":
        low, high = weighted_quantiles(values, w, [_TAIL, 1 - _TAIL])
        inside = np.abs(values - (low + high) / 2) <= (0.5 + _FAR) * (high - low or np.inf)
        low, high = values[inside].min(), values[inside].max()
        margin = 0.5 * (low == high)
        return cls(low - margin, high + margin, float(w[~inside].sum() / w.sum()))

    def holds(self, values: Array) -> Array:
        return (self.low <= values) & (values <= self.high)

    def label(self, name: str) -> str:
        off = f" ({100 * self.beyond:.1g}% off the axis)" * (self.beyond > 0)
        return as_plain_text(name) + off


def bin_edges(y: Array, w: Array, span: Span) -> Array:
    """Freedman and Diaconis's width, for the effective rows. Whole numbers get whole bins."""
    low, high = weighted_quantiles(y, w, [0.25, 0.75])
    reach = span.high - span.low
    width = np.clip(2 * (high - low) / effective_rows(w) ** (1 / 3), reach / _MAX_BINS, reach / 5)
    if (y == np.round(y)).all():
        width = np.ceil(width)
        return np.ceil(span.low) - 0.5 + width * np.arange(np.floor(reach / width) + 2)
    return np.linspace(span.low, span.high, int(np.ceil(reach / width)) + 1)


def histogram(panel: Any, y: Array, w: Array, edges: Array) -> None:
    shares = np.histogram(y, edges, weights=w)[0] / w.sum()
    panel.bar(
        edges[:-1], shares, np.diff(edges), align="edge", color=BLUE, edgecolor="white", lw=0.4
    )
    panel.set_ylabel("share of the population")


def _name_levels(panel: Any, levels: Sequence[Any]) -> None:
    texts = [as_plain_text(level) for level in levels]
    slant = {"rotation": 45, "ha": "right"} if len(texts) * max(map(len, texts)) > 50 else {}
    panel.set_xticks(range(len(texts)), texts, **slant)


def bars(panel: Any, tables: Mapping[str, pd.DataFrame], levels: Sequence[Any]) -> None:
    """Each table has a series of bars: a row for each level, with its estimate and interval."""
    width = 0.8 / len(tables)
    for j, (name, table) in enumerate(tables.items()):
        at = np.arange(len(levels)) - 0.4 + (j + 0.5) * width
        colour = BLUE if len(tables) == 1 else f"C{j}"
        panel.bar(at, table["estimate"], width, color=colour, label=as_plain_text(name))
        panel.vlines(at, table["conf_low"], table["conf_high"], "black", linewidth=1)
    _name_levels(panel, levels)
    panel.set_ylabel("share, with its 95% interval")


def boxes(panel: Any, y: Array, w: Array, codes: Array, levels: Sequence[Any]) -> None:
    """Quartiles, with whiskers at the 5th and 95th percentiles."""
    keys, present = ("whislo", "q1", "med", "q3", "whishi"), np.unique(codes)
    each = (
        weighted_quantiles(y[codes == code], w[codes == code], [0.05, 0.25, 0.5, 0.75, 0.95])
        for code in present
    )
    stats = [dict(zip(keys, own, strict=True)) for own in each]
    style = {"color": ORANGE, "linewidth": 1.8}
    panel.bxp(
        stats,
        positions=present,
        widths=0.55,
        showfliers=False,
        medianprops=style,
        manage_ticks=False,
    )
    _name_levels(panel, levels)
    panel.set_xlim(-0.6, len(levels) - 0.4)


def cloud(panel: Any, x: Array, y: Array, w: Array, spans: tuple[Span, Span]) -> None:
    """Circles whose areas are the weights; for many rows, cells shaded by their weight."""
    shown = spans[0].holds(x) & spans[1].holds(y)
    if len(x) <= _MAX_POINTS:
        sizes = 25 * w / w.mean() / max(len(x) / 500, 1) ** 0.5
        panel.scatter(x[shown], y[shown], np.minimum(sizes[shown], 600), GREY, alpha=0.35, lw=0)
        return
    extent = *spans[0][:2], *spans[1][:2]
    bins = 45, 30
    cells, xs, ys = np.histogram2d(x, y, bins, [extent[:2], extent[2:]], weights=w)
    shades = np.sqrt(np.where(cells > 0, cells, np.nan)).T
    panel.pcolormesh(xs, ys, shades, cmap="Greys", vmin=-0.12 * np.nanmax(shades), rasterized=True)


def smoothed(x: Array, y: Array, w: Array, span: Span) -> tuple[Array, Array]:
    """The weighted local linear mean of y, with a normal kernel, from sums in narrow bins.

    The bandwidth falls with the fifth root of the effective rows. It is NaN where rows are too few.
    """
    inside = span.holds(x)
    x, y, w = (x[inside] - span.low) / (span.high - span.low), y[inside], w[inside]
    grid, cell = np.linspace(0, 1, _GRID), np.rint(x * (_GRID - 1)).astype(np.intp)
    spread = np.sqrt(np.cov(x, aweights=w, bias=True))
    values = grid[np.unique(cell)]
    gap = np.median(np.diff(values)) if len(values) > 1 else 1
    bandwidth = max(1.5 * spread * effective_rows(w) ** -0.2, gap / 2)
    kernel = np.exp(-0.5 * ((grid[:, None] - grid) / bandwidth) ** 2)
    mass, of_x, of_y, of_xx, of_xy = (
        kernel @ np.bincount(cell, w * each, _GRID) for each in (1, x, y, x * x, x * y)
    )
    with np.errstate(all="ignore"):
        mean_x, mean_y = of_x / mass, of_y / mass
        variance = of_xx / mass - mean_x**2 + 1e-3 * bandwidth**2
        line = mean_y + (of_xy / mass - mean_x * mean_y) / variance * (grid - mean_x)
    is_supported = kernel @ np.bincount(cell, minlength=_GRID) >= min(_LOCAL_ROWS, len(x) / 5)
    return span.low + grid * (span.high - span.low), np.where(is_supported, line, np.nan)
