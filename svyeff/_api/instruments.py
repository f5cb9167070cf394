"""`svyivreg_eff`."""

from typing import Any, Literal, Unpack, overload

from svyeff._api.run import By, CovType, DegreesOfFreedom, Missing, SharedKeywords, read_call, run
from svyeff._api.survey_design import SurveyDesign
from svyeff._targets.instruments import Instrumented
from svyeff.results import DomainResults, InstrumentedResults


@overload
def svyivreg_eff(
    formula: str,
    design: SurveyDesign,
    *,
    method: Literal["census", "ht", "unweighted"] = ...,
    by: None = ...,
    df: DegreesOfFreedom = ...,
    **keywords: Unpack[SharedKeywords],
) -> InstrumentedResults: ...
@overload
def svyivreg_eff(
    formula: str,
    design: SurveyDesign,
    *,
    method: Literal["census", "ht", "unweighted"] = ...,
    by: By,
    df: DegreesOfFreedom = ...,
    **keywords: Unpack[SharedKeywords],
) -> DomainResults[InstrumentedResults]: ...
def svyivreg_eff(
    formula: str,
    design: SurveyDesign,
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
) -> InstrumentedResults | DomainResults[InstrumentedResults]:
    """Fit a linear model by instrumental variables: two-stage least squares.

    Parameters
    ----------
    formula : str
        ``"y ~ x + w | z + w"``. Before the bar stands the model, and after it every instrument. A
        covariate that needs no instrument, such as `w`, stands on both sides.
    design : SurveyDesign
        The sample, and how it was drawn.
    method : {"census", "ht", "unweighted"}
        ``"ht"`` is R's ``svyivreg``. ``"census"`` has the same target, the fit to the whole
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
    InstrumentedResults or DomainResults

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyivreg_eff
    >>> data = {"z": [0, 0, 0, 1, 1, 1], "x": [0, 1, 2, 7, 8, 9], "y": [1, 2, 3, 15, 17, 16]}
    >>> design = SurveyDesign(data, [2] * 6)
    >>> svyivreg_eff("y ~ x | z", design).params.round(6)["x"].item()
    2.0
    """
    call = read_call(
        "instrumented model",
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
    target = Instrumented(
        call, formula=formula, auxiliaries=auxiliaries, auxiliary_model=auxiliary_model
    )
    return run(target, InstrumentedResults)
