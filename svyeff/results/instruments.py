"""The result of `svyivreg_eff`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from svyeff._base import quoted
from svyeff._models.instrumented_model import InstrumentedModel, Strength
from svyeff.results.model_results import ModelResults, as_table


class InstrumentedResults(ModelResults):
    """A fit from `svyivreg_eff`. It extends `SurveyResults`.

    Attributes
    ----------
    first_stage : DataFrame
        A row for each instrumented covariate. ``statistic`` is the design-based F for its
        instruments, with its ``pvalue``, and ``partial_r2`` the share of its remaining variance
        that they explain. With several such covariates, go by ``conditional``: the F for what the
        instruments say of this one beyond the others.
    fittedvalues, resid : Series
        At the covariates' own values, and not those that the instruments predict.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyivreg_eff
    >>> data = {"z": [0, 0, 0, 1, 1, 1], "x": [0, 1, 2, 7, 8, 9], "y": [1, 2, 3, 15, 17, 16]}
    >>> list(svyivreg_eff("y ~ x | z", SurveyDesign(data, [2] * 6)).first_stage.index)
    ['x']
    """

    @property
    def _model(self) -> InstrumentedModel:
        assert isinstance(self._context.model, InstrumentedModel)
        return self._context.model

    @cached_property
    def _strengths(self) -> dict[str, Strength]:
        context, is_weighted = self._context, self._solution.method.uses_weights
        return self._model.strengths(context.sample, context.sampling, is_weighted)

    @property
    def first_stage(self) -> pd.DataFrame:
        found = self._strengths
        table = pd.DataFrame(list(found.values()), list(found), Strength._fields)
        pvalues = [
            special.fdtrc(each.df_constraint, each.df_denom, each.statistic)
            for each in found.values()
        ]
        table.insert(1, "pvalue", pvalues)
        return table

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"Instrumented": quoted(self._model.instrumented, 8)}

    def _findings(self) -> list[tuple[str, str]]:
        each = (
            f"{name}: F = {own.conditional:.1f}, partial R2 = {own.partial_r2:.2g}"
            for name, own in self._strengths.items()
        )
        return [("First stage", "; ".join(each))] * bool(self._strengths) + super()._findings()

    def predict(self, exog: Any = None) -> pd.Series:
        """The response that the model gives at these covariates. It needs no instruments.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New covariates; by default the rows of the fit.
        """
        layout = self._context.layout
        if exog is not None:  # any values of the instruments will do
            needed = {
                name for v in (*layout.modelled[0].factors, *layout.offsets) for name in v.columns
            }
            others = (name for name in layout.columns if name not in needed)
            exog = as_table(exog).assign(**{name: layout.table[name].iloc[0] for name in others})
        rows, index, complete = self._new_rows(exog, None, None)
        values = np.full(len(index), np.nan)
        values[complete] = self._model.fitted(self._solution.theta, rows)[0]
        return pd.Series(values, index)

    @property
    def fittedvalues(self) -> pd.Series:
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        return self._context.complete_rows.y - self.fittedvalues
