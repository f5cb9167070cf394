"""From a design and some formulas to the arrays of one fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import (
    Array,
    Messages,
    Sample,
    SvyeffError,
    TooFewRows,
    counted,
    labels,
    quoted,
    tidy,
)
from svyeff._design import agreement
from svyeff._design.adjustments.nonresponse import Nonresponse
from svyeff._design.columns import label_codes, one_column
from svyeff._design.conditions import as_condition
from svyeff._design.design import Design, describe_sampling
from svyeff._design.deviations import SamplingVariance
from svyeff._design.two_phase.variance import TwoPhaseSampling
from svyeff._expressions.evaluate import Expression
from svyeff._expressions.tree import Node
from svyeff._expressions.variables import RESPONSE, Variables
from svyeff._formula.factor import Variable
from svyeff._formula.layout import Layout
from svyeff._formula.matrix import Terms
from svyeff._formula.terms import Side
from svyeff._inference.method import Options
from svyeff._inference.model import Model, Population
from svyeff._targets.frames import FrameTables
from svyeff.results.fit import CompleteRows, Context

_UNKNOWN_DOMAIN = (
    "the population's size says nothing of the domain's, and no frame identifies the domain's "
    "units (a condition or by= must be text, such as a name, in columns that the frame has)"
)


def _causes(by_cause: Mapping[str, int]) -> str:
    return ", ".join(f"{name!r}: {rows:,}" for name, rows in by_cause.items() if rows)


def dropped_words(rows: int, by_cause: Mapping[str, int]) -> str:
    return (
        f"Dropped {counted(rows, 'row')} with missing values ({_causes(by_cause)}). The estimates "
        "are about the domain of complete rows. For the whole population, use "
        "design.adjust_nonresponse(), or impute and pool()."
    )


class Setup:
    """Finds the variables, drops incomplete rows, and settles the setting.

    `outcomes` and `covariates` are what the target uses; `working` is what working
    models use besides. `gaps` marks incomplete rows found by other means.
    """

    def __init__(
        self,
        design: Design,
        options: Options,
        scope: Mapping[str, Any],
        outcomes: Sequence[Node],
        covariates: Sequence[Node],
        working: Sequence[Node] | None = None,
        gaps: Mapping[str, Array] | None = None,
        auxiliaries: Sequence[Node] = (),
    ) -> None:
        self.design, self.options = design, options
        self.messages = design.messages + Messages()
        self.variables = variables = Variables(design.source, scope, self.messages)
        responses, modelled = variables.add(outcomes), variables.add(covariates)
        self.working_columns: list[str] = []
        if working is not None:
            nodes = options.weight_model.needed_variables(design.data, modelled)
            self.working_columns = variables.add([*working, *nodes])
            self._vet_working_columns(responses, modelled)
        self.auxiliary_columns = variables.add(auxiliaries, "in auxiliaries", may_have_gaps=True)
        self.dropped = self._separated = 0
        self.gaps = gaps = {**self._gaps(), **(gaps or {})}
        complete = self._complete(gaps)
        self.sampling = design.sampling(complete)
        self._frame_drops_too = bool(self.dropped) and self._drop_from_cohort(list(gaps), complete)
        if self.sampling.rows is not None:
            variables.learn(design.domain_rows)
            if self.dropped and (late := variables.learning_late()):
                self.messages.note(
                    f"{quoted(late)} is computed on the rows fitted. R computes it before it "
                    "drops rows, so its coefficients differ."
                )
        self.table = variables.table(self.sampling.rows)
        self.setting: int | None = None
        self.size: float | None = None
        self.tables: FrameTables | None = None

    def _vet_working_columns(self, outcomes: list[str], covariates: list[str]) -> None:
        others = [name for name in self.working_columns if name not in covariates]
        if leaked := [name for name in others if name in outcomes]:
            raise SvyeffError(
                f"A working model uses the response's column {quoted(leaked)}, which would "
                f"bias the fit. In a weight formula write {RESPONSE} for the response, and "
                "in a KnownWeights function use its argument y."
            )
        if others:
            self.messages.warn(
                f"A working model uses {quoted(others)}, which the outcome model does "
                "not. The fit is biased unless that says nothing more about the response. "
                "Add it to the outcome model, or remove it."
            )

    def _drop_from_cohort(self, columns: list[str], complete: Array | None) -> bool:
        """A cohort shows who else lacks these columns, so the complete rows keep their frame."""
        design = self.design
        if not (design.frame and design.frame.is_cohort) or not set(columns) <= set(
            design.data.columns
        ):
            return False
        text = f"complete.cases({', '.join(f'`{name}`' for name in columns)})"
        found = as_condition(text, design.source, design.domain_rows, {}, Messages())
        if not np.array_equal(design.within(found.inside), design.within(np.asarray(complete))):
            return False
        frame = design.frame and design.frame.within(found)
        self.design = design if frame is None else replace(design, frame=frame, size=None)
        return frame is not None

    def _gaps(self) -> dict[str, Array]:
        rows = self.design.domain_rows
        found = self.variables.gaps(rows)
        for name, within in found.items() if rows is not None else ():
            found[name] = np.zeros(len(self.design.data), dtype=bool)
            found[name][rows] = within
        return found

    def _complete(self, gaps: Mapping[str, Array]) -> Array | None:
        if not gaps:
            return None
        used = self.design.within(self.design.whole.weights != 0)
        incomplete = np.any(list(gaps.values()), axis=0)
        self.dropped = int((incomplete & used).sum())
        by_cause = {name: int((mask & used).sum()) for name, mask in gaps.items()}
        where = _causes(by_cause)
        if self.dropped and self.options.missing == "raise":
            raise SvyeffError(
                f"There are missing values in {counted(self.dropped, 'row')} ({where}). "
                "Fill them in, or use missing='drop'."
            )
        if self.dropped == used.sum():
            steps = any(isinstance(step, Nonresponse) for step in self.design.whole.steps)
            raise TooFewRows(
                f"Every row has a missing value ({where}). Check those columns"
                + (", and that responded is true for those who answered." if steps else ".")
            )
        if self.dropped:
            self.messages.warn(dropped_words(self.dropped, by_cause), "dropped")
        return ~incomplete

    def layout(
        self,
        sides: Sequence[Side | None],
        offsets: Sequence[Node] = (),
        copies: int = 1,
        terms: type[Terms] = Terms,
    ) -> Layout:
        namespace = self.variables.namespace
        return Layout(sides, offsets, self.table, namespace, self.working_columns, copies, terms)

    def of_rows(self, values: Any) -> Any:
        """The fit's rows of something that has a value for each row of the design."""
        return values if self.sampling.rows is None else values[self.sampling.rows]

    @property
    def index(self) -> pd.Index:
        return self.of_rows(self.design.data.index)

    def set_aside(self, separated: Array) -> None:
        """Leave out rows whose score is zero. As in R, they still give degrees of freedom."""
        rows = self.of_rows(np.arange(len(self.sampling.weights)))[~separated]
        self.sampling = replace(self.sampling, rows=rows, known_df=self.sampling.df)
        self._separated += int(separated.sum())

    def sample(self, layout: Layout, y: Array) -> Sample:
        sampling, first = self.sampling, self.sampling.stages[0]
        classes = self.options.weight_model.class_column()
        if classes is not None:
            classes = self.of_rows(label_codes(*one_column(classes, self.design.data, "strata"))[0])
        psu = None if first.unit is None else first.units(sampling.rows)
        if psu is None and self.design.frame is not None and self.options.method.uses_population:
            psu = SamplingVariance(sampling).hidden_psus  # for predictions that omit a whole PSU
        return Sample(
            rows=layout.sample_rows,
            y=y,
            w=sampling.w,
            freq=np.broadcast_to(1.0, len(y)),
            strata=sampling.strata(sampling.rows),
            psu=psu,
            covariate_names=layout.covariate_names,
            classes=classes,
            namespace=self.variables.namespace,
            seed=self.options.seed,
        )

    def frame_tables(
        self,
        layout: Layout,
        columns: list[str],
        modelled: list[str],
        others: Sequence[Variable] = (),
    ) -> FrameTables:
        assert self.design.frame is not None
        return FrameTables(
            self.design.frame,
            layout,
            columns,
            modelled,
            others,
            sampling=self.sampling,
            options=self.options,
            messages=self.messages,
        )

    def lost_population(self) -> str:
        """Why this fit cannot use N or the frame, if it cannot."""
        if self._separated and self.design.setting:
            return "setting the separated rows aside breaks the link between the weights and N"
        if self.dropped and self.design.setting and not self._frame_drops_too:
            return "dropping rows breaks the link between the weights and N"
        return _UNKNOWN_DOMAIN if self.design.lost_population else ""

    def population(
        self,
        layout: Layout,
        tables: FrameTables | None = None,
        has_covariates: bool = True,
        advice: str = "",
    ) -> Population:
        """What this fit may use beyond the sample. A loss of setting is a warning."""
        design, sampling, messages = self.design, self.sampling, self.messages
        if not self.options.method.uses_population:
            self.size = design.size
            return Population()
        # Calibration has put N to use already, and only a frame could add to it.
        has_used_n = design.frame is None and sampling.steps.size is not None
        if (lost := self.lost_population()) and not (has_used_n and design.lost_population != 1):
            messages.warn(f"The fit falls back to N unknown, because {lost}.", "lost")
        if lost or not design.setting:
            return Population()
        size, columns = design.size, layout.frame_columns
        if design.frame is not None and tables is None:
            design.frame.require(
                columns, "a covariate, which Setting 1 needs for every unit", advice
            )
            tables = self.frame_tables(layout, columns, columns)
        if tables is not None and size is None:
            size = tables.size
            agreement.check_size(size, sampling, "The domain's size in the frame", messages)
        assert size is not None
        self.setting, self.size, self.tables = design.setting, size, tables
        if design.frame is not None:
            self.sampling = sampling = sampling.within_frame(design.frame.domain_rows)
        frame = tables.rows() if tables and has_covariates else None
        calibrated = agreement.is_calibrated(size, sampling)
        cohort = sampling if isinstance(sampling, TwoPhaseSampling) else None
        population = Population(size, frame, calibrated, SamplingVariance(sampling), cohort=cohort)
        if not (tables or population.helps or has_used_n):
            messages.warn(
                "The weights already sum to N (they are calibrated to it, or fixed by the "
                "design), so there is nothing to gain from N in Setting 2."
            )
        return population

    def sample_words(self) -> str:
        words = describe_sampling(self.sampling, self.design.domain)
        if self.dropped:
            words += f"; {self.dropped:,} dropped for missing values"
        if zeros := int(self.design.within(self.sampling.weights == 0).sum()):
            steps = [step for step in self.sampling.steps if isinstance(step, Nonresponse)]
            silent = sum(int(self.design.within(~step.responded).sum()) for step in steps)
            words += f"; {counted(silent, 'nonrespondent')}" * bool(silent)
            words += f"; {zeros - silent:,} with zero weight" * (zeros > silent)
        if self._separated:
            words += f"; {self._separated:,} more fitted perfectly"
        return words

    def context(self, title: str, model: Model, layout: Layout, sample: Sample) -> Context:
        weights, inside = self.sampling.weights, self.design.inside
        return Context(
            title=title,
            model=model,
            layout=layout,
            sample=sample,
            sampling=self.sampling,
            index=self.index,
            complete_rows=self.complete_rows(sample.y),
            sample_words=self.sample_words(),
            setting=self.setting,
            size=self.size,
            mean_weight=float((weights if inside is None else weights[inside]).mean()),
            domain=self.design.domain,
        )

    def complete_rows(self, y: Array) -> CompleteRows:
        return CompleteRows(y, self.sampling, self.index, np.zeros(len(y), dtype=bool))


def levels_of(setup: Setup, variable: Variable, values: pd.Categorical) -> list[Any]:
    """A domain reports every level that the whole sample has, even at zero."""
    present = labels.occurring(values)
    if setup.sampling.rows is None:
        return present
    values = in_whole_sample(setup, variable.expression.node)
    whole = present if values is None else labels.occurring(tidy.as_labels(values))
    return whole if set(present) <= set(whole) else present


def in_whole_sample(setup: Setup, node: Node) -> Any:
    """A variable on all but nonrespondents, or None if it means nothing outside the domain."""
    weights = setup.sampling.weights
    rows = None if weights.all() or not setup.sampling.steps else np.flatnonzero(weights)
    try:
        return Expression(node, setup.variables.namespace)(setup.variables.table(rows)).values
    except SvyeffError:
        return None
