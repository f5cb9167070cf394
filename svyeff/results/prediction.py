"""Predicted means with their intervals."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svyeff._base import Array, Reportable, Summary, warn
from svyeff._base.facade import Facade, record_of
from svyeff._inference import rubin
from svyeff._inference.parameters import critical_values


class OnLinkScale(NamedTuple):
    values: pd.Series
    errors: Array
    df: Array
    link: Any
    event: str
    is_probability: bool


class Prediction(Reportable, Facade[OnLinkScale]):
    """What ``get_prediction`` returns. Intervals are for the mean, not for a new y.

    Attributes
    ----------
    predicted_mean, se_mean : Series

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design)
    >>> list(fit.get_prediction({"employment": [10, 100]}).summary_frame())
    ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
    """

    def __init__(
        self,
        values: pd.Series,
        errors: Array,
        df: Array,
        link: Any = None,
        event: str = "",
        is_probability: bool = False,
    ) -> None:
        """`values` and `errors` are on the scale of the `link`, if there is one."""
        self._record = OnLinkScale(values, errors, df, link, event, is_probability)
        self.predicted_mean, self.se_mean = values, pd.Series(errors, values.index)
        if link is not None:
            self.predicted_mean = pd.Series(link.inverse(values.to_numpy()), values.index)
            self.se_mean = self.se_mean * np.abs(link.inverse_deriv(values.to_numpy()))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals, made on the link's scale so that they respect the mean's range.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        values, errors, df, link, _, is_probability = self._record
        half = critical_values(df, alpha) * errors
        limits = np.column_stack([values - half, values + half])
        if link is not None:
            limits = np.sort(link.inverse(limits), axis=1)
        if is_probability:  # which a log link can take past 1
            means = self.predicted_mean.to_numpy()[:, None]
            if (impossible := np.abs(means - 0.5) > 0.5).any():
                warn("Some predicted probabilities are outside 0 to 1. Use the logit link.")
            limits = np.where(impossible, limits, np.clip(limits, 0, 1))
        return pd.DataFrame(limits, self.predicted_mean.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions, errors and intervals, under statsmodels' column names.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        columns = [self.predicted_mean, self.se_mean, self.conf_int(alpha)]
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        heads = pd.Index(names, name=self._record.event or None)
        return pd.DataFrame(np.column_stack(columns), self.predicted_mean.index, heads)

    def summary(self) -> Summary:
        """The first rows of `summary_frame`."""
        table = self.summary_frame()
        notes = [f"Showing 20 of {len(table):,} rows."] * (len(table) > 20)
        facts = [("Response", self._record.event)] * bool(self._record.event)
        return Summary(
            "Predicted means, with 95% intervals", facts, table, table.head(20), notes=notes
        )


def pooled_prediction(each: list[Prediction], complete_df: float | None) -> Prediction:
    """By Rubin's rules, row by row, on the link's scale."""
    parts = [record_of(prediction) for prediction in each]
    values, errors, df = np.array([part[:3] for part in parts]).swapaxes(0, 1)
    df = df.mean(axis=0) if complete_df is None else complete_df
    variances, df = rubin.separately(values, (errors**2).mean(axis=0), df)
    mean = pd.Series(values.mean(axis=0), parts[0].values.index)
    link, event, is_probability = parts[0].link, parts[0].event, parts[0].is_probability
    return Prediction(mean, np.sqrt(variances), df, link, event, is_probability)
