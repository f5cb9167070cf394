"""Rubin's rules, with Barnard and Rubin's degrees of freedom.

V = mean of the m fits' covariances + (1 + 1 / m) * covariance of their (m, p) estimates
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from svyeff._base import Array
from svyeff._base.arrays import whitener
from svyeff._inference.parameters import Parameters
from svyeff._inference.proportions import Counts


def _observed_df(complete: Array | float, share: Array | float) -> Array:
    """One over the complete data's degrees of freedom, less the share that is missing."""
    with np.errstate(all="ignore"):
        inverse = 1 / np.maximum(complete, 0)
        return np.where(inverse < np.inf, inverse * (1 + 3 * inverse) / (1 + inverse), np.inf) / (
            1 - share
        )


def separately(each: Array, within: Array, complete_df: Array | float) -> tuple[Array, Array]:
    """The variance and the degrees of freedom of each column's mean over the imputations."""
    between = (1 + 1 / len(each)) * each.var(axis=0, ddof=1)
    share = between / np.maximum(within + between, 1e-300)
    with np.errstate(all="ignore"):
        observed = np.nan_to_num(_observed_df(complete_df, share), posinf=np.inf)
        return within + between, 1 / (share**2 / (len(each) - 1) + observed)


@dataclass(frozen=True, kw_only=True)
class Pooled(Parameters):
    """Its covariance is that `within` the imputations, plus (1 + 1 / m) times that between."""

    within: Parameters
    each: Array  # the estimates of each imputation

    @classmethod
    def of(cls, within: Parameters, each: Array) -> Self:
        count, deviations = len(each), each - each.mean(axis=0)
        between = (1 + 1 / count) * deviations.T @ deviations / (count - 1)
        covariance = within.covariance + between
        df = separately(each, np.diag(within.covariance), within.df)[1]
        return cls(
            within.names,
            within.values,
            covariance,
            df,
            within.df_resid,
            within.design_df * count,
            within.null,
            within.scales,
            counts=within.counts,
            share_interval=within.share_interval,
            tests_zero=within.tests_zero,
            within=within,
            each=each,
        )

    @property
    def missing_information(self) -> Array:
        observed = self.within.errors**2 / np.where(self.errors > 0, self.errors**2, np.nan)
        return 1 - observed * (1 - 2 / (self.df + 3))

    def derived(
        self, names: list[str], gradient: Array, null: Array, values: Array | None = None
    ) -> Self:
        within = self.within.derived(names, gradient, null, values)
        return self.of(within, np.nan_to_num(self.each) @ gradient.T)

    def complement(self) -> Self:
        return self.of(self.within.complement(), 1 - self.each)

    def taken(self, places: Array, names: list[str]) -> Self:
        each = np.where(places < 0, np.nan, self.each[:, places])
        return self.of(self.within.taken(places, names), each)

    def for_joint_test(self) -> tuple[Array, float]:
        """Li, Raghunathan and Rubin's test: few imputations cannot estimate a whole matrix."""
        covariance, complete = self.within.for_joint_test()
        if np.isnan(self.covariance).any() or not (
            rank := (root := whitener(covariance, 1e-13)).shape[1]
        ):
            return self.covariance, complete
        increase = float(np.trace(root.T @ (self.covariance - covariance) @ root)) / rank
        return covariance * (1 + increase), self.joint_df(rank, increase, complete)

    def joint_df(self, rank: float, increase: float, complete: float) -> float:
        """Of that test, where imputation makes the variance 1 + `increase` times as large."""
        draws, share = rank * (len(self.each) - 1), increase / (1 + increase)
        if rank > 1 and draws > 4:
            inverse = increase**2 / (
                4 * increase**2 + (draws - 4) * (increase + 1 - 2 / draws) ** 2
            )
        else:
            inverse = 2 * share**2 / (draws * (1 + 1 / rank))
        with np.errstate(divide="ignore"):
            return float(1 / (inverse + _observed_df(complete, share)))


def pooled(parts: list[Parameters], names: list[str], df: float | None) -> Pooled:
    """`df` is that of one complete data set, in place of the fits' own."""
    each = np.array([part.values for part in parts])
    own = np.mean([part.df for part in parts], axis=0)
    counts = None
    if parts[0].counts is not None:
        rows, events, kish, _ = np.mean(np.array([part.counts for part in parts]), axis=0)
        counts = Counts(rows, events, kish, rows * np.nan)
    within = replace(
        parts[0],
        names=names,
        values=each.mean(axis=0),
        covariance=np.mean([part.covariance for part in parts], axis=0),
        df=own if df is None else np.where(np.isnan(own), np.nan, df),
        interval=None,
        counts=counts,
    )
    return Pooled.of(within, each)
