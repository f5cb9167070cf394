"""Beta regression for the inclusion probabilities."""

import numpy as np
import pandas as pd
from scipy import special

from svyeff._base import Array, Rows, Sample, SvyeffError, counted
from svyeff._base.solver import Evaluation, NoRoot
from svyeff.weights import beta_law
from svyeff.weights.base import FittedWeights, SingleIndex, WeightModel
from svyeff.weights.features import Features

_MAX_INFINITE = 0.2  # the share of rows where the fitted law may have no mean


class BetaWeights(WeightModel):
    """1 / W follows a beta law with logistic mean m and precision phi.

    It is fitted by the likelihood of the sampled weights. Where that fails (weights
    of exactly 1, or no scatter about the mean), the paper's least-squares and
    moment estimator takes over, with a warning.

    Parameters
    ----------
    formula : str, optional
        The regressors of logit(m), with ``_y`` for the response.
    precision : str, optional
        The regressors of log(phi), which is otherwise constant.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.simulate import scenario
    >>> from svyeff.weights import BetaWeights
    >>> sample, _ = scenario("S2").draw(seed=1)
    >>> design = SurveyDesign(sample, weights="w")
    >>> fit = svyglm_eff("y ~ x", design, weight_model=BetaWeights("x + _y"))
    >>> round(float(fit.weight_model.params["_y"]), 1)
    0.5
    """

    _name = "beta"

    def __init__(self, formula: str | None = None, precision: str | None = None) -> None:
        self.formula = formula
        self.precision = precision

    def _formulas(self) -> list[str | None]:
        return [self.formula, self.precision]

    def fit_sample(self, sample: Sample) -> FittedWeights:
        refuse_weights_below_one(sample.w, "beta")
        return _FittedBeta(self, sample)


def refuse_weights_below_one(w: Array, name: str) -> None:
    if w.min() < 1 - 1e-9:
        raise SvyeffError(
            f"The {name} weight model needs weights of at least 1 (1 / probability), "
            f"but the smallest is {w.min():.4g}, as when weights are normalised. Use "
            "weight_model='loglinear' or 'auto', or the original weights."
        )


class _FittedBeta(FittedWeights):
    name = "beta"

    def __init__(self, model: BetaWeights, sample: Sample) -> None:
        super().__init__(model)
        self._mean = Features(sample, model.formula)
        self._precision = Features(sample, model.precision, curves=(), covariates=False)
        self.description = f"beta regression, {self._mean.formula}"
        self._point: Evaluation | None = None
        if certain := int((sample.w <= 1).sum()):
            self._fit_moments(sample, f"w = 1 in {counted(certain, 'row')}")
            return
        try:
            self._beta, self._gamma, self._point = beta_law.fit(
                sample.w, sample.freq, self._mean.matrix, self._precision.matrix
            )
        except NoRoot:
            self._fit_moments(sample, "it has no maximum")
            return
        assert self._point.loss is not None
        self.loglike = -self._point.loss()
        m = special.expit(self._mean.matrix @ self._beta)
        if np.mean(m * np.exp(self._precision.matrix @ self._gamma) <= 1) > _MAX_INFINITE:
            self._fit_moments(sample, "it makes E(W | x, y) infinite for many rows")

    def _fit_moments(self, sample: Sample, reason: str) -> None:
        from scipy import optimize  # slow to import, and seldom needed

        z, root = self._mean.matrix, np.sqrt(sample.freq) / sample.w.mean()
        odds = np.maximum(sample.w - 1, 1e-3 * (sample.w.mean() - 1) + 1e-9)
        start = np.linalg.lstsq(z, -np.log(odds), rcond=None)[0]

        def fitted_odds(beta: Array) -> Array:
            return np.exp(np.clip(-z @ beta, -30, 30))

        self._beta = optimize.least_squares(
            lambda beta: root * (fitted_odds(beta) + 1 - sample.w),
            start,
            lambda beta: -(root * fitted_odds(beta))[:, None] * z,
        ).x
        m = 1 / (1 + fitted_odds(self._beta))
        self._gamma = np.zeros(len(self._precision.names))
        self._gamma[0] = np.log(beta_law.moment_precision(sample.w, m, sample.freq))
        self._point, self.loglike = None, None
        self.description += " (moment estimator)"
        self.messages.warn(
            f"The beta weight model's likelihood cannot be used ({reason}), so the "
            "moment estimator was, with constant precision. The fit stays valid; "
            "weight_model='auto' may be more precise.",
            "beta moments",
        )

    def expected(self, rows: Rows, y: Array) -> Array:
        m = special.expit(self._mean.predictor(rows, y, self._beta))
        log_phi = self._gamma[0]
        if len(self._gamma) > 1:
            log_phi = np.clip(self._precision.predictor(rows, y, self._gamma), -5, 50)
        return beta_law.population_mean(m, np.exp(log_phi))

    def expected_in_sample(self, rows: Rows, y: Array) -> Array:
        return 1 + np.exp(np.minimum(-self._mean.predictor(rows, y, self._beta), 200))

    def _curve(self, logit: Array) -> Array:
        return beta_law.population_mean(special.expit(logit), np.exp(self._gamma[0]))

    def single_index(self, rows: Rows) -> SingleIndex | None:
        line = self._mean.linear_in_y(rows, self._beta) if len(self._gamma) == 1 else None
        return (
            None if line is None else SingleIndex(level=line[0], slope=line[1], curve=self._curve)
        )

    def held_out(self) -> Array:
        if self._point is None:
            raise NoRoot("the moment estimator has no held-out fit")
        z, size = self._mean.matrix, len(self._beta)
        reach = ((z @ np.linalg.pinv(self._point.slope)[:size, :size]) * z).sum(axis=1)
        leverage = reach / reach.sum() * size
        pull = reach * self._point.state[0] / np.maximum(1 - leverage, 0.05)
        return self._curve(z @ self._beta - pull)

    def parameters(self) -> pd.Series:
        if len(self._gamma) == 1:
            precision = pd.Series({"phi": np.exp(self._gamma[0])})
        else:
            precision = self._precision.labelled(self._gamma, "log(phi): ")
        return pd.concat([self._mean.labelled(self._beta), precision])

    def key(self) -> list[tuple[str, str]]:
        slopes = (
            "for logit(m), where m is the mean chance of being sampled. Units with more of a term "
            "whose coefficient is positive are sampled more often, so their weights are smaller."
        )
        varies = [("log(phi)", "coefficients for the log of phi")] * (len(self._gamma) > 1)
        return [("Coefficients", slopes), ("phi", beta_law.PHI_MEANING), *varies]
