"""`svymean_eff` and its relatives: targets defined by an estimating equation."""

from collections.abc import Iterable
from typing import Any, Unpack, overload

from svyeff._api.run import (
    By,
    CovType,
    DescriptiveKeywords,
    MethodName,
    Missing,
    Weights,
    read_call,
    run,
)
from svyeff._api.survey_design import SurveyDesign
from svyeff._models.equation_model import UserFunction
from svyeff._targets.descriptive import AugmentationName
from svyeff._targets.means import Mean
from svyeff._targets.quantiles import Quantile
from svyeff._targets.ratios import Ratio
from svyeff._targets.standardized import Standardized
from svyeff._targets.totals import Total
from svyeff._targets.user_equation import UserEquation
from svyeff.results import DomainResults, QuantileResults, SurveyResults


@overload
def svymean_eff(
    formula: str,
    design: SurveyDesign,
    *,
    by: None = ...,
    standardize: Any = ...,
    **keywords: Unpack[DescriptiveKeywords],
) -> SurveyResults: ...
@overload
def svymean_eff(
    formula: str,
    design: SurveyDesign,
    *,
    by: By,
    standardize: Any = ...,
    **keywords: Unpack[DescriptiveKeywords],
) -> DomainResults[SurveyResults]: ...
def svymean_eff(
    formula: str,
    design: SurveyDesign,
    *,
    auxiliaries: str | None = None,
    auxiliary_model: Any = None,
    method: MethodName = "efficient",
    augmentation: AugmentationName = "auto",
    weight_model: Weights = "auto",
    cov_type: CovType | None = None,
    by: Any = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    replicates: int = 200,
    standardize: Any = None,
) -> SurveyResults | DomainResults[SurveyResults]:
    """Estimate population means, and the proportions of a category.

    No model is assumed. With N unknown the estimate is the weighted mean. The gain comes
    from N, or from auxiliaries in a frame.

    Parameters
    ----------
    formula : str
        ``"~ y + g"`` lists variables. ``"y + g ~ x"`` also names auxiliaries, which
        Setting 1 uses; they may be splines, as in ``"y ~ bs(x, df=4)"``.
    design : SurveyDesign
        The sample, and how it was drawn.
    auxiliaries : str, optional
        A formula such as ``"~ x"``, in columns that the frame or cohort has for every unit.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.
    method : {"efficient", "ht", "unweighted", "census"}
        ``"ht"`` is the weighted mean, as in R. The default gains from N or a frame, by slopes that
        the design's own variance chooses. ``"census"`` and ``"guarded"`` are the same here, but
        ignore `augmentation`.
    augmentation : {"auto", "stable", "regression", "integral"}
        How N or a frame predicts y. ``"regression"`` uses the best slopes in full; under Poisson
        sampling that is the paper's regression, with weights w (w - 1). ``"stable"`` shrinks
        them where they rest on few units. ``"integral"`` integrates the weight model over a
        working law for y. ``"auto"`` is the integral if `weight_model` is given, else stable.
    weight_model : str or weight model, default "auto"
        The model of the weights, by name or from `svyeff.weights`.
    cov_type : str, optional
        ``"linearized"``, ``"adjusted"``, ``"bootstrap"`` or ``"replicate"``; see `svyglm_eff`.
    by : str, list or array, optional
        Columns or expressions that define domains, each of which gets its own estimates.
    missing : {"drop", "raise"}
        What to do about rows with missing values. Dropping warns.
    seed : int, default 0
        Seeds the bootstrap and any cross-fitting.
    n_jobs : int, optional
        How many processes to use; -1 means every core. It does not change the answer.
    progress : bool, optional
        Show progress bars. By default they appear once the work has proved slow.
    replicates : int, default 200
        How many replicates ``cov_type="bootstrap"`` draws.
    standardize : dict or Series, optional
        A reference population's counts or shares, such as ``{"age_group": {"young": 0.6, "old":
        0.4}}``. Each mean is then for a population of this make-up, as an age-adjusted rate is.

    Returns
    -------
    SurveyResults or DomainResults

    Examples
    --------
    >>> from svyeff import SurveyDesign, svymean_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> svymean_eff("~ factor(strat)", design).params.round(2).tolist()
    [0.04, 0.12, 0.84]
    """
    call = read_call(
        "equation",
        design,
        method=method,
        by=by,
        weight_model=weight_model,
        cov_type=cov_type,
        missing=missing,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        replicates=replicates,
    )
    target = (
        Mean(
            call,
            formula=formula,
            auxiliaries=auxiliaries,
            auxiliary_model=auxiliary_model,
            augmentation=augmentation,
        )
        if standardize is None
        else Standardized(
            call,
            formula=formula,
            auxiliaries=auxiliaries,
            auxiliary_model=auxiliary_model,
            augmentation=augmentation,
            reference=standardize,
        )
    )
    return run(target, SurveyResults)


@overload
def svytotal_eff(
    formula: str,
    design: SurveyDesign,
    *,
    by: None = ...,
    **keywords: Unpack[DescriptiveKeywords],
) -> SurveyResults: ...
@overload
def svytotal_eff(
    formula: str,
    design: SurveyDesign,
    *,
    by: By,
    **keywords: Unpack[DescriptiveKeywords],
) -> DomainResults[SurveyResults]: ...
def svytotal_eff(
    formula: str,
    design: SurveyDesign,
    *,
    auxiliaries: str | None = None,
    auxiliary_model: Any = None,
    method: MethodName = "efficient",
    augmentation: AugmentationName = "auto",
    weight_model: Weights = "auto",
    cov_type: CovType | None = None,
    by: Any = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    replicates: int = 200,
) -> SurveyResults | DomainResults[SurveyResults]:
    """Estimate population totals. With N unknown they are HT's.

    Parameters
    ----------
    formula : str
        ``"~ y + g"`` lists variables. ``"y ~ x"`` also names auxiliaries in the frame.
    design : SurveyDesign
        The sample, and how it was drawn.
    auxiliaries : str, optional
        A formula such as ``"~ x"``, in columns that the frame or cohort has for every unit.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.
    method : {"efficient", "ht", "unweighted", "census"}
        ``"ht"`` is the weighted estimate, as in R. The default gains from N or a frame.
        ``"unweighted"`` is the sum of the weights times the plain mean.
    augmentation : {"auto", "stable", "regression", "integral"}
        How a frame is used to predict the variable; see `svymean_eff`.
    weight_model : str or weight model, default "auto"
        The model of the weights, by name or from `svyeff.weights`.
    cov_type : str, optional
        ``"linearized"``, ``"adjusted"``, ``"bootstrap"`` or ``"replicate"``; see `svyglm_eff`.
    by : str, list or array, optional
        Columns or expressions that define domains, each of which gets its own estimates.
    missing : {"drop", "raise"}
        What to do about rows with missing values. Dropping warns.
    seed : int, default 0
        Seeds the bootstrap and any cross-fitting.
    n_jobs : int, optional
        How many processes to use; -1 means every core. It does not change the answer.
    progress : bool, optional
        Show progress bars. By default they appear once the work has proved slow.
    replicates : int, default 200
        How many replicates ``cov_type="bootstrap"`` draws.

    Returns
    -------
    SurveyResults or DomainResults

    Examples
    --------
    >>> from svyeff import SurveyDesign, svytotal_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> svytotal_eff("~ factor(strat)", design).params.round().tolist()
    [3432.0, 10718.0, 72364.0]
    """
    call = read_call(
        "equation",
        design,
        method=method,
        by=by,
        weight_model=weight_model,
        cov_type=cov_type,
        missing=missing,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        replicates=replicates,
    )
    target = Total(
        call,
        formula=formula,
        auxiliaries=auxiliaries,
        auxiliary_model=auxiliary_model,
        augmentation=augmentation,
    )
    return run(target, SurveyResults)


@overload
def svyratio_eff(
    numerator: str,
    denominator: str,
    design: SurveyDesign,
    *,
    by: None = ...,
    **keywords: Unpack[DescriptiveKeywords],
) -> SurveyResults: ...
@overload
def svyratio_eff(
    numerator: str,
    denominator: str,
    design: SurveyDesign,
    *,
    by: By,
    **keywords: Unpack[DescriptiveKeywords],
) -> DomainResults[SurveyResults]: ...
def svyratio_eff(
    numerator: str,
    denominator: str,
    design: SurveyDesign,
    *,
    auxiliaries: str | None = None,
    auxiliary_model: Any = None,
    method: MethodName = "efficient",
    augmentation: AugmentationName = "auto",
    weight_model: Weights = "auto",
    cov_type: CovType | None = None,
    by: Any = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    replicates: int = 200,
) -> SurveyResults | DomainResults[SurveyResults]:
    """Estimate ratios of population totals.

    Parameters
    ----------
    numerator : str
        The variables above the line, such as ``"~ a + b"``.
    denominator : str
        The variables below it. Each numerator is set over each denominator.
    design : SurveyDesign
        The sample, and how it was drawn.
    auxiliaries : str, optional
        A formula such as ``"~ x"``, in columns that the frame or cohort has for every unit.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.
    method : {"efficient", "ht", "unweighted", "census"}
        ``"ht"`` is the weighted estimate, as in R. The default gains from N or a frame.
    augmentation : {"auto", "stable", "regression", "integral"}
        How a frame is used to predict the variable; see `svymean_eff`.
    weight_model : str or weight model, default "auto"
        The model of the weights, by name or from `svyeff.weights`.
    cov_type : str, optional
        ``"linearized"``, ``"adjusted"``, ``"bootstrap"`` or ``"replicate"``; see `svyglm_eff`.
    by : str, list or array, optional
        Columns or expressions that define domains, each of which gets its own estimates.
    missing : {"drop", "raise"}
        What to do about rows with missing values. Dropping warns.
    seed : int, default 0
        Seeds the bootstrap and any cross-fitting.
    n_jobs : int, optional
        How many processes to use; -1 means every core. It does not change the answer.
    progress : bool, optional
        Show progress bars. By default they appear once the work has proved slow.
    replicates : int, default 200
        How many replicates ``cov_type="bootstrap"`` draws.

    Returns
    -------
    SurveyResults or DomainResults

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyratio_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> list(svyratio_eff("~ payroll", "~ employment", design).params.index)
    ['payroll/employment']
    """
    call = read_call(
        "equation",
        design,
        method=method,
        by=by,
        weight_model=weight_model,
        cov_type=cov_type,
        missing=missing,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        replicates=replicates,
    )
    target = Ratio(
        call,
        numerator=numerator,
        denominator=denominator,
        auxiliaries=auxiliaries,
        auxiliary_model=auxiliary_model,
        augmentation=augmentation,
    )
    return run(target, SurveyResults)


@overload
def svyquantile_eff(
    formula: str,
    design: SurveyDesign,
    quantiles: float | Iterable[float] = ...,
    *,
    by: None = ...,
    **keywords: Unpack[DescriptiveKeywords],
) -> QuantileResults: ...
@overload
def svyquantile_eff(
    formula: str,
    design: SurveyDesign,
    quantiles: float | Iterable[float] = ...,
    *,
    by: By,
    **keywords: Unpack[DescriptiveKeywords],
) -> DomainResults[QuantileResults]: ...
def svyquantile_eff(
    formula: str,
    design: SurveyDesign,
    quantiles: float | Iterable[float] = 0.5,
    *,
    auxiliaries: str | None = None,
    auxiliary_model: Any = None,
    method: MethodName = "efficient",
    augmentation: AugmentationName = "auto",
    weight_model: Weights = "auto",
    cov_type: CovType | None = None,
    by: Any = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    replicates: int = 200,
) -> QuantileResults | DomainResults[QuantileResults]:
    """Estimate population quantiles, with Woodruff's intervals.

    A quantile is the least value with at least that share at or below it: R's default.

    Parameters
    ----------
    formula : str
        ``"~ y + z"`` lists numbers. ``"y ~ x"`` also names auxiliaries in the frame.
    design : SurveyDesign
        The sample, and how it was drawn.
    quantiles : float or sequence of float, default 0.5
        Shares between 0 and 1.
    auxiliaries : str, optional
        A formula such as ``"~ x"``, in columns that the frame or cohort has for every unit.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.
    method : {"efficient", "ht", "unweighted", "census"}
        ``"ht"`` is the weighted estimate, as in R. The default gains from N or a frame.
    augmentation : {"auto", "stable", "regression", "integral"}
        How a frame is used to predict the variable; see `svymean_eff`.
    weight_model : str or weight model, default "auto"
        The model of the weights, by name or from `svyeff.weights`.
    cov_type : str, optional
        ``"linearized"``, ``"adjusted"``, ``"bootstrap"`` or ``"replicate"``; see `svyglm_eff`.
    by : str, list or array, optional
        Columns or expressions that define domains, each of which gets its own estimates.
    missing : {"drop", "raise"}
        What to do about rows with missing values. Dropping warns.
    seed : int, default 0
        Seeds the bootstrap and any cross-fitting.
    n_jobs : int, optional
        How many processes to use; -1 means every core. It does not change the answer.
    progress : bool, optional
        Show progress bars. By default they appear once the work has proved slow.
    replicates : int, default 200
        How many replicates ``cov_type="bootstrap"`` draws.

    Returns
    -------
    QuantileResults or DomainResults

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyquantile_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> svyquantile_eff("~ payroll", design, [0.25, 0.5, 0.75]).conf_int().shape
    (3, 2)
    """
    call = read_call(
        "equation",
        design,
        method=method,
        by=by,
        weight_model=weight_model,
        cov_type=cov_type,
        missing=missing,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        replicates=replicates,
    )
    target = Quantile(
        call,
        formula=formula,
        auxiliaries=auxiliaries,
        auxiliary_model=auxiliary_model,
        augmentation=augmentation,
        quantiles=quantiles,
    )
    return run(target, QuantileResults)


@overload
def svyee_eff(
    estfun: UserFunction,
    design: SurveyDesign,
    start: Any,
    *,
    by: None = ...,
    **keywords: Unpack[DescriptiveKeywords],
) -> SurveyResults: ...
@overload
def svyee_eff(
    estfun: UserFunction,
    design: SurveyDesign,
    start: Any,
    *,
    by: By,
    **keywords: Unpack[DescriptiveKeywords],
) -> DomainResults[SurveyResults]: ...
def svyee_eff(
    estfun: UserFunction,
    design: SurveyDesign,
    start: Any,
    *,
    auxiliaries: str | None = None,
    auxiliary_model: Any = None,
    method: MethodName = "efficient",
    augmentation: AugmentationName = "auto",
    weight_model: Weights = "auto",
    cov_type: CovType | None = None,
    by: Any = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    replicates: int = 200,
) -> SurveyResults | DomainResults[SurveyResults]:
    """Solve your own estimating equation, E{U(theta)} = 0.

    Parameters
    ----------
    estfun : callable
        ``estfun(theta, data)`` returns U, with a row for each row of `data` and a
        column for each parameter. It must be smooth in theta, which is an array. Rows
        where it is NaN at `start` count as missing.
    design : SurveyDesign
        The sample, and how it was drawn.
    start : float, sequence or dict
        Starting values. A dict's keys name the parameters.
    auxiliaries : str, optional
        A formula such as ``"~ x"``, in columns that the frame or cohort has for every unit.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.
    method : {"efficient", "ht", "unweighted", "census"}
        ``"ht"`` is the weighted estimate, as in R. The default gains from N or a frame.
    augmentation : {"auto", "stable", "regression", "integral"}
        How a frame is used to predict the variable; see `svymean_eff`.
    weight_model : str or weight model, default "auto"
        The model of the weights, by name or from `svyeff.weights`.
    cov_type : str, optional
        ``"linearized"``, ``"adjusted"``, ``"bootstrap"`` or ``"replicate"``; see `svyglm_eff`.
    by : str, list or array, optional
        Columns or expressions that define domains, each of which gets its own estimates.
    missing : {"drop", "raise"}
        What to do about rows with missing values. Dropping warns.
    seed : int, default 0
        Seeds the bootstrap and any cross-fitting.
    n_jobs : int, optional
        How many processes to use; -1 means every core. It does not change the answer.
    progress : bool, optional
        Show progress bars. By default they appear once the work has proved slow.
    replicates : int, default 200
        How many replicates ``cov_type="bootstrap"`` draws.

    Returns
    -------
    SurveyResults or DomainResults

    Examples
    --------
    >>> import numpy as np
    >>> from svyeff import SurveyDesign, svyee_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> def geometric_mean(theta, data):
    ...     return np.log(data["payroll"] / theta[0])
    >>> list(svyee_eff(geometric_mean, design, start={"gm": 1e5}).params.index)
    ['gm']
    """
    call = read_call(
        "equation",
        design,
        method=method,
        by=by,
        weight_model=weight_model,
        cov_type=cov_type,
        missing=missing,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        replicates=replicates,
    )
    target = UserEquation(
        call,
        estfun=estfun,
        start=start,
        auxiliaries=auxiliaries,
        auxiliary_model=auxiliary_model,
        augmentation=augmentation,
    )
    return run(target, SurveyResults)
