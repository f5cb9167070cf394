"""The protocol that every weight model follows."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, Rows, Sample, require_choice
from svyeff._expressions.tree import Node
from svyeff._formula.parse import one_sided

_BY_NAME: dict[str, type["WeightModel"]] = {}


@dataclass(frozen=True)
class SingleIndex:
    """E(W | x, y) = curve(level + slope * y), where only `level` depends on x."""

    level: Array
    slope: float
    curve: Callable[[Array], Array]


class FittedWeights:
    """An estimate of E(W | x, y)."""

    name: str
    description: str
    smooth = True  # False where y must be binned, never integrated by nodes

    def __init__(self, model: "WeightModel") -> None:
        self.model = model
        self.messages = Messages()
        self.facts: list[tuple[str, str]] = []
        self.comparison: dict[str, float] = {}
        self.loglike: float | None = None

    def expected(self, rows: Rows, y: Array) -> Array:
        """E(W | x, y), for a y of shape (rows, nodes) or (1, nodes)."""
        raise NotImplementedError

    def expected_in_sample(self, rows: Rows, y: Array) -> Array:
        """E(W | x, y, sampled) up to a constant, for conditional ML."""
        return self.expected(rows, y)

    def single_index(self, rows: Rows) -> SingleIndex | None:
        """A form that lets integrals be tabulated, if the model has one."""
        return None

    def held_out(self) -> Array:
        """Each training row's E(W | x, y) from a fit without it."""
        raise NotImplementedError

    def parameters(self) -> pd.Series | pd.DataFrame:
        return pd.Series(dtype=float)

    def key(self) -> list[tuple[str, str]]:
        """What each kind of parameter means."""
        return [("Parameters", "This model has none to show. Its plot() shows the fit.")]

    def refit(self, sample: Sample) -> "FittedWeights":
        """The same model on a replicate, with its discrete choices kept."""
        return self.model.fit_sample(sample)

    def frame_parts(self) -> list[tuple[float, "FittedWeights"]]:
        """The fits to apply to a frame, each with its share of the population."""
        return [(1.0, self)]


class WeightModel:
    """An unfitted weight model. A subclass with a `_name` can be asked for by it."""

    _name = ""
    formula: str | None = None

    def __init_subclass__(cls) -> None:
        if cls.__dict__.get("_name"):
            _BY_NAME[cls._name] = cls

    def _formulas(self) -> list[str | None]:
        return [self.formula]

    def needed_variables(self, data: pd.DataFrame, modelled: Collection[str]) -> list[Node]:
        """What the model reads from the data, given the outcome model's columns."""
        sides = (
            one_sided(formula, data.columns, "formula").side
            for formula in self._formulas()
            if formula
        )
        return [factor for side in sides for factor in side.factors]

    def class_column(self) -> Any:
        """A design column that the model needs for the sample alone."""
        return None

    def fit_sample(self, sample: Sample) -> FittedWeights:
        raise NotImplementedError

    def __repr__(self) -> str:
        given = (f"{k}={v!r}" for k, v in vars(self).items() if v is not None)
        return f"{type(self).__name__}({', '.join(given)})"


def as_weight_model(model: Any) -> WeightModel:
    if isinstance(model, type) and issubclass(model, WeightModel):
        return model()
    if isinstance(model, WeightModel):
        return model
    require_choice("weight_model", model, _BY_NAME)
    return _BY_NAME[model]()


def prediction_loss(w: Array, expected: Array) -> Array:
    """How unequal the weights stay once divided by their model.

    E(W | x, y) minimises its mean, which is the share of the sample's information
    lost to unequal weights.
    """
    return np.square(w / expected - 1)
