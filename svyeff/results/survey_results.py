"""The result of a fit: estimates, with the design, HT's answer and the warnings."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from svyeff._base import Array
from svyeff._base.arrays import column_products
from svyeff._design.design import describe_setting
from svyeff._inference.check import Check
from svyeff._inference.parameters import Limits, Parameters, relative_efficiency
from svyeff._inference.solution import Solution
from svyeff.results import verdict, worth
from svyeff.results.diagnostics import Diagnostics
from svyeff.results.estimates import Estimates
from svyeff.results.fit import Context, Fit, Section, Table
from svyeff.results.weight_model import WeightModelResults, describe_weights

COHORT_SETTING = "Setting 1: the first phase is the frame"
_COV_TYPES = {
    "linearized": "linearized",
    "adjusted": "linearized with small-sample adjustment",
    "bootstrap": "bootstrap",
    "replicate": "from the replicate weights",
}


def describe_df(values: Array) -> str:
    known = np.maximum(values[~np.isnan(values)], 0)
    if not len(known):
        return "no"
    low, high = (f"{value:,.0f}" for value in (known.min(), known.max()))
    return low if low == high else f"{low} to {high}"


def _references(context: Context) -> str:
    factors = context.layout.modelled[0].factors if context.link is not None else []
    coded = (factor for factor in factors if len(factor.levels) > 1 and not factor.is_logical)
    labels = (factor.printed(True, {})[0] for factor in coded)
    return "; ".join(
        f"{t.split(': ')[0]} = {t.rsplit(' vs ', 1)[1]}" for t in labels if " vs " in t
    )


def shared_facts(fit: Fit, df: Array) -> dict[str, str]:
    """The lines above a summary's table, of which the empty ones are left out."""
    context, solution = fit.context, fit.solution
    target = context.sampling.population_words()
    steps, is_weighted = context.sampling.steps, solution.method.uses_weights
    setting = describe_setting(fit.setting, context.size, True, steps.fixes_totals and is_weighted)
    if fit.setting and context.auxiliary_words:  # the frame may then lack the covariates
        setting = f"Setting 1: a frame of the whole population (N = {context.size:,.0f})"
    if fit.setting and context.sampling.phase_words():
        setting = COHORT_SETTING
    models = dict.fromkeys(describe_weights(fitted) for fitted, _ in solution.weights)
    return {
        "Method": solution.method.description,
        "Sample": context.sample_words,
        "Domains": "",
        "Reference": _references(context),
        "Weights": steps.words() * is_weighted,
        "Nonresponse": context.outcome_words and f"prediction model: {context.outcome_words}",
        "Setting": setting,
        "Auxiliaries": context.auxiliary_words if fit.setting else "",
        "Weight model": "; ".join(models),
        "Variance": solution.working_variance if models else "",
        "Errors": f"{_COV_TYPES[solution.cov_type]}; {describe_df(df)} df; about the {target}",
    }


def _simple_variance(ht: Fit) -> Array:
    w, solution = ht.context.sample.w, ht.solution
    values = solution.as_reported(solution.influence) / w[:, None]
    values -= w @ values / w.sum()
    among = None if ht.context.cross is None else ht.context.equations.among
    size, rows = (w.sum(), len(w)) if among is None else (w @ among, among.sum(axis=0))
    return size * column_products(values, values * w[:, None]) / np.maximum(rows - 1, 1)


class FitTable(Estimates):
    """What a single fit and a set of domain fits have in common."""

    def __init__(self, table: Table, fits: list[Fit], ht: Self | None) -> None:
        super().__init__(table)
        solution, settings = fits[0].solution, {fit.setting for fit in fits}
        self._ht, self._every_fit = ht, fits
        self.method, self.cov_type = solution.method.name, solution.cov_type
        self.setting = settings.pop() if len(settings) == 1 else None
        self.nobs = sum(len(fit.context.complete_rows.y) for fit in fits)

    @property
    def ht(self) -> Self:
        """The HT fit to the same rows."""
        return self._ht or self

    @property
    def efficiency(self) -> pd.Series:
        """The squared ratio of HT's 95% interval to this fit's, with the same `cov_type`."""
        return self._series(
            relative_efficiency(self._found, self._beside(lambda s: s.ht_alike or s))
        )

    def _spread(self, parts: list[Array], fill: Any = np.nan) -> Array:
        """A value for each parameter, from those of each fit."""
        return parts[0]

    def _beside(self, choose: Callable[[Solution], Solution]) -> Parameters:
        """The estimates and intervals of a fit that each solution carries."""
        parts = [choose(fit.solution).reported for fit in self._every_fit]

        def limits(alpha: float) -> Limits:
            low, high = zip(*(part.limits(alpha) for part in parts), strict=True)
            return self._spread(list(low)), self._spread(list(high))

        values = self._spread([part.values for part in parts])
        variances = np.diag(self._spread([part.errors for part in parts]) ** 2)
        return replace(self._found, values=values, covariance=variances, interval=limits)

    @property
    def warnings(self) -> list[str]:
        """The warnings that the fit raised."""
        return list(self._record.messages.warnings)

    @property
    def deff(self) -> pd.Series:
        """The design effect: each variance over that of a simple random sample of these rows.

        That sample is drawn with replacement, as in R's ``deff="replace"``.
        """
        simple = self._simple_variances()
        return self._series(self._found.errors**2 / np.where(simple > 0, simple, np.nan))

    def _simple_variances(self) -> Array:
        return self._spread([_simple_variance(fit.ht) for fit in self._every_fit])

    def _more_columns(self) -> dict[str, Any]:
        found = {}
        if self._ht is not None:
            found = {"ht_estimate": self.ht.params, "ht_std_error": self.ht.bse}
            found["efficiency"] = self.efficiency
        if (counts := self._found.counts) is not None:
            found |= {"deff": self.deff, "cv": self.cv, "n": counts.rows}
            found |= {} if np.isnan(counts.events).all() else {"count": counts.events}
        return {name: np.asarray(values) for name, values in found.items()}

    def _fold(self) -> str:
        names = (verdict.reference(fit.solution).method.label for fit in self._every_fit)
        return " or ".join(dict.fromkeys(names))

    def _shown(self, alpha: float) -> pd.DataFrame:
        shown, counts = super()._shown(alpha), self._found.counts
        if counts is not None:
            for head, rows in (("count", counts.events), ("n", counts.rows)):
                if not np.isnan(rows).all():
                    shown[head] = ["" if np.isnan(each) else f"{each:,.0f}" for each in rows]
            shown["deff"] = [f"{each:.2f}" for each in self.deff]
        if self._ht is None:
            return shown
        beside, label = self._beside(verdict.reference), self._fold()
        shown[label] = beside.values
        for end, limit in zip(shown.columns[2:4], beside.limits(alpha), strict=True):
            shown[f"{label} {end}"] = limit
        cells = [verdict.cells(fit.solution, alpha) for fit in self._every_fit]
        for head in cells[0]:
            column = self._spread([each[head] for each in cells], "")
            if (column != "").any():
                shown[head] = column
        return shown

    def _plotted(self) -> dict[str, Estimates]:
        beside = replace(self._record, parameters=self._beside(lambda s: s.ht_alike or s))
        return {self.method: self, "ht": Estimates(beside)}


class SurveyResults(FitTable):
    """A fitted mean, total, ratio or estimating equation.

    It has everything that `Estimates` has, and the following.

    Attributes
    ----------
    method, cov_type : str
    setting : {1, 2, None}
        The setting that the fit used.
    nobs : int
    ht : SurveyResults
        The HT fit. Its errors are R's, unless `cov_type` was given.
    efficiency : Series
        How many times larger a sample HT would need, with the same `cov_type`, for
        intervals as short. That of an efficient regression is real only if its model is right.
    deff, cv : Series
        The design effect and the coefficient of variation. For means and the like, ``tidy()`` has
        both, with the rows behind each estimate (``n``) and those in its category (``count``).
    model_free : SurveyResults
        What holds without the outcome model. For an efficient regression it is HT with
        this fit's `cov_type`, or the census fit if there are auxiliaries.
    weight_model : WeightModelResults or None
        The fitted weight model, where the method has one.
    check : Check or None
        For efficient and guarded regressions, the test of the model.
    warnings : list of str

    Examples
    --------
    >>> from svyeff import SurveyDesign, svymean_eff
    >>> from svyeff.datasets import load_wes, load_wes_frame
    >>> design = SurveyDesign(load_wes(), "weight", strata="strat", population=load_wes_frame())
    >>> fit = svymean_eff("payroll ~ employment", design)
    >>> fit.setting, bool(fit.efficiency["payroll"] > 1)
    (1, True)
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._context, self._solution = fit, fit.context, fit.solution
        section = Section(fit.context, fit.solution.reported.names)
        table = Table(
            fit.context.title,
            fit.solution.reported,
            fit.context.event,
            fit.messages,
            (section,),
            analysis=(*fit.context.analysis, fit.solution.method.name),
        )
        super().__init__(table, [fit], type(self)(fit.ht) if fit.solution.ht else None)
        self.check: Check | None = fit.solution.check
        self.weight_model = WeightModelResults(fit) if fit.solution.weights else None

    def __reduce__(self) -> tuple[type, tuple[Fit]]:
        return type(self), (self._fit,)

    @property
    def model_free(self) -> Self:
        """The fit that holds without the outcome model, which may be this one."""
        return type(self)(self._fit.model_free) if self._solution.assumes_model else self

    def _facts(self) -> dict[str, str]:
        return shared_facts(self._fit, self._found.df)

    def _findings(self) -> list[tuple[str, str]]:
        found = verdict.findings(self._solution, self.nobs)
        saved = worth.findings([self._fit])
        if saved and not self._solution.assumes_model:  # the gain would say the same, less well
            found = [line for line in found if line[0] != "Gain"]
        return saved + found

    def _next_step(self) -> str:
        return self._fit.next_step

    def diagnostics(self) -> Diagnostics:
        """Whether the weights matter, how well they are modelled, and which rows count most.

        Returns
        -------
        Diagnostics

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyglm_eff
        >>> from svyeff.datasets import load_wes
        >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
        >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design)
        >>> fit.diagnostics().influence.shape
        (142, 2)
        """
        scaled = self._solution.as_reported(self._solution.influence) / np.where(
            self._found.errors > 0, self._found.errors, np.inf
        )
        influence = pd.DataFrame(np.asarray(scaled), self._context.index, self._names)
        return Diagnostics(self._context, influence, self.weight_model)


class QuantileResults(SurveyResults):
    """A fit from `svyquantile_eff`. It extends `SurveyResults`.

    Intervals are Woodruff's, so they need not be symmetric. A standard error is the
    95% interval's width over twice the critical value, as in R.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyquantile_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> list(svyquantile_eff("~ payroll", design, [0.25, 0.5]).params.index)
    ['payroll[0.25]', 'payroll[0.5]']
    """
