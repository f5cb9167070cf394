"""Stored columns of any pattern, as a sparse matrix. `Compact` has the quicker, regular kind."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from svyeff._base.pieces import Array


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@dataclass(frozen=True, eq=False)
class SparseColumns:
    matrix: sparse.csr_array

    @property
    def rows(self) -> int:
        return self.matrix.shape[0]

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def _per_row(self) -> Array:
        return np.diff(self.matrix.indptr)

    def _by_entry(self, by_row: Array) -> Array:
        is_one_each = self.matrix.nnz == self.rows and self._per_row.all()
        return by_row if is_one_each else np.repeat(by_row, self._per_row)

    def as_sparse(self, scale: Array | None) -> sparse.csr_array:
        if scale is None:
            return self.matrix
        parts = self.matrix.data * self._by_entry(scale), self.matrix.indices, self.matrix.indptr
        return sparse.csr_array(parts, shape=self.matrix.shape)

    def take(self, rows: Any) -> "SparseColumns":
        return SparseColumns(self.matrix[rows])

    def times(self, mapping: Any, scale: Array | None) -> Array:
        """The transpose of its product with `mapping`, with each row times its scale."""
        return dense(self.as_sparse(scale) @ mapping).T

    def total(self, weight: Array) -> Array:
        return weight @ self.matrix

    def group_sums(self, weight: Array | None, codes: Array, groups: int) -> Array:
        cells = self._by_entry(codes * self.width) + self.matrix.indices
        sums = np.bincount(cells, self.as_sparse(weight).data, groups * self.width)
        return sums.reshape(groups, self.width)

    def cross(self, weight: Array | None, other: "SparseColumns") -> Any:
        """The sum over rows of weight * outer(row, other's row), which is sparse too."""
        return self.as_sparse(weight).T @ other.matrix

    def grams(self, weights: Sequence[Array | None]) -> list[Any]:
        return [self.cross(weight, self) for weight in weights]
