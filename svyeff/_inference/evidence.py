"""A test as some estimates and a rule, so that imputations can pool the estimates first.

    F = d' V^+ d / q,    for contrasts d of shape (q,) that are zero under the hypothesis

With V estimated on df degrees of freedom, Hotelling's F (df - q + 1) / df has the law
F(q, df - q + 1). See docs/mathematics.md#tests.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from svyeff._base import Array
from svyeff._base.arrays import whitener
from svyeff._inference.parameters import Parameters
from svyeff._inference.rubin import Pooled

_UNEXPLAINED = 1e-4  # standard errors; a contrast with no variance may be this far from zero


class TestResult(NamedTuple):
    statistic: float
    pvalue: float
    df_num: float
    df_denom: float


Rule = Callable[[Parameters], TestResult]


class Evidence(NamedTuple):
    parameters: Parameters
    rule: Rule
    analysis: tuple[str, ...] = ()  # what tests must share to be pooled, in words


def f_test(statistic: float, df_num: float, df_denom: float) -> TestResult:
    """With infinite `df_denom` the statistic is given as chi-squared."""
    if np.isinf(df_denom):
        square = float(statistic * df_num)
        return TestResult(square, float(special.chdtrc(df_num, square)), float(df_num), np.inf)
    p = special.fdtrc(df_num, df_denom, statistic) if df_denom > 0 else np.nan
    return TestResult(float(statistic), float(p), float(df_num), float(df_denom))


def rank_of(covariance: Array) -> int:
    return 0 if np.isnan(covariance).any() else whitener(covariance).shape[1]


def contrasts(
    names: list[str], values: Array, covariance: Array, df: float, *, hotelling: bool
) -> Parameters:
    """As `wald` takes them."""
    if hotelling and np.isfinite(df):
        left = df - rank_of(covariance) + 1
        covariance, df = covariance * (df / left if left > 0 and df > 0 else np.nan), left
    return Parameters(names, values, covariance, np.full(len(names), float(df)), df)


def wald(found: Parameters) -> TestResult:
    """NaN if some combination is not zero, and yet has no variance."""
    covariance, df = found.for_joint_test()
    if not (rank := rank_of(covariance)) or np.isnan(found.values).any():
        return TestResult(np.nan, np.nan, len(found.names), df)
    root, errors = whitener(covariance), found.errors
    white = found.values @ root
    left = np.abs(found.values - covariance @ root @ white)
    if (left > _UNEXPLAINED * np.where(errors > 0, errors, errors.max())).any():
        return TestResult(np.nan, np.nan, len(found.names), df)
    return f_test(white @ white / rank, rank, df)


def signed(found: Parameters) -> TestResult:
    """The same for one contrast, as a t statistic."""
    test = wald(found)
    return test._replace(statistic=float(np.sign(found.values[0]) * np.sqrt(test.statistic)))


def of_table(rule: Callable[[Array, Array, float], TestResult], found: Parameters) -> TestResult:
    """A rule that takes the cells, their covariance and the design's degrees of freedom.

    Few imputations cannot estimate a matrix, so as in Li, Raghunathan and Rubin (1991) they only
    raise the covariance within them, by the mean increase that the statistic sees.
    """
    if not isinstance(found, Pooled):
        return rule(found.values, found.covariance, float(found.df.min()))
    within = of_table(rule, found.within)
    total = of_table(rule, replace(found.within, covariance=found.covariance))
    if not total.statistic > 0:
        return total
    increase = max(within.statistic / total.statistic - 1, 0)
    statistic = total.statistic / (total.df_num if np.isinf(total.df_denom) else 1)
    df = found.joint_df(within.df_num, increase, within.df_denom)
    return f_test(statistic, within.df_num, df)
