"""The units over which margins are averaged: the sample's, a subgroup's, or other people's."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, counted, quoted, tidy
from svyeff._base.caller import caller_variables
from svyeff._design.columns import crossed, groupings
from svyeff._design.conditions import as_condition
from svyeff._design.design import design_of
from svyeff._design.frame import as_table
from svyeff._design.variance import Sampling
from svyeff.results.fit import Context

_MAX_GROUPS = 100
_OTHER = "the other population"


class AveragedRows(NamedTuple):
    prefix: str  # of its margins' names
    table: pd.DataFrame
    w: Array
    places: Any  # of its rows, among those of the `Averaging`


class Averaging(NamedTuple):
    """All the groups of one call."""

    groups: list[AveragedRows]
    sampling: Sampling | None  # of their rows; None if they are a whole population
    is_sample: bool  # so that their error goes with the coefficients'
    words: str
    is_whole_sample: bool = False

    def df(self, group: AveragedRows) -> float:
        """Those that a group's own PSUs allow."""
        if (sampling := self.sampling) is None or self.is_whole_sample:
            return np.inf
        every = np.arange(len(sampling.weights)) if sampling.rows is None else sampling.rows
        return replace(sampling, rows=every[group.places], domain=every[group.places]).df


def averaging(
    context: Context,
    within: Any,
    by: Any,
    population: Any,
    messages: Messages,
    fixed: Collection[str] = (),
) -> Averaging:
    """Another population need not have the `fixed` columns, which the margins set."""
    layout, sampling = context.layout, context.complete_rows.sampling
    if within is None and by is None and population is None:
        return Averaging(
            [AveragedRows("", layout.table, sampling.w, slice(None))], sampling, True, "", True
        )
    own: Sampling | None = sampling
    if population is not None:
        source, rows, table, own = _other(context, population, fixed, messages)
    elif context.source is None:  # as after a pickle
        table, rows = layout.table, None
        source = tidy.Source(table.set_axis(context.complete_rows.index))
    else:
        source, rows, table = context.source, sampling.rows, layout.table
    at = slice(None) if rows is None else rows
    inside, words = np.ones(len(table), dtype=bool), [_OTHER] * (population is not None)
    unknown = ~inside
    if within is not None:
        condition = as_condition(within, source, rows, caller_variables(), messages)
        inside, unknown, words = (
            condition.inside[at],
            condition.unknown[at],
            [*words, condition.label],
        )
    members = {"": np.flatnonzero(inside)}
    if groups := groupings(by, source, rows, messages):
        codes, cells = crossed([group.values[at] for group in groups], inside)
        if len(cells) > _MAX_GROUPS:
            raise SvyeffError(
                f"by makes {len(cells):,} groups, and the limit is {_MAX_GROUPS}. Group a number "
                "first, with cut() say."
            )
        names = (
            ", ".join(
                f"{g.name}={g.values.categories[code]}"
                for g, code in zip(groups, cell, strict=True)
            )
            for cell in cells
        )
        members = {
            f"{name}: ": np.flatnonzero(inside & (codes == j)) for j, name in enumerate(names)
        }
        unknown = unknown | (inside & (codes < 0))
    if not sum(map(len, members.values())):
        raise SvyeffError("No complete row is in that subgroup. Check its values and their types.")
    if unknown.any():
        messages.warn(
            f"Left out of the average: {counted(int(unknown.sum()), 'row')} whose group is missing."
        )
    w = np.ones(len(table)) if own is None else own.w
    found = [
        AveragedRows(prefix, table.iloc[places].reset_index(drop=True), w[places], places)
        for prefix, places in members.items()
    ]
    return Averaging(found, own, population is None, ", where ".join(words))


def _other(
    context: Context, population: Any, fixed: Collection[str], messages: Messages
) -> tuple[tidy.Source, Array, pd.DataFrame, Sampling | None]:
    """Its data, the complete rows, their covariates, and how they were sampled if they were."""
    design, layout = design_of(population), context.layout
    data = (
        design.data if design else tidy.as_pandas(as_table(population, layout.table), "population")
    )
    used = design.within(design.whole.weights != 0) if design else np.ones(len(data), dtype=bool)
    filled = {name: layout.table[name].iloc[0] for name in fixed if name in layout.columns}
    table = layout.conformed(data[used].assign(**filled), layout.columns, _OTHER)
    if (gaps := layout.incomplete(table)).any():
        names = quoted(table.columns[table.isna().any()])
        if gaps.all():
            raise SvyeffError(f"Every row of {_OTHER} lacks a value of {names}. Fill them in.")
        messages.warn(
            f"Left out of the average: {counted(int(gaps.sum()), 'row')} with no value of {names}."
        )
        used[used] = ~gaps
    source = design.source if design else tidy.Source(data)
    return (
        source,
        np.flatnonzero(used),
        table[~gaps].reset_index(drop=True),
        design.sampling(used) if design else None,
    )
