"""`svycdf_eff`."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from svyeff._api.domains import DomainSplit
from svyeff._api.run import CovType, MethodName, Missing, fitted, raise_new_warnings, read_call
from svyeff._api.survey_design import SurveyDesign
from svyeff._base import Array
from svyeff._targets.distribution import SharesUpTo
from svyeff.results import DistributionFunction, SurveyResults
from svyeff.results.data_plots import weighted_quantiles
from svyeff.results.distribution import Distributions
from svyeff.results.survey_results import FitTable

_PLOTTED = 100  # cuts


def _at(target: SharesUpTo, split: DomainSplit | None, cuts: Array) -> FitTable:
    return fitted(replace(target, cuts=cuts), SurveyResults, split)


def svycdf_eff(
    formula: str,
    design: SurveyDesign,
    *,
    auxiliaries: str | None = None,
    auxiliary_model: Any = None,
    method: MethodName = "efficient",
    cov_type: CovType | None = None,
    by: Any = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    replicates: int = 200,
) -> DistributionFunction:
    """Estimate a distribution function: the population's share at or below any value.

    Parameters
    ----------
    formula : str
        ``"~ y"`` names a number, or lists several. ``"y ~ x"`` also names auxiliaries in the frame.
    design : SurveyDesign
        The sample, and how it was drawn.
    auxiliaries : str, optional
        A formula such as ``"~ x"``, in columns that the frame or cohort has for every unit.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.
    method : {"efficient", "ht", "unweighted", "census"}
        ``"ht"`` is the weighted estimate, as in R. The default gains from N or a frame.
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
    DistributionFunction

    Examples
    --------
    >>> from svyeff import SurveyDesign, svycdf_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> list(svycdf_eff("~ age", design, by="sex").at(65).params.index)
    ['sex=female: F(65)', 'sex=male: F(65)']
    """
    call = read_call(
        "equation",
        design,
        method=method,
        by=by,
        cov_type=cov_type,
        missing=missing,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        replicates=replicates,
    )
    # The result fits later, so it keeps those of the caller's names that it may need.
    words = set(re.findall(r"\w+", f"{formula} {auxiliaries}"))
    call = replace(call, scope={name: value for name, value in call.scope.items() if name in words})
    target = SharesUpTo(
        call,
        formula=formula,
        auxiliaries=auxiliaries,
        auxiliary_model=auxiliary_model,
        cuts=np.zeros(1),
    )
    setup = target.setup(call.design)
    variables, values = target.variables(setup, target.study, labels_allowed=False)
    w, values = np.repeat(np.abs(setup.sampling.w), len(variables)), np.ravel(values)
    shares = np.append([0.25, 0.5, 0.75], np.linspace(0, 1, _PLOTTED))
    quartiles, grid = map(np.unique, np.split(weighted_quantiles(values, w, shares), [3]))
    fit = partial(_at, target, None if by is None else DomainSplit(call))
    raise_new_warnings(typical := fit(quartiles), call.design)
    return DistributionFunction(Distributions(fit, variables, grid, typical))
