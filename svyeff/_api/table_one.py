"""`describe`, which works out each line of Table 1 with the other verbs' targets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from svyeff._api.domains import UNSAMPLED, fit_domains
from svyeff._api.run import CovType, MethodName, read_call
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
from svyeff._base.arrays import whitener
from svyeff._base.facade import record_of
from svyeff._design.columns import Grouping, groupings
from svyeff._design.conditions import computed
from svyeff._design.design import describe_sampling
from svyeff._design.survey_design import SurveyDesign
from svyeff._expressions import spelling
from svyeff._expressions.tree import Node
from svyeff._formula.parse import listed, parse
from svyeff._inference import association
from svyeff._targets.means import Mean
from svyeff._targets.quantiles import Quantile
from svyeff._targets.tables import TableCells
from svyeff._targets.target import Target, VerbCall
from svyeff._targets.variances import Variance
from svyeff.results import DomainResults, SurveyResults
from svyeff.results.domains import Domains
from svyeff.results.fit import Fit
from svyeff.results.table_one import OVERALL, Description

_GROUP, _RANK = "(group)", "(rank)"
_QUIET = ("dropped", "no gain", "outside", "open interval")  # the table shows or omits these
_MAX_LEVELS, _MAX_GROUPS = 100, 30
_COLUMNS = "estimate", "std_error", "conf_low", "conf_high", "sd", "q1", "q3", "n", "count"


class TableOne:
    def __init__(
        self, call: VerbCall, auxiliaries: str | None, learner: Any, needs_sd: bool
    ) -> None:
        design, self.messages = call.design, call.design.messages + Messages()
        self._call, self._auxiliaries, self._needs_sd = call, auxiliaries, needs_sd
        self._learner = learner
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

    def _mean(self, text: str, call: VerbCall | None = None) -> Mean:
        return Mean(
            call or self._call,
            formula=f"~ {text}",
            auxiliaries=self._auxiliaries,
            auxiliary_model=self._learner,
        )

    def _fits(self, target: Target, text: str) -> tuple[dict[str, Fit], Domains | None]:
        """Each group's fit of the variable `text`, for the groups that have one."""
        fits, domains = {OVERALL: target.fit(self._call.design)}, None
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

    def of(self, name: str, node: Node, by_median: bool) -> list[dict[str, Any]]:
        design, scope = self._call.design, self._call.scope
        text, rows = f"`{name}`" if name in design.data else node.text, design.domain_rows
        values = computed(node, design.source, rows, scope, "in describe()", self.messages)[0]
        gaps = np.asarray(pd.isna(values))
        present = values[self._used & ~gaps]
        is_labels = tidy.is_labels(values)
        is_flag = not is_labels and values.dtype.kind in "fiub" and np.isin(present, (0, 1)).all()
        if is_labels and (by_median or len(labels.occurring(present)) > _MAX_LEVELS):
            need = "a median needs numbers" if by_median else f"it has over {_MAX_LEVELS} levels"
            raise SvyeffError(f"{name!r} holds labels, and {need}. Recode it, or leave it out.")
        kind = "median" if by_median else "share" if is_labels or is_flag else "mean"
        try:
            cells, p = self._medians(text, values) if by_median else self._means(text, kind)
        except TooFewRows as error:
            self.messages.warn(f"{name!r} cannot be described. {error}")
            cells, p = {}, np.nan
        # A level that the whole domain lacks has no place in its table.
        seen = {level for (_, level), cell in cells.items() if not level or cell["count"]}
        levels = [level for group, level in cells if group == OVERALL and level in seen] or [""]
        return [
            {"variable": name, "kind": kind, "level": level, "group": group}
            | dict.fromkeys(_COLUMNS, np.nan)
            | cells.get((group, level), {})
            | {"missing": int((gaps & rows).sum()), "p_value": p}
            for level in levels
            for group, rows in self._members.items()
        ]

    def _means(self, text: str, kind: str) -> tuple[dict[tuple[str, str], Any], float]:
        fits, domains = self._fits(self._mean(text), text)
        cells = {}
        for group, fit in fits.items():
            table = SurveyResults(fit).tidy()
            variable = fit.context.equations.levels
            for level, (_, row) in zip(variable, table.iterrows(), strict=True):
                cells[group, level] = {key: row[key] for key in _COLUMNS if key in row}
        if kind == "mean" and self._needs_sd:
            target = Variance(
                self._call,
                formula=f"~ {text}",
                auxiliaries=self._auxiliaries,
                auxiliary_model=self._learner,
            )
            for group, fit in self._fits(target, text)[0].items():
                cells[group, ""]["sd"] = np.sqrt(max(fit.solution.reported.values[0], 0))
        if domains is None:
            return cells, np.nan
        if kind != "share":
            return cells, _of_means(domains)
        method = self._call.options.method
        if not method.uses_population or all(fit.solution.equals_ht for fit in fits.values()):
            return cells, self._of_shares(text)
        return cells, _of_shown_shares(domains)

    def _medians(self, text: str, values: Any) -> tuple[dict[tuple[str, str], Any], float]:
        cells = {}
        target = Quantile(
            self._call,
            formula=f"~ {text}",
            auxiliaries=self._auxiliaries,
            auxiliary_model=self._learner,
            quantiles=[0.25, 0.5, 0.75],
        )
        for group, fit in self._fits(target, text)[0].items():
            table = SurveyResults(fit).tidy()
            quartiles = {"q1": table["estimate"].iloc[0], "q3": table["estimate"].iloc[2]}
            cells[group, ""] = {k: v for k, v in table.iloc[1].items() if k in _COLUMNS} | quartiles
        if not self._keys:
            return cells, np.nan
        y = pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
        ranked, ranks = ~np.isnan(y + self._group), np.full(len(y), np.nan)
        place = np.unique(y[ranked], return_inverse=True)[1]
        mass = np.bincount(place, self._call.design.whole.weights[ranked])
        ranks[ranked] = ((mass.cumsum() - mass / 2) / mass.sum())[place]
        return cells, _of_means(fit_domains(self._mean(_RANK, self._with(_RANK, ranks))))

    def _of_shares(self, text: str) -> float:
        call = self._with(_GROUP, self._group)
        formula = f"~ I({text}) + `{_GROUP}`"
        target = TableCells(
            call,
            formula=formula,
            auxiliaries=self._auxiliaries,
            auxiliary_model=self._learner,
            normalize="cell",
        )
        fit = target.fit(call.design)
        axes, found = fit.context.equations.axes, fit.solution.reported
        shares = found.values.reshape([len(levels) for levels in axes.values()])
        return _independence_p(shares, found.covariance, fit.context.sampling.df)


def _independence_p(shares: Array, covariance: Array, df: float) -> float:
    try:
        shares, covariance = association.occupied(shares.ravel(), covariance, shares.shape)
    except SvyeffError:  # one level alone has nothing to differ in
        return np.nan
    if np.isnan(covariance).any():
        return np.nan
    return association.rao_scott(shares, covariance, df, second_order=True).pvalue


def _of_shown_shares(domains: Domains) -> float:
    """Rao and Scott's test, on each group's own shares. The groups' sizes only weigh them."""
    found = record_of(DomainResults(domains, SurveyResults)).parameters
    fits = [fit for _, _, fit in domains.members if isinstance(fit, Fit)]
    known = np.isfinite(found.values)
    values, covariance = (
        found.values[known].reshape(len(fits), -1),
        found.covariance[known][:, known],
    )
    if values.shape[1] == 1:  # a flag, whose other level is not shown
        values, covariance = (
            np.hstack([values, 1 - values]),
            np.kron(covariance, [[1, -1], [-1, 1]]),
        )
    sizes = np.array([fit.context.size or fit.context.sampling.w.sum() for fit in fits])
    scale = np.repeat(sizes / sizes.sum(), values.shape[1])
    shares = np.maximum(values, 0) * scale.reshape(values.shape)
    return _independence_p(shares, covariance * np.outer(scale, scale), _pooled_df(fits))


def _pooled_df(fits: list[Fit]) -> int:
    rows = np.concatenate([np.asarray(fit.context.sampling.rows) for fit in fits])
    return replace(fits[0].context.sampling, rows=rows, domain=None).df


def _of_means(domains: Domains) -> float:
    """That the groups' means are equal, with the degrees of freedom of a regression on them."""
    found = record_of(DomainResults(domains, SurveyResults)).parameters
    fits = [fit for _, _, fit in domains.members if isinstance(fit, Fit)]
    known = np.eye(len(found.values))[np.isfinite(found.errors)]
    if len(known) < 2:
        return np.nan
    tested = found.derived([], np.diff(known, axis=0), np.zeros(len(known) - 1))
    if (tested.df < 1).any():
        return np.nan
    white = tested.values @ whitener(tested.covariance)
    df: float = _pooled_df(fits) - len(known) + 1
    if fits[0].solution.cov_type == "adjusted":  # a difference has both its groups' df
        df = min(df, 2 * tested.for_joint_test()[1])
    if len(white) < len(known) - 1 or df < 1:
        return np.nan
    return float(special.fdtrc(len(white), df, white @ white / len(white)))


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
        A formula such as ``"~ x"``, in columns that the frame or cohort has for every unit.
    auxiliary_model : scikit-learn estimator, optional
        Adds its cross-fitted predictions to the auxiliaries.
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
    found = TableOne(call, auxiliaries, auxiliary_model, spread == "sd")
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
