"""What every model offers to the methods, and what it may know beyond its sample."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from svyeff._base import Array, Rows, Sample
from svyeff._design.deviations import SamplingVariance
from svyeff._design.two_phase.variance import TwoPhaseSampling
from svyeff._formula.layout import Listing
from svyeff._inference.estimate import Estimate
from svyeff._scores.augmentation import FramePass
from svyeff.weights.base import FittedWeights

FitWeights = Callable[[Sample], FittedWeights]


ReplicateTotals = Callable[[Any], Array]  # of a matrix's columns, in each replicate


@dataclass(frozen=True)
class Population:
    """Nothing, N, or a frame."""

    size: float | None = None
    frame: FramePass | None = None
    calibrated: bool = False  # the weights were made to sum to `size`
    variance: SamplingVariance | None = None  # which decides how far to use the others
    auxiliary: Any = None  # predicts what a frame lacks of a regression
    predictor: Any = None  # predicts the variables of a mean or the like
    cohort: TwoPhaseSampling | None = None  # if the frame is the first of two phases
    unused: tuple[str, ...] = ()  # columns of the frame and the sample that could be auxiliaries

    @property
    def is_cohort(self) -> bool:
        return self.cohort is not None

    def own_counts(self, sample: Sample) -> Array:
        """How much each sampled row counts in the frame."""
        if (cohort := self.cohort) is None:
            return sample.freq
        return sample.freq * cohort.first_weights(cohort.members_of(cohort.rows))

    @property
    def helps(self) -> bool:
        return self.frame is not None or (self.size is not None and not self.calibrated)

    @property
    def design(self) -> SamplingVariance:
        assert self.variance is not None
        return self.variance


class ScoreParts(NamedTuple):
    """The leading parameters' score: each x times its residual, side by side, plus any rest."""

    xs: Sequence[Array]
    residual: Array  # (predictors, rows)
    information: Array  # (predictors, predictors, rows)
    rest: Array | float = 0.0


class Residuals(NamedTuple):
    x: Array
    predictor: Array  # the linear one, without its offset
    score: Array  # with respect to it
    information: Array | float


P = TypeVar("P", bound=Estimate)  # what a model's HT fit holds


class Model(Generic[P]):
    """A target on the arrays of one fit. HT is `weighted`; the other methods start from it."""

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
    has_follow_up = False  # its response is a time to an event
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

    def with_auxiliaries(
        self, sample: Sample, ht: P, efficient: Estimate, census: Estimate
    ) -> Estimate:
        """For a regression, the efficient estimate with the help of the auxiliaries too."""
        raise NotImplementedError

    def for_imputed_rows(self, ht: P, imputation: Any) -> P:
        """For a regression, the fit by which `score_parts` reads imputed rows."""
        return ht

    def score_parts(self, ht: P, theta: Array, rows: Rows, y: Array) -> ScoreParts:
        """For a regression, the score of any rows, whose y may be a prediction."""
        raise NotImplementedError

    def own_information(self, theta: Array, rows: Rows) -> tuple[Array, Array | float]:
        """For a regression, the first predictor's matrix, and each row's information about it."""
        raise NotImplementedError

    def unit_influence(self, sample: Sample, ht: P, theta: Array) -> Array:
        """For a regression, HT's influence values over w, with residuals from `theta`."""
        raise NotImplementedError

    def working_residuals(self, sample: Sample, theta: Array) -> list[Residuals]:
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
