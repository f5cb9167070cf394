"""A paper's first table: who is in the sample, group by group."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, Summary, SvyeffError, warn
from svyeff._base.facade import Facade, record_of
from svyeff._base.report import p_value
from svyeff._inference.parameters import Parameters
from svyeff._inference.rubin import pooled
from svyeff.results.hypothesis import HypothesisTest, pooled_test
from svyeff.results.matching import common_text

OVERALL = "Overall"
_SPREADS = {"se": "SE", "sd": "SD", "ci": "95% CI"}
_TESTS = {
    "mean": "Wald's F for means",
    "median": "a rank test for medians",
    "date": "a rank test for dates",
    "share": "Rao and Scott's F for shares",
}
_COLUMNS = "estimate", "std_error", "conf_low", "conf_high", "sd", "q1", "q3", "n", "count"


class Cell(NamedTuple):
    estimate: Parameters  # of one number
    more: Mapping[str, float]  # other columns, which imputations average

    def columns(self) -> dict[str, float]:
        found, (low, high) = self.estimate, self.estimate.limits(0.05)
        own = {
            "estimate": found.values,
            "std_error": found.errors,
            "conf_low": low,
            "conf_high": high,
        }
        if (counts := found.counts) is not None:
            own |= {"n": counts.rows, "count": counts.events}
        return {name: float(values[0]) for name, values in own.items()} | dict(self.more)


class Characteristic(NamedTuple):
    """One variable's lines."""

    name: str
    kind: str
    cells: Mapping[tuple[str, str], Cell]  # by group and level
    missing: Mapping[str, float]  # rows, in each group
    test: HypothesisTest | None = None
    smd: float = np.nan

    def rows(self) -> list[dict[str, Any]]:
        columns = {key: cell.columns() for key, cell in self.cells.items()}
        # A level that the whole domain lacks has no place in its table.
        seen = {level for (_, level), own in columns.items() if not level or own["count"]}
        levels = [level for group, level in columns if group == OVERALL and level in seen] or [""]
        return [
            {"variable": self.name, "kind": self.kind, "level": level, "group": group}
            | dict.fromkeys(_COLUMNS, np.nan)
            | columns.get((group, level), {})
            | {"missing": round(rows), "p_value": self.test.pvalue if self.test else np.nan}
            | {"smd": self.smd}
            for level in levels
            for group, rows in self.missing.items()
        ]


def standardized_difference(means: Sequence[Array], covariances: Sequence[Array]) -> float:
    """sqrt(d' S^+ d), for two groups' difference d and the mean S of their covariances.

    With more groups it is the mean over the pairs (Yang and Dalton, 2012).
    """
    found = []
    for j, k in combinations(range(len(means)), 2):
        gap, spread = means[j] - means[k], (covariances[j] + covariances[k]) / 2
        if not np.isfinite(spread).all():
            return np.nan
        pulled = np.linalg.pinv(spread, 1e-10, hermitian=True) @ gap
        is_apart = not np.allclose(spread @ pulled, gap, atol=1e-8)  # the groups do not overlap
        found.append(np.inf if is_apart else np.sqrt(max(gap @ pulled, 0)))
    return float(np.mean(found)) if found else np.nan


@dataclass(frozen=True)
class FirstTable:
    characteristics: Sequence[Characteristic]
    sizes: Mapping[str, float]  # rows, in each group
    labels: Mapping[str, str]
    spread: str
    percent: str
    has_smd: bool
    facts: Sequence[tuple[str, str]]
    messages: Messages
    is_weighted: bool
    domain: str


class Description(Summary, Facade[FirstTable]):
    """What `describe` returns. It is a `Summary`, so it prints and exports itself.

    Examples
    --------
    >>> from svyeff import SurveyDesign, describe
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> list(describe(design, ["age"], by="sex").to_frame(formatted=True))
    ['Overall', 'female', 'male', 'p']
    """

    def __init__(self, record: FirstTable) -> None:
        table = pd.DataFrame([row for each in record.characteristics for row in each.rows()])
        sizes, messages = record.sizes, record.messages
        lines = [("n", [*(f"{size:,.0f}" for size in sizes.values()), "", ""])]
        for variable, rows in table.groupby("variable", sort=False):
            name = record.labels.get(str(variable), str(variable))
            lines += _lines(name, rows, list(sizes), record.spread, record.percent)
        heads = [*sizes, "p", "SMD"]
        shown = pd.DataFrame([cells for _, cells in lines], [n for n, _ in lines], heads)
        key = "n counts rows; all else is weighted" if record.is_weighted else "Nothing is weighted"
        key += ", and each variable uses its own complete rows."
        if len(sizes) > 1:
            key += f" p is from {', '.join(_TESTS[k] for k in _TESTS if k in set(table['kind']))}."
        if record.has_smd:
            key += " SMD is the standardized mean difference"
            key += ", averaged over pairs of groups." if len(sizes) > 3 else "."
        shown = shown.iloc[:, : len(sizes) + (len(sizes) > 1) + record.has_smd]
        table = table if record.has_smd else table.drop(columns="smd")
        title = f"Characteristics of the {'population' if record.is_weighted else 'sample'}"
        super().__init__(
            title, record.facts, table, shown, [("Key", key)], messages.warnings, messages.notes
        )
        vars(self)["_record"] = record

    def to_frame(self, formatted: bool = False) -> pd.DataFrame:
        """A row for each variable, level and group, unrounded; or the table as it prints.

        Unrounded, a date is a number of days since 1 January 1970.

        Parameters
        ----------
        formatted : bool, default False
            Give the cells as text, as they print.
        """
        return (self.shown if formatted else self.table).copy()


def _lines(
    name: str, rows: pd.DataFrame, groups: list[str], spread: str, percent: str
) -> list[tuple[str, Any]]:
    kind, p, smd = rows[["kind", "p_value", "smd"]].iloc[0]
    tests = ["" if np.isnan(p) else p_value(p), "" if np.isnan(smd) else f"{smd:.3f}"]
    digits, blank = _digits(rows), [""] * len(groups)

    def across(part: pd.DataFrame) -> list[str]:
        cells = {row.group: _cell(row, spread, digits) for row in part.itertuples()}
        return [cells.get(group, "") for group in groups]

    share = "row %" if percent == "row" else "%"
    heading = {
        "mean": f"mean ({_SPREADS[spread]})",
        "share": f"{share} (95% CI)" if spread == "ci" else f"n ({share})",
    }.get(kind, "median (Q1, Q3)")
    if (rows["level"] == "").all():
        lines = [(f"{name}, {heading}", [*across(rows), *tests])]
    else:
        lines = [(f"{name}, {heading}", [*blank, *tests])]
        by_level = rows.groupby("level", sort=False)
        lines += [(f"  {level}", [*across(part), "", ""]) for level, part in by_level]
    missing = rows.drop_duplicates("group").set_index("group")["missing"]
    if missing.any():
        lines.append(("  missing, n", [*(f"{missing[group]:,}" for group in groups), "", ""]))
    return lines


def _digits(rows: pd.DataFrame) -> int:
    """Three significant digits of the estimates, and at least one of their errors."""
    size, error = rows["estimate"].abs().max(), rows["std_error"].min()
    wanted = [2 - math.floor(math.log10(size))] if size > 0 else [0]
    if rows["kind"].iloc[0] == "mean" and error > 1e-6 * size:
        wanted.append(-math.floor(math.log10(error)))
    return max(0, *wanted)


def _cell(row: Any, spread: str, digits: int) -> str:
    if np.isnan(row.estimate):
        return ""
    if row.kind == "date":
        middle, low, high = np.floor([row.estimate, row.q1, row.q3]).astype(int).astype("M8[D]")
        return f"{middle} ({low}, {high})"
    if row.kind == "share":
        if spread != "ci":
            return f"{row.count:,.0f} ({100 * row.estimate:.1f})"
        return f"{100 * row.estimate:.1f} ({100 * row.conf_low:.1f}, {100 * row.conf_high:.1f})"
    inside = {"se": [row.std_error], "sd": [row.sd], "ci": [row.conf_low, row.conf_high]}[spread]
    inside = [row.q1, row.q3] if row.kind == "median" else inside
    return f"{row.estimate:.{digits}f} ({', '.join(f'{each:.{digits}f}' for each in inside)})"


def _means(each: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {key: float(np.mean([own[key] for own in each])) for key in each[0]}


def _pooled_cell(cells: Sequence[Cell], df: float | None) -> Cell:
    found = pooled([cell.estimate for cell in cells], cells[0].estimate.names, df)
    more = {
        key: value
        for key, value in _means([c.more for c in cells]).items()
        if key not in _COLUMNS[:4]
    }
    if "sd" in more:
        more["sd"] = float(np.sqrt(np.mean([cell.more["sd"] ** 2 for cell in cells])))
    return Cell(found, more)


def _pooled_characteristic(each: Sequence[Characteristic], df: float | None) -> Characteristic:
    first = each[0]
    if any(own.kind != first.kind or list(own.cells) != list(first.cells) for own in each):
        raise SvyeffError(
            f"{first.name!r} has other levels, groups or types in some imputations. Merge any "
            "level that some lack, and give it one type in all."
        )
    tests = [own.test for own in each if own.test is not None]
    return first._replace(
        name=common_text([own.name for own in each]) or first.name,  # pv1 and pv2 become pv
        cells={key: _pooled_cell([own.cells[key] for own in each], df) for key in first.cells},
        missing=_means([own.missing for own in each]),
        test=pooled_test(tests, df) if len(tests) == len(each) else None,
        smd=float(np.mean([own.smd for own in each])),
    )


def pooled_description(given: Sequence[Description], df: float | None) -> Description:
    """Estimates and tests follow Rubin's rules. Counts, quartiles and SMDs are averages."""
    records, messages = [record_of(each) for each in given], Messages()

    def call(own: FirstTable) -> Any:
        shape = len(own.characteristics), list(own.sizes)
        return shape, own.spread, own.percent, own.has_smd, dict(own.facts)["Method"]

    texts = zip(
        *([own.domain, *(c.name for c in own.characteristics)] for own in records), strict=False
    )
    is_unlike = any(common_text(each) is None for each in texts)
    if is_unlike or any(
        call(own) != call(records[0]) or "Pooled" in dict(own.facts) for own in records
    ):
        raise SvyeffError(
            "The tables differ in their variables, groups, domain or options, or are pooled "
            "already. Give pool() the same call of describe() on each imputation."
        )
    for own in records:
        messages.extend(own.messages)
    if all(each.table.equals(given[0].table) for each in given):
        messages.warn(text := "Every table is the same. Check that each has its own imputed data.")
        warn(text)
    by_variable = zip(*(own.characteristics for own in records), strict=True)
    how = f"{len(records)} imputations by Rubin's rules; counts are their averages"
    return Description(
        replace(
            records[0],
            characteristics=[_pooled_characteristic(each, df) for each in by_variable],
            sizes=_means([own.sizes for own in records]),
            facts=[("Pooled", how), *records[0].facts],
            messages=messages,
        )
    )
