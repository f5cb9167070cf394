"""A design's summary: how it was drawn, and what each adjustment did to its weights."""

import numpy as np
import pandas as pd

from svyeff._base import Array, Summary
from svyeff._base.arrays import effective_rows
from svyeff._base.report import number
from svyeff._design.adjustments.calibration import Calibration
from svyeff._design.adjustments.steps import per_unit
from svyeff._design.design import Design, describe_sampling, describe_setting

_MAX_TOTALS_SHOWN = 40


def overview(design: Design) -> Summary:
    sampling, messages = design.sampling(), design.messages
    w, steps = sampling.w, design.whole.steps
    rows = slice(None) if design.inside is None else design.inside
    facts = [
        ("Sample", describe_sampling(sampling, design.domain)),
        ("Setting", describe_setting(design.setting, design.size, calibrated=steps.fixes_totals)),
    ]
    for j, step in enumerate(steps, 1):
        heading, words = step.describe()
        sizes = (effective_rows(each[rows]) for each in (step.before, step.weights))
        facts.append(
            (f"{j}. {heading}", "{}; effective size {:,.0f} to {:,.0f}".format(words, *sizes))
        )
    weights = (
        f"{number(w.min())} to {number(w.max())}, summing to {w.sum():,.0f}; "
        f"Kish's effective sample size is {effective_rows(w):,.0f}"
    )
    facts.append(("Weights", weights))
    tables = [_fit_to_totals(s, design.whole.weights) for s in steps if isinstance(s, Calibration)]
    if not tables:
        return Summary("Survey design", facts, warnings=messages.warnings, notes=messages.notes)
    table = pd.concat(tables)
    shown, notes = table.head(_MAX_TOTALS_SHOWN).copy(), list(messages.notes)
    shown["miss"] = [f"{round(miss, 4) + 0.0:.2%}" for miss in shown["miss"]]
    if len(table) > len(shown):
        notes.append(
            f"Showing {len(shown)} of {len(table):,} totals, whose largest miss is "
            f"{table['miss'].abs().max():.2%}. summary().to_frame() has them all."
        )
    return Summary("Survey design", facts, table, shown, warnings=messages.warnings, notes=notes)


def _fit_to_totals(step: Calibration, final: Array) -> pd.DataFrame:
    """`now` is after every step, since a later one can undo the fit."""
    before, now = step.columns.totals(step.before), step.columns.totals(final)
    table = pd.DataFrame({"total": step.totals, "before": before, "now": now}, step.names)
    sizes = abs(step.columns.z).T @ step.columns.by_cell(abs(final))  # for a total of zero
    return table.assign(miss=per_unit(now - step.totals, np.where(step.totals, step.totals, sizes)))
