"""From a design and some formulas to the arrays of one fit."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from svyeff.api.frames import FrameRows
from svyeff.arrays import Array
from svyeff.design import agreement
from svyeff.design.columns import label_codes, one_column
from svyeff.design.describe import describe_sampling
from svyeff.design.survey import SurveyDesign
from svyeff.errors import SvyeffError, counted, listing
from svyeff.formula.parse import RESPONSE, Side, Uses
from svyeff.formula.variables import Variables
from svyeff.inference.estimate import Model
from svyeff.inference.options import Options
from svyeff.models.layout import Layout
from svyeff.results.context import Context
from svyeff.sample import Population, Sample


class Setup:
    """Finds the variables, drops incomplete rows, and settles the setting.

    `outcomes` and `covariates` are what the target uses; `working` is what working
    models use besides. `gaps` marks incomplete rows found by other means.
    """

    def __init__(
        self,
        design: SurveyDesign,
        options: Options,
        scope: Mapping[str, Any],
        outcomes: Uses,
        covariates: Uses,
        working: Uses | None = None,
        gaps: Mapping[str, Array] | None = None,
    ) -> None:
        self.design, self.options = design, options
        self.messages = copy.deepcopy(design._messages)
        self.variables = Variables()
        self.variables.add(outcomes | covariates, design._data, scope)
        self.working_columns: list[str] = []
        if working is not None:
            working |= options.weight_model._uses(design._data, covariates.values)
            self.variables.add(working, design._data, scope)
            self.working_columns = [n for n in working.values if n in self.variables.columns]
            self._vet_working_columns(outcomes, covariates)
        self.dropped = 0
        self.sampling = design._sampling(
            self._complete({**self.variables.missing(), **(gaps or {})})
        )
        self.table = self.variables.table(self.sampling.rows, len(self.sampling.w), self.messages)
        self.setting: int | None = None
        self.size: float | None = None

    def _vet_working_columns(self, outcomes: Uses, covariates: Uses) -> None:
        others = [name for name in self.working_columns if name not in covariates.values]
        if own := [name for name in others if name in outcomes.values]:
            raise SvyeffError(
                f"A working model uses the response's column {listing(own)}, which would "
                f"bias the fit. In a weight formula write {RESPONSE} for the response, and "
                "in a KnownWeights function use its argument y."
            )
        if others:
            self.messages.warn(
                f"A working model uses {listing(others)}, which the outcome model does "
                "not. The fit is biased unless that says nothing more about the response. "
                "Add it to the outcome model, or remove it."
            )

    def _complete(self, gaps: Mapping[str, Array]) -> Array | None:
        if not gaps:
            return None
        design = self.design
        used = design._whole.weights > 0
        used = used if design._inside is None else used & design._inside
        incomplete = np.any(list(gaps.values()), axis=0)
        self.dropped = int((incomplete & used).sum())
        where = ", ".join(
            f"{name!r}: {(g & used).sum():,}" for name, g in gaps.items() if (g & used).any()
        )
        if self.dropped and self.options.missing == "raise":
            raise SvyeffError(
                f"There are missing values in {counted(self.dropped, 'row')} ({where}). "
                "Fill them in, or use missing='drop'."
            )
        if self.dropped == used.sum():
            raise SvyeffError(f"Every row has a missing value ({where}). Check those columns.")
        if self.dropped:
            self.messages.warn(
                f"Dropped {counted(self.dropped, 'row')} with missing values ({where}). "
                "The estimates are about the domain of complete rows."
            )
        return ~incomplete

    def layout(self, sides: Sequence[Side | None], offsets: Sequence[Side] = ()) -> Layout:
        return Layout(sides, offsets, self.table, self.variables.namespace, self.working_columns)

    def of_rows(self, values: Any) -> Any:
        """The fit's rows of something that has a value for each row of the design."""
        return values if self.sampling.rows is None else values[self.sampling.rows]

    def sample(self, layout: Layout, y: Array) -> Sample:
        sampling, first = self.sampling, self.sampling.stages[0]
        classes = self.options.weight_model._classes()
        if classes is not None:
            classes = self.of_rows(
                label_codes(*one_column(classes, self.design._data, "strata"))[0]
            )
        return Sample(
            layout.sample_rows,
            y,
            sampling.w,
            np.ones(len(y)),
            first.strata(sampling.rows),
            None if first.unit is None else first.units(sampling.rows),
            layout.covariate_names,
            classes,
            self.variables.namespace,
            self.options.seed,
        )

    def population(self, layout: Layout) -> Population:
        """What this fit may use beyond the sample. A loss of setting is a warning."""
        design, sampling, messages = self.design, self.sampling, self.messages
        if not self.options.uses_population:
            self.size = design._size
            return Population()
        lost = design._lost_population
        if self.dropped and design.setting:
            lost = "dropping rows breaks the link between the weights and N"
        if lost:
            messages.warn(f"The fit falls back to N unknown, because {lost}.")
        if lost or not design.setting:
            return Population()
        frame, size = None, design._size
        if design._frame is not None:
            frame = FrameRows(design._frame, layout, sampling, self.options.progress, messages)
            if size is None:
                size = frame.size
                agreement.check_size(size, sampling, "The domain's size in the frame", messages)
        assert size is not None
        self.setting, self.size = design.setting, size
        population = Population(size, frame, agreement.is_calibrated(size, sampling))
        if not population.helps:
            messages.warn(
                "The weights already sum to N (they are calibrated to it, or fixed by the "
                "design), so there is nothing to gain from N in Setting 2."
            )
        return population

    def context(
        self, title: str, model: Model, layout: Layout, sample: Sample, **details: Any
    ) -> Context:
        words = describe_sampling(self.sampling, self.design._domain)
        if self.dropped:
            words += f"; {self.dropped:,} dropped for missing values"
        if zeros := int((self.design.weights == 0).sum()) if self.sampling.rows is not None else 0:
            words += f"; {zeros:,} with zero weight"
        index = self.of_rows(self.design._data.index)
        model = copy.copy(model)
        model.population = Population()  # a result should not keep a frame alive
        return Context(
            title,
            model,
            layout,
            sample,
            self.sampling,
            index,
            words,
            self.setting,
            self.size,
            **details,
        )
