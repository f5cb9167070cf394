"""A plan's model, coded once on the frame's rows and the pilot's.

Every plan is for a GLM. A mean is the one with an intercept alone. A Cox model is planned as the
Poisson model of its events, with an intercept for each of its strata.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from svyeff._auxiliaries.auxiliary_model import PredictedVariable
from svyeff._auxiliaries.terms import AuxiliaryTerms
from svyeff._auxiliaries.working_regression import Scale
from svyeff._base import (
    Array,
    Messages,
    SvyeffError,
    TooFewRows,
    counted,
    labels,
    quoted,
    tidy,
    tuning,
    unknown_column,
)
from svyeff._design.frame import PLACE
from svyeff._expressions import tree
from svyeff._expressions.evaluate import columns_in
from svyeff._expressions.variables import Variables
from svyeff._formula.factor import Variable
from svyeff._formula.matrix import Terms
from svyeff._formula.terms import Side
from svyeff._models.risk_sets import Spells
from svyeff._planning import cox
from svyeff._planning.formula import PlannedFormula
from svyeff._planning.inputs import Pilot

_OUTSIDE_FRAME = 0.1  # of a pilot's rows, which no like population has beyond the frame's range


class CodedModel:
    """The frame's rows, and after them the pilot's. With no pilot, costly terms are left out.

    The frame's rows hold fillers for what is costly, which only show the formula its levels.
    """

    def __init__(
        self,
        formula: PlannedFormula,
        frame: pd.DataFrame,
        costly: list[str],
        pilot: Pilot | None,
        groupings: list[tree.Node],
        messages: Messages,
    ) -> None:
        """`groupings` are the variables of strata and domains, which are auxiliaries too."""
        self.size, self.family, self.is_cox = len(frame), formula.family, formula.is_cox
        self._costly, side = costly, formula.side
        helpers = _usable(formula.auxiliaries, pilot.uses if pilot else (), messages)
        known = [node for node in (*side.factors, *formula.strata) if not self.is_costly(node)]
        helpers = helpers.plus([*known, *groupings])
        if any(map(self.is_costly, (*side.offsets, *formula.strata))):
            raise SvyeffError(
                "A plan needs each offset and strata() in the frame. Add its columns."
            )
        self.lacks_response = any(map(self.is_costly, formula.outcomes.values()))
        self.left_out = [] if pilot else [t for t in side.terms if any(map(self.is_costly, t))]
        if pilot is None:
            kept = tuple(term for term in side.terms if term not in self.left_out)
            factors = tuple(node for node in side.factors if any(node in term for term in kept))
            side = replace(side, terms=kept, factors=factors, intercept=side.intercept or not kept)
        needed = [n for n in formula.nodes if pilot or not self.is_costly(n)]
        self.pilot, data = _stacked(frame, pilot, costly, needed, helpers, messages)
        variables = Variables(tidy.Source(data), formula.scope, messages)
        variables.add(needed)
        variables.add(helpers.factors, "in auxiliaries", may_have_gaps=True)
        self._table = table = variables.table(None)
        self.terms = Terms(side, variables.namespace)
        self.terms.fit(table, is_kept=True)
        self.coded = {f.expression.node: f.coded(table, PLACE) for f in self.terms.factors}
        for factor in (f for f in self.terms.factors if not self.is_costly(f.expression.node)):
            codes = self.coded[factor.expression.node][: self.size]
            if factor.levels and not (rows := np.bincount(codes, minlength=factor.width)).all():
                raise SvyeffError(
                    f"{factor.name} has the level {quoted(np.array(factor.levels)[rows == 0])} in "
                    "the pilot, but not in the frame. Give both the same labels, or leave those "
                    "rows out of the pilot."
                )

        def variable(node: tree.Node) -> Variable:
            return Variable(node, variables.namespace, table)

        self.offset = sum(
            (variable(node).numbers(table) for node in side.offsets), np.zeros(len(table))
        )
        self.y, self.name = np.zeros(len(table)), next(iter(formula.outcomes.values())).text
        strata = [variable(node).vector(table).values for node in formula.strata]
        self._stratum = cox.stratum_codes(strata, len(table))
        if pilot or not self.lacks_response:
            self._read_response({role: variable(n) for role, n in formula.outcomes.items()})
        self.unknowns: list[PredictedVariable] = []
        self._helpers = AuxiliaryTerms(replace(helpers, intercept=True), variables.namespace)
        if pilot:
            own = table.iloc[self.size :].reset_index(drop=True)
            lacking = (f for f in self.terms.factors if self.is_costly(f.expression.node))
            self.unknowns = PredictedVariable.of_factors(lacking, own)
            self._helpers.fit(own)
            self._require_variety()
            for node in (
                *groupings,
                *(u.factor.expression.node for u in self.unknowns if u.factor and u.choices),
            ):
                self._warn_of_thin(variable(node), messages)

    def _require_variety(self) -> None:
        """What a pilot shows of a rare event rests on the events, and not on its rows."""
        columns = {self.name: self.y[self.size :]}
        columns |= {u.name: u.targets[:, 0] for u in self.unknowns if len(u.choices or ()) < 3}
        if self.is_cox and columns[self.name].sum() >= tuning.MIN_PILOT_EVENTS:  # all may have one
            del columns[self.name]
        for name, values in columns.items():
            is_flag, usual = np.isin(values, (0, 1)).all(), np.median(values)
            if (others := int((values != usual).sum())) < tuning.MIN_PILOT_EVENTS:
                what = "of its rarer value" if is_flag else "that differ from the usual value"
                raise TooFewRows(
                    f"{name!r} has {counted(others, 'row')} {what} there, and needs "
                    f"{tuning.MIN_PILOT_EVENTS}."
                )

    def _warn_of_thin(self, grouping: Variable, messages: Messages) -> None:
        assert self.pilot is not None
        values = tidy.as_labels(grouping.vector(self._table).values)
        parts = np.split(values.codes, [self.size])
        in_frame, in_pilot = (
            np.bincount(p + 1, minlength=len(values.categories) + 1)[1:] for p in parts
        )
        if (is_thin := (in_frame > 0) & (in_pilot < tuning.MIN_PILOT_EVENTS)).any():
            thin, least = quoted(values.categories[is_thin]), tuning.MIN_PILOT_EVENTS
            messages.warn(
                f"There are under {least} rows of {thin} in {self.pilot.words}, so the plan "
                "guesses the spread there, and its errors may be far off. Measure a small wave "
                "that has more, and plan again."
            )

    def is_costly(self, node: tree.Node) -> bool:
        return bool(columns_in(node, self._costly))

    def _read_response(self, parts: dict[str, Variable]) -> None:
        table = self._table
        if not self.is_cox:
            values, self.name = parts["y"].values(table), parts["y"].name
            if tidy.is_labels(values):
                if len(levels := labels.occurring(values)) > 2:
                    raise SvyeffError(
                        f"The response {self.name!r} holds the labels {quoted(levels)}. Plan for "
                        f"one share: I({self.name} == {levels[-1]!r})."
                    )
                values = labels.codes_among(values, levels) * 1.0
            self.family.support.check(values, self.name, self.family.name)
            self.y = values
            return
        found = {role: part.numbers(table) for role, part in parts.items()}
        self.name = parts.get("event", parts["stop"]).name
        self.y = found.get("event", np.ones(len(table)))
        if not np.isin(self.y, (0, 1)).all() or not self.y.any():
            raise TooFewRows(
                "The event in Surv() must be 1 or 0, and be 1 in some rows. Recode it."
            )
        self.spells = Spells(found.get("entry"), found["stop"], self.y, self._stratum)
        if not self.lacks_response:  # otherwise only the events are predicted
            self.offset = self.offset + cox.log_hazards(self.spells)

    @property
    def scale(self) -> Scale:
        """On which the response is predicted."""
        if np.isin(self.y[self.size :], (0, 1)).all() or self.family.support.high == 1:
            return "logit"
        return "log" if self.family.support.low == 0 else "identity"

    def features(self, rows: Array) -> Array:
        """All that the frame knows of these rows."""
        parts = [self._helpers.matrix(self._table.iloc[rows].reset_index(drop=True), PLACE)]
        parts.append(np.exp(self.offset[rows]) if self.is_cox else self.offset[rows])
        return np.column_stack(parts + [self.y[rows]] * (not self.lacks_response))

    def known_columns(self) -> Array:
        """The same for the whole frame, to spread a sample over."""
        if self.pilot is None:
            try:
                self._helpers.fit(
                    self._table.iloc[:: max(self.size // tuning.WORKING_ROWS, 1)].reset_index(
                        drop=True
                    )
                )
            except TooFewRows:  # the frame has hardly more rows than columns
                return np.zeros((self.size, 1))
        rows = np.arange(self.size)
        if self.pilot is None or self.pilot.stand_ins is None:
            return self.features(rows)
        return np.column_stack([self.features(rows), self.y[rows], self.matrix(rows, {})])

    def matrix(self, rows: Array, values: Mapping[tree.Node, Array]) -> Array:
        """The model's columns, with these coded `values` for its costly factors.

        After them, any strata of a Cox model have a column each.
        """
        fixed = {
            node: values[node] if node in values else coded[rows]
            for node, coded in self.coded.items()
        }
        x = self.terms.matrix(pd.DataFrame(index=range(len(rows))), PLACE, fixed)
        if (strata := self._stratum.max() + 1) == 1:
            return x
        return np.hstack([x, np.eye(strata)[self._stratum[rows]]])


def _usable(side: Side, stand_ins: tuple[str, ...], messages: Messages) -> Side:
    """A stand-in would predict itself exactly, and so promise no error at all."""
    kept = tuple(t for t in side.terms if not any(columns_in(node, stand_ins) for node in t))
    if len(kept) < len(side.terms):
        messages.note(
            "The stand-in cannot show how well it predicts, so the errors here leave out its gain "
            "as an auxiliary. The real ones should be smaller."
        )
    factors = tuple(node for node in side.factors if any(node in term for term in kept))
    return replace(side, terms=kept, factors=factors)


def _require_one_coding(name: str, frame: pd.Series, pilot: pd.Series, messages: Messages) -> None:
    """Otherwise the plan would take the pilot's rows for units unlike any of the frame's."""
    own, other = (tidy.plain_column(column) for column in (frame, pilot))
    if pd.isna(other).all() or own.dtype.kind in "mM":
        return
    if not (tidy.is_labels(own) or tidy.is_labels(other)):
        _require_one_range(name, tidy.floats(own), tidy.floats(other), messages)
        return
    in_frame, in_pilot = (labels.occurring(tidy.as_labels(each)) for each in (own, other))
    are_text = {any(isinstance(level, str) for level in each) for each in (in_frame, in_pilot)}
    if len(are_text) > 1 or (places := labels.positions(in_frame, in_pilot)).max(initial=-1) < 0:
        raise SvyeffError(
            f"Column {name!r} holds {quoted(in_frame, 3)} in the frame, but {quoted(in_pilot, 3)} "
            "in the pilot. Give both the same type and coding."
        )
    if (places < 0).any():
        lacking = quoted(in_frame[j] for j in np.flatnonzero(places < 0))
        messages.warn(
            f"The pilot has no row with the level {lacking} of {name!r}, so the plan guesses the "
            "spread there, and its errors may be far off. Check that both have the same labels."
        )


def _require_one_range(name: str, own: Array, other: Array, messages: Messages) -> None:
    (low, high), other = (np.nanmin(own), np.nanmax(own)), other[~np.isnan(other)]
    outside = np.mean((other < low) | (other > high))
    text = (
        f"Column {name!r} runs from {low:g} to {high:g} in the frame, but from {other.min():g} to "
        f"{other.max():g} in the pilot."
    )
    if outside == 1 or (outside and low < high and np.isin(own[~np.isnan(own)], (0, 1)).all()):
        raise SvyeffError(f"{text} Give both the same type and coding.")
    if np.ptp(other) == 0 < high - low:
        messages.warn(f"{text} The plan guesses the spread elsewhere, and may be far off.")
    if outside > _OUTSIDE_FRAME:
        messages.warn(f"{text} The plan may be far off. Check that both have one unit and coding.")


def _stacked(
    frame: pd.DataFrame,
    pilot: Pilot | None,
    costly: list[str],
    needed: list[tree.Node],
    helpers: Side,
    messages: Messages,
) -> tuple[Pilot | None, pd.DataFrame]:
    """The pilot's complete rows, and the table of the frame's rows and then those."""
    every = [*frame.columns, *costly]
    if clash := [name for node in helpers.factors for name in columns_in(node, costly)]:
        raise SvyeffError(f"The auxiliary {quoted(clash)} is costly, but must be in the frame.")
    modelled = list(dict.fromkeys(name for node in needed for name in columns_in(node, every)))
    names = list(
        dict.fromkeys([*modelled, *(n for f in helpers.factors for n in columns_in(f, every))])
    )
    table = frame[[name for name in names if name not in costly]].reset_index(drop=True)
    if pilot is None:
        return None, table
    for name in names:
        if name not in pilot.table and pilot.rows is not None and name in costly:
            raise SvyeffError(
                f"The frame has an earlier wave, but no column {name!r}. Fill it in first."
            )
        if name not in pilot.table:
            raise unknown_column(name, pilot.table.columns, "which the plan needs", pilot.words)
    gaps = [np.asarray(pd.isna(tidy.plain_column(pilot.table[name]))) for name in modelled]
    is_whole = ~np.any(gaps, axis=0)
    if (rows := int(is_whole.sum())) < tuning.MIN_PILOT_ROWS:
        raise TooFewRows(
            f"It has {counted(rows, 'complete row')}, and needs {tuning.MIN_PILOT_ROWS}."
        )
    if pilot.rows is None and pilot.stand_ins is None:
        for name in table:
            _require_one_coding(name, table[name], pilot.table[name][is_whole], messages)
    if rows < len(is_whole):
        messages.warn(
            f"{counted(len(is_whole) - rows, 'row')} of {pilot.words} lack a value, and the plan "
            "learns nothing from them. For units that gave no answer, use adjust_nonresponse()."
        )
    pilot = replace(
        pilot,
        table=pilot.table.loc[is_whole, names].reset_index(drop=True),
        w=pilot.w[is_whole],
        psu=None if pilot.psu is None else pilot.psu[is_whole],
        rows=None if pilot.rows is None else pilot.rows[is_whole],
    )
    fillers = pilot.table[costly].iloc[np.arange(len(table)) % rows].reset_index(drop=True)
    if pilot.stand_ins is not None:
        fillers = pilot.stand_ins[costly].fillna(fillers)
    return pilot, pd.concat([pd.concat([table, fillers], axis=1), pilot.table], ignore_index=True)
