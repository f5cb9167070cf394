"""Turns tables into `Rows`, on a basis that makes the data's units irrelevant."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svyeff.arrays import Array, pieces
from svyeff.errors import SvyeffError, counted, listing
from svyeff.formula.matrix import Column, Terms
from svyeff.formula.parse import Side
from svyeff.formula.variables import conform
from svyeff.sample import Rows

_COLLINEAR = 1e-13  # the share of a column's variance that the others leave


class Basis:
    """Orthonormal combinations of a model matrix's columns, with mean square 1."""

    def __init__(self, matrix: Array, names: Sequence[str]) -> None:
        rows, width = matrix.shape
        if width >= max(rows, 2):
            raise SvyeffError(
                f"The model has {counted(width, 'parameter')} but only "
                f"{counted(rows, 'row')}. Remove terms, or merge a factor's levels."
            )
        # Centring first keeps the digits of a column that lies far from zero.
        self._shift = np.zeros((width, 1))
        intercept = names.index("Intercept") if "Intercept" in names else None
        if intercept is not None:
            self._shift[:, 0] = matrix[:: max(rows // 1000, 1)].mean(axis=0)
            self._shift[intercept] = 0
        square = np.zeros((width, width))
        for piece in pieces(rows, width):
            centred = matrix[piece].T - self._shift
            square += centred @ centred.T
        factor = _cholesky(square / rows, self._shift[:, 0], names)
        self._rotation = np.tril(np.linalg.inv(factor))
        self.to_user = self._rotation.T.copy()
        if intercept is not None:
            self.to_user[intercept] -= self._shift[:, 0] @ self.to_user

    def apply(self, matrix: Array) -> Array:
        result = np.empty(matrix.shape, order="F")
        for piece in pieces(*matrix.shape):
            result.T[:, piece] = self._rotation @ (matrix[piece].T - self._shift)
        return result


def _cholesky(square: Array, means: Array, names: Sequence[str]) -> Array:
    """Factor column by column, so that the first redundant one can be named."""
    factor = np.zeros_like(square)
    for j in range(len(square)):
        left = square[j:, j] - factor[j:, :j] @ factor[j, :j]
        if left[0] <= _COLLINEAR * square[j, j] + (1e-14 * means[j]) ** 2:
            weights = np.abs(np.linalg.solve(square[:j, :j], square[:j, j]))
            weights *= np.sqrt(np.diag(square)[:j])
            partners = [
                names[int(k)] for k in np.flatnonzero(weights > 1e-6 * np.sqrt(square[j, j]))
            ]
            partners = [name for name in partners if name != "Intercept"]
            cause = (
                f"collinear with {listing(partners)}"
                if partners
                else "constant, so collinear with the intercept,"
            )
            raise SvyeffError(
                f"The column {names[j]!r} is {cause} in these rows. Remove it from the "
                "formula, or merge the levels of an empty cell."
            )
        factor[j:, j] = left / np.sqrt(left[0])
    return factor


class Layout:
    """The linear predictors of a model, fixed by the sample.

    `sides` has a formula for each predictor, or None for a constant. A frame must
    also hold `other_columns`, which the working models read.
    """

    def __init__(
        self,
        sides: Sequence[Side | None],
        offsets: Sequence[Side],
        table: pd.DataFrame,
        namespace: Mapping[str, Any],
        other_columns: Sequence[str] = (),
    ) -> None:
        self.terms = [None if side is None else Terms(side, namespace) for side in sides]
        self._offsets = [Column(side, namespace) for side in offsets]
        self._table = table
        used = (name for s in (*sides, *offsets) if s for name in s.uses.values)
        self.columns = [name for name in dict.fromkeys(used) if name in table]
        matrices = [terms.fit(table) for terms in self.terms if terms]
        if not all(matrix.shape[1] for matrix in matrices):
            raise SvyeffError("The formula has no terms. Write '~ 1' for an intercept alone.")
        names = [terms.names for terms in self.terms if terms]
        self.bases = [Basis(*pair) for pair in zip(matrices, names, strict=True)]
        every = [name for own in names for name in own] + ["offset"] * bool(offsets)
        self.covariate_names = tuple(dict.fromkeys(every))
        self._distinct = [every.index(name) for name in self.covariate_names]
        self.frame_columns = list(dict.fromkeys([*self.columns, *other_columns]))
        self.sample_rows = self._rows(table, matrices, "the sample")

    def _rows(self, table: pd.DataFrame, matrices: list[Array], place: str) -> Rows:
        offset = sum((column.numbers(table, place) for column in self._offsets), 0.0)
        columns = [*matrices, *([np.asarray(offset)[:, None]] if self._offsets else [])]
        covariates = columns[0] if len(columns) == 1 else np.hstack(columns)[:, self._distinct]
        white = (basis.apply(m) for basis, m in zip(self.bases, matrices, strict=True))
        blocks = (next(white) if t else np.ones((len(table), 1)) for t in self.terms)
        return Rows(covariates, tuple(blocks), offset, lambda: table)

    def rows(self, table: pd.DataFrame, place: str) -> Rows:
        """The rows of a table that `conformed` returned."""
        return self._rows(table, [t.matrix(table, place) for t in self.terms if t], place)

    def conformed(self, data: pd.DataFrame, columns: Sequence[str], place: str) -> pd.DataFrame:
        if self._depends_on_other_rows:
            raise SvyeffError(
                "A term of the formula depends on the other rows, as x - x.mean() does, "
                f"so it would mean something else in {place}. Use center(), scale() or "
                "bs(), which remember the sample, or compute the column first."
            )
        return conform(data, self._table, columns, place)

    @cached_property
    def _depends_on_other_rows(self) -> bool:
        sides = [terms.side for terms in self.terms if terms] + [c.side for c in self._offsets]
        if all(
            set(side.uses.values) <= side.uses.bare and not side.uses.functions for side in sides
        ):
            return False
        some = slice(0, min(len(self._table) // 3, 50) + 1)
        alone = self.rows(self._table.iloc[some], "the sample").covariates
        return not np.allclose(alone, self.sample_rows.covariates[some], 1e-9, 0)
