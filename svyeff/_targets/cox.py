"""`svycoxph_eff`'s target: a model for the hazard."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal, get_args

import numpy as np
import pandas as pd

from svyeff._auxiliaries.auxiliary_model import PredictedVariable, Tables
from svyeff._base import Array, Sample, SvyeffError, quoted, require_choice
from svyeff._formula.layout import Layout
from svyeff._formula.survival import split_strata, surv_arguments
from svyeff._formula.terms import Side
from svyeff._inference.estimate import Estimate
from svyeff._models.cox_model import CoxHtFit, CoxModel
from svyeff._models.frame_slots import FrameSlots
from svyeff._models.risk_sets import RiskSets, TimeAtRisk
from svyeff._targets.regression import Regression
from svyeff._targets.responses import Response
from svyeff._targets.setup import Setup
from svyeff._targets.spells import SpellReader
from svyeff.families.links import as_link
from svyeff.results.fit import Context, Timeline

Ties = Literal["efron", "breslow"]


@dataclass(kw_only=True)
class Cox(Regression):
    ties: str

    predicts_unasked = True  # there is no other way to use a frame

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("ties", self.ties, get_args(Ties))
        calls = split_strata(self.right.factors)
        if any(len(term) > 1 and set(term) & set(calls) for term in self.right.terms):
            raise SvyeffError("strata() cannot be in an interaction. Write x:g + strata(g).")
        self.strata = [node for inside in calls.values() for node in inside]
        self.sides = [replace(reduce(Side.without, calls, self.right), intercept=True)]
        self.outcomes += self.strata
        self.title, self.link = f"Cox model ({self.ties.capitalize()}'s ties)", as_link("log")

    def _read_left(self) -> None:
        self.outcomes = list(surv_arguments(self.left).values())

    def response(self, setup: Setup) -> Response:
        self._reader = reader = SpellReader(self.left, self.strata, setup)
        self._risk = risk = RiskSets(reader.own)

        def read(table: pd.DataFrame, place: str) -> Array:
            return risk.place(reader(table, place))

        y = risk.place(reader.own)
        words = f"{int(y[:, 0].sum()):,} events"
        words += f", in {len(reader.strata()):,} strata" * bool(self.strata)
        unknown = PredictedVariable(reader.name, y[:, :1])
        return Response(reader.name, reader.variables, y, read, unknown, event=words)

    def layout(self, setup: Setup, response: Response) -> Layout:
        layout = super().layout(setup, response)
        if self.strata and (names := layout.absorb(self._reader.own.stratum)):
            setup.messages.warn(
                f"The baseline hazards of strata() stand for {quoted(names)}, which is NaN."
            )
        groups = self._risk.linked(TimeAtRisk.of(response.y))
        if len(np.unique(groups)) > len(self._reader.strata()) and (names := layout.absorb(groups)):
            setup.messages.warn(
                f"{quoted(names)} never varies among those at risk of an event, so its "
                "coefficient is NaN. The baseline hazard stands for it.",
                "aliased",
            )
        return layout

    def predictable(self, response: Response, ht: Estimate) -> Response:
        """What matters of a time is its cumulative hazard, and of an outcome its residual."""
        assert isinstance(ht, CoxHtFit)
        hazard = ht.baseline.hazard

        def as_features(y: Array) -> Array:
            return np.column_stack([y[:, 0], TimeAtRisk.of(y).accrued(hazard)])

        def in_frame(tables: Tables, size: float) -> Response:
            slots = FrameSlots(self._reader, self._reader.own, tables, size)
            return replace(response, read=slots, as_features=slots.as_features)

        unknown = PredictedVariable(response.name, ht.residuals[0][:, None])
        return replace(response, unknown=unknown, as_features=as_features, in_frame=in_frame)

    def model(self, setup: Setup, layout: Layout, sample: Sample) -> CoxModel:
        return CoxModel(layout, sample, self._risk, self.ties == "efron")

    def build_model(self, setup: Setup) -> tuple[Context, Estimate]:
        context, ht = super().build_model(setup)
        words = f"{context.sample_words}; {context.event}"
        reader = self._reader
        timeline = Timeline(
            reader.own.take(~context.complete_rows.separated), reader.strata(), reader
        )
        return replace(context, event="", sample_words=words, timeline=timeline), ht
