"""Array helpers. Those for tall matrices take a `Tall` too, and do not build it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from svyeff._base.pieces import Array, pieces
from svyeff._base.tall import Tall

_TABLE_POINTS = 1024


def gram(left: Array, weight: Array, right: Array | None = None) -> Array:
    """left' diag(weight) right, from (rows, p), (rows,) and (rows, q) to (p, q)."""
    right = left if right is None else right
    if isinstance(left, Tall) and isinstance(right, Tall) and left.stored is right.stored:
        (square,) = left.stored.grams([left.scaled_by(right.scaled_by(weight))])
        return left.mapping.T @ square @ right.mapping
    # Against a few columns, a pass over the stored form for each is quicker than building it.
    if isinstance(left, Tall) and 3 * right.shape[1] <= left.shape[1]:
        return np.array([(weight * column) @ left for column in right.T]).T
    if isinstance(right, Tall) and 3 * left.shape[1] <= right.shape[1]:
        return gram(right, weight, left).T
    total = np.zeros((left.shape[1], right.shape[1]))
    for piece in pieces(len(left), left.shape[1]):
        total += (left[piece].T * weight[piece]) @ np.asarray(right[piece])
    return total


def mapped_rows(matrix: Array, mapping: Array, scale: Array | None = None) -> Array:
    """Rows of `matrix @ mapping.T`, each times its `scale`."""
    if isinstance(matrix, Tall):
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
    return matrix.shifted(shift) if isinstance(matrix, Tall) else matrix - shift


def squared_lengths(matrix: Array, root: Array) -> Array:
    """The squared length of each row of `matrix @ root`."""
    if isinstance(matrix, Tall) and matrix.scale is None:
        mapping = matrix.mapping @ root
        return matrix.stored.quadratic(mapping @ mapping.T)
    found = np.empty(len(matrix))
    for piece in pieces(*matrix.shape):
        white = root.T @ matrix[piece].T
        np.einsum("ij,ij->j", white, white, out=found[piece])
    return found


def row_dots(matrix: Array, vectors: Array, codes: Array) -> Array:
    """Each row's product with the row of `vectors` that its code picks."""
    if isinstance(matrix, Tall):
        return matrix.scaled_by(matrix.stored.row_dots(vectors @ matrix.mapping.T, codes))
    return np.einsum("ij,ij->i", matrix, vectors[codes])


def group_sums(values: Array, codes: Array, groups: int) -> Array:
    """Column sums within groups, as a (groups, columns) matrix."""
    if isinstance(values, Tall):
        return values.stored.group_sums(values.scale, codes, groups) @ values.mapping
    if groups == 1:
        return values.sum(axis=0, keepdims=True)
    return np.array([np.bincount(codes, column, groups) for column in values.T]).T


def scattered(values: Any, rows: Array, count: int) -> Array:
    """The values in these distinct rows of `count`, with zeros in the others."""
    if not isinstance(values, Tall):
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
    starts, ends = np.searchsorted(codes[order], [groups, groups + 1])
    return [order[start:end] for start, end in zip(starts, ends, strict=True)]
