"""A solved estimating equation, and the protocol of the models that make one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from svyeff.arrays import Array, mapped_rows
from svyeff.sample import Population, Sample
from svyeff.scores.augmentation import Augmentation
from svyeff.weights.base import FittedWeights

FitWeights = Callable[[Sample], FittedWeights]


@dataclass(frozen=True)
class Leverage:
    """The weighted regression that a run of parameters behaves like."""

    columns: slice
    x: Array  # a single column stands for each of the parameters separately
    curvature: Array  # each row's weight in it
    information: Array | float  # one over the variance of its working response
    gram: Array | None = None  # of x with `curvature`, if already known


class Listing(NamedTuple):
    """Every parameter that a formula implies, whether or not the model has it."""

    names: list[str]
    places: list[int | None]  # among the model's parameters; None if it has no estimate
    infinite: list[bool]

    def joined(self, other: "Listing", start: int) -> "Listing":
        places = [None if place is None else start + place for place in other.places]
        return Listing(
            self.names + other.names, self.places + places, self.infinite + other.infinite
        )


@dataclass(frozen=True)
class Estimate:
    """Parameters on their internal scale, with what their covariance needs."""

    theta: Array
    influence: Array  # each row's w (D - C), times the inverse slope
    leverage: Sequence[Leverage] = ()
    augmentation: Augmentation | None = None  # times the inverse slope too
    held_out: Array | None = None  # `influence`, already corrected for leverage
    assumes_model: bool = False
    between_splits: Array | float = 0.0
    state: dict[str, Any] = field(default_factory=dict)  # for later fits to reuse

    def mapped(self, mapping: Array) -> "Estimate":
        """The estimate of `mapping @ theta`, for a diagonal mapping."""
        return replace(
            self,
            theta=mapping @ self.theta,
            influence=mapped_rows(self.influence, mapping),
            augmentation=mapped_augmentation(self.augmentation, mapping),
            held_out=None if self.held_out is None else mapped_rows(self.held_out, mapping),
        )


def mapped_augmentation(augmentation: Augmentation | None, bread: Array) -> Augmentation | None:
    if augmentation is None:
        return None
    return Augmentation(
        mapped_rows(augmentation.sample, bread),
        bread @ augmentation.total,
        bread @ augmentation.square @ bread.T,
    )


class Model:
    """A target of estimation. HT is `weighted`; the other methods start from it."""

    names: list[str]
    population: Population
    coefficients = 0  # leading parameters that form a regression; 0 if there is none
    rank = 0  # the same, with any that have no finite estimate
    listing: Listing | None = None  # if not every parameter can be estimated

    def weighted(self, sample: Sample, start: Array | None = None) -> Estimate:
        raise NotImplementedError

    def of_no_rows(self, method: str) -> float:
        """What a replicate that has none of the rows estimates."""
        return np.nan

    def comparable(self, sample: Sample) -> Estimate:
        """A weighted fit that does not depend on the scale of the weights."""
        return self.weighted(sample)

    def unweighted(self, sample: Sample) -> Estimate:
        return self.comparable(replace(sample, w=np.ones(len(sample))))

    def prepare(self, sample: Sample, pilot: Estimate) -> None:
        """Work that `efficient` needs once, however many splits there are."""

    def efficient(self, sample: Sample, pilot: Estimate, fit_weights: FitWeights) -> Estimate:
        raise NotImplementedError

    def conditional(self, sample: Sample, pilot: Estimate, fit_weights: FitWeights) -> Estimate:
        raise NotImplementedError

    def census(self, sample: Sample, pilot: Estimate) -> Estimate:
        raise NotImplementedError

    def unit_influence(self, sample: Sample, pilot: Estimate, theta: Array) -> Array:
        """For a regression, the pilot's influence values over w, with residuals from `theta`."""
        raise NotImplementedError

    def curvature_scores(self, sample: Sample, pilot: Estimate) -> Array:
        """For a regression, scores whose total is near zero unless it misses a curve."""
        raise NotImplementedError

    def report(self, theta: Array) -> tuple[Array, Array]:
        """The parameters as the user sees them, and their derivative in theta."""
        return theta, np.eye(len(theta))

    @property
    def models_weights(self) -> bool:
        """Whether the efficient fit needs a weight model."""
        return True

    def weight_samples(self, sample: Sample, pilot: Estimate) -> list[Sample]:
        """The sample once for each response that gets a weight model."""
        return [sample]
