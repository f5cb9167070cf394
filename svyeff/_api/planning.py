"""`plan_sample`."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np

from svyeff._base import Messages, SvyeffError, quoted, require_choice, suggestion, warn
from svyeff._base.caller import caller_variables
from svyeff._design.drawing import About
from svyeff._planning.allocation import unit_variances
from svyeff._planning.formula import PlannedFormula
from svyeff._planning.goal import Goal, PlannedParameters
from svyeff._planning.inputs import Pilot, Waves, costly_columns, read_pilots, read_waves, table_of
from svyeff._planning.learning import learned
from svyeff._planning.model import CodedModel
from svyeff._planning.planner import Planner
from svyeff._planning.units import as_factors, drawing_order, read_clusters, read_groups, read_units
from svyeff.results.plan import Plan, SamplePlan

_ROWS_PER_PARAMETER = 10


def plan_sample(
    formula: str,
    frame: Any,
    n: int | None = None,
    *,
    family: Any = "gaussian",
    link: Any = None,
    auxiliaries: str | None = None,
    se: float | Mapping[str, float] | None = None,
    focus: str | Sequence[str] | None = None,
    pilot: Any = None,
    stand_in: Any = None,
    cost: Any = None,
    budget: float | None = None,
    strata: Any = None,
    psu: Any = None,
    by: Any = None,
    about: About | None = None,
    total: bool = False,
) -> SamplePlan:
    """Plan how many units to measure, and which, for a mean, a total or a regression.

    Units whose influence on the estimate is hardest to predict get the largest probabilities. The
    plan is for an analysis with ``method="census"`` and the same auxiliaries. Give one of `n`,
    `budget` and `se`.

    Parameters
    ----------
    formula : str
        The analysis: ``"y ~ 1"`` for a mean, a GLM's formula, or ``"Surv(time, event) ~ x"``. Any
        of its columns that the frame lacks, or has missing, are the costly ones.
    frame : DataFrame, path, pyarrow Dataset or SurveyDesign
        A row for every unit. Files are read into memory. For a later wave, give the result of
        `SurveyDesign.two_phase`, or the drawn table with its measurements filled in.
    n : int, optional
        The units in all waves together. With `psu`, they are clusters.
    family : str, default "gaussian"
        As for `svyglm_eff`.
    link : str, optional
        As for `svyglm_eff`.
    auxiliaries : str, optional
        A formula such as ``"~ z"``, in columns of the frame that predict the costly ones.
    se : float or dict, optional
        The standard error to reach, for each parameter in focus or by name.
    focus : str or list of str, optional
        The parameters or terms that matter. By default they are the slopes.
    pilot : DataFrame or SurveyDesign, optional
        Another sample that has the costly columns and the auxiliaries, to learn from.
    stand_in : str or dict, optional
        A column of the frame that is like the costly one, such as last year's value. With several
        costly columns, a dict has one for each.
    cost : str, array or float, optional
        What each row costs to measure. Cheap rows then get larger probabilities.
    budget : float, optional
        The expected cost of all waves together.
    strata : str or list of str, optional
        Groups within which probabilities are equal. Each gets at least two units.
    psu : str or array, optional
        Clusters, which are measured whole.
    by : str or list of str, optional
        Plan for the estimate in each of these domains.
    about : {None, "population", "superpopulation"}
        What the errors are for, as in `SurveyDesign.two_phase`. An earlier wave has its own.
    total : bool, default False
        With ``"y ~ 1"``, plan for the total and not the mean.

    Returns
    -------
    SamplePlan

    Examples
    --------
    >>> from svyeff import plan_sample
    >>> from svyeff.datasets import load_wes, load_wes_frame
    >>> model, frame = "log(payroll) ~ log(employment)", load_wes_frame()
    >>> plan = plan_sample(model, frame, se=0.03, pilot=load_wes())
    >>> bool(plan.bse["log(employment)"] <= 0.03), int(plan.draw(seed=1)["sampled"].sum()) == plan.n
    (True, True)
    """
    goal = Goal(n, budget, se, focus)
    if budget is not None and cost is None:
        raise SvyeffError("budget= needs cost=, what each row costs: a column, or one number.")
    if about is not None:
        require_choice("about", about, get_args(About))
    waves = read_waves(frame, pilot, psu, about, messages := Messages())
    table, names = waves.table, _column_names(waves, pilot)
    is_finite = about == "population" if about or not waves.study else waves.study.whole.finite
    planned = PlannedFormula.read(formula, auxiliaries, family, link, names, caller_variables())
    is_mean = not planned.side.terms and planned.family.is_linear
    if total and not is_mean:
        raise SvyeffError("total=True is for a formula such as 'y ~ 1', with the default family.")
    costly = costly_columns(waves, planned.columns(names, len(table)), messages)
    for name in (name for name in costly if name not in names and name in planned.covariates):
        if mend := suggestion(name, table.columns):
            messages.note(f"The frame lacks {name!r}, so it is taken as costly. {mend}")
    unit = read_clusters(psu, waves, messages)
    stratum = None if strata is None else read_groups(strata, table, "strata", messages)[0]
    domain, labels = read_groups(by, table, "by", messages)
    units = read_units(waves, unit, stratum, cost)

    def coded(pilot: Pilot | None, messages: Messages) -> CodedModel:
        groupings = [*as_factors(strata, table), *as_factors(by, table)]
        return CodedModel(planned, table, costly, pilot, groupings, messages)

    pilots = read_pilots(waves, pilot, stand_in, costly, psu, unit)
    model, influence = known = learned(coded, pilots, unit, domain, labels, messages)
    if unknown := known.why_no_errors(unit is not None):
        messages.note(f"No standard error is given, since {unknown}.")
        if se is not None:
            raise SvyeffError(
                f"se= cannot be planned for, since {unknown}. Give n= for a first wave, and se= "
                "for the next."
            )

    parameters = PlannedParameters(model, [model.name] if is_mean else influence.names, labels)
    variances = unit_variances(influence, unit, domain, len(labels))
    noun = "rows" if unit is None else "clusters"
    planner = Planner(units, variances, parameters.names, is_finite, noun)
    scale = np.bincount(domain) * 1.0 if total else np.ones(len(parameters.names))
    in_focus, sizes, n = goal.met(planner, parameters, scale)
    allocation = planner.for_size(sizes, n)
    if unit is None and n < _ROWS_PER_PARAMETER * len(parameters.names):
        messages.warn(
            f"With {n:,} rows, under {_ROWS_PER_PARAMETER} for each parameter, the real errors may "
            "be much larger than planned."
        )

    facts = [("Costly", quoted(costly)), known.source()]
    facts += [("Auxiliaries", auxiliaries.lstrip("~ "))] if auxiliaries else []
    target = "frame itself" if is_finite else "process behind the frame"
    facts += [] if unknown else [("Errors", f"about the {target}")]
    for text in messages.warnings:
        warn(text)
    kind = "total" if total else "mean" if is_mean else "regression"
    return SamplePlan(
        Plan(
            title=f"Plan for a {kind}: {formula}",
            waves=waves,
            planner=planner,
            sizes=sizes,
            allocation=allocation,
            n=n,
            unit=unit,
            places=drawing_order(model.known_columns(), units, unit, domain),
            focus=in_focus,
            shown=parameters.shown,
            scale=scale * np.nan if unknown else scale,
            facts=facts,
            analysis=_analysis_words(strata, psu, unit is not None, is_finite),
            messages=messages,
        )
    )


def _column_names(waves: Waves, pilot: Any) -> list[str]:
    """Of every table that was given."""
    names = [*waves.table.columns, *(waves.study.data.columns if waves.study else ())]
    return names if pilot is None else [*names, *table_of(pilot).columns]


def _analysis_words(strata: Any, psu: Any, has_clusters: bool, is_finite: bool) -> str:
    def text(given: Any) -> str:
        is_named = isinstance(given, str | list) and len(repr(given)) < 80
        return repr(given) if is_named else "..."

    keywords = [f"strata={text(strata)}"] * (strata is not None) + [
        "probs='prob'",
        "fixed_size=True",
    ]
    keywords += [f"psu={text(psu)}", "whole_psus=True"] * has_clusters
    keywords += ["about='population'"] * is_finite
    return f"SurveyDesign.two_phase(drawn, 'sampled', {', '.join(keywords)})"
