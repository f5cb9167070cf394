"""`svykm_eff`'s target: Kaplan and Meier's curve in each group, or each cause's incidence."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from svyeff._auxiliaries.predictor import fit_predictor
from svyeff._base import Array, ConvergenceError, SvyeffError, quoted, tuning
from svyeff._base.arrays import gram, whitener
from svyeff._design.adjustments.calibration import calibrated
from svyeff._design.adjustments.distances import Distance
from svyeff._design.adjustments.margins import Margin, size_margin
from svyeff._design.adjustments.steps import Step
from svyeff._design.columns import grouping_nodes
from svyeff._design.frame import PLACE
from svyeff._expressions import tree
from svyeff._expressions.evaluate import columns_in
from svyeff._formula.factor import SAMPLE
from svyeff._formula.parse import parse, read_auxiliaries
from svyeff._formula.survival import split_strata, surv_arguments
from svyeff._formula.terms import Side
from svyeff._models.risk_sets import RiskSets, Spells, TimeAtRisk
from svyeff._models.survival_curves import Curve, Incidence, kaplan_meier_curves
from svyeff._targets.auxiliaries import auxiliary_terms, require_everywhere
from svyeff._targets.setup import Setup
from svyeff._targets.spells import Causes, SpellReader
from svyeff._targets.target import VerbCall
from svyeff.results.curve_record import (
    ComparedGroups,
    Curves,
    Levels,
    curve_df,
    label,
    warn_of_thin_curves,
)
from svyeff.results.curves import IncidenceCurves, SurvivalCurves
from svyeff.weights.learner import require_estimator

_MAX_GROUPS = 200
_SHARES_OF_EVENTS = 0.3, 0.6, 0.9  # by the times at which influence values are predicted
_DISTINCT = 0.1  # of one prediction's variance


def kaplan_meier(
    call: VerbCall, formula: str, auxiliaries: str | None, estimator: Any, censored: Any
) -> SurvivalCurves:
    method = call.options.method
    if method.uses_weights and not method.is_ht_when_alone:  # a curve never calls its `estimate`
        raise SvyeffError(f"method={method.name!r} is not offered for a survival curve. Use 'ht'.")
    if estimator is not None:
        require_estimator("auxiliary_model", estimator)
    parsed = parse(formula, call.design.data.columns)
    outcomes, side = list(surv_arguments(parsed.left).values()), parsed.side
    assert parsed.left is not None
    if side.offsets:
        raise SvyeffError("A survival curve takes no offset. Remove it.")
    calls = split_strata(side.factors)
    groups: list[tree.Node] = [node for f in side.factors for node in calls.get(f, (f,))]
    groups = list(dict.fromkeys([*groups, *grouping_nodes(call.by, call.design.data)]))
    helpers = read_auxiliaries(auxiliaries or "~ 1", call.design.data.columns).side
    needs = [*outcomes, *groups]
    setup = Setup(call.design, call.options, call.scope, needs, (), auxiliaries=helpers.factors)
    if not method.uses_population and (auxiliaries is not None or estimator is not None):
        setup.messages.warn(
            f"method={method.name!r} does not use auxiliaries. Give method='census'."
        )
    causes = Causes.read(parsed.left, censored, setup)
    sampling, reader = setup.sampling, SpellReader(parsed.left, groups, setup, causes)
    sampling.refuse_negative_weights("A survival curve")
    if len(levels := reader.strata()) > _MAX_GROUPS:
        raise SvyeffError(
            f"{quoted(reader.strata_names)} makes {len(levels):,} groups, and the limit is "
            f"{_MAX_GROUPS}. Group a number first, with cut() say."
        )
    spells, risk = reader.own, RiskSets(reader.own)
    w = sampling.w if call.options.method.uses_weights else np.ones(len(sampling.w))
    placed, rows = (
        TimeAtRisk.of(risk.place(spells)),
        setup.of_rows(np.arange(len(sampling.weights))),
    )
    cause = causes.codes(setup.table, SAMPLE) if causes else spells.event

    def fit(w: Array) -> list[Curve]:
        """Group by group, and within that cause by cause."""
        every = kaplan_meier_curves(risk, placed, spells, w, len(levels))
        kinds = range(len(causes.levels)) if causes else ()
        return [Incidence.of(own, cause[own.rows] == k) for own in every for k in kinds] or every

    curves, fitted, words = {}, fit(w), ""
    if method.uses_population and (step := _calibration(setup, fitted, helpers, needs, estimator)):
        sampling = replace(sampling.with_steps((*sampling.steps, step)), present=None)
        words = (auxiliaries or "the curve's own columns").lstrip("~ ")
        fitted = fit(w := sampling.w)
    cells = [tuple(zip(reader.strata_names, cell, strict=True)) for cell in levels]
    kinds = [(("cause", level),) for level in causes.levels] if causes else [()]
    for (cell, kind), curve in zip(product(cells, kinds), fitted, strict=True):
        own = (
            replace(sampling, rows=rows[curve.rows], domain=rows[curve.rows])
            if groups
            else sampling
        )
        curves[cell + kind] = curve, curve_df(curve, sampling, float(own.df))
    warn_of_thin_curves(curves, setup.messages)
    facts = {
        "Method": method.description,
        "Sample": f"{setup.sample_words()}; {int(spells.event.sum()):,} events",
        "Censored": f"{causes.variable.name} = {causes.censored}" if causes else "",
        "Weights": sampling.steps.words() * method.uses_weights,
        "Auxiliaries": words,
    }
    is_compared = [node in side.factors for node in groups]
    record = Curves(
        f"{'Cumulative incidence' if causes else 'Survival curves'}: {formula}",
        curves,
        sampling,
        facts,
        setup.messages,
        domain=call.design.domain,
        constants=setup.variables.namespace.constants(),
        groups=_compared(cells, is_compared, spells, w, method.follows_r),
    )
    return IncidenceCurves(record) if causes else SurvivalCurves(record)


def _compared(
    cells: list[Levels], is_compared: list[bool], spells: Spells, w: Array, as_r: bool
) -> ComparedGroups:
    """The variables of strata() and by= stratify a test, unless there are no others."""
    is_compared = is_compared if any(is_compared) else [True] * len(is_compared)

    def coded(wanted: bool) -> tuple[list[Levels], Array]:
        own = [
            tuple(p for p, is_so in zip(c, is_compared, strict=True) if is_so == wanted)
            for c in cells
        ]
        distinct = list(dict.fromkeys(own))
        return distinct, np.array([distinct.index(each) for each in own])[spells.stratum]

    (groups, codes), (strata, stratum) = coded(True), coded(False)
    names, spells = [name for name, _ in strata[0]], spells._replace(stratum=stratum)
    return ComparedGroups(spells, w, codes, [label(each) for each in groups], names, as_r)


def _calibration(
    setup: Setup, curves: list[Curve], side: Side, needs: list[tree.Node], estimator: Any
) -> Step | None:
    """Rakes the weights to the frame's totals of each curve's predicted influence values."""
    design, sampling, messages = setup.design, setup.sampling, setup.messages
    if design.frame is None or setup.lost_population():
        why = setup.lost_population() or "the design has no frame or cohort"
        messages.warn(f"These curves are HT's, because {why}.", "lost")
        return None
    require_everywhere(design.frame, setup.auxiliary_columns, setup)
    held = [name for name in setup.table if name in design.frame.source.columns]
    side = side.plus(
        node for node in needs if set(columns_in(node, setup.table.columns)) <= set(held)
    )
    targets: Array = np.zeros((len(sampling.w), len(curves), len(_SHARES_OF_EVENTS)))
    for j, curve in enumerate(curves):
        if len(curve.times):
            times = np.quantile(curve.times, _SHARES_OF_EVENTS, method="lower")
            targets[curve.rows, j] = curve.influence(times) / curve.w[:, None]
    targets = targets.reshape(len(targets), -1)
    if not side.terms or len(targets) < tuning.ROWS_FOR_OWN_AUXILIARY * len(curves):
        messages.warn("These curves are HT's: they need auxiliaries, and 50 rows for each curve.")
        return None
    layout, terms = setup.layout([Side()]), auxiliary_terms(setup, side)
    sample, tables = setup.sample(layout, targets[:, 0]), setup.frame_tables(layout, held, [])
    columns, together = partial(terms.matrix, place=PLACE), np.zeros(len(targets))
    predictor = fit_predictor(columns, sample, sampling, targets, together, estimator)
    counts = setup.population(layout, tables).own_counts(sample)
    totals = sum(tables(lambda table, counts: counts @ predictor.of_table(table)))
    totals = totals + counts @ (predictor.fitted - predictor.of_table(setup.table))
    # Predictions at nearby times all but repeat each other, and only their main directions count.
    centre = totals / tables.size
    z = predictor.fitted - centre
    z = z @ whitener(gram(z, sampling.w / sampling.w.sum()), _DISTINCT)
    used = sampling.on_every_row(np.ones((len(z), 1)))[:, 0] > 0
    margins = [size_margin(tables.size, used)] + [
        Margin("a prediction", ["a prediction"], np.zeros(1), used.astype(np.intp) - 1, column)
        for column in sampling.on_every_row(z).T
    ]
    try:
        step = calibrated(sampling.weights, margins, tables.size, Distance("raking"), messages)
    except ConvergenceError:
        messages.warn("These curves are HT's, because no positive weights meet the frame's totals.")
        return None
    return replace(step, uses_cohort_totals=design.frame.is_cohort)
