"""Model matrices that come out the same on the sample, a frame and new data."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from svyeff._base import Array, SvyeffError, TooFewRows, quoted, tall
from svyeff._base.sizes import MAX_COLUMNS, refuse_too_large
from svyeff._expressions.evaluate import Namespace
from svyeff._expressions.tree import Node
from svyeff._formula.coding import Block, blocks_of_terms, with_lost_margins
from svyeff._formula.factor import SAMPLE, Factor
from svyeff._formula.storage import stored
from svyeff._formula.terms import Side


class Terms:
    """The right side of a formula. `fit` fixes its levels, knots and centres."""

    factor_class, allows_constants = Factor, False

    def __init__(self, side: Side, namespace: Namespace) -> None:
        self.side, self._namespace = side, namespace
        self.factors: list[Factor] = []
        self.names: list[str] = []
        self.term_columns: dict[str, list[int]] = {}
        self._blocks: list[Block] = []
        self._codings: dict[tuple[int, bool | None], tuple[list[str], Array | None]] = {}

    def fit(self, table: pd.DataFrame, as_working: bool = False, is_kept: bool = False) -> Array:
        """Learn the coding from the sample, and return its matrix.

        A working model may be fitted to part of the sample, so it keeps every declared level.
        A large matrix that `is_kept` comes as a `Tall`.
        """
        side, rows = self.side, len(table)
        side.refuse_too_large(rows)
        for text in side.doubts:
            self._namespace.messages.warn(text)
        self.factors = [self.factor_class(node, self._namespace, table) for node in side.factors]
        coded = [factor.learn(table, as_working) for factor in self.factors]
        number = {node: j for j, node in enumerate(side.factors)}
        terms = [tuple(number[node] for node in term) for term in side.terms]
        by_term = self._blocks_within_limits(terms, rows)
        if lost := [self._label(terms[j]) for j in with_lost_margins(by_term, side.intercept)]:
            self._namespace.messages.warn(
                f"As in R, {quoted(lost)} has no column for a reference level, whose effect is "
                "thus fixed at zero, because a lower-order term is absent. Write * for : to add it."
            )
        if side.intercept:
            self.names, self.term_columns, self._blocks = ["Intercept"], {"Intercept": [0]}, [()]
        for term, blocks in zip(terms, by_term, strict=True):
            start = len(self.names)
            for block in blocks:
                parts = product(*(self._coding(part)[0] for part in reversed(block)))
                self.names += [":".join(reversed(pieces)) or "Intercept" for pieces in parts]
            self._blocks += blocks
            if len(self.names) > start:
                self.term_columns[self._label(term)] = list(range(start, len(self.names)))
            elif blocks and not self.allows_constants:
                raise TooFewRows(
                    f"{self._label(term)!r} has only one level in these rows, so it is constant. "
                    "Remove it from the formula."
                )
        if len(set(self.names)) < len(self.names):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise SvyeffError(
                f"Two columns of the model are named {twice!r}. Remove or rename one."
            )
        return self._assembled(coded, rows, is_kept)

    def printed(self, renames: Mapping[str, str]) -> list[str]:
        """A label fit to print for each of `names`."""
        found = []
        for block in self._blocks:
            parts = (self.factors[j].printed(bool(reduced), renames) for j, reduced in block[::-1])
            for pieces in product(*parts):
                bracketed = (f"({p})" if " " in p and len(pieces) > 1 else p for p in pieces[::-1])
                found.append(" \u00d7 ".join(bracketed) or "Intercept")
        return found

    def _label(self, term: Sequence[int]) -> str:
        return ":".join(self.factors[j].name for j in term)

    def _blocks_within_limits(self, terms: list[tuple[int, ...]], rows: int) -> list[list[Block]]:
        """Counts the columns before any is built."""
        widths = [factor.width for factor in self.factors]
        spans = [factor.spans_intercept for factor in self.factors]
        for term in terms:
            cells = math.prod(max(widths[j], 2 * spans[j]) for j in term)
            refuse_too_large(f"The term {self._label(term)}", cells, rows)
        by_term = blocks_of_terms(terms, spans, self.side.intercept)
        blocks = (block for of_term in by_term for block in of_term)
        columns = sum(
            math.prod(widths[j] - bool(reduced) for j, reduced in block) for block in blocks
        )
        refuse_too_large("The model", columns + self.side.intercept, rows, MAX_COLUMNS)
        return by_term

    def _coding(self, part: tuple[int, bool | None]) -> tuple[list[str], Array | None]:
        if part not in self._codings:
            self._codings[part] = self.factors[part[0]].coding(bool(part[1]))
        return self._codings[part]

    def matrix(
        self,
        table: pd.DataFrame,
        place: str = SAMPLE,
        fixed: Mapping[Node, Array] | None = None,
        is_kept: bool = False,
    ) -> Array:
        """The matrix on other rows. `fixed` gives some factors' coded values."""
        given = [(fixed or {}).get(node) for node in self.side.factors]
        pairs = zip(self.factors, given, strict=True)
        coded = [
            factor.coded(table, place) if preset is None else preset for factor, preset in pairs
        ]
        return self._assembled(coded, len(table), is_kept)

    def _assembled(self, coded: Sequence[Array], rows: int, is_kept: bool) -> Array:
        """The matrix, from each factor's coded form."""
        if is_kept and self.names and rows * len(self.names) >= tall.MIN_CELLS:
            blocks = [[(coded[p[0]], self._coding(p)[1]) for p in block] for block in self._blocks]
            return stored(blocks, rows, len(self.names))
        matrix = np.empty((rows, len(self.names)), order="F")
        columns = (column for block in self._blocks for column in self._columns(block, coded))
        for position, column in enumerate(columns):
            matrix[:, position] = column
        return matrix

    def _columns(self, block: Block, coded: Sequence[Array]) -> Iterator[Array | float]:
        """The products of the factors' columns, the first factor varying fastest."""
        if not block:
            yield 1.0
            return
        values, coding = coded[block[-1][0]], self._coding(block[-1])[1]
        for j in range((values if coding is None else coding).shape[1]):
            if coding is None:
                last = values[:, j]
            else:  # each row's level, or its chance of each
                last = coding[:, j].take(values) if values.ndim == 1 else values @ coding[:, j]
            if len(block) == 1:
                yield last
            else:
                yield from (last * column for column in self._columns(block[:-1], coded))
