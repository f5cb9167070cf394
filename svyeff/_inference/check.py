"""A design-based test that two estimators have the same limit."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from svyeff._base import Array, Reportable, Summary
from svyeff._base.arrays import whitener
from svyeff._base.report import p_value
from svyeff._design.variance import Sampling

# Shares of the two fits' variances that are added to that of their difference. Fits
# that nearly coincide differ by second-order terms, which influence values do not show.
# Estimating both C and a scale parameter makes those terms larger.
SLACK, WIDER_SLACK = (0.01, 0.0), (0.01, 0.05)


@dataclass(frozen=True, repr=False)
class Check(Reportable):
    """A Wald test that two fits estimate the same thing.

    Attributes
    ----------
    statistic : float
        Referred to an F distribution with `df_num` and `df_denom`.
    pvalue : float

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> svyglm_eff("log(payroll) ~ log(employment)", design).check.rejected
    False
    """

    title: str
    statistic: float
    pvalue: float
    df_num: int
    df_denom: float

    @property
    def rejected(self) -> bool:
        """Whether the test rejects at the 5% level."""
        return self.pvalue < 0.05

    def words(self) -> str:
        """The statistic and its p-value, as text."""
        p = p_value(self.pvalue)
        return (
            f"F({self.df_num}, {self.df_denom:,.0f}) = {self.statistic:.2f}, "
            f"p {'< ' + p[1:] if p.startswith('<') else '= ' + p}"
        )

    def summary(self) -> Summary:
        return Summary(self.title, [("Test", self.words())])


@dataclass(frozen=True)
class Difference:
    """second - first, for two estimates with a joint covariance."""

    value: Array
    variance: Array
    with_first: Array  # cov(first, difference)
    of_first: Array

    @classmethod
    def of(cls, first: Array, second: Array, joint: Array) -> "Difference":
        size = len(first)
        of_first, cross = joint[:size, :size], joint[:size, size:]
        variance = of_first + joint[size:, size:] - cross - cross.T
        return cls(second - first, variance, cross - of_first, of_first)

    def leading(self, count: int) -> "Difference":
        matrices = self.variance, self.with_first, self.of_first
        return Difference(self.value[:count], *(m[:count, :count] for m in matrices))

    def test(self, title: str, df: float, slack: tuple[float, float]) -> Check:
        of_second = self.of_first + self.variance + self.with_first + self.with_first.T
        variance = self.variance + slack[0] * self.of_first + slack[1] * of_second
        return wald_check(title, self.value, variance, df)


def wald_check(title: str, value: Array, variance: Array, df: float) -> Check:
    white = value @ whitener(variance)
    rank = len(white)
    if not rank:
        return Check(title, 0.0, 1.0, 0, df)
    # Hotelling's factor: the variance is itself estimated, from `df` units.
    denominator = max(df - rank + 1, 1)
    statistic = float(white @ white) / rank * denominator / max(df, 1)
    pvalue = float(special.fdtrc(rank, denominator, statistic))
    return Check(title, statistic, pvalue, rank, denominator)


def lack_of_fit(scores: Array, sampling: Sampling) -> Check:
    variance = sampling.variance_of_totals(scores) if scores.size else np.zeros((0, 0))
    return wald_check("Missed curvature", scores.sum(axis=0), variance, sampling.df)
