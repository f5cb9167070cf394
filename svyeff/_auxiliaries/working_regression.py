"""A working regression, which predicts something that the frame lacks.

    sum w (target - mean(z'b)) z = ridge * b

z is (rows, features), standardised. See docs/mathematics.md#auxiliaries.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from svyeff._base import Array, Sample, tuning
from svyeff._base.arrays import gram
from svyeff._base.least_squares import LeastSquares
from svyeff._base.pieces import pieces

Scale = Literal["identity", "log", "logit"]

_LONGEST_STEP = 3.0  # on the log or logit scale


def mean_on(scale: Scale, index: Array) -> tuple[Array, Array]:
    """The mean, and its derivative in the index, which is also its working variance."""
    if scale == "identity":
        return index, np.ones(len(index))
    mean = np.exp(np.minimum(index, 300)) if scale == "log" else special.expit(index)
    return mean, np.maximum(mean if scale == "log" else mean * (1 - mean), 1e-10)


@dataclass(frozen=True)
class _Fit:
    slopes: Array
    held_out: Array  # each row's index, from a fit without its PSU
    loss: float


def _fitted(z: Array, target: Array, sample: Sample, scale: Scale, ridge: float) -> _Fit:
    """Weighted quasi-likelihood. The first column of `z` is the intercept."""
    mass, slopes = sample.mass, np.zeros(z.shape[1])
    level = float(mass @ target / mass.sum())
    bounded = np.clip(level, 1e-6, 1 - 1e-6 if scale == "logit" else np.inf)
    slopes[0] = {"identity": level, "log": np.log(bounded), "logit": special.logit(bounded)}[scale]
    unit = mass.sum() / sample.freq.sum() * mean_on(scale, slopes[:1])[1][0]
    penalty = ridge * unit * np.diag(np.arange(z.shape[1]) > 0)
    for _ in range(1 if scale == "identity" else 50):
        mean, variance = mean_on(scale, z @ slopes)
        pull = (mass * (target - mean)) @ z - penalty @ slopes
        step = np.linalg.solve(gram(z, mass * variance) + penalty, pull)
        size = 0.0 if scale == "identity" else np.abs(z @ step).max()
        slopes += step * min(1, _LONGEST_STEP / max(size, 1e-300))
        if size < 1e-7:
            break
    index = z @ slopes
    mean, variance = mean_on(scale, index)
    residuals = ((target - mean) / variance)[:, None]
    left_out = LeastSquares(z, mass * variance, penalty).held_out(residuals, sample.psu)
    change = (residuals - left_out)[:, 0]
    held_out = index + (change if scale == "identity" else np.clip(change, -5, 5))
    misses = (target - mean_on(scale, held_out)[0]) ** 2
    return _Fit(
        slopes, held_out, float(mass @ (misses / (level + mean) if scale == "log" else misses))
    )


class WorkingRegression:
    """A ridge regression on the features, then again with the square of its own index."""

    def __init__(
        self, features: Array, target: Array, scale: Scale, sample: Sample, ridge: float | None
    ) -> None:
        self._scale, self._centre, spread = scale, features.mean(axis=0), features.std(axis=0)
        self._varies = spread > 1e-12 * np.abs(self._centre)
        self._spread = spread[self._varies]
        z = self._standardised(features)
        # Without some penalty, a logit can separate.
        ridges = tuning.RIDGES[scale != "identity" :] if ridge is None else (ridge,)
        ridges = ridges[:1] if len(z) > tuning.PLENTY_OF_ROWS * z.shape[1] else ridges
        fits = {each: _fitted(z, target, sample, scale, each) for each in ridges}
        self.ridge = min(fits, key=lambda each: fits[each].loss)
        self._first = fits[self.ridge].slopes
        index = z @ self._first
        self._bulk, self._middle, self._unit = (
            np.quantile(index, tuning.BULK),
            index.mean(),
            index.std(),
        )
        self._highest = index.max() + tuning.LOG_HEADROOM if scale == "log" else np.inf
        fit = _fitted(np.column_stack([z, self._curve(z)]), target, sample, scale, self.ridge)
        self._slopes, self.held_out = fit.slopes, mean_on(scale, fit.held_out)[0]

    def _standardised(self, features: Array) -> Array:
        z = np.ones((len(features), 1 + len(self._spread)), order="F")
        z[:, 1:] = features if self._varies.all() else features[:, self._varies]
        z[:, 1:] -= self._centre[self._varies]
        z[:, 1:] /= self._spread
        return z

    def _curve(self, z: Array) -> Array:
        position = np.clip(z @ self._first, *self._bulk) - self._middle
        return (position / (self._unit + 1e-9 * abs(self._middle) + 1e-300)) ** 2

    def predict(self, features: Array) -> Array:
        index = np.empty(len(features))
        for piece in pieces(*features.shape):
            z = self._standardised(features[piece])
            index[piece] = z @ self._slopes[:-1] + self._curve(z) * self._slopes[-1]
        return mean_on(self._scale, np.minimum(index, self._highest))[0]
