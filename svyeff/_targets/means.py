"""Means, proportions and totals:  U = y - theta."""

from dataclasses import dataclass

import numpy as np

from svyeff._base import Array, Population, Sample
from svyeff._inference.estimate import Estimate, FitWeights
from svyeff._models.equation_model import EquationModel, Equations
from svyeff._targets.equation import Descriptive
from svyeff._targets.setup import Setup


class Means(Equations):
    def __init__(self, names: list[str], y: Array) -> None:
        self.names, self.y = names, y

    def values(self, theta: Array) -> Array:
        return self.y - theta

    def solve(
        self, weight: Array, shift: Array | float, start: Array | None
    ) -> tuple[Array, Array]:
        # Measuring from a data value makes the mean of a constant exact.
        theta = self.y[0] + (weight @ (self.y - self.y[0]) + shift) / weight.sum()
        return theta, weight.sum() * np.eye(len(theta))

    def responses(self, theta: Array) -> Array:
        return self.y


@dataclass
class Mean(Descriptive):
    formula: str
    noun = "Means"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.read(self.formula)

    def equations(self, setup: Setup) -> tuple[str, Equations]:
        return f"{self.noun}: {self.formula}", Means(*self.variables(setup, self.study))


class TotalModel(EquationModel):
    """Totals: N times the mean where N is known, else the plain weighted sum."""

    equations: Means

    def __init__(self, equations: Means, population: Population, kind: str) -> None:
        super().__init__(equations, population, kind)
        self.sums_rows = population.size is None

    def weighted(self, sample: Sample, start: Array | None = None) -> Estimate:
        values = self.equations.y * sample.mass[:, None]
        blocks = super().weighted(sample).leverage
        return Estimate(values.sum(axis=0), values, blocks, held_out=values)

    def comparable(self, sample: Sample) -> Estimate:
        return super().weighted(sample)

    def _times(self, size: float, mean: Estimate) -> Estimate:
        return mean.mapped(size * np.eye(len(self.names)))

    def unweighted(self, sample: Sample) -> Estimate:
        return self._times(sample.w.sum(), super().unweighted(sample))

    def efficient(self, sample: Sample, pilot: Estimate, fit_weights: FitWeights) -> Estimate:
        if self.population.size is None:
            return pilot
        mean = super().efficient(sample, self.comparable(sample), fit_weights)
        return self._times(self.population.size, mean)

    def census(self, sample: Sample, pilot: Estimate) -> Estimate:
        if self.population.size is None:
            return pilot
        return self._times(self.population.size, super().census(sample, self.comparable(sample)))


class Total(Mean):
    noun, model_class = "Totals", TotalModel
