"""Tests that the two variables of a table are independent. Cells run row by row."""

from typing import NamedTuple

import numpy as np
from scipy import special

from svyeff._base import Array, SvyeffError
from svyeff._base.arrays import whitener


class TestResult(NamedTuple):
    statistic: float
    pvalue: float
    df_num: float
    df_denom: float


def occupied(values: Array, covariance: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The table without its empty rows and columns, and the covariance of what is left."""
    table = values.reshape(shape)
    rows, columns = table.sum(axis=1) > 0, table.sum(axis=0) > 0
    if min(rows.sum(), columns.sum()) < 2:
        raise SvyeffError("A test needs two or more levels of each variable in these rows.")
    kept = np.outer(rows, columns).ravel()
    return table[rows][:, columns], covariance[np.ix_(kept, kept)]


def _interactions(shape: tuple[int, ...]) -> Array:
    """Contrasts of the cells that sum to zero along every row and every column."""
    return np.kron(*(np.diff(np.eye(count), axis=0) for count in shape)).T


def rao_scott(shares: Array, covariance: Array, df: float, second_order: bool) -> TestResult:
    """Pearson's statistic, over the mean design effect of the interactions."""
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    pearson = ((shares - expected) ** 2 / expected).sum()
    contrasts, cells = _interactions(shares.shape), shares.ravel()
    scaled = contrasts / np.where(cells > 0, cells, np.inf)[:, None]
    root = whitener(contrasts.T @ scaled)
    effects = root.T @ scaled.T @ covariance @ scaled @ root
    total, count = np.trace(effects), len(effects)
    if not total > 1e-20:
        return TestResult(np.nan, np.nan, count, df)
    if not second_order:
        statistic = float(pearson * count / total)
        return TestResult(statistic, float(special.chdtrc(count, statistic)), count, np.inf)
    return _f_test(
        pearson / total, total**2 / (effects**2).sum(), df * total**2 / (effects**2).sum()
    )


def wald(totals: Array, covariance: Array, df: float, adjusted: bool) -> TestResult:
    """Each total less the one that independence implies, with its delta-method covariance."""
    rows, columns, size = totals.sum(axis=1), totals.sum(axis=0), totals.sum()
    expected = np.outer(rows, columns).ravel() / size
    same_row = np.kron(np.eye(len(rows)) / rows[:, None], np.ones((len(columns),) * 2))
    same_column = np.kron(np.ones((len(rows),) * 2), np.eye(len(columns)) / columns[:, None])
    gradient = np.eye(totals.size) - expected[:, None] * (same_row + same_column - 1 / size)
    contrasts = _interactions(totals.shape).T
    root = whitener(contrasts @ gradient @ covariance @ gradient.T @ contrasts.T)
    white, count = (contrasts @ (totals.ravel() - expected)) @ root, len(contrasts)
    if len(white) < count:
        return TestResult(np.nan, np.nan, count, df)
    denominator = df - count + 1 if adjusted else df
    return _f_test(white @ white / count * denominator / max(df, 1), count, denominator)


def _f_test(statistic: float, df_num: float, df_denom: float) -> TestResult:
    p = special.fdtrc(df_num, df_denom, statistic) if df_denom > 0 else np.nan
    return TestResult(float(statistic), float(p), float(df_num), float(df_denom))
