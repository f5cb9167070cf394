"""Prepares a population frame for one model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, Rows, SvyeffError, listing
from svyeff._design.agreement import FrameAudit
from svyeff._design.population import PLACE, Frame
from svyeff._design.variance import Sampling
from svyeff._expressions.variables import missing_values
from svyeff._models.layout import Layout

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
        self._template = layout.table[layout.frame_columns]
        layout.refuse_row_dependence(PLACE)
        audit = FrameAudit(self._template, sampling)
        width = 2 * len(layout.covariate_names) + len(layout.frame_columns)
        kept: list[Batch] | None = []
        for table, counts in frame.batches(self._template, progress, messages):
            _refuse_gaps(table, layout)
            audit.add(table, counts)
            if kept is not None:
                kept.append((table, counts))
                if _repeats(table) and all(len(t) <= _MOST_MERGED_ROWS for t, _ in kept[:-1]):
                    table, counts = _merged(kept)
                    kept = [(layout.conformed(table, layout.frame_columns, PLACE), counts)]
                if sum(len(t) for t, _ in kept) * width > _MOST_KEPT_CELLS:
                    kept = None
        self.size = audit.size
        if not self.size:
            labels = listing(condition.label for condition in frame.conditions)
            raise SvyeffError(
                f"No unit of {PLACE} is in the domain {labels}, "
                "though the sample has some. Give both the same coding; the frame must cover "
                "the whole population."
            )
        audit.conclude(messages)
        self._kept = None if kept is None else [(layout.rows(t, PLACE), c) for t, c in kept]

    def __call__(self) -> Iterator[tuple[Rows, Array]]:
        if self._kept is not None:
            return iter(self._kept)
        batches = self._frame.batches(self._template, self._progress)
        return ((self._layout.rows(table, PLACE), counts) for table, counts in batches)


def _refuse_gaps(table: pd.DataFrame, layout: Layout) -> None:
    """Before the audit, which would blame the coding. A term such as is.na(x) may have gaps."""
    gaps = missing_values(table, table.columns)
    unusable = layout.incomplete(table) if gaps else False
    for name, mask in gaps.items():
        if (mask & unusable).any() or name not in layout.columns:
            raise SvyeffError(
                f"Column {name!r} has missing values in {PLACE}. Fill them in, or leave that "
                "column out of the model."
            )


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
    cell = (
        table.groupby(list(table.columns), observed=True, sort=False, dropna=False)
        .ngroup()
        .to_numpy()
    )
    first = np.unique(cell, return_index=True)[1]
    return table.iloc[first].reset_index(drop=True), np.bincount(cell, counts)
