"""The result of `svycdf_eff`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Reportable, Summary, SvyeffError, warn
from svyeff._base.facade import Facade
from svyeff.results import plots
from svyeff.results.fit import CloudPickled
from svyeff.results.survey_results import FitTable


@dataclass(frozen=True)
class Distributions(CloudPickled):
    fit: Callable[[Array], FitTable]  # at some cuts, without raising its warnings
    variables: list[str]
    grid: Array  # the cuts that a plot shows
    typical: FitTable  # at the quartiles


class DistributionFunction(Reportable, Facade[Distributions]):
    """What `svycdf_eff` returns: the population's share at or below each value.

    It prints the shares at the quartiles. It keeps the design's data, to estimate any others.

    Attributes
    ----------
    warnings : list of str

    Examples
    --------
    >>> from svyeff import SurveyDesign, svycdf_eff
    >>> design = SurveyDesign({"y": [1, 2, 3, 4], "w": [1, 1, 2, 4]}, "w")
    >>> svycdf_eff("~ y", design).at([2, 3]).params.to_dict()
    {'F(2)': 0.25, 'F(3)': 0.5}
    """

    def __init__(self, record: Distributions) -> None:
        self._record, self.warnings = record, record.typical.warnings

    def at(self, values: Any) -> Any:
        """The shares at or below some values, as a fit with their joint covariance.

        Parameters
        ----------
        values : float or list of float
            Where to read the function.

        Returns
        -------
        SurveyResults or DomainResults
            Named like ``"F(10)"``.
        """
        cuts = np.ravel(values)
        if cuts.dtype.kind not in "fiu" or not len(cuts) or np.isnan(cuts).any():
            raise SvyeffError(f"values={values!r} must be one or more numbers.")
        found = self._record.fit(pd.unique(cuts.astype(float)))
        for text in found.warnings:
            if text not in self.warnings:
                warn(text)
        return found

    def summary(self, alpha: float = 0.05) -> Summary:
        """The shares at the whole sample's quartiles.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        return self._record.typical.summary(alpha)

    def plot(self, alpha: float | None = 0.05) -> Any:
        """Draw the function at up to 100 values, and return the matplotlib Figure.

        Parameters
        ----------
        alpha : float or None, default 0.05
            Bands have level ``1 - alpha`` at each value. None leaves them out.
        """
        grid, variables = self._record.grid, self._record.variables
        table = self._record.fit(grid).tidy(alpha or 0.05)
        curves = {}
        for start in range(0, len(table), len(grid)):
            own = table.iloc[start : start + len(grid)].assign(time=grid)
            label = str(own.index[0]).rpartition(": ")[0]
            curves[label] = grid, own["estimate"].to_numpy(), None if alpha is None else own
        figure = plots.steps(curves, "share at or below", {})
        figure.axes[0].set_xlabel(plots.as_plain_text(", ".join(variables)))
        return figure
