"""Turns tables into `Rows`: the linear predictors of a model, as the sample fixed them."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from svyeff._base import Array, Rows, SvyeffError, quoted, tidy
from svyeff._base.arrays import group_sums
from svyeff._base.tall import Tall
from svyeff._expressions.conform import conform
from svyeff._expressions.evaluate import Namespace
from svyeff._expressions.tree import Node
from svyeff._expressions.variables import gaps_of
from svyeff._formula.basis import Basis
from svyeff._formula.factor import SAMPLE, Variable
from svyeff._formula.matrix import Terms
from svyeff._formula.terms import Side


class Listing(NamedTuple):
    """Every parameter that a formula implies, whether or not the model has it."""

    names: list[str]
    places: list[int | None]  # among the model's parameters; None if it has no estimate
    infinite: list[bool]

    def without_first(self) -> "Listing":
        return Listing(self.names[1:], self.places[1:], self.infinite[1:])

    def joined(self, other: "Listing", start: int) -> "Listing":
        places = [None if place is None else start + place for place in other.places]
        return Listing(
            self.names + other.names, self.places + places, self.infinite + other.infinite
        )


class Layout:
    """`sides` has a formula for each linear predictor, or None for a constant.

    A frame must also hold `other_columns`, which the working models read. With
    `copies`, that many predictors share one formula.
    """

    def __init__(
        self,
        sides: Sequence[Side | None],
        offsets: Sequence[Node],
        table: pd.DataFrame,
        namespace: Namespace,
        other_columns: Sequence[str] = (),
        copies: int = 1,
        terms_class: type[Terms] = Terms,
    ) -> None:
        self._copies = copies
        self.terms = [None if side is None else terms_class(side, namespace) for side in sides]
        self.modelled = [terms for terms in self.terms if terms]
        self.offsets = [Variable(node, namespace, table) for node in offsets]
        self.table = table
        matrices = [terms.fit(table, is_kept=True) for terms in self.modelled]
        if not all(matrix.shape[1] for matrix in matrices):
            raise SvyeffError("The formula has no terms. Write '~ 1' for an intercept alone.")
        self.variables = [*(f for terms in self.modelled for f in terms.factors), *self.offsets]
        self.columns = list(dict.fromkeys(name for v in self.variables for name in v.columns))
        self.frame_columns = list(dict.fromkeys([*self.columns, *other_columns]))
        self.infinite: list[list[str]] = [[] for _ in matrices]  # see `without`
        self._absorbed: list[int] = []
        self.fix_bases(table, matrices)

    @property
    def absorbed(self) -> list[str]:
        return [self.modelled[0].names[j] for j in self._absorbed]

    def absorb(self, groups: Array) -> list[str]:
        """Leave out the columns that a constant for each group stands for, and name them."""
        terms, matrix = self.modelled[0], np.array(self.matrices(self.table, SAMPLE)[0])
        means = group_sums(matrix, groups, groups.max() + 1) / np.bincount(groups)[:, None]
        for column, centres in zip(matrix.T[1:], means.T[1:], strict=True):
            size = np.abs(column).max()
            column -= centres[groups]
            column *= np.abs(column).max() > 1e-12 * size
        left_out = {*self.bases[0].relations, *self._absorbed}
        if new := sorted({*Basis(matrix, terms.names).relations} - left_out):
            self._absorbed = [*self._absorbed, *new]
            self.fix_bases(self.table, self.matrices(self.table, SAMPLE))
        return [terms.names[j] for j in new]

    def fix_bases(self, table: pd.DataFrame, matrices: list[Array]) -> None:
        """Fix the bases on these rows."""
        self.bases = [
            Basis(m, terms.names, self._absorbed)
            for m, terms in zip(matrices, self.modelled, strict=True)
        ]
        every = [name for basis in self.bases for name in basis.names]
        every += ["offset"] * bool(self.offsets)
        self.covariate_names = tuple(dict.fromkeys(every))
        self._distinct = [every.index(name) for name in self.covariate_names]
        self.sample_rows = self.rows_from(table, matrices, self.offset(table, SAMPLE))

    def without(self, separated: Array) -> "Layout":
        """The same model on the other rows. What only these rows fixed is `infinite`."""
        layout, table = copy.copy(self), self.table[~separated].reset_index(drop=True)
        layout.fix_bases(table, [terms.matrix(table, is_kept=True) for terms in self.modelled])
        layout.infinite = []
        for terms, old, new, known in zip(
            self.modelled, self.bases, layout.bases, self.infinite, strict=True
        ):
            lost = [
                relation != 0 for j, relation in new.relations.items() if j not in old.relations
            ]
            names = np.array(terms.names)[np.any(lost, axis=0)].tolist() if lost else []
            layout.infinite.append(list(dict.fromkeys([*known, *names])))
        return layout

    def listing(self, which: int, prefix: str = "") -> Listing:
        """Every column of one linear predictor, with the place of any that has an estimate."""
        names = self.modelled[which].names
        infinite = [name in self.infinite[which] for name in names]
        place = {j: k for k, j in enumerate(self.bases[which].kept) if not infinite[j]}
        return Listing(
            [prefix + n for n in names], [place.get(j) for j in range(len(names))], infinite
        )

    def aliasing(self) -> list[str]:
        """Why each aliased column is, in words."""
        reasons = []
        for terms, basis in zip(self.modelled, self.bases, strict=True):
            for j, relation in basis.relations.items():
                partners = [terms.names[k] for k in np.flatnonzero(relation) if k != j]
                others = [name for name in partners if name != "Intercept"]
                cause = "constant" if partners else "zero in every row, as in an empty cell"
                cause = f"collinear with {quoted(others)}" if others else cause
                reasons.append(f"{terms.names[j]!r} is {cause}")
        return reasons

    def matrices(
        self,
        table: pd.DataFrame,
        place: str,
        fixed: Mapping[Node, Array] | None = None,
        is_kept: bool = False,
    ) -> list[Array]:
        """Each predictor's whole matrix. `fixed` gives some factors' coded values."""
        return [terms.matrix(table, place, fixed, is_kept) for terms in self.modelled]

    def offset(self, table: pd.DataFrame, place: str) -> Array | float:
        return sum((variable.numbers(table, place) for variable in self.offsets), 0.0)

    def rows_from(self, table: pd.DataFrame, matrices: list[Array], offset: Array | float) -> Rows:
        matrices = [basis.reduced(m) for basis, m in zip(self.bases, matrices, strict=True)]
        columns = [*matrices, *([np.asarray(offset)[:, None]] if self.offsets else [])]
        if self.offsets and isinstance(matrices[0], Tall) and len(matrices) == 1:
            columns = [matrices[0].beside(np.asarray(offset))[:, self._distinct]]
        covariates = columns[0] if len(columns) == 1 else np.hstack(columns)[:, self._distinct]
        white = (basis.apply(m) for basis, m in zip(self.bases, matrices, strict=True))
        blocks = (
            next(white) if t else np.broadcast_to(1.0, (len(covariates), 1)) for t in self.terms
        )
        return Rows(covariates, tuple(blocks) * self._copies, offset, lambda: table)

    def rows(self, table: pd.DataFrame, place: str, is_kept: bool = False) -> Rows:
        """The rows of a table that is typed like the sample's."""
        self.refuse_row_dependence(place)
        matrices = self.matrices(table, place, is_kept=is_kept)
        return self.rows_from(table, matrices, self.offset(table, place))

    def undetermined(self, matrices: list[Array]) -> Array:
        """The rows for which the model has no estimate, as in an empty cell."""
        return np.any(
            [b.undetermined(m) for b, m in zip(self.bases, matrices, strict=True)], axis=0
        )

    def conformed(self, data: pd.DataFrame, columns: Sequence[str], place: str) -> pd.DataFrame:
        return conform(tidy.as_pandas(data, place), self.table, columns, place)

    def incomplete(self, table: pd.DataFrame) -> Array:
        """The rows where missing values leave a term without a value."""
        gaps = [mask for v in self.variables for mask in gaps_of(v.expression, table).values()]
        return np.any([np.zeros(len(table), dtype=bool), *gaps], axis=0)

    def refuse_row_dependence(self, place: str) -> None:
        if self._row_dependent:
            raise SvyeffError(
                f"{quoted(self._row_dependent)} depends on the other rows, as a rank does, so it "
                f"would mean something else in {place}. Use center(), scale(), cut() or bs(), "
                "which remember the sample, or compute the column first."
            )

    @cached_property
    def _row_dependent(self) -> list[str]:
        return [v.name for v in self.variables if v.expression.depends_on_other_rows(self.table)]
