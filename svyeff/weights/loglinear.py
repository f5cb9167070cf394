"""A log-linear model of the mean weight, with no law assumed."""

import numpy as np
import pandas as pd

from svyeff._base import Array, Rows, Sample, tuning
from svyeff._base.arrays import gram
from svyeff._base.solver import Evaluation, solve
from svyeff.weights.base import FittedWeights, SingleIndex, WeightModel
from svyeff.weights.features import Features


class LogLinearWeights(WeightModel):
    """log E(W | x, y) is linear. Suits any positive weights, on any scale.

    It is fitted by w-weighted quasi-likelihood with variance proportional to the
    cube of the mean, which makes w / E(W | x, y) as equal as possible. Predictions
    level off smoothly outside the range of the sample's weights.

    Parameters
    ----------
    formula : str, optional
        The regressors, with ``_y`` for the response.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> from svyeff.weights import LogLinearWeights
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> model = LogLinearWeights("_y + I(_y^2)")
    >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design, weight_model=model)
    >>> list(fit.weight_model.params.index)
    ['Intercept', '_y', 'I(_y ** 2)']
    """

    _name = "loglinear"

    def __init__(self, formula: str | None = None) -> None:
        self.formula = formula

    def _features(self, sample: Sample) -> Features:
        return Features(sample, self.formula)

    def fit_sample(self, sample: Sample) -> FittedWeights:
        return _FittedLogLinear(self, sample, self._features(sample))


class _FittedLogLinear(FittedWeights):
    name = "loglinear"

    def __init__(self, model: WeightModel, sample: Sample, features: Features) -> None:
        super().__init__(model)
        self.description = f"log-linear, {features.formula}"
        self._features = features
        z, freq, log_w = features.matrix, sample.freq, np.log(sample.w)
        self._low, self._high = log_w.min(), log_w.max()
        slopes = np.diag(np.arange(z.shape[1]) > 0)
        start = np.linalg.solve(gram(z, freq) + 1e-9 * slopes, (freq * log_w) @ z)
        # One row's worth of ridge: it vanishes when the model is exact.
        noise = np.average((log_w - z @ start) ** 2, weights=freq)
        ridge = (noise + 1e-9) * slopes
        start[0] += np.log(np.average(np.exp(log_w - z @ start), weights=freq))

        def evaluate(coefficients: Array) -> Evaluation:
            fitted, gradient = self._bounded(z @ coefficients)
            ratio = np.exp(log_w - fitted)
            residual, gradient = ratio - 1, ratio * gradient
            return Evaluation(
                (freq * residual * gradient) @ z - ridge @ coefficients,
                gram(z, freq * gradient**2) + ridge,
                lambda: freq @ residual**2 + coefficients @ ridge @ coefficients,
                (residual, freq * gradient),
            )

        self._coefficients, self._point = solve(evaluate, start, tolerance=2e-3)

    def _bounded(self, predictor: Array) -> tuple[Array, Array]:
        """The predictor, levelled off outside the sample's range, and its slope."""
        core = np.clip(predictor, self._low, self._high)
        over = predictor - core
        room = np.where(over > 0, tuning.LOG_ROOM_ABOVE, tuning.LOG_ROOM_BELOW)
        bend = np.tanh(over / room)
        return core + room * bend, 1 - bend * bend

    def _curve(self, predictor: Array) -> Array:
        return np.exp(self._bounded(predictor)[0])

    def expected(self, rows: Rows, y: Array) -> Array:
        return self._curve(self._features.predictor(rows, y, self._coefficients))

    def single_index(self, rows: Rows) -> SingleIndex | None:
        line = self._features.linear_in_y(rows, self._coefficients)
        return (
            None if line is None else SingleIndex(level=line[0], slope=line[1], curve=self._curve)
        )

    def held_out(self) -> Array:
        z, (residual, gradient) = self._features.matrix, self._point.state
        reach = np.einsum("ij,ij->i", z @ np.linalg.inv(self._point.slope), z)
        pull = reach * gradient * residual / np.maximum(1 - reach * gradient**2, 0.05)
        return self._curve(z @ self._coefficients - pull)

    def parameters(self) -> pd.Series:
        return self._features.labelled(self._coefficients)

    def key(self) -> list[tuple[str, str]]:
        slopes = (
            "for the log of the mean weight. Units with more of a term whose coefficient is "
            "positive have larger weights, so they are sampled less often."
        )
        return [("Coefficients", slopes)]
