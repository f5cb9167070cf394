"""A cohort in which some columns were measured on a subsample."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, quoted, tidy
from svyeff._design import columns
from svyeff._design.agreement import PLAIN_ERRORS, SUSPECT_ERRORS
from svyeff._design.conditions import membership
from svyeff._design.design import Design
from svyeff._design.frame import read_frame
from svyeff._design.phases import TwoPhases
from svyeff._design.stages import Stage
from svyeff._design.variance import SampleSize, Sampling

_STRATUM, _LOG_CHANCE = "(stratum)", "(log probability)"
_COSTLY = 0.5  # a column is missing this much more often outside the subsample than inside
_NO_ACCIDENT = 1e-3
_MAX_LEVELS = 20


def two_phase(cohort: pd.DataFrame, sampled: Any, strata: Any, given_probs: Any) -> Design:
    messages = Messages()
    chosen = _chosen(cohort, sampled, messages)
    stratum, names = _strata(cohort, strata, messages)
    members, taken = np.bincount(stratum), np.bincount(stratum, chosen).astype(np.intp)
    known: dict[str, Any] = {_STRATUM: pd.Categorical(stratum)} if len(members) > 1 else {}
    if not taken.all():
        raise SvyeffError(
            f"No member of stratum {quoted(names[taken == 0])} is in the subsample, so nothing "
            "represents it. Merge it with a similar stratum, or leave its members out."
        )
    if given_probs is None:
        probs = (taken / members)[stratum][chosen]
    else:
        probs, everyones = _read_probs(cohort, chosen, given_probs)
        known |= {} if everyones is None else {_LOG_CHANCE: np.log(everyones)}
        _check_probs(1 / probs, len(cohort), messages)
    if (lonely := (taken == 1) & (members > 1)).any():
        messages.warn(
            f"Stratum {quoted(names[lonely])} has one member in the subsample, so its variance is "
            "measured from zero, as in R. Merge it with a similar stratum."
        )
    stage = Stage(None, stratum[chosen], taken, probs, 1.0, names, np.zeros(len(taken), np.intp))
    # Other probabilities do not say whether the size was fixed.
    is_simple = np.allclose(probs, (taken / members)[stratum][chosen])
    size: SampleSize = "fixed" if is_simple else "unsaid"
    whole = Sampling(1 / probs, [stage], "remove", False, size, phases=TwoPhases())
    costly = [name for name in cohort if _is_costly(cohort[name], chosen, probs)]
    _warn_of_selection(cohort.drop(columns=costly), chosen, probs, messages)
    cohort = cohort.assign(**known)
    frame = replace(read_frame(cohort.drop(columns=costly), None), is_cohort=True)
    source = tidy.Source(cohort[chosen])
    return Design(source, whole, messages, float(len(cohort)), frame, auxiliaries=tuple(known))


def _is_costly(column: pd.Series, chosen: Array, probs: Array) -> bool:
    """Missing outside the subsample; or given one value there, as a flag such as m > 1 is."""
    inside, outside = column[chosen], column[~chosen]
    if not len(outside):
        return False
    if outside.isna().mean() > inside.isna().mean() + _COSTLY:
        return True
    if outside.head(100).astype(str).nunique() > 1 or outside.astype(str).nunique() > 1:
        return False
    differs = (inside.astype(str) != outside.astype(str).iloc[0]).to_numpy()
    return bool(np.log(probs[differs]).sum() < np.log(_NO_ACCIDENT))


def _warn_of_selection(
    cohort: pd.DataFrame, chosen: Array, probs: Array, messages: Messages
) -> None:
    """The weighted subsample should look like the cohort, in whatever is known of both."""
    w, errors = 1 / probs, {}
    for name, column in cohort.items():
        if pd.api.types.is_numeric_dtype(column):
            values = column.astype(float).rank().fillna(0).to_numpy()[:, None]
        elif (codes := pd.factorize(column.astype(str))[0]).max() < _MAX_LEVELS:
            values = (codes[:, None] == np.unique(codes)) * 1.0
        else:
            continue
        centred = (values - values.mean(axis=0))[chosen]
        variance = (w * (w - 1)) @ np.maximum(centred**2, values.var(axis=0))
        errors[name] = np.abs(w @ centred / np.sqrt(np.where(variance > 0, variance, np.inf))).max()
    if errors and errors[worst := max(errors, key=errors.__getitem__)] > PLAIN_ERRORS:
        messages.warn(
            f"The weighted subsample differs from the cohort in {worst!r}, by more than chance "
            "explains, and that biases every fit. If selection depended on it, name it in "
            "strata=, or give probs=."
        )


def _chosen(cohort: pd.DataFrame, sampled: Any, messages: Messages) -> Array:
    everyone, member = np.ones(len(cohort), dtype=bool), "member of the subsample"
    chosen = membership(sampled, tidy.Source(cohort), None, everyone, "sampled", member, messages)
    if chosen.all():
        messages.warn(
            "sampled is true in every row, so every weight is 1. Give one row for every member "
            "of the cohort, and not the subsample alone."
        )
    return chosen


def _strata(cohort: pd.DataFrame, strata: Any, messages: Messages) -> tuple[Array, Array]:
    """Each member's stratum, and the strata's names. Several columns are crossed."""
    codes, names = np.zeros(len(cohort), dtype=np.intp), ["the whole cohort"]
    for j, column in enumerate(columns.design_columns(strata, cohort, "strata", messages)):
        level, found = columns.label_codes(*column, messages)
        codes, pairs = pd.factorize(codes * len(found) + level)
        parts = ((names[pair // len(found)], found[pair % len(found)]) for pair in pairs)
        names = [f"{before}, {label}" if j else label for before, label in parts]
    return codes, np.array(names, dtype=object)


def _read_probs(cohort: pd.DataFrame, chosen: Array, given: Any) -> tuple[Array, Array | None]:
    """The subsample's probabilities, and everyone's if they are all given."""
    column, description = columns.one_column(given, cohort, "probs")
    probs = 1 / columns.weights_from_probabilities(column[chosen], cohort[chosen], description)
    if column.isna().any():
        return probs, None
    everyones = 1 / columns.weights_from_probabilities(column, cohort, description)
    return probs, everyones if np.ptp(everyones) > 0 else None


def _check_probs(w: Array, size: int, messages: Messages) -> None:
    if abs(w.sum() - size) > SUSPECT_ERRORS * np.sqrt(w @ (w - 1)) + 0.01 * size:
        messages.warn(
            f"By probs the subsample stands for {w.sum():,.0f} members, but the cohort has "
            f"{size:,}. That is more than chance explains, and it biases every fit. In a "
            "case-cohort study, each case has probability 1."
        )
