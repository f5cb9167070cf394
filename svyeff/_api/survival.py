"""`svycoxph_eff`, `svysurvreg_eff` and `svykm_eff`."""

from typing import Any, Literal, Unpack, overload

from svyeff._api.run import By, CovType, DegreesOfFreedom, Missing, SharedKeywords, read_call, run
from svyeff._api.survey_design import SurveyDesign
from svyeff._base import warn
from svyeff._targets.cox import Cox, Ties
from svyeff._targets.kaplan_meier import kaplan_meier
from svyeff._targets.times import TimeToEvent
from svyeff.results import CoxResults, DomainResults, SurvivalCurves, TimeResults

Dist = Literal["weibull", "exponential", "lognormal", "loglogistic"]


@overload
def svycoxph_eff(
    formula: str,
    design: SurveyDesign,
    *,
    method: Literal["census", "ht", "unweighted"] = ...,
    ties: Ties = ...,
    by: None = ...,
    df: DegreesOfFreedom = ...,
    **keywords: Unpack[SharedKeywords],
) -> CoxResults: ...
@overload
def svycoxph_eff(
    formula: str,
    design: SurveyDesign,
    *,
    method: Literal["census", "ht", "unweighted"] = ...,
    ties: Ties = ...,
    by: By,
    df: DegreesOfFreedom = ...,
    **keywords: Unpack[SharedKeywords],
) -> DomainResults[CoxResults]: ...
def svycoxph_eff(
    formula: str,
    design: SurveyDesign,
    *,
    method: Literal["census", "ht", "unweighted"] = "census",
    ties: Ties = "efron",
    auxiliaries: str | None = None,
    auxiliary_model: Any = None,
    cov_type: CovType | None = None,
    by: Any = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    replicates: int = 200,
    df: DegreesOfFreedom = None,
) -> CoxResults | DomainResults[CoxResults]:
    """Fit Cox's proportional hazards model.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ x + strata(g)"``. ``Surv(entry, time, event)`` gives delayed
        entry. The event is 1 or True, and a censored time 0 or False.
    design : SurveyDesign
        The sample, and how it was drawn.
    method : {"census", "ht", "unweighted"}
        ``"ht"`` is R's ``svycoxph``. ``"census"`` has the same target, the fit to the whole
        population, and gains from N, a frame or a cohort.
    ties : {"efron", "breslow"}
        The rule for events at the same time.
    auxiliaries : str, optional
        A formula such as ``"~ z"``, in columns that predict what the frame or cohort lacks.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.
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

    Returns
    -------
    CoxResults or DomainResults

    Examples
    --------
    >>> from svyeff import SurveyDesign, svycoxph_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> fit = svycoxph_eff("Surv(years, died) ~ age + smoker + strata(sex)", design)
    >>> bool(fit.params["smoker[T.yes]"] > 0)
    True
    """
    call = read_call(
        "Cox model",
        design,
        method=method,
        by=by,
        cov_type=cov_type,
        missing=missing,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        replicates=replicates,
        df=df,
    )
    target = Cox(
        call, formula=formula, auxiliaries=auxiliaries, auxiliary_model=auxiliary_model, ties=ties
    )
    return run(target, CoxResults)


@overload
def svysurvreg_eff(
    formula: str,
    design: SurveyDesign,
    dist: Dist = ...,
    *,
    method: Literal["census", "ht", "unweighted"] = ...,
    by: None = ...,
    df: DegreesOfFreedom = ...,
    **keywords: Unpack[SharedKeywords],
) -> TimeResults: ...
@overload
def svysurvreg_eff(
    formula: str,
    design: SurveyDesign,
    dist: Dist = ...,
    *,
    method: Literal["census", "ht", "unweighted"] = ...,
    by: By,
    df: DegreesOfFreedom = ...,
    **keywords: Unpack[SharedKeywords],
) -> DomainResults[TimeResults]: ...
def svysurvreg_eff(
    formula: str,
    design: SurveyDesign,
    dist: Dist = "weibull",
    *,
    method: Literal["census", "ht", "unweighted"] = "census",
    auxiliaries: str | None = None,
    auxiliary_model: Any = None,
    cov_type: CovType | None = None,
    by: Any = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    replicates: int = 200,
    df: DegreesOfFreedom = None,
) -> TimeResults | DomainResults[TimeResults]:
    """Fit a parametric model of the time to an event, in which covariates stretch the time.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ x"``. The event is 1 or True, and a censored time 0 or False.
    design : SurveyDesign
        The sample, and how it was drawn.
    dist : {"weibull", "exponential", "lognormal", "loglogistic"}
        The law of the times.
    method : {"census", "ht", "unweighted"}
        ``"ht"`` is R's ``svysurvreg``. ``"census"`` has the same target, the fit to the whole
        population, and gains from N, a frame or a cohort.
    auxiliaries : str, optional
        A formula such as ``"~ z"``, in columns that predict what the frame or cohort lacks.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.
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

    Returns
    -------
    TimeResults or DomainResults

    Examples
    --------
    >>> from svyeff import SurveyDesign, svysurvreg_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> list(svysurvreg_eff("Surv(years, died) ~ age", design).params.index)
    ['Intercept', 'age', 'Log(scale)']
    """
    call = read_call(
        "model of times",
        design,
        method=method,
        by=by,
        cov_type=cov_type,
        missing=missing,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        replicates=replicates,
        df=df,
    )
    target = TimeToEvent(
        call, formula=formula, auxiliaries=auxiliaries, auxiliary_model=auxiliary_model, dist=dist
    )
    return run(target, TimeResults)


def svykm_eff(
    formula: str,
    design: SurveyDesign,
    *,
    method: Literal["ht", "unweighted", "census"] = "ht",
    auxiliaries: str | None = None,
    auxiliary_model: Any = None,
    by: str | list[str] | None = None,
    missing: Missing = "drop",
    censored: Any = None,
) -> SurvivalCurves:
    """Estimate survival curves, by Kaplan and Meier's method with the sampling weights.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ 1"``, or with variables on the right for a curve in each of their
        groups. ``Surv(entry, time, event)`` gives delayed entry.
    design : SurveyDesign
        The sample, and how it was drawn.
    method : {"ht", "unweighted", "census"}
        ``"census"`` gains from a frame or cohort, by raking the weights to its predictions.
    auxiliaries : str, optional
        For ``"census"``, a formula such as ``"~ z"``, in columns that the frame or cohort has.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.
    by : str or list of str, optional
        More variables to group by. A log-rank test compares the formula's groups within them.
    missing : {"drop", "raise"}
        What to do about rows with missing values. Dropping warns.
    censored : level, optional
        For competing risks, the value of `event` that means censored. Each other value is then a
        cause, and gets its cumulative incidence. As in R, ``Surv(time, factor(cause))`` takes the
        first level.

    Returns
    -------
    SurvivalCurves or IncidenceCurves

    Examples
    --------
    >>> from svyeff import SurveyDesign, svykm_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> svykm_eff("Surv(years, died) ~ smoker", design).predict([5, 10]).shape
    (2, 2)
    """
    call = read_call("survival curve", design, method=method, by=by, missing=missing)
    curves = kaplan_meier(call, formula, auxiliaries, auxiliary_model, censored)
    for text in curves.warnings[len(call.design.messages.warnings) :]:
        warn(text)
    return curves
