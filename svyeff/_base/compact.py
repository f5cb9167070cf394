"""A model's columns as they are stored: numbers where the data has them, and factors as codes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from svyeff._base.pieces import Array, pieces


def indicator(codes: Array, groups: int, weight: Array | None = None) -> sparse.csc_array:
    """The matrix that sums rows within groups."""
    parts = np.ones(len(codes)) if weight is None else weight, codes, np.arange(len(codes) + 1)
    return sparse.csc_array(parts, shape=(groups, len(codes)))


class Coded(NamedTuple):
    """Some columns, of which each row fills one: with its value, or else with 1."""

    codes: Array
    values: Array | None
    width: int

    def times(self, factor: Array | None, rows: Any = slice(None)) -> Any:
        """Each row's value times its factor, where None stands for ones."""
        if self.values is None:
            return factor
        return self.values[rows] if factor is None else factor * self.values[rows]

    def sums(self, columns: Array, rows: slice) -> Any:
        """The product of (k, rows) with these columns. A product beats k counts, for few levels."""
        codes, columns = self.codes[rows], self.times(columns, rows)
        if self.width <= len(columns):
            return columns @ (codes == np.arange(self.width)[:, None]).astype(float).T
        return [np.bincount(codes, each, self.width) for each in columns]


@dataclass(frozen=True, eq=False)
class Compact:
    """A column of ones, then each number less its shift, then the coded columns."""

    rows: int
    numbers: Sequence[Array]
    shifts: Array
    coded: Sequence[Coded]

    @cached_property
    def _dense(self) -> slice:
        return slice(0, 1 + len(self.numbers))

    @cached_property
    def _blocks(self) -> list[tuple[slice, Coded]]:
        ends = accumulate((block.width for block in self.coded), initial=self._dense.stop)
        return [(slice(*at), block) for at, block in zip(pairwise(ends), self.coded, strict=True)]

    @cached_property
    def width(self) -> int:
        return self._dense.stop + sum(block.width for block in self.coded)

    @cached_property
    def to_ones(self) -> Array:
        """A mapping that gives a column of ones. A factor's levels do, and keep a zero exact."""
        found = np.zeros(self.width)
        found[next((at for at, block in self._blocks if block.values is None), 0)] = 1
        return found

    def as_sparse(self, scale: Array | None) -> sparse.csr_array:
        count = self._dense.stop + len(self.coded)
        values, places = np.ones((self.rows, count)), np.empty((self.rows, count), dtype=np.int32)
        places[:, self._dense] = np.arange(self._dense.stop)
        for j, column in enumerate(self._columns(), 1):
            values[:, j] = column
        for j, (at, block) in enumerate(self._blocks, self._dense.stop):
            values[:, j], places[:, j] = block.times(values[:, 0]), at.start + block.codes
        values *= 1.0 if scale is None else scale[:, None]
        parts = values.ravel(), places.ravel(), np.arange(0, values.size + 1, count)
        return sparse.csr_array(parts, shape=(self.rows, self.width))

    def take(self, rows: Any) -> "Compact":
        """`rows` is a slice, or their positions."""
        coded = [
            Coded(block.codes[rows], block.times(None, rows), block.width) for block in self.coded
        ]
        count = len(range(self.rows)[rows] if isinstance(rows, slice) else rows)
        numbers = [c[rows] if isinstance(rows, slice) else c.take(rows) for c in self.numbers]
        return Compact(count, numbers, self.shifts, coded)

    def _in_pieces(self, width: int = 0) -> Iterator[tuple[slice, Array]]:
        """The columns that are not coded, of shape (columns, rows), in a buffer that is reused."""
        buffer = None
        for piece in pieces(self.rows, max(self._dense.stop, width, 4), 2048):
            if buffer is None:
                buffer = np.ones((self._dense.stop, piece.stop))
            part = buffer[:, : piece.stop - piece.start]
            for out, column, shift in zip(part[1:], self.numbers, self.shifts, strict=True):
                out[:] = column[piece] - shift if shift else column[piece]
            yield piece, part

    def _columns(self) -> Iterator[Array]:
        pairs = zip(self.numbers, self.shifts, strict=True)
        return (column - shift if shift else column for column, shift in pairs)

    def times(self, mapping: Array, scale: Array | None) -> Array:
        """The transpose of its product with `mapping`, with each row times its scale."""
        if mapping.shape[1] == 1:
            return self._combination(mapping[:, 0], scale)[None]
        found = np.empty((mapping.shape[1], self.rows))
        tables = [(np.ascontiguousarray(mapping[at].T), block) for at, block in self._blocks]
        for piece, part in self._in_pieces(len(found)):
            out = np.matmul(mapping[self._dense].T, part, out=found[:, piece])
            for table, block in tables:
                out += block.times(table.take(block.codes[piece], axis=1, mode="clip"), piece)
            if scale is not None:
                out *= scale[piece]
        return found

    def _combination(self, factors: Array, scale: Array | None) -> Array:
        slopes = factors[1 : self._dense.stop]
        found = np.full(self.rows, factors[0])
        for piece in pieces(self.rows, 2):
            out = found[piece]
            for j in np.flatnonzero(slopes).tolist():
                column, shift = self.numbers[j][piece], self.shifts[j]
                out += (column - shift if shift else column) * slopes[j]
            for at, block in self._blocks:
                out += block.times(factors[at].take(block.codes[piece]), piece)
            if scale is not None:
                out *= scale[piece]
        return found

    def total(self, weight: Array) -> Array:
        sums = [weight.sum(), *(weight @ column for column in self._columns())]
        coded = (np.bincount(b.codes, b.times(weight), b.width) for b in self.coded)
        return np.concatenate([sums, *coded])

    def group_sums(self, weight: Array | None, codes: Array, groups: int) -> Array:
        found = np.empty((groups, self.width), order="F")
        found[:, 0], summing = np.bincount(codes, weight, groups), indicator(codes, groups, weight)
        for j, column in enumerate(self._columns(), 1):
            found[:, j] = summing @ column
        for at, block in self._blocks:
            cells = codes * block.width + block.codes
            sums = np.bincount(cells, block.times(weight), groups * block.width)
            found[:, at] = sums.reshape(groups, block.width)
        return found

    def grams(self, weights: Sequence[Array | None]) -> list[Array]:
        """For each weight, the sum over rows of weight * outer(row, row)."""
        found, dense = [np.zeros((self.width,) * 2) for _ in weights], self._dense
        weighted: Array = np.zeros(0)
        for piece, part in self._in_pieces():
            weighted = weighted if weighted.shape == part.shape else np.empty(part.shape)
            for own, weight in zip(found, weights, strict=True):
                np.multiply(part, 1.0 if weight is None else weight[piece], out=weighted)
                own[dense, dense] += weighted @ part.T
                for at, block in self._blocks:
                    own[dense, at] += block.sums(weighted, piece)
        for own, weight in zip(found, weights, strict=True):
            self._add_coded(own, weight)
        return found

    def cross(self, weight: Array | None, other: Any) -> Array:
        """The sum over rows of weight * outer(row, other's row), for other stored columns."""
        weight = np.ones(self.rows) if weight is None else weight
        plain = [other.total(weight), *(other.total(weight * column) for column in self._columns())]
        coded = (other.group_sums(b.times(weight), b.codes, b.width) for b in self.coded)
        return np.vstack([*plain, *coded])

    def _add_coded(self, gram: Array, weight: Array | None) -> None:
        for at, block in self._blocks:
            gram[at, self._dense], gram[at, at] = gram[self._dense, at].T, np.diag(gram[0, at])
            if block.values is not None:
                squares = block.times(block.times(weight))
                gram[at, at] = np.diag(np.bincount(block.codes, squares, block.width))
        for (at, one), (other_at, other) in combinations(self._blocks, 2):
            cells, values = one.codes * other.width + other.codes, one.times(other.times(weight))
            sums = np.bincount(cells, values, one.width * other.width).reshape(one.width, -1)
            gram[at, other_at], gram[other_at, at] = sums, sums.T

    @cached_property
    def square(self) -> Array:
        return np.array([[float(self.rows)]]) if self.width == 1 else self.grams([None])[0]

    @cached_property
    def diagonal(self) -> Array:
        """That of `square`."""
        coded = (np.bincount(b.codes, b.times(b.values), b.width) for b in self.coded)
        return np.concatenate([[self.rows], [c @ c for c in self._columns()], *coded])

    def quadratic(self, form: Array) -> Array:
        """row @ form @ row for each row, where `form` is symmetric."""
        found, dense = np.empty(self.rows), self._dense
        for piece, part in self._in_pieces():
            pulled = form[dense, dense] @ part
            for at, block in self._blocks:
                pulled += block.times((2 * form[dense, at]).take(block.codes[piece], axis=1), piece)
            np.einsum("ij,ij->j", pulled, part, out=found[piece])
        for at, block in self._blocks:
            found += block.times(block.times(np.diag(form[at, at]).take(block.codes)))
        for (at, one), (other_at, other) in combinations(self._blocks, 2):
            cells = one.codes * other.width + other.codes
            found += one.times(other.times((2 * form[at, other_at]).ravel().take(cells)))
        return found

    def row_dots(self, vectors: Array, codes: Array) -> Array:
        """Each row's product with the row of `vectors` that its code picks."""
        found = vectors[:, 0].take(codes)
        for j, column in enumerate(self._columns(), 1):
            found += column * vectors[:, j].take(codes)
        for at, block in self._blocks:
            found += block.times(vectors[:, at].ravel().take(codes * block.width + block.codes))
        return found
