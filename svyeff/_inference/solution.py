"""A method's answer."""

from dataclasses import dataclass

import numpy as np

from svyeff._base import Array
from svyeff._inference.check import Check
from svyeff._inference.method import Method
from svyeff._inference.parameters import Parameters
from svyeff.weights.base import FittedWeights


def listed(values: Array, places: Array, fill: float = np.nan) -> Array:
    """From a model's parameters to the listed ones, along the last axis."""
    if np.array_equal(places, np.arange(values.shape[-1])):
        return values
    padding = np.full((*values.shape[:-1], 1), fill)
    return np.concatenate([values, padding], axis=-1)[..., places]


@dataclass(frozen=True)
class Solution:
    """`reported` is for the user. The arrays after it are on the model's internal scale."""

    method: Method
    cov_type: str
    reported: Parameters
    mapping: Array  # the derivative of the model's parameters in theta
    places: Array  # of each listed parameter among those; past the end if it has no estimate
    theta: Array
    covariance: Array
    influence: Array
    deviations: Array | None  # of the replicates
    ht: "Solution | None" = None
    comparable_ht: Array | None = None  # HT's covariance, by this one's cov_type
    check: Check | None = None
    weights: tuple[tuple[FittedWeights, Array], ...] = ()  # each with the response it models
    working_variance: str = ""

    @property
    def equals_ht(self) -> bool:
        return self.ht is None or np.array_equal(
            self.reported.values, self.ht.reported.values, True
        )

    def as_reported(self, spread: Array) -> Array:
        """Influence values or replicate deviations, in the listed parameters."""
        return listed(spread @ self.mapping.T, self.places, 0.0)
