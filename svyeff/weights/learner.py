"""Any scikit-learn regressor as a weight model."""

import warnings
from typing import Any

import numpy as np

from svyeff._base import Array, Sample, SvyeffError, require_choice
from svyeff._base.errors import import_extra
from svyeff.weights.base import FittedWeights
from svyeff.weights.crossfit import CrossFitted, GridWeights


class LearnerWeights(CrossFitted):
    """A scikit-learn regressor, cross-fitted. It need not be smooth in y.

    Parameters
    ----------
    regressor : estimator
        It is cloned, never fitted itself. An unset ``random_state`` takes the fit's
        seed.
    splits : int, default 5
        How many random two-fold splits to average over.
    formula : str, optional
        The regressors, with ``_y`` as a term of its own.
    variant : str, optional
        ``"weighted"`` regresses w with weights w. ``"separate"`` regresses w and w ** 2, and takes
        the ratio. The default is the first if the regressor takes ``sample_weight``.
    aggregate : {"mean", "median"}
        How to combine the splits' estimates.

    Examples
    --------
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> from svyeff.weights import LearnerWeights
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> model = LearnerWeights(DecisionTreeRegressor(min_samples_leaf=10))
    >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design, weight_model=model)
    >>> fit.weight_model.name
    'learner'
    """

    def __init__(
        self,
        regressor: Any,
        splits: int = 5,
        formula: str | None = None,
        *,
        variant: str | None = None,
        aggregate: str = "mean",
    ) -> None:
        super().__init__(splits, formula, aggregate)
        require_estimator("regressor", regressor)
        choices = ("weighted", "separate") if _weight_keyword(regressor) else ("separate",)
        require_choice("variant", variant or choices[0], choices)
        self.regressor, self.variant = regressor, variant or choices[0]

    def fit_sample(self, sample: Sample) -> FittedWeights:
        return _FittedLearner(self, sample)


def require_estimator(argument: str, estimator: Any) -> None:
    import_extra("sklearn", "scikit-learn", "learn")
    # An ensemble hides predict() until it is fitted.
    offered = {*dir(estimator), *dir(type(estimator))}
    if isinstance(estimator, type) or not {"fit", "predict", "get_params"} <= offered:
        raise SvyeffError(
            f"{argument} must be a scikit-learn regressor object, such as "
            f"RandomForestRegressor(), not {estimator!r}."
        )


def seeded_clone(template: Any, seed: int) -> Any:
    from sklearn.base import clone

    estimator = clone(template)
    for name, value in estimator.get_params().items():
        if name.endswith("random_state") and value is None:
            estimator.set_params(**{name: seed})
        elif getattr(value, "random_state", 0) is None and not hasattr(value, "get_params"):
            value.random_state = seed  # a splitter such as KFold; clone made it a copy
    return estimator


def _weight_keyword(estimator: Any) -> str | None:
    """The keyword by which `fit` takes weights. A pipeline or a search hands them to its model."""
    from sklearn.utils.validation import has_fit_parameter

    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        return (keyword := _weight_keyword(last)) and f"{name}__{keyword}"
    is_search = hasattr(estimator, "refit")
    inner = getattr(estimator, "estimator" if is_search else "regressor", None)
    return None if inner is None else _weight_keyword(inner)


def weighted_fit(estimator: Any, features: Array, target: Array, weight: Array) -> Any:
    """The fitted estimator; or None if it, or a model inside it, takes no weights."""
    if (keyword := _weight_keyword(estimator)) is None:
        return None
    try:
        with warnings.catch_warnings():  # a search says so, if it scores its folds without them
            warnings.filterwarnings("ignore", "The scoring .* does not support sample_weight")
            return estimator.fit(features, target, **{keyword: weight})
    except (TypeError, ValueError) as error:
        if "weight" not in str(error):
            raise
        return None


class _FittedLearner(GridWeights):
    name = "learner"

    def __init__(self, model: LearnerWeights, sample: Sample) -> None:
        super().__init__(model, sample)
        if model.variant == "weighted":
            tasks = [(self._w, sample.freq * self._w)]
        else:
            tasks = [(self._w, sample.freq), (self._w**2, sample.freq)]
        self._regressors = [self._trained(model.regressor, y, w, sample.seed) for y, w in tasks]
        kind = type(model.regressor).__name__
        self.description = f"{kind} ({model.variant}), {self._features.formula}"

    def _trained(self, template: Any, target: Array, weight: Array, seed: int) -> Any:
        regressor, points = seeded_clone(template, seed), self._features.matrix[:, 1:]
        if (fit := weighted_fit(regressor, points, target, weight)) is not None:
            return fit
        repeated = np.repeat(np.arange(len(target)), np.ceil(weight - 0.49).astype(int))
        return regressor.fit(points[repeated], target[repeated])

    def _moments(self, x: Array, y: Array) -> list[Array]:
        points = np.hstack([np.repeat(x, len(y), axis=0), np.tile(y, (len(x), 1))])
        return [fit.predict(points).reshape(len(x), len(y)) for fit in self._regressors]
