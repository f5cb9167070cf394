"""`describe`, which works out each line of Table 1 with the other verbs' targets."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd

from svyeff._api.domains import UNSAMPLED, fit_domains
from svyeff._api.ranks import rank_test
from svyeff._api.run import CovType, MethodName, read_call
from svyeff._api.survey_design import SurveyDesign
from svyeff._base import (
    Array,
    Messages,
    SvyeffError,
    TooFewRows,
    counted,
    labels,
    quoted,
    require_choice,
    suggestion,
    tidy,
    warn,
)
from svyeff._base.facade import record_of
from svyeff._design.columns import Grouping, groupings
from svyeff._design.conditions import computed
from svyeff._design.design import describe_sampling
from svyeff._expressions import spelling
from svyeff._expressions.tree import Node
from svyeff._formula.parse import listed, parse
from svyeff._inference import association
from svyeff._inference.evidence import Evidence, contrasts, of_table
from svyeff._inference.parameters import Parameters
from svyeff._targets.means import Mean
from svyeff._targets.quantiles import Quantile
from svyeff._targets.tables import TableCells
from svyeff._targets.target import Target, VerbCall
from svyeff._targets.variances import Variance
from svyeff.results import DomainResults, SurveyResults
from svyeff.results.domains import Domains, together
from svyeff.results.equal_groups import EQUAL_SHARES, equal_groups
from svyeff.results.fit import Fit
from svyeff.results.hypothesis import HypothesisTest, decided
from svyeff.results.table_one import (
    OVERALL,
    Cell,
    Characteristic,
    Description,
    FirstTable,
    standardized_difference,
)

Cells = Mapping[tuple[str, str], Cell]
_GROUP, _DAYS = "(group)", "(days)"
_QUIET = ("dropped", "no gain", "outside", "open interval")  # the table shows or omits these
_MAX_LEVELS, _MAX_GROUPS = 100, 30


class TableOne:
    def __init__(
        self,
        call: VerbCall,
        auxiliaries: str | None,
        learner: Any,
        *,
        needs_sd: bool,
        needs_smd: bool,
        by_row: bool,
    ) -> None:
        design, self.messages = call.design, call.design.messages + Messages()
        self._call, self._auxiliaries, self._needs_sd = call, auxiliaries, needs_sd
        self._learner, self._needs_smd, self._by_row = learner, needs_smd, by_row
        self._used = design.within(design.whole.weights != 0)
        self.groupings = groupings(call.by, design.source, design.domain_rows, self.messages)
        self._members = {OVERALL: self._used}
        self._keys: dict[Any, str] = {}
        if self.groupings:
            self._place_groups(self.groupings)
        self.sizes = {name: int(rows.sum()) for name, rows in self._members.items()}

    def _place_groups(self, groups: list[Grouping]) -> None:
        codes = np.array([group.values.codes for group in groups]).T
        placed = self._used & (codes >= 0).all(axis=1)
        if len(cells := np.unique(codes[placed], axis=0)) > _MAX_GROUPS:
            raise SvyeffError(
                f"by makes {len(cells):,} groups, and a table has room for {_MAX_GROUPS}. Group "
                "a number first, with cut() say."
            )
        self._group = np.full(len(placed), np.nan)
        for j, cell in enumerate(cells):
            key = tuple(g.values.categories[code] for g, code in zip(groups, cell, strict=True))
            parts = zip(groups, key, strict=True)
            # A bare code says nothing at the head of a column.
            is_bare = not all(isinstance(level, str) for level in key) or key[0] in (OVERALL, "p")
            head = ", ".join(f"{g.name}={level}" if is_bare else level for g, level in parts)
            self._keys[key if len(key) > 1 else key[0]] = head
            self._members[head] = placed & (codes == cell).all(axis=1)
            self._group[self._members[head]] = j
        if unplaced := int((self._used & ~placed).sum()):
            self.messages.warn(
                f"The group is missing in {counted(unplaced, 'row')}, which {OVERALL} alone has."
            )

    def _keep_warnings(self, fit: Fit, name: str) -> None:
        for text in fit.messages.warnings:
            topic = fit.messages.topics[text]
            heard = topic in self.messages.topics.values() or text.startswith("Left out of every")
            if not heard and topic not in _QUIET:
                self.messages.warn(f"For {name}: {text}", topic)

    def _with(self, name: str, values: Array) -> VerbCall:
        design = self._call.design
        return replace(
            self._call, design=replace(design, source=design.source.with_column(name, values))
        )

    def _fits(self, target: Target, text: str) -> tuple[dict[str, Fit], Domains | None]:
        """Each group's fit of the variable `text`, for the groups that have one."""
        fits, domains = {OVERALL: target.fit(target.call.design)}, None
        if self._keys:
            domains = fit_domains(target)
            members = ((self._keys.get(key, label), fit) for key, label, fit in domains.members)
            for warning in domains.messages.warnings:
                if domains.messages.topics[warning] == UNSAMPLED:
                    self.messages.warn(warning)
            for head, fit in members:
                if isinstance(fit, Fit):
                    fits[head] = fit
                elif fit:
                    self.messages.warn(f"For {text}: the group {head!r} is left blank. {fit}")
        for fit in fits.values():
            self._keep_warnings(fit, text)
        return fits, domains

    def of(self, name: str, node: Node, by_median: bool) -> Characteristic:
        design, scope = self._call.design, self._call.scope
        text, rows = f"`{name}`" if name in design.data else node.text, design.domain_rows
        values = computed(node, design.source, rows, scope, "in describe()", self.messages)[0]
        gaps, call = np.asarray(pd.isna(values)), self._call
        kind = self._kind(name, values[self._used & ~gaps], by_median)
        if values.dtype.kind in "mM":
            call, text = self._with(_DAYS, values := tidy.days(values)), f"`{_DAYS}`"
        missing = {group: int((gaps & rows).sum()) for group, rows in self._members.items()}
        found = Characteristic(name, kind, {}, missing)
        try:
            if kind == "share":
                return self._shares(found, text, values)
            if kind == "mean":
                return self._means(found, call, text)
            smd = self._means(found, call, text).smd if self._needs_smd else np.nan
            return self._medians(found, call, text, values)._replace(smd=smd)
        except TooFewRows as error:
            self.messages.warn(f"{name!r} cannot be described. {error}")
            return found

    def _kind(self, name: str, present: Any, by_median: bool) -> str:
        if present.dtype.kind == "M":
            return "date"
        is_labels = tidy.is_labels(present)
        is_flag = not is_labels and present.dtype.kind in "fiub" and np.isin(present, (0, 1)).all()
        if is_labels and (by_median or len(labels.occurring(present)) > _MAX_LEVELS):
            need = "a median needs numbers" if by_median else f"it has over {_MAX_LEVELS} levels"
            raise SvyeffError(f"{name!r} holds labels, and {need}. Recode it, or leave it out.")
        return "median" if by_median else "share" if is_labels or is_flag else "mean"

    def _target(self, kind: Any, call: VerbCall, text: str, **more: Any) -> Target:
        helpers = {"auxiliaries": self._auxiliaries, "auxiliary_model": self._learner}
        return kind(call, formula=f"~ {text}", **helpers, **more)

    def _test(self, domains: Domains | None) -> HypothesisTest | None:
        if domains is None:
            return None
        table = record_of(DomainResults(domains, SurveyResults))
        with suppress(SvyeffError):  # one group or level alone has nothing to differ in
            return equal_groups(table, together(domains), None, self._call.options.method)
        return None

    def _means(self, found: Characteristic, call: VerbCall, text: str) -> Characteristic:
        fits, domains = self._fits(self._target(Mean, call, text), found.name)
        sds, cells = {}, {}
        if self._needs_sd or self._needs_smd:
            for group, fit in self._fits(self._target(Variance, call, text), found.name)[0].items():
                sds[group] = float(np.sqrt(max(fit.solution.reported.values[0], 0)))
        for group, fit in fits.items():
            more = {"sd": sds.get(group, np.nan)} if self._needs_sd else {}
            cells[group, ""] = Cell(_one(fit, 0), more)
        groups = [group for group in fits if group != OVERALL]
        smd = standardized_difference(
            [fits[group].solution.reported.values for group in groups],
            [np.array([[sds.get(group, np.nan) ** 2]]) for group in groups],
        )
        test = self._test(domains)
        return found._replace(cells=cells, test=test, smd=smd)

    def _shares(self, found: Characteristic, text: str, values: Any) -> Characteristic:
        fits, domains = self._fits(self._target(Mean, self._call, text), found.name)
        cells: Cells = {
            (group, level): Cell(_one(fit, j), {})
            for group, fit in fits.items()
            for j, level in enumerate(fit.context.equations.levels)
        }
        if domains is None:
            return found._replace(cells=cells)
        each = [fit.solution.reported.values for group, fit in fits.items() if group != OVERALL]
        is_plain = not self._call.options.method.uses_population or all(
            fit.solution.equals_ht for fit in fits.values()
        )
        if self._by_row:  # the test and the SMD are then of the same table as the percentages
            cells, of_groups = self._row_shares(cells, text, values), self._crossed(text, "column")
            across = list(of_groups.context.equations.axes.values())[1]
            each = list(of_groups.solution.reported.values.reshape(-1, len(across)).T)
        smd, test = np.nan, None
        if self._needs_smd and len({len(shares) for shares in each}) == 1:
            smd = standardized_difference(each, [np.diag(p) - np.outer(p, p) for p in each])
        with suppress(SvyeffError):  # one level alone has nothing to differ in
            test = self._independence(text) if is_plain or self._by_row else self._test(domains)
        return found._replace(cells=cells, test=test, smd=smd)

    def _crossed(self, text: str, normalize: str) -> Fit:
        """The variable's levels by the groups."""
        call = replace(self._with(_GROUP, self._group), by=None)
        target = self._target(TableCells, call, f"I({text}) + `{_GROUP}`", normalize=normalize)
        return target.fit(call.design)

    def _independence(self, text: str) -> HypothesisTest:
        fit = self._crossed(text, "cell")
        found, shape = fit.solution.reported, tuple(map(len, fit.context.equations.axes.values()))
        df = fit.context.sampling.df
        cells = contrasts(
            [""] * len(found.names), found.values, found.covariance, df, hotelling=False
        )
        rule = partial(of_table, partial(association.independence, shape, "F"))
        return decided(Evidence(cells, rule), EQUAL_SHARES, {})

    def _row_shares(self, cells: Cells, text: str, values: Any) -> Cells:
        """Each group's share of a level. Overall has them all."""
        fit, heads = self._crossed(text, "row"), list(self._keys.values())
        down, across = fit.context.equations.axes.values()
        found = {}
        for j, (level, group) in enumerate(product(down, across)):
            if tidy.is_labels(values) or level:  # of a flag, only the ones are shown
                name = str(level) * tidy.is_labels(values)
                found[heads[int(group)], name] = Cell(_one(fit, j), {})
        for group, name in [
            key for key in cells if key[0] == OVERALL and (heads[0], key[1]) in found
        ]:
            rows = found[heads[0], name].columns()["n"]
            whole = Parameters([name], np.ones(1), np.zeros((1, 1)), np.full(1, np.inf), np.inf)
            found[group, name] = Cell(whole, {"n": rows, "count": rows})
        return found

    def _medians(
        self, found: Characteristic, call: VerbCall, text: str, values: Any
    ) -> Characteristic:
        cells, target = {}, self._target(Quantile, call, text, quantiles=[0.25, 0.5, 0.75])
        for group, fit in self._fits(target, found.name)[0].items():
            quartiles, (low, high) = (
                fit.solution.reported.values,
                fit.solution.reported.limits(0.05),
            )
            more = {
                "q1": quartiles[0],
                "q3": quartiles[2],
                "conf_low": low[1],
                "conf_high": high[1],
            }
            cells[group, ""] = Cell(_one(fit, 1), more)
        test, y = None, pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
        if self._keys:
            with suppress(SvyeffError):
                test = rank_test(call, y, "wilcoxon", self._auxiliaries, self._learner)
        return found._replace(cells=cells, test=test)


def _one(fit: Fit, place: int) -> Parameters:
    found = fit.solution.reported
    return found.taken(np.array([place]), [found.names[place]])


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
    auxiliary_model: Any = None,
    cov_type: CovType | None = None,
    smd: bool = False,
    percent: Literal["column", "row"] = "column",
) -> Description:
    """Make a paper's Table 1: means, medians and shares, with the groups across the top.

    Each variable uses its own complete rows, and the table counts those that it lacks.

    Parameters
    ----------
    design : SurveyDesign
        The sample, and how it was drawn.
    variables : list of str, or str
        Columns or expressions, or a formula that lists them. A number gets a mean. Labels, and
        a column of 0 and 1, get shares. For numeric codes write ``"factor(race)"``. Dates get a
        median, and durations are in days.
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
        A formula such as ``"~ x"``, in columns that the frame or cohort has for every unit.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.
    cov_type : str, optional
        ``"linearized"``, ``"adjusted"``, ``"bootstrap"`` or ``"replicate"``; see `svyglm_eff`.
    smd : bool, default False
        Add each variable's standardized mean difference between the groups.
    percent : {"column", "row"}
        Whether shares are of each group, or of each level, so that they add up across the groups.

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
    call = read_call("equation", design, method=method, by=by, cov_type=cov_type)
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
    require_choice("percent", percent, ("column", "row"))
    found = TableOne(
        call,
        auxiliaries,
        auxiliary_model,
        needs_sd=spread == "sd",
        needs_smd=smd,
        by_row=percent == "row",
    )
    if (smd or percent == "row") and len(found.sizes) < 3:
        raise SvyeffError("smd=True and percent='row' compare two or more groups. Give by=.")
    described = [found.of(name, node, name in skewed) for name, node in wanted.items()]
    groups = [group.name for group in found.groupings]
    for stray in set(labels or ()) - {*wanted, *groups, *columns}:
        found.messages.warn(
            f"labels names {stray!r}, which is no column. {suggestion(stray, wanted)}".strip()
        )
    if gaps := [f"{e.name!r}: {e.missing[OVERALL]:,}" for e in described if e.missing[OVERALL]]:
        where = ", ".join(gaps)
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
        FirstTable(
            characteristics=described,
            sizes=found.sizes,
            labels=names,
            spread=spread,
            percent=percent,
            has_smd=bool(smd),
            facts=lines,
            messages=found.messages,
            is_weighted=call.options.method.uses_weights,
            domain=" and ".join(call.design.domain),
        )
    )
