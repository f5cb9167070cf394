"""The records behind the results."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cloudpickle
import pandas as pd

from svyeff._base import Array, Messages, Sample, SvyeffError, warn
from svyeff._base.tidy import Source
from svyeff._base.version import __version__
from svyeff._design.variance import Sampling
from svyeff._formula.layout import Layout
from svyeff._inference.model import Model, Population
from svyeff._inference.parameters import Parameters
from svyeff._inference.solution import Solution
from svyeff._models.equation_model import EquationModel, Equations
from svyeff._models.regression_model import RegressionModel
from svyeff._models.risk_sets import Spells

NEW_DATA = "the new data"


def analysis_of(title: str, domain: tuple[str, ...], rows: int) -> tuple[str, ...]:
    return title, " and ".join(domain) or "no domain", f"{rows:,} rows"


class CloudPickled:
    """Pickles through cloudpickle, since formulas may hold lambdas and modules."""

    def __getstate__(self) -> tuple[str, bytes]:
        return __version__, cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: tuple[str, bytes]) -> None:
        if state[0] != __version__:
            warn(
                f"This result was pickled by svyeff {state[0]}, not {__version__}, and "
                "may not work. Fit it again; to keep results, save fit.tidy()."
            )
        try:
            self.__dict__.update(cloudpickle.loads(state[1]))
        except (ImportError, AttributeError) as error:
            raise SvyeffError(f"This result needs svyeff {state[0]} to load: {error}.") from error


@dataclass(frozen=True)
class CompleteRows:
    """The complete rows, with any that a regression fits perfectly and so sets aside."""

    y: Array
    sampling: Sampling
    index: pd.Index
    separated: Array

    @property
    def w(self) -> Array:
        return self.sampling.w


class Timeline(NamedTuple):
    """What a Cox fit keeps for its survival curves."""

    spells: Spells
    levels: list[tuple[Any, ...]]  # of each stratum
    reader: Any  # finds the strata of new rows


class CrossTable(NamedTuple):
    axes: dict[str, list[Any]]  # each variable's levels
    # For cell shares, and for counts under None: the shape, the method's estimates and HT's.
    tested: dict[str | None, tuple[tuple[int, ...], Parameters, Parameters]]


@dataclass(frozen=True)
class Context(CloudPickled):
    title: str
    model: Model
    layout: Layout
    sample: Sample
    sampling: Sampling
    index: pd.Index  # the user's labels for the rows
    complete_rows: CompleteRows
    sample_words: str
    setting: int | None
    size: float | None
    mean_weight: float  # in the domain, before any row is dropped
    domain: tuple[str, ...]  # its conditions, in words
    link: Any = None
    response: str = ""
    auxiliary_words: str = ""
    standard: str = ""  # the reference population, of a standardized mean
    event: str = ""  # what a response of two labels counts as 1
    outcome_words: str = ""  # the model that predicts nonrespondents
    frame_means: Array | None = None  # of the first linear predictor's columns
    cross: CrossTable | None = None
    timeline: Timeline | None = None
    of_ht: "Context | None" = None  # if HT's weights differ
    offset_columns: dict[str, str | None] = field(default_factory=dict)
    source: Source | None = None  # a regression's design's data, in which margins find subgroups

    def __getstate__(self) -> tuple[str, bytes]:
        """A pickle holds only the columns that were fitted."""
        return CloudPickled.__getstate__(replace(self, source=None))

    @property
    def equations(self) -> Equations:
        """Of a mean, a table or the like."""
        assert isinstance(self.model, EquationModel)
        return self.model.equations

    @property
    def regression(self) -> RegressionModel:
        assert isinstance(self.model, RegressionModel)
        return self.model

    @property
    def analysis(self) -> tuple[str, ...]:
        return *analysis_of(self.title, self.domain, len(self.sampling.weights)), *self.constants

    @property
    def constants(self) -> tuple[str, ...]:
        """What the title does not show: offsets, a standard population and the caller's numbers."""
        offsets = (f"the offset {each.name}" for each in self.layout.offsets)
        numbers = self.sample.namespace.constants() if self.sample.namespace else ""
        return "; ".join(offsets), self.standard, numbers

    def without_frame(self) -> "Context":
        """A result should not keep a frame alive."""
        words = getattr(self.model.population.auxiliary, "description", self.auxiliary_words)
        return replace(self, model=self.model.given(Population()), auxiliary_words=words)


class Section(NamedTuple):
    """The part of a table that one fit, or one domain, fills."""

    context: Context | None
    names: list[str]
    prefix: str = ""  # of those names in the table
    levels: tuple[tuple[str, Any], ...] = ()  # each variable of `by`, and its level


@dataclass(frozen=True)
class Table:
    """Estimates, with what is said above and below them."""

    title: str
    parameters: Parameters
    event: str = ""
    messages: Messages = field(default_factory=Messages)
    sections: tuple[Section, ...] = ()  # none for contrasts
    # The rest is for tables without sections.
    logs: tuple[bool, ...] = ()  # whether each estimate is the log of something
    facts: tuple[tuple[str, str], ...] = ()  # of the fit behind it
    references: Mapping[str, Any] = field(default_factory=dict)  # each variable's first level
    analysis: tuple[str, ...] = ()  # what fits must share to be pooled, in words

    @property
    def context(self) -> Context | None:
        """Of a single fit."""
        return self.sections[0].context if self.sections and not self.sections[0].prefix else None


@dataclass(frozen=True)
class Fit(CloudPickled):
    context: Context
    solution: Solution
    messages: Messages
    next_step: str = ""

    @property
    def ht(self) -> "Fit":
        context = self.context.of_ht or self.context
        return Fit(context, self.solution.ht, Messages()) if self.solution.ht else self

    @property
    def model_free(self) -> "Fit":
        """Its anchor, unless this fit needs no model itself."""
        anchor = self.solution.anchor
        return (
            Fit(self.context, anchor, Messages())
            if anchor and self.solution.assumes_model
            else self
        )

    @property
    def setting(self) -> int | None:
        return self.context.setting if self.solution.method.uses_population else None
