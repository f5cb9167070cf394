"""Design-based Wald tests, and the difference between two estimates.

F = d' V^+ d / k * (df - k + 1) / df,    for d of shape (p,), and V of rank k (Hotelling)
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from svyeff._base import Array, Reportable, Summary
from svyeff._base.arrays import whitener
from svyeff._base.report import p_relation

_ROUNDING = 1e-14  # of a typical variance


@dataclass(frozen=True, repr=False)
class Check(Reportable):
    """A Wald test; or several of them, which test a model together.

    Attributes
    ----------
    statistic : float
        Referred to an F distribution with `df_num` and `df_denom`.
    pvalue : float
    parts : tuple of Check
        The tests behind ``fit.check``. Its statistic is that of the part with the strongest
        evidence, and its p-value allows for there being several.
    table : DataFrame or None
        For ``fit.check``, a row for each parameter: the efficient estimate's ``difference``
        from the model-free one, its ``std_error``, the largest bias that these leave
        plausible (``bias_bound``), and whether that ``matters``: "yes", "maybe" or "no".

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
    parts: tuple["Check", ...] = ()
    table: pd.DataFrame | None = field(default=None, compare=False)

    @property
    def rejected(self) -> bool:
        """Whether the test rejects at the 5% level."""
        return self.pvalue < 0.05

    def words(self) -> str:
        """The statistic and its p-value, as text."""
        law = f"F({self.df_num}, {self.df_denom:,.0f})"
        return f"{law} = {self.statistic:.2f}, p {p_relation(self.pvalue)}"

    def summary(self) -> Summary:
        if not self.parts:
            return Summary(self.title, [("Test", self.words())])
        verdict = "the model is probably wrong" if self.rejected else "no fault seen"
        facts = [(part.title, part.words()) for part in self.parts]
        overall = "Together", f"p {p_relation(self.pvalue)}: {verdict}"
        return Summary("Check of the model", [*facts, overall], self.table)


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
        at = np.s_[:count, :count]
        return Difference(
            self.value[:count], self.variance[at], self.with_first[at], self.of_first[at]
        )

    def test(
        self, title: str, df: float, slack: tuple[float, float], unit: Array | float | None
    ) -> Check:
        """`unit` is each parameter's natural size, if their variances can be compared."""
        of_second = self.of_first + self.variance + self.with_first + self.with_first.T
        variance = self.variance + slack[0] * self.of_first + slack[1] * of_second
        varies = np.ones(len(variance), dtype=bool)
        if unit is not None:
            # Where both fits pass through the same rows, all that is left is rounding.
            sizes = np.diag(variance) / np.square(unit)
            varies = ~(sizes < _ROUNDING * sizes.mean())
        return wald_check(title, self.value[varies], variance[np.ix_(varies, varies)], df)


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
