"""A scikit-learn estimator's predictions, which never come from a fit to the same row."""

from typing import Any

import numpy as np
from scipy import special

from svyeff._auxiliaries.working_regression import Scale
from svyeff._base import Array, Sample, SvyeffError, TooFewRows, tuning
from svyeff.weights.crossfit import assign_folds
from svyeff.weights.learner import seeded_clone, weighted_fit

UNWEIGHTED_LEARNER = (
    "auxiliary_model takes no sampling weights, so it was trained without them. That may cost "
    "precision, but causes no bias."
)


class CrossFittedLearner:
    """One fit for each fold of PSUs, made without that fold. Predictions are on `scale`."""

    is_weighted = True

    def __init__(
        self,
        estimator: Any,
        features: Array,
        target: Array,
        scale: Scale,
        sample: Sample,
        name: str,
    ) -> None:
        from sklearn.base import is_classifier

        self._scale, self._classifies = scale, is_classifier(estimator)
        self._floor = 0.01 * (target.mean() if scale == "log" else 1)
        if self._classifies and not np.isin(target, (0, 1)).all():
            raise SvyeffError(
                f"auxiliary_model is a classifier, but the frame lacks {name}, which is a number. "
                "Give a regressor."
            )
        folds = assign_folds(sample, 0, tuning.LEARNER_FOLDS)
        if len(np.unique(folds)) < tuning.LEARNER_FOLDS:
            raise TooFewRows(
                f"auxiliary_model needs at least {tuning.LEARNER_FOLDS} PSUs. Leave it out."
            )
        self._fits: list[Any] = []
        self.held_out = np.empty(len(target))
        for fold in range(tuning.LEARNER_FOLDS):
            fit, rows = seeded_clone(estimator, sample.seed), folds != fold
            constant = np.ptp(target[rows]) == 0
            try:
                w = sample.w[rows] / sample.w.mean()
                fit = None if constant else self._trained(fit, features[rows], target[rows], w)
            except (ValueError, TypeError, KeyError) as error:
                raise SvyeffError(
                    f"auxiliary_model could not be fitted to predict {name}. It is given a matrix "
                    f"of numbers, without column names; choose one that suits. It said: {error}"
                ) from error
            self._fits.append(fit)
            self.held_out[~rows] = self.predict(features[~rows], fold)

    def _trained(self, estimator: Any, features: Array, target: Array, w: Array) -> Any:
        fit = weighted_fit(estimator, features, target, w)
        self.is_weighted = fit is not None
        return estimator.fit(features, target) if fit is None else fit

    def predict(self, features: Array, fold: int) -> Array:
        if (fit := self._fits[fold]) is None:
            return np.zeros(len(features))
        if self._classifies and hasattr(fit, "predict_proba"):
            values = fit.predict_proba(features)[:, 1]
        else:
            values = np.ravel(fit.predict(features)).astype(float)
        if self._scale == "logit":
            return special.logit(np.clip(values, self._floor, 1 - self._floor))
        return np.log(np.maximum(values, self._floor)) if self._scale == "log" else values
