"""`svykm_eff`'s target: Kaplan and Meier's curve in each group."""

from dataclasses import replace

import numpy as np

from svyeff._base import SvyeffError, quoted
from svyeff._design.columns import grouping_nodes
from svyeff._expressions import tree
from svyeff._formula.parse import parse
from svyeff._models.risk_sets import RiskSets, TimeAtRisk
from svyeff._models.survival_curves import kaplan_meier_curves
from svyeff._targets.setup import Setup
from svyeff._targets.spells import SpellReader, split_strata, surv_arguments
from svyeff._targets.target import VerbCall
from svyeff.results.curves import Curves, curve_df, warn_of_thin_curves

_MAX_GROUPS = 200


def kaplan_meier(call: VerbCall, formula: str) -> Curves:
    method = call.options.method
    if method.uses_weights and not method.follows_r:  # a curve never calls a method's `estimate`
        raise SvyeffError(f"method={method.name!r} is not offered for a survival curve. Use 'ht'.")
    parsed = parse(formula, call.design.data.columns)
    outcomes, side = list(surv_arguments(parsed.left).values()), parsed.side
    assert parsed.left is not None
    if side.offsets:
        raise SvyeffError("A survival curve takes no offset. Remove it.")
    calls = split_strata(side.factors)
    groups: list[tree.Node] = [node for f in side.factors for node in calls.get(f, (f,))]
    groups = list(dict.fromkeys([*groups, *grouping_nodes(call.by, call.design.data)]))
    setup = Setup(call.design, call.options, call.scope, [*outcomes, *groups], ())
    sampling, reader = setup.sampling, SpellReader(parsed.left, groups, setup)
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
    curves, fitted = {}, kaplan_meier_curves(risk, placed, spells, w, len(levels))
    for j, (cell, curve) in enumerate(zip(levels, fitted, strict=True)):
        inside = rows[spells.stratum == j]
        own = replace(sampling, rows=inside, domain=inside) if groups else sampling
        curves[tuple(zip(reader.strata_names, cell, strict=True))] = (
            curve,
            curve_df(curve, sampling, float(own.df)),
        )
    warn_of_thin_curves(curves, setup.messages)
    facts = {
        "Method": call.options.method.description,
        "Sample": f"{setup.sample_words()}; {int(spells.event.sum()):,} events",
        "Weights": sampling.steps.words() * call.options.method.uses_weights,
    }
    return Curves(
        f"Survival curves: {formula}",
        curves,
        sampling,
        facts,
        setup.messages,
        domain=call.design.domain,
        constants=setup.variables.namespace.constants(),
    )
