"""The result of `svycoxph_eff`."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from svyeff._base import Messages, SvyeffError, labels, quoted, require_choice
from svyeff._base.errors import raised
from svyeff._models.cox_model import CoxModel
from svyeff.results.curve_record import Curves, curve_df, df_of_rows, warn_of_thin_curves
from svyeff.results.curves import SurvivalCurves
from svyeff.results.fit import NEW_DATA
from svyeff.results.model_results import ModelResults, as_table
from svyeff.results.proportional_hazards import TimeScale, proportional_hazards
from svyeff.results.term_tests import TermTests, exponentiated

_MAX_CURVES = 200


class CoxResults(ModelResults):
    """A fit from `svycoxph_eff`. It extends `SurveyResults`, and has log hazard ratios.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svycoxph_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> list(svycoxph_eff("Surv(years, died) ~ age + smoker", design).hazard_ratios().index)
    ['age', 'smoker[T.yes]']
    """

    @property
    def _cox(self) -> CoxModel:
        assert isinstance(self._context.model, CoxModel)
        return self._context.model

    @property
    def _centre(self) -> float:
        """The linear predictor at the weighted mean of the covariates."""
        sample = self._context.sample
        return float(
            sample.w @ sample.rows.blocks[0][:, 1:] @ self._solution.theta / sample.w.sum()
        )

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Exponentiated coefficients, with their intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        return exponentiated(self, self._context, "hazard ratio", alpha)

    def test_proportional_hazards(self, transform: TimeScale = "km") -> TermTests:
        """Test, for each term and for all, that its hazard ratio does not drift with time.

        They are the score tests of R's ``cox.zph`` at the weighted fit, with the design's variance.

        Parameters
        ----------
        transform : {"km", "identity", "log"}
            The scale of time on which to look for a trend. ``"km"`` is the share with an event so
            far, which no late time dominates.

        Returns
        -------
        A report, whose ``table`` has the columns ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> from svyeff import SurveyDesign, svycoxph_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> fit = svycoxph_eff("Surv(years, died) ~ age + smoker", design)
        >>> list(fit.test_proportional_hazards().table.index)
        ['age', 'smoker', '(all)']
        """
        is_weighted = self._solution.method.uses_weights
        return proportional_hazards(self._fit.ht.context, transform, is_weighted)

    def predict(self, exog: Any = None, which: Literal["risk", "linear"] = "risk") -> pd.Series:
        """Each row's hazard over that at the weighted mean covariates, or with "linear" its log.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New covariates; by default the rows of the fit.
        which : {"risk", "linear"}
            The relative hazard, or its log.
        """
        require_choice("which", which, ("risk", "linear"))
        rows, index, complete = self._new_rows(exog, None, None)
        values = np.full(len(index), np.nan)
        values[complete] = self._cox.risks(self._solution.theta, rows, self._centre)
        return pd.Series(values if which == "risk" else np.log(values), index)

    def survival(self, exog: Any) -> SurvivalCurves:
        """The survival curve of someone with each row's covariates.

        Parameters
        ----------
        exog : DataFrame or dict
            A row for each curve, with the covariates and any variables of ``strata()``.

        Returns
        -------
        SurvivalCurves

        Examples
        --------
        >>> from svyeff import SurveyDesign, svycoxph_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> fit = svycoxph_eff("Surv(years, died) ~ age + smoker", design)
        >>> list(fit.survival({"age": 60, "smoker": ["no", "yes"]}).predict(5))
        ['smoker=no', 'smoker=yes']
        """
        context, model, theta = self._context, self._cox, self._solution.theta
        timeline, sample, data = context.timeline, context.sample, as_table(exog)
        assert timeline is not None
        rows, _, complete = self._new_rows(data, None, None)
        columns = [
            name for variable in timeline.reader.strata_variables for name in variable.columns
        ]
        strata = timeline.reader.stratum(
            context.layout.conformed(data, columns, NEW_DATA), NEW_DATA
        )
        if not complete.all() or not np.isin(strata, timeline.spells.stratum).all():
            raise SvyeffError(
                "Each curve needs a value for every covariate, and a stratum that the sample has."
            )
        if len(data) > _MAX_CURVES:
            raise SvyeffError(
                f"exog has {len(data):,} rows, and the limit is {_MAX_CURVES} curves."
            )
        if not self._solution.method.uses_weights:
            sample = replace(sample, w=np.ones(len(sample)))
        baselines = model.baselines(theta, sample, self._centre)
        x, relative = rows.blocks[0][:, 1:], model.risks(theta, rows, self._centre)
        data = data[list(dict.fromkeys([*context.layout.columns, *columns]))]
        varying = [name for name in data if data[name].nunique() > 1] or list(data)
        df, members = float(np.nanmin(self._found.df)), {}
        for j, values in enumerate(data[varying].itertuples(index=False, name=None)):
            curve = baselines.curve(timeline.spells, int(strata[j]), x[j], float(relative[j]))
            levels = tuple(zip(varying, map(labels.native, values), strict=True))
            most = min(df, df_of_rows(context.sampling, curve.rows))  # its stratum's own PSUs
            members[levels] = curve, curve_df(curve, context.sampling, most)
        facts = {"Method": self._solution.method.description, "Sample": context.sample_words}
        title = f"Survival curves from a {context.title}"
        shared = (f"{name} = {quoted(data[name][:1])}" for name in data if name not in varying)
        warn_of_thin_curves(members, messages := Messages())
        return SurvivalCurves(
            Curves(
                title,
                members,
                context.sampling,
                facts,
                raised(messages),
                self._solution,
                context.domain,
                constants=", ".join(filter(None, [*shared, *context.constants])),
            )
        )
