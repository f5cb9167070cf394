"""A frame's own event times, on which a Cox model's scores are predicted.

A sampled row helps to set the sample's baseline hazard, so its score is smaller than that of a like
row of the frame. With many strata that would bias the fit. The frame's hazard treats both alike.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from svyeff._auxiliaries.auxiliary_model import Tables
from svyeff._base import Array
from svyeff._design.frame import PLACE
from svyeff._models.risk_sets import RiskSets, Spells, TimeAtRisk

_MOST_ROWS = 200_000  # of a larger frame, this many give the times; each pass holds sums by slot


class FrameSlots:
    """Called on any rows, it gives the columns of `TimeAtRisk` among these times."""

    def __init__(
        self, read: Callable[[pd.DataFrame, str], Spells], own: Spells, tables: Tables, size: float
    ) -> None:
        """`own` is the sample's, and `size` the frame's number of units."""

        def some(table: pd.DataFrame, counts: Array) -> tuple[Spells, Array]:
            rows = size * len(table) / max(counts.sum(), 1)  # in all, if each stands for as many
            kept = np.arange(0, len(table), max(round(rows / _MOST_ROWS), 1))
            return read(table, PLACE).take(kept), counts[kept]

        parts, each_count = zip(*tables(some), strict=True)
        if not any(part.event.any() for part in parts):
            parts, each_count = (*parts, own), (*each_count, np.ones(len(own.stop)))
        spells, counts = Spells.joined(parts), np.concatenate(each_count)
        self._read, self._risk = read, RiskSets(spells)
        sums = self.sums(self._risk.place(spells), counts, counts[:, None])
        self._hazard = sums[:, 0] / np.maximum(sums[:, 1], 1e-300)  # Nelson and Aalen's

    def __call__(self, table: pd.DataFrame, place: str) -> Array:
        return self._risk.place(self._read(table, place))

    def as_features(self, y: Array) -> Array:
        """What matters of a time is its cumulative hazard."""
        return np.column_stack([y[:, 0], TimeAtRisk.of(y).accrued(self._hazard)])

    def sums(self, y: Array, counts: Array, values: Array) -> Array:
        """(slots, 1 + k): the events, and sums of `values` (rows, k) over those at risk."""
        placed = TimeAtRisk.of(y)
        happened = counts * placed.event * (placed.upto > placed.since)
        events = np.bincount(placed.upto, happened, len(self._risk) + 1)[1:]
        return np.column_stack([events, self._risk.at_risk(placed, values)])
