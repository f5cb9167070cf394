"""Tests of a table: of independence, and of given shares. Cells run row by row."""

import numpy as np
from scipy import special

from svyeff._base import Array, SvyeffError
from svyeff._base.arrays import whitener
from svyeff._inference.evidence import TestResult, f_test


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
    return f_test(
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
    return f_test(white @ white / count * denominator / max(df, 1), count, denominator)


def independence(
    shape: tuple[int, ...], statistic: str, cells: Array, covariance: Array, df: float
) -> TestResult:
    """Wald's tests take counts, and Rao and Scott's take shares."""
    table, covariance = occupied(cells, covariance, shape)
    if np.isnan(covariance).any():
        return TestResult(np.nan, np.nan, np.nan, df)
    if "Wald" in statistic:
        return wald(table, covariance, df, adjusted=statistic == "adjWald")
    return rao_scott(table, covariance, df, second_order=statistic == "F")


def goodness_of_fit(expected: Array, cells: Array, covariance: Array, df: float) -> TestResult:
    """Pearson's statistic for the `expected` shares, with Rao and Scott's (1981) correction.

    With N the sum of the cells, each has the residual (cell - N share) / sqrt(N share).
    """
    size, count = cells.sum(), len(cells)
    residuals = (cells - size * expected) / np.sqrt(size * expected)
    gradient = (np.eye(count) - expected[:, None]) / np.sqrt(size * expected)[:, None]
    gradient -= residuals[:, None] / (2 * size)
    effects = gradient @ covariance @ gradient.T
    if not (total := np.trace(effects)) > 1e-20:
        return TestResult(np.nan, np.nan, count - 1, df)
    df_num = total**2 / (effects**2).sum()
    return f_test(residuals @ residuals / total, df_num, df * df_num if df > 0 else 0)
