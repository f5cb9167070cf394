"""From a user's call to a design with one more step."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError
from svyeff._base.arrays import scattered
from svyeff._base.caller import caller_variables
from svyeff._base.parallel import added
from svyeff._design.adjustments import margins
from svyeff._design.adjustments.calibration import Clusters, calibrated
from svyeff._design.adjustments.distances import read_distance
from svyeff._design.adjustments.known_totals import KnownTotals, read_totals
from svyeff._design.adjustments.response_model import adjusted_for_nonresponse
from svyeff._design.adjustments.steps import Step
from svyeff._design.adjustments.trimming import trimmed
from svyeff._design.columns import label_codes, one_column
from svyeff._design.conditions import membership
from svyeff._design.design import Design
from svyeff._design.frame import PLACE
from svyeff._design.outliers import Outliers
from svyeff._design.reading import require_size
from svyeff._design.two_phase.variance import TwoPhaseSampling
from svyeff._expressions.variables import Variables
from svyeff._formula.matrix import Terms
from svyeff._formula.parse import one_sided


def _with_step(design: Design, step: Step, messages: Messages) -> Design:
    whole = design.whole.with_steps((*design.whole.steps, step))
    kept = (
        design.messages
        if (whole.weights < 0).any()
        else design.messages.without("negative weights")
    )
    return replace(design, whole=whole, messages=kept + messages)


def _rows_to_adjust(design: Design, verb: str) -> Array:
    if (design.whole.weights < 0).any():
        raise SvyeffError(
            f"{verb}() cannot start from the negative weights that linear calibration gave. "
            "Calibrate with distance='raking' or bounds=."
        )
    return design.within(design.whole.weights > 0)


def calibrate(
    design: Design, totals: Any, distance: str, bounds: Any, size: Any, within: Any = None
) -> Design:
    curve, used = read_distance(distance, bounds), _rows_to_adjust(design, "calibrate")
    require_size(size)
    messages, scope, whole = Messages(), caller_variables(), design.whole
    own_size, is_estimated = (
        design.known_size(),
        isinstance(whole, TwoPhaseSampling) and whole.is_survey,
    )
    tables = [] if isinstance(totals, str) else read_totals(totals, design.data.columns)
    matched = [margins.match(known, design.source, used, scope, messages) for known in tables]
    if isinstance(totals, str):
        matched = _frame_margins(design, totals, used, scope, messages)
    stated = {"N": size, "the design's N": own_size}
    sizes = {name: float(value) for name, value in stated.items() if value is not None}
    # A survey's weights only estimate N, so counts of the population's may differ from theirs.
    counts = [m.totals.sum() for m in matched if m.numbers is None and m.totals.sum() > 103]
    is_outside = (
        is_estimated and own_size and not np.allclose([*counts, size or own_size], own_size, 1e-3)
    )
    if is_outside or (is_estimated and (counts or size)):
        sizes.pop("the design's N", None)
    earlier = whole.steps.size if design.inside is None else None
    matched, size = margins.on_one_size(matched, sizes, earlier, used, messages)
    if size is not None:
        _check_size(design, size, tables, messages)
    clusters = None if within is None else _clusters(design, within, used, messages)
    step = calibrated(whole.weights, matched, size, curve, messages, clusters)
    if is_outside:
        messages.note(
            "These totals are taken as the population's, so fits no longer use the cohort. To use "
            "both, calibrate the cohort before two_phase()."
        )
        design = replace(design, size=None, frame=None)
    elif isinstance(whole, TwoPhaseSampling):
        step = replace(step, uses_cohort_totals=True)
    return _with_step(design, step, messages)


def _clusters(design: Design, within: Any, used: Array, messages: Messages) -> Clusters:
    """As with PSUs in strata, a label may repeat from one PSU to another."""
    column, description = one_column(within, design.data, "within")
    own, stage = label_codes(column[used], description, messages)[0], design.whole.stages[0]
    if stage.unit is not None:
        labelled, own = own.max() + 1, pd.factorize(own * len(stage.stratum) + stage.unit[used])[0]
        if own.max() + 1 > labelled:
            messages.warn(
                f"{description} has labels that occur in several PSUs. Each PSU's count as "
                "clusters of their own."
            )
    elif design.whole.replicates is None and own.max() + 1 < len(own):
        messages.warn(
            f"{description} names clusters, but the design has none, so standard errors are too "
            "small. Give the design psu=."
        )
    codes = np.full(len(used), own.max() + 1)
    codes[used] = own
    return Clusters(
        str(column.name) if isinstance(within, str) and column.name else "cluster", codes
    )


def _frame_margins(
    design: Design, text: str, used: Array, scope: dict[str, Any], messages: Messages
) -> list[margins.Margin]:
    """The frame's own totals of a formula's columns."""
    if design.frame is None:
        raise SvyeffError(
            f"calibrate({text!r}) takes its totals from a frame or a cohort, and this design has "
            "none. Give the totals as a dict, such as {'sex': {'F': 5200, 'M': 4800}}."
        )
    side = replace(one_sided(text, design.data.columns, "totals").side, intercept=True)
    variables, rows = Variables(design.source, scope, messages), np.flatnonzero(used)
    design.frame.require(variables.add(side.factors, "in totals"), "to calibrate on")
    for name in variables.gaps(rows):
        raise SvyeffError(f"{name!r} has missing values. Fill them in, or write addNA({name}).")
    table, terms = variables.table(rows), Terms(side, variables.namespace)
    values = scattered(terms.fit(table), rows, len(used))
    outliers = Outliers(own := values[rows])

    def on_batch(part: pd.DataFrame, counts: Array) -> tuple[Array, Array]:
        columns = terms.matrix(part, PLACE)
        return counts @ columns, outliers.measured(columns, counts)

    totals, outliers.found = added(design.frame.each(on_batch, table, messages))
    # Calibration leaves an estimate about half of its error, or less.
    errors = own.std(axis=0) * np.linalg.norm(design.whole.weights[rows]) / 2
    if outliers.are_present and (text := outliers.warning(own, errors, terms.names)):
        messages.warn(text)
    return [margins.size_margin(totals[0], used)] + [
        margins.Margin(name, [name], totals[[j]], used.astype(np.intp) - 1, values[:, j])
        for j, name in enumerate(terms.names)
        if j
    ]


def _check_size(design: Design, size: float, tables: list[KnownTotals], messages: Messages) -> None:
    """Weights that were not scaled to mean 1 should sum to about N already."""
    w, data = design.sampling().w, design.data
    gap = abs(np.log(size / w.sum()))
    facts = f"The totals describe {size:,.0f} units, but the weights sum to {w.sum():,.0f}."
    for known in tables if gap > np.log(2) else ():
        is_number = known.heading in data.columns and data[known.heading].dtype.kind in "fiu"
        if is_number and len(known.cells[0]) == len(known.variables) and known.values.sum() > 101:
            raise SvyeffError(
                f"{facts} If they are totals of {known.heading!r}, give them under the key "
                f"'{known.name}:{known.heading}'. If they are counts, rename them to 'count'."
            )
    if abs(np.log(design.whole.weights[design.whole.weights > 0].mean())) < np.log(2):
        return
    if 2 * abs(np.log(size / design.whole.weights.sum())) < gap > np.log(1.2):
        messages.warn(
            f"{facts} A domain needs its own totals. Otherwise calibrate before subset()."
        )
    elif gap > np.log(3):
        messages.warn(
            f"{facts} Check that the totals are counts, of the population that was sampled."
        )


def trim(design: Design, lower: Any, upper: Any, strict: bool) -> Design:
    messages, scope = Messages(), design.within(np.ones(len(design.data), dtype=bool))
    return _with_step(
        design, trimmed(design.whole.weights, scope, lower, upper, strict, messages), messages
    )


def adjust_nonresponse(design: Design, responded: Any, model: Any, classes: Any) -> Design:
    messages, eligible = Messages(), _rows_to_adjust(design, "adjust_nonresponse")
    source, rows = design.source, design.domain_rows
    answers = membership(responded, source, rows, eligible, "responded", "respondent", messages)
    if answers[eligible].all():
        messages.warn("responded is true in every row, so the weights are unchanged.")
        return replace(design, messages=design.messages + messages)
    step = adjusted_for_nonresponse(
        design.whole.weights,
        source,
        eligible,
        answers,
        model,
        classes,
        caller_variables(),
        messages,
    )
    return replace(_with_step(design, step, messages), domain_columns=())
