"""What every verb does around its own fit: options, domains and warnings."""

from collections.abc import Callable, Collection
from numbers import Real
from typing import Any, TypeVar

from svyeff.api.domains import fit_domains
from svyeff.design.survey import SurveyDesign
from svyeff.errors import SvyeffError, require_choice, require_count, warn
from svyeff.inference.options import Options
from svyeff.results.fit import SurveyResults
from svyeff.weights.base import as_weight_model

R = TypeVar("R", bound=SurveyResults)

_COV_TYPES = ("linearized", "adjusted", "bootstrap", "replicate")


def read_options(
    design: Any,
    methods: Collection[str],
    method: str,
    weight_model: Any,
    cov_type: str | None,
    missing: str,
    seed: int | None,
    n_jobs: int | None,
    progress: bool | None,
    replicates: int,
    df: Any = None,
) -> Options:
    if not isinstance(design, SurveyDesign):
        raise SvyeffError(
            f"design must be a SurveyDesign, not {type(design).__name__}. Wrap the data: "
            "SurveyDesign(data, weights='...')."
        )
    require_choice("method", method, methods)
    require_choice("missing", missing, ("drop", "raise"))
    require_count("replicates", replicates, 2)
    require_count("seed", seed or 0, 0)
    if n_jobs == 0:
        raise SvyeffError("n_jobs=0 has no meaning. Use 1 for one process, or -1 for every core.")
    is_count = isinstance(df, Real) and not isinstance(df, bool) and df > 0  # type: ignore[operator]
    if not (df is None or is_count or df == "design"):
        raise SvyeffError(f"df={df!r} must be 'design' or a positive number, or be left out.")
    if cov_type is not None:
        require_choice("cov_type", cov_type, _COV_TYPES)
    has_replicates = design._whole.replicates is not None
    if cov_type == "replicate" and not has_replicates:
        raise SvyeffError(
            "cov_type='replicate' needs replicate weights. Give repweights= to the "
            "design, call design.as_replicate(), or use cov_type='bootstrap'."
        )
    return Options(
        method,
        as_weight_model(weight_model),
        cov_type,
        missing,
        seed or 0,
        n_jobs,
        progress,
        replicates,
        df,
    )


def fit_by(design: SurveyDesign, by: Any, fit_one: Callable[[SurveyDesign], R]) -> Any:
    """Fit the design, or each of its domains, and raise the warnings that are new."""
    try:
        result = fit_one(design) if by is None else fit_domains(design, by, fit_one)
    except MemoryError:
        raise SvyeffError(
            "The fit needs more memory than there is. Remove terms or group levels."
        ) from None
    for text in result.warnings:
        if text not in design._messages.warnings:
            warn(text)
    return result
