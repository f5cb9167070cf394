"""The result of a regression: predictions, residuals and effects."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from svyeff._base import Array, Rows
from svyeff._base.arrays import effective_rows
from svyeff._base.errors import Messages, SvyeffError, quoted, raised, require_choice
from svyeff._base.parallel import one_blas_thread
from svyeff._inference.interval_warnings import warn_of_odd_intervals
from svyeff._inference.parameters import Parameters
from svyeff._inference.proportions import Counts
from svyeff._inference.solution import in_listed_order
from svyeff._models.regression_model import RegressionModel
from svyeff.results import deviance, plots
from svyeff.results.averaged_rows import AveragedRows, Averaging, averaging
from svyeff.results.averaging import Average, Averages, averaged
from svyeff.results.estimates import Contrasts
from svyeff.results.export import is_logged
from svyeff.results.fit import Table
from svyeff.results.margins import Effect, MarginalEffects, values_by_name
from svyeff.results.model_results import ModelResults
from svyeff.results.prediction import Prediction
from svyeff.results.term_tests import exponentiated


class PredictedMean(NamedTuple):
    """Something that a model predicts, of which margins can be taken."""

    prefix: str  # of its margins' names
    fitted: Callable[[Array, Rows], tuple[Array, Array]]  # at theta, with its derivative
    y: Array


class RegressionResults(ModelResults):
    """A fit from `svyglm_eff` or `svymle_eff`. It extends `SurveyResults`.

    Attributes
    ----------
    fittedvalues, resid : Series
        The fitted mean, and the response less it, under the data's index.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> len(svyglm_eff("log(payroll) ~ log(employment)", design).resid)
    142
    """

    @property
    def _model(self) -> RegressionModel:
        return self._context.regression

    @property
    def fittedvalues(self) -> pd.Series:
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        return self._context.complete_rows.y - self.fittedvalues

    def _df_of(self, gradient: Array) -> Array:
        """The degrees of freedom of functions with this derivative in theta."""
        gradient = gradient @ np.linalg.inv(self._solution.mapping)
        return self._found.combined_df(in_listed_order(gradient, self._solution.places, 0.0))

    def get_prediction(
        self, exog: Any = None, which: str = "mean", *, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """Predict the mean response, with standard errors and intervals.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New covariates; by default the rows of the fit. A row with a missing
            covariate gets NaN.
        which : {"mean", "linear"}
            The response's scale, or the link's.
        offset : array, optional
            The new rows' offset, if the fit was given one as an array.
        exposure : array, optional
            The new rows' exposure, if the fit was given one as an array.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyglm_eff
        >>> from svyeff.datasets import load_wes
        >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
        >>> fit = svyglm_eff("payroll ~ log(employment)", design, "gamma", link="log")
        >>> fit.get_prediction({"employment": 50}, which="linear").conf_int().shape
        (1, 2)
        """
        link, theta = self._context.link, self._solution.theta
        require_choice("which", which, ("mean", "linear") if link else ("mean",))
        rows, index, complete = self._new_rows(exog, offset, exposure)
        values, gradient = self._model.fitted(theta, rows)
        through_link = False
        if link is not None:
            x = rows.blocks[0]
            eta = x @ theta[: x.shape[1]] + rows.offset
            through_link = which == "mean" and np.allclose(link.inverse(eta), values, 1e-9, 1e-14)
            if through_link or which == "linear":
                values, gradient = (eta, np.pad(x, [(0, 0), (0, len(theta) - x.shape[1])]))
        variance = np.einsum("ij,ij->i", gradient @ self._solution.covariance, gradient)
        df = self._df_of(gradient)
        full = np.full((3, len(index)), np.nan)
        full[:, complete] = values, np.sqrt(np.maximum(variance, 0)), df
        scale = link if through_link else None
        is_probability = which == "mean" and self._has_binary_family
        found = Prediction(
            pd.Series(full[0], index), full[1], full[2], scale, self._record.event, is_probability
        )
        if exog is None and which == "mean" and not complete.all():  # the limits of separated rows
            found.predicted_mean[~complete] = self._context.complete_rows.y[~complete]
        return found

    def predict(
        self, exog: Any = None, which: str = "mean", *, offset: Any = None, exposure: Any = None
    ) -> pd.Series:
        """The predicted means of `get_prediction`, which takes the same arguments.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New covariates; by default the rows of the fit.
        which : {"mean", "linear"}
            The response's scale, or the link's.
        offset : array, optional
            The new rows' offset, if the fit was given one as an array.
        exposure : array, optional
            The new rows' exposure, if the fit was given one as an array.
        """
        return self.get_prediction(exog, which, offset=offset, exposure=exposure).predicted_mean

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Exponentiated coefficients and intervals, under the logit link.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        return exponentiated(self, self._context, "odds ratio", alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Exponentiated coefficients and intervals, under the log link.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        return exponentiated(self, self._context, "rate ratio", alpha)

    def get_margeff(
        self,
        dummy: bool | str = False,
        *,
        at: Any = "overall",
        within: Any = None,
        by: Any = None,
        population: Any = None,
    ) -> Contrasts:
        """Marginal effects of each covariate on the mean response.

        A number's effect is a slope, through any transformations and interactions. A
        factor's are changes from the formula's reference level. A step such as
        ``I(age > 65)`` or ``cut(age, ...)`` counts as a factor of its own. The errors of
        an average allow for the sampling of the covariates; typical values count as fixed.

        Parameters
        ----------
        dummy : bool, default False
            Treat a numeric 0/1 column as a change from 0 to 1, not a derivative. Text in
            this place is taken as `at`, as in statsmodels.
        at : str or dict, default "overall"
            ``"overall"`` averages the rows' effects, with the sampling weights. The next
            three put numbers at their weighted mean, median or zero, and factors at their
            shares, their commonest level or their reference. A dict such as
            ``{"age": [30, 60]}`` fixes some columns, and averages over the others.
        within : str, callable or boolean array, optional
            A condition, as for `SurveyDesign.subset`. Only those rows are averaged.
        by : str, list or array, optional
            Columns or expressions that define subgroups, each of which gets its own average.
        population : DataFrame or SurveyDesign, optional
            Other units to average over, with the model's covariates. A table's rows count equally,
            and add no error. A design is taken as an independent sample.

        Returns
        -------
        Estimates
            It also has statsmodels' ``margeff`` and ``margeff_se``.

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyglm_eff
        >>> from svyeff.datasets import load_wes
        >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
        >>> fit = svyglm_eff("I(payroll > 2e5) ~ log(employment)", design, "binomial")
        >>> list(fit.get_margeff().params.index)
        ['employment']
        """
        if isinstance(dummy, str | Mapping):
            dummy, at = False, dummy
        over = averaging(self._context, within, by, population, messages := Messages())
        effects, references = self._of_each_mean(dummy, over, lambda effects: effects.at(at))
        if not effects:
            raise SvyeffError("The model has no covariates, so it has no marginal effects.")
        title = "Average marginal effects" if at == "overall" else f"Marginal effects at {at}"
        cause = (
            "It needs a coefficient that could not be estimated, or it is a step inside a product: "
            "write I(x > 0):z, not I((x > 0) * z)."
        )
        table = self._averaged(title, effects, over, messages, "marginal effect", cause)
        return self._with_interval_warnings(replace(table, references=references))

    def _with_interval_warnings(self, table: Table) -> Contrasts:
        warn_of_odd_intervals(table.parameters, messages := Messages())
        return Contrasts(replace(table, messages=table.messages + raised(messages)))

    def _means(self) -> Iterator[PredictedMean]:
        yield PredictedMean("", self._model.fitted, self._context.complete_rows.y)

    def _of_each_mean(
        self, dummy: bool, over: Averaging, find: Callable[[MarginalEffects], Iterator[Effect]]
    ) -> tuple[Averages, dict[str, Any]]:
        """What is found, by name, and each variable's reference level."""
        context, theta = self._context, self._solution.theta
        context.layout.refuse_row_dependence("marginal effects")
        found: dict[str, tuple[Average, AveragedRows]] = {}
        for group, mean in product(over.groups, self._means()):
            limits = np.full(len(group.w), np.nan)
            if over.is_sample:
                limits = np.where(context.complete_rows.separated, mean.y, np.nan)[group.places]
            effects = MarginalEffects(context, mean.fitted, theta, dummy, over=group, limits=limits)
            with one_blas_thread():
                found |= {
                    group.prefix + mean.prefix + n: (each, group) for n, each in find(effects)
                }
        return found, effects.references

    def _averaged(
        self,
        title: str,
        averages: Averages,
        over: Averaging,
        messages: Messages,
        noun: str,
        cause: str,
    ) -> Table:
        with one_blas_thread():
            values, gradient, covariance = averaged(self._fit, averages, over)
        if unknown := [name for name, (row, _) in averages.items() if np.isnan(row.mean[0])]:
            messages.warn(f"The {noun} of {quoted(unknown)} is NaN. {cause}")
        most = {group.prefix: over.df(group) for group in over.groups}
        df = np.minimum(
            self._df_of(np.nan_to_num(gradient)), [most[g.prefix] for _, g in averages.values()]
        )
        if thin := [
            prefix.removesuffix(": ") or over.words for prefix, own in most.items() if own < 1
        ]:
            messages.warn(f"{quoted(thin)} has one PSU for each stratum, so it has no interval.")
        found = Parameters(list(averages), values, covariance, df, self.df_resid)
        facts = {"Model": self._record.title, **self._facts(), "Averaged over": over.words}
        shown = tuple((key, facts[key]) for key in ("Model", "Method", "Sample", "Averaged over"))
        logs, messages = (
            (is_logged(self._context),) * len(df),
            self._record.messages + raised(messages),
        )
        analysis = *self._record.analysis, title, over.words
        return Table(title, found, self._record.event, messages, (), logs, shown, analysis=analysis)

    def margins(
        self, variables: Any = None, *, within: Any = None, by: Any = None, population: Any = None
    ) -> Contrasts:
        """Predictive margins: the mean response if everyone had each level of a variable.

        The other covariates keep their own values, so the margins are adjusted for them. The
        errors allow for the sampling of those covariates.

        Parameters
        ----------
        variables : str, list or dict, optional
            A column of the model, or several, whose levels are crossed. A dict such as
            ``{"age": [40, 60], "sex": None}`` gives the values of a number; None means every level.
        within : str, callable or boolean array, optional
            A condition, as for `SurveyDesign.subset`. Only those rows are averaged.
        by : str, list or array, optional
            Columns or expressions that define subgroups, each of which gets its own average.
        population : DataFrame or SurveyDesign, optional
            Other units to average over, with the model's covariates. A table's rows count equally,
            and add no error. A design is taken as an independent sample.

        Returns
        -------
        Estimates
            Named like ``"sex=male"``. Its `contrast` gives their differences and ratios.

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyglm_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> risks = svyglm_eff("diabetes ~ age + sex", design, "binomial").margins("sex")
        >>> ratio = risks.contrast({"risk ratio": "log(sex=male / sex=female)"})
        >>> list(ratio.tidy(exponentiate=True).index)
        ['risk ratio']
        """
        fixed = values_by_name(variables, self._context.layout.columns)
        over = averaging(self._context, within, by, population, messages := Messages(), fixed)
        found, _ = self._of_each_mean(True, over, lambda effects: effects.margins(variables))
        cause = "It needs a coefficient that could not be estimated."
        table = self._averaged(
            f"Predictive margins of {self._context.response}",
            found,
            over,
            messages,
            "margin",
            cause,
        )
        table = replace(table, parameters=replace(table.parameters, tests_zero=False))
        if self._has_binary_family or all(np.isin(mean.y, (0, 1)).all() for mean in self._means()):
            table = self._as_probabilities(table, len(over.groups))
        return self._with_interval_warnings(table)

    @property
    def _has_binary_family(self) -> bool:
        model: Any = self._model
        return (model.family.support.low, model.family.support.high) == (0, 1)

    def _as_probabilities(self, table: Table, groups: int) -> Table:
        """Margins on the logit scale. One that separation holds at 0 or 1 has no error."""
        found, every, messages = table.parameters, self._context.complete_rows, Messages()
        ys = np.array([mean.y for mean in self._means()])
        events = np.tile(ys.sum(axis=1), groups).repeat(len(found.names) // len(ys) // groups)
        ones = np.ones(len(found.names))
        counts = Counts(
            ones * len(every.y), ones * events, ones * effective_rows(every.w), ones * np.nan
        )
        covariance, distance = found.covariance.copy(), np.abs(found.values - 0.5) - 0.5
        if (is_edge := distance > -1e-12).any():
            covariance[is_edge] = covariance[:, is_edge] = np.nan
            counts.kish[distance > 1e-12] = np.nan
            messages.warn(
                f"The margin of {quoted(np.array(found.names)[is_edge])} is at or past 0 or 1, so "
                "it has no standard error or interval. After separation, svymean_eff with by= "
                "gives that level one. Otherwise use the logit link."
            )
        interval = "wald" if self._solution.method.follows_r else "logit"
        found = replace(found, covariance=covariance, counts=counts, share_interval=interval)
        return replace(table, parameters=found, messages=table.messages + raised(messages))

    def pseudo_rsquared(
        self, kind: Literal["cox-snell", "nagelkerke", "deviance"] | None = None
    ) -> float:
        """How much of the response's variation an HT fit from `svyglm_eff` explains.

        Parameters
        ----------
        kind : str, optional
            ``"cox-snell"``, ``"nagelkerke"`` or ``"deviance"``. The first is the default for
            binomial and Poisson fits, as in R's ``psrsq``. Other families have only the last, which
            for a linear model is the usual R squared.

        Returns
        -------
        float

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyglm_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> 0 < svyglm_eff("diabetes ~ age", design, "binomial").ht.pseudo_rsquared() < 1
        True
        """
        return deviance.pseudo_rsquared(self._fit, kind)

    def _fitted_in_sample(self) -> Array:
        return self._model.fitted(self._solution.theta, self._context.sample.rows)[0]

    def _standardised(self) -> Array:
        sample = self._context.sample
        pearson = (sample.y - self._fitted_in_sample()) / np.sqrt(
            self._model.variance(self._solution.theta, sample.rows)
        )
        return pearson / np.sqrt(np.average(pearson**2, weights=sample.w))

    def plot_residuals(self) -> Any:
        """Draw residuals against fitted values, sized by weight; return the Figure."""
        return plots.residuals(
            self._fitted_in_sample(), self._standardised(), self._context.sample.w
        )

    def plot_qq(self) -> Any:
        """Draw a weighted normal Q-Q plot of the residuals; return the Figure."""
        return plots.normal_qq(self._standardised(), self._context.sample.w)

    def plot_weights(self) -> Any:
        """Draw the weights against the outcome, with any weight model; return the Figure."""
        if self.weight_model is not None:
            return self.weight_model.plot()
        sample = self._context.sample
        return plots.weights(sample.y, sample.w, None, self._context.response)
