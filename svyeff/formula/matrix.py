"""Model matrices that come out the same on the sample, a frame and new data."""

import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from svyeff import tidy
from svyeff.arrays import Array
from svyeff.errors import SvyeffError, counted, listing, unknown_column
from svyeff.formula.parse import Side, factor_uses
from svyeff.formula.variables import FUNCTIONS, unseen_levels

MOST_COLUMNS = 2_000
MOST_CELLS = 500_000_000


class Terms:
    """The right side of a formula. Its first use fixes levels, knots and centres."""

    def __init__(self, side: Side, namespace: Mapping[str, Any]) -> None:
        self.side = side
        self.namespace = dict(namespace)
        self.names: list[str] = []
        self.term_columns: dict[str, list[int]] = {}
        self._spec: Any = None
        self._state: dict[str, Any] = {}

    def fit(self, data: pd.DataFrame) -> Array:
        """Learn the encoding from the sample, and return its matrix."""
        _refuse_too_wide(self.side, data)
        if (matrix := self._numeric_matrix(data)) is not None:
            labels = [_label(term) for term in self.side.terms]
            self.names = labels
            self.term_columns = {label: [j] for j, label in enumerate(labels)}
        else:
            self._spec = ModelSpec(self.side.formula(), na_action="raise")
            built = self._materialize(data, "the sample")
            self._spec = built.model_spec
            self.names = [str(name) for name in self._spec.column_names]
            self.term_columns = {
                _label(term): list(columns) for term, columns in self._spec.term_indices.items()
            }
            _refuse_single_level(self.term_columns)
            matrix = _floats(built)
        return _finite(matrix, self.names, "the sample")

    def matrix(self, data: pd.DataFrame, place: str = "the sample") -> Array:
        if self._spec is not None:
            return _finite(_floats(self._materialize(data, place)), self.names, place)
        matrix = self._numeric_matrix(data)
        assert matrix is not None
        return _finite(matrix, self.names, place)

    def _numeric_matrix(self, data: pd.DataFrame) -> Array | None:
        """Terms that are each one numeric column need no encoding, and no copies."""
        columns = []
        for term in self.side.terms:
            factor = term.factors[0]
            calls = factor_uses(factor.expr, factor.eval_method.value).functions
            if len(term.factors) > 1 or not set(calls) <= _ELEMENTWISE:
                return None
            values = _evaluate(factor, data, self.namespace, self._state)
            if np.ndim(values) > 1 or np.asarray(values).dtype.kind not in "fib":
                return None
            columns.append(values)
        matrix = np.empty((len(data), len(columns)), order="F")
        for position, values in enumerate(columns):
            matrix[:, position] = values
        return matrix

    def _materialize(self, data: pd.DataFrame, place: str) -> Any:
        context = {**FUNCTIONS, **self.namespace}
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # formulaic would code an unseen level as the baseline.
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return self._spec.get_model_matrix(data, context=context)
            except DataMismatchWarning as mismatch:
                raise self._unseen(data, place) from mismatch
            except (FormulaicError, TypeError, ValueError) as error:
                if undefined := re.search(r"`([^`]*)` contains null", str(error)):
                    raise _undefined(undefined.group(1), "some rows", place) from error
                raise SvyeffError(
                    f"The terms '{self.side}' cannot be computed on {place}: {error}"
                ) from error

    def _unseen(self, data: pd.DataFrame, place: str) -> SvyeffError:
        for term in self.side.terms:
            for factor in term.factors:
                _, state = self._spec.encoder_state.get(factor.expr, (None, {}))
                if "categories" in state:
                    values = _evaluate(factor, data, self.namespace, {})
                    extra = set(np.asarray(values)) - set(state["categories"])
                    if extra:
                        return unseen_levels(factor.expr, sorted(extra, key=str), place)
        return SvyeffError(
            f"A factor in '{self.side}' has a value in {place} that is not among its "
            "levels. List every level, or recode the value."
        )


_ELEMENTWISE = {"I", "log", "log1p", "log2", "log10", "exp", "sqrt", "abs"}


class Column:
    """A term that is one value per row: a response, an offset, a study variable."""

    def __init__(self, side: Side, namespace: Mapping[str, Any]) -> None:
        if len(side.terms) != 1 or len(side.terms[0].factors) != 1:
            raise SvyeffError(
                f"'{side}' must be a single variable here. Wrap arithmetic in I(), as in I(a + b)."
            )
        self.side = side
        self.name = _label(side.terms[0])
        self.namespace = dict(namespace)
        self._state: dict[str, Any] = {}

    def values(self, data: pd.DataFrame, place: str = "the sample") -> Any:
        """Floats, or a Categorical if the term is labels."""
        factor = self.side.terms[0].factors[0]
        values = _evaluate(factor, data, self.namespace, self._state)
        if np.shape(values) != (len(data),):
            raise SvyeffError(
                f"{self.name} must give one value per row, not shape "
                f"{np.shape(values)}. Compute that column first."
            )
        values = tidy.plain_column(pd.Series(getattr(values, "__wrapped__", values)))
        if tidy.is_labels(values) or self.name.startswith(("C(", "factor(")):
            if pd.isna(values).any():
                raise SvyeffError(
                    f"{self.name} gives some rows of {place} no label. Label them all."
                )
            return tidy.as_categories(values)
        return _finite(values.astype(float)[:, None], [self.name], place)[:, 0]

    def numbers(self, data: pd.DataFrame, place: str = "the sample") -> Array:
        values = self.values(data, place)
        if tidy.is_labels(values):
            raise SvyeffError(
                f"{self.name!r} holds the labels {listing(values.categories)}, where "
                "numbers are needed. Recode it as a number."
            )
        return values


def _label(term: Any) -> str:
    text = ":".join(factor.expr for factor in term.factors)
    return "Intercept" if text == "1" else text


def _evaluate(
    factor: Any, data: pd.DataFrame, namespace: Mapping[str, Any], state: dict[str, Any]
) -> Any:
    if factor.eval_method.value == "literal":
        return float(factor.expr)
    if factor.eval_method.value == "lookup":
        if factor.expr not in data.columns:
            raise unknown_column(factor.expr, data.columns, "in the formula")
        return data[factor.expr]
    columns = {name: data[name] for name in factor_uses(factor.expr).values if name in data}
    scope = LayeredMapping(
        LayeredMapping(columns, name="data"), dict(namespace), FUNCTIONS, TRANSFORMS
    )
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(factor.expr, scope, None, state, None)
    except Exception as error:
        labels = [name for name, values in columns.items() if tidy.is_labels(values)]
        hint = f" Column {listing(labels)} holds labels, not numbers." if labels else ""
        raise SvyeffError(f"The term {factor.expr} cannot be computed: {error}.{hint}") from error


def _floats(built: Any) -> Array:
    return np.asfortranarray(built.to_numpy(dtype=float))


def _finite(matrix: Array, names: list[str], place: str) -> Array:
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(matrix.sum(axis=0)))
    if len(suspects):
        rows = int((~np.isfinite(matrix[:, suspects[0]])).sum())
        raise _undefined(names[suspects[0]], counted(rows, "row"), place)
    return matrix


def _undefined(term: str, rows: str, place: str) -> SvyeffError:
    return SvyeffError(
        f"{term} is infinite or undefined in {rows} of {place}, as the log of zero or a value "
        "outside every bin is. Recode the values, use log1p, or leave the rows out with "
        "design.subset()."
    )


def _refuse_single_level(term_columns: dict[str, list[int]]) -> None:
    for term, columns in term_columns.items():
        if not columns:
            raise SvyeffError(
                f"{term!r} has only one level in these rows, so it is constant. "
                "Remove it from the formula."
            )


def _refuse_too_wide(side: Side, data: pd.DataFrame) -> None:
    """Count the dummies before building them."""
    for term in side.each_term():
        levels = [
            data[name].nunique()
            for name in term.uses.values
            if name in data
            and (
                name in term.uses.categories
                or (name in term.uses.quantities and tidy.is_labels(data[name]))
            )
        ]
        columns = math.prod(levels)
        if columns > MOST_COLUMNS or columns * len(data) > MOST_CELLS:
            raise SvyeffError(
                f"The term {term} has {columns:,} levels on {len(data):,} rows. The "
                f"limit is {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells (4 GB). "
                "Group its levels, or give it to the design as psu= or strata=."
            )
