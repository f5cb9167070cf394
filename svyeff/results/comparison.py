"""Several fits side by side."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from svyeff._base import Summary, SvyeffError
from svyeff._base.facade import record_of
from svyeff._base.report import number, p_value
from svyeff.results.estimates import Estimates
from svyeff.results.export import Labels, printed, ratios, warn_of_stray_labels
from svyeff.results.forest import Reference, intervals, layout


class Comparison(Summary):
    """A `Summary` of several fits, which can also plot them."""

    def __init__(self, fits: Mapping[str, Estimates], exponentiate: bool, labels: Labels) -> None:
        tables = {name: fit.tidy(exponentiate=exponentiate) for name, fit in fits.items()}
        heads = ["estimate", *(("conf_low", "conf_high") if exponentiate else ("std_error",))]
        table = pd.concat({name: own[heads] for name, own in tables.items()}, axis=1)
        shown = {name: printed(record_of(fit), labels) for name, fit in fits.items()}
        names, rows = [], []
        for label, cells in _lines(fits, tables, table.index, shown, labels):
            names += [label] if exponentiate else [label, ""]
            if exponentiate:
                rows.append(["" if r is None else _with_interval(r) for r in cells])
                continue
            rows.append(["" if r is None else number(r["estimate"]) for r in cells])
            rows.append(["" if r is None else f"({number(r['std_error'])})" for r in cells])
        footer, title = _footer(list(fits.values())), "Estimates, with standard errors in brackets"
        if exponentiate:
            kinds = {ratios(record_of(fit))[0] for fit in fits.values()}
            kind = kinds.pop() if len(kinds) == 1 else "ratio"
            title = f"{kind.replace('ratio', 'ratios').capitalize()}, with 95% intervals"
        events = {name: event for name, fit in fits.items() if (event := record_of(fit).event)}
        if len(set(events.values())) == 1 and len(events) == len(fits):
            events = {"": next(iter(events.values()))}
        table.columns.names = [
            None,
            "; ".join(f"{n}: {e}" if n else e for n, e in events.items()) or None,
        ]
        self._places = pd.concat(layout(record_of(fit)) for fit in fits.values())
        self._tables, self._are_ratios = tables, exponentiate
        messages = {
            term: {own[term] for own in shown.values() if term in own} for term in table.index
        }
        self._labels = {term: min(texts) for term, texts in messages.items() if len(texts) == 1}
        super().__init__(
            title,
            [(f"Response {name}".strip(), event) for name, event in events.items()],
            table=table,
            shown=pd.DataFrame([*rows, *footer.values()], [*names, *footer], list(fits)),
            warnings=[
                f"{name}: {text}"
                for name, fit in fits.items()
                for text in record_of(fit).messages.warnings
            ],
        )

    def plot(self, *, reference: Reference = "auto") -> Any:
        """Draw every fit's estimates and 95% intervals, and return the Figure.

        Parameters
        ----------
        reference : "auto", float or None, default "auto"
            Where to draw a dashed line: by default at 0 for coefficients, and 1 for ratios.
        """
        return intervals(
            self._tables, self._places, 0.05, reference, self._are_ratios, self._labels
        )


def _lines(
    fits: Mapping[str, Estimates],
    tables: Mapping[str, pd.DataFrame],
    terms: Iterable[str],
    shown: Mapping[str, Mapping[str, str]],
    labels: Labels,
) -> Iterator[tuple[str, list[Any]]]:
    """Each label, with each fit's row. A term gets a line for each reference level that it has."""
    meant = {name: printed(record_of(fit), True) for name, fit in fits.items()}
    for term in terms:
        having = [name for name, table in tables.items() if term in table.index]
        senses = {meant[name][term]: name for name in having}
        for sense, name in senses.items():
            alike = [other for other in having if meant[other][term] == sense]
            label = sense if labels is False and len(senses) > 1 else shown[name][term]
            yield label, [t.loc[term] if other in alike else None for other, t in tables.items()]


def _with_interval(row: pd.Series) -> str:
    """Two decimals, or as many as tell the limits apart and from zero."""
    estimate, low, high = row[["estimate", "conf_low", "conf_high"]].astype(float)
    if not 0 < low < high < 1e6:
        return f"{number(estimate)} ({number(low)}, {number(high)})"
    digits = min(max(2, 1 - math.floor(math.log10(min(high - low, estimate) * 5))), 8)
    return f"{estimate:.{digits}f} ({low:.{digits}f}, {high:.{digits}f})"


def _footer(fits: list[Estimates]) -> dict[str, list[str]]:
    method, setting, rows = (
        [getattr(fit, name, None) for fit in fits] for name in ("method", "setting", "nobs")
    )
    if not any(method):  # margins and contrasts
        return {}
    footer = {
        "method": [each or "" for each in method],
        "setting": [str(each or "none") for each in setting],
        "rows": [number(each) for each in rows],
    }
    if any(checks := [getattr(fit, "check", None) for fit in fits]):
        footer["check p"] = [p_value(check.pvalue) if check else "" for check in checks]
    return footer


def compare(
    *fits: Estimates | Mapping[str, Estimates] | Sequence[Estimates],
    names: Sequence[str] | None = None,
    exponentiate: bool = False,
    labels: Labels = True,
) -> Comparison:
    """Put fits side by side in one table.

    Parameters
    ----------
    *fits : Estimates
        Results of the fitting functions, their margins or contrasts; or one list or dict of them.
    names : sequence of str, optional
        Column headings; by default a dict's keys, or each fit's method.
    exponentiate : bool, default False
        Show odds ratios or rate ratios, with 95% intervals.
    labels : bool or dict, default True
        A dict such as ``{"bmi": "Body mass index"}`` renames variables. False prints the
        parameters' own names, which ``to_frame`` always has.

    Returns
    -------
    Summary
        It prints itself, exports with ``to_frame``, ``as_latex`` and ``as_markdown``,
        and has a ``plot`` method.

    Examples
    --------
    >>> from svyeff import SurveyDesign, compare, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design)
    >>> compare(fit.ht, fit).to_frame().shape
    (2, 4)
    """
    given: list[object] = list(fits)
    if len(fits) == 1 and isinstance(fits[0], Mapping):
        given, names = list(fits[0].values()), names or list(fits[0])
    elif len(fits) == 1 and isinstance(fits[0], Sequence):
        given = list(fits[0])
    members = [fit for fit in given if isinstance(fit, Estimates)]
    if not members or len(members) < len(given):
        raise SvyeffError("compare() takes results of svyeff's fitting functions, one or more.")
    if names is None:
        names = [getattr(fit, "method", None) or "estimate" for fit in members]
        if len(set(names)) < len(names):
            names = [f"({j + 1}) {name}" for j, name in enumerate(names)]
    if len(set(names)) != len(names) or len(names) != len(members):
        raise SvyeffError(f"names must hold {len(members)} different headings, one for each fit.")
    warn_of_stray_labels([record_of(fit) for fit in members], labels)
    return Comparison(dict(zip(map(str, names), members, strict=True)), exponentiate, labels)
