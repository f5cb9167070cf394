"""Works out what a frame holds of a regression, and what must be predicted from it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._auxiliaries.auxiliary_model import AuxiliaryModel, PredictedVariable, Tables
from svyeff._auxiliaries.learner import UNWEIGHTED_LEARNER
from svyeff._auxiliaries.predictor import SHARED, Predictor
from svyeff._auxiliaries.terms import AuxiliaryTerms
from svyeff._base import Array, Sample, SvyeffError, TooFewRows, quoted, tuning
from svyeff._design.frame import Frame
from svyeff._expressions import tree
from svyeff._formula.factor import SAMPLE, Variable
from svyeff._formula.layout import Layout
from svyeff._formula.terms import Side
from svyeff._inference.model import Population
from svyeff._targets.frames import FrameGaps
from svyeff._targets.responses import Response
from svyeff._targets.setup import Setup

_FEW_GAPS = 0.01  # more might mean that the column was measured for the sample alone


class LackingVariables:
    """The variables of a regression that need a column beyond those `held`."""

    def __init__(self, layout: Layout, response: Response, held: list[str]) -> None:
        def lacks(variable: Variable) -> bool:
            return not set(variable.columns) <= set(held)

        self._layout, self._response = layout, response
        factors = (factor for terms in layout.modelled for factor in terms.factors)
        self._factors = list({f.expression.node: f for f in factors if lacks(f)}.values())
        self._offsets = list(filter(lacks, layout.offsets))
        self.has_response = any(map(lacks, response.variables))
        self.variables = [*self._factors, *self._offsets]
        self.names = [v.name for v in self.variables] + [response.name] * self.has_response
        self.variables += response.variables if self.has_response else ()

    def predictor(
        self,
        sample: Sample,
        tables: Tables,
        is_kept: bool,
        columns: Callable[[pd.DataFrame, str], Array],
        words: str,
    ) -> AuxiliaryModel:
        response = self._response
        offset = np.asarray(sample.rows.offset)
        return AuxiliaryModel(
            self._layout,
            tables,
            is_kept,
            columns,
            PredictedVariable.of_factors(self._factors, sample.rows.data),
            PredictedVariable("the offset", offset[:, None]) if self._offsets else None,
            response.unknown if self.has_response else response.read,
            np.exp if response.is_logged else np.asarray,
            words,
            response.as_features,
            is_steep=response.is_steep,
        )


def unused_columns(setup: Setup, layout: Layout, response: Response) -> tuple[str, ...]:
    """What the frame shares with the sample, beyond the model."""
    design, used = setup.design, {*layout.frame_columns, *response.columns}
    shared = design.frame.source.columns if design.frame else ()
    return tuple(name for name in shared if name in design.data.columns and name not in used)


def require_everywhere(frame: Frame, names: list[str], setup: Setup) -> None:
    absent = [
        name for name in names if name not in frame.source.columns and name in setup.design.data
    ]
    if absent and frame.is_cohort:
        raise SvyeffError(
            f"The auxiliary {quoted(absent)} must be known for the whole cohort, but is missing or "
            "constant outside the subsample. If it was assigned by a function or a statistic, "
            "compute it before two_phase(). Otherwise remove it from auxiliaries."
        )
    frame.require(names, "an auxiliary, which must be known for every unit")


def _share_missing(frame: Frame, column: pd.DataFrame) -> float:
    sums = [
        (counts[table.isna().any(axis=1)].sum(), counts.sum())
        for table, counts in frame.batches(column)
    ]
    return float(np.divide(*np.sum(sums, axis=0)))


def with_auxiliaries(
    setup: Setup,
    layout: Layout,
    sample: Sample,
    response: Response,
    side: Side,
    estimator: Any,
    text: str,
    shared: Predictor | None,
) -> Population:
    """What the fit may use, where a frame is read for whatever it holds."""
    frame = setup.design.frame
    if frame is None or setup.lost_population():
        if frame is None and not setup.design.lost_population:  # a lost one has its own warning
            setup.messages.warn(
                "The auxiliaries are not used, since they need a population frame (Setting 1)."
            )
        return setup.population(layout)
    named = list(setup.auxiliary_columns)
    require_everywhere(frame, named, setup)
    modelled = [*layout.frame_columns, *response.columns]
    held = [name for name in dict.fromkeys(modelled) if name in frame.source.columns]
    nearly_held: list[str] = []
    while True:
        try:
            read = list(dict.fromkeys([*held, *nearly_held, *named]))
            tables = setup.frame_tables(layout, read, held, response.variables)
            break
        except FrameGaps as gaps:
            held.remove(gaps.column)
            if _share_missing(frame, layout.table[[gaps.column]]) < _FEW_GAPS:
                nearly_held.append(gaps.column)
                setup.messages.note(
                    f"The frame has a few gaps in {gaps.column!r}, which are filled in."
                )
            else:
                setup.messages.note(
                    f"The frame has gaps in {gaps.column!r}, so it is predicted for every unit."
                )
    population = setup.population(layout, tables, set(layout.frame_columns) <= set(held))

    if response.in_frame and set(response.columns) <= set(held):
        response = response.in_frame(tables, tables.size)
    lacking = LackingVariables(layout, response, held)
    # What the frame holds of a variable such as log(a / b) helps to predict it.
    parts: list[tree.Node] = [
        tree.column(n) for v in lacking.variables for n in v.columns if n in held
    ]
    known = {*held, *nearly_held}
    parts += [v.expression.node for v in lacking.variables if known.issuperset(v.columns)]
    learner = type(estimator).__name__ if estimator is not None else ""
    words = f"{text}; predicting {quoted(lacking.names)}" + f", with {learner} cross-fitted" * bool(
        learner
    )
    words = words if lacking.names else "none needed: the frame holds the whole model"
    if shared is None:
        columns: Callable[..., Array] = auxiliary_terms(setup, side.plus(parts)).matrix
        auxiliary = lacking.predictor(sample, tables, tables.is_kept, columns, words)
        if estimator is not None:
            auxiliary.learn(estimator, sample)
    else:
        columns = _shared_columns(shared, setup, side.plus(parts))
        auxiliary = lacking.predictor(sample, tables, tables.is_kept, columns, words + SHARED)
        auxiliary.has_held_out_columns = True
    is_weighted = all(each.is_weighted for each in auxiliary.learned.values())
    if not is_weighted or (shared and not shared.is_weighted):
        setup.messages.note(UNWEIGHTED_LEARNER)
    return replace(population, auxiliary=auxiliary)


def auxiliary_terms(setup: Setup, side: Side) -> AuxiliaryTerms:
    terms = AuxiliaryTerms(side, setup.variables.namespace)
    terms.fit(setup.table)
    for factor in terms.factors:
        if factor.expression.depends_on_other_rows(setup.table):
            raise SvyeffError(
                f"The auxiliary {factor.name} depends on the other rows, as a rank does, so it "
                "would mean something else in the frame. Compute it there first."
            )
    return terms


def _shared_columns(shared: Predictor, setup: Setup, side: Side) -> Callable[..., Array]:
    """What all domains predicted together; and the auxiliaries too, if this one has the rows."""
    own = None
    if len(setup.table) >= tuning.ROWS_FOR_OWN_AUXILIARY * len(side.terms):
        with suppress(TooFewRows):
            own = auxiliary_terms(setup, side)

    def columns(table: pd.DataFrame, place: str) -> Array:
        predicted = shared.fitted if place == SAMPLE else shared.of_table(table)
        return predicted if own is None else np.hstack([predicted, own.matrix(table, place)])

    return columns
