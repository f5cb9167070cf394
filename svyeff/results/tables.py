"""The results of `svytable_eff` and `svyvar_eff`, which are matrices too."""

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from svyeff._base import SvyeffError, require_choice, warn
from svyeff._inference import association
from svyeff.results.fit import CrossTable
from svyeff.results.hypothesis import HypothesisTest
from svyeff.results.survey_results import SurveyResults

Statistic = Literal["F", "Chisq", "Wald", "adjWald"]
_TITLES = {
    "F": "Rao and Scott's second-order test of independence",
    "Chisq": "Rao and Scott's first-order test of independence",
    "Wald": "Wald test of independence",
    "adjWald": "Adjusted Wald test of independence",
}


class TableResults(SurveyResults):
    """A fit from `svytable_eff`. It extends `SurveyResults`, with a parameter for each cell.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svytable_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> svytable_eff("~ sex + smoker", design).params.index[0]
    'sex=female, smoker=no'
    """

    @property
    def _cross(self) -> CrossTable:
        assert self._context.cross is not None
        return self._context.cross

    def to_frame(self, column: str = "estimate") -> pd.DataFrame:
        """A column of `tidy` as a cross-table, with the last variable across the top.

        Parameters
        ----------
        column : str, default "estimate"
            Such as ``"std_error"`` or ``"conf_low"``.
        """
        tidy, axes = self.tidy(), self._cross.axes
        require_choice("column", column, tidy.columns)
        *down, (across, heads) = axes.items()
        if not down:
            return pd.DataFrame({column: tidy[column].to_numpy()}, pd.Index(heads, name=across))
        index = pd.MultiIndex.from_product([levels for _, levels in down], names=[*axes][:-1])
        return pd.DataFrame(
            tidy[column].to_numpy().reshape(len(index), -1),
            index if len(down) > 1 else index.get_level_values(0),
            pd.Index(heads, name=across),
        )

    def test(self, statistic: Statistic = "F") -> HypothesisTest:
        """Test that the two variables are independent, as R's ``svychisq`` does.

        Parameters
        ----------
        statistic : {"F", "Chisq", "Wald", "adjWald"}
            ``"F"`` is Pearson's statistic with Rao and Scott's second-order correction, and
            ``"Chisq"`` has their first-order one. The Wald tests need many more PSUs than cells.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from svyeff import SurveyDesign, svytable_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> svytable_eff("~ sex + insurance", design).test("Wald").df_num
        2.0
        """
        spelt = {name.lower(): name for name in get_args(Statistic)}
        chosen = spelt.get(str(statistic).lower(), statistic)
        require_choice("statistic", chosen, _TITLES)
        if not self._cross.tested:
            raise SvyeffError(
                f"test() needs a table of two variables, and this has {len(self._cross.axes)}. "
                "Put a third in by=, or join two with interaction(a, b)."
            )
        is_wald, df = "Wald" in chosen, self._context.sampling.df
        shape, own, by_ht = self._cross.tested[None if is_wald else "cell"]
        found = by_ht if self._solution.method.follows_r else own
        table, covariance = association.occupied(found.values, found.covariance, shape)
        if np.isnan(covariance).any():
            raise SvyeffError("The table has no standard errors, so it has no test.")
        if is_wald:
            outcome = association.wald(table, covariance, df, adjusted=chosen == "adjWald")
        else:
            outcome = association.rao_scott(table, covariance, df, second_order=chosen == "F")
        if np.isnan(outcome.pvalue):
            warn(
                "The test is NaN, since the design cannot estimate the variance of every cell: "
                "there are too few PSUs, or empty or fixed cells. Merge levels"
                + (", or use test('F')." if is_wald else ".")
            )
        facts = (("Variables", " and ".join(self._cross.axes)),)
        value, pvalue, df_num, df_denom = outcome
        return HypothesisTest(value, pvalue, df_num, df_denom, _TITLES[chosen], facts)


class VarianceResults(SurveyResults):
    """A fit from `svyvar_eff`. It extends `SurveyResults`; ``"y:z"`` names a covariance.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyvar_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> svyvar_eff("~ age + years", design).to_frame().shape
    (2, 2)
    """

    def to_frame(self) -> pd.DataFrame:
        """The covariance matrix of the variables."""
        model: Any = self._context.model
        first, second = model.equations.pairs
        matrix = np.zeros((first.max() + 1,) * 2)
        matrix[first, second] = matrix[second, first] = self._found.values
        return pd.DataFrame(matrix, self._names[: len(matrix)], self._names[: len(matrix)])
