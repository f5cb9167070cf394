"""Chooses a weight model by how well it predicts weights that it has not seen."""

from collections.abc import Iterator, Sequence

import numpy as np

from svyeff._base import Array, ConvergenceError, Sample, tuning
from svyeff._expressions.variables import RESPONSE
from svyeff.weights.base import FittedWeights, WeightModel, prediction_loss
from svyeff.weights.beta import BetaWeights
from svyeff.weights.features import LINEAR, Features, ResponseCurve
from svyeff.weights.loglinear import LogLinearWeights
from svyeff.weights.strata import StrataWeights, observed_strata


class _LogLinearIn(LogLinearWeights):
    """Log-linear in chosen curves of y, with or without the covariates."""

    def __init__(self, curves: Sequence[ResponseCurve], covariates: bool = True) -> None:
        super().__init__()
        self.curves, self.covariates = curves, covariates

    def _features(self, sample: Sample) -> Features:
        return Features(sample, None, self.curves, self.covariates)


_CONSTANT = _LogLinearIn([], covariates=False)


class AutoWeights(WeightModel):
    """A richer candidate must be clearly better; a simpler one need only be better."""

    _name = "auto"

    def fit_sample(self, sample: Sample) -> FittedWeights:
        best: FittedWeights | None = None
        best_loss = best_ratio = np.zeros(0)
        comparison = {}
        for model, evidence in _candidates(sample):
            try:
                fit = model.fit_sample(sample)
                expected = fit.held_out()
            except (ConvergenceError, np.linalg.LinAlgError):
                continue  # the comparison lists the candidates that could be fitted
            loss, ratio = prediction_loss(sample.w, expected), sample.w / expected
            comparison[fit.description] = float(loss.mean())
            if model is _CONSTANT and best is not None and _clearly_steadier(best_ratio, ratio):
                break
            if best is None or _wins(loss, best_loss, evidence):
                best, best_loss, best_ratio = fit, loss, ratio
            if best_loss.mean() < tuning.NEGLIGIBLE_LOSS:
                break
        assert best is not None  # a constant always fits
        best.comparison = comparison
        best.description += " (chosen by 'auto')"
        return best


def _wins(loss: Array, incumbent: Array, evidence: float) -> bool:
    gain = incumbent - loss
    if gain.mean() > tuning.NEGLIGIBLE_LOSS / 2 and loss.mean() < incumbent.mean() / 2:
        return True  # one wild prediction inflates the error as much as the gain
    error = gain.std() / np.sqrt(len(gain))
    return bool(
        gain.mean() > max(evidence * error, tuning.NEGLIGIBLE_LOSS / 2 if evidence > 0 else -np.inf)
    )


def _clearly_steadier(ratio: Array, other: Array) -> bool:
    """On the log scale. A few giant weights decide the loss itself, and make it a lottery."""
    ours, theirs = (np.log(each) - np.log(each).mean() for each in (ratio, other))
    gain = theirs**2 - ours**2
    return bool(gain.mean() > tuning.CERTAIN_ERRORS * gain.std() / np.sqrt(len(gain)))


def _strata_explain_weights(sample: Sample) -> bool:
    strata, log_w = observed_strata(sample), np.log(sample.w)
    if strata is None or not strata.any():
        return False
    means = np.bincount(strata, log_w) / np.bincount(strata)
    within = ((log_w - means[strata]) ** 2).sum() / max(len(log_w) - len(means), 1)
    return bool(within < log_w.var() / 2)


def _candidates(sample: Sample) -> Iterator[tuple[WeightModel, float]]:
    """Each with the gain, in standard errors, that it needs to replace the best so far."""
    y = sample.y
    yield LogLinearWeights(), 0
    if _strata_explain_weights(sample):
        # The design says that strata set the weights, so they get the benefit of doubt.
        yield StrataWeights(), -tuning.CLEAR_ERRORS if sample.strata.any() else tuning.CLEAR_ERRORS
    if not sample.levels and ((y > y.min()) & (y < y.max())).any():
        centre, spread = y.mean(), y.std()
        square = ResponseCurve(f"z({RESPONSE})^2", lambda at: ((at - centre) / spread) ** 2)
        yield _LogLinearIn([LINEAR, square]), tuning.CLEAR_ERRORS
        if y.min() >= 0 and spread > centre / 2:
            shift = float(y.min() == 0) * y[y > 0].min()
            floor = (y.min() + shift) / 2
            name = f"log({RESPONSE}{f' + {shift:g}' if shift else ''})"
            yield (
                _LogLinearIn(
                    [ResponseCurve(name, lambda at: np.log(np.maximum(at + shift, floor)))]
                ),
                tuning.CLEAR_ERRORS,
            )
    if 1 < sample.w.min() < tuning.BETA_BELOW:
        yield BetaWeights(), tuning.CLEAR_ERRORS
    if len(y) < tuning.ROWS_PER_COVARIATE * len(sample.covariate_names):
        yield _LogLinearIn([LINEAR], covariates=False), 0
    yield _CONSTANT, 0
