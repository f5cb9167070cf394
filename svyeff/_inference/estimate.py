"""A solved estimating equation, and the protocol of the models that make one."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from svyeff._base import Array, Sample
from svyeff._base.arrays import mapped_rows
from svyeff._formula.layout import Listing
from svyeff._inference.population import Population
from svyeff._scores.augmentation import Augmentation
from svyeff.weights.base import FittedWeights

FitWeights = Callable[[Sample], FittedWeights]
ReplicateTotals = Callable[[Any], Array]  # of a matrix's columns, in each replicate


@dataclass(frozen=True)
class Leverage:
    """The weighted regression that a run of parameters behaves like."""

    columns: slice
    x: Array  # a single column stands for each of the parameters separately
    curvature: Array  # each row's weight in it
    information: Array | float  # one over the variance of its working response
    gram: Array | None = None  # of x with `curvature`, if already known
    uncentred: Array | None = None  # x with an intercept first, where theta has none


class SolvingWeights(NamedTuple):
    """How an estimating equation U was solved:  sum(weight * U) + shift = 0."""

    weight: Array  # (rows,), or (rows, parameters) where they differ
    shift: Array | float


class SlopeError(NamedTuple):
    """What estimating an augmentation's slopes does to the variance of theta."""

    variance: Array  # that the influence values leave out
    held_out: Array  # (deviations, parameters), whose kurtosis limits the degrees of freedom


@dataclass(frozen=True)
class Estimate:
    """Parameters on their internal scale, with what their covariance needs."""

    theta: Array
    influence: Array  # each row's w (D - C), times the inverse slope
    leverage: Sequence[Leverage] = ()
    augmentation: Augmentation | None = None  # times the inverse slope too
    held_out: Array | None = None  # `influence`, already corrected for leverage
    assumes_model: bool = False
    extra_variance: Array | float = 0.0  # that no row's influence shows
    imputation: Any = None  # behind an estimate with auxiliaries, for others to reuse
    warning: str = ""
    solved_with: SolvingWeights | None = None
    slope_error: SlopeError | None = None
    shares: tuple[Array, ...] = ()  # that mixed it, step by step

    def without_augmentation(self, mass: Array) -> "Estimate":
        """One Newton step to the root of the same D with C = 0."""
        if (c := self.augmentation) is None:
            return self
        theta, influence = (
            self.theta - c.total + mass @ c.sample,
            self.influence + c.sample * mass[:, None],
        )
        return replace(self, theta=theta, influence=influence, augmentation=None)

    def mapped(self, mapping: Array) -> "Estimate":
        """The estimate of `mapping @ theta`, for a diagonal mapping."""
        return replace(
            self,
            theta=mapping @ self.theta,
            influence=mapped_rows(self.influence, mapping),
            augmentation=self.augmentation and self.augmentation.mapped(mapping),
            held_out=None if self.held_out is None else mapped_rows(self.held_out, mapping),
            extra_variance=mapping @ (np.zeros_like(mapping) + self.extra_variance) @ mapping.T,
            slope_error=(error := self.slope_error)
            and SlopeError(mapping @ error.variance @ mapping.T, error.held_out @ mapping.T),
        )


class Residuals(NamedTuple):
    x: Array
    predictor: Array  # the linear one, without its offset
    score: Array  # with respect to it
    information: Array | float


class MeanAt(NamedTuple):
    """The derivative of mu in theta is slope * gradient, row by row."""

    mu: Array
    gradient: Array
    slope: Array | float


@dataclass(frozen=True, kw_only=True)
class HtFit(Estimate):
    residuals: Sequence[Array]  # the score with respect to each linear predictor
    bread: Array  # the inverse of the equation's slope
    at: MeanAt | None = None  # of a mean model


P = TypeVar("P", bound=Estimate)  # what a model's HT fit holds


class Model(Generic[P]):
    """A target of estimation. HT is `weighted`; the other methods start from it."""

    names: list[str]
    population = Population()
    coefficients = 0  # leading parameters that form a regression; 0 if there is none
    unit: Array | float = 1.0  # a natural size for each of them
    rank = 0  # the same, with any that have no finite estimate
    listing: Listing | None = None  # if not every parameter can be estimated
    positive = np.zeros(0, dtype=np.intp)  # the parameters fitted on the log scale
    working_words = ""  # its working variance, once it is `prepared`
    models_weights = True  # whether its efficient fit needs a weight model
    refits_replicates = True  # or they are totals of the influence values, but for HT's
    sums_rows = False  # so that a replicate with none of them estimates zero

    @property
    def listed_names(self) -> list[str]:
        return self.listing.names if self.listing else self.names

    def weighted(self, sample: Sample, start: Array | None = None) -> P:
        raise NotImplementedError

    def reweighted(self, sample: Sample, ht: P, totals: ReplicateTotals) -> Array | None:
        """HT's theta in each replicate, if totals give it exactly. NaN asks for a refit."""
        return None

    def comparable(self, sample: Sample) -> Estimate:
        """A weighted fit that does not depend on the scale of the weights."""
        return self.weighted(sample)

    def unweighted(self, sample: Sample) -> Estimate:
        return self.comparable(replace(sample, w=np.ones(len(sample))))

    def prepared(self, sample: Sample, ht: P) -> Self:
        """The model with what `efficient` needs once, however many splits there are."""
        return self

    def given(self, population: Population) -> Self:
        model = copy.copy(self)
        model.population = population
        return model

    def efficient(self, sample: Sample, ht: P, fit_weights: FitWeights) -> Estimate:
        raise NotImplementedError

    def conditional(self, sample: Sample, ht: P, fit_weights: FitWeights) -> Estimate:
        raise NotImplementedError

    def census(self, sample: Sample, ht: P) -> Estimate:
        raise NotImplementedError

    def assisted(self, sample: Sample, ht: P, efficient: Estimate, census: Estimate) -> Estimate:
        """For a regression, the efficient estimate with the help of the auxiliaries too."""
        raise NotImplementedError

    def unit_influence(self, sample: Sample, ht: P, theta: Array) -> Array:
        """For a regression, the pilot's influence values over w, with residuals from `theta`."""
        raise NotImplementedError

    def working_residuals(self, sample: Sample, theta: Array) -> list["Residuals"]:
        """For a regression, each fit of one linear predictor to test for missed structure."""
        raise NotImplementedError

    def report(self, theta: Array) -> tuple[Array, Array]:
        """The parameters as the user sees them, and their derivative in theta."""
        return theta, np.eye(len(theta))

    def slope_shares(self, sample: Sample, ht: P) -> Array | None:
        """Each row's share of the equation's slope in each parameter; None for a regression."""
        return None

    def heavy_tails(self, estimate: Estimate) -> Array:
        """For each reported parameter, the sum of its deviations' fourth powers, if that counts."""
        return np.zeros(len(self.names))

    def straightened(self, theta: Array, replicated: Array) -> Array:
        """Replicates of theta, moved so that the delta method gives the listed ones' spread."""
        return replicated

    def weight_samples(self, sample: Sample, ht: P) -> list[Sample]:
        """The sample once for each response that gets a weight model."""
        return [sample]
