"""Variances and covariances:  U = n / (n - 1) (y - mean y) (z - mean z) - theta."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from svyeff._base import Array, TooFewRows
from svyeff._formula.layout import Listing
from svyeff._inference.parameters import Parameters
from svyeff._inference.solution import Solution
from svyeff._models.equation_model import Equations
from svyeff._targets.means import Mean, MeanEquations
from svyeff._targets.setup import Setup
from svyeff.results.fit import Context


class CovarianceEquations(Equations):
    """The means follow the covariances in theta, and are not reported."""

    def __init__(self, variables: list[str], y: Array) -> None:
        if len(y) < 2:
            raise TooFewRows("A variance needs two or more rows.")
        pairs = [*((j, j) for j in range(len(variables))), *combinations(range(len(variables)), 2)]
        names = [variables[j] if j == k else f"{variables[j]}:{variables[k]}" for j, k in pairs]
        self.pairs, self._means = np.array(pairs).T, MeanEquations(variables, y)
        self.names = [*names, *variables]
        self.listing = Listing(names, [*range(len(names))], [False] * len(names))

    def _products(self, means: Array) -> Array:
        deviations = self._means.values(means)
        rows = len(deviations)
        return deviations[:, self.pairs[0]] * deviations[:, self.pairs[1]] * rows / (rows - 1)

    def values(self, theta: Array) -> Array:
        own, means = np.split(theta, [self.pairs.shape[1]])
        return np.hstack([self._products(means) - own, self._means.values(means)])

    def solve(
        self, weight: Array, shift: Array | float, start: Array | None
    ) -> tuple[Array, Array]:
        own, of_means = np.split(np.zeros(len(self.names)) + shift, [self.pairs.shape[1]])
        means = self._means.solve(weight, of_means, None)[0]
        theta = np.append((weight @ self._products(means) + own) / weight.sum(), means)
        return theta, weight.sum() * np.eye(len(theta))  # at the root, the means have no effect


class Variance(Mean):
    def equations(self, setup: Setup) -> tuple[str, Equations]:
        names, y = self.variables(setup, self.study, labels_allowed=False)
        return f"Variances: {self.formula}", CovarianceEquations(names, y)

    def finished(self, solution: Solution, context: Context, as_r: bool) -> Parameters:
        found = super().finished(solution, context, as_r)
        assert isinstance(context.equations, CovarianceEquations)
        first, second = context.equations.pairs
        is_positive = (first == second) & (found.values > 0)
        return found if as_r else replace(found, scales=np.where(is_positive, "log", ""))
