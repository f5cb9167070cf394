"""Says when an estimate or its interval leaves its range, or has no width."""

import numpy as np

from svyeff._base import Messages, quoted
from svyeff._inference.parameters import Parameters

TOPICS = "impossible share", "outside", "no width"
_NO_WIDTH = 1e-10  # of the estimate


def warn_of_odd_intervals(found: Parameters, messages: Messages) -> None:
    names, (low, high) = np.array(found.names), found.limits(0.05)
    is_share = np.zeros(len(names), dtype=bool) if found.counts is None else found.counts.is_share
    is_empty = high - low <= _NO_WIDTH * np.abs(found.values)
    if (impossible := is_share & (np.abs(found.values - 0.5) > 0.5 + 1e-9)).any():
        messages.warn(
            f"The estimate of {quoted(names[impossible])} is outside 0 to 1, as a regression "
            "estimate of a rare share can be. Use fewer auxiliaries or totals, or method='ht'.",
            "impossible share",
        )
    is_odd = (low < -1e-12) | (high > 1 + 1e-12)
    if found.counts is not None:
        is_odd |= (
            is_empty
            & (found.counts.events % found.counts.rows == 0)
            & np.isfinite(found.counts.kish)
        )
    if (is_odd := is_odd & is_share & ~impossible & ~np.isnan(found.values)).any():
        messages.warn(
            f"The Wald interval for {quoted(names[is_odd])} passes 0 or 1, or has no width. Use "
            "conf_int(method='beta'), or the default method.",
            "outside",
        )
    if (is_empty := is_empty & ~is_odd).any():
        messages.warn(
            f"The interval for {quoted(names[is_empty])} has no width. That is right if a census, "
            "the design or known totals fix it. If these rows merely happen to agree, as ties or "
            "a level with no rows do, it is too narrow.",
            "no width",
        )
