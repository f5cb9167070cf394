"""The result of an ordinal or a multinomial fit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from svyeff._base import SvyeffError, require_choice
from svyeff._models.categorical_model import CategoricalModel, OrdinalModel
from svyeff.families.links import as_link
from svyeff.results.prediction import Prediction
from svyeff.results.regression import PredictedMean, RegressionResults


class CategoricalResults(RegressionResults):
    """An ordinal or multinomial fit. It extends `RegressionResults`.

    Predictions, margins and marginal effects are of each category's probability, so `predict`,
    `fittedvalues` and `resid` have a column for each.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svymle_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> list(svymle_eff("health ~ age", design, "ordinal").predict({"age": 50}))
    ['poor', 'fair', 'good', 'excellent']
    """

    @property
    def _model(self) -> CategoricalModel:
        assert isinstance(self._context.model, CategoricalModel)
        return self._context.model

    def _means(self) -> Iterator[PredictedMean]:
        y = self._context.complete_rows.y
        for j, level in enumerate(self._model.family.levels):
            yield PredictedMean(f"{level}: ", partial(self._model.fitted_prob, j), (y == j) * 1.0)

    @property
    def resid(self) -> pd.DataFrame:
        return np.column_stack([mean.y for mean in self._means()]) - self.fittedvalues

    def predict(
        self, exog: Any = None, which: str = "mean", *, offset: Any = None, exposure: Any = None
    ) -> pd.DataFrame | pd.Series:
        """Each category's probability; or with ``which="linear"``, the linear predictors.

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
        require_choice("which", which, ("mean", "linear"))
        rows, index, complete = self._new_rows(exog, offset, exposure)
        model, theta, heads = self._model, self._solution.theta, list(self._model.family.levels)
        if which == "mean":
            found = model.probs(theta, rows)
        elif isinstance(model, OrdinalModel):  # the first cut point is minus the intercept
            found = rows.blocks[0] @ theta[: model.coefficients] + model.report(theta)[0][0]
            found, heads = (found + rows.offset)[:, None], []
        else:
            found, heads = rows.blocks[0] @ theta.reshape(len(heads) - 1, -1).T, heads[1:]
        values = np.full((len(index), found.shape[1]), np.nan)
        values[complete] = found
        if exog is None and which == "mean":  # separated rows are at their limits
            values[~complete] = np.array([mean.y[~complete] for mean in self._means()]).T
        if not heads:
            return pd.Series(values[:, 0], index)
        return pd.DataFrame(values, index, pd.Index(heads, name=self._context.response))

    def get_prediction(
        self, exog: Any = None, which: str = "mean", *, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """The probabilities with their errors and intervals, indexed by row and category.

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
        require_choice("which", which, ("mean",))
        rows, index, complete = self._new_rows(exog, offset, exposure)
        levels = self._model.family.levels
        full = np.full((3, len(index), len(levels)), np.nan)
        for j, mean in enumerate(self._means()):
            prob, gradient = mean.fitted(self._solution.theta, rows)
            prob = np.clip(prob, 1e-300, 1 - 1e-16)
            variance = np.einsum("ij,ij->i", gradient @ self._solution.covariance, gradient)
            error = np.sqrt(np.maximum(variance, 0)) / (prob * (1 - prob))
            full[:, complete, j] = special.logit(prob), error, self._df_of(gradient)
        logits, errors, df = full.reshape(3, -1)
        names = [index.name, self._context.response]
        both = pd.MultiIndex.from_product([index.to_flat_index(), levels], names=names)
        return Prediction(pd.Series(logits, both), errors, df, as_link("logit"))

    def _fitted_in_sample(self) -> Any:
        raise SvyeffError(
            "A response in categories has no residual plot. fit.check tests the model, and "
            "fit.resid has each category's residuals."
        )
