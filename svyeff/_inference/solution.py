"""A method's answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from svyeff._base import Array
from svyeff._design.replicates.scheme import Replicates
from svyeff._inference.check import Check
from svyeff._inference.estimator import Estimator
from svyeff._inference.parameters import Parameters, relative_efficiency
from svyeff.weights.base import FittedWeights

_UNSEEN = 1e-3  # standard errors; solvers stop about this far from a root


def in_listed_order(values: Array, places: Array, fill: float = np.nan) -> Array:
    """From a model's parameters to the listed ones, along the last axis."""
    if np.array_equal(places, np.arange(values.shape[-1])):
        return values
    padding = np.full((*values.shape[:-1], 1), fill)
    return np.concatenate([values, padding], axis=-1)[..., places]


@dataclass(frozen=True)
class Solution:
    """`reported` is for the user. The arrays after it are on the model's internal scale."""

    method: Estimator
    cov_type: str
    reported: Parameters
    mapping: Array  # the derivative of the model's parameters in theta
    places: Array  # of each listed parameter among those; past the end if it has no estimate
    theta: Array
    covariance: Array
    influence: Array
    deviations: Array | None  # of the replicates
    on_cohort: Array | None = None  # its augmentation, in a design of two phases
    ht: "Solution | None" = None
    ht_alike: "Solution | None" = None  # HT by this one's cov_type, for a fair comparison
    anchor: "Solution | None" = None  # what holds without the model
    check: Check | None = None
    assumes_model: bool = False
    weights: tuple[tuple[FittedWeights, Array], ...] = ()  # each with the response it models
    working_variance: str = ""
    scheme: Replicates | None = None  # behind `deviations`
    replicated: Array | None = None  # theta in each of them
    is_balanced: bool = False  # its weights also fit an outcome model, and HT's do not

    @property
    def equals_ht(self) -> bool:
        return self.ht is None or self.equals(self.ht)

    def equals(self, other: "Solution") -> bool:
        gap = np.abs(self.reported.values - other.reported.values)
        return not (gap > _UNSEEN * np.nan_to_num(other.reported.errors)).any()

    def beside(self, ht: "Solution", ht_alike: "Solution", census: Estimator) -> "Solution":
        """Beside an HT fit with other weights. Its own anchor is then a `census` fit, not HT."""
        anchor = self.anchor and replace(self.anchor, method=census, ht=ht, ht_alike=ht_alike)
        return replace(self, ht=ht, ht_alike=ht_alike, anchor=anchor, is_balanced=True)

    def reworded(self, reported: Callable[["Solution", bool], Parameters]) -> "Solution":
        """With other `reported` parameters, for it and the fits beside it."""
        return self.each(lambda part, as_r: replace(part, reported=reported(part, as_r)))

    def each(self, changed: Callable[["Solution", bool], "Solution"]) -> "Solution":
        """With a change to it and the fits beside it, which is told whether each follows R."""
        own = changed(self, self.method.follows_r)
        if self.ht is None or self.ht_alike is None or self.anchor is None:
            return own
        alike = changed(self.ht_alike, False)
        anchor = alike if self.anchor is self.ht_alike else changed(self.anchor, False)
        return replace(own, ht=changed(self.ht, True), ht_alike=alike, anchor=anchor)

    def efficiency_over(self, other: "Solution") -> Array:
        return relative_efficiency(self.reported, other.reported)

    def typical_efficiency_over(self, other: "Solution") -> float:
        """The geometric mean, without the intercept where there is more."""
        gains = self.efficiency_over(other)
        if len(gains) > 1 and self.reported.names[0] == "Intercept":
            gains = gains[1:]
        gains = gains[gains > 0]
        return float(np.exp(np.log(gains).mean())) if len(gains) else 1.0

    def as_reported(self, spread: Array) -> Array:
        """Influence values or replicate deviations, in the listed parameters."""
        return spread @ in_listed_order(self.mapping.T, self.places, 0.0)
