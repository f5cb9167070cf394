"""The results of `svytable_eff` and `svyvar_eff`, which are matrices too."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from svyeff._base import Array, SvyeffError, labels, quoted, require_choice
from svyeff._inference import association
from svyeff._inference.evidence import Evidence, contrasts, of_table
from svyeff._inference.parameters import Parameters
from svyeff.results import agreement
from svyeff.results.estimates import Estimates
from svyeff.results.fit import CrossTable
from svyeff.results.hypothesis import HypothesisTest, announced, decided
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

    def test(self, statistic: Statistic = "F", *, shares: Any = None) -> HypothesisTest:
        """Test that two variables are independent, or that the cells have given shares.

        Parameters
        ----------
        statistic : {"F", "Chisq", "Wald", "adjWald"}
            ``"F"`` is Pearson's statistic with Rao and Scott's second-order correction, and
            ``"Chisq"`` has their first-order one. The Wald tests need many more PSUs than cells.
        shares : dict, Series or list, optional
            For a test of goodness of fit, each level's share, or anything in proportion to it. A
            list follows the order of `params`.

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
        if shares is not None:
            return announced(self._goodness_of_fit(shares, chosen))
        if len(self._cross.axes) != 2:
            raise SvyeffError(
                f"test() needs a table of two variables, and this has {len(self._cross.axes)}. "
                "Put a third in by=, or join two with interaction(a, b). For one, give shares=."
            )
        shape, cells = self._cells(None if "Wald" in chosen else "cell")
        if np.isnan(cells.covariance).any():
            raise SvyeffError("The table has no standard errors, so it has no test.")
        evidence = Evidence(
            cells, partial(of_table, partial(association.independence, shape, chosen))
        )
        facts = {"Variables": " and ".join(self._cross.axes)}
        evidence = evidence._replace(analysis=self._record.analysis)
        return announced(decided(evidence, _TITLES[chosen], facts))

    def _cells(self, kind: str | None) -> tuple[tuple[int, ...], Parameters]:
        """The table's shape, and its shares or (for None) its counts, with the design's df."""
        shape, own, by_ht = self._cross.tested[kind]
        found = by_ht if self._solution.method.follows_r else own
        df = self._context.sampling.df
        return shape, contrasts(found.names, found.values, found.covariance, df, hotelling=False)

    def _goodness_of_fit(self, shares: Any, statistic: str) -> HypothesisTest:
        if len(self._cross.axes) != 1 or statistic != "F":
            raise SvyeffError(
                "shares= is for a table of one variable, and the default statistic. Join several "
                "variables with interaction(a, b)."
            )
        ((name, levels),) = self._cross.axes.items()
        levels, expected = _expected_shares(shares, name, levels)
        as_r = self._solution.method.follows_r
        cells = self._cells(None if as_r else "cell")[1]
        unseen = (0, len(levels) - len(cells.names))
        cells = contrasts(
            list(map(str, levels)),
            np.pad(cells.values, unseen),
            np.pad(cells.covariance, unseen),
            np.inf if as_r else cells.df_resid,
            hotelling=False,
        )
        evidence = Evidence(
            cells, partial(of_table, partial(association.goodness_of_fit, expected))
        )
        pairs = (f"{level} {share:.3g}" for level, share in zip(levels, expected, strict=True))
        facts = {"Variable": name, "Shares": ", ".join(pairs)}
        given = f"the shares '{facts['Shares']}'"
        evidence = evidence._replace(analysis=(*self._record.analysis, given))
        empty = f"No row has the level {quoted(levels[len(levels) - unseen[1] :])} of {name}."
        title = "Rao and Scott's test of goodness of fit"
        return decided(evidence, title, facts, [f"{empty} Check its spelling."] * bool(unseen[1]))

    def kappa(self, weights: agreement.KappaWeights | None = None) -> Estimates:
        """Cohen's kappa: how far two ratings agree, from 0 for chance to 1 for always.

        Parameters
        ----------
        weights : {None, "linear", "quadratic"}
            For ordered levels, count a disagreement by the steps between them, or by their square.
            Numbers are as far apart as their values, and a declared order's levels one step each.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> from svyeff import SurveyDesign, svytable_eff
        >>> data = {"a": [1, 1, 0, 0], "b": [1, 0, 0, 0], "w": [2, 2, 2, 2]}
        >>> svytable_eff("~ a + b", SurveyDesign(data, "w")).kappa().params.to_dict()
        {'kappa': 0.5}
        """
        table, as_r = self._record, self._solution.method.follows_r
        if len(self._cross.axes) == 2:
            _, own, by_ht = self._cross.tested["cell"]
            table = replace(table, parameters=by_ht if as_r else own)
        return agreement.measured(table, *agreement.kappa_of(weights), as_r)


def _expected_shares(shares: Any, name: str, levels: list[Any]) -> tuple[list[Any], Array]:
    """The table's levels, then any others that were given, and their shares."""
    if isinstance(shares, Mapping | pd.Series):
        given = [labels.cleaned(level) for level in shares.keys()]  # noqa: SIM118
        places = labels.positions(levels, given)
        if (places < 0).any():
            lacking = quoted(levels[j] for j in np.flatnonzero(places < 0))
            raise SvyeffError(f"shares lacks the level {lacking} of {name}. Give every level's.")
        order = [*places, *(j for j in range(len(given)) if j not in places)]
        levels, shares = [given[j] for j in order], np.array(list(dict(shares).values()))[order]
    values = np.ravel(shares)
    is_fit = values.dtype.kind in "fiu" and len(values) == len(levels) > 1
    if not (is_fit and (np.isfinite(values) & (values > 0)).all()):
        raise SvyeffError(
            f"shares must hold a positive number for each of two or more levels of {name} "
            f"({quoted(levels, 12)}). Leave out a level that cannot occur, with design.subset()."
        )
    return levels, values / values.sum()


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

    def corr(self) -> Estimates:
        """Pearson's correlation of each pair of the variables, named like ``"y:z"``.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyvar_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> list(svyvar_eff("~ age + years", design).corr().params.index)
        ['age:years']
        """
        as_r = self._solution.method.follows_r
        return agreement.measured(self._record, *agreement.CORRELATIONS, as_r)

    def alpha(self) -> Estimates:
        """Cronbach's alpha: the reliability of the variables' sum, as the items of one scale.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> from svyeff import SurveyDesign, svyvar_eff
        >>> data = {"a": [1, 2, 3, 4], "b": [2, 1, 4, 3], "w": [2, 2, 2, 2]}
        >>> svyvar_eff("~ a + b", SurveyDesign(data, "w")).alpha().params.round(2).to_dict()
        {'alpha': 0.75}
        """
        return agreement.measured(self._record, *agreement.ALPHA, self._solution.method.follows_r)
