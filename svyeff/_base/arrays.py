"""Array helpers. Those for tall matrices take an `Unbuilt` one too, and do not build it."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement, product
from typing import Any, TypeGuard

import numpy as np

from svyeff._base import tall
from svyeff._base.compact import Compact, indicator
from svyeff._base.pieces import Array, pieces
from svyeff._base.sparse_columns import SparseColumns, dense
from svyeff._base.tall import Tall, Unbuilt

_TABLE_POINTS = 1024
_GATHERED = 30_000  # rows at a time
_CANCELLED = 1e-12
_MANY_SUMS = 25  # times MIN_CELLS; up to here, a plain array of sums is the quicker


def gram(left: Array, weight: Array | None, right: Array | None = None) -> Array:
    """left' diag(weight) right, from (rows, p), (rows,) and (rows, q) to (p, q)."""
    right = left if right is None else right
    if isinstance(left, Unbuilt) and isinstance(right, Unbuilt):
        return _unbuilt_gram(left, weight, right)
    if weight is None and not isinstance(left, Unbuilt) and not isinstance(right, Unbuilt):
        return left.T @ right
    weight = np.broadcast_to(1.0, len(left)) if weight is None else weight
    # Against a few columns, a pass over the stored form for each is quicker than building it.
    if isinstance(left, Unbuilt) and 0 < 3 * right.shape[1] <= left.shape[1]:
        return np.array([(weight * column) @ left for column in right.T]).T
    if isinstance(right, Unbuilt) and 0 < 3 * left.shape[1] <= right.shape[1]:
        return gram(right, weight, left).T
    total = np.zeros((left.shape[1], right.shape[1]))
    for piece in pieces(len(left), max(left.shape[1], right.shape[1])):
        total += (left[piece].T * weight[piece]) @ np.asarray(right[piece])
    return total


def _unbuilt_gram(left: Unbuilt, weight: Array | None, right: Unbuilt) -> Array:
    """Term by term. Those on the same columns share one pass."""
    is_square = left is right
    pairs = (
        combinations_with_replacement(left.terms, 2)
        if is_square
        else product(left.terms, right.terms)
    )
    by_columns = defaultdict(list)
    for one, other in pairs:
        by_columns[one.stored, other.stored].append((one, other))
    total, gross = np.zeros((left.shape[1], right.shape[1])), np.zeros(left.shape[1])
    for (first, second), own in by_columns.items():
        weights = [one.scaled_by(other.scaled_by(weight)) for one, other in own]
        if first is second:
            sums = first.grams(weights)
        elif _leads(first, second):
            sums = [first.cross(each, second) for each in weights]
        else:
            sums = [second.cross(each, first).T for each in weights]
        for (one, other), each in zip(own, sums, strict=True):
            part = dense(one.mapping.T @ each @ other.mapping)
            total += part + part.T if is_square and one is not other else part
            gross += np.diag(part) if is_square and one is other else 0
    return without_rounding(total, gross) if is_square else total


def without_rounding(square: Array, gross: Array) -> Array:
    """Zero for a column whose `gross` sum of squares cancels, as it would if it were built."""
    is_left = ~(np.abs(np.diag(square)) <= _CANCELLED * np.abs(gross))
    return square if is_left.all() else square * np.outer(is_left, is_left)


def _leads(one: Any, other: Any) -> bool:
    """`cross` makes a pass for each of the first's own columns, and a sparse one cannot."""
    if isinstance(one, Compact) and isinstance(other, Compact):
        return len(one.numbers) + len(one.coded) <= len(other.numbers) + len(other.coded)
    return not isinstance(other, Compact)


def column_products(left: Array, right: Array | None = None) -> Array:
    """Each column's sum of squares, or of products with another's, of shape (p,)."""
    right = left if right is None else right
    if not (isinstance(left, Unbuilt) or isinstance(right, Unbuilt)):
        return np.einsum("ij,ij->j", left, right)
    found = np.diag(gram(left, None, right))
    return np.maximum(found, 0) if left is right else found


def mapped_rows(matrix: Array, mapping: Array, scale: Array | None = None) -> Array:
    """Rows of `matrix @ mapping.T`, each times its `scale`."""
    if isinstance(matrix, Unbuilt):
        return matrix @ mapping.T if scale is None else (matrix @ mapping.T) * scale[:, None]
    if mapping.shape == (1, 1) and scale is not None:
        mapped = matrix * scale[:, None]
        mapped *= mapping[0, 0]
        return mapped
    mapped = np.empty((len(mapping), len(matrix)))
    for piece in pieces(*matrix.shape):
        factor = 1.0 if scale is None else scale[piece]
        np.multiply(mapping @ matrix[piece].T, factor, out=mapped[:, piece])
    return mapped.T


def shifted(matrix: Any, shift: Array) -> Any:
    """With a constant taken from each column."""
    return matrix.shifted(shift) if is_compact(matrix) else matrix - shift


def is_compact(matrix: Any) -> TypeGuard[Tall]:
    return isinstance(matrix, Tall) and isinstance(matrix.stored, Compact)


def squared_lengths(matrix: Array, root: Array) -> Array:
    """The squared length of each row of `matrix @ root`."""
    if is_compact(matrix):
        mapping = matrix.mapping @ root
        return matrix.scaled_by(matrix.scaled_by(matrix.stored.quadratic(mapping @ mapping.T)))
    found = np.empty(len(matrix))
    for piece in pieces(*matrix.shape):
        white = root.T @ matrix[piece].T
        np.einsum("ij,ij->j", white, white, out=found[piece])
    return found


def row_dots(matrix: Array, vectors: Array, codes: Array) -> Array:
    """Each row's product with the row of `vectors` that its code picks."""
    if is_compact(matrix):
        return matrix.scaled_by(matrix.stored.row_dots(vectors @ matrix.mapping.T, codes))
    return np.einsum("ij,ij->i", matrix, vectors[codes])


def group_sums(values: Array, codes: Array, groups: int) -> Array:
    """Column sums within groups, as a (groups, columns) matrix."""
    if isinstance(values, Unbuilt):
        return sum(t.stored.group_sums(t.scale, codes, groups) @ t.mapping for t in values.terms)
    if groups == 1:
        return values.sum(axis=0, keepdims=True)
    return np.array([np.bincount(codes, column, groups) for column in values.T]).T


def group_grams(matrix: Array, weights: Sequence[Array], codes: Array, groups: int) -> Array:
    """`gram` of a narrow matrix within each group, of shape (weights, groups, p, p)."""
    members, width = rows_of_groups(codes, np.arange(groups)), matrix.shape[1]
    found = np.empty((len(weights), groups, width, width))
    step, by_row = max(_GATHERED * groups // len(codes), 1), np.column_stack(weights)
    for start in range(0, groups, step):
        rows = np.concatenate(some := members[start : start + step])
        columns, factors, end = np.asarray(matrix[rows]).T, by_row.take(rows, axis=0).T.copy(), 0
        for group, own in enumerate(some, start):
            at = slice(end, end := end + len(own))
            weighted = (factors[:, None, at] * columns[:, at]).reshape(len(weights) * width, -1)
            found[:, group] = (weighted @ columns[:, at].T).reshape(-1, width, width)
    return found


def unit_sums(values: Array, codes: Array, units: int) -> Any:
    """The same for units, which may be so many that the sums too are better not built."""
    if not isinstance(values, Unbuilt) or units * values.shape[1] <= _MANY_SUMS * tall.MIN_CELLS:
        return group_sums(values, codes, units)
    summing = indicator(codes, units).tocsr()
    sums = (summing @ term.stored.as_sparse(term.scale) for term in values.terms)
    pairs = zip(sums, values.terms, strict=True)
    return tall.summed(Tall(SparseColumns(each), term.mapping) for each, term in pairs)


def scattered(values: Any, rows: Array, count: int) -> Array:
    """The values in these distinct rows of `count`, with zeros in the others."""
    if not isinstance(values, Unbuilt):
        found = np.zeros((count, values.shape[1]), order="F")
        found[rows] = values
        return found
    source, inside = np.zeros(count, dtype=np.intp), np.zeros((count, 1))
    source[rows], inside[rows] = np.arange(len(rows)), 1
    return values[source] * inside


def tabulated(compute: Callable[[Array], Array], index: Array) -> Array:
    """Evaluate a smooth `compute`, of shape (outputs, points), through a table."""
    low, high = index.min(), index.max()
    if len(index) < 2 * _TABLE_POINTS:
        return compute(index)
    if high == low:
        return np.repeat(compute(index[:1]), len(index), axis=1)
    # Linear interpolation at this spacing errs by about 1e-6 for a unit-scale index.
    points = int(np.clip((high - low) / 0.004, 64, 16 * _TABLE_POINTS))
    table = compute(np.linspace(low, high, points + 1))
    rise = np.diff(table, append=table[:, -1:])
    values = np.empty((len(table), len(index)))
    for piece in pieces(len(index), 4):
        position = (index[piece] - low) * (points / (high - low))
        cell = position.astype(np.intp)
        position -= cell
        for out, level, slope in zip(values, table, rise, strict=True):
            np.add(level.take(cell), slope.take(cell) * position, out=out[piece])
    return values


def whitener(covariance: Array, tolerance: float = 1e-11) -> Array:
    """A matrix R with R' covariance R = I, on the directions that vary."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    spread[spread == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    keep = values > tolerance
    return vectors[:, keep] / np.sqrt(values[keep]) / spread[:, None]


def positive_part(matrix: Array, reference: Array) -> Array:
    """`matrix` without its negative directions, measured against `reference`."""
    root = whitener(reference)
    values, vectors = np.linalg.eigh(root.T @ matrix @ root)
    if not len(values) or values[0] >= 0:
        return matrix
    back = reference @ root @ vectors
    return (back * np.maximum(values, 0)) @ back.T


def rounding_in_sum(count: int) -> float:
    """A bound on the relative error of a running sum of this many positive numbers."""
    return max(1e-12, count * float(np.finfo(float).eps))


def effective_rows(weight: Array) -> float:
    """Kish's effective sample size."""
    return float(weight.sum() ** 2 / (weight @ weight))


def rows_of_groups(codes: Array, groups: Array) -> list[Array]:
    """The positions of each of these groups' rows."""
    if not len(groups):
        return []
    # Small integers are sorted in linear time.
    order = np.argsort(
        codes.astype(np.int16) if codes.max(initial=0) < 2**15 else codes, kind="stable"
    )
    starts, ends = np.searchsorted(codes, [groups, groups + 1], sorter=order)
    return [order[start:end] for start, end in zip(starts, ends, strict=True)]
