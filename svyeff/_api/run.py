"""What every verb does around its target: the shared keywords, domains and warnings."""

from collections.abc import Sized
from numbers import Real
from typing import Any, Literal, TypedDict, TypeVar, get_args

from svyeff import _methods  # noqa: F401  (fills METHODS)
from svyeff._api.domains import DomainSplit, fit_domains
from svyeff._api.domains_in_one_pass import fit_in_one_pass
from svyeff._base import SvyeffError, require_choice, require_count, warn
from svyeff._base.caller import caller_variables
from svyeff._base.facade import Facade, record_of
from svyeff._base.parallel import one_blas_thread
from svyeff._design.design import Design, design_of
from svyeff._inference.method import METHODS, REPLICATES, Options, TargetKind
from svyeff._targets.descriptive import AugmentationName
from svyeff._targets.target import Target, VerbCall
from svyeff.results import DomainResults, SurveyResults
from svyeff.results.domains_in_one_pass import OnePassResults
from svyeff.results.survey_results import FitTable
from svyeff.weights.base import WeightModel, as_weight_model

R = TypeVar("R", bound=SurveyResults)

MethodName = Literal["efficient", "ht", "unweighted", "guarded", "census"]
CovType = Literal["linearized", "adjusted", "bootstrap", "replicate"]
Missing = Literal["drop", "raise"]
Weights = Literal["auto", "beta", "loglinear", "strata", "mixture", "kernel"] | WeightModel | type
DegreesOfFreedom = float | Literal["design"] | None
By = Sized  # text, a list or an array; never None


class SharedKeywords(TypedDict, total=False):
    """For the verbs' overloads, which tell type checkers that `by` changes the result's class."""

    auxiliaries: str | None
    auxiliary_model: Any
    cov_type: CovType | None
    missing: Missing
    seed: int
    n_jobs: int | None
    progress: bool | None
    replicates: int


class DescriptiveKeywords(SharedKeywords, total=False):
    method: MethodName
    augmentation: AugmentationName
    weight_model: Weights


def read_call(
    kind: TargetKind,
    design: Facade[Design],
    *,
    method: str,
    by: Any,
    weight_model: Weights = "auto",
    cov_type: CovType | None = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    replicates: int = REPLICATES,
    df: DegreesOfFreedom = None,
) -> VerbCall:
    """Check the keywords that verbs share, and look the method up."""
    if design_of(design) is None:
        raise SvyeffError(
            f"design must be a SurveyDesign, not {type(design).__name__}. Wrap the data: "
            "SurveyDesign(data, weights='...')."
        )
    names = dict.fromkeys([*filter(METHODS.get, get_args(MethodName)), *METHODS])  # in that order
    offered = {name: found for name in names if (found := METHODS[name].for_target(kind))}
    require_choice("method", method, offered)
    require_choice("missing", missing, get_args(Missing))
    require_count("replicates", replicates, 2)
    require_count("seed", seed or 0, 0)
    if n_jobs == 0:
        raise SvyeffError("n_jobs=0 has no meaning. Use 1 for one process, or -1 for every core.")
    is_positive = isinstance(df, Real) and df is not True and float(df) > 0
    if df not in (None, "design") and not is_positive:
        raise SvyeffError(f"df={df!r} must be 'design' or a positive number, or be left out.")
    if cov_type is not None:
        require_choice("cov_type", cov_type, get_args(CovType))
    if cov_type == "replicate" and record_of(design).whole.replicates is None:
        raise SvyeffError(
            "cov_type='replicate' needs replicate weights. Give repweights= to the "
            "design, call design.as_replicate(), or use cov_type='bootstrap'."
        )
    options = Options(
        method=offered[method],
        weight_model=as_weight_model(weight_model),
        cov_type=cov_type,
        missing=missing,
        seed=seed or 0,
        n_jobs=n_jobs,
        progress=progress,
        replicates=replicates,
        df=df,
    )
    return VerbCall(record_of(design), by, options, caller_variables())


def fitted(
    target: Target, result_class: type[R], split: DomainSplit | None = None
) -> R | DomainResults[R]:
    """The fit to the design, or to each of its domains."""
    try:
        with one_blas_thread():
            if target.call.by is None:
                return result_class(target.fit(target.call.design))
            if one_pass := fit_in_one_pass(target, split := split or DomainSplit(target.call)):
                return OnePassResults(one_pass, result_class)
            return DomainResults(fit_domains(target, split), result_class)
    except MemoryError:
        raise SvyeffError("The fit needs more memory than there is. Remove terms.") from None


def raise_new_warnings(result: FitTable, design: Design) -> None:
    for text in result.warnings:
        if text not in design.messages.warnings:
            warn(text)


def run(target: Target, result_class: type[R]) -> R | DomainResults[R]:
    raise_new_warnings(result := fitted(target, result_class), target.call.design)
    return result
