"""The law of the costly columns, given what the frame holds, from regressions on a pilot."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from svyeff._auxiliaries.auxiliary_model import PredictedVariable
from svyeff._auxiliaries.working_regression import Scale, WorkingRegression
from svyeff._base import Array, Rows, Sample, SvyeffError, tuning
from svyeff._planning.model import CodedModel

_THREE_POINTS = (-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6)  # Gauss's rule for a normal


_TWO_POINTS = (-1.0, 0.5), (1.0, 0.5)


_MAX_CASES = 200
_SKEWED = 1.2  # a mean over its median, as for a lognormal whose sigma is 0.6


class ColumnLaw:
    """One column given some features: its mean, and a log-linear standard deviation."""

    def __init__(self, features: Array, target: Array, scale: Scale, sample: Sample) -> None:
        # In a small pilot, one row's worth of ridge spoils a near-perfect predictor of a count.
        ridges = (None, tuning.RIDGES[0]) if scale == "log" else (None,)
        fits = (WorkingRegression(features, target, scale, sample, ridge) for ridge in ridges)
        self._mean = min(fits, key=lambda fit: sample.mass @ (target - fit.held_out) ** 2)
        self._scale, self._rows, share = scale, len(target), sample.mass / sample.mass.sum()
        self._is_label = scale == "logit" and np.isin(target, (0, 1)).all()
        self.errors = target - self._mean.held_out
        self._pooled = float(share @ self.errors**2 / (share @ self._shape(self._mean.held_out)))
        if self._is_label or not self._pooled:
            return
        # A spread goes as a power of a size, and so is log-linear in the size's log.
        both = np.column_stack([features, self._mean.predict(features)])
        low, middle, level = both.min(axis=0), np.median(both, axis=0), both.mean(axis=0)
        self._is_size = (low > -middle) & (level > _SKEWED * middle) & (middle > 0)
        self._is_size[-1] |= scale == "log"
        self._unit = np.abs(middle[self._is_size]) / 4 + 1e-300
        # Absolute errors are far steadier than squares. Their level is put right afterwards.
        inputs = self._of_spread(features, both[:, -1])
        self._size = WorkingRegression(inputs, np.abs(self.errors), "log", sample, None)
        fitted = self._size.predict(inputs)
        self._least, self._level = fitted.min(), share @ self.errors**2 / (share @ fitted**2)

    def _shape(self, mean: Array) -> Array:
        """What the variance is presumed to be proportional to."""
        return mean if self._scale == "log" else np.ones(len(mean))

    def _of_spread(self, features: Array, mean: Array) -> Array:
        both = np.column_stack([features, mean])
        both[:, self._is_size] = np.arcsinh(both[:, self._is_size] / self._unit)
        return both

    def __call__(self, features: Array) -> tuple[Array, Array]:
        """The mean and the variance."""
        mean, unseen = self._mean.predict(features), tuning.UNSEEN_LABELS / self._rows
        if self._is_label:
            mean = (mean + unseen / 2) / (1 + unseen)
            return mean, mean * (1 - mean)
        if not self._pooled:
            return mean, 0 * mean
        own = (
            self._level
            * np.maximum(self._size.predict(self._of_spread(features, mean)), self._least) ** 2
        )
        pooled = tuning.POOLED_SPREAD_ROWS / (tuning.POOLED_SPREAD_ROWS + self._rows)
        return mean, own + pooled * (self._pooled * self._shape(mean) - own)


class PossibleRows(NamedTuple):
    """What some units might be. Each array has a row for each."""

    x: Array
    y: Array  # its mean
    variance: Array | float  # of y
    prob: Array | float
    node: float = 0.0  # how far up its costly covariates are


class CostlyLaw:
    """The costly covariates given the frame's columns, and the response given both."""

    def __init__(self, model: CodedModel, kept: Array) -> None:
        """`kept` picks the pilot's rows to learn from."""
        self._model, pilot = model, model.pilot
        assert pilot is not None
        rows = model.size + np.flatnonzero(kept)
        z, ones = model.features(rows), np.ones(len(rows))
        psu = None if pilot.psu is None else np.unique(pilot.psu[kept], return_inverse=True)[1]
        unused = Rows(z, (), 0.0, pilot.table.copy)
        sample = Sample(unused, model.y[rows], pilot.w[kept], ones, 0 * ones, psu, ())
        self._covariates = [
            [ColumnLaw(z, each.targets[kept, k], each.scale, sample) for k in each.predicted]
            for each in model.unknowns
        ]
        self._response = None
        if model.lacks_response:
            inputs = np.hstack([z, model.matrix(rows, {})]) if model.unknowns else z
            self._response = ColumnLaw(inputs, model.y[rows], model.scale, sample)
        errors = (self._response or self._covariates[0][0]).errors
        self.correlation = None if psu is None else _correlation(errors, psu)

    def _values(self, j: int, z: Array) -> list[tuple[Array, Array | float, float]]:
        """A covariate's possible coded values, each with its probability and its node."""
        unknown: PredictedVariable = self._model.unknowns[j]
        means, variances = zip(*(law(z) for law in self._covariates[j]), strict=True)
        mean = unknown.joined(list(means))
        if unknown.choices:
            each = (np.broadcast_to(c, (len(z), *np.shape(c))) for c in unknown.choices)
            return [(value, mean[:, k], float(k)) for k, value in enumerate(each)]
        if unknown.scale == "logit":  # too many levels to go through
            return [(mean, 1.0, 0.0)]
        spread = np.sqrt(np.column_stack(variances))
        return [
            (mean + node * spread, p, node) for node, p in (_TWO_POINTS if j else _THREE_POINTS)
        ]

    def __call__(self, rows: Array) -> Iterator[PossibleRows]:
        model, z = self._model, self._model.features(rows)
        options = [self._values(j, z) for j in range(len(model.unknowns))]
        if np.prod([len(each) for each in options]) > _MAX_CASES:
            raise SvyeffError(
                "There are too many costly covariates to plan for. Keep the main ones."
            )
        nodes = [each.factor.expression.node for each in model.unknowns if each.factor]
        for picks in product(*options):
            x = model.matrix(rows, {node: pick[0] for node, pick in zip(nodes, picks, strict=True)})
            y, variance = model.y[rows], np.zeros(len(rows))
            if self._response is not None:
                y, variance = self._response(np.hstack([z, x]) if picks else z)
            prob = math.prod(pick[1] for pick in picks)
            yield PossibleRows(x, y, variance, prob, sum(pick[2] for pick in picks))


def _correlation(errors: Array, psu: Array) -> float | None:
    """Between two errors of one cluster; None if hardly any two share one."""
    sizes = np.bincount(psu)
    if (pairs := sizes @ (sizes - 1)) < 2 * tuning.MIN_PILOT_ROWS or len(sizes) < 5:
        return None
    products = (np.bincount(psu, errors) ** 2).sum() - errors @ errors
    return float(np.clip(products / pairs / (np.mean(errors**2) + 1e-300), 0, 1))
