"""A fitted weight model, for inspection."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Reportable, Rows, Summary, SvyeffError, labels, quoted, tidy
from svyeff._base.arrays import effective_rows
from svyeff._base.pieces import in_pieces
from svyeff.results import plots
from svyeff.results.fit import NEW_DATA, Fit
from svyeff.weights.base import FittedWeights
from svyeff.weights.crossfit import CrossFitted


def describe_weights(fitted: FittedWeights) -> str:
    if not isinstance(model := fitted.model, CrossFitted):
        return fitted.description
    return f"{fitted.description}, {model.aggregate} of {model.splits:,} two-fold splits"


class WeightModelResults(Reportable):
    """The fitted model of E(W | x, y).

    For a cross-fitted model this is a fit to the whole sample, shown for inspection;
    the estimates use the fits to its halves.

    Attributes
    ----------
    name : str
        ``"beta"``, ``"loglinear"``, ``"strata"`` and so on.
    description : str
    params : Series or DataFrame
        In the data's units, with a column for each class if there are classes.
    llf : float or None
        The log-likelihood of the sampled weights, for beta and mixture models.
    comparison : Series
        For ``"auto"``, each candidate's leave-one-out loss; less is better.
    fittedvalues : Series
        E(W | x, y) for each row of the fit.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> svyglm_eff("log(payroll) ~ log(employment)", design).weight_model.name
    'strata'
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._context = fit, fit.context
        self._fitted, self._y = fit.solution.weights[0]
        self.name, self.llf = self._fitted.name, self._fitted.loglike
        self.description = describe_weights(self._fitted)

    def __reduce__(self) -> tuple[type, tuple[Fit]]:
        return type(self), (self._fit,)

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        return self._fitted.parameters()

    @property
    def comparison(self) -> pd.Series:
        return pd.Series(self._fitted.comparison, dtype=float)

    def _expected(self, rows: Rows, y: Array) -> Array:
        expected = self._fitted.expected
        return in_pieces(lambda part: expected(rows[part], y[part, None])[:, 0], len(y), 32)

    @cached_property
    def fittedvalues(self) -> pd.Series:
        return pd.Series(self._expected(self._context.sample.rows, self._y), self._context.index)

    def predict(self, data: Any, y: Any) -> pd.Series:
        """E(W | x, y) for rows of covariates, and as many values of the response.

        Parameters
        ----------
        data : DataFrame or dict
            Rows of covariates.
        y : array
            A value of the response, as modelled, for each row.
        """
        data, layout = tidy.as_pandas(data, "data"), self._context.layout
        rows = layout.rows(layout.conformed(data, layout.frame_columns, NEW_DATA), NEW_DATA)
        if levels := self._context.sample.levels:
            y = labels.positions(np.ravel(np.array(y, dtype=object)), levels)
            if (y < 0).any():
                raise SvyeffError(f"y must hold the response's categories, {quoted(levels, 12)}.")
        y = np.broadcast_to(np.asarray(y, dtype=float), len(data))
        return pd.Series(self._expected(rows, y), data.index)

    def _fit_words(self) -> str:
        w = self._context.sample.w
        return (
            f"The weights make these {len(w):,} rows worth {effective_rows(w):,.0f} (Kish's "
            "effective sample size). Divided by their fitted values, they make them worth "
            f"{effective_rows(w / self.fittedvalues.to_numpy()):,.0f}. The nearer that is to "
            f"{len(w):,}, the better the fit; a fall means that the model does not help."
        )

    def summary(self) -> Summary:
        """The model, how well it fits, its parameters and their meaning, and what "auto" tried."""
        target = "E(W | x, y), the mean weight of units with given covariates and response"
        facts = [("Predicts", target), ("Model", self.description), ("Fit", self._fit_words())]
        facts += self._fitted.facts
        if self.llf is not None:
            facts.append(("Log-likelihood", f"{self.llf:.2f}"))
        table = self.params
        table = table.to_frame("estimate") if isinstance(table, pd.Series) else table
        key = self._fitted.key()
        if "_y" in self.description:
            key.append(("_y", f"the response, {self._context.response or 'as modelled'}"))
        if any("z(_y)" in name for name in (self.description, *self.comparison.index)):
            key.append(("z(_y)", "the response, less its mean and over its standard deviation"))
        key += [
            ("Tried", f"held-out loss {loss:.3f} for {name}")
            for name, loss in self.comparison.items()
        ]
        if len(self.comparison):
            key.append(("Loss", "the error in predicting the weight of a row left out of the fit"))
        return Summary("Weight model", facts, table if len(table) else None, findings=key)

    def plot(self) -> Any:
        """Draw the weights against the outcome and against their fit; return the Figure."""
        w, response = self._context.sample.w, self._context.response or "response"
        return plots.weights(self._y, w, self.fittedvalues.to_numpy(), response)
