"""Plots. Each returns a matplotlib Figure, which a notebook shows once."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from svyeff._base import Array
from svyeff._base.errors import import_extra

_MAX_POINTS = 5_000
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"


def new_figure(rows: int, columns: int, size: tuple[float, float], **more: Any) -> tuple[Any, Any]:
    pyplot = import_extra("matplotlib.pyplot", "matplotlib", "plot")
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **more
    )
    if "inline" in pyplot.get_backend():  # else the notebook would draw it twice
        pyplot.close(figure)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes.ravel()


def as_plain_text(label: Any) -> str:
    return str(label).replace("$", r"\$")


def _thinned(count: int) -> slice:
    return slice(None, None, -(-count // _MAX_POINTS))


def weights(y: Array, w: Array, fitted: Array | None, response: str) -> Any:
    figure, axes = new_figure(1, 1 + (fitted is not None), (5.5 if fitted is None else 9.5, 3.8))
    part = _thinned(len(y))
    axes[0].scatter(y[part], w[part], 14, GREY, alpha=0.6, linewidths=0, label="weight")
    axes[0].set(xlabel=as_plain_text(response), ylabel="weight", yscale="log")
    if fitted is not None:
        label = "fitted E(W | x, y)"
        axes[0].scatter(y[part], fitted[part], 14, BLUE, marker="_", label=label)
        axes[0].legend(frameon=False)
        axes[1].scatter(fitted[part], w[part], 14, GREY, alpha=0.6, linewidths=0)
        axes[1].plot([w.min(), w.max()], [w.min(), w.max()], color=BLUE, linewidth=1)
        axes[1].set(xlabel=label, ylabel="weight", xscale="log", yscale="log")
    return figure


def residuals(fitted: Array, standardised: Array, w: Array) -> Any:
    figure, (panel,) = new_figure(1, 1, (6.5, 4))
    part = _thinned(len(w))
    sizes = 4 + 150 * w[part] / w.max()
    panel.scatter(fitted[part], standardised[part], sizes, BLUE, alpha=0.35, linewidths=0)
    groups = np.array_split(np.argsort(fitted), int(np.clip(len(w) // 25, 1, 12)))
    means = [[np.average(v[g], weights=w[g]) for g in groups] for v in (fitted, standardised)]
    panel.axhline(0, color=GREY, linewidth=0.7)
    panel.plot(*means, "o-", color=ORANGE, markersize=4, label="weighted local mean")
    panel.set(xlabel="fitted value", ylabel="standardised residual (area: weight)")
    panel.legend(frameon=False)
    return figure


def normal_qq(standardised: Array, w: Array) -> Any:
    figure, (panel,) = new_figure(1, 1, (4.8, 4.5))
    order = np.argsort(standardised)
    normal = special.ndtri((np.cumsum(w[order]) - w[order] / 2) / w.sum())
    part = _thinned(len(w))
    panel.scatter(normal[part], standardised[order][part], 14, BLUE, alpha=0.7, linewidths=0)
    panel.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    panel.set(xlabel="normal quantile", ylabel="weighted quantile of the residuals")
    return figure


def boxplots(estimates: Mapping[str, Array], truth: float, term: str, panel: Any = None) -> Any:
    if panel is None:
        _, (panel,) = new_figure(1, 1, (max(4.5, 0.8 * len(estimates) + 1.5), 4))
    style = {"marker": ".", "markersize": 3, "alpha": 0.5}
    panel.boxplot(list(estimates.values()), flierprops=style, medianprops={"color": BLUE})
    panel.axhline(truth, color=ORANGE, linewidth=1, linestyle="--")
    labels = [as_plain_text(name) for name in estimates]
    panel.set_xticks(range(1, len(labels) + 1), labels, rotation=35, ha="right")
    panel.set_ylabel(f"estimate for {as_plain_text(term)} (dashed: target)")
    return panel.figure


def steps(
    curves: Mapping[str, tuple[Array, Array, pd.DataFrame | None]],
    axis: str,
    at_risk: Mapping[str, Callable[[Array], Array]],
) -> Any:
    """Each curve's times and values, and any table of its intervals; and each group's counts."""
    below = 0.35 + 0.22 * len(at_risk) if at_risk else 0
    ratios = {"height_ratios": [4, below], "sharex": True} if at_risk else {}
    figure, (panel, *table) = new_figure(1 + bool(at_risk), 1, (6.5, 4 + below), **ratios)
    for j, (label, (times, values, band)) in enumerate(curves.items()):
        panel.step(times, values, where="post", color=f"C{j}", label=as_plain_text(label))
        if band is not None:
            limits = band["time"], band["conf_low"], band["conf_high"]
            panel.fill_between(*limits, step="post", color=f"C{j}", alpha=0.15, linewidth=0)
    low, high = panel.get_ylim()
    panel.set(xlabel="time", ylabel=axis, ylim=(max(low, -0.005), min(high, 1.005)), xmargin=0)
    if len(curves) > 1:
        panel.legend(frameon=False)
    if table:
        panel.tick_params(labelbottom=True)
        _numbers_at_risk(table[0], at_risk)
    return figure


def _numbers_at_risk(panel: Any, counts: Mapping[str, Callable[[Array], Array]]) -> None:
    low, high = panel.get_xlim()
    times = np.array([time for time in panel.get_xticks() if low <= time <= high])
    for line, count in enumerate(counts.values()):
        for time, rows in zip(times, count(times), strict=True):
            panel.text(time, line, f"{rows:,}", ha="center", va="center", size="small")
    panel.set_yticks(range(len(counts)), map(as_plain_text, counts), size="small")
    panel.set_ylim(len(counts) - 0.5, -0.5)
    panel.set_title("rows at risk", loc="left", size="small")
    panel.tick_params(length=0, labelbottom=False, pad=22)
    panel.spines[:].set_visible(False)
