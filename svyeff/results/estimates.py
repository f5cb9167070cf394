"""Parameters with a covariance: intervals, tests and contrasts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy import special

from svyeff._base import Array, Reportable, Summary, SvyeffError, quoted, require_choice, warn
from svyeff._base.arrays import whitener
from svyeff._base.errors import Messages, raised
from svyeff._base.facade import Facade
from svyeff._base.report import p_value
from svyeff._formula.hypotheses import as_function, is_log, restrictions
from svyeff._inference.interval_warnings import warn_of_odd_intervals
from svyeff._inference.parameters import Limits, Parameters
from svyeff._inference.proportions import IntervalName
from svyeff._models.derivatives import jacobian
from svyeff.results import ranking
from svyeff.results.export import (
    ForTableMakers,
    Labels,
    are_logs,
    by_columns,
    exponentiated,
    printed,
    warn_of_stray_labels,
)
from svyeff.results.fit import Table
from svyeff.results.forest import Reference, intervals, layout
from svyeff.results.hypothesis import WaldTest
from svyeff.results.old_parameter_names import named


class Estimates(Reportable, ForTableMakers, Facade[Table]):
    """Named estimates and their covariance. Every fit and contrast is one.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    df : Series
        The degrees of freedom behind each interval and p-value.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svymean_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> means = svymean_eff("~ payroll + employment", design)
    >>> means.contrast("payroll / employment").conf_int().shape
    (1, 2)
    """

    def __init__(self, table: Table) -> None:
        self._record, self._found, self._names = table, table.parameters, table.parameters.names

    @property
    def df_resid(self) -> float:
        """The design's degrees of freedom, less one for each slope."""
        return self._found.df_resid

    def _series(self, values: Array) -> pd.Series:
        return named(pd.Series(values, self._names, copy=True))

    def _table(self, columns: Any, heads: Any = None) -> pd.DataFrame:
        return named(pd.DataFrame(columns, self._names, heads, copy=True), self._record.event)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._found.values)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._found.errors)

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each estimate's t reference."""
        return self._series(self._found.df)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate's distance from its null value, in standard errors."""
        with np.errstate(all="ignore"):
            return self._series(
                (self._found.values - (0 if self._found.null is None else self._found.null))
                / self._found.errors
            )

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        df = np.where(self._found.df > 0, self._found.df, np.nan)
        return self._series(2 * special.stdtr(df, -np.abs(self.tvalues.to_numpy())))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return self._table(self._found.covariance, self._names)

    @property
    def cv(self) -> pd.Series:
        """Each standard error over the size of its estimate: the coefficient of variation."""
        with np.errstate(all="ignore"):
            return self._series(self._found.errors / np.abs(self._found.values))

    def _limits(self, alpha: float, kind: str | None) -> Limits:
        if kind is not None:
            require_choice("method", kind, get_args(IntervalName))
            counts = self._found.counts
            if kind != "wald" and (counts is None or not counts.is_share.any()):
                raise SvyeffError(
                    f"method={kind!r} is for proportions, and there is none among these "
                    "estimates. Estimate the mean of a category, or of a column of 0 and 1."
                )
        return self._found.limits(alpha, kind)

    def conf_int(self, alpha: float = 0.05, method: IntervalName | None = None) -> pd.DataFrame:
        """Confidence intervals, in columns 0 and 1 as in statsmodels.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        method : str, optional
            The kind of interval for proportions: ``"cautious"``, ``"beta"``, ``"logit"``,
            ``"jeffreys"``, ``"wilson"`` or ``"wald"``.
            ``"beta"`` is Korn and Graubard's, and ``"cautious"`` widens
            it where events are few. That is the default, except that a fit with ``method="ht"`` has
            R's ``"wald"``.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from svyeff import SurveyDesign, svymean_eff
        >>> design = SurveyDesign({"ill": [0] * 56, "w": [10] * 56}, "w")
        >>> svymean_eff("~ ill", design).conf_int(method="beta").round(3).to_numpy().tolist()
        [[0.0, 0.064]]
        """
        return self._table(np.column_stack(self._limits(alpha, method)))

    def tidy(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        labels: Labels = False,
        method: IntervalName | None = None,
    ) -> pd.DataFrame:
        """One row for each estimate, with its error, test and interval.

        A mean, total or the like has no test, so its statistic and p-value are NaN.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        exponentiate : bool, default False
            Give odds ratios or rate ratios, with their intervals. Standard errors stay on the
            coefficients' scale, and parameters such as ``sigma2`` are left out.
        labels : bool or dict, default False
            Index the rows by labels fit to print, which name each reference level. A dict also
            renames variables, as ``{"bmi": "Body mass index"}`` does.
        method : str, optional
            The kind of interval for proportions; see `conf_int`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyglm_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> fit = svyglm_eff("diabetes ~ age + sex", design, "binomial")
        >>> list(fit.tidy(exponentiate=True, labels=True).index)
        ['Intercept', 'age', 'sex: male vs female']
        """
        found, (low, high) = self._found, self._limits(alpha, method)
        blank = 1.0 if found.tests_zero else np.nan
        columns: dict[str, Any] = {
            "estimate": found.values,
            "std_error": found.errors,
            "statistic": self.tvalues.to_numpy() * blank,
            "df": found.df,
            "p_value": self.pvalues.to_numpy() * blank,
            "conf_low": low,
            "conf_high": high,
            **({} if found.null is None else {"null": found.null}),
            **self._more_columns(),
        }
        for name, values in by_columns(self._record).items():
            columns[f"by_{name}" if name in columns else name] = values
        table = self._table(columns)
        table = exponentiated(table, self._record) if exponentiate else table
        if labels is not False:
            warn_of_stray_labels([self._record], labels)
            table = table.rename(index=printed(self._record, labels))
        return named(table.rename_axis("term"))

    def _more_columns(self) -> dict[str, Any]:
        return {}

    def _shown(self, alpha: float) -> pd.DataFrame:
        low, high = self._found.limits(alpha)
        table: dict[str, Any] = {
            "estimate": self._found.values,
            "SE": self._found.errors,
            f"{50 * alpha:g}%": low,
            f"{100 - 50 * alpha:g}%": high,
            **({} if self._found.null is None else {"null": self._found.null}),
        }
        if self._found.tests_zero:
            table["p"] = [p_value(p) for p in self.pvalues]
        return pd.DataFrame(table, self._names)

    def _facts(self) -> dict[str, str]:
        tested = "tests that the estimate equals its null" * (self._found.null is not None)
        return {**dict(self._record.facts), "p": tested}

    def _findings(self) -> list[tuple[str, str]]:
        return []

    def _next_step(self) -> str:
        return ""

    def _fold(self) -> str:
        return ""

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report that prints itself: the estimates, what they are of, and any warnings.

        Parameters
        ----------
        alpha : float, default 0.05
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
        table, messages = self._record, self._record.messages
        facts = [fact for fact in {"Response": table.event, **self._facts()}.items() if fact[1]]
        return Summary(
            table.title,
            facts,
            table=self.tidy(alpha),
            shown=self._shown(alpha),
            findings=self._findings(),
            warnings=messages.warnings,
            notes=messages.notes,
            next_step=self._next_step(),
            fold=self._fold(),
        )

    def plot(
        self, alpha: float = 0.05, *, reference: Reference = "auto", exponentiate: bool = False
    ) -> Any:
        """Draw each estimate with its interval, and a fit's beside HT's; return the Figure.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        reference : "auto", float or None, default "auto"
            Where to draw a dashed line. By default it is at the value that the p-values test,
            which for a coefficient is 0; if that is far from the intervals, an arrow points to it.
            None draws no line.
        exponentiate : bool, default False
            Draw odds, rate or hazard ratios, on a log scale.
        """
        tables = {
            name: each.tidy(alpha, exponentiate=exponentiate)
            for name, each in self._plotted().items()
        }
        return intervals(tables, layout(self._record), alpha, reference, exponentiate, {})

    def _plotted(self) -> dict[str, "Estimates"]:
        return {"estimate": self}

    def _derived(self, title: str, parameters: Parameters, logs: Any, of: str = "") -> "Contrasts":
        """`of` says what was derived, where the names do not."""
        warn_of_odd_intervals(parameters, messages := Messages())
        record, logs = self._record, tuple(logs)
        analysis = *record.analysis, of
        return Contrasts(
            Table(title, parameters, record.event, raised(messages), logs=logs, analysis=analysis)
        )

    def t_test(self, r_matrix: Any) -> "Contrasts":
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, array or (array, array)
            Text such as ``"a = b, 2 * c = 1"`` or ``"a = b = 0"``; or R, or (R, q)
            for R @ params = q.

        Returns
        -------
        Estimates
            It also has statsmodels' ``effect``, ``sd``, ``tvalue`` and ``pvalue``.

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyglm_eff
        >>> from svyeff.datasets import load_wes
        >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
        >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design)
        >>> list(fit.t_test("log(employment) = 1").params.index)
        ['log(employment) = 1']
        """
        matrix, null = restrictions(r_matrix, self._names)
        names = [
            _statement(row, value, self._names) for row, value in zip(matrix, null, strict=True)
        ]
        logs = ~matrix[:, ~are_logs(self._record)].any(axis=1)
        return self._derived("t tests", self._found.derived(names, matrix, null + 0.0), logs)

    def wald_test(self, r_matrix: Any, use_f: bool | None = True, scalar: bool = True) -> WaldTest:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array or (array, array)
            The hypotheses, written as for `t_test`.
        use_f : bool, default True
            False refers the statistic to chi-squared, in place of F.
        scalar : bool, default True
            Accepted for statsmodels' sake. The statistic is always a scalar.

        Returns
        -------
        WaldTest

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyglm_eff
        >>> from svyeff.datasets import load_wes
        >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
        >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design)
        >>> fit.wald_test("Intercept = 0, log(employment) = 0").pvalue < 0.001
        True
        """
        matrix, null = restrictions(r_matrix, self._names)
        tested = self._found.derived([], matrix, null)
        values, (covariance, df) = tested.values, tested.for_joint_test()
        scaled = matrix / np.where((size := np.abs(matrix).max(axis=0)) > 0, size, 1)
        rank = int(np.linalg.matrix_rank(scaled))
        reached = scaled @ np.linalg.lstsq(scaled, null, rcond=None)[0]
        if not np.allclose(reached, null, 1e-8, 1e-8 * np.abs(null).max()):
            raise SvyeffError("The hypothesis contradicts itself. Remove one of its constraints.")
        df = np.inf if use_f is False else df
        square = np.nan
        if np.isnan(covariance).any():
            unknown = np.array(self._names)[np.isnan(self._found.errors) & matrix.any(axis=0)]
            warn(f"The test is NaN, since {quoted(unknown)} has no estimate or no error.")
        else:
            white = (values - null) @ whitener(covariance, 1e-13)
            if not len(white):
                warn("The test is NaN, since the hypothesis involves nothing that has a variance.")
            elif self._found.design_df < rank > len(white):
                warn(
                    f"The test is NaN: its {rank} constraints are more than the design's "
                    f"{self._found.design_df:g} degrees of freedom can test together. Test fewer."
                )
            else:  # shares that sum to 1 leave fewer constraints than were written
                square, rank = float(white @ white), len(white)
        if np.isinf(df):
            return WaldTest(
                square, float(special.chdtrc(rank, square)), rank, df, self._record.event
            )
        p = special.fdtrc(rank, df, square / rank) if df else np.nan
        if p < 0.05 and (left := self._found.design_df - rank + 1) < np.inf and rank > 1:
            hotelling = square / rank * left / self._found.design_df
            if (adjusted := special.fdtrc(rank, left, hotelling)) >= 0.05:
                warn(
                    f"This Wald test has {rank} constraints on the design's "
                    f"{self._found.design_df:g} degrees of freedom, so it rejects too often. "
                    f"Allowing for that, p is {adjusted:.3f}. fit.ht.anova() is the safer test."
                )
        return WaldTest(square / rank, float(p), rank, df, self._record.event)

    def f_test(self, r_matrix: Any) -> WaldTest:
        """`wald_test` under its other name in statsmodels.

        Parameters
        ----------
        r_matrix : str, list of str, array or (array, array)
            The hypotheses, written as for `t_test`.
        """
        return self.wald_test(r_matrix)

    def contrast(self, functions: Any, null: Any = 0.0) -> "Estimates":
        """Functions of the parameters, with delta-method standard errors.

        Parameters
        ----------
        functions : str, callable, or a list or dict of them
            Text such as ``"exp(a) / b"``, or a function of the `params` Series that
            returns one number. A dict's keys name the results.
        null : float, or a list or dict of them, default 0.0
            The value that each p-value tests; 1 suits a ratio. Text may give its own,
            as in ``"a / b = 1"``.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyglm_eff
        >>> from svyeff.datasets import load_wes
        >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
        >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design)
        >>> list(fit.contrast({"doubling": "2 ** log(employment)"}).params.index)
        ['doubling']
        """
        if not isinstance(functions, Mapping):
            listed = functions if isinstance(functions, list | tuple) else [functions]
            functions = {
                f if isinstance(f, str) else f"contrast {j + 1}": f for j, f in enumerate(listed)
            }
        parts, own_nulls = zip(*map(self._as_function, functions.values()), strict=True)
        if isinstance(null, Mapping) and not set(null) - set(functions):
            null = [null.get(name, 0.0) for name in functions]
        if np.asarray(null).dtype.kind not in "fiu" or np.size(null) not in (1, len(parts)):
            raise SvyeffError(f"null must be a number, or one for each of {quoted(functions)}.")
        given = np.zeros(len(parts)) + np.ravel(null)
        nulls = np.array([a if b is None else b for a, b in zip(given, own_nulls, strict=True)])
        known = ~np.isnan(self._found.values)

        def values(estimates: Array) -> Array:
            params = self._found.values.copy()
            params[known] = estimates
            return np.array([part(params) for part in parts])

        gradient, errors = np.zeros((len(parts), len(known))), self._found.errors[known]
        if known.any():
            gradient[:, known] = jacobian(
                values, self._found.values[known], np.where(errors > 0, 10 * errors, 1)
            )
        found = self._found.derived(
            list(functions), gradient, nulls, values(self._found.values[known])
        )
        own = set(np.array(self._names)[are_logs(self._record)])
        logs = (callable(f) or is_log(f, self._names, own) for f in functions.values())
        texts = "; ".join(f for f in functions.values() if isinstance(f, str))
        return self._derived("Contrasts (delta method)", found, logs, texts)

    def pairwise(
        self, first: Any = None, second: Any = None, *, term: str | None = None
    ) -> "Estimates":
        """Differences between the domains of ``by=``, or else between the estimates.

        They are paired: their errors allow for clusters that both sides share, such as prompts.
        Each interval holds on its own. `ranking` allows for there being many. A share near
        0 or 1 counts as if it had one more row of each kind, so that 8 of 8 is not certain.

        Parameters
        ----------
        first : level or name, optional
            What to subtract from. By default each in turn.
        second : level or name, optional
            What to subtract. By default each other one in turn.
        term : str, optional
            The estimate to compare, if each domain has several.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> from svyeff import SurveyDesign, svymean_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> list(svymean_eff("~ age", design, by="sex").pairwise().params.index)
        ['female - male']
        """
        found = ranking.differences(self._record, first, second, term)
        return self._derived("Paired differences", found, [False] * len(found.names), term or "")

    def ranking(
        self, term: str | None = None, alpha: float = 0.05, *, ascending: bool = False
    ) -> pd.DataFrame:
        """Rank the domains of ``by=``, or else the estimates, with simultaneous intervals.

        Parameters
        ----------
        term : str, optional
            The estimate to rank by, if each domain has several.
        alpha : float, default 0.05
            With probability ``1 - alpha``, every interval holds at once. So does every range of
            ranks.
        ascending : bool, default False
            Rank the smallest first, as for a rate of errors.

        Returns
        -------
        DataFrame
            In order, with ``estimate``, ``conf_low``, ``conf_high``, ``rank``, and the
            ``best_rank`` and ``worst_rank`` that the data allow.

        Examples
        --------
        >>> from svyeff import SurveyDesign, svymean_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> svymean_eff("~ age", design, by="region").ranking()["rank"].tolist()
        [1, 2, 3]
        """
        return ranking.ranking(self._record, term, alpha, ascending)

    def _as_function(self, function: Any) -> tuple[Callable[[Array], float], float | None]:
        if isinstance(function, str):
            return as_function(function, self._names)
        if not callable(function):
            raise SvyeffError("contrast() takes text or functions. Give t_test() a matrix.")
        return lambda params: float(function(self._series(params))), None


class Contrasts(Estimates):
    """Derived estimates, which also answer to the names that statsmodels uses."""

    effect = margeff = property(lambda self: self._found.values.copy())
    sd = margeff_se = property(lambda self: self._found.errors)
    tvalue = statistic = property(lambda self: self.tvalues.to_numpy().squeeze()[()])
    pvalue = property(lambda self: self.pvalues.to_numpy().squeeze()[()])
    df_denom = property(lambda self: self._found.df.squeeze()[()])
    summary_frame = Estimates.tidy


def _statement(row: Array, value: float, names: Sequence[str]) -> str:
    terms = [
        f"{'-' if c < 0 else '+'} {'' if abs(c) == 1 else f'{abs(c):g} * '}{name}"
        for c, name in zip(row, names, strict=True)
        if c
    ]
    return f"{' '.join(terms).removeprefix('+ ') or '0'} = {value + 0.0:g}"
