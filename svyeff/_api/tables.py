"""`svytable_eff` and `svyvar_eff`."""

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
from svyeff._targets.descriptive import AugmentationName
from svyeff._targets.tables import Normalize, Tabulation
from svyeff._targets.variances import Variance
from svyeff.results import DomainResults, TableResults, VarianceResults


@overload
def svytable_eff(
    formula: str,
    design: SurveyDesign,
    normalize: Normalize | None = ...,
    *,
    by: None = ...,
    **keywords: Unpack[DescriptiveKeywords],
) -> TableResults: ...
@overload
def svytable_eff(
    formula: str,
    design: SurveyDesign,
    normalize: Normalize | None = ...,
    *,
    by: By,
    **keywords: Unpack[DescriptiveKeywords],
) -> DomainResults[TableResults]: ...
def svytable_eff(
    formula: str,
    design: SurveyDesign,
    normalize: Normalize | None = None,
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
) -> TableResults | DomainResults[TableResults]:
    """Estimate a table of population counts or shares, with a test of independence.

    Parameters
    ----------
    formula : str
        ``"~ a + b"`` lists the variables; numbers count as labels. ``"a + b ~ x"`` also names
        auxiliaries, which Setting 1 uses.
    design : SurveyDesign
        The sample, and how it was drawn.
    normalize : str, optional
        Give shares in place of counts: of everyone (``"cell"``), within each level of the first
        variable (``"row"``), or within each level of the last (``"column"``). pandas' ``"all"``,
        ``"index"`` and ``"columns"`` work too.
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
    TableResults or DomainResults

    Examples
    --------
    >>> from svyeff import SurveyDesign, svytable_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> svytable_eff("~ sex + smoker", design, "row").to_frame().sum(axis=1).round(9).tolist()
    [1.0, 1.0]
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
    target = Tabulation(
        call,
        formula=formula,
        auxiliaries=auxiliaries,
        auxiliary_model=auxiliary_model,
        augmentation=augmentation,
        normalize=normalize,
    )
    return run(target, TableResults)


@overload
def svyvar_eff(
    formula: str,
    design: SurveyDesign,
    *,
    by: None = ...,
    **keywords: Unpack[DescriptiveKeywords],
) -> VarianceResults: ...
@overload
def svyvar_eff(
    formula: str,
    design: SurveyDesign,
    *,
    by: By,
    **keywords: Unpack[DescriptiveKeywords],
) -> DomainResults[VarianceResults]: ...
def svyvar_eff(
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
) -> VarianceResults | DomainResults[VarianceResults]:
    """Estimate population variances and covariances, with R's factor n / (n - 1).

    Parameters
    ----------
    formula : str
        ``"~ y + z"`` lists numbers. ``"y ~ x"`` also names auxiliaries in the frame.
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
    VarianceResults or DomainResults

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyvar_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> list(svyvar_eff("~ age + years", design).params.index)
    ['age', 'years', 'age:years']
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
    target = Variance(
        call,
        formula=formula,
        auxiliaries=auxiliaries,
        auxiliary_model=auxiliary_model,
        augmentation=augmentation,
    )
    return run(target, VarianceResults)
