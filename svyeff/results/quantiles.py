"""Quantiles, with Woodruff's intervals."""

from collections.abc import Sequence

import numpy as np

from svyeff.arrays import Array
from svyeff.errors import listing
from svyeff.models.distribution import Distribution
from svyeff.results.estimates import critical_values
from svyeff.results.fit import SurveyResults


class QuantileResults(SurveyResults):
    """A fit from `svyquantile_eff`. It extends `SurveyResults`.

    Intervals are Woodruff's, so they need not be symmetric. A standard error is the
    95% interval's width over twice the critical value, as in R.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyquantile_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> list(svyquantile_eff("~ payroll", design, [0.25, 0.5]).params.index)
    ['payroll[0.25]', 'payroll[0.5]']
    """

    def _invert(self, curves: Sequence[Distribution], quantiles: Array) -> None:
        """Turn this fit, of the shares at or below `quantiles`, into their fit."""
        self._curves, self._shares, self._share_errors = curves, self._params, self._bse
        low, high = self._limits(0.05)
        errors = (high - low) / (2 * critical_values(self._df, 0.05))
        stretch = errors / np.where(self._share_errors > 0, self._share_errors, 1)
        self._mapping, self._params = np.diag(np.nan_to_num(stretch)), quantiles
        self._covariance = self._covariance * np.outer(stretch, stretch)
        if len(
            open_ended := np.array(self._names)[
                np.isnan(errors) & (self._df > 0) & ~np.isnan(self._share_errors)
            ]
        ):
            self._messages.warn(
                f"The interval for {listing(open_ended)} reaches past the data, so that "
                "limit and the standard error are NaN. Ask for a less extreme quantile.",
                "open interval",
            )

    def _limits(self, alpha: float) -> tuple[Array, Array]:
        half = critical_values(self._df, alpha) * self._share_errors
        low, high = (
            np.array([curve.quantile(p) for curve, p in zip(self._curves, shares, strict=True)])
            for shares in (self._shares - half, self._shares + half)
        )
        return low, high
