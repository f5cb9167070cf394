"""A paper's first table: who is in the sample, group by group."""

import math
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Messages, Summary
from svyeff._base.report import p_value

OVERALL = "Overall"
_SPREADS = {"se": "SE", "sd": "SD", "ci": "95% CI"}
_TESTS = {
    "mean": "Wald's F for means",
    "median": "a rank test for medians",
    "share": "Rao and Scott's F for shares",
}


class Description(Summary):
    """What `describe` returns. It is a `Summary`, so it prints and exports itself.

    Examples
    --------
    >>> from svyeff import SurveyDesign, describe
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> list(describe(design, ["age"], by="sex").to_frame(formatted=True))
    ['Overall', 'female', 'male', 'p']
    """

    def __init__(
        self,
        table: pd.DataFrame,
        sizes: dict[str, int],
        labels: dict[str, str],
        spread: str,
        facts: list[tuple[str, str]],
        messages: Messages,
        is_weighted: bool,
    ) -> None:
        lines = [("n", [*(f"{size:,}" for size in sizes.values()), ""])]
        for variable, rows in table.groupby("variable", sort=False):
            lines += _lines(labels.get(str(variable), str(variable)), rows, list(sizes), spread)
        shown = pd.DataFrame([cells for _, cells in lines], [n for n, _ in lines], [*sizes, "p"])
        key = "n counts rows; all else is weighted" if is_weighted else "Nothing is weighted"
        key += ", and each variable uses its own complete rows."
        if len(sizes) > 1:
            key += f" p is from {', '.join(_TESTS[k] for k in _TESTS if k in set(table['kind']))}."
        shown = shown if len(sizes) > 1 else shown.iloc[:, :-1]
        title = f"Characteristics of the {'population' if is_weighted else 'sample'}"
        super().__init__(
            title, facts, table, shown, [("Key", key)], messages.warnings, messages.notes
        )

    def to_frame(self, formatted: bool = False) -> pd.DataFrame:
        """A row for each variable, level and group, unrounded; or the table as it prints.

        Parameters
        ----------
        formatted : bool, default False
            Give the cells as text, as they print.
        """
        return (self.shown if formatted else self.table).copy()


def _lines(name: str, rows: pd.DataFrame, groups: list[str], spread: str) -> list[tuple[str, Any]]:
    kind, p = rows["kind"].iloc[0], rows["p_value"].iloc[0]
    test, blank = "" if np.isnan(p) else p_value(p), [""] * len(groups)
    digits = _digits(rows)

    def across(part: pd.DataFrame) -> list[str]:
        cells = {row.group: _cell(row, spread, digits) for row in part.itertuples()}
        return [cells.get(group, "") for group in groups]

    heading = {
        "mean": f"mean ({_SPREADS[spread]})",
        "median": "median (Q1, Q3)",
        "share": "% (95% CI)" if spread == "ci" else "n (%)",
    }[kind]
    if (rows["level"] == "").all():
        lines = [(f"{name}, {heading}", [*across(rows), test])]
    else:
        lines = [(f"{name}, {heading}", [*blank, test])]
        by_level = rows.groupby("level", sort=False)
        lines += [(f"  {level}", [*across(part), ""]) for level, part in by_level]
    missing = rows.drop_duplicates("group").set_index("group")["missing"]
    if missing.any():
        lines.append(("  missing, n", [*(f"{missing[group]:,}" for group in groups), ""]))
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
    if row.kind == "share":
        if spread != "ci":
            return f"{row.count:,.0f} ({100 * row.estimate:.1f})"
        return f"{100 * row.estimate:.1f} ({100 * row.conf_low:.1f}, {100 * row.conf_high:.1f})"
    inside = {"se": [row.std_error], "sd": [row.sd], "ci": [row.conf_low, row.conf_high]}[spread]
    inside = [row.q1, row.q3] if row.kind == "median" else inside
    return f"{row.estimate:.{digits}f} ({', '.join(f'{each:.{digits}f}' for each in inside)})"
