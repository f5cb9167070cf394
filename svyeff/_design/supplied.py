"""Reads the replicate weights that come with a file, and checks each column."""

import re
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, listing
from svyeff._design.columns import design_columns, finite_numbers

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
) -> Array:
    """Supplied replicate weights, as a (replicates, rows) matrix of multipliers."""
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
    matrix = np.array([finite_numbers(*column, advice) for column in columns])
    if combined:
        _refuse_flags(matrix, names)
        if (stray := matrix[:, weights == 0].any(axis=1)).any():
            raise SvyeffError(
                f"The repweights {listing(names[stray])} are not zero in rows whose weight is "
                "zero. Check that the weights and the replicate weights belong together."
            )
        matrix /= np.where(weights > 0, weights, 1)
    _check_sums(matrix, weights / weights.sum(), names, combined, messages)
    # Where the scale is one over the count, a copy of the weights shrinks the variance.
    copies = np.array([not ((np.abs(row - 1) > 1e-9) & (weights > 0)).any() for row in matrix])
    if copies.sum() == 1 and kind not in ("JKn", "JK2", "other"):
        messages.warn(
            f"The column {listing(names[copies])} among the repweights equals the weights, which "
            f"shrinks standard errors. If it is no replicate, {_MEND}"
        )
    return matrix


def _refuse_flags(matrix: Array, names: Array) -> None:
    """A column of one or two values, among columns of many, is a flag or a code."""
    some = matrix[:, :: -(-matrix.shape[1] // _GLANCE)]
    distinct = np.array([len(pd.unique(column)) for column in some])
    if np.median(distinct) > 10 and (flags := distinct <= 2).any():
        raise SvyeffError(
            f"The column {listing(names[flags])} among the repweights holds only "
            f"{listing(np.unique(some[flags]))}, so it is a flag, not a weight: {_MEND}"
        )


def _check_sums(
    matrix: Array, shares: Array, names: Array, combined: bool, messages: Messages
) -> None:
    sums, (low, high) = matrix @ shares, _PLAUSIBLE_SUMS
    if not low < (typical := float(np.median(sums))) < high and not low < sums.mean() < high:
        raise SvyeffError(
            f"With combined_weights={combined}, repweights sum to {typical:.3g} times "
            "the weights. Full replicate weights need combined_weights=True, and "
            "multipliers of the weights need combined_weights=False."
        )
    # A jackknife that deletes a large PSU has an odd sum, but not on the rows that it keeps.
    kept = np.array([(column != 0) @ shares for column in matrix])
    keeps_all = np.isclose(kept, 1) & ~np.isclose(np.median(kept), 1)
    odd = _stand_out(sums) & (keeps_all | _stand_out(sums / np.where(kept > 0, kept, 1)))
    if odd.any():
        worst = np.flatnonzero(odd)[np.abs(sums[odd] - typical).argmax()]
        facts = (
            f"The column {listing(names[odd])} among the repweights is unlike the others: it "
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
