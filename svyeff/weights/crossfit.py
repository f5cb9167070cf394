"""What kernels and learners share: two-fold cross-fitting, and prediction on a grid."""

import numpy as np

from svyeff._base import Array, Rows, Sample, TooFewRows, require_choice, require_count
from svyeff.weights.base import FittedWeights, WeightModel
from svyeff.weights.features import Features

GRID_POINTS = 32


class CrossFitted(WeightModel):
    """A flexible model, which is never applied to the rows that it was fitted on."""

    def __init__(self, splits: int, formula: str | None, aggregate: str) -> None:
        require_count("splits", splits, 1)
        require_choice("aggregate", aggregate, ("mean", "median"))
        self.splits, self.formula, self.aggregate = splits, formula, aggregate

    def fit_folds(self, sample: Sample) -> FittedWeights:
        fold = sample.rows.fold
        assert fold is not None
        training = [np.flatnonzero((fold != k) & (sample.freq > 0)) for k in (0, 1)]
        if min(map(len, training)) < 5:
            raise TooFewRows(
                "Cross-fitting needs two halves of at least 5 rows, each made of whole "
                "PSUs. Use a parametric weight model for so small a sample."
            )
        fits = [self.fit_sample(sample.take(rows).for_tuning()) for rows in training]
        return _HeldOut(self, fits, float(fold.mean()))


def assign_folds(sample: Sample, split: int, folds: int = 2) -> Array:
    """A fold for each row: whole PSUs, dealt in turn within each stratum."""
    rng = np.random.default_rng([sample.seed, 1, split])
    first = unit = np.arange(len(sample))
    if sample.psu is not None:
        _, first, unit = np.unique(sample.psu, return_index=True, return_inverse=True)
    strata = rng.permutation(sample.strata.max() + 1)[sample.strata[first]]
    fold = np.empty(len(first), dtype=np.intp)
    fold[np.argsort(strata + rng.random(len(first)))] = np.arange(len(first))
    return (fold[unit] + rng.integers(folds)) % folds


class _HeldOut(FittedWeights):
    """Gives each sample row the fit from the other fold."""

    smooth = False

    def __init__(self, model: WeightModel, fits: list[FittedWeights], second: float) -> None:
        super().__init__(model)
        self._fits, self._shares = fits, (1 - second, second)

    def _by_fold(self, method: str, rows: Rows, y: Array) -> Array:
        values = np.empty((len(rows), y.shape[1]))
        for k, fit in enumerate(self._fits):
            inside = np.flatnonzero(rows.fold == k)
            if len(inside):
                values_of_y = y if len(y) == 1 else y[inside]
                values[inside] = getattr(fit, method)(rows[inside], values_of_y)
        return values

    def expected(self, rows: Rows, y: Array) -> Array:
        return self._by_fold("expected", rows, y)

    def expected_in_sample(self, rows: Rows, y: Array) -> Array:
        return self._by_fold("expected_in_sample", rows, y)

    def frame_parts(self) -> list[tuple[float, FittedWeights]]:
        return list(zip(self._shares, self._fits, strict=True))


def response_grid(y: Array, points: int) -> Array:
    """Values of y, half evenly spaced and half where the data are dense."""
    values = np.unique(y)
    if len(values) <= points:
        return values
    position = np.linspace(0, 1, len(values)) + (values - values[0]) / np.ptp(values)
    return np.interp(np.linspace(0, 2, points), position, values)


class GridWeights(FittedWeights):
    """A fit that predicts E(W | x, y) on a grid of y, and interpolates along it."""

    smooth = False

    def __init__(self, model: WeightModel, sample: Sample) -> None:
        super().__init__(model)
        self._features = Features(sample, model.formula)
        self._y = sample.y
        self._unit = float(sample.w.mean())
        self._w = sample.w / self._unit
        self._range = self._w.min(), self._w.max()

    def _moments(self, x: Array, y: Array) -> list[Array]:
        """[E(W)] in the population, or [E(W), E(W ** 2)] in the sample; W in `_unit`."""
        raise NotImplementedError

    def _on_grid(self, rows: Rows, grid: Array, sampled: bool) -> Array:
        grid = np.clip(grid, self._y.min(), self._y.max())
        first, *second = self._moments(*self._features.apart(rows, grid))
        first = np.clip(first, *self._range)
        if second and not sampled:
            # By Jensen's inequality the ratio is at least the first moment.
            first = np.clip(second[0] / first, first, self._range[1])
        return first * self._unit

    def _at(self, rows: Rows, y: Array, sampled: bool) -> Array:
        if len(y) == 1:
            return self._on_grid(rows, y[0], sampled)
        grid = response_grid(self._y, GRID_POINTS)
        table = self._on_grid(rows, grid, sampled)
        position = np.interp(y, grid, np.arange(len(grid)))
        cell = position.astype(np.intp)
        below = np.take_along_axis(table, cell, axis=1)
        above = np.take_along_axis(table, np.minimum(cell + 1, len(grid) - 1), axis=1)
        return below + (above - below) * (position - cell)

    def expected(self, rows: Rows, y: Array) -> Array:
        return self._at(rows, y, sampled=False)

    def expected_in_sample(self, rows: Rows, y: Array) -> Array:
        return self._at(rows, y, sampled=True)
