"""One variable of a model, and the columns that code it."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, SvyeffError, TooFewRows, counted, labels, quoted, suggestion, tidy
from svyeff._base.sizes import refuse_too_large
from svyeff._expressions import foreign, spelling, tree
from svyeff._expressions.evaluate import Expression, Namespace, columns_in
from svyeff._expressions.tree import Node
from svyeff._expressions.values import Vector
from svyeff._expressions.variables import gaps_of

SAMPLE = "the sample"
_WRAPPERS = ("C", "I", "factor", "as.factor", "relevel", "addNA")  # which a label can do without


class NoValue(SvyeffError):
    """Other rows have a gap, or a level that the sample lacks."""


class UnseenLevel(NoValue):
    """Other rows have a level that the sample lacks."""


class Variable:
    """An expression that must have a value in every row: a response, an offset, a term."""

    def __init__(self, node: Node, namespace: Namespace, table: pd.DataFrame) -> None:
        self.expression = Expression(node, namespace)
        self.name = spelling.label(node, table.columns)
        self.columns = columns_in(node, table.columns)
        bare = node.children()[-1] if tree.called(node) == "I" else node
        name = bare.name if isinstance(bare, tree.Name) and bare.name in table else None
        if name and labels.refuse_numbers_as_text(tidy.values_of(table[name]), name):
            namespace.messages.warn(
                f"Column {name!r} holds digits as text, and is treated as labels. "
                f"Write C({name}) to confirm, or convert it with pandas.to_numeric."
            )
        elif name and labels.are_dates_as_text(tidy.values_of(table[name])):
            namespace.messages.warn(
                f"Column {name!r} holds dates as text, and is treated as labels. Write C({name}) "
                "to confirm, or convert it with pandas.to_datetime and make it a number of days."
            )

    def vector(self, table: pd.DataFrame, place: str = SAMPLE) -> Vector:
        vector = self.expression(table)
        values = vector.values
        if values.dtype.kind in "mM":
            raise SvyeffError(
                f"{self.name!r} holds dates or durations. Make it a number first, such as "
                "days since a start date."
            )
        if values.dtype.kind != "f":
            bad = vector.missing() if not isinstance(values, np.ndarray) else None
        elif np.isfinite(values.sum(dtype=float)):
            bad = None
        else:
            bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if bad is not None and bad.any():
            raise self._undefined(table, int(bad.sum()), place)
        return vector

    def _undefined(self, table: pd.DataFrame, rows: int, place: str) -> SvyeffError:
        if place != SAMPLE and (gaps := gaps_of(self.expression, table)):
            return NoValue(
                f"Column {quoted(gaps)} has missing values in {place}. Fill them in, or leave "
                "that column out of the model."
            )
        return SvyeffError(
            f"{self.name} is infinite or undefined in {counted(rows, 'row')} of {place}, as the "
            "log of zero or a value outside every bin is. Recode the values, use log1p, or "
            "leave the rows out with design.subset()."
        )

    def values(self, table: pd.DataFrame, place: str = SAMPLE) -> Any:
        """Floats, or a Categorical if it is labels."""
        vector = self.vector(table, place)
        if len(vector.keys) > 1:
            raise SvyeffError(f"{self.name} must be one column here, not {len(vector.keys)}.")
        return (
            vector.values if tidy.is_labels(vector.values) else tidy.floats(vector.values).ravel()
        )

    def numbers(self, table: pd.DataFrame, place: str = SAMPLE) -> Array:
        values = self.values(table, place)
        if tidy.is_labels(values):
            raise SvyeffError(
                f"{self.name!r} holds the labels {quoted(values.categories)}, where "
                "numbers are needed. Recode it as a number."
            )
        return values


class Factor(Variable):
    """A variable in a model matrix. The sample fixes its levels and their coding.

    Its coded form is each row's level, by number, or else a matrix of floats.
    """

    def __init__(self, node: Node, namespace: Namespace, table: pd.DataFrame) -> None:
        super().__init__(node, namespace, table)
        self.levels: list[Any] = []
        self.is_logical = self.spans_intercept = False
        self.reference = 0  # the level that the others are measured from
        self._keys: tuple[Any, ...] = ()
        self._contrasts: Any = None

    def learn(self, table: pd.DataFrame, as_working: bool) -> Array:
        vector = self.vector(table)
        self._keys, self.is_logical = vector.keys, vector.values.dtype.kind == "b"
        if self.is_logical:
            self.levels, self.spans_intercept = [False, True], True
        elif tidy.is_labels(vector.values):
            levels = vector.values.categories if as_working else labels.occurring(vector.values)
            self.levels = list(levels)
            refuse_too_large(f"The term {self.name}", len(self.levels), len(table))
            given, self.spans_intercept = vector.contrasts or (None, True)
            self._contrasts = None if given is None else self._read_contrasts(given, vector)
            self._mention_reference(vector.values.categories[0], given is None)
        return self._coded(vector, SAMPLE)

    def _mention_reference(self, first: Any, is_treatment: bool) -> None:
        if is_treatment and first != self.levels[0] and len(self.levels) > 1:
            messages = self.expression.namespace.messages
            chosen = tree.called(self.expression.node) == "relevel"
            (messages.warn if chosen else messages.note)(
                f"No row in the fit has the level {first!r} of {self.name}, so "
                f"{self.levels[0]!r} is its reference level.",
                f"reference of {self.name}",
            )

    def _read_contrasts(self, given: Any, vector: Vector) -> Any:
        registry = foreign.formulaic_name("contr")
        given = given() if callable(given) else given
        if not hasattr(given, "get_coding_matrix"):
            given = registry.custom(given)
        if isinstance(given, registry.treatment):
            if type(given.base).__module__.split(".")[0] != "formulaic":  # a base was given
                base = labels.cleaned(given.base)
                (place,) = labels.positions([base], self.levels)
                if place < 0:
                    declared = labels.positions([base], vector.values.categories)[0] >= 0
                    known = [base] if declared else self.levels
                    raise (TooFewRows if declared else SvyeffError)(
                        f"The reference level {base!r} of {self.name} is not among its levels in "
                        f"these rows, {quoted(self.levels, 12)}. "
                        + ("" if declared else suggestion(base, known) or "Choose one of them.")
                    )
                given = copy.copy(given)
                given.base = self.levels[place]
            self.reference = self.levels.index(given.get_drop_field(self.levels, False))
        self.spans_intercept &= given.get_spans_intercept(self.levels, False)
        return given

    def coded(self, table: pd.DataFrame, place: str) -> Array:
        return self._coded(self.vector(table, place), place)

    def _coded(self, vector: Vector, place: str) -> Array:
        values = vector.values
        if self.is_logical or not self.levels:
            if tidy.is_labels(values):
                raise SvyeffError(f"{self.name} is numbers in the sample, but labels in {place}.")
            floats = tidy.floats(values)
            return (
                floats.astype(np.intp)
                if self.is_logical
                else floats.reshape(len(floats), max(len(self._keys), 1))
            )
        values = tidy.as_labels(values)
        codes = labels.codes_among(values, self.levels)
        return self._with_unseen(codes, values, place) if (codes < 0).any() else codes

    def _with_unseen(self, codes: Array, values: pd.Categorical, place: str) -> Array:
        unseen = labels.occurring(values[codes < 0])
        mend = suggestion(unseen[0], [level for level in self.levels if isinstance(level, str)])
        raise UnseenLevel(
            f"{self.name!r} has the level {quoted(unseen)} in {place}, which the sample "
            "lacks, so the model has no coefficient for it. Merge it with another level in "
            f"both, or check its spelling and type. {mend}".strip()
        )

    @property
    def width(self) -> int:
        return len(self.levels) or len(self._keys) or 1

    def coding(self, reduced: bool) -> tuple[list[str], Array | None]:
        """The names of its columns, and for labels each level's values in them."""
        if not self.levels:
            return [f"{self.name}[{key}]" for key in self._keys] or [self.name], None
        if self._contrasts is None:
            form = "{name}" if self.is_logical else "{name}[T.{field}]"
            form, fields = form if reduced else "{name}[{field}]", self.levels[reduced:]
            matrix = np.eye(len(self.levels))[:, reduced:]
        elif len(self.levels) == 1 and reduced:
            return [], np.zeros((1, 0))
        else:
            try:
                coding = self._contrasts.get_coding_matrix(self.levels, reduced)
            except ValueError as error:
                raise SvyeffError(f"The contrasts of {self.name} do not fit: {error}") from error
            form = self._contrasts.get_factor_format(self.levels, reduced)
            fields = self._contrasts.get_coding_column_names(self.levels, reduced)
            matrix = coding.to_numpy(dtype=float)
        return [form.format(name=self.name, field=field) for field in fields], matrix

    def printed(self, reduced: bool, renames: Mapping[str, str]) -> list[str]:
        """Labels for the columns of `coding`, which name any reference level."""
        node = self.expression.node
        while isinstance(node, tree.Call) and tree.called(node) in _WRAPPERS and node.arguments:
            node = node.arguments[0]
        bare = node.name if isinstance(node, tree.Name) else " ".join(node.text.split())
        title = renames.get(self.name, renames.get(bare, bare))
        names, matrix = self.coding(reduced)
        if matrix is None or not (
            np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=0) == 1).all()
        ):
            return [title + name.removeprefix(self.name) for name in names]
        if self.is_logical and reduced and not self.reference:
            return [title]
        against = f" vs {self.levels[self.reference]}" * reduced
        return [f"{title}: {self.levels[j]}{against}" for j in matrix.argmax(axis=0)]
