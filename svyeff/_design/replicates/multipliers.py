"""A replicate's weights as multiples of the sampling weights, and totals under all of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from svyeff._base import Array, labels
from svyeff._base.arrays import group_sums, unit_sums
from svyeff._base.pieces import pieces
from svyeff._base.tall import Unbuilt
from svyeff._design.stages import Stage

_MAX_CELLS = 20_000_000  # of multipliers, held at once
_NARROW = 3  # with more columns of values, one matrix product beats a pass for each replicate

# A matrix, which may be `Unbuilt`; or anything with a shape that gives its rows for a slice.
Values = Any


class Multipliers:
    def __call__(self, replicate: int, rows: Array | None = None) -> Array:
        raise NotImplementedError

    def weights(self, count: int, w: Array, rows: Array) -> Array:
        """Every replicate's weights on these rows."""
        return np.array([self(replicate, rows) for replicate in range(count)]) * w[rows]

    def totals(self, count: int, values: Values, rows: Array | None) -> Array:
        """The sums of the columns of `values`, in each replicate."""
        return products(lambda replicate: self(replicate, rows), count, values)


@dataclass(frozen=True)
class UnitMultipliers(Multipliers):
    """Made from the design, so that the rows of a PSU share theirs."""

    stage: Stage

    def factors(self, replicate: int) -> Array:
        raise NotImplementedError

    def __call__(self, replicate: int, rows: Array | None = None) -> Array:
        return self.factors(replicate)[self.stage.units(rows)]

    def totals(self, count: int, values: Values, rows: Array | None) -> Array:
        if self.stage.unit is None:
            return super().totals(count, values, rows)
        units, size = self.stage.units(rows), len(self.stage.stratum)
        if isinstance(values, Unbuilt):
            return products(self.factors, count, unit_sums(cast(Array, values), units, size))
        parts = pieces(values.shape[0], values.shape[1], 2 * size)
        sums = sum(group_sums(values[piece], units[piece], size) for piece in parts)
        return products(self.factors, count, sums)


@dataclass(frozen=True)
class SuppliedMultipliers(Multipliers):
    """A file's own columns, which are not copied."""

    columns: list[Array]
    over: Array | None  # what they are divided by, if they are whole weights
    sums: Array

    def __call__(self, replicate: int, rows: Array | None = None) -> Array:
        part = slice(None) if rows is None else rows
        values = self.columns[replicate][part]
        if (is_zero := values == labels.SAS_ZERO).any():
            values = np.where(is_zero, 0.0, values)
        return values if self.over is None else values / self.over[part]

    def weights(self, count: int, w: Array, rows: Array) -> Array:
        found = np.empty((count, len(rows)))
        for column, out in zip(self.columns, found, strict=True):
            column.take(rows, out=out, mode="clip")
        found[found == labels.SAS_ZERO] = 0
        return found * w[rows] if self.over is None else found

    def totals(self, count: int, values: Values, rows: Array | None) -> Array:
        part = slice(None) if rows is None else rows
        over = None if self.over is None else self.over[part]
        if over is None or rows is not None or not isinstance(values, np.ndarray):
            return products(lambda j: self.columns[j][part], count, values, over)
        if not np.array_equal(values[:, -1], over):
            return products(self.columns.__getitem__, count, values, over)
        # The sums of the weights are known, which halves the work of a mean.
        others = products(self.columns.__getitem__, count, values[:, :-1], over)
        return np.column_stack([others, self.sums])


def products(
    column: Callable[[int], Array], count: int, values: Values, over: Array | None = None
) -> Array:
    """Each column's product with `values`, whose rows are first divided by `over`."""
    if isinstance(values, Unbuilt):
        values = values if over is None else values / over[:, None]
        each = [(t.stored.as_sparse(t.scale).T, t.mapping) for t in values.terms]
        sums = (
            np.array([across @ column(j) for j in range(count)]) @ mapping
            for across, mapping in each
        )
        return np.sum(list(sums), axis=0)
    rows, width = values.shape
    if width <= _NARROW:
        across = values[:].T if over is None else values[:].T / over
        vectors = [np.ascontiguousarray(each) for each in across]
        return np.array([[each @ v for v in vectors] for each in map(column, range(count))])
    step = max(_MAX_CELLS // rows, 8)
    batches = (range(start, min(start + step, count)) for start in range(0, count, step))
    return np.vstack([sum(_in_pieces([*map(column, each)], values, over)) for each in batches])


def _in_pieces(columns: list[Array], values: Values, over: Array | None) -> Iterator[Any]:
    for piece in pieces(values.shape[0], values.shape[1], 4096):
        part = np.asarray(values[piece]) if over is None else values[piece] / over[piece, None]
        yield np.array([column[piece] for column in columns]) @ part
