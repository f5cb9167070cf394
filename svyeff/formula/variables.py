"""Finds what a formula's names refer to, and prepares those columns."""

import builtins
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

from svyeff import tidy
from svyeff.arrays import Array
from svyeff.errors import Messages, SvyeffError, listing, unknown_column
from svyeff.formula.parse import RESPONSE, Uses


@stateful_transform
def _spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    # A frame nearly always reaches past the sample; R continues the end pieces.
    options.setdefault("extrapolation", "extend")
    return basis_spline(x, *args, _state=_state, **options)


FUNCTIONS: dict[str, Any] = {
    "bs": _spline,
    "factor": TRANSFORMS["C"],
    "offset": TRANSFORMS["I"],
    "ifelse": np.where,
    "pmax": np.maximum,
    "pmin": np.minimum,
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "sin", "cos")},
}


@dataclass
class Variables:
    """The columns and the caller's objects that some formulas use."""

    uses: Uses = field(default_factory=Uses)
    columns: dict[str, Any] = field(default_factory=dict)
    namespace: dict[str, Any] = field(default_factory=dict)

    def add(self, uses: Uses, data: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        """Look up more names: in the data first, then among the caller's variables."""
        self.uses |= uses
        for name in uses.values:
            if name in self.columns or name == RESPONSE:
                continue
            if name in data.columns:
                self.columns[name] = tidy.plain_column(data[name])
            elif name in scope and _is_column(scope[name], len(data)):
                column = tidy.aligned(scope[name], data.index, repr(name))
                self.columns[name] = tidy.plain_column(column)
            elif name in scope and name not in uses.bare:
                self.namespace[name] = scope[name]
            elif name in uses.bare or not _is_built_in(name):
                raise unknown_column(name, data.columns, "in the formula")
        for name in uses.functions:
            if callable(scope.get(name)) and name not in ("C", "I"):
                self.namespace[name] = scope[name]
            elif not _is_built_in(name):
                raise SvyeffError(
                    f"The formula calls {name}(), which is not defined. Define or "
                    "import it, or compute the column first."
                )

    def missing(self) -> dict[str, Array]:
        """The rows without a value, for each column that has any."""
        found = {name: pd.isna(values) for name, values in self.columns.items()}
        return {name: gaps for name, gaps in found.items() if gaps.any()}

    def table(self, rows: Array | None, size: int, messages: Messages) -> pd.DataFrame:
        """The chosen rows, on a fresh index, with labels as categories that occur."""
        prepared = {}
        for name, values in self.columns.items():
            values = values if rows is None else values[rows]
            quantity = name in self.uses.quantities
            if quantity and values.dtype.kind in "mM":
                raise SvyeffError(
                    f"Column {name!r} holds dates or durations. Make it a number "
                    "first, such as days since a start date."
                )
            if quantity and tidy.refuse_numbers_as_text(values, name):
                messages.warn(
                    f"Column {name!r} holds digits as text, and is treated as labels. "
                    f"Write C({name}) to confirm, or convert it with pandas.to_numeric."
                )
            if tidy.is_labels(values):
                values = tidy.as_categories(values)
            elif values.dtype.kind == "b" and name in self.uses.added:
                values = values.astype(float)
            prepared[name] = _typed(values, name in self.uses.categories)
        return pd.DataFrame(prepared, index=pd.RangeIndex(size), copy=False)


def _is_built_in(name: str) -> bool:
    return name in FUNCTIONS or name in TRANSFORMS or hasattr(builtins, name)


def _is_column(value: Any, rows: int) -> bool:
    sequence = isinstance(value, np.ndarray | pd.Series | pd.Categorical | list)
    return sequence and np.ndim(value) == 1 and len(value) == rows


def _typed(values: Any, as_labels: bool) -> Any:
    """Integers overflow silently in powers, so only labels stay whole."""
    if values.dtype.kind == "i" and not as_labels:
        return values.astype(float)
    return values


def conform(
    data: pd.DataFrame, template: pd.DataFrame, names: Iterable[str], place: str
) -> pd.DataFrame:
    """Other rows (a frame, new data) with the sample's types and levels."""
    prepared = {}
    for name in names:
        if name not in data.columns:
            raise unknown_column(name, data.columns, "needed by the model", place)
        values, model = tidy.plain_column(data[name]), template[name].dtype
        if pd.isna(values).any():
            raise SvyeffError(
                f"Column {name!r} has missing values in {place}. Fill them in, or "
                "leave that column out of the model."
            )
        if isinstance(model, pd.CategoricalDtype):
            codes = model.categories.get_indexer(values)
            if (codes < 0).any():
                raise unseen_levels(name, pd.unique(values[codes < 0]), place)
            values = pd.Categorical.from_codes(codes, dtype=model)
        elif tidy.is_labels(values):
            values = tidy.numbers(pd.Series(np.asarray(values)), f"Column {name!r} in {place}")
        elif model.kind == "f":
            values = values.astype(float, copy=False)
        prepared[name] = values
    return pd.DataFrame(prepared, index=pd.RangeIndex(len(data)), copy=False)


def unseen_levels(name: str, levels: Iterable[Any], place: str) -> SvyeffError:
    return SvyeffError(
        f"{name!r} has the level {listing(levels)} in {place}, which the sample lacks, "
        "so the model has no coefficient for it. Merge it with another level in both, "
        "or check its spelling and type."
    )
