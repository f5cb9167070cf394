"""Tall matrices that are never built, unless something needs them whole.

A model matrix, a table's indicators and their influence values are each a few stored columns, times
a small matrix, with each row scaled; or a sum of such terms. So they cost no memory, and a factor
costs as much time as one column. Sums, scalings and products with small matrices keep that form,
and `arrays.py` works on it. To anything else they are read-only arrays.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from svyeff._base.compact import Compact
from svyeff._base.pieces import Array
from svyeff._base.sparse_columns import dense

MIN_CELLS = 200_000  # a smaller matrix is quicker to build than to go without


class Unbuilt(NDArrayOperatorsMixin):
    """The sum of its `terms`."""

    terms: tuple["Tall", ...]
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.terms[0].stored.rows, self.terms[0].mapping.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def built(self) -> Array:
        first, *others = (term.stored.times(term.mapping, term.scale) for term in self.terms)
        return sum(others, first).T

    @cached_property
    def _whole(self) -> Array:
        whole = self.built()
        whole.flags.writeable = False
        return whole

    def sum(self, axis: int | None = None, **keywords: Any) -> Any:
        if axis != 0 or any(value is not None for value in keywords.values()):
            return self._whole.sum(axis, **keywords)
        return np.ones(len(self)) @ self

    def mean(self, axis: int | None = None, **keywords: Any) -> Any:
        return self.sum(axis, **keywords) / len(self) if axis == 0 else self._whole.mean(axis)

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        is_chosen = isinstance(rows, np.ndarray) and rows.ndim == 1 and isinstance(columns, slice)
        if not (isinstance(rows, slice) or is_chosen) or columns is None:
            return self._whole[key]
        terms = self.terms
        if is_chosen or rows != slice(None):
            rows = np.flatnonzero(rows) if is_chosen and rows.dtype == bool else rows
            taken = {id(term.stored): term.stored for term in terms}
            taken = {key: stored.take(rows) for key, stored in taken.items()}
            scales = (None if term.scale is None else term.scale[rows] for term in terms)
            terms = tuple(
                Tall(taken[id(t.stored)], t.mapping, s) for t, s in zip(terms, scales, strict=True)
            )
        if isinstance(columns, int | np.integer):
            return _of(replace(t, mapping=t.mapping[:, [columns]]) for t in terms).built()[:, 0]
        if isinstance(columns, slice) and columns == slice(None):
            return _of(terms)
        return _of(replace(term, mapping=term.mapping[:, columns]) for term in terms)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return (self.built() if copy else self._whole).astype(dtype or float, copy=False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self._whole, name)

    def __array_ufunc__(self, ufunc: Any, how: str, *inputs: Any, **keywords: Any) -> Any:
        if isinstance(keywords.get("out", [None])[0], Unbuilt):  # `a -= b` makes a new matrix
            del keywords["out"]
        if how == "__call__" and not keywords and (found := _kept(ufunc, *inputs)) is not None:
            return found
        whole = (np.asarray(each) if isinstance(each, Unbuilt) else each for each in inputs)
        return getattr(ufunc, how)(*whole, **keywords)


@dataclass(frozen=True, eq=False, repr=False)
class Tall(Unbuilt):
    """`scale[:, None] * (stored @ mapping)`. Beside `SparseColumns`, the mapping may be sparse."""

    stored: Any  # Compact or SparseColumns
    mapping: Any
    scale: Array | None = None

    @property
    def terms(self) -> tuple["Tall", ...]:  # type: ignore[override]
        return (self,)

    def scaled_by(self, factors: Array | None) -> Any:
        """The rows' scales times these, where None stands for ones."""
        if self.scale is None or factors is None:
            return factors if self.scale is None else self.scale
        return self.scale * factors

    def shifted(self, shift: Array) -> "Tall":
        """With a constant taken from each column."""
        assert self.scale is None
        return replace(self, mapping=np.vstack([self.mapping[0] - shift, self.mapping[1:]]))

    def beside(self, column: Array) -> "Tall":
        assert self.scale is None
        stored, place = self.stored, 1 + len(self.stored.numbers)
        stored = replace(
            stored, numbers=[*stored.numbers, column], shifts=np.append(stored.shifts, 0)
        )
        mapping = np.pad(np.insert(self.mapping, place, 0, axis=0), [(0, 0), (0, 1)])
        mapping[place, -1] = 1
        return Tall(stored, mapping)

    def part_sizes(self) -> Array:
        """For each column, the sum of its parts' root mean squares. They cancel if it is large."""
        return np.sqrt(self.stored.diagonal / len(self)) @ np.abs(self.mapping)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Tall, (self.stored, self.mapping, self.scale)


@dataclass(frozen=True, eq=False, repr=False)
class TallSum(Unbuilt):
    terms: tuple[Tall, ...]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return TallSum, (self.terms,)


def _of(terms: Iterable[Tall]) -> Any:
    first, *others = terms
    return TallSum((first, *others)) if others else first


def of_columns(columns: Array, mapping: Array) -> Tall:
    """`columns @ mapping`, for a plain (rows, k) array."""
    is_ones = [bool((each[:1] == 1).all() and (each == 1).all()) for each in columns.T]
    numbers = [
        np.ascontiguousarray(c) for c, one in zip(columns.T, is_ones, strict=True) if not one
    ]
    stored = Compact(len(columns), numbers, np.zeros(len(numbers)), [])
    return Tall(stored, np.vstack([mapping[is_ones].sum(axis=0), mapping[np.logical_not(is_ones)]]))


def repeated(row: Array, count: int, scale: Array | None = None) -> Tall:
    return Tall(Compact(count, [], np.zeros(0), []), np.reshape(row, (1, -1)) * 1.0, scale)


def summed(terms: Iterable[Tall]) -> Any:
    """Terms with the same scale merge, if they have the same columns or one is a constant."""
    found: list[Tall] = []
    for term in sorted(terms, key=_is_constant):
        for j, other in enumerate(found):
            is_same = term.stored is other.stored
            is_held = _is_constant(term) and isinstance(other.stored, Compact)
            if (is_same or is_held) and _are_equal(term.scale, other.scale):
                more = term.mapping if is_same else np.outer(other.stored.to_ones, term.mapping)
                found[j] = replace(other, mapping=other.mapping + more)
                break
        else:
            found.append(term)
    return _of([term for term in found if abs(term.mapping).sum()] or found[:1])


def _is_constant(term: Tall) -> bool:
    return isinstance(term.stored, Compact) and term.stored.width == 1


def _are_equal(one: Array | None, other: Array | None) -> bool:
    if one is other or one is None or other is None:
        return one is other
    return np.array_equal(one[:8], other[:8]) and np.array_equal(one, other)


def _kept(ufunc: Any, first: Any, second: Any = None, *_: Any) -> Any:
    """The result in stored form, or None if there is none."""
    if ufunc is np.matmul:
        return _product(first, second)
    if ufunc is np.negative:
        return _scaled(first, -1.0)
    if ufunc is np.divide and not isinstance(second, Unbuilt):
        return _scaled(first, 1 / np.asarray(second, dtype=float))
    if ufunc is np.multiply:
        return _scaled(first, second) if isinstance(first, Unbuilt) else _scaled(second, first)
    if ufunc not in (np.add, np.subtract):
        return None
    shape = (first if isinstance(first, Unbuilt) else second).shape
    one, other = _as_unbuilt(first, shape), _as_unbuilt(second, shape)
    if one is None or other is None:
        return None
    return summed([*one.terms, *(other if ufunc is np.add else -other).terms])


def _product(first: Any, second: Any) -> Any:
    if isinstance(first, Unbuilt) and isinstance(second, np.ndarray):
        mapping = second if second.ndim == 2 else second[:, None]
        found = _of(replace(term, mapping=dense(term.mapping @ mapping)) for term in first.terms)
        return found if second.ndim == 2 else found.built()[:, 0]
    if isinstance(second, Unbuilt) and np.ndim(first) == 1:
        weight = np.asarray(first, dtype=float)
        return sum(t.stored.total(t.scaled_by(weight)) @ t.mapping for t in second.terms)
    return None


def _by_column(values: Any, shape: tuple[int, int]) -> Array | None:
    """As a (columns,) array, if it is the same for every row."""
    if np.shape(values) not in ((), (1,), (1, 1), shape[1:], (1, shape[1])):
        return None
    return np.broadcast_to(np.ravel(values), shape[1]) * 1.0


def _times(mapping: Any, by_column: Array) -> Any:
    product = mapping * by_column
    return product.tocsr() if sparse.issparse(product) else product


def _scaled(matrix: Unbuilt, factors: Any) -> Any:
    if isinstance(factors, Unbuilt):
        return None
    if (by_column := _by_column(factors, matrix.shape)) is not None:
        return _of(replace(term, mapping=_times(term.mapping, by_column)) for term in matrix.terms)
    if np.shape(factors) != (len(matrix), 1):
        return None
    by_row = np.asarray(factors, dtype=float)[:, 0]
    return _of(replace(term, scale=term.scaled_by(by_row)) for term in matrix.terms)


def _as_unbuilt(values: Any, shape: tuple[int, int]) -> Any:
    if isinstance(values, Unbuilt):
        return values if values.shape == shape else None
    if (row := _by_column(values, shape)) is not None:
        return repeated(row, shape[0])
    return None
