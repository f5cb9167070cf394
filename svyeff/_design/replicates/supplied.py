"""Reads the replicate weights that come with a file, and checks each column."""

import re
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, quoted
from svyeff._design.columns import design_columns, finite_numbers
from svyeff._design.replicates.multipliers import SuppliedMultipliers

_PLAUSIBLE_SUMS = 0.5, 2.0  # of replicate weights, over the weights' sum
_ODD_GAP, _ODD_SPREADS = 0.25, 8  # an odd column is this far, and this many spreads, from the rest
_GLANCE = 2_000  # rows enough to tell a flag from a weight
_MEND = "leave it out of repweights, by listing the columns or with a tighter pattern."


def read_multipliers(
    spec: Any,
    data: pd.DataFrame,
    weights: Array,
    combined: bool,
    weight_name: Any,
    kind: str,
    messages: Messages,
) -> SuppliedMultipliers:
    if isinstance(spec, str) and not spec.startswith("~"):
        spec = _matching_columns(spec, data, weight_name)
    columns = design_columns(spec, data, "repweights")
    if len(columns) < 2:
        raise SvyeffError("repweights needs at least two columns. List them all.")
    given = list(spec.columns) if isinstance(spec, pd.DataFrame) else range(1, len(columns) + 1)
    names = np.array(
        [series.name or name for (series, _), name in zip(columns, given, strict=False)], object
    )
    advice = "Where the weight is 0, give its replicates 0 too."
    # The design has its own copy of the data, but not of arrays given beside it.
    is_own = isinstance(spec, str | list | tuple) and all(isinstance(part, str) for part in spec)
    read = [_numbers(*column, is_own, advice) for column in columns]
    values, sums = [each for each, _ in read], np.array([total for _, total in read])
    found = SuppliedMultipliers(
        values, np.where(weights > 0, weights, 1) if combined else None, sums
    )
    if combined:
        _refuse_flags(values, names)
    if combined and len(unweighted := np.flatnonzero(weights == 0)):
        stray = [found(r, unweighted).any() for r in range(len(values))]
        if any(stray):
            raise SvyeffError(
                f"The repweights {quoted(names[stray])} are not zero in rows whose weight is "
                "zero. Check that the weights and the replicate weights belong together."
            )
    totals = sums if combined else np.array([each @ weights for each in values])
    _check_sums(found, totals / weights.sum(), weights, names, messages)
    # Where the scale is one over the count, a copy of the weights shrinks the variance.
    copies = np.abs(totals / weights.sum() - 1) < 1e-8
    for r in np.flatnonzero(copies).tolist():
        copies[r] = not any(
            ((np.abs(found(r, rows) - 1) > 1e-9) & (weights[rows] > 0)).any()
            for rows in map(np.arange, (min(len(weights), _GLANCE), len(weights)))
        )
    if copies.sum() == 1 and kind not in ("JKn", "JK2", "other"):
        messages.warn(
            f"The column {quoted(names[copies])} among the repweights equals the weights, which "
            f"shrinks standard errors. If it is no replicate, {_MEND}"
        )
    return found


def _numbers(column: pd.Series, description: str, is_own: bool, advice: str) -> tuple[Array, float]:
    """The values and their sum, which vouches for them, since a missing code would swamp it."""
    if column.dtype == np.float64:
        values = np.ascontiguousarray(column.to_numpy(copy=not is_own))
        with np.errstate(all="ignore"):
            if abs(total := values.sum()) < 1e300:
                return values, total
    values = finite_numbers(column, description, advice)
    return values, values.sum()


def _refuse_flags(columns: list[Array], names: Array) -> None:
    """A column of one or two values, among columns of many, is a flag or a code."""

    def distinct(column: Array, rows: int) -> Array:
        return pd.unique(column[:: -(-len(column) // rows)])

    if all(len(distinct(column, 20)) > 2 for column in columns):
        return
    some = [distinct(column, _GLANCE) for column in columns]
    counts = np.array([len(values) for values in some])
    if np.median(counts) > 10 and (flags := counts <= 2).any():
        held = np.unique(np.concatenate([some[j] for j in np.flatnonzero(flags)]))
        raise SvyeffError(
            f"The column {quoted(names[flags])} among the repweights holds only "
            f"{quoted(held)}, so it is a flag, not a weight: {_MEND}"
        )


def _check_sums(
    found: SuppliedMultipliers, sums: Array, weights: Array, names: Array, messages: Messages
) -> None:
    """`sums` are as multiples of the weights' sum."""
    low, high = _PLAUSIBLE_SUMS
    if not low < (typical := float(np.median(sums))) < high and not low < sums.mean() < high:
        raise SvyeffError(
            f"With combined_weights={found.over is not None}, repweights sum to {typical:.3g} "
            "times the weights. Full replicate weights need combined_weights=True, and "
            "multipliers of the weights need combined_weights=False."
        )
    if not (odd := _stand_out(sums)).any():
        return
    # A jackknife that deletes a large PSU has an odd sum, but not on the rows that it keeps.
    kept = np.array([(found(r) != 0) @ weights for r in range(len(sums))]) / weights.sum()
    keeps_all = np.isclose(kept, 1) & ~np.isclose(np.median(kept), 1)
    odd &= keeps_all | _stand_out(sums / np.where(kept > 0, kept, 1))
    if odd.any():
        worst = np.flatnonzero(odd)[np.abs(sums[odd] - typical).argmax()]
        facts = (
            f"The column {quoted(names[odd])} among the repweights is unlike the others: it "
            f"sums to {sums[worst]:.3g} times the weights, where they sum to about {typical:.3g} "
            "times. That inflates standard errors."
        )
        if not low < sums[worst] < high:
            raise SvyeffError(f"{facts} Correct its scale, or if it is no replicate, {_MEND}")
        messages.warn(f"{facts} Check that it is a replicate, and on the same scale.")


def _stand_out(values: Array) -> Array:
    gaps = np.abs(values - np.median(values))
    return gaps > max(_ODD_GAP, _ODD_SPREADS * 1.4826 * np.median(gaps))


def _matching_columns(pattern: str, data: pd.DataFrame, weight_name: Any) -> list[str]:
    try:
        names = [name for name in data.columns if re.search(pattern, str(name))]
    except re.error as error:
        raise SvyeffError(
            f"repweights={pattern!r} is not a regular expression: {error}."
        ) from error
    if not names or weight_name in names:
        fault = f"the weights {weight_name!r} too" if names else "no column"
        raise SvyeffError(
            f"The pattern repweights={pattern!r} matches {fault}. Use a regular "
            "expression such as 'repwt[0-9]+', or list the columns."
        )
    return names
