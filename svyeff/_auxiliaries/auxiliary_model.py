"""The variables of a model that a frame lacks, and what there is to predict them from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svyeff._auxiliaries.learner import CrossFittedLearner
from svyeff._auxiliaries.working_regression import Scale
from svyeff._base import Array, Sample, tuning
from svyeff._formula.factor import SAMPLE, Factor
from svyeff._formula.layout import Layout

Tables = Callable[[Callable[[pd.DataFrame, Array], Any]], Iterable[Any]]  # a pass over the frame
Key = tuple[int, int]  # an unknown, and one of its columns


@dataclass(frozen=True)
class PredictedVariable:
    """A variable of the model that the frame lacks. `targets` has a column for each level."""

    name: str
    targets: Array
    scale: Scale = "identity"
    factor: Factor | None = None  # None for the offset and the response
    choices: tuple[Array, ...] = ()  # the coded value of each level, if they are enumerated

    @classmethod
    def of_factors(
        cls, factors: Iterable[Factor], table: pd.DataFrame
    ) -> list["PredictedVariable"]:
        found, cases = [], 1
        for factor in factors:
            coded = factor.coded(table, SAMPLE)
            values = np.arange(factor.width) if factor.levels else np.unique(coded)
            if not factor.levels and (factor.width > 1 or len(values) != 2):
                found.append(cls(factor.name, coded, factor=factor))
                continue
            if cases * len(values) <= tuning.MAX_COMBINATIONS:
                cases *= len(values)
                choices = tuple(values.reshape(-1, *coded.shape[1:]))
            elif factor.levels:
                choices = ()
            else:
                found.append(cls(factor.name, coded, factor=factor))
                continue
            indicators = (coded.reshape(-1, 1) == values) * 1.0
            found.append(cls(factor.name, indicators, "logit", factor, choices))
        return found

    @property
    def predicted(self) -> range:
        """The columns that get a regression. Of two shares, one gives the other."""
        is_pair = self.scale == "logit" and self.targets.shape[1] == 2
        return range(is_pair, self.targets.shape[1])

    def average(self, rows: int) -> Array:
        """Its sample mean, coded as the factor codes it, for each of some rows."""
        mean = np.broadcast_to(self.targets.mean(axis=0), (rows, self.targets.shape[1]))
        is_two_numbers = self.choices and self.factor and not self.factor.levels
        return mean @ np.array(self.choices) if is_two_numbers else mean

    def joined(self, columns: list[Array]) -> Array:
        values = np.column_stack(columns)
        if self.scale != "logit" or (self.factor is None and not self.choices):
            return values
        return (
            np.column_stack([1 - values, values])
            if len(columns) == 1
            else values / values.sum(axis=1, keepdims=True)
        )


@dataclass
class AuxiliaryModel:
    """What a frame holds, and so what must be predicted. It serves every replicate."""

    layout: Layout
    tables: Tables
    is_kept: bool  # the frame is small enough for its stand-ins to stay in memory
    columns: Callable[[pd.DataFrame, str], Array]  # the auxiliaries' matrix
    factors: list[PredictedVariable]
    offset: PredictedVariable | None
    response: PredictedVariable | Callable[[pd.DataFrame, str], Array]
    from_scale: Callable[[Array], Array] = np.asarray  # from the response as it is predicted
    description: str = ""
    as_features: Callable[[Array], Array] = np.asarray  # of a response that is known
    is_steep: bool = False  # the response's mean may grow exponentially with the covariates
    has_held_out_columns: bool = False  # so that they differ for a sampled unit in the frame

    def __post_init__(self) -> None:
        others = [self.offset, self.response]
        self.unknowns = [*self.factors, *(u for u in others if isinstance(u, PredictedVariable))]
        self.keys = [(j, k) for j, unknown in enumerate(self.unknowns) for k in unknown.predicted]
        self.learned: dict[Key, CrossFittedLearner] = {}
        self.ridges: dict[Key, float] = {}  # as first chosen, so that replicates vary smoothly

    def learn(self, estimator: Any, sample: Sample) -> None:
        """Replicates reuse these fits: being cross-fitted, their error is of second order."""
        features = self.features(sample.rows.data, SAMPLE)
        self.for_learner = np.flatnonzero(np.ptp(features, axis=0) > 0).tolist() or [0]
        for j, k in self.keys:
            unknown, inputs = self.unknowns[j], features[:, self.for_learner]
            target = unknown.targets[:, k]
            self.learned[j, k] = CrossFittedLearner(
                estimator, inputs, target, unknown.scale, sample, unknown.name
            )

    def features(self, table: pd.DataFrame, place: str) -> Array:
        """All that the frame holds, with the model's matrix at the unknowns' means."""
        fixed = {u.factor.expression.node: u.average(len(table)) for u in self.factors if u.factor}
        parts = [*self.layout.matrices(table, place, fixed), self.columns(table, place)]
        if self.offset is None:
            parts.append(np.zeros(len(table)) + self.layout.offset(table, place))
        if not isinstance(self.response, PredictedVariable):
            parts.append(self.as_features(self.response(table, place)))
        return np.column_stack(parts)
