"""Reads Surv(time, event), or Surv(entry, time, event), and the strata that go with it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from svyeff._base import Array, SvyeffError, TooFewRows, counted, labels, quoted, tidy
from svyeff._expressions import spelling, tree
from svyeff._formula.factor import SAMPLE, Variable
from svyeff._formula.survival import surv_arguments
from svyeff._models.risk_sets import TIED, Spells
from svyeff._targets.setup import Setup, in_whole_sample

_MAX_CAUSES = 20


class Causes(NamedTuple):
    """An event of several kinds, of which the first to happen rules the others out."""

    variable: Variable
    levels: list[Any]
    censored: Any

    @classmethod
    def read(cls, node: tree.Node, censored: Any, setup: Setup) -> Self | None:
        """As in R, a factor's first level is censoring, unless `censored` names another."""
        if (event := surv_arguments(node).get("event")) is None:
            if censored is None:
                return None
            raise SvyeffError("censored= is a level of the event. Write Surv(time, cause).")
        variable = Variable(event, setup.variables.namespace, setup.table)
        values = variable.values(setup.table)
        if censored is None and (not tidy.is_labels(values) or labels.is_text(values)):
            return None
        whole = in_whole_sample(setup, event)
        whole = tidy.as_labels(variable.vector(setup.table).values if whole is None else whole)
        if censored is None and (censored := whole.categories[0]) not in (0, "0"):
            setup.messages.warn(
                f"As in R, the first level of {variable.name} counts as censored: {censored!r}. "
                "Give censored= to confirm it, or to name another."
            )
        censored, seen = labels.cleaned(censored), labels.occurring(whole)
        if labels.positions([censored], whole.categories)[0] < 0 and censored != 0:
            raise SvyeffError(
                f"censored={censored!r} is no level of {variable.name!r}, which holds "
                f"{quoted(seen, 8)}. Give the one that means censored."
            )
        if labels.positions([censored], whole.categories)[0] < 0:
            setup.messages.warn(
                f"No row has {variable.name} = 0, so no time is censored, and each of "
                f"{quoted(seen, 8)} is a cause. If one means censored, give it as censored=."
            )
        levels = [level for level in seen if labels.key(level) != labels.key(censored)]
        if len(levels) > _MAX_CAUSES:
            raise SvyeffError(
                f"{variable.name!r} has {len(levels):,} causes, and the limit is {_MAX_CAUSES}. "
                "The event comes last in Surv(). Merge causes."
            )
        return cls(variable, levels, censored)

    def codes(self, table: pd.DataFrame, place: str) -> Array:
        """Each row's cause; -1 if it is censored."""
        values = tidy.as_labels(self.variable.vector(table, place).values)
        return labels.codes_among(values, self.levels)


class SpellReader:
    """The sample fixes the coding of the event, and the strata."""

    def __init__(
        self,
        node: tree.Node,
        strata: Sequence[tree.Node],
        setup: Setup,
        causes: Causes | None = None,
    ) -> None:
        def variable(part: tree.Node) -> Variable:
            return Variable(part, setup.variables.namespace, setup.table)

        self.name = spelling.label(node, setup.table.columns)
        self._parts = {role: variable(part) for role, part in surv_arguments(node).items()}
        self.strata_variables = [variable(part) for part in strata]
        self.variables = [*self._parts.values(), *self.strata_variables]
        self.strata_names = [each.name for each in self.strata_variables]
        self._causes, self._censored = causes, 0 if causes else self._censored_code(setup)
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
                f"Say which is the event: Surv(time, {event.name} == 'its label'). For "
                "competing risks, give svykm_eff the label that is censored=."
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
        parts = {role: p for role, p in self._parts.items() if role != "event" or not self._causes}
        found = {role: part.numbers(table, place) for role, part in parts.items()}
        if self._causes:
            found["event"] = (self._causes.codes(table, place) >= 0) * 1.0
        event = found.pop("event", np.ones(len(table))) - self._censored
        if not np.isin(event, (0, 1)).all():
            name = self._parts["event"].name
            raise SvyeffError(
                f"The event {name!r} holds {quoted(np.unique(event + self._censored))} in "
                f"{place}. It comes last in Surv(), and must be 1 for an event and 0 for "
                "censored. Recode it, with any missing code as NaN. For competing risks, give "
                "svykm_eff the code that is censored=."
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
