"""A basis for a model matrix that makes the data's units irrelevant."""

from collections.abc import Collection, Sequence

import numpy as np

from svyeff._base import Array, TooFewRows, counted
from svyeff._base.pieces import pieces
from svyeff._base.tall import Tall

# Shares of a column's variance that the columns before it leave.
_COLLINEAR = 1e-13
_DOUBTFUL = 1e-9  # rounding in the cross-products could leave this much of nothing
_NEGLIGIBLE = 1e-6  # a smaller part in a relation between columns is rounding error
_MAX_CANCELLATION = 1e3  # sums of products of stored columns lose the square of this


class Basis:
    """Orthonormal combinations of a matrix's columns, with mean square 1.

    As in R, a column that earlier ones determine is aliased, and is left out. `names` and
    `to_user` are for the `kept` ones, and `relations` holds the sums of columns that vanish.
    The `absorbed` columns are left out too, since something else in the model stands for them.
    """

    def __init__(self, matrix: Array, names: Sequence[str], absorbed: Collection[int] = ()) -> None:
        rows, width = matrix.shape
        if width >= max(rows, 2):
            raise TooFewRows(
                f"The model has {counted(width, 'parameter')} but only "
                f"{counted(rows, 'row')}. Remove terms, or merge a factor's levels."
            )
        # Centring first keeps the digits of a column that lies far from zero.
        shift = np.zeros(width)
        has_intercept = names[0] == "Intercept" and _starts_with_ones(matrix)
        if has_intercept:
            shift[1:] = matrix[:: max(rows // 1000, 1), 1:].mean(axis=0)
        square = _square(matrix, shift)
        self.kept, factor, relations = _cholesky(square / rows, matrix, shift, absorbed)
        if not self.kept:
            raise TooFewRows("Every column of the model is zero in these rows. Check the formula.")
        self.relations = {}
        for j, relation in relations.items():
            if has_intercept:
                level = shift @ relation
                relation[0] -= level
                size = np.sqrt(square[j, j] / rows) + _NEGLIGIBLE * np.abs(shift * relation).sum()
                relation[0] *= abs(relation[0]) > _NEGLIGIBLE * size
            self.relations[j] = relation
        self.names = [names[j] for j in self.kept]
        self._shift = shift[self.kept, None]
        self._rotation = np.tril(np.linalg.inv(factor))
        self.to_user = self._rotation.T.copy()
        if has_intercept:
            self.to_user[0] -= self._shift[:, 0] @ self.to_user

    def reduced(self, matrix: Array) -> Array:
        """The columns that are kept."""
        return matrix[:, self.kept] if len(self.kept) < matrix.shape[1] else matrix

    def apply(self, reduced: Array) -> Array:
        if isinstance(reduced, Tall):
            white = reduced.shifted(self._shift[:, 0]) @ self._rotation.T
            if white.part_sizes().max() < _MAX_CANCELLATION:
                return white
        result = np.empty(reduced.shape, order="F")
        for piece in pieces(*reduced.shape):
            result.T[:, piece] = self._rotation @ (reduced[piece].T - self._shift)
        return result

    def undetermined(self, matrix: Array) -> Array:
        """The rows that break a relation, so that the fit says nothing about them."""
        if not self.relations:
            return np.zeros(len(matrix), dtype=bool)
        relations = np.array(list(self.relations.values())).reshape(-1, matrix.shape[1]).T
        sizes = np.abs(matrix) @ np.abs(relations)
        return (np.abs(matrix @ relations) > _NEGLIGIBLE * sizes).any(axis=1)


def _starts_with_ones(matrix: Array) -> bool:
    if isinstance(matrix, Tall):
        return matrix.mapping[0, 0] == 1 and not matrix.mapping[1:, 0].any()
    return bool((matrix[:, 0] == 1).all())


def _square(matrix: Array, shift: Array) -> Array:
    if isinstance(matrix, Tall):
        centred = matrix.shifted(shift)
        square = centred.mapping.T @ matrix.stored.square @ centred.mapping
        if (centred.part_sizes() ** 2 <= _MAX_CANCELLATION * np.diag(square) / len(matrix)).all():
            return square
    parts = (matrix[piece].T - shift[:, None] for piece in pieces(*matrix.shape))
    return sum((centred @ centred.T for centred in parts), np.zeros((len(shift),) * 2))


def _cholesky(
    square: Array, matrix: Array, shift: Array, absorbed: Collection[int]
) -> tuple[list[int], Array, dict[int, Array]]:
    """Factor column by column. Returns those kept, their factor, and the others' relations."""
    factor, spread = np.zeros_like(square), np.sqrt(np.diag(square))
    kept: list[int] = []
    relations = {}
    for j in range(len(square)):
        left = square[j:, j] - factor[j:, :j] @ factor[j, :j]
        floor = (1e-14 * shift[j]) ** 2
        if left[0] <= _DOUBTFUL * square[j, j] + floor:
            relation, remainder = _relation(j, kept, factor, matrix, shift)
            if min(remainder, left[0]) <= _COLLINEAR * square[j, j] + floor:
                negligible = np.abs(relation) * spread <= _NEGLIGIBLE * spread[j]
                relation[negligible & (np.arange(len(square)) != j)] = 0
                relations[j] = relation
                continue
        if j not in absorbed:
            factor[j:, j] = left / np.sqrt(left[0])
            kept.append(j)
    return kept, factor[np.ix_(kept, kept)], relations


def _relation(
    j: int, kept: list[int], factor: Array, matrix: Array, shift: Array
) -> tuple[Array, float]:
    """Column j less its regression on the kept ones, and the mean square that leaves."""
    from scipy.linalg import solve_triangular

    relation = np.zeros(len(factor))
    relation[j] = 1
    if not factor[j].any():
        return relation, float(np.mean((matrix[:, j] - shift[j]) ** 2))
    relation[kept] = -solve_triangular(factor[np.ix_(kept, kept)].T, factor[j, kept])
    left = sum(
        float(np.sum(((matrix[piece] - shift) @ relation) ** 2)) for piece in pieces(*matrix.shape)
    )
    return relation, left / len(matrix)
