"""Observed strata: a multinomial logit for the stratum, and a beta law in each."""

from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Rows, Sample, TooFewRows, require_count
from svyeff.weights import beta_law
from svyeff.weights.base import FittedWeights, WeightModel
from svyeff.weights.features import Features
from svyeff.weights.multinomial import MultinomialLogit, softmax

_MIN_ROWS = 5


class StrataWeights(WeightModel):
    """The weight depends on the stratum, and the stratum on x and y.

    Strata with similar weights are merged into classes, so hundreds of small strata
    are no obstacle. Weights may be constant within strata, or on any scale.

    Parameters
    ----------
    formula : str, optional
        The regressors of the stratum logit, with ``_y`` for the response.
    strata : str or array, optional
        Defaults to the design's strata or, without those, to the distinct weights.
    classes : int, default 6
        The most classes to keep apart.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> from svyeff.weights import StrataWeights
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> model = StrataWeights("_y")
    >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design, weight_model=model)
    >>> fit.weight_model.params.loc["rows"].tolist()
    [93.0, 16.0, 33.0]
    """

    _name = "strata"

    def __init__(self, formula: str | None = None, *, strata: Any = None, classes: int = 6) -> None:
        require_count("classes", classes, 1)
        self.formula = formula
        self.strata = strata
        self.classes = classes

    def class_column(self) -> Any:
        return self.strata

    def fit_sample(self, sample: Sample) -> FittedWeights:
        strata = observed_strata(sample)
        if strata is None:
            raise TooFewRows(
                "The strata weight model needs strata. Give SurveyDesign(strata=...) or "
                "StrataWeights(strata=...), or use weight_model='mixture' to infer them."
            )
        classes = merge_strata(strata, np.log(sample.w), self.classes)
        return _FittedStrata(self, sample, classes, int(strata.max()) + 1)


def observed_strata(sample: Sample) -> Array | None:
    """The strata asked for, the design's, or the weights' few distinct values."""
    for labels in (sample.classes, sample.strata):
        if labels is not None and labels.any():
            return np.unique(labels, return_inverse=True)[1]
    values, codes = np.unique(sample.w, return_inverse=True)
    return codes if len(values) <= max(2, len(sample) // 10) else None


def merge_strata(strata: Array, log_w: Array, most: int) -> Array:
    """Classes in order of weight, by Ward's merging of neighbours."""
    sizes = np.bincount(strata).astype(float)
    means = np.bincount(strata, log_w) / sizes
    cells = np.round((means - means.min()) / (np.ptp(means) + 1e-9) * 100).astype(int)
    classes = np.unique(cells, return_inverse=True)[1]
    fewest = min(_MIN_ROWS, len(strata) // 4)
    while True:
        size = np.bincount(classes, sizes)
        mean = np.bincount(classes, sizes * means) / size
        if len(size) == 1 or (len(size) <= most and size.min() >= fewest):
            return classes[strata]
        cost = np.diff(mean) ** 2 / (1 / size[1:] + 1 / size[:-1])
        if len(size) <= most:
            cost[np.minimum(size[1:], size[:-1]) >= fewest] = np.inf
        classes = classes - (classes > cost.argmin())


class _FittedStrata(FittedWeights):
    name = "strata"

    def __init__(self, model: StrataWeights, sample: Sample, classes: Array, strata: int) -> None:
        super().__init__(model)
        self._features = Features(sample, model.formula)
        self._classes = classes
        membership = np.arange(classes.max() + 1)[:, None] == classes
        self._logit = MultinomialLogit(self._features.matrix, membership * 1.0, sample.freq)
        # Normalised weights have no beta law; on a scale where they do, moments agree.
        self._scale = 1.0 if sample.w.min() >= 1 else 1e6 / sample.w.min()
        laws = [
            beta_law.fit_constant(sample.w[inside] * self._scale, sample.freq[inside])
            for inside in membership
        ]
        self._m, self._phi = np.array(laws).T
        self._means = beta_law.population_mean(self._m, self._phi) / self._scale
        merged = f" merged into {len(laws)}" if len(laws) < strata else ""
        self.description = f"observed strata ({strata:,}{merged}), logit {self._features.formula}"

    def _shares(self, logits: Array) -> Array:
        """Population shares of the classes: the sample's, over the sampling rates."""
        return softmax((logits.T - np.log(self._m)).T)

    def _shares_at(self, rows: Rows, y: Array) -> Array:
        return self._shares(self._features.predictor(rows, y, self._logit.coefficients))

    def expected(self, rows: Rows, y: Array) -> Array:
        return np.tensordot(self._means, self._shares_at(rows, y), 1)

    def expected_in_sample(self, rows: Rows, y: Array) -> Array:
        return 1 / np.tensordot(self._m * self._scale, self._shares_at(rows, y), 1)

    def held_out(self) -> Array:
        return self._means @ self._shares(self._logit.held_out_logits())

    def parameters(self) -> pd.DataFrame:
        logits = self._features.in_user_units(self._logit.coefficients)
        logits[0] += np.log(self._m[0] / self._m)
        laws = [np.bincount(self._classes), self._m * self._scale, self._phi, self._means]
        return pd.DataFrame(
            np.vstack([*laws, logits]),
            ["rows", "m", "phi", "E(W)", *(f"logit: {n}" for n in self._features.names)],
            [f"class {g + 1}" for g in range(len(self._m))],
        )

    def key(self) -> list[tuple[str, str]]:
        scaled = [("Scale", "Some weights are below 1, so m is a chance times a constant.")]
        return [
            ("class", "one or more strata with similar weights; class 1 has the smallest"),
            ("rows", "the sampled rows in the class"),
            ("E(W)", "the class's mean weight, which is about 1 / m"),
            *beta_law.CLASS_KEY,
            *scaled * (self._scale != 1),
        ]
