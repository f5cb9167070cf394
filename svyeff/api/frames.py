"""Prepares a population frame for one model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from svyeff.arrays import Array
from svyeff.design.agreement import FrameAudit
from svyeff.design.population import PLACE, Frame
from svyeff.design.variance import Sampling
from svyeff.errors import Messages
from svyeff.models.layout import Layout
from svyeff.sample import Rows

_MOST_KEPT_CELLS = 4_000_000
_MOST_MERGED_ROWS = 100_000

Batch = tuple[pd.DataFrame, Array]


class FrameRows:
    """Audits the frame once, then yields its (rows, counts) on every call.

    A frame that is small, or becomes so when equal rows are merged, is kept. Any
    other is read again on each call, so memory does not grow with it.
    """

    def __init__(
        self,
        frame: Frame,
        layout: Layout,
        sampling: Sampling,
        progress: bool | None,
        messages: Messages,
    ) -> None:
        self._frame, self._layout, self._progress = frame, layout, progress
        audit = FrameAudit(layout.sample_rows.data[layout.frame_columns], sampling)
        width = 2 * len(layout.covariate_names) + len(layout.frame_columns)
        kept: list[Batch] | None = []
        for table, counts in self._tables():
            audit.add(table, counts)
            if kept is not None:
                kept.append((table, counts))
                if _repeats(table) and all(len(t) <= _MOST_MERGED_ROWS for t, _ in kept[:-1]):
                    kept = [_merged(kept)]
                if sum(len(t) for t, _ in kept) * width > _MOST_KEPT_CELLS:
                    kept = None
        self.size = audit.size
        audit.conclude(messages)
        self._kept = None if kept is None else [(layout.rows(t, PLACE), c) for t, c in kept]

    def _tables(self) -> Iterator[Batch]:
        columns = self._layout.frame_columns
        for batch, counts in self._frame.batches(columns, self._progress):
            yield self._layout.conformed(batch, columns, PLACE), counts

    def __call__(self) -> Iterator[tuple[Rows, Array]]:
        if self._kept is not None:
            return iter(self._kept)
        return ((self._layout.rows(table, PLACE), counts) for table, counts in self._tables())


def _repeats(table: pd.DataFrame) -> bool:
    head = table.head(2_000)
    if any(len(pd.unique(head[name])) > 0.5 * len(head) for name in head.columns):
        return False
    return not head.shape[1] or head.duplicated().mean() > 0.3


def _merged(batches: list[Batch]) -> Batch:
    table = pd.concat([table for table, _ in batches], ignore_index=True)
    counts = np.concatenate([counts for _, counts in batches])
    if not table.shape[1]:
        return table.head(1), counts.sum(keepdims=True)
    cell = table.groupby(list(table.columns), observed=True, sort=False).ngroup().to_numpy()
    first = np.unique(cell, return_index=True)[1]
    return table.iloc[first].reset_index(drop=True), np.bincount(cell, counts)
