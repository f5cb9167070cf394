"""Keeps released parameter names working: a table with g[T.2] also answers to g[T.2.0]."""

import weakref
from typing import Any, TypeVar

import pandas as pd

from svyeff._expressions.spelling import Spellings

T = TypeVar("T", pd.Series, pd.DataFrame)


def named(table: T, event: str = "") -> T:
    """The table, headed by the event that it is about, if there is one."""
    for axis in table.axes:
        if any("[" in name or "=" in name for name in axis if isinstance(name, str)):
            _accept_spellings(axis)
    if event and isinstance(table, pd.DataFrame):
        table.columns.name = event
    return table


def _accept_spellings(index: pd.Index) -> None:
    """Patches one Index. A subclass would not compare equal to the user's own indexes."""
    held: Any = weakref.proxy(index)
    kind = type(index)
    names = [name for name in index if isinstance(name, str)]

    def meant(keys: Any) -> list[Any]:
        spellings = Spellings(names)
        return [(isinstance(key, str) and spellings.meant(key)) or key for key in keys]

    def get_loc(key: Any) -> Any:
        return kind.get_loc(
            held, key if not isinstance(key, str) or key in held else meant([key])[0]
        )

    def get_indexer_for(keys: Any) -> Any:
        return kind.get_indexer_for(held, meant(keys))

    index.get_loc, index.get_indexer_for = get_loc, get_indexer_for
