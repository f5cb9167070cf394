"""A tall matrix that is never built, unless something needs it whole.

A model matrix, its orthonormal form and the influence values are all one set of stored columns,
times a small matrix, with each row scaled. So they cost no memory, and a factor costs as much time
as one column. `arrays.py` works on that form. To anything else a `Tall` is a read-only array.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from svyeff._base.compact import Compact
from svyeff._base.pieces import Array

MIN_CELLS = 200_000  # a smaller matrix is quicker to build than to go without


@dataclass(frozen=True, eq=False, repr=False)
class Tall(NDArrayOperatorsMixin):
    """`scale[:, None] * (stored @ mapping)`."""

    stored: Compact
    mapping: Array
    scale: Array | None = None

    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.rows, self.mapping.shape[1]

    def __len__(self) -> int:
        return self.stored.rows

    def scaled_by(self, factors: Array | None) -> Any:
        """The rows' scales times these, where None stands for ones."""
        if self.scale is None or factors is None:
            return factors if self.scale is None else self.scale
        return self.scale * factors

    def built(self) -> Array:
        return self.stored.times(self.mapping, self.scale).T

    @cached_property
    def _whole(self) -> Array:
        whole = self.built()
        whole.flags.writeable = False
        return whole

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
        return np.sqrt(np.diag(self.stored.square) / len(self)) @ np.abs(self.mapping)

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        is_chosen = isinstance(rows, np.ndarray) and rows.ndim == 1 and isinstance(columns, slice)
        if not (isinstance(rows, slice) or is_chosen) or columns is None:
            return self._whole[key]
        part = self
        if is_chosen or rows != slice(None):
            rows = np.flatnonzero(rows) if is_chosen and rows.dtype == bool else rows
            scale = None if self.scale is None else self.scale[rows]
            part = Tall(self.stored.take(rows), self.mapping, scale)
        mapping = self.mapping[:, columns]
        if mapping.ndim == 1:
            return part.stored.times(mapping[:, None], part.scale)[0]
        return replace(part, mapping=mapping)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return (self.built() if copy else self._whole).astype(dtype or float, copy=False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self._whole, name)

    def __array_ufunc__(self, ufunc: Any, how: str, *inputs: Any, **keywords: Any) -> Any:
        if keywords.get("out", [None])[0] is self:  # `a -= b` makes a new array
            del keywords["out"]
        if how == "__call__" and len(inputs) == 2 and not keywords:
            first, second = inputs
            if ufunc is np.matmul and first is self and isinstance(second, np.ndarray):
                if second.ndim == 2:
                    return replace(self, mapping=self.mapping @ second)
                return self.stored.times((self.mapping @ second)[:, None], self.scale)[0]
            if ufunc is np.matmul and second is self and np.ndim(first) == 1:
                return self.stored.total(self.scaled_by(np.asarray(first))) @ self.mapping
            if ufunc is np.multiply and first is self and np.shape(second) == (len(self), 1):
                return replace(self, scale=self.scaled_by(np.asarray(second)[:, 0]))
        whole = (np.asarray(each) if isinstance(each, Tall) else each for each in inputs)
        return getattr(ufunc, how)(*whole, **keywords)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Tall, (self.stored, self.mapping, self.scale)


def share_columns(parts: Sequence[Any]) -> bool:
    return all(isinstance(part, Tall) and part.stored is parts[0].stored for part in parts)


def joint_gram(parts: Sequence[Any], weight: Array) -> Array:
    """The weighted cross-products of matrices that share their columns, side by side."""
    pairs = list(combinations_with_replacement(range(len(parts)), 2))
    weights = [parts[j].scaled_by(parts[k].scaled_by(weight)) for j, k in pairs]
    found, order = dict(zip(pairs, parts[0].stored.grams(weights), strict=True)), range(len(parts))
    return np.block(
        [
            [parts[j].mapping.T @ found[min(j, k), max(j, k)] @ parts[k].mapping for k in order]
            for j in order
        ]
    )
