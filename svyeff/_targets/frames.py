"""Prepares a population frame for one model."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, Rows, SvyeffError, quoted
from svyeff._design.agreement import FrameAudit, PopulationDisagrees
from svyeff._design.frame import COHORT, PLACE, Frame
from svyeff._design.variance import Sampling
from svyeff._expressions.variables import gaps_of, missing_values
from svyeff._formula.factor import Variable
from svyeff._formula.layout import Layout

_MAX_KEPT_CELLS = 4_000_000
_MAX_MERGED_ROWS = 100_000

Batch = tuple[pd.DataFrame, Array]


class FrameGaps(SvyeffError):
    """The frame has no value for a column of the model, for some unit."""

    column: str


class FrameTables:
    """Audits the frame once, then yields its (table, counts) on every call.

    A frame that is small, or becomes so when equal rows are merged, is kept. Any
    other is read again on each call, so memory does not grow with it. Of its `columns`,
    the `modelled` ones must give each variable of the model a value.
    """

    def __init__(
        self,
        frame: Frame,
        layout: Layout,
        columns: list[str],
        modelled: list[str],
        others: Sequence[Variable],
        *,
        sampling: Sampling,
        progress: bool | None,
        messages: Messages,
    ) -> None:
        self._frame, self._layout, self._progress = frame, layout, progress
        self._template = layout.table[columns]
        self.means: Array | None = None
        layout.refuse_row_dependence(PLACE)
        audit = FrameAudit(self._template, sampling)
        width = 2 * len(layout.covariate_names) + len(columns)
        kept: list[Batch] | None = []
        for table, counts in frame.batches(self._template, self._progress, messages):
            _refuse_gaps(table[modelled], [*layout.variables, *others])
            audit.add(table, counts)
            if kept is not None:
                kept.append((table, counts))
                may_merge = not frame.is_cohort and _repeats(table)  # its variance needs each row
                if may_merge and all(len(t) <= _MAX_MERGED_ROWS for t, _ in kept[:-1]):
                    table, counts = _merged(kept)
                    kept = [(layout.conformed(table, columns, PLACE), counts)]
                if sum(len(t) for t, _ in kept) * width > _MAX_KEPT_CELLS:
                    kept = None
        self.size, self._kept, self.is_kept = audit.size, kept, kept is not None
        if not self.size:
            labels = quoted(condition.label for condition in frame.conditions)
            raise PopulationDisagrees(
                f"No unit of {PLACE} is in the domain {labels}, though the sample has some. Give "
                "both the same coding; the frame must cover the whole population."
            )
        audit.conclude(messages, frame.is_cohort)

    def __call__(self) -> Iterable[Batch]:
        return self._kept or self._frame.batches(self._template, self._progress)

    def rows(self) -> Callable[[], Iterable[tuple[Rows, Array]]]:
        """The same as the model's rows. A pass over them leaves their mean in `means`."""

        def read() -> Iterator[tuple[Rows, Array]]:
            total = np.zeros(1)
            for table, counts in self():
                rows = self._layout.rows(table, COHORT if self._frame.is_cohort else PLACE)
                total = total + counts @ rows.blocks[0]
                yield rows, counts
            self.means = total / self.size

        return list(read()).copy if self.is_kept else read


def _refuse_gaps(table: pd.DataFrame, variables: list[Variable]) -> None:
    """Before the audit, which would blame the coding. A term such as is.na(x) may have gaps."""
    for name in missing_values(table, table.columns):
        users = [variable for variable in variables if name in variable.columns]
        whole = [variable for variable in users if set(variable.columns) <= set(table.columns)]
        if not users or any(name in gaps_of(variable.expression, table) for variable in whole):
            error = FrameGaps(
                f"Column {name!r} has missing values in {PLACE}. Fill them in, or leave the "
                "column out. A regression can predict it instead, given auxiliaries='~ 1'."
            )
            error.column = name
            raise error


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
