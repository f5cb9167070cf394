"""Score tests that a Cox model's coefficients do not drift with time."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import pandas as pd

from svyeff._base import Array, SvyeffError, require_choice, warn
from svyeff._inference.evidence import contrasts, wald
from svyeff._models.cox_model import CoxModel
from svyeff._models.risk_sets import RiskSets, TimeAtRisk
from svyeff._models.survival_curves import kaplan_meier_curves
from svyeff.results.fit import Context
from svyeff.results.hypothesis import NO_VARIANCE
from svyeff.results.term_tests import TermTests

TimeScale = Literal["km", "identity", "log"]


def _trend(context: Context, times: Array, scale: TimeScale) -> Array:
    """A function of each slot's time. "km" is the share with an event just before it."""
    if scale == "log" and times.min() <= 0:
        raise SvyeffError("An event at time 0 has no log. Use transform='km' or 'identity'.")
    if scale != "km":
        return np.log(times) if scale == "log" else times
    assert context.timeline is not None
    spells = context.timeline.spells
    risk = RiskSets(spells := spells._replace(stratum=0 * spells.stratum))
    placed = TimeAtRisk.of(risk.place(spells))
    (curve,) = kaplan_meier_curves(risk, placed, spells, context.sample.w, 1)
    return -np.expm1(-curve.cumulative[curve.slots(times) - 1])


def proportional_hazards(context: Context, scale: TimeScale, is_weighted: bool) -> TermTests:
    require_choice("transform", scale, get_args(TimeScale))
    if not is_weighted:
        context = replace(context, sample=replace(context.sample, w=np.ones(len(context.sample))))
    model, sample, sampling = context.model, context.sample, context.sampling
    assert isinstance(model, CoxModel)
    trend, ht = _trend(context, model.risk.time, scale), model.weighted(sample)
    if not np.ptp(trend):
        raise SvyeffError("Every event is at one time, so there is no trend in time to test.")
    # From the internal columns to the user's, whose terms are tested.
    to_user = np.linalg.inv(model.report(ht.theta)[1])
    scores = model.trend_scores(ht, sample, (trend - trend.mean()) / trend.std()) @ to_user
    totals, covariance = scores.sum(axis=0), sampling.about_process().variance_of_totals(scores)
    listed, place = model.listed_names, {name: j for j, name in enumerate(model.names)}
    terms = {
        term: [place[listed[j]] for j in columns if listed[j] in place]
        for term, columns in model.term_columns(context.layout).items()
    }
    rows = {}
    for term, at in {**terms, "(all)": list(range(len(totals)))}.items():
        if at:
            own = list(map(str, at)), totals[at], covariance[np.ix_(at, at)]
            rows[term] = wald(contrasts(*own, sampling.df, hotelling=True))
    heads = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = pd.DataFrame(list(map(tuple, rows.values())), list(rows), heads)
    if table["pvalue"].isna().any():
        warn(NO_VARIANCE)
    return TermTests(table, f"F tests of proportional hazards (transform={scale!r})")
