"""Makes wide matrices out of narrow ones, without building those that would be large."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from svyeff._base import tall
from svyeff._base.arrays import is_compact, mapped_rows, rows_of_groups
from svyeff._base.compact import Coded, Compact
from svyeff._base.pieces import Array
from svyeff._base.sparse_columns import SparseColumns
from svyeff._base.tall import Tall, Unbuilt

_LEAST_RANGE = 1e-3  # of a column's level; its variance then keeps about eight digits


def widened(columns: Array, slopes: Array) -> Any:
    """`columns @ slopes`, from (rows, k) to (rows, p). It is not built if that saves much."""
    if isinstance(columns, Unbuilt):
        return columns @ slopes
    if len(columns) * (slopes.shape[1] - len(slopes) - 1) >= tall.MIN_CELLS:
        return tall.of_columns(columns, slopes)
    return mapped_rows(columns, slopes.T)


def looked_up(table: Array, codes: Array) -> Any:
    """`table[codes]`, from (levels, p) to (rows, p). It is not built if that saves much."""
    if len(codes) * (table.shape[1] - 2) < tall.MIN_CELLS:
        return np.ascontiguousarray(table.T).take(codes, axis=1).T
    stored = Compact(len(codes), [], np.zeros(0), [Coded(codes.astype(np.intp), None, len(table))])
    return Tall(stored, np.pad(table, [(1, 0), (0, 0)]))


def distinct_rows(matrix: Array) -> tuple[Array, Array]:
    """Rows that stand for all of them, and how many each does. `looked_up` makes few."""
    if is_compact(matrix):
        stored, blocks = matrix.stored, matrix.stored.coded
        if len(blocks) == 1 and not stored.numbers and blocks[0].values is matrix.scale is None:
            counts = np.bincount(blocks[0].codes, minlength=blocks[0].width)
            return (matrix.mapping[0] + matrix.mapping[1:])[counts > 0], counts[counts > 0]
    return matrix, np.broadcast_to(1, len(matrix))


def _barely_varies(part: Array) -> bool:
    """Unbuilt, a column's level is taken off after squaring, which would lose so small a spread."""
    if isinstance(part, Unbuilt) or not len(part):
        return False
    low, high = part.min(axis=0) * 1.0, part.max(axis=0) * 1.0
    return bool(((low < high) & (high - low < _LEAST_RANGE * np.abs(high))).any())


def side_by_side(parts: Sequence[Array]) -> Any:
    """As np.hstack, but built only if most of its columns are, or one barely varies."""
    widths = [part.shape[1] for part in parts]
    if len(parts) == 1:
        return parts[0]
    unbuilt = sum(part.shape[1] for part in parts if isinstance(part, Unbuilt))
    if 2 * unbuilt <= sum(widths) or any(map(_barely_varies, parts)):
        return np.concatenate([np.asarray(part).T for part in parts]).T
    terms = []
    for part, start in zip(parts, accumulate(widths, initial=0), strict=False):
        own = part if isinstance(part, Unbuilt) else tall.of_columns(part, np.eye(part.shape[1]))
        placed = sparse.eye_array(part.shape[1], sum(widths), k=start, format="csr")
        terms += [replace(term, mapping=term.mapping @ placed) for term in own.terms]
    return tall.summed(terms)


def _as_sparse(matrix: Array) -> tuple[Any, Any]:
    """Sparse columns, and the mapping that takes them to `matrix`."""
    if not isinstance(matrix, Unbuilt):
        return sparse.csr_array(matrix), sparse.eye_array(matrix.shape[1])
    columns = sparse.hstack([term.stored.as_sparse(term.scale) for term in matrix.terms], "csr")
    return columns, sparse.vstack([sparse.csr_array(term.mapping) for term in matrix.terms])


def on_own_rows(parts: Sequence[tuple[Array, Array | None]], count: int) -> Any:
    """Matrices side by side, each in its own rows of `count`, with zeros in the others."""
    blocks, mappings = [], []
    for matrix, rows in parts:
        columns, mapping = _as_sparse(matrix)
        columns = columns.tocoo()
        places = columns.row if rows is None else rows[columns.row], columns.col
        blocks.append(sparse.coo_array((columns.data, places), (count, columns.shape[1])))
        mappings.append(mapping)
    return Tall(SparseColumns(sparse.hstack(blocks, "csr")), sparse.block_diag(mappings, "csr"))


def by_group(values: Array, codes: Array, groups: int) -> Any:
    """From (rows, p) to (rows, groups p): each row's values, in its own group's columns."""
    rows, width = values.shape
    if isinstance(values, Unbuilt):
        own = rows_of_groups(codes, np.arange(groups))
        return on_own_rows([(values[at], at) for at in own], rows)
    places = (codes[:, None] * width + np.arange(width)).ravel()
    parts = values.ravel(), places, np.arange(0, values.size + 1, width)
    columns = SparseColumns(sparse.csr_array(parts, shape=(rows, groups * width)))
    return Tall(columns, sparse.eye_array(groups * width, format="csr"))


def stacked(parts: Sequence[Array]) -> Any:
    """As np.vstack, but built only if all of them are."""
    if len(parts) == 1 or not any(isinstance(part, Unbuilt) for part in parts):
        return parts[0] if len(parts) == 1 else np.vstack(parts)
    columns, mappings = zip(*map(_as_sparse, parts), strict=True)
    return Tall(SparseColumns(sparse.block_diag(columns, "csr")), sparse.vstack(mappings, "csr"))


def added_to_rows(matrix: Array, values: Array, rows: Array) -> Any:
    """A copy of `matrix`, with the values added to these distinct rows."""
    if isinstance(matrix, Unbuilt):
        return matrix + on_own_rows([(values, rows)], len(matrix))
    found = np.array(matrix, order="F")
    found[rows] += values
    return found
