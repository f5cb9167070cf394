"""Says when an interval leaves its range, has no width, or rests on one row or PSU."""

from collections.abc import Sequence

import numpy as np

from svyeff._base import Array, Messages, quoted
from svyeff._base.arrays import column_products
from svyeff._base.least_squares import SOLE_LEVERAGE
from svyeff._design.variance import Sampling
from svyeff._inference.parameters import Parameters

TOPICS = "impossible share", "outside", "no width"
_NO_WIDTH = 1e-10  # of the estimate


def warn_of_odd_intervals(found: Parameters, messages: Messages) -> None:
    names, (low, high) = np.array(found.names), found.limits(0.05)
    is_share = np.zeros(len(names), dtype=bool) if found.counts is None else found.counts.is_share
    has_no_width = high - low <= _NO_WIDTH * np.abs(found.values)
    if (impossible := is_share & (np.abs(found.values - 0.5) > 0.5 + 1e-9)).any():
        messages.warn(
            f"The estimate of {quoted(names[impossible])} is outside 0 to 1, as a regression "
            "estimate of a rare share can be. Use fewer auxiliaries or totals, or method='ht'.",
            "impossible share",
        )
    is_outside = (low < -1e-12) | (high > 1 + 1e-12)
    if (counts := found.counts) is not None:
        is_all_or_none = (counts.events % counts.rows == 0) & np.isfinite(counts.kish)
        is_outside |= has_no_width & is_all_or_none
    if (is_outside := is_outside & is_share & ~impossible & ~np.isnan(found.values)).any():
        messages.warn(
            f"The Wald interval for {quoted(names[is_outside])} passes 0 or 1, or has no width. "
            "Use conf_int(method='beta'), or the default method.",
            "outside",
        )
    if (has_no_width := has_no_width & ~is_outside).any():
        messages.warn(
            f"The interval for {quoted(names[has_no_width])} has no width. That is right if a "
            "census, the design or known totals fix it. If these rows merely happen to agree, as "
            "ties or a level with no rows do, it is too narrow.",
            "no width",
        )


def has_dominant_unit(shares: Array, sampling: Sampling) -> Array:
    """For each column of the rows' `shares` of an equation's slope, whether one PSU has it all.

    A unit taken with certainty has no sampling error to hide.
    """
    stage = sampling.stages[0]
    if stage.unit is None:
        shares = shares * (stage.fraction[stage.units(sampling.rows)] < 1)[:, None]
    else:
        shares = stage.totals(shares, sampling.rows) * (stage.fraction < 1)[:, None]
    found = column_products(shares) > SOLE_LEVERAGE**2  # which a unit that has it all needs
    found[found] = [shares[:, j].max() > SOLE_LEVERAGE for j in np.flatnonzero(found).tolist()]
    return found


def warn_of_one_unit(names: Sequence[str] | Array, sampling: Sampling, messages: Messages) -> None:
    if len(names):
        unit = "row" if sampling.stages[0].unit is None else "row or PSU"
        messages.warn(
            f"The estimate of {quoted(names, 12)} rests on one {unit}, so its standard "
            "error is too small, perhaps by far. Merge the rare level with another, or "
            "do not use that interval and test.",
            "fragile",
        )
