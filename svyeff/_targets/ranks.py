"""Rank tests: are the groups' mean scores of their population ranks equal?

A row's rank is the share of the weight below it, and half of that tied with it. That the ranks are
estimated does not matter under the hypothesis (Lumley and Scott, 2013).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from svyeff._base import Array, SvyeffError, labels, tidy

SCORES: dict[str, Callable[[Array], Array]] = {
    "wilcoxon": np.asarray,
    "median": lambda ranks: (ranks > 0.5) * 1.0,
    "vanderWaerden": special.ndtri,
}


def in_ranks_order(values: Any, name: str) -> Array:
    """Numbers that sort as a column does, with NaN where it is missing."""
    if tidy.is_labels(values):
        if not labels.has_order(values) or labels.is_text(values):
            raise SvyeffError(
                f"{name!r} holds labels with no order, so it has no ranks. Write "
                "ordered(y, c(...)) with its labels from lowest to highest."
            )
        return np.where(values.codes < 0, np.nan, values.codes)
    return tidy.days(values) if values.dtype.kind in "mM" else tidy.floats(values)


def ranks(y: Array, w: Array, as_r: bool) -> Array:
    """From 0 to 1. For tied rows R takes the plain mean of their ranks, in the data's order."""
    place = np.unique(y, return_inverse=True)[1]
    if not as_r:
        mass = np.bincount(place, w)
        return ((mass.cumsum() - mass / 2) / mass.sum())[place]
    order = np.argsort(place, kind="stable")
    own = (w[order].cumsum() - w[order] / 2) / w.sum()
    return (np.bincount(place[order], own) / np.bincount(place))[place]
