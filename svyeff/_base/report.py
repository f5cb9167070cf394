"""Reports that print as text, HTML, LaTeX and Markdown, with every label escaped."""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import pandas as pd

WIDTH = 80
_LABEL_WIDTH = 30
_GREEK = "alpha beta gamma delta epsilon eta theta kappa lambda mu nu pi rho sigma tau chi omega"
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
    "\r": " ",
}
_MATH = {  # what pdflatex has no letter for
    **{"\u00d7": "times", "\u2264": "leq", "\u2265": "geq", "\u2260": "neq", "\u2248": "approx"},
    **{"\u221e": "infty", "\u2212": "relax-", "\u2192": "to"},
    **{
        unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}"): name
        for name in _GREEK.split()
    },
}
_LATEX |= {char: f"$\\{name}$" for char, name in _MATH.items()}
# Colours are inherited or translucent, so one style suits light and dark themes.
_RULE = "1px solid rgba(128,128,128,.5)"
_CELL = "padding:.2em .7em;color:inherit;"
_TABLE = "border-collapse:collapse;margin:.5em 0;color:inherit;table-layout:auto"
# Notebooks typeset text between dollar signs unless it carries these classes.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def number(value: Any) -> str:
    """Four significant digits, or the value itself if it is not a number."""
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if not isinstance(value, Real):
        return "" if value is None else str(value)
    size = abs(float(value))
    if not math.isfinite(size) or size == 0:
        return f"{float(value):g}"
    if not 1e-4 <= size < 1e9:
        return f"{float(value):.3e}"
    digits = max(0, 4 - math.floor(math.log10(size))) if size >= 1 else 4
    return f"{float(value):.{digits + (size < 0.01) + (size < 0.001)}f}"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def p_relation(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"= {value:.3f}"


def _latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


def _indented(label: str, indent: str, escape: Callable[[str], str]) -> str:
    """A level stands in from its variable, in formats that would swallow the spaces."""
    return indent + escape(label[2:]) if label.startswith("  ") else escape(label)


def _markdown(text: str) -> str:
    text = re.sub(r"([\\`*_\[\]|$~])", r"\\\1", text.replace("\n", " "))
    return html.escape(text, quote=False)


def _html(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")


def _wrapped(text: str, first: str = "") -> list[str]:
    return textwrap.wrap(text, WIDTH, initial_indent=first, subsequent_indent=" " * len(first))


@dataclass(repr=False)
class Summary:
    """A report: facts, a table, findings, warnings and notes, then the next step.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svymean_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> summary = svymean_eff("~ employment", design).summary()
    >>> summary.as_latex().count("tabular")
    2
    """

    title: str
    facts: Sequence[tuple[str, str]] = ()
    table: Any = None
    shown: Any = None
    findings: Sequence[tuple[str, str]] = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = field(default=())
    next_step: str = ""
    fold: str = ""  # the column at which a table that is too wide for text continues below

    def to_frame(self) -> pd.DataFrame:
        """The table, as a DataFrame of unrounded values."""
        return pd.DataFrame() if self.table is None else self.table.copy()

    def _cells(self) -> list[list[str]]:
        table = self.table if self.shown is None else self.shown
        if table is None:
            return []
        body = table.astype(object).itertuples(name=None)
        return [
            ["", *map(str, table.columns)],
            *([str(label), *map(number, values)] for label, *values in body),
        ]

    def _closing(self) -> list[tuple[str, str]]:
        return [
            *self.findings,
            *(("Warning", text) for text in self.warnings),
            *(("Note", text) for text in self.notes),
            *[("Next", self.next_step)] * bool(self.next_step),
        ]

    def as_text(self) -> str:
        """Plain text, at most 80 columns wide."""
        lines = [*_wrapped(self.title)]
        body = _text_table(self._cells(), self.fold)
        sections = _text_facts(self.facts), body, _text_facts(self._closing())
        for j, section in enumerate(filter(None, sections)):
            lines += [("-" if j else "=") * WIDTH, *section]
        return "\n".join(lines)

    def as_html(self) -> str:
        """HTML that takes its colours from the page."""
        return (
            f'<div class="svyeff {_NO_MATH}" style="max-width:62em;overflow-x:auto">'
            f"<strong>{_html(self.title)}</strong>{_html_facts(self.facts)}"
            f"{_html_table(self._cells())}{_html_facts(self._closing())}</div>"
        )

    def as_latex(self, table_only: bool = False) -> str:
        """LaTeX that needs no package. Warnings, notes and advice become comments.

        Parameters
        ----------
        table_only : bool, default False
            Give just the ``tabular``, to go inside a ``table`` of your own.
        """
        remarks = self._closing()[len(self.findings) :]
        lines = [f"% {key}: {' '.join(text.split())}" for key, text in remarks]
        rows = [
            [_indented(row[0], r"\quad ", _latex), *map(_latex, row[1:])] for row in self._cells()
        ]
        cells, table = [" & ".join(row) + r" \\" for row in rows], []
        if cells:
            table = [rf"\noindent\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}", r"\hline"]
            table += [cells[0], r"\hline", *cells[1:], r"\hline", r"\end{tabular}", ""]
        if table_only:
            return "\n".join(lines + table)
        lines += [rf"\noindent\textbf{{{_latex(self.title)}}}", "", *_latex_facts(self.facts)]
        return "\n".join(lines + table + _latex_facts(self.findings))

    def as_markdown(self) -> str:
        """Markdown with a pipe table."""
        cells = self._cells()
        escaped = (
            [_indented(row[0], "&emsp;", _markdown), *map(_markdown, row[1:])] for row in cells
        )
        rows = [f"| {' | '.join(row)} |" for row in escaped]
        if rows:
            rows.insert(1, "| :-- |" + " --: |" * (len(cells[0]) - 1))
        before, after = (
            [f"- {_markdown(key)}: {_markdown(text)}" for key, text in facts]
            for facts in (self.facts, self._closing())
        )
        sections = ([f"**{_markdown(self.title)}**"], before, rows, after)
        return "\n\n".join("\n".join(lines) for lines in sections if lines)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class Reportable:
    """Shows its summary in a terminal and in a notebook."""

    def summary(self) -> Summary:
        """A report that prints and exports itself."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()  # noqa: SLF001  (IPython's name)


def _text_facts(facts: Sequence[tuple[str, str]]) -> list[str]:
    width = min(max((len(key) for key, _ in facts), default=0) + 2, _LABEL_WIDTH)
    return [line for key, text in facts for line in _wrapped(text, f"{key}: ".ljust(width))]


def _text_table(cells: list[list[str]], fold: str) -> list[str]:
    """Columns that do not fit continue in a panel below; long labels get a line."""
    if not cells:
        return []
    cells = [[cell[: WIDTH // 2] if i else cell for i, cell in enumerate(row)] for row in cells]
    widths = [max(map(len, column)) + 1 for column in zip(*cells, strict=True)]
    room = WIDTH - sum(widths[1:])  # for the labels
    start = cells[0].index(fold) if fold and widths[0] > room and fold in cells[0] else None
    if start:
        room = WIDTH - max(sum(widths[1:start]), sum(widths[start:]))
    label = min(widths[0], room if room >= 8 else _LABEL_WIDTH)
    # Up to two more spaces before each column, if the widest panel has room.
    spare = min(2, max(0, (room - label) // max(len(widths) - (start or 1), (start or 2) - 1)))
    panels: list[list[int]] = [[]]
    for column in range(1, len(widths)):
        widths[column] += spare
        if column == start or label + sum(widths[j] for j in [*panels[-1], column]) > WIDTH:
            panels.append([])
        panels[-1].append(column)
    lines = []
    for panel in panels:
        for name, *values in cells:
            if len(name) > label:
                lines += _wrapped(name)
                name = ""
            numbers = "".join(values[j - 1].rjust(widths[j]) for j in panel)
            lines.append((name.ljust(label) + numbers).rstrip())
        lines.append("")
    return lines[:-1]


def _html_facts(facts: Sequence[tuple[str, str]]) -> str:
    left = f"{_CELL}text-align:left;vertical-align:top;"
    rows = "".join(
        f'<tr style="background:{"rgba(255,150,0,.18)" if key == "Warning" else "none"}">'
        f'<th style="{left}white-space:nowrap">{_html(key)}</th>'
        f'<td style="{left}white-space:normal">{_html(text)}</td></tr>'
        for key, text in facts
    )
    return f'<table style="{_TABLE}">{rows}</table>' if rows else ""


def _html_table(cells: list[list[str]]) -> str:
    if not cells:
        return ""

    def row(texts: list[str], tag: str) -> str:
        right = f"{_CELL}text-align:right;white-space:nowrap"
        values = "".join(f'<{tag} style="{right}">{_html(t)}</{tag}>' for t in texts[1:])
        name = _indented(texts[0], "&emsp;", _html)
        label = f'<th style="{_CELL}text-align:left">{name}</th>'
        return f"<tr>{label}{values}</tr>"

    return (
        f'<table style="{_TABLE};border-top:{_RULE};border-bottom:{_RULE}">'
        f'<thead style="border-bottom:{_RULE}">{row(cells[0], "th")}</thead>'
        f"<tbody>{''.join(row(texts, 'td') for texts in cells[1:])}</tbody></table>"
    )


def _latex_facts(facts: Sequence[tuple[str, str]]) -> list[str]:
    return [rf"\noindent {_latex(key)}: {_latex(text)}" + "\n" for key, text in facts]
