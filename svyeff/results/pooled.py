"""Fits to several imputations, or plausible values, as one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svyeff._base import Messages, SvyeffError, quoted
from svyeff._base.facade import record_of
from svyeff._inference import interval_warnings
from svyeff._inference.rubin import Pooled, pooled
from svyeff.results.agreement import KappaWeights
from svyeff.results.cox import CoxResults
from svyeff.results.domains import DomainResults
from svyeff.results.estimates import Estimates
from svyeff.results.fit import Context, Table
from svyeff.results.hypothesis import HypothesisTest, announced, pooled_test
from svyeff.results.matching import common_text, lined_up, unlike, with_other_bases
from svyeff.results.model_results import ModelNames
from svyeff.results.prediction import Prediction, pooled_prediction
from svyeff.results.regression import RegressionResults
from svyeff.results.survey_results import describe_df
from svyeff.results.term_tests import TermTests, exponentiated, term_tests
from svyeff.results.times import TimeResults


class PooledResults(Estimates):
    """What `pool` returns. It extends `Estimates`, whose tests then allow for the imputation.

    Attributes
    ----------
    fmi : Series
        The fraction of missing information: about the share of each variance that is due to
        imputation.
    fits : list
        The fits that were pooled.
    method, cov_type, setting, nobs, ht, model_free, warnings
        As in `SurveyResults`.

    Examples
    --------
    >>> from svyeff import SurveyDesign, pool, svymean_eff
    >>> design = SurveyDesign({"pv1": [4, 6, 9], "pv2": [5, 5, 8], "w": [2, 2, 2]}, "w")
    >>> pool([svymean_eff(name, design) for name in ("pv1", "pv2")]).fmi.index.tolist()
    ['pv']
    """

    _found: Pooled

    def __init__(self, fits: list[Any], df: float | None) -> None:
        tables, messages = [record_of(fit) for fit in fits], Messages()
        parts, sections = lined_up(tables, messages)
        found = pooled(parts, parts[0].names, df)
        _warn_of_pooling(found, tables, messages)
        title, event = (
            common_text(texts) or texts[0]
            for texts in ([table.title for table in tables], [table.event for table in tables])
        )
        is_log = {
            n: each for t in tables for n, each in zip(t.parameters.names, t.logs, strict=False)
        }
        logs = tables[0].logs
        if logs and len(logs) < len(found.names):
            logs = tuple(is_log[name] for name in found.names)
        super().__init__(
            replace(
                tables[0],
                title=title,
                parameters=found,
                event=event,
                messages=messages,
                sections=sections,
                logs=logs,
            )
        )
        self.fits, self._complete_df = fits, df
        self.method, self.cov_type, self.setting, self.nobs = (
            getattr(fits[0], name, None) for name in ("method", "cov_type", "setting", "nobs")
        )

    def __reduce__(self) -> tuple[type, tuple[list[Any], float | None]]:
        return type(self), (self.fits, self._complete_df)

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and hasattr(
                type(self.__dict__.get("fits", [None])[0]), name
            ):
                raise AttributeError(f"{name} is not pooled. Each of result.fits has its own.")
            raise AttributeError(f"'PooledResults' object has no attribute {name!r}")

    @property
    def fmi(self) -> pd.Series:
        return self._series(self._found.missing_information)

    @property
    def warnings(self) -> list[str]:
        return list(self._record.messages.warnings)

    def __getitem__(self, level: Any) -> "PooledResults":
        """One domain of fits with ``by=``, pooled."""
        if not isinstance(self.fits[0], DomainResults):
            raise SvyeffError("These fits have no domains. For one estimate, use .params[name].")
        if 0 < sum(level in [*fit] for fit in self.fits) < len(self.fits):
            raise SvyeffError(f"Some fits lack the domain {level!r}. Merge it with another.")
        return PooledResults([fit[level] for fit in self.fits], self._complete_df)

    def __iter__(self) -> Iterator[Any]:
        if not isinstance(self.fits[0], DomainResults):
            raise TypeError("Only fits with by= have domains to go through.")
        return (level for level in self.fits[0] if all(level in [*fit] for fit in self.fits))

    @property
    def domains(self) -> dict[Any, "PooledResults"]:
        """After ``by=``, each domain that every imputation has, pooled."""
        return {level: self[level] for level in self} if hasattr(self.fits[0], "domains") else {}

    @property
    def model(self) -> ModelNames:
        """The response's and the parameters' names, where statsmodels' tables look for them."""
        responses = [fit.model.endog_names for fit in self.fits]
        return ModelNames(common_text(responses) or responses[0], list(self._names))

    def _of_each(self, name: str) -> "PooledResults":
        return PooledResults([getattr(fit, name, fit) for fit in self.fits], self._complete_df)

    @property
    def ht(self) -> "PooledResults":
        return self._of_each("ht")

    @property
    def model_free(self) -> "PooledResults":
        return self._of_each("model_free")

    def _more_columns(self) -> dict[str, Any]:
        return {"fmi": self._found.missing_information}

    def _shown(self, alpha: float) -> pd.DataFrame:
        shown = super()._shown(alpha).assign(fmi=[f"{each:.2f}" for each in self.fmi])
        if not (free := self.model_free).params.equals(self.params):
            shown[self._fold()] = free.params.to_numpy()
            for end, limit in zip(shown.columns[2:4], free.conf_int(alpha).T.values, strict=True):
                shown[f"{self._fold()} {end}"] = limit
        return shown

    def _fold(self) -> str:
        return "no model"

    def _facts(self) -> dict[str, str]:
        own = dict(self.fits[0].summary().facts)
        return {
            "Pooled": f"{len(self.fits)} fits by Rubin's rules; {describe_df(self._found.df)} df",
            **{
                key: own.get(key, "")
                for key in ("Method", "Sample", "Reference", "Weights", "Setting", "p")
            },
        }

    def _findings(self) -> list[tuple[str, str]]:
        checks = [check for fit in self.fits if (check := getattr(fit, "check", None))]
        rejections = f"it rejects the model in {sum(c.rejected for c in checks)} of {len(checks)}"
        return [("Check", rejections)] * bool(checks) + [
            ("Key", "fmi is the fraction of missing information: the share due to imputation")
        ]

    def _regression(self, name: str) -> Context:
        context = self._record.context
        if context is None or not hasattr(self.fits[0], name):
            is_split = isinstance(self.fits[0], DomainResults)
            mend = f"Call it on one domain: result[level].{name}()."
            raise SvyeffError(
                f"{name}() needs pooled regressions that have it. "
                + (mend if is_split else "Use contrast() or t_test() for these estimates.")
            )
        return context

    def _each_of(self, name: str) -> list[Any]:
        if not hasattr(type(self.fits[0]), name):
            raise SvyeffError(f"{name}() needs pooled fits that have it, and these do not.")
        return [getattr(fit, name) for fit in self.fits]

    def test(self, *arguments: Any, **keywords: Any) -> HypothesisTest:
        """A table's test, or after ``by=`` that of equal groups, on the pooled estimates.

        Parameters
        ----------
        *arguments : Any
            Those of each fit's own ``test``.
        **keywords : Any
            The same, by name.
        """
        tests = [test(*arguments, **keywords) for test in self._each_of("test")]
        return announced(pooled_test(tests, self._complete_df), tests[0].warnings)

    def kappa(self, weights: KappaWeights | None = None) -> "PooledResults":
        """Each table's kappa, pooled.

        Parameters
        ----------
        weights : {None, "linear", "quadratic"}
            As in `TableResults.kappa`.
        """
        return PooledResults([each(weights) for each in self._each_of("kappa")], self._complete_df)

    def corr(self) -> "PooledResults":
        """Each fit's correlations, pooled."""
        return PooledResults([each() for each in self._each_of("corr")], self._complete_df)

    def alpha(self) -> "PooledResults":
        """Each fit's Cronbach's alpha, pooled."""
        return PooledResults([each() for each in self._each_of("alpha")], self._complete_df)

    def wald_test_terms(self) -> TermTests:
        """Test each term of a regression; a factor's levels are tested together."""
        tests = term_tests(self, self._regression("wald_test_terms"))
        names = record_of(self.fits[0]).parameters.names
        if set(names) != set(self._names):  # plausible values, which have lost their number
            renamed = dict(zip(names, self._names, strict=True))
            tests.table.index = tests.table.rename(index=renamed).index
        return tests

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Exponentiated coefficients and intervals, under the logit link.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        return exponentiated(self, self._regression("odds_ratios"), "odds ratio", alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Exponentiated coefficients and intervals, under the log link.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        return exponentiated(self, self._regression("rate_ratios"), "rate ratio", alpha)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Exponentiated coefficients and intervals, for a Cox model.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        return exponentiated(self, self._regression("hazard_ratios"), "hazard ratio", alpha)

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Exponentiated coefficients and intervals, for a model of times.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        return exponentiated(self, self._regression("time_ratios"), "time ratio", alpha)

    def get_prediction(
        self, exog: Any = None, which: str = "mean", *, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """Each regression's predictions, pooled on the link's scale.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New covariates; by default each fit's own rows.
        which : {"mean", "linear"}
            The response's scale, or the link's.
        offset : array, optional
            The new rows' offset, if the fit was given one as an array.
        exposure : array, optional
            The new rows' exposure, if the fit was given one as an array.
        """
        self._regression("get_prediction")
        each = [f.get_prediction(exog, which, offset=offset, exposure=exposure) for f in self.fits]
        _require_same_rows([prediction.predicted_mean for prediction in each])
        return pooled_prediction(each, self._complete_df)

    def predict(self, exog: Any = None, which: str | None = None, **keywords: Any) -> Any:
        """The pooled predictions, in the form that a single fit gives.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New covariates; by default each fit's own rows.
        which : str, optional
            The scale, as for a single fit.
        **keywords : Any
            Any ``offset`` or ``exposure``.
        """
        self._regression("predict")
        keywords |= {} if which is None else {"which": which}
        if type(self.fits[0]) is RegressionResults:
            return self.get_prediction(exog, **keywords).predicted_mean
        _require_same_rows(each := [fit.predict(exog, **keywords) for fit in self.fits])
        if isinstance(self.fits[0], CoxResults | TimeResults) and which != "linear":
            return np.exp(sum(map(np.log, each)) / len(each))
        return sum(each) / len(each)  # a row's probabilities still sum to 1

    def margins(
        self, variables: Any = None, *, within: Any = None, by: Any = None, population: Any = None
    ) -> "PooledResults":
        """Each regression's predictive margins, pooled.

        Parameters
        ----------
        variables : str, list or dict, optional
            The columns to set; see `RegressionResults.margins`.
        within : str, callable or boolean array, optional
            A condition on the rows to average.
        by : str, list or array, optional
            Subgroups, each of which gets its own average.
        population : DataFrame or SurveyDesign, optional
            Other units to average over.
        """
        self._regression("margins")
        return PooledResults(
            [
                fit.margins(variables, within=within, by=by, population=population)
                for fit in self.fits
            ],
            self._complete_df,
        )

    def get_margeff(
        self,
        dummy: bool | str = False,
        *,
        at: Any = "overall",
        within: Any = None,
        by: Any = None,
        population: Any = None,
    ) -> "PooledResults":
        """Each regression's marginal effects, pooled.

        Parameters
        ----------
        dummy : bool, default False
            Treat a numeric 0/1 column as a change from 0 to 1, not a derivative.
        at : str or dict, default "overall"
            Where to take the effects; see `RegressionResults.get_margeff`.
        within : str, callable or boolean array, optional
            A condition on the rows to average.
        by : str, list or array, optional
            Subgroups, each of which gets its own average.
        population : DataFrame or SurveyDesign, optional
            Other units to average over.
        """
        self._regression("get_margeff")
        return PooledResults(
            [
                fit.get_margeff(dummy, at=at, within=within, by=by, population=population)
                for fit in self.fits
            ],
            self._complete_df,
        )


def _require_same_rows(predictions: list[Any]) -> None:
    if not all(each.index.equals(predictions[0].index) for each in predictions):
        raise SvyeffError("The fits have different rows, so give the rows to predict as exog.")


def _warn_of_pooling(found: Pooled, tables: list[Table], messages: Messages) -> None:
    """Pooling's own warnings, then the fits', one of each kind."""
    each = found.each
    if (gone := np.isnan(each).any(axis=0) & ~np.isnan(each).all(axis=0)).any():
        names = quoted(np.array(found.names)[gone])
        messages.warn(f"Some fits have no estimate of {names}, so the pooled one is NaN.", "pool")
    if np.array_equal(each, np.broadcast_to(each[0], each.shape), equal_nan=True):
        messages.warn(
            "Every fit has the same estimates, so imputation adds no variance. Check that each "
            "was given its own imputed data, unless nothing in the model was missing.",
            "pool",
        )
    if texts := unlike(tables):
        messages.warn(
            f"The fits differ in more than their imputations: {quoted(texts, 3)}. Pooling is "
            "right only for one model, on one sample and domain.",
            "pool",
        )
    contexts = [table.context for table in tables if table.context and table.context.response]
    if contexts and (terms := with_other_bases(contexts)):
        messages.warn(
            f"{quoted(terms)} takes its knots or its scale from each imputation, so its "
            "coefficients mean different things. Fix them in the formula, as with knots= and "
            "Boundary.knots=. Pooled predictions and margins are right as they are.",
            "pool",
        )
    interval_warnings.warn_of_odd_intervals(found, own := Messages())
    for text in own.warnings:
        messages.warn(text, "pool")
    for kind, say in (("warnings", messages.warn), ("notes", messages.note)):
        by_topic: dict[str, list[str]] = {}
        for own in (table.messages for table in tables):
            for text in getattr(own, kind):
                if (
                    own.topics[text] not in interval_warnings.TOPICS
                ):  # pooled intervals have their own
                    by_topic.setdefault(own.topics[text], []).append(text)
        for topic, texts in by_topic.items():
            is_shared = texts == texts[:1] * len(tables)
            say(
                texts[0] if is_shared else f"In {len(texts)} of {len(tables)} fits: {texts[0]}",
                topic,
            )
