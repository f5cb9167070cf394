"""Paired differences between domains, or between a fit's estimates, and their ranking."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import SvyeffError, labels, quoted, warn
from svyeff._inference.parameters import Parameters, critical_values
from svyeff._inference.proportions import variances_to_compare
from svyeff._inference.rubin import Pooled
from svyeff._inference.simultaneous import level_for_each, rank_limits
from svyeff.results.fit import Table

_MAX_COMPARED = 100


def _compared(table: Table, term: str | None) -> dict[Any, int]:
    """Each domain's level, with its estimate's place; without domains, each estimate's name."""
    names = table.parameters.names
    domains = [section for section in table.sections if section.prefix]
    if not domains:
        if term is not None:
            raise SvyeffError("term= picks one estimate in each domain of by=. Leave it out.")
        return {name: j for j, name in enumerate(names)}
    terms = list(dict.fromkeys(name for section in domains for name in section.names))
    if term not in terms and (term is not None or len(terms) > 1):
        raise SvyeffError(f"Say which estimate to compare: give term= one of {quoted(terms, 12)}.")
    found = {}
    for section in domains:
        levels = tuple(level for _, level in section.levels)
        name = section.prefix + (term or terms[0])
        found[levels if len(levels) > 1 else levels[0]] = names.index(name) if name in names else -1
    return found


def _to_compare(found: Parameters) -> Parameters:
    """With more variance for a share that is near 0 or 1, in few rows."""
    if isinstance(found, Pooled):
        return found.of(_to_compare(found.within), found.each)
    if found.counts is None or not (at := np.flatnonzero(found.counts.is_share)).size:
        return found
    covariance, kish = found.covariance.copy(), found.counts.kish.copy()
    own = found.values[at], covariance[at, at], found.counts.take(at)
    covariance[at, at], kish[at] = variances_to_compare(*own)
    return replace(found, covariance=covariance, counts=found.counts._replace(kish=kish))


def _require_few(count: int) -> None:
    if not 2 <= count <= _MAX_COMPARED:
        raise SvyeffError(
            f"There are {count:,} estimates to compare, and it takes from 2 to {_MAX_COMPARED}. "
            "Fit several domains with by=, or list several variables."
        )


def differences(table: Table, first: Any, second: Any, term: str | None) -> Parameters:
    places = _compared(table, term)

    def meant(level: Any) -> Any:
        clean = (
            tuple(map(labels.cleaned, level)) if isinstance(level, tuple) else labels.cleaned(level)
        )
        if clean not in places:
            raise SvyeffError(f"There is no {level!r} to compare. They are {quoted(places, 12)}.")
        return clean

    if first is not None and second is not None:
        pairs = [(meant(first), meant(second))]
    else:
        _require_few(len(places))
        pairs = list(combinations(places, 2))
        if first is not None:
            pairs = [(meant(first), other) for other in places if other != meant(first)]
        elif second is not None:
            pairs = [(other, meant(second)) for other in places if other != meant(second)]
    own = _to_compare(table.parameters).taken(
        np.array(list(places.values())), list(map(str, places))
    )
    unit = dict(zip(places, np.eye(len(places)), strict=True))
    gradient = np.array([unit[one] - unit[other] for one, other in pairs])
    return own.derived([f"{one} - {other}" for one, other in pairs], gradient, np.zeros(len(pairs)))


def ranking(table: Table, term: str | None, alpha: float, ascending: bool) -> pd.DataFrame:
    found, places = table.parameters, _compared(table, term)
    critical_values(np.ones(1), alpha)  # which checks it
    _require_few(len(places))
    at = np.array(list(places.values()))
    is_known = (at >= 0) & np.isfinite(found.errors[at] + found.values[at]) & (found.df[at] > 0)
    if not is_known.all():
        unknown = [level for level, known in zip(places, is_known, strict=True) if not known]
        warn(f"Left out of the ranking, for want of an interval: {quoted(unknown)}.")
    at = at[is_known]
    _require_few(len(at))
    own = _to_compare(found).taken(at, [found.names[j] for j in at])
    level = level_for_each(own.covariance, np.eye(len(at)), alpha)
    low, high = (limits[at] for limits in found.limits(level))
    if own.counts is not None and own.counts.is_share.all():
        low, high = replace(found.taken(at, own.names), counts=own.counts).limits(level)
    best, worst = rank_limits(own, alpha)
    if ascending:
        best, worst = len(at) + 1 - worst, len(at) + 1 - best
    columns = {
        "estimate": own.values,
        "conf_low": low,
        "conf_high": high,
        "rank": pd.Series(own.values).rank(method="min", ascending=ascending).to_numpy(),
        "best_rank": best,
        "worst_rank": worst,
    }
    ranked = pd.DataFrame(columns, np.flatnonzero(is_known)).reindex(range(len(places)))
    ranked = ranked.astype(dict.fromkeys(("rank", "best_rank", "worst_rank"), "Int64"))
    return ranked.set_axis(pd.Index(list(places))).sort_values("rank", kind="stable")
