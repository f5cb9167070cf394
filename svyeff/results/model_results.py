"""What the results of every model with a linear predictor share."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svyeff._base import Array, Rows, SvyeffError, counted, libraries, quoted, tidy, warn
from svyeff.results import deviance
from svyeff.results.fit import NEW_DATA
from svyeff.results.hypothesis import HypothesisTest
from svyeff.results.survey_results import SurveyResults
from svyeff.results.term_tests import TermTests, term_tests


class ModelNames(NamedTuple):
    endog_names: str
    exog_names: list[str]


def as_table(exog: Any) -> pd.DataFrame:
    exog = exog.to_dict() if isinstance(exog, pd.Series) else exog
    if isinstance(exog, dict):
        rows = max((len(value) for value in exog.values() if np.ndim(value)), default=1)
        exog = {name: value if np.ndim(value) else [value] * rows for name, value in exog.items()}
    return tidy.as_pandas(exog, "exog")


class ModelResults(SurveyResults):
    def _new_rows(self, exog: Any, offset: Any, exposure: Any) -> tuple[Rows, pd.Index, Array]:
        """The complete rows of the new data, its index, and which rows those are."""
        context, layout = self._context, self._context.layout
        if exog is None:
            if offset is not None or exposure is not None:
                raise SvyeffError("offset and exposure go with new data. Give exog too.")
            return (
                context.sample.rows,
                context.complete_rows.index,
                ~context.complete_rows.separated,
            )
        data = as_table(exog)
        for keyword, values in (("offset", offset), ("exposure", exposure)):
            column = context.offset_columns.get(keyword)
            if values is not None and column is None and keyword in context.offset_columns:
                raise SvyeffError(f"The model computes its {keyword} from columns, so give those.")
            if values is not None and column is None:
                raise SvyeffError(f"The model was fitted without {keyword}=, so leave it out.")
            if values is None and column == f"_{keyword}":
                raise SvyeffError(
                    f"The model was fitted with an array as {keyword}=. Give one here too."
                )
            if values is not None:
                data = data.assign(**{str(column): libraries.unwrapped(values)})
        table = layout.conformed(data, layout.columns, NEW_DATA)
        complete = ~layout.incomplete(table)
        if layout.absorbed:
            warn(
                f"Predictions leave out {quoted(layout.absorbed)}, for which the baseline hazard "
                "stands. Compare only rows that agree in it, or curves of different strata()."
            )
        if context.link is not None and layout.aliasing():
            unknown = layout.undetermined(
                layout.matrices(table[complete].reset_index(drop=True), NEW_DATA)
            )
            if unknown.any():
                warn(
                    f"The prediction is NaN for {counted(int(unknown.sum()), 'row')}, where it "
                    "needs a coefficient that could not be estimated."
                )
            complete[complete] = ~unknown
        return layout.rows(table[complete].reset_index(drop=True), NEW_DATA), data.index, complete

    def wald_test_terms(self) -> TermTests:
        """Test each term of the formula; a factor's levels are tested together."""
        return term_tests(self, self._context)

    def anova(self, other: "ModelResults") -> HypothesisTest:
        """Compare two nested HT fits, by Rao and Scott's likelihood ratio test.

        Parameters
        ----------
        other : RegressionResults or CoxResults
            A fit to the same rows, with more terms or fewer. Both need ``method="ht"``.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyglm_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> small = svyglm_eff("diabetes ~ age", design, "binomial", method="ht")
        >>> svyglm_eff("diabetes ~ age + region", design, "binomial").ht.anova(small).df_num
        2
        """
        if not isinstance(other, ModelResults):
            raise SvyeffError("anova() takes a second regression, fitted without by=.")
        return deviance.anova(self._fit, other._fit)  # noqa: SLF001  (one of its own kind)

    @property
    def aic(self) -> float:
        """The design-based AIC of an HT fit. Among fits to the same rows, less is better."""
        return deviance.aic(self._fit)

    @property
    def model(self) -> ModelNames:
        """The response's and the parameters' names, where statsmodels' tables look for them."""
        return ModelNames(self._context.response, list(self._names))
