"""`svysurvreg_eff`'s target: a law for the time to an event."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from svyeff._auxiliaries.auxiliary_model import PredictedVariable
from svyeff._base import Array, Sample, SvyeffError, counted, require_choice
from svyeff._formula.factor import SAMPLE
from svyeff._formula.layout import Layout
from svyeff._formula.survival import split_strata, surv_arguments
from svyeff._inference.estimate import Estimate, HtFit
from svyeff._models.time_model import TIME_LAWS, TimeModel
from svyeff._targets.regression import Regression
from svyeff._targets.responses import Response
from svyeff._targets.setup import Setup
from svyeff._targets.spells import SpellReader
from svyeff.families.links import as_link
from svyeff.results.fit import Context


@dataclass(kw_only=True)
class TimeToEvent(Regression):
    dist: str

    predicts_unasked = True

    def __post_init__(self) -> None:
        super().__post_init__()
        name = self.dist.lower().replace("-", "") if isinstance(self.dist, str) else self.dist
        require_choice("dist", name, TIME_LAWS)
        if split_strata(self.right.factors):
            raise SvyeffError(
                "strata() is for a Cox model. For a scale and coefficients in each group, give by=."
            )
        self._law, self.link = TIME_LAWS[name], as_link("log")
        self.sides += [None] * self._law.has_scale
        self.title = f"{self._law.title} model of times"

    def _read_left(self) -> None:
        if "entry" in (parts := surv_arguments(self.left)):
            raise SvyeffError("Delayed entry is not offered in this model. Use svycoxph_eff.")
        self.outcomes = list(parts.values())

    def response(self, setup: Setup) -> Response:
        reader = SpellReader(self.left, (), setup)

        def read(table: pd.DataFrame, place: str) -> Array:
            spells = reader(table, place)
            if zeros := int((spells.stop == 0).sum()):
                raise SvyeffError(
                    f"The time {reader.variables[0].name!r} is 0 in {counted(zeros, 'row')} of "
                    f"{place}, and this model takes its log. Give those half the shortest unit."
                )
            return np.array([spells.event, np.log(spells.stop)]).T

        y = read(setup.table, SAMPLE)
        unknown, words = PredictedVariable(reader.name, y[:, :1]), f"{int(y[:, 0].sum()):,} events"
        return Response(reader.name, reader.variables, y, read, unknown, event=words)

    def predictable(self, response: Response, ht: Estimate) -> Response:
        """What matters of an outcome is its score."""
        assert isinstance(ht, HtFit)
        unknown = PredictedVariable(response.name, ht.residuals[0][:, None])
        return replace(response, unknown=unknown)

    def model(self, setup: Setup, layout: Layout, sample: Sample) -> TimeModel:
        return TimeModel(layout, sample, self._law)

    def build_model(self, setup: Setup) -> tuple[Context, Estimate]:
        context, ht = super().build_model(setup)
        return replace(
            context, event="", sample_words=f"{context.sample_words}; {context.event}"
        ), ht
