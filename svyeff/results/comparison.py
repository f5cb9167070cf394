"""Several fits side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from svyeff.report import Summary, number, p_value
from svyeff.results import plots
from svyeff.results.fit import Fit


class Comparison(Summary):
    """A `Summary` of several fits, which can also plot them."""

    def __init__(self, fits: Mapping[str, Fit]) -> None:
        self._tables = {name: fit.tidy() for name, fit in fits.items()}
        parts = {name: table[["estimate", "std_error"]] for name, table in self._tables.items()}
        table = pd.concat(parts, axis=1)
        labels, rows = [], []
        for term in table.index:
            own = [t.loc[term] if term in t.index else None for t in self._tables.values()]
            labels += [term, ""]
            rows.append(["" if r is None else number(r["estimate"]) for r in own])
            rows.append(["" if r is None else f"({number(r['std_error'])})" for r in own])
        checks = [getattr(fit, "check", None) for fit in fits.values()]
        footer = {
            "method": [fit.method for fit in fits.values()],
            "setting": [str(fit.setting or "none") for fit in fits.values()],
            "rows": [f"{fit.nobs:,}" for fit in fits.values()],
        }
        events = {name: fit._event for name, fit in fits.items() if fit._event}
        if len(set(events.values())) == 1 and len(events) == len(fits):
            events = {"": next(iter(events.values()))}
        facts = [(f"Response {name}".strip(), event) for name, event in events.items()]
        table.columns.names = [
            None,
            "; ".join(f"{n}: {e}" if n else e for n, e in events.items()) or None,
        ]
        if any(checks):
            footer["check p"] = [p_value(check.pvalue) if check else "" for check in checks]
        super().__init__(
            "Estimates, with standard errors in brackets",
            facts,
            table=table,
            shown=pd.DataFrame([*rows, *footer.values()], [*labels, *footer], list(fits)),
            warnings=[f"{name}: {text}" for name, fit in fits.items() for text in fit.warnings],
        )

    def plot(self) -> Any:
        """Draw every fit's estimates and 95% intervals, and return the Figure."""
        return plots.intervals(self._tables, 0.05)
