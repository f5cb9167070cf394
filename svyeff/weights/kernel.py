"""Kernel ridge regression of the weights."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from svyeff._base import Array, Sample, SvyeffError, require_choice, require_count
from svyeff._base.arrays import gram, whitener
from svyeff.weights.base import FittedWeights
from svyeff.weights.crossfit import CrossFitted, GridWeights

_PAPER_PENALTIES = np.arange(1, 101) / 100
_MAX_LANDMARKS = 3_000


class KernelWeights(CrossFitted):
    """Gaussian kernel ridge regression, cross-fitted (the paper's DML estimator).

    The width is the median heuristic on standardised regressors, and generalised
    cross-validation picks the penalty. Predictions are clipped to the range of the
    weights.

    Parameters
    ----------
    splits : int, default 11
        How many random two-fold splits to average over.
    formula : str, optional
        The regressors, with ``_y`` as a term of its own.
    variant : {"separate", "weighted"}
        Regress w and w ** 2 and take the ratio, or regress w with weights w.
    aggregate : {"mean", "median"}
        How to combine the splits' estimates.
    penalties : sequence of float, optional
        The candidates; by default the paper's 0.01, 0.02, ..., 1.
    landmarks : int, default 400
        A fold with more rows than this gets a Nystroem approximation with this many
        landmarks, and the summary says so. At most 3,000.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> from svyeff.weights import KernelWeights
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> model = KernelWeights(splits=5, aggregate="median")
    >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design, weight_model=model)
    >>> fit.weight_model.name
    'kernel'
    """

    _name = "kernel"

    def __init__(
        self,
        splits: int = 11,
        formula: str | None = None,
        *,
        variant: str = "separate",
        aggregate: str = "mean",
        penalties: Sequence[float] | None = None,
        landmarks: int = 400,
    ) -> None:
        super().__init__(splits, formula, aggregate)
        require_choice("variant", variant, ("separate", "weighted"))
        require_count("landmarks", landmarks, 10)
        if landmarks > _MAX_LANDMARKS:
            raise SvyeffError(
                f"landmarks={landmarks:,} is above the limit of {_MAX_LANDMARKS:,}: an "
                "exact kernel needs memory in the square of that number. Lower it."
            )
        if penalties is not None and not (len(penalties) and min(penalties) > 0):
            raise SvyeffError("penalties must list at least one value, all positive.")
        self.variant, self.penalties, self.landmarks = variant, penalties, landmarks

    def fit_sample(self, sample: Sample) -> FittedWeights:
        return _FittedKernel(self, sample)


def _squared_distances(points: Array, centres: Array) -> Array:
    from scipy.spatial.distance import cdist  # slow to import

    if not centres.size:
        return np.zeros((len(points), len(centres)))
    return cdist(points, centres, "sqeuclidean")


class _FittedKernel(GridWeights):
    name = "kernel"

    def __init__(self, model: KernelWeights, sample: Sample) -> None:
        super().__init__(model, sample)
        points = np.ascontiguousarray(self._features.matrix[:, 1:])
        self._box = points.min(axis=0), points.max(axis=0)
        chosen = np.random.default_rng(sample.seed).permutation(len(points))
        exact = len(points) <= model.landmarks
        self._centres = points if exact else points[chosen[: model.landmarks]]
        distances = _squared_distances(self._centres, self._centres)
        apart = distances[distances > 1e-12]
        self._width = np.partition(apart, len(apart) // 2)[len(apart) // 2] / 2 if len(apart) else 1
        among_centres = np.exp(distances / -self._width)
        if model.variant == "separate":
            weight, targets = sample.freq, np.array([self._w, self._w**2]).T
        else:
            weight, targets = sample.freq * self._w, self._w[:, None]
        values, projected, back = self._decompose(points, among_centres, weight, targets)
        candidates = _PAPER_PENALTIES if model.penalties is None else np.array(model.penalties)
        # One eigendecomposition serves every penalty and both moments.
        shrink = 1 / (values + candidates[:, None])
        explained = (shrink * (2 - values * shrink)) @ projected**2
        freedom = np.maximum(len(points) - shrink @ values, 1e-9)[:, None]
        best = ((weight @ targets**2 - explained) / freedom**2).argmin(axis=0)
        self._penalties = candidates[best]
        self._coefficients = back @ (projected * shrink[best].T)
        method = "exact" if exact else f"Nystroem approximation, {model.landmarks} landmarks"
        self.description = f"kernel ridge ({model.variant}; {method}), {self._features.formula}"

    def _kernel(self, points: Array, columns: slice) -> Array:
        points = np.clip(points, self._box[0][columns], self._box[1][columns])
        distances = _squared_distances(points, self._centres[:, columns])
        distances *= -1 / self._width
        return np.exp(distances, out=distances)

    def _decompose(
        self, points: Array, kernel: Array, weight: Array, targets: Array
    ) -> tuple[Array, Array, Array]:
        """The ridge problem on orthogonal features: their squared lengths, their
        products with the targets, and the map back to kernel coefficients."""
        if len(kernel) == len(points):
            root = np.sqrt(weight)[:, None]
            values, vectors = np.linalg.eigh(root * kernel * root.T)
            values, vectors = values[values > 1e-10], vectors[:, values > 1e-10] * root
            return (
                values,
                np.sqrt(values)[:, None] * (vectors.T @ targets),
                vectors / np.sqrt(values),
            )
        basis = whitener(kernel, 1e-6)
        features = self._kernel(points, slice(None)) @ basis
        values, vectors = np.linalg.eigh(gram(features, weight))
        return values, vectors.T @ gram(features, weight, targets), basis @ vectors

    def _moments(self, x: Array, y: Array) -> list[Array]:
        # The kernel is a product over x and y, so a whole grid is one matrix product.
        by_x = self._kernel(x, slice(0, x.shape[1]))
        by_y = self._kernel(y, slice(x.shape[1], None))
        return [by_x @ (by_y * column).T for column in self._coefficients.T]

    def parameters(self) -> pd.Series:
        penalties = {f"penalty {j + 1}": value for j, value in enumerate(self._penalties)}
        return pd.Series({"squared width": self._width, **penalties})

    def key(self) -> list[tuple[str, str]]:
        width = "how far the kernel reaches, in standardised units; wider is smoother"
        penalty = "how strongly the regression of w is shrunk; larger is smoother"
        kind = "weighted", "w is regressed with weights w"
        if len(self._penalties) > 1:
            penalty += ". The second is for the regression of w squared."
            kind = "separate", "w and w squared are each regressed, and their ratio is taken"
        return [("squared width", width), ("penalty", penalty), kind]
