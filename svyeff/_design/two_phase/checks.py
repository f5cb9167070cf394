"""Finds a cohort's costly columns, and says where the subsample does not look as described."""

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, counted
from svyeff._base.arrays import column_products, group_sums
from svyeff._base.joining import looked_up
from svyeff._design.agreement import PLAIN_ERRORS, SUSPECT_ERRORS
from svyeff._design.stages import Stage, first_rows

_COSTLY = 0.5  # a column is missing this much more often outside the subsample than inside


_NO_ACCIDENT = 1e-3


_MAX_LEVELS = 20


_BUNCHED = 3  # times the pairs within PSUs that drawing by row would give


def check_probs(w: Array, size: int, units: str, messages: Messages) -> None:
    if abs(w.sum() - size) > SUSPECT_ERRORS * np.sqrt(w @ (w - 1)) + 0.01 * size:
        messages.warn(
            f"By probs the subsample stands for {w.sum():,.0f} {units}, but the cohort has "
            f"{size:,}. That is more than chance explains, and it biases every fit. In a "
            "case-cohort study, each case has probability 1."
        )


def _codes(column: pd.Series) -> Array:
    try:
        return pd.factorize(column, use_na_sentinel=False)[0]
    except (TypeError, NotImplementedError):  # it holds lists
        return pd.factorize(column.astype(str), use_na_sentinel=False)[0]


def is_costly(column: pd.Series, chosen: Array, second: Stage) -> bool:
    """Missing outside the subsample; or given one value there, as a flag such as m > 1 is."""
    if chosen.all():
        return False
    gaps = column.isna().to_numpy()
    inside, count = np.count_nonzero(gaps & chosen), np.count_nonzero(chosen)
    if (np.count_nonzero(gaps) - inside) / (len(gaps) - count) > inside / count + _COSTLY:
        return True
    if _codes(column.iloc[np.flatnonzero(~chosen[: count + 100])]).any():
        return False
    codes = _codes(column)
    if np.ptp(codes[~chosen]):
        return False
    units = np.unique(second.units(None)[codes[chosen] != codes[~chosen][0]])
    return bool(np.log(second.fraction[units]).sum() < np.log(_NO_ACCIDENT))


def _scores(column: pd.Series) -> Array | None:
    """A number's octile, which no outlier sways; or the indicators of a few levels."""
    some = column.iloc[:: max(len(column) // 5_000, 1)]
    if not pd.api.types.is_numeric_dtype(column):
        if _codes(some).max() >= _MAX_LEVELS or (codes := _codes(column)).max() >= _MAX_LEVELS:
            return None
        return looked_up(np.eye(codes.max() + 1), codes)
    values, octile = column.to_numpy(float, na_value=np.nan), np.zeros(len(column), np.int8)
    cuts = some.astype(float).quantile(np.arange(9) / 8, interpolation="lower")
    for cut in cuts.unique():
        octile += values >= cut
    octile += values > cuts.iloc[0]  # a rare flag has no cut of its own
    return octile[:, None] * 1.0


def warn_of_selection(
    cohort: pd.DataFrame, chosen: Array, unit: Array | None, probs: Array, messages: Messages
) -> None:
    """The weighted subsample should look like the cohort, in whatever is known of both."""
    heads = chosen if unit is None else chosen[first_rows(unit)]
    w = 1 / (probs if unit is None else probs[first_rows(pd.factorize(unit[chosen])[0])])
    errors = {}
    for name, column in cohort.items():
        if (values := _scores(column)) is None:
            continue
        centred = values - values.sum(axis=0) / len(values)
        totals = centred if unit is None else group_sums(centred, unit, len(heads))
        drawn, usual = np.asarray(totals[heads]), column_products(totals) / len(heads)
        variance = (w * (w - 1)) @ np.maximum(drawn**2, usual)
        spread = np.sqrt(np.where(variance > 0, variance, np.inf))
        errors[name] = np.abs(w @ drawn / spread).max()
    if errors and errors[worst := max(errors, key=errors.__getitem__)] > PLAIN_ERRORS:
        messages.warn(
            f"The weighted subsample differs from the cohort in {worst!r}, by more than chance "
            "explains, and that biases every fit. If selection depended on it, name it in "
            "strata=, or give probs=."
        )


def warn_of_bunching(
    psus: Array, chosen: Array, probs: Array, is_finite: bool, messages: Messages
) -> None:
    """Rows that were drawn one by one seldom fill their PSUs."""
    sizes, taken = np.bincount(psus), np.bincount(psus, chosen)
    is_uncertain = probs < 1
    drawn, w = psus[chosen][is_uncertain], 1 / probs[is_uncertain]
    # The pairs of uncertain rows that share a PSU, as the subsample estimates them, and its own.
    estimated = np.bincount(drawn, w) @ np.bincount(drawn, w) - w @ w if len(w) else 0
    pairs = np.bincount(drawn) @ (np.bincount(drawn) - 1) / 2 if len(w) else 0
    if estimated <= _BUNCHED * (sizes @ (sizes - 1)) or pairs < PLAIN_ERRORS**2 / 2:
        return
    if (taken == sizes)[taken > 0].all():
        messages.warn(
            f"The subsample is {counted(int((taken > 0).sum()), 'whole PSU')}, which drawing rows "
            "would hardly give. If PSUs were drawn, give whole_psus=True."
        )
    elif is_finite:
        messages.warn(
            "The subsample lies in fewer PSUs than drawing rows would give. If PSUs were drawn and "
            "then rows, these errors are too small. Those with about='superpopulation' still hold."
        )
