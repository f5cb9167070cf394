"""`design.plot`, which picks a kind of plot from its variables' types."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svyeff._api.domains import DomainSplit
from svyeff._base import Array, SvyeffError, labels, quoted, tidy, warn
from svyeff._design.design import Design
from svyeff._expressions import tree
from svyeff._formula.factor import Variable
from svyeff._formula.parse import listed, parse
from svyeff._targets.means import Mean
from svyeff._targets.setup import Setup
from svyeff._targets.target import VerbCall
from svyeff.results import data_plots
from svyeff.results.data_plots import Span
from svyeff.results.plots import ORANGE, as_plain_text, new_figure

_MAX_PANELS, _MAX_LEVELS, _MAX_SERIES, _ACROSS = 24, 60, 10, 3
_SHOWN = "(shown)"
Draw = Callable[[Any, Array], None]  # on a panel, for some of the rows in use


class _Column(NamedTuple):
    """Numbers, or else the codes of its `levels`."""

    name: str
    values: Array
    levels: Sequence[Any] = ()

    @classmethod
    def read(cls, node: tree.Node, setup: Setup) -> "_Column":
        variable = Variable(node, setup.variables.namespace, setup.table)
        values = variable.values(setup.table)
        if not tidy.is_labels(values) and not np.isin(values, (0, 1)).all():
            return cls(variable.name, tidy.floats(values))
        values = tidy.as_labels(variable.vector(setup.table).values)
        if len(levels := labels.occurring(values)) > _MAX_LEVELS:
            raise SvyeffError(
                f"{variable.name!r} has {len(levels):,} levels, and a plot has room for "
                f"{_MAX_LEVELS}. Merge some."
            )
        return cls(variable.name, labels.codes_among(values, levels), levels)

    def series(self) -> range:
        """The levels that get a colour each. Of two, the second says it all."""
        if len(self.levels) > _MAX_SERIES:
            raise SvyeffError(
                f"{self.name!r} has {len(self.levels)} levels, and there are {_MAX_SERIES} "
                "colours. Merge some, or put it on the right of the formula."
            )
        return range(len(self.levels) == 2, len(self.levels))


class _Plotter:
    """Each method gives the way to draw one kind of plot, with what its panels share."""

    def __init__(self, call: VerbCall, setup: Setup) -> None:
        self._call, self._setup, self._w = call, setup, setup.sampling.w
        self._rows = setup.of_rows(np.arange(len(setup.sampling.weights)))

    def histogram(self, y: _Column) -> Draw:
        edges = data_plots.bin_edges(y.values, self._w, span := Span.of(y.values, self._w))

        def draw(panel: Any, at: Array) -> None:
            data_plots.histogram(panel, y.values[at], self._w[at], edges)
            panel.set_xlabel(span.label(y.name))

        return draw

    def _shares(self, y: _Column) -> Callable[[Array], pd.DataFrame]:
        """For some rows, each level's weighted share and its interval."""
        codes = np.full(len(self._setup.sampling.weights), -1)
        codes[self._rows] = y.values
        design = self._call.design
        source = design.source.with_column(_SHOWN, labels.categorical(codes, range(len(y.levels))))
        design = replace(design, source=source, size=None, frame=None, lost_population=None)
        cov_type = "adjusted" if design.whole.replicates is None else None
        call = replace(
            self._call, design=design, options=replace(self._call.options, cov_type=cov_type)
        )
        target = Mean(call, formula=f"~ `{_SHOWN}`", auxiliaries=None)

        def shares(at: Array) -> pd.DataFrame:
            table = pd.DataFrame(
                np.nan, range(len(y.levels)), ["estimate", "conf_low", "conf_high"]
            )
            if len(at):
                inside = np.zeros(len(codes), dtype=bool)
                inside[self._rows[at]] = True
                fit = target.fit(replace(design, inside=inside))
                found = replace(fit.solution.reported, share_interval="cautious")
                places = list(map(int, fit.context.equations.levels))
                table.iloc[places] = np.column_stack([found.values, *found.limits(0.05)])
            return table

        return shares

    def bars(self, y: _Column) -> Draw:
        shares = self._shares(y)

        def draw(panel: Any, at: Array) -> None:
            data_plots.bars(panel, {"": shares(at)}, y.levels)
            panel.set_xlabel(as_plain_text(y.name))

        return draw

    def grouped_bars(self, y: _Column, x: _Column) -> Draw:
        shares, series = self._shares(y), y.series()

        def draw(panel: Any, at: Array) -> None:
            each = [shares(at[x.values[at] == code]) for code in range(len(x.levels))]
            tables = {
                f"{y.name}={y.levels[j]}": pd.DataFrame([t.iloc[j] for t in each]) for j in series
            }
            data_plots.bars(panel, tables, x.levels)
            panel.set_xlabel(as_plain_text(x.name))

        return draw

    def boxes(self, y: _Column, x: _Column) -> Draw:
        def draw(panel: Any, at: Array) -> None:
            data_plots.boxes(panel, y.values[at], self._w[at], x.values[at], x.levels)
            title = f"{as_plain_text(y.name)}\n(quartiles; whiskers at 5% and 95%)"
            panel.set(xlabel=as_plain_text(x.name), ylabel=title)

        return draw

    def scatter(self, y: _Column, x: _Column) -> Draw:
        spans = Span.of(x.values, self._w), Span.of(y.values, self._w)

        def draw(panel: Any, at: Array) -> None:
            own = x.values[at], y.values[at], self._w[at]
            data_plots.cloud(panel, *own, spans)
            line = data_plots.smoothed(*own, spans[0])
            panel.plot(*line, color=ORANGE, linewidth=2, label="weighted local mean")
            margin = 0.03 * (spans[1].high - spans[1].low)
            panel.set_ylim(spans[1].low - margin, spans[1].high + margin)
            panel.set(xlabel=spans[0].label(x.name), ylabel=spans[1].label(y.name))

        return draw

    def share_curves(self, y: _Column, x: _Column) -> Draw:
        span, series = Span.of(x.values, self._w), y.series()

        def draw(panel: Any, at: Array) -> None:
            for j in series:
                grid, line = data_plots.smoothed(x.values[at], y.values[at] == j, self._w[at], span)
                panel.plot(
                    grid, np.clip(line, 0, 1), label=as_plain_text(f"{y.name}={y.levels[j]}")
                )
            panel.set(xlabel=span.label(x.name), ylabel="weighted local share")

        return draw

    def suited(self, y: _Column, x: _Column | None = None) -> Draw:
        if x is None:
            return self.bars(y) if y.levels else self.histogram(y)
        if x.levels:
            return self.grouped_bars(y, x) if y.levels else self.boxes(y, x)
        return self.share_curves(y, x) if y.levels else self.scatter(y, x)


def _nodes(formula: str, design: Design) -> list[tree.Node]:
    parsed = parse(formula, design.data.columns)
    sides = [listed(side) for side in (parsed.left, parsed.right) if side is not None]
    sides = [side for side in sides if not isinstance(side[0], tree.Constant)]  # as in y ~ 1
    if not sides or any(len(side) > 1 for side in sides):
        raise SvyeffError(
            f"The formula {formula!r} must be 'y' or 'y ~ x', with one variable on a side. For "
            "panels, give by=."
        )
    return [side[0] for side in sides]


def plot(call: VerbCall, formula: str) -> Any:
    nodes, design = _nodes(formula, call.design), call.design
    setup = Setup(design, call.options, call.scope, nodes, ())
    setup.sampling.refuse_negative_weights("A plot")
    draw = _Plotter(call, setup).suited(*(_Column.read(node, setup) for node in nodes))
    panels = {"": np.arange(len(setup.table))}
    if call.by is not None:
        split = DomainSplit(call)
        if len(split.labels) > _MAX_PANELS:
            raise SvyeffError(
                f"by makes {len(split.labels):,} panels, and there is room for {_MAX_PANELS}. "
                "Group a number first, with cut() say."
            )
        of_row = setup.of_rows(split.of_row)
        panels = {label: np.flatnonzero(of_row == j) for j, label in enumerate(split.labels)}
        setup.messages.extend(split.messages)
        if empty := [label for label, at in panels.items() if not len(at)]:
            setup.messages.warn(f"The panel {quoted(empty)} has no complete rows, and is blank.")
    for text in setup.messages.warnings[len(design.messages.warnings) :]:
        warn(text)

    across = 2 if len(panels) == 4 else min(len(panels), _ACROSS)
    down = -(-len(panels) // across)
    size = (6.5, 4) if len(panels) == 1 else (3.6 * across + 0.4, 2.9 * down + 0.4)
    figure, axes = new_figure(down, across, size, sharex=True, sharey=True)
    for j, (panel, (title, at)) in enumerate(zip(axes, panels.items(), strict=False)):
        if len(at):
            draw(panel, at)
        panel.set_title(as_plain_text(title), fontsize="medium")
        panel.tick_params(labelbottom=True)
        panel.set_ylabel("" if j % across else panel.get_ylabel())
    for panel in axes[len(panels) :]:
        panel.remove()
    handles, names = max(
        (p.get_legend_handles_labels() for p in figure.axes), key=lambda e: len(e[1])
    )
    if names:
        figure.legend(handles, names, loc="outside upper right", ncols=4, frameon=False)
    return figure
