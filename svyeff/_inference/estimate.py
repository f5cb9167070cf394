"""A solved estimating equation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from svyeff._base import Array
from svyeff._base.arrays import mapped_rows
from svyeff._scores.augmentation import Augmentation


@dataclass(frozen=True)
class Leverage:
    """The weighted regression that a run of parameters behaves like."""

    columns: slice
    x: Array  # a single column stands for each of the parameters separately
    curvature: Array  # each row's weight in it
    information: Array | float  # one over the variance of its working response
    gram: Array | None = None  # of x with `curvature`, if already known
    power: float = 1.0  # of a mean's jackknife factor; 1/2 leaves its variance unbiased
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

    def before_augmentation(self, mass: Array) -> Array:
        """Each row's w D, times the inverse slope."""
        c = self.augmentation
        return self.influence if c is None else self.influence + c.sample * mass[:, None]

    def without_augmentation(self, mass: Array) -> "Estimate":
        """One Newton step to the root of the same D with C = 0."""
        if (c := self.augmentation) is None:
            return self
        theta, influence = self.theta - c.total + mass @ c.sample, self.before_augmentation(mass)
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
