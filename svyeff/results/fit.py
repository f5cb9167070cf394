"""The result of a fit: estimates, with the design, HT's answer and the warnings."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from svyeff.arrays import Array
from svyeff.design.describe import describe_setting
from svyeff.errors import Messages
from svyeff.inference.check import Check
from svyeff.inference.pipeline import Solution
from svyeff.report import Summary
from svyeff.results import plots
from svyeff.results.context import Context
from svyeff.results.diagnostics import Diagnostics
from svyeff.results.estimates import Estimates
from svyeff.results.naming import named
from svyeff.results.weight_model import WeightModelResults

_METHODS = {
    "efficient": "efficient score",
    "ht": "weighted (Horvitz-Thompson, HT)",
    "unweighted": "unweighted, which is biased if selection depends on the outcome",
    "guarded": "guarded: HT, moved a limited way towards the efficient fit",
    "census": "census coefficient, valid even if the model is wrong",
    "cml": "conditional maximum likelihood",
}
_COV_TYPES = {
    "linearized": "linearized",
    "adjusted": "linearized with small-sample adjustment",
    "bootstrap": "bootstrap",
    "replicate": "from the replicate weights",
}


def _range(values: Array) -> str:
    known = np.maximum(values[~np.isnan(values)], 0)
    if not len(known):
        return "no"
    low, high = (f"{value:,.0f}" for value in (known.min(), known.max()))
    return low if low == high else f"{low} to {high}"


class Fit(Estimates):
    """What a single fit and a set of domain fits have in common."""

    method: str
    cov_type: str
    setting: int | None
    nobs: int
    _messages: Messages
    _ht: Any  # of the same class; None if this is the HT fit

    @property
    def ht(self) -> Self:
        """The HT fit to the same rows."""
        return self._ht or self

    @property
    def efficiency(self) -> pd.Series:
        """HT's variance over this fit's, for each parameter."""
        own, ht = self._bse, self.ht._bse
        return self._series(np.divide(ht, own, out=own * 0 + 1, where=own > 0) ** 2)

    @property
    def warnings(self) -> list[str]:
        """The warnings that the fit raised."""
        return list(self._messages.warnings)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each parameter, with HT's estimate and error beside it."""
        table = super().tidy(alpha)
        if self._ht is None:
            return table
        beside = self.ht._params, self.ht._bse, self.efficiency.to_numpy()
        table["ht_estimate"], table["ht_std_error"], table["efficiency"] = beside
        return named(table, self._event)

    def _claims_gain(self) -> bool:
        return self._ht is not None and self.method not in ("unweighted", "guarded")

    def _shown(self, alpha: float) -> pd.DataFrame:
        shown = super()._shown(alpha)
        if self._ht is not None:
            shown["HT"], shown["HT SE"] = self.ht._params, self.ht._bse
        if self._claims_gain():
            shown["gain"] = [f"{gain:.2f}" for gain in self.efficiency]
        return shown

    def _facts(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def _findings(self) -> list[tuple[str, str]]:
        return []

    def summary(self, alpha: float = 0.05) -> Summary:
        """What was fitted, on what design, the estimates beside HT's, and warnings.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        Summary

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyglm_eff
        >>> from svyeff.datasets import load_wes
        >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
        >>> "N unknown" in str(svyglm_eff("log(payroll) ~ 1", design).summary())
        True
        """
        return Summary(
            self._title,
            [*self._event_facts(), *self._facts()],
            self.tidy(alpha),
            self._shown(alpha),
            self._findings(),
            self.warnings,
            self._messages.notes,
        )

    def plot(self, alpha: float = 0.05) -> Any:
        """Draw the estimates and intervals beside HT's, and return the Figure."""
        tables = {self.method: self.tidy(alpha), "ht": self.ht.tidy(alpha)}
        return plots.intervals(tables, alpha)


class SurveyResults(Fit):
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
        HT's variance over this fit's.
    weight_model : WeightModelResults or None
        The fitted weight model, where the method has one.
    check : Check or None
        For efficient and guarded regressions, the test against HT.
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

    def __init__(self, context: Context, solution: Solution, messages: Messages) -> None:
        model = context.model
        params, self._mapping = model.report(solution.theta)
        covariance = self._mapping @ solution.covariance @ self._mapping.T
        names, places, _ = model.listing or (model.names, range(len(params)), ())
        # Where the model has each listed parameter; past its end if it has no estimate.
        self._places = np.array([len(params) if place is None else place for place in places])
        super().__init__(
            context.title,
            names,
            self._listed(params),
            self._listed(self._listed(covariance).T),
            self._listed(solution.df),
            solution.df_resid,
            context.event,
        )
        self._context, self._messages = context, messages
        self._solution = replace(solution, ht=None, weights=[])
        self.method, self.cov_type = solution.method, solution.cov_type
        self.nobs = len(context.every_row.y)
        self.setting = None if solution.method == "ht" else context.setting
        self.check: Check | None = solution.check
        self._ht = None if solution.ht is None else type(self)(context, solution.ht, Messages())
        self._weights = [WeightModelResults(*pair, context) for pair in solution.weights]
        self.weight_model = self._weights[0] if self._weights else None

    def _listed(self, values: Array, fill: float = np.nan) -> Array:
        """From the model's parameters to the listed ones, along the last axis."""
        if np.array_equal(self._places, np.arange(values.shape[-1])):
            return values
        padding = np.full((*values.shape[:-1], 1), fill)
        return np.concatenate([values, padding], axis=-1)[..., self._places]

    def _spread(self) -> tuple[Array, Array | None]:
        """Influence values and replicate deviations, in the reported parameters."""
        deviations = self._solution.deviations
        return (
            self._listed(self._solution.influence @ self._mapping.T, 0.0),
            None if deviations is None else self._listed(deviations @ self._mapping.T, 0.0),
        )

    def _design_df(self) -> float:
        return self._context.sampling.df

    def _error_words(self, df: Array) -> str:
        target = "finite population" if self._context.sampling.finite else "superpopulation"
        return f"{_COV_TYPES[self.cov_type]}; {_range(df)} df; about the {target}"

    def _facts(self) -> list[tuple[str, str]]:
        context = self._context
        descriptions = dict.fromkeys(weights.description for weights in self._weights)
        facts = [
            ("Method", _METHODS[self.method]),
            ("Sample", context.sample_words),
            ("Setting", describe_setting(self.setting, context.size, self.method)),
            ("Weight model", "; ".join(descriptions)),
            ("Variance", context.working_variance if self._weights else ""),
            ("Errors", self._error_words(self._df)),
        ]
        return [(key, text) for key, text in facts if text]

    def _findings(self) -> list[tuple[str, str]]:
        findings = []
        if self._claims_gain() and not np.array_equal(self._params, self.ht._params, True):
            rows = _range(self.nobs * self.efficiency.to_numpy())
            findings.append(("Gain", f"HT would need {rows} rows to match these {self.nobs:,}"))
        if self.check is not None:
            verdict = "they disagree" if self.check.rejected else "no sign of conflict"
            findings.append(("Check", f"efficient against HT, {self.check._words()}: {verdict}"))
        return findings

    def diagnostics(self) -> Diagnostics:
        """Whether sampling is informative, how weights were tamed, and who matters most.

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
        scaled = self._spread()[0] / np.where(self._bse > 0, self._bse, np.inf)
        influence = pd.DataFrame(scaled, self._context.index, self._names)
        return Diagnostics(self._context, influence, self.weight_model)
