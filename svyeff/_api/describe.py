"""`describe`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from svyeff._api.run import CovType, MethodName, read_call
from svyeff._api.table_one import TableOne
from svyeff._base import SvyeffError, quoted, require_choice, suggestion, warn
from svyeff._design.design import describe_sampling
from svyeff._design.survey_design import SurveyDesign
from svyeff._expressions import spelling
from svyeff._expressions.tree import Node
from svyeff._formula.parse import listed, parse
from svyeff.results.table_one import OVERALL, Description


def _variables(given: str | Sequence[str], columns: Any, role: str) -> dict[str, Node]:
    formulas = [parse(text, columns) for text in ([given] if isinstance(given, str) else given)]
    if any(formula.left is not None for formula in formulas):
        raise SvyeffError(f"{role} must list variables, with nothing before a '~'.")
    return {spelling.label(node, columns): node for f in formulas for node in listed(f.right)}


def describe(
    design: SurveyDesign,
    variables: str | Sequence[str],
    by: Any = None,
    *,
    medians: str | Sequence[str] = (),
    spread: Literal["se", "sd", "ci"] = "se",
    labels: Mapping[str, str] | None = None,
    method: MethodName = "efficient",
    auxiliaries: str | None = None,
    cov_type: CovType | None = None,
) -> Description:
    """Make a paper's Table 1: means, medians and shares, with the groups across the top.

    Each variable uses its own complete rows, and the table counts those that it lacks.

    Parameters
    ----------
    design : SurveyDesign
        The sample, and how it was drawn.
    variables : list of str, or str
        Columns or expressions, or a formula that lists them. A number gets a mean. Labels, and
        a column of 0 and 1, get shares. For numeric codes write ``"factor(race)"``.
    by : str, list or array, optional
        The groups. Each variable then gets a test that the groups do not differ.
    medians : list of str, default ()
        Those of the variables that get a median and quartiles, in place of a mean.
    spread : {"se", "sd", "ci"}
        What stands beside a mean: its standard error, the standard deviation, or a 95% interval.
        With ``"ci"``, shares get intervals too.
    labels : dict, optional
        What to print for each variable's name.
    method : {"efficient", "ht", "unweighted", "census"}
        ``"ht"`` is the weighted estimate, as in R. The default gains from N or a frame.
    auxiliaries : str, optional
        A formula such as ``"~ x"``, for Setting 1.
    cov_type : str, optional
        ``"linearized"``, ``"adjusted"``, ``"bootstrap"`` or ``"replicate"``; see `svyglm_eff`.

    Returns
    -------
    Description

    Examples
    --------
    >>> from svyeff import SurveyDesign, describe
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> describe(design, ["age", "smoker"], by="sex").to_frame().shape[0]
    9
    """
    fixed = {"weight_model": "auto", "missing": "drop", "replicates": 200}
    call = read_call("equation", locals() | fixed)
    require_choice("spread", spread, ("se", "sd", "ci"))
    columns = call.design.data.columns
    wanted, skewed = (
        _variables(variables, columns, "variables"),
        _variables(medians, columns, "medians"),
    )
    if not wanted:
        raise SvyeffError("variables names no column. Give a list such as ['age', 'sex'].")
    if strays := set(skewed) - set(wanted):
        raise SvyeffError(f"medians names {quoted(strays)}, which variables does not. Add it.")
    found = TableOne(call, auxiliaries, spread == "sd")
    table = pd.DataFrame([r for n, node in wanted.items() for r in found.of(n, node, n in skewed)])
    groups = [group.name for group in found.groupings]
    for stray in set(labels or ()) - {*wanted, *groups, *columns}:
        found.messages.warn(
            f"labels names {stray!r}, which is no column. {suggestion(stray, wanted)}".strip()
        )
    gaps = table[(table["group"] == OVERALL) & (table["missing"] > 0)].drop_duplicates("variable")
    if len(gaps):
        where = ", ".join(f"{row.variable!r}: {row.missing:,}" for row in gaps.itertuples())
        found.messages.warn(f"Each variable leaves out the rows in which it is missing ({where}).")
    for text in found.messages.warnings[len(call.design.messages.warnings) :]:
        warn(text)
    names = {
        name: name.removeprefix("factor(")[:-1] for name in wanted if name.startswith("factor(")
    }
    names = {name: (labels or {}).get(bare, bare) for name, bare in names.items()} | {
        **(labels or {})
    }
    facts = {
        "Method": call.options.method.description,
        "Sample": describe_sampling(call.design.sampling(), call.design.domain),
        "Weights": call.design.whole.steps.words(),
        "Groups": ", ".join(names.get(name, name) for name in groups),
    }
    lines = [fact for fact in facts.items() if fact[1]]
    return Description(
        table, found.sizes, names, spread, lines, found.messages, call.options.method.uses_weights
    )
