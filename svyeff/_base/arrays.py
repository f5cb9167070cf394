"""Array helpers. Tall matrices are column-major and worked in cache-sized pieces."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_CACHE_CELLS = 65_536
_TABLE_POINTS = 1024


def pieces(rows: int, width: int) -> Iterator[slice]:
    """Slices of rows whose `width` columns fit the processor's cache."""
    step = max(_CACHE_CELLS // max(width, 1), 512)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def in_pieces(compute: Callable[[slice], Array], rows: int, width: int) -> Array:
    """Join `compute(piece)` along its last axis, which runs over rows."""
    first, *others = pieces(rows, width)
    head = compute(first)
    if not others:
        return head
    joined = np.empty((*head.shape[:-1], rows))
    joined[..., first] = head
    for piece in others:
        joined[..., piece] = compute(piece)
    return joined


def gram(left: Array, weight: Array, right: Array | None = None) -> Array:
    """The sum over rows of weight * outer(left, right)."""
    right = left if right is None else right
    total = np.zeros((left.shape[1], right.shape[1]))
    for piece in pieces(len(left), left.shape[1]):
        total += (left[piece].T * weight[piece]) @ right[piece]
    return total


def mapped_rows(matrix: Array, mapping: Array, scale: Array | None = None) -> Array:
    """Rows of `matrix @ mapping.T`, each times its `scale`."""
    mapped = np.empty((len(mapping), len(matrix)))
    for piece in pieces(*matrix.shape):
        factor = 1.0 if scale is None else scale[piece]
        np.multiply(mapping @ matrix[piece].T, factor, out=mapped[:, piece])
    return mapped.T


def group_sums(values: Array, codes: Array, groups: int) -> Array:
    """Column sums within groups, as a (groups, columns) matrix."""
    if groups == 1:
        return values.sum(axis=0, keepdims=True)
    return np.array([np.bincount(codes, column, groups) for column in values.T]).T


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


def effective_rows(weight: Array) -> float:
    """Kish's effective sample size."""
    return float(weight.sum() ** 2 / (weight @ weight))


def rows_of_groups(codes: Array, groups: Array) -> list[Array]:
    """The positions of each of these groups' rows."""
    if not len(groups):
        return []
    order = np.argsort(codes, kind="stable")
    starts, ends = (np.searchsorted(codes[order], groups + past) for past in (0, 1))
    return [order[start:end] for start, end in zip(starts, ends, strict=True)]
