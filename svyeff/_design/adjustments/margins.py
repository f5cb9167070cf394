"""Matches tables of totals to the sample's rows, and to one N."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, labels, quoted, suggestion, tidy
from svyeff._base.report import number
from svyeff._design.adjustments.known_totals import KnownTotals
from svyeff._design.conditions import computed
from svyeff._expressions.tree import Node

ROUNDED_SHARES = 0.021  # published shares, to two digits, miss 1 by up to about this
_ROUNDED_COUNTS = 1e-6
_SUMS = ("total", "all", "sum", "overall")


@dataclass(frozen=True)
class Margin:
    """Totals of a number, or counts, in each of some cells."""

    name: str
    cells: list[str]  # in words
    totals: Array
    codes: Array  # each row's cell; -1 for a row that is not calibrated
    numbers: Array | None = None  # None for counts


class UnmatchedCells(SvyeffError):
    """Cells that the sample has and the totals lack, and the other way round."""

    def __init__(
        self, text: str, uncounted: Sequence[str] = (), unsampled: Sequence[str] = ()
    ) -> None:
        super().__init__(text)
        self.uncounted, self.unsampled = uncounted, unsampled


def size_margin(size: float, used: Array) -> Margin:
    return Margin("N", ["N"], np.array([size]), used.astype(np.intp) - 1)


def match(
    known: KnownTotals,
    source: tidy.Source,
    used: Array,
    scope: Mapping[str, Any],
    messages: Messages,
) -> Margin:
    """`used` marks the rows to calibrate."""
    if not known.variables:
        return size_margin(known.values[0], used)
    columns = [_values(node, source, used, scope, messages) for node in known.variables]
    names, numbers = [getattr(node, "name", node.text) for node in known.variables], None
    if len(columns) > len(known.cells[0]):
        numeric = [j for j, values in enumerate(columns) if values.dtype.kind in "fiub"]
        if not numeric:
            raise SvyeffError(
                f"{names[-1]!r} holds labels or dates, so it has no total. Give a count for each "
                f"of its levels, {quoted(labels.occurring(tidy.as_labels(columns[-1])))}."
            )
        del names[numeric[-1]]
        given = pd.Series(columns.pop(numeric[-1])).to_numpy(dtype=float, na_value=np.nan)
        numbers = np.where(used, given, 0.0)
        if not np.isfinite(numbers).all():
            raise SvyeffError(f"{known.name!r} is infinite in some rows. Correct them.")
    elif (known.values < 0).any():
        raise SvyeffError(f"A count for {known.name!r} is negative. Correct it.")
    if not columns:
        return Margin(known.name, [known.name], known.values, used.astype(np.intp) - 1, numbers)
    return _by_cell(known, names, [tidy.as_labels(values) for values in columns], used, numbers)


def _values(
    node: Node, source: tidy.Source, used: Array, scope: Mapping[str, Any], messages: Messages
) -> Any:
    name = getattr(node, "name", node.text)
    if name in source.data.columns:
        values = source.column(name, messages)
    else:
        rows = None if used.all() else np.flatnonzero(used)
        values = computed(node, source, rows, scope, "named in totals", messages)[0]
    tidy.refuse_rows(
        np.asarray(pd.isna(values)) & used,
        pd.Series(index=source.data.index, dtype=float),
        f"{name!r}, which has totals,",
        "missing",
        "Calibration needs it in every row that has a weight. Fill it in, or first give those "
        "rows to adjust_nonresponse().",
    )
    return values


def _spelt_as(label: Any, levels: list[Any]) -> str:
    """A label of the totals as the sample spells it, where they are the same value."""
    label = labels.cleaned(label)
    if isinstance(label, pd.Interval):
        ends = labels.native(label.left), labels.native(label.right)
        spellings = (str(label), "{}{},{}{}".format(str(label)[0], *ends, str(label)[-1]))
        return next((str(level) for level in levels if str(level) in spellings), str(label))
    if str(label).lower() in ("true", "false") and label not in levels:
        label = str(label).lower() == "true"
    if isinstance(label, int) and label in (0, 1):  # True and 1 are one
        return str(next((level for level in levels if level == label), label))
    return str(label)


def _by_cell(
    known: KnownTotals, names: list[str], columns: list[pd.Categorical], used: Array, numbers: Any
) -> Margin:
    levels = [list(values.categories) for values in columns]
    given = [
        tuple(_spelt_as(label, own) for label, own in zip(cell, levels, strict=True))
        for cell in known.cells
    ]

    def words(cell: tuple[str, ...]) -> str:
        return ", ".join(f"{name}={label}" for name, label in zip(names, cell, strict=True))

    place = {cell: j for j, cell in enumerate(given)}
    if len(place) < len(given):
        twice = next(cell for cell in given if given.count(cell) > 1)
        raise SvyeffError(f"The totals list {words(twice)} twice. Give each cell one total.")
    shape = [len(own) for own in levels]
    flat = np.ravel_multi_index([values.codes[used] for values in columns], shape)
    of_row, found = pd.factorize(flat)
    seen = [
        tuple(str(own[code]) for own, code in zip(levels, codes, strict=True))
        for codes in zip(*np.unravel_index(found, shape), strict=True)
    ]
    is_seen = np.isin(np.arange(len(given)), [place.get(cell, -1) for cell in seen])
    unsampled = [words(given[j]) for j in np.flatnonzero(~is_seen & (known.values != 0))]
    empty = {given[j] for j in np.flatnonzero(known.values == 0)} if numbers is None else ()
    if uncounted := [words(cell) for cell in seen if cell not in place or cell in empty]:
        raise UnmatchedCells(_uncounted(known.name, uncounted, unsampled), uncounted, unsampled)
    if unsampled:
        is_sum = any(text.split("=")[-1].lower() in _SUMS for text in unsampled)
        raise UnmatchedCells(
            f"The totals have {quoted(unsampled)}, but no sampled row with a weight does. "
            + ("Leave out the table's own sums." if is_sum else "Merge it with a similar level, ")
            + ("" if is_sum else "in both the data and the totals."),
            unsampled=unsampled,
        )
    codes = np.full(len(used), -1)
    codes[used] = (np.cumsum(is_seen) - 1)[[place[cell] for cell in seen]][of_row]
    prefix = "" if numbers is None else f"{known.name} at "
    cells = [prefix + words(given[j]) for j in np.flatnonzero(is_seen)]
    return Margin(known.name, cells, known.values[is_seen], codes, numbers)


def _uncounted(name: str, uncounted: list[str], unsampled: list[str]) -> str:
    text = f"The sample has {quoted(uncounted)}, which has no count in the totals for {name!r}."
    if not unsampled:
        return f"{text} Add its total, or merge it with another level in the data."
    if re.search(r"=[(\[].*,.*[)\]]$", unsampled[0]) and "," not in uncounted[0]:
        return f"{text} They are for bins, so bin the column too, with assign() and cut()."
    return (
        f"{text} They have {quoted(unsampled)}, which the sample lacks. Give both the same "
        f"labels. {suggestion(uncounted[0], unsampled)}"
    ).strip()


def on_one_size(
    margins: list[Margin],
    sizes: dict[str, float],
    earlier: float | None,
    used: Array,
    messages: Messages,
) -> tuple[list[Margin], float | None]:
    """Turns shares into counts, and makes every margin sum to N.

    `sizes` has any N given, and `earlier` that of the last calibration, which shares fall back on.
    """
    rows, shares, sizes = int(used.sum()), [], dict(sizes)
    counts = [margin for margin in margins if margin.numbers is None]
    for margin in counts:
        total = float(margin.totals.sum())
        is_percent = (
            abs(total / 100 - 1) < ROUNDED_SHARES and min(sizes.values(), default=rows) > 103
        )
        if abs(total - 1) < ROUNDED_SHARES or is_percent:
            shares.append(margin)
            if abs(total / (100 if is_percent else 1) - 1) > _ROUNDED_COUNTS:
                messages.note(
                    f"The shares of {margin.name!r} sum to {total:.6g}, and were rescaled."
                )
        elif total < 1 or (2 * total < rows and not sizes):
            raise SvyeffError(
                f"The totals for {margin.name!r} sum to {number(total)}, which is too few for "
                f"counts of the population behind {rows:,} rows. If they are shares, they must "
                "sum to 1 or 100."
            )
        else:
            name = f"the sum for {margin.name!r}"
            sizes[f"another {name[4:]}" if name in sizes and sizes[name] != total else name] = total
    if shares and earlier and not sizes:
        sizes["N"] = earlier
    if not sizes:
        if shares:
            raise SvyeffError(
                f"The totals for {shares[0].name!r} are shares, so they need the population's "
                "size. Give N=. If it is unknown, N=design.weights.sum() serves for all but totals."
            )
        return margins, None
    size, gap = next(iter(sizes.values())), np.ptp(list(sizes.values()))
    rounding = max((len(margin.totals) for margin in counts), default=1) / 2 + 1
    if gap > max(_ROUNDED_COUNTS * size, min(rounding, 0.005 * size)):
        stated = "; ".join(f"{name} is {value:,.10g}" for name, value in sizes.items())
        raise SvyeffError(
            f"The totals disagree on the population's size: {stated}. Make them describe one "
            "population, or give them as shares, with N=."
        )
    if gap > 1e-9 * size:
        messages.note(f"The margins' sums differ by rounding, and were scaled to {size:,.10g}.")
    scaled = [
        replace(m, totals=m.totals * size / m.totals.sum()) if m.numbers is None else m
        for m in margins
    ]
    return scaled + [size_margin(size, used)] * (not counts), size
