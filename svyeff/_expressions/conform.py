"""Gives other rows (a frame, new data) the types and levels of the sample's columns."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Messages, SvyeffError, labels, quoted, tidy, unknown_column

_TRUTHS = {"true": 1.0, "false": 0.0}


def conform(
    data: pd.DataFrame,
    template: pd.DataFrame,
    names: Iterable[str],
    place: str,
    messages: Messages | None = None,
    untyped: Collection[str] = (),
) -> pd.DataFrame:
    """Plain columns on a fresh index. The `untyped` ones are text that stands for anything."""
    prepared = {}
    for name in names:
        if name not in data.columns:
            if name.startswith("@"):
                raise SvyeffError(
                    f"The formula takes {name[1:]} from your code, which has no values for "
                    f"{place}. Make it a column of both."
                )
            raise unknown_column(name, data.columns, "needed by the model", place)
        values = tidy.plain_column(data[name], messages, place)
        model = tidy.values_of(template[name])
        if tidy.is_labels(model):
            values = _as_labels(tidy.as_labels(values), model, name in untyped)
        elif tidy.is_labels(values):
            values = _from_labels(values, model, name in untyped, f"Column {name!r} in {place}")
        elif (values.dtype.kind in "mM") != (model.dtype.kind in "mM") and not pd.isna(
            values
        ).all():
            raise SvyeffError(
                f"Column {name!r} holds dates in only one of the sample and {place}. Give both "
                "the same type."
            )
        elif model.dtype.kind == "b" != values.dtype.kind:
            values = _as_logical(tidy.floats(values), f"Column {name!r} in {place}")
        elif values.dtype.kind == "b" != model.dtype.kind:
            values = tidy.floats(values)
        prepared[name] = values
    return pd.DataFrame(prepared, index=pd.RangeIndex(len(data)), copy=False)


def _as_labels(values: pd.Categorical, model: pd.Categorical, untyped: bool) -> pd.Categorical:
    """The sample's levels keep their places; any others follow them."""
    levels, names = list(model.categories), list(values.categories)
    if untyped and all(isinstance(level, int | float) for level in levels):
        names = [_parsed(text) for text in names]
        names = [bool(label) for label in names] if isinstance(levels[0], bool) else names
    values = labels.relabelled(values.codes, names)
    present = labels.occurring(values)
    levels += [present[j] for j in np.flatnonzero(labels.positions(present, levels) < 0)]
    codes = labels.codes_among(values, levels)
    return labels.categorical(codes, levels, labels.is_text(model), model.ordered)


def _parsed(text: str) -> Any:
    try:
        return int(text)
    except ValueError:
        try:
            return labels.cleaned(float(_TRUTHS.get(text.lower(), text)))
        except ValueError:
            return text


def _from_labels(values: pd.Categorical, model: Any, untyped: bool, description: str) -> Any:
    """Numbers, booleans or dates that were stored as labels."""
    levels = list(values.categories)
    if model.dtype.kind == "M" and (untyped or all(hasattr(level, "year") for level in levels)):
        return pd.to_datetime(levels, format="ISO8601" if untyped else None).array.take(
            values.codes, allow_fill=True
        )
    levels = [_parsed(level) for level in levels] if untyped else levels
    if model.dtype.kind in "mM" or not all(isinstance(x, int | float | None) for x in levels):
        raise SvyeffError(
            f"{description} holds text or labels, such as {quoted(levels, 3)}, but the sample's "
            "does not. Convert it, with pandas.to_numeric say."
        )
    if None in levels or (values.codes < 0).any() or model.dtype.kind == "b":
        numbers = np.array([*levels, None], dtype=float)[values.codes]
        return _as_logical(numbers, description) if model.dtype.kind == "b" else numbers
    return np.array(levels)[values.codes]


def _as_logical(numbers: Any, description: str) -> Any:
    if len(odd := np.setdiff1d(numbers[~np.isnan(numbers)], [0, 1])):
        raise SvyeffError(
            f"{description} holds {quoted(odd, 3)}, but the sample's is True or False. Give "
            "both the same coding."
        )
    return tidy.logical(numbers)
