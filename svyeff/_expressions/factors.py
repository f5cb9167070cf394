"""R's functions that make and change labels."""

import itertools
import math
import re
import unicodedata
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svyeff._base import labels as lab
from svyeff._base import quoted
from svyeff._base.sizes import refuse_too_large
from svyeff._expressions import values as v
from svyeff._expressions.registry import function
from svyeff._expressions.values import Meaningless, Vector

_MAX_BINS = 100_000
_R_ESCAPES = re.compile(r"\\.|\[:\w+:\]")  # in a regular expression
_AS_PYTHON_WRITES = {
    r"\<": r"\b(?=\w)",
    r"\>": r"\b(?<=\w)",
    "[:digit:]": r"\d",
    "[:xdigit:]": "0-9A-Fa-f",
    "[:space:]": r"\s",
    "[:blank:]": r"\x20\t",
}
_CLASSES: dict[str, Callable[[str], bool]] = {
    "[:upper:]": str.isupper,
    "[:lower:]": str.islower,
    "[:alpha:]": str.isalpha,
    "[:alnum:]": str.isalnum,
    "[:punct:]": lambda mark: unicodedata.category(mark)[0] in "PS",
}
_GAP = "NA"  # the level that stands for a missing value


class ContrastCoding(NamedTuple):
    """What C() was given: a contrast of formulaic's, a matrix, a dict, or None."""

    given: Any
    spans_intercept: bool = True


def _with_levels(
    x: Any, levels: Any, names: Any, ordered: bool | None, memory: dict[str, Any]
) -> pd.Categorical:
    column = v.as_labels(x)
    if levels is None:
        # Other rows keep the sample's order; what is new there comes last.
        known = memory.setdefault("levels", lab.occurring(column))
        present = lab.occurring(column)
        levels = known + [present[j] for j in np.flatnonzero(lab.positions(present, known) < 0)]
    else:
        known = levels = [lab.cleaned(level) for level in v.items(levels)]
    codes = lab.codes_among(column, levels)
    if (unlisted := (codes < 0) & (column.codes >= 0)).any():
        raise Meaningless(
            f"the value {quoted(lab.occurring(column[unlisted]))} is not among its levels. "
            "List it, or leave those rows out with design.subset()"
        )
    if names is not None:
        if len(names := v.items(names)) != len(known):
            raise Meaningless(f"it has {len(known)} levels but {len(names)} labels")
        levels = [*map(lab.native, names), *levels[len(known) :]]
    return lab.relabelled(codes, levels, ordered=column.ordered if ordered is None else ordered)


@function("C")
def _coded(
    x: Any,
    contrasts: Any = None,
    *,
    levels: Any = None,
    spans_intercept: bool = True,
    memory: dict[str, Any],
) -> Vector:
    coding = ContrastCoding(contrasts, spans_intercept)
    return Vector(_with_levels(x, levels, None, None, memory), contrasts=coding)


@function("factor", "as.factor", "droplevels", sees_gaps=True)
def _factor(
    x: Any,
    levels: Any = None,
    labels: Any = None,
    exclude: Any = pd.NA,
    ordered: bool | None = None,
    contrasts: Any = None,
    *,
    memory: dict[str, Any],
) -> Vector:
    if levels is not None and (np.ndim(levels) != 1 and not isinstance(levels, set | str | range)):
        if contrasts is not None or lab.is_number(levels):
            raise Meaningless("levels= must list the levels, as c(1, 2) does")
        levels, contrasts = None, levels  # factor() also takes what C() does
    if exclude is None:
        x = _add_na(x)
    elif not v.is_missing(exclude):
        raise Meaningless("exclude= may be NA or NULL. Leave levels out with design.subset()")
    return Vector(
        _with_levels(x, levels, labels, ordered, memory), contrasts=ContrastCoding(contrasts)
    )


@function("ordered", "as.ordered")
def _ordered(x: Any, levels: Any = None, labels: Any = None, *, memory: dict[str, Any]) -> Vector:
    return Vector(_with_levels(x, levels, labels, True, memory))


@function("addNA", sees_gaps=True)
def _add_na(x: Any) -> Vector:
    return Vector(lab.missing_as(_GAP, v.as_labels(x)))


@function("relevel")
def _relevel(x: Any, ref: Any, *, memory: dict[str, Any]) -> Vector:
    """As in R, text names the reference level, and a number gives its position."""
    column = v.as_labels(x)
    levels = list(column.categories)
    if "first" not in memory:
        (place,) = lab.positions([lab.cleaned(ref)], levels)
        if lab.is_number(ref) and 1 <= ref <= len(levels):
            place = int(ref) - 1
        if place < 0:
            raise Meaningless(f"{ref!r} is not among the levels {quoted(levels, 12)}")
        memory["first"] = levels[place]
    levels = [memory["first"], *(level for level in levels if level != memory["first"])]
    return Vector(lab.categorical(lab.codes_among(column, levels), levels))


def _cells(columns: list[pd.Categorical]) -> tuple[Any, list[tuple[Any, ...]]]:
    """Each row's cell, or -1, and the cells that occur, the first column varying fastest."""
    codes: Any = np.zeros(len(columns[0]), dtype=np.intp)
    cells: list[tuple[Any, ...]] = [()]
    for column in columns:
        joined = codes + np.intp(len(cells)) * column.codes.astype(np.intp)
        joined[(codes < 0) | (column.codes < 0)] = -1
        found, codes = np.unique(joined, return_inverse=True)
        codes, found = codes - (found < 0).sum(), found[found >= 0]
        cells = [(*cells[j % len(cells)], column.categories[j // len(cells)]) for j in found]
    return codes, cells


def _as_r_prints(label: Any) -> str:
    return str(label).upper() if isinstance(label, bool) else str(label)


@function("interaction")
def _interaction(
    *factors: Any, sep: str = ".", drop: bool = True, lex_order: bool = False
) -> Vector:
    step = -1 if lex_order else 1
    codes, cells = _cells([v.as_labels(factor) for factor in factors[::step]])
    if not drop:
        every = [v.as_labels(factor).categories for factor in factors[::step]]
        refuse_too_large("interaction()", math.prod(map(len, every)), 1)
        place = {cell[::-1]: j for j, cell in enumerate(itertools.product(*every[::-1]))}
        codes, cells = np.array([*map(place.get, cells), -1])[codes], list(place)
    names = [sep.join(map(_as_r_prints, cell[::step])) for cell in cells]
    if len(set(names)) < len(names):
        raise Meaningless(f"different cells have the same label. Choose another sep than {sep!r}")
    return Vector(lab.categorical(codes, names))


@function("paste")
def _paste(*parts: Any, sep: str = " ") -> Any:
    if not (rows := v.rows_in(*parts)):
        return sep.join(_as_r_prints(lab.native(part)) for part in parts)
    codes, cells = _cells([v.as_labels(part, rows) for part in parts])
    return Vector(lab.relabelled(codes, [sep.join(map(_as_r_prints, c)) for c in cells], text=True))


@function("paste0")
def _paste0(*parts: Any) -> Any:
    return _paste(*parts, sep="")


@function("cut", learns_early=True)
def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int | None = None,
    ordered_result: bool = False,
    *,
    memory: dict[str, Any],
) -> Vector:
    values = v.numbers(Vector(v.per_row(x)))
    if "edges" not in memory:
        memory["edges"] = _edges(values, np.ravel(v.numbers(breaks)))
    edges = memory["edges"]
    if np.size(v.numbers(breaks)) == 1:  # its outer bins also hold a frame's more extreme values
        edges = np.concatenate([[-np.inf], edges[1:-1], [np.inf]])
    values = v.snapped(values, edges)
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[(codes >= len(edges) - 1) | np.isnan(values)] = -1
    if labels is False:
        if ordered_result:
            raise Meaningless("labels=FALSE gives numbers, so ordered_result= has no use")
        return Vector(np.where(codes < 0, np.nan, codes + 1.0))
    names = _bin_names(memory["edges"], right, include_lowest, dig_lab)
    if labels is not None and len(labels := v.items(labels)) != len(names):
        raise Meaningless(f"it has {len(names)} bins but {len(labels)} labels")
    names = names if labels is None else [lab.native(label) for label in labels]
    return Vector(lab.relabelled(codes, names, ordered=ordered_result))


def _edges(values: Any, breaks: Any) -> Any:
    if len(breaks) == 1:
        if not 2 <= breaks[0] <= _MAX_BINS:
            raise Meaningless(f"one number gives how many bins to make, from 2 to {_MAX_BINS:,}")
        known = values[np.isfinite(values)]
        breaks = np.linspace(known.min(), known.max(), int(breaks[0]) + 1)
        breaks[[0, -1]] += np.ptp(known) * np.array([-0.001, 0.001])
    if not (np.diff(edges := np.sort(breaks)) > 0).all():
        raise Meaningless(f"its breaks, {quoted(edges, 12)}, are not all different")
    return edges


def _bin_names(edges: Any, right: bool, closed: bool, digits: int | None) -> list[str]:
    """R's labels, if `digits` is given. Otherwise they are longer, so that 12500 stays 12500."""
    for precision in range(6 if digits is None else int(digits), 18):
        ends = [
            str(int(edge)) if digits is None and edge.is_integer() else f"{edge + 0:.{precision}g}"
            for edge in map(float, edges)
        ]
        if len(set(ends)) == len(ends):
            break
    ends = [end.replace("inf", "Inf") for end in ends]
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in zip(ends, ends[1:], strict=False)]
    if closed:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


def _on_text(change: Callable[[str], Any], x: Any) -> Any:
    """Apply a function of text to each level."""
    if not isinstance(x, Vector):
        return change(_as_r_prints(lab.native(x)))
    column = v.as_labels(x)
    results = [change(_as_r_prints(level)) for level in column.categories]
    if all(isinstance(result, str) for result in results):
        return Vector(lab.relabelled(column.codes, results, text=True))
    by_row = np.array([*results, np.nan], dtype=float)[column.codes]
    return (v.logical_like if isinstance(results[0], bool) else v.like)(by_row, x)


for _name, _change in {
    "as.character": str,
    "tolower": str.lower,
    "toupper": str.upper,
    "trimws": str.strip,
    "nchar": len,
}.items():
    function(_name)(partial(_on_text, _change))  # type: ignore[arg-type]


@function("substr")
def _substr(x: Any, start: float, stop: float) -> Any:
    return _on_text(lambda text: text[max(int(start) - 1, 0) : max(int(stop), 0)], x)


@function("startsWith")
def _starts_with(x: Any, prefix: str) -> Any:
    return _on_text(lambda text: text.startswith(prefix), x)


@function("endsWith")
def _ends_with(x: Any, suffix: str) -> Any:
    return _on_text(lambda text: text.endswith(suffix), x)


def _in_pythons_terms(piece: re.Match[str]) -> str:
    if piece[0] in _CLASSES and piece.start():
        return re.escape("".join(filter(_CLASSES[piece[0]], map(chr, range(2**16)))))
    if piece[0].startswith("[:") and (piece[0] not in _AS_PYTHON_WRITES or not piece.start()):
        raise Meaningless(f"the pattern has no class {piece[0]} here. List the characters")
    return _AS_PYTHON_WRITES.get(piece[0], piece[0])


@function("grepl", sees_gaps=True)
def _grepl(pattern: str, x: Any, ignore_case: bool = False, *, fixed: bool = False) -> Any:
    if not isinstance(pattern, str):
        raise Meaningless("its pattern must be one text. For any of several, write 'a|b'")
    if fixed and ignore_case:
        raise Meaningless("fixed=TRUE does not go with ignore.case=TRUE. Use tolower(x)")
    pattern = re.escape(pattern) if fixed else _R_ESCAPES.sub(_in_pythons_terms, pattern)
    found = re.compile(pattern, re.IGNORECASE * ignore_case)
    return v.logical_like(v.truth(_on_text(lambda text: bool(found.search(text)), x)) == 1, x)
