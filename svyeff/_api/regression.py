"""`svyglm_eff` and `svymle_eff`."""

from typing import Any, Literal, Unpack, overload

from svyeff._api.run import (
    By,
    CovType,
    DegreesOfFreedom,
    MethodName,
    Missing,
    SharedKeywords,
    Weights,
    read_call,
    run,
)
from svyeff._api.survey_design import SurveyDesign
from svyeff._models.equation_model import UserFunction
from svyeff._targets.glm import Glm
from svyeff._targets.mle import CategoricalMle, Mle
from svyeff.families.glm import as_glm_family
from svyeff.families.law import as_law
from svyeff.families.ordinal_multinomial import Categorical
from svyeff.results import CategoricalResults, DomainResults, RegressionResults


@overload
def svyglm_eff(
    formula: str,
    design: SurveyDesign,
    family: Any = ...,
    *,
    link: Any = ...,
    method: MethodName = ...,
    weight_model: Weights = ...,
    variance: str = ...,
    offset: Any = ...,
    exposure: Any = ...,
    mean: UserFunction | None = ...,
    start: Any = ...,
    by: None = ...,
    df: DegreesOfFreedom = ...,
    **keywords: Unpack[SharedKeywords],
) -> RegressionResults: ...
@overload
def svyglm_eff(
    formula: str,
    design: SurveyDesign,
    family: Any = ...,
    *,
    link: Any = ...,
    method: MethodName = ...,
    weight_model: Weights = ...,
    variance: str = ...,
    offset: Any = ...,
    exposure: Any = ...,
    mean: UserFunction | None = ...,
    start: Any = ...,
    by: By,
    df: DegreesOfFreedom = ...,
    **keywords: Unpack[SharedKeywords],
) -> DomainResults[RegressionResults]: ...
def svyglm_eff(
    formula: str,
    design: SurveyDesign,
    family: Any = "gaussian",
    *,
    link: Any = None,
    method: MethodName = "efficient",
    weight_model: Weights = "auto",
    variance: str = "auto",
    offset: Any = None,
    exposure: Any = None,
    mean: UserFunction | None = None,
    start: Any = None,
    cov_type: CovType | None = None,
    by: Any = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    replicates: int = 200,
    df: DegreesOfFreedom = None,
    auxiliaries: str | None = None,
    auxiliary_model: Any = None,
) -> RegressionResults | DomainResults[RegressionResults]:
    """Fit a model for the mean of y given x.

    The efficient fit is consistent if the mean model is right, whatever the variance
    and the weight model. If the mean model is wrong it can be biased for the census
    coefficient, so every efficient fit is checked against HT.

    Parameters
    ----------
    formula : str
        As in R or statsmodels. It may use the caller's variables and functions. A binomial
        response may be ``cbind(successes, failures)``.
    design : SurveyDesign
        The sample, and how it was drawn.
    family : str or statsmodels family, default "gaussian"
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"gamma"`` or
        ``"inverse_gaussian"``; R's ``"quasibinomial"`` and ``"quasipoisson"`` are
        synonyms. Default links are R's, so gamma's is the inverse.
    link : str or statsmodels link, optional
        Such as ``"log"`` or ``"probit"``.
    method : {"efficient", "ht", "unweighted", "guarded", "census"}
        ``"ht"`` is R's ``svyglm``. ``"guarded"`` keeps part of the gain and stays near
        the census fit if the model is wrong. ``"census"`` assumes no model, and gains only from N
        or a frame.
    weight_model : str or object from `svyeff.weights`, default "auto"
        ``"auto"``, ``"beta"``, ``"loglinear"``, ``"strata"``, ``"mixture"`` or
        ``"kernel"``.
    variance : str, default "auto"
        The working dispersion: ``"constant"``, a formula for its log such as
        ``"~ x"``, or ``"auto"``, which lets it vary where the data show that it does.
    offset : str or array, optional
        Added to the linear predictor. A frame needs it as a column too.
    exposure : str or array, optional
        An offset that enters as its log, such as the time at risk.
    mean : callable, optional
        A nonlinear ``mean(theta, data)``, in place of the link. The formula's right
        side then lists the columns that it uses.
    start : sequence or dict, optional
        Starting values for `mean`. A dict's keys name the parameters.
    cov_type : str, optional
        The kind of standard error: ``"linearized"``, ``"adjusted"``, ``"bootstrap"`` or
        ``"replicate"``. A design with replicate weights uses them by default. Otherwise ``"ht"``
        and ``"unweighted"`` have R's ``"linearized"``, and the other methods ``"adjusted"``.
    by : str, list or array, optional
        Fit each domain that these columns or expressions define. One that cannot be
        fitted gets NaN, with a warning.
    missing : {"drop", "raise"}
        What to do about rows with missing values. Dropping warns.
    seed : int, default 0
        Seeds splits, subsamples and the bootstrap.
    n_jobs : int, optional
        Processes for splits and replicates. It does not change the answer.
    progress : bool, optional
        Show progress bars; by default, only once the work has proved slow.
    replicates : int, default 200
        How many replicates ``cov_type="bootstrap"`` draws.
    df : "design" or float, optional
        The degrees of freedom of tests and intervals. The default is R's: the design's,
        less one for each slope. ``"design"`` takes nothing off for the slopes.
    auxiliaries : str, optional
        A formula such as ``"~ log(last_y) + size"``, in columns that both the sample and
        the population frame have. Whatever the frame lacks of the model, response or
        covariates, is predicted from these and from what it holds. ``"~ 1"`` uses the
        latter alone. The predictions affect precision, and cause no bias.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.

    Returns
    -------
    RegressionResults or DomainResults

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design)
    >>> bool(fit.bse["log(employment)"] < fit.ht.bse["log(employment)"])
    True
    """
    call = read_call(
        "mean model",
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
        df=df,
    )
    target = Glm(
        call,
        formula=formula,
        offset=offset,
        exposure=exposure,
        auxiliaries=auxiliaries,
        auxiliary_model=auxiliary_model,
        family=as_glm_family(family, "identity" if mean and link is None else link),
        variance=variance,
        function=mean,
        start=start,
    )
    return run(target, RegressionResults)


@overload
def svymle_eff(
    formula: str,
    design: SurveyDesign,
    family: Any = ...,
    *,
    link: Any = ...,
    scale: str | None = ...,
    method: MethodName | Literal["cml"] = ...,
    weight_model: Weights = ...,
    offset: Any = ...,
    exposure: Any = ...,
    by: None = ...,
    df: DegreesOfFreedom = ...,
    **keywords: Unpack[SharedKeywords],
) -> RegressionResults: ...
@overload
def svymle_eff(
    formula: str,
    design: SurveyDesign,
    family: Any = ...,
    *,
    link: Any = ...,
    scale: str | None = ...,
    method: MethodName | Literal["cml"] = ...,
    weight_model: Weights = ...,
    offset: Any = ...,
    exposure: Any = ...,
    by: By,
    df: DegreesOfFreedom = ...,
    **keywords: Unpack[SharedKeywords],
) -> DomainResults[RegressionResults]: ...
def svymle_eff(
    formula: str,
    design: SurveyDesign,
    family: Any = "normal",
    *,
    link: Any = None,
    scale: str | None = None,
    method: MethodName | Literal["cml"] = "efficient",
    weight_model: Weights = "auto",
    offset: Any = None,
    exposure: Any = None,
    cov_type: CovType | None = None,
    by: Any = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    replicates: int = 200,
    df: DegreesOfFreedom = None,
    auxiliaries: str | None = None,
    auxiliary_model: Any = None,
) -> RegressionResults | DomainResults[RegressionResults]:
    """Fit a model for the whole density of y given x.

    It can gain more than `svyglm_eff`, but its efficient fit is consistent only if the
    whole density is right. Parameters such as ``sigma2`` follow the coefficients.

    Parameters
    ----------
    formula : str
        As in R or statsmodels, such as ``"y ~ x + g"``.
    design : SurveyDesign
        The sample, and how it was drawn.
    family : str or `svyeff.families.Likelihood`, default "normal"
        ``"normal"``, ``"bernoulli"``, ``"poisson"``, ``"negative_binomial"``,
        ``"gamma"``, ``"lognormal"``, ``"t"``, ``"ordinal"`` or ``"multinomial"``. Counts and
        gamma take the log link. The last two return a `CategoricalResults`.
    link : str or statsmodels link, optional
        Such as ``"probit"``.
    scale : str, optional
        A formula such as ``"~ x"`` for the log of the family's last parameter.
    method : {"efficient", "ht", "unweighted", "guarded", "census", "cml"}
        ``"ht"`` is the weighted fit. ``"guarded"`` and ``"census"`` hold if the model is wrong.
        ``"cml"`` is conditional maximum likelihood, which is biased if the weight model is wrong.
    weight_model : str or weight model, default "auto"
        The model of the weights, by name or from `svyeff.weights`.
    offset : str or array, optional
        Added to the linear predictor. A frame needs it as a column too.
    exposure : str or array, optional
        An offset that enters as its log, such as the time at risk.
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
    df : "design" or float, optional
        The degrees of freedom of tests and intervals; see `svyglm_eff`.
    auxiliaries : str, optional
        A formula such as ``"~ z"``, in columns that predict what the frame or cohort lacks.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.

    Returns
    -------
    RegressionResults or DomainResults

    Examples
    --------
    >>> from svyeff import SurveyDesign, svymle_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> list(svymle_eff("log(payroll) ~ log(employment)", design).params.index)
    ['Intercept', 'log(employment)', 'sigma2']
    """
    call = read_call(
        "likelihood",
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
        df=df,
    )
    law: Any = as_law(family, link)
    is_categorical = isinstance(law, Categorical)
    target = (CategoricalMle if is_categorical else Mle)(
        call,
        formula=formula,
        offset=offset,
        exposure=exposure,
        auxiliaries=auxiliaries,
        auxiliary_model=auxiliary_model,
        family=law,
        scale=scale,
    )
    return run(target, CategoricalResults if is_categorical else RegressionResults)
