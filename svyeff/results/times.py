"""The result of `svysurvreg_eff`."""

from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from svyeff._base import SvyeffError, require_choice
from svyeff._models.time_model import TimeModel
from svyeff.results.model_results import ModelResults
from svyeff.results.term_tests import exponentiated


class TimeResults(ModelResults):
    """A fit from `svysurvreg_eff`. It extends `SurveyResults`.

    Its coefficients are logs of time ratios, so a positive one means a longer time. The last
    parameter, ``Log(scale)``, is the log of the spread of the log times.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svysurvreg_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> list(svysurvreg_eff("Surv(years, died) ~ age", design).time_ratios().index)
    ['Intercept', 'age']
    """

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Exponentiated coefficients, with their intervals: how many times as long the time is.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        return exponentiated(self, self._context, "time ratio", alpha)

    def predict(
        self,
        exog: Any = None,
        which: Literal["quantile", "linear"] = "quantile",
        *,
        share: float = 0.5,
    ) -> pd.Series:
        """Each row's median time to the event, another quantile, or its linear predictor.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New covariates; by default the rows of the fit.
        which : {"quantile", "linear"}
            A time, or the location of its log.
        share : float, default 0.5
            The share who have had the event by that time.
        """
        require_choice("which", which, ("quantile", "linear"))
        if not (isinstance(share, Real) and 0 < float(share) < 1):
            raise SvyeffError(f"share={share!r} must lie between 0 and 1; 0.5 gives the median.")
        model, theta = self._context.model, self._solution.theta
        assert isinstance(model, TimeModel)
        rows, index, complete = self._new_rows(exog, None, None)
        values = np.full(len(index), np.nan)
        values[complete] = model.location(theta, rows)
        times = np.exp(values + model.scale(theta) * model.law.quantile(share))
        return pd.Series(times if which == "quantile" else values, index)
