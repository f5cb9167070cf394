"""Prepares a population frame for one model."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import starmap

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, Rows, SvyeffError, quoted
from svyeff._design.agreement import FrameAudit, PopulationDisagrees, Tallies
from svyeff._design.frame import COHORT, PLACE, Frame, T, Work
from svyeff._design.variance import Sampling
from svyeff._expressions.variables import gaps_of, missing_values
from svyeff._formula.factor import Variable
from svyeff._formula.layout import Layout
from svyeff._inference.method import Options

_MAX_KEPT_CELLS = 4_000_000
_MAX_MERGED_ROWS = 100_000

Batch = tuple[pd.DataFrame, Array]


class FrameGaps(SvyeffError):
    """The frame has no value for a column of the model, for some unit."""

    column: str


class FrameTables:
    """Audits the frame once. Each call then gives some work's result on every batch of it.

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
        options: Options,
        messages: Messages,
    ) -> None:
        self._frame, self._layout, self._messages = frame, layout, messages
        self._each = partial(frame.each, n_jobs=options.n_jobs, progress=options.progress)
        self._template = layout.table[columns]
        self.means: Array | None = None
        layout.refuse_row_dependence(PLACE)
        audit = FrameAudit(self._template, sampling)
        width = 2 * len(layout.covariate_names) + len(columns)

        def audited(table: pd.DataFrame, counts: Array) -> Tallies:
            _refuse_gaps(table[modelled], [*layout.variables, *others])
            return audit.measured(table, counts)

        kept: list[Batch] | None = []
        pieces = iter(frame.source.pieces)
        for piece in pieces:  # here, for as long as the frame might be kept
            for table, counts in frame.batches(self._template, messages, [piece]):
                audit.add(audited(table, counts))
                kept = None if kept is None else self._with_batch(kept, table, counts, width)
            if kept is None:
                break
        for tallies in list(self._each(audited, self._template, messages, pieces=list(pieces))):
            audit.add(tallies)
        self.size, self._kept, self.is_kept = audit.size, kept, kept is not None
        if not self.size:
            labels = quoted(condition.label for condition in frame.conditions)
            raise PopulationDisagrees(
                f"No unit of {PLACE} is in the domain {labels}, though the sample has some. Give "
                "both the same coding; the frame must cover the whole population."
            )
        audit.conclude(messages, frame.is_cohort)

    def _with_batch(
        self, kept: list[Batch], table: pd.DataFrame, counts: Array, width: int
    ) -> list[Batch] | None:
        """None, once they are too large to keep."""
        may_merge = not self._frame.is_cohort and _repeats(table)  # its variance needs each row
        may_merge &= all(len(earlier) <= _MAX_MERGED_ROWS for earlier, _ in kept)
        kept = [*kept, (table, counts)]
        if may_merge:
            table, counts = _merged(kept)
            kept = [(self._layout.conformed(table, list(self._template), PLACE), counts)]
        return kept if sum(len(each) for each, _ in kept) * width <= _MAX_KEPT_CELLS else None

    def __call__(self, work: Work[T]) -> Iterator[T]:
        if self._kept is None:
            return self._each(work, self._template, self._messages)
        return starmap(work, self._kept)

    def rows(self) -> Callable[[Work[T]], Iterator[T]]:
        """The same for work on the model's rows. A pass over them leaves their mean in `means`."""
        layout, place = self._layout, COHORT if self._frame.is_cohort else PLACE

        def as_rows(table: pd.DataFrame, counts: Array) -> tuple[Rows, Array, Array]:
            rows = layout.rows(table, place, is_kept=True)
            return rows, counts, counts @ rows.blocks[0]

        if self.is_kept:
            kept = list(self(as_rows))
            self.means = np.sum([total for *_, total in kept], axis=0) / self.size
            return lambda work: (work(rows, counts) for rows, counts, _ in kept)

        def each(work: Work[T]) -> Iterator[T]:
            def on_batch(table: pd.DataFrame, counts: Array) -> tuple[T, Array]:
                rows, _, total = as_rows(table, counts)
                return work(rows, counts), total

            total = np.zeros(1)
            for result, own in self(on_batch):
                total = total + own
                yield result
            self.means = total / self.size

        return each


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
