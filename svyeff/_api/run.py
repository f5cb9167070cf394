"""What every verb does around its target: the shared keywords, domains and warnings."""

from collections.abc import Mapping, Sized
from dataclasses import fields
from numbers import Real
from typing import Any, Literal, TypeVar, get_args

from svyeff import _methods  # noqa: F401  (fills METHODS)
from svyeff._api.domains import DomainSplit, fit_domains
from svyeff._api.domains_in_one_pass import fit_in_one_pass
from svyeff._base import SvyeffError, require_choice, require_count, warn
from svyeff._base.caller import caller_variables
from svyeff._base.facade import record_of
from svyeff._design.survey_design import SurveyDesign
from svyeff._inference.method import METHODS, Kind, Options
from svyeff._targets.target import Target, VerbCall
from svyeff.results import DomainResults, SurveyResults
from svyeff.results.domains_in_one_pass import OnePassResults
from svyeff.weights.base import WeightModel, as_weight_model

R = TypeVar("R", bound=SurveyResults)

MethodName = Literal["efficient", "ht", "unweighted", "guarded", "census"]
CovType = Literal["linearized", "adjusted", "bootstrap", "replicate"]
Missing = Literal["drop", "raise"]
Weights = Literal["auto", "beta", "loglinear", "strata", "mixture", "kernel"] | WeightModel | type
By = Sized  # text, a list or an array; never None


def read_call(kind: Kind, arguments: Mapping[str, Any]) -> VerbCall:
    """From a verb's own arguments, which every verb names alike."""
    given = {field.name: arguments.get(field.name) for field in fields(Options)}
    design, cov_type, df = arguments["design"], given["cov_type"], given["df"]
    if not isinstance(design, SurveyDesign):
        raise SvyeffError(
            f"design must be a SurveyDesign, not {type(design).__name__}. Wrap the data: "
            "SurveyDesign(data, weights='...')."
        )
    names = dict.fromkeys([*get_args(MethodName), *METHODS])
    offered = {name: found for name in names if (found := METHODS[name].for_target(kind))}
    require_choice("method", given["method"], offered)
    require_choice("missing", given["missing"], get_args(Missing))
    require_count("replicates", given["replicates"], 2)
    require_count("seed", given["seed"] or 0, 0)
    if given["n_jobs"] == 0:
        raise SvyeffError("n_jobs=0 has no meaning. Use 1 for one process, or -1 for every core.")
    if df not in (None, "design") and not (
        isinstance(df, Real) and df is not True and float(df) > 0
    ):
        raise SvyeffError(f"df={df!r} must be 'design' or a positive number, or be left out.")
    if cov_type is not None:
        require_choice("cov_type", cov_type, get_args(CovType))
    if cov_type == "replicate" and record_of(design).whole.replicates is None:
        raise SvyeffError(
            "cov_type='replicate' needs replicate weights. Give repweights= to the "
            "design, call design.as_replicate(), or use cov_type='bootstrap'."
        )
    method, model = offered[arguments["method"]], as_weight_model(given["weight_model"])
    read: Any = given | {"method": method, "weight_model": model, "seed": given["seed"] or 0}
    return VerbCall(record_of(design), arguments["by"], Options(**read), caller_variables())


def run(target: Target, result_class: type[R]) -> R | DomainResults[R]:
    """Fit the design, or each of its domains, and raise the warnings that are new."""
    design = target.call.design
    result: R | DomainResults[R]
    try:
        if target.call.by is None:
            result = result_class(target.fit(design))
        elif one_pass := fit_in_one_pass(target, split := DomainSplit(target.call)):
            result = OnePassResults(one_pass, result_class)
        else:
            result = DomainResults(fit_domains(target, split), result_class)
    except MemoryError:
        raise SvyeffError("The fit needs more memory than there is. Remove terms.") from None
    for text in result.warnings:
        if text not in design.messages.warnings:
            warn(text)
    return result
