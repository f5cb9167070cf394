"""A cohort in which some columns were measured on a subsample."""

from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, counted, listing, tidy
from svyeff._base.caller import caller_variables
from svyeff._design import columns
from svyeff._design.conditions import as_condition
from svyeff._design.design import Design
from svyeff._design.population import read_frame
from svyeff._design.stages import Stage
from svyeff._design.variance import Sampling

_STRATUM, _LOG_CHANCE = "(stratum)", "(log probability)"
_COSTLY = 0.5  # a column is missing this much more often outside the subsample than inside
_SUSPECT_ERRORS = 4.5


def two_phase(cohort: pd.DataFrame, sampled: Any, strata: Any, probs: Any) -> Design:
    said = Messages()
    chosen = _chosen(cohort, sampled, said)
    stratum, names = _strata(cohort, strata, said)
    members, taken = np.bincount(stratum), np.bincount(stratum, chosen).astype(np.intp)
    known: dict[str, Any] = {_STRATUM: pd.Categorical(stratum)} if len(members) > 1 else {}
    if not taken.all():
        raise SvyeffError(
            f"No member of stratum {listing(names[taken == 0])} is in the subsample, so nothing "
            "represents it. Merge it with a similar stratum, or leave its members out."
        )
    if probs is None:
        chances = (taken / members)[stratum][chosen]
    else:
        chances, everyones = _chances(cohort, chosen, probs)
        known |= {} if everyones is None else {_LOG_CHANCE: np.log(everyones)}
        _doubt_chances(1 / chances, len(cohort), said)
    if (lonely := (taken == 1) & (members > 1)).any():
        said.warn(
            f"Stratum {listing(names[lonely])} has one member in the subsample, so its variance is "
            "measured from zero, as in R. Merge it with a similar stratum."
        )
    stage = Stage(None, stratum[chosen], taken, chances, 1.0, names, np.zeros(len(taken), np.intp))
    whole = Sampling(1 / chances, [stage], "remove", False, False, two_phase=True)
    gaps = cohort.isna()
    costly = gaps[~chosen].mean() > gaps[chosen].mean() + _COSTLY
    cohort = cohort.assign(**known)
    frame = read_frame(cohort.drop(columns=costly.index[costly]), None)
    source = tidy.Source(cohort[chosen])
    return Design(source, whole, said, float(len(cohort)), frame, auxiliaries=tuple(known))


def _chosen(cohort: pd.DataFrame, sampled: Any, said: Messages) -> Array:
    source = tidy.Source(cohort)
    found = as_condition(sampled, source, None, caller_variables(), said, ones_are_true=True)
    if found.unknown.any():
        raise SvyeffError(
            f"sampled is missing in {counted(int(found.unknown.sum()), 'row')}. Make it True for "
            "each member of the subsample, and False for all others."
        )
    if not found.inside.any():
        raise SvyeffError("sampled is true in no row, so the subsample is empty. Check it.")
    return found.inside


def _strata(cohort: pd.DataFrame, strata: Any, said: Messages) -> tuple[Array, Array]:
    """Each member's stratum, and the strata's names. Several columns are crossed."""
    codes, names = np.zeros(len(cohort), dtype=np.intp), ["the whole cohort"]
    for j, column in enumerate(columns.design_columns(strata, cohort, "strata", said)):
        level, found = columns.label_codes(*column, said)
        codes, pairs = pd.factorize(codes * len(found) + level)
        parts = ((names[pair // len(found)], found[pair % len(found)]) for pair in pairs)
        names = [f"{before}, {label}" if j else label for before, label in parts]
    return codes, np.array(names, dtype=object)


def _chances(cohort: pd.DataFrame, chosen: Array, probs: Any) -> tuple[Array, Array | None]:
    """The subsample's probabilities, and everyone's if they are all given."""
    column, description = columns.one_column(probs, cohort, "probs")
    chances = 1 / columns.weights_from_probabilities(column[chosen], cohort[chosen], description)
    if column.isna().any():
        return chances, None
    everyones = 1 / columns.weights_from_probabilities(column, cohort, description)
    return chances, everyones if np.ptp(everyones) > 0 else None


def _doubt_chances(w: Array, size: int, said: Messages) -> None:
    if abs(w.sum() - size) > _SUSPECT_ERRORS * np.sqrt(w @ (w - 1)) + 0.01 * size:
        said.warn(
            f"By probs the subsample stands for {w.sum():,.0f} members, but the cohort has "
            f"{size:,}. That is more than chance explains, and it biases every fit. In a "
            "case-cohort study, each case has probability 1."
        )
