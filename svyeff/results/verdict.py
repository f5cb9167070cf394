"""What a summary may claim for a fit, and what must stand beside it."""

import numpy as np

from svyeff._base import Array
from svyeff._base.report import number, p_relation
from svyeff._inference.check import Check
from svyeff._inference.parameters import relative_efficiency
from svyeff._inference.solution import Solution

_NO_GAIN = 1.05  # the errors are themselves noisier than this


def reference(solution: Solution) -> Solution:
    """The fit to show beside it: what holds without the model, or else HT."""
    return (solution.anchor if solution.assumes_model else solution.ht_alike) or solution


def _claims_gain(solution: Solution) -> bool:
    """A move from HT that is not trusted cannot shorten HT's intervals."""
    only_moved = (
        solution.check and not solution.assumes_model and solution.anchor is solution.ht_alike
    )
    return solution.ht is not None and solution.method.claims_gain and not only_moved


def _why_no_gain(solution: Solution) -> str:
    if solution.equals_ht:
        return "none, since these estimates are HT's"
    if solution.check is not None and solution.check.rejected:
        return "none is claimed, since the check rejects"
    return ""


def _bounds_bias(solution: Solution) -> bool:
    return solution.assumes_model and solution.check is not None and not solution.equals_ht


def cells(solution: Solution, alpha: float) -> dict[str, Array]:
    """The table's last columns, as text that is blank where they do not apply."""
    blank = np.full(len(solution.reported.names), "", dtype=object)
    found = dict.fromkeys(("gain", "bias up to", "matters"), blank)
    if _claims_gain(solution) and not _why_no_gain(solution):
        gains = relative_efficiency(solution.reported, reference(solution).reported, alpha)
        found["gain"] = np.array([f"{each:.2f}" for each in gains], dtype=object)
    if _bounds_bias(solution) and solution.check and solution.check.table is not None:
        table = solution.check.table
        found["bias up to"] = table["bias_bound"].map(number).to_numpy(dtype=object)
        found["matters"] = table["matters"].to_numpy(dtype=object)
    return found


def check_words(check: Check) -> str:
    p = f"p {p_relation(check.pvalue)}"
    if not check.rejected:
        return f"no fault seen ({p}), which does not prove the model"
    return f"the model is probably wrong ({p}): {check.title[0].lower()}{check.title[1:]}"


def key(solutions: list[Solution]) -> list[tuple[str, str]]:
    """What the columns beside an estimate that trusts its model mean."""
    bounded = next(filter(_bounds_bias, solutions), None)
    if bounded is None:
        return []
    text = (
        f"The {reference(bounded).method.label} interval holds without the model. 'bias up to' is "
        "the largest bias that the check leaves plausible. 'matters' is no if that is under one "
        "SE, yes if the check found a bias, and otherwise maybe."
    )
    return [("Key", text)]


def _gain_words(solution: Solution, rows: int) -> str:
    other = reference(solution)
    gains = solution.efficiency_over(other)
    if (typical := solution.typical_efficiency_over(other)) < 1 / _NO_GAIN:
        return f"none: on the whole these intervals are wider than {other.method.label}'s"
    if typical < _NO_GAIN:
        return "none to speak of, taking the estimates together"
    low, high = (f"{rows * each:,.0f}" for each in (np.nanmin(gains), np.nanmax(gains)))
    needed = low if low == high else f"{low} to {high}"
    condition = ", if the model is right" if solution.assumes_model else ""
    return f"{other.method.label} would need {needed} rows to match these {rows:,}{condition}"


def findings(solution: Solution, rows: int) -> list[tuple[str, str]]:
    lines = []
    if _claims_gain(solution):
        lines.append(("Gain", _why_no_gain(solution) or _gain_words(solution, rows)))
    if solution.check is not None:
        lines.append(("Check", check_words(solution.check)))
    return lines + key([solution])
