"""What every verb does around its own fit: options, domains and warnings."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from svyeff import tidy
from svyeff.design.columns import design_columns
from svyeff.design.conditions import equals
from svyeff.design.describe import describe_sampling
from svyeff.design.survey import SurveyDesign
from svyeff.errors import Messages, SvyeffError, require_choice, require_count, warn
from svyeff.inference.options import Options
from svyeff.results.domains import DomainResults
from svyeff.results.fit import SurveyResults
from svyeff.weights.base import as_weight_model

R = TypeVar("R", bound=SurveyResults)

_COV_TYPES = ("linearized", "adjusted", "bootstrap", "replicate")
_MOST_DOMAINS = 2_000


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
    )


def fit_by(design: SurveyDesign, by: Any, fit_one: Callable[[SurveyDesign], R]) -> Any:
    """Fit the design, or each of its domains, and raise the warnings that are new."""
    result = fit_one(design) if by is None else _fit_domains(design, by, fit_one)
    for text in result.warnings:
        if text not in design._messages.warnings:
            warn(text)
    return result


def _fit_domains(
    design: SurveyDesign, by: Any, fit_one: Callable[[SurveyDesign], R]
) -> DomainResults:
    columns = [column for column, _ in design_columns(by, design._data, "by")]
    if not columns:
        raise SvyeffError("by names no column. Give a column, or leave by out.")
    values = [tidy.plain_column(column) for column in columns]
    levels = [tidy.levels_of(own) for own in values]
    codes = np.array(
        [pd.Index(own, dtype=object).get_indexer(v) for own, v in zip(levels, values, strict=True)]
    )
    rows = design._sampling().rows
    cells = pd.DataFrame(codes.T if rows is None else codes.T[rows]).drop_duplicates()
    cells = sorted(cell for cell in cells.itertuples(index=False, name=None) if min(cell) >= 0)
    if not 0 < len(cells) <= _MOST_DOMAINS:
        raise SvyeffError(
            f"by makes {len(cells):,} domains, and needs from 1 to {_MOST_DOMAINS:,}. "
            "Group a continuous variable first, with pandas.cut say."
        )
    fits, labels = {}, []
    for cell in cells:
        key = [_native(own[code]) for own, code in zip(levels, cell, strict=True)]
        domain = design
        labels.append(
            ", ".join(f"{c.name or 'group'}={v}" for c, v in zip(columns, key, strict=True))
        )
        try:
            for column, own, code, level in zip(columns, codes, cell, key, strict=True):
                in_data = column.name in design._data and column.equals(design._data[column.name])
                inside = pd.arrays.BooleanArray(own == code, own < 0)
                domain = domain._restricted(
                    equals(column.name or "group", level, None if in_data else inside)
                )
            fits[key[0] if len(key) == 1 else tuple(key)] = fit_one(domain)
        except SvyeffError as error:
            raise type(error)(f"In the domain {labels[-1]}: {error}") from error
    words = describe_sampling(design._sampling(), design._domain)
    return DomainResults(fits, labels, _pooled(list(fits.values()), labels), words)


def _native(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _pooled(fits: list[R], labels: list[str]) -> Messages:
    """What every domain says is said once; the rest carries its domain's name."""
    pooled = Messages()
    for kind, say in (("warnings", pooled.warn), ("notes", pooled.note)):
        lists = [getattr(fit._messages, kind) for fit in fits]
        for label, texts in zip(labels, lists, strict=True):
            for text in texts:
                say(text if all(text in other for other in lists) else f"In {label}: {text}")
    return pooled
