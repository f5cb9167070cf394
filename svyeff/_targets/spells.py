"""Reads Surv(time, event), or Surv(entry, time, event), and the strata that go with it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, SvyeffError, TooFewRows, counted, labels, quoted, tidy
from svyeff._expressions import spelling, tree
from svyeff._formula.factor import SAMPLE, Variable
from svyeff._formula.survival import surv_arguments
from svyeff._models.risk_sets import TIED, Spells
from svyeff._targets.setup import Setup, in_whole_sample


class SpellReader:
    """The sample fixes the coding of the event, and the strata."""

    def __init__(self, node: tree.Node, strata: Sequence[tree.Node], setup: Setup) -> None:
        def variable(part: tree.Node) -> Variable:
            return Variable(part, setup.variables.namespace, setup.table)

        self.name = spelling.label(node, setup.table.columns)
        self._parts = {role: variable(part) for role, part in surv_arguments(node).items()}
        self.strata_variables = [variable(part) for part in strata]
        self.variables = [*self._parts.values(), *self.strata_variables]
        self.strata_names = [each.name for each in self.strata_variables]
        self._censored = self._censored_code(setup)
        self._levels = [
            labels.occurring(self._labels(each, setup.table, SAMPLE))
            for each in self.strata_variables
        ]
        self._cells = np.unique(self._cell(setup.table, SAMPLE))
        self.own = self(setup.table, SAMPLE)
        if not self.own.event.any():
            raise TooFewRows(
                f"There are no events in these rows: {self._parts['event'].name!r} marks them all "
                "as censored. Check its coding, and the domain."
            )

    def _censored_code(self, setup: Setup) -> int:
        """R also takes 1 for censored and 2 for an event."""
        if (event := self._parts.get("event")) is None:
            setup.messages.warn(
                f"{self.name} names no event, so every time counts as one. If some are censored, "
                "write Surv(time, event)."
            )
            return 0
        values = event.values(setup.table)
        if tidy.is_labels(values):
            raise SvyeffError(
                f"The event {event.name!r} holds the labels {quoted(labels.occurring(values))}. "
                f"Say which is the event: Surv(time, {event.name} == 'its label')."
            )
        whole = in_whole_sample(setup, event.expression.node)
        codes = set(
            np.unique(values if whole is None else np.nan_to_num(tidy.floats(whole), nan=1))
        )
        if 2 not in codes or not codes <= {1, 2}:
            return 0
        setup.messages.warn(
            f"{event.name!r} holds 1 and 2, so as in R, 2 is the event and 1 is censored. Write "
            f"Surv(time, {event.name} == 2) to confirm, or == 1 if that is the event."
        )
        return 1

    def _labels(self, variable: Variable, table: pd.DataFrame, place: str) -> pd.Categorical:
        return tidy.as_labels(variable.vector(table, place).values)

    def _cell(self, table: pd.DataFrame, place: str) -> Array:
        cell = np.zeros(len(table), dtype=np.intp)
        for variable, levels in zip(self.strata_variables, self._levels, strict=True):
            codes = labels.codes_among(self._labels(variable, table, place), levels)
            cell = np.where((codes < 0) | (cell < 0), -1, cell * len(levels) + codes)
        return cell

    def stratum(self, table: pd.DataFrame, place: str) -> Array:
        """Each row's stratum; past the last, where the sample has no such stratum."""
        cell = self._cell(table, place)
        found = np.minimum(np.searchsorted(self._cells, cell), len(self._cells) - 1)
        return np.where(self._cells[found] == cell, found, len(self._cells))

    def strata(self) -> list[tuple[Any, ...]]:
        """The levels of each stratum."""
        if not self.strata_variables:
            return [()]
        codes = np.unravel_index(self._cells, [len(levels) for levels in self._levels])
        return list(
            zip(
                *([own[j] for j in each] for own, each in zip(self._levels, codes, strict=True)),
                strict=True,
            )
        )

    def __call__(self, table: pd.DataFrame, place: str) -> Spells:
        found = {role: part.numbers(table, place) for role, part in self._parts.items()}
        event = found.pop("event", np.ones(len(table))) - self._censored
        if not np.isin(event, (0, 1)).all():
            name = self._parts["event"].name
            raise SvyeffError(
                f"The event {name!r} holds {quoted(np.unique(event + self._censored))} in "
                f"{place}. It comes last in Surv(), and must be 1 for an event and 0 for "
                "censored. Recode it, with any missing code as NaN."
            )
        for role, times in found.items():
            if negative := int((times < 0).sum()):
                raise SvyeffError(
                    f"The time {self._parts[role].name!r} is negative in "
                    f"{counted(negative, 'row')} of {place}. Correct any missing codes, or "
                    "measure from an earlier origin."
                )
        lengths = found["stop"] - found.get("entry", -np.inf)
        if empty := int((lengths <= TIED * found["stop"].mean()).sum()):
            entry, stop = self._parts["entry"].name, self._parts["stop"].name
            raise SvyeffError(
                f"{stop!r} is not after {entry!r} in {counted(empty, 'row')} of {place}, so they "
                f"are never at risk. Correct them, or use design.subset('{stop} > {entry}')."
            )
        return Spells(found.get("entry"), found["stop"], event, self.stratum(table, place))
