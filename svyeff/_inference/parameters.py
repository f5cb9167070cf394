"""Named estimates with their covariance, as the user sees them. A NaN stays in its place."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from svyeff._base import Array, SvyeffError
from svyeff._inference.proportions import Counts, share_limits

Limits = tuple[Array, Array]


def critical_values(df: Array, alpha: float) -> Array:
    if not 0 < alpha < 1:
        raise SvyeffError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95%.")
    return special.stdtrit(np.where(df > 0, df, np.nan), 1 - alpha / 2)


def survival_limits(survival: Array, errors: Array, df: Array, alpha: float) -> Limits:
    """On the scale of log(-log S), from the errors of log S. At 0 or 1 there is no interval."""
    with np.errstate(all="ignore"):
        power = np.exp(critical_values(df, alpha) * errors / -np.log(survival))
        unknown = np.where((survival > 0) & (survival < 1), 0, np.nan)
        return survival**power + unknown, survival ** (1 / power) + unknown


class PsusOfDomain(NamedTuple):
    psus: Array
    strata: Array


def _df_together(domains: list[PsusOfDomain]) -> float:
    """Those of a regression on the domains, as in R's t test. One PSU alone shows no variance."""
    if any(len(domain.psus) < 2 for domain in domains):
        return 0
    psus, strata = (len(np.unique(np.concatenate(each))) for each in zip(*domains, strict=True))
    return max(psus - strata - len(domains) + 1, 0)


@dataclass(frozen=True)
class Parameters:
    names: list[str]
    values: Array
    covariance: Array
    df: Array
    df_resid: float
    design_df: float = np.inf  # the most directions in which the covariance can vary
    null: Array | None = None  # what the p-values test, if it needs saying
    scales: Array | None = None  # of intervals, as "log" is for a variance; see `limits`
    interval: Callable[[float], Limits] | None = None  # in place of Wald's
    counts: Counts | None = None
    share_interval: str = "wald"  # the default for its proportions
    tests_zero: bool = True  # nobody asks whether a mean is zero
    psus: tuple[PsusOfDomain | None, ...] = ()  # of each, where some domain has no df of its own

    @property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def limits(self, alpha: float, kind: str | None = None) -> Limits:
        if self.interval is not None and kind is None:
            return self.interval(alpha)
        half = critical_values(self.df, alpha) * self.errors
        low, high = self.values - half, self.values + half
        if self.scales is not None and kind is None:
            at = self.scales == "log"
            factor = np.exp(half[at] / self.values[at])
            low[at], high[at] = self.values[at] / factor, self.values[at] * factor
            low, high = self._within_bounds(half, low, high)
            is_rest = self.scales == "1 - log-log"
            at = is_rest | (self.scales == "log-log")
            survival = np.where(is_rest, 1 - self.values, self.values)[at]
            of_logs = self.errors[at] / np.maximum(survival, 1e-300)
            low[at], high[at] = survival_limits(survival, of_logs, self.df[at], alpha)
            low[is_rest], high[is_rest] = 1 - high[is_rest], 1 - low[is_rest]
        kind = kind or self.share_interval
        if self.counts is not None and kind != "wald" and (at := self.counts.is_share).any():
            shares, errors, counts = self.values[at], self.errors[at], self.counts.take(at)
            low[at], high[at] = share_limits(kind, shares, errors, self.df[at], counts, alpha)
        return low, high

    def _within_bounds(self, half: Array, low: Array, high: Array) -> Limits:
        """On Fisher's scale for a value from -1 to 1, and on that of log(1 - value) below 1."""
        values, scales = self.values, np.asarray(self.scales)
        at = (scales == "fisher") & (np.abs(values) < 1)
        centre, reach = np.arctanh(values[at]), half[at] / (1 - values[at] ** 2)
        low[at], high[at] = np.tanh(centre - reach), np.tanh(centre + reach)
        at = (scales == "1 - log") & (values < 1)
        rest, factor = 1 - values[at], np.exp(half[at] / (1 - values[at]))
        low[at], high[at] = 1 - rest * factor, 1 - rest / factor
        return low, high

    def combined_df(self, gradient: Array) -> Array:
        """A contrast is as uncertain as its parts, weighted by their variances."""
        df = self._harmonic_df(gradient)
        for j in np.flatnonzero(df <= 0) if self.psus else ():
            involved = {id(d): d for d, g in zip(self.psus, gradient[j], strict=True) if g and d}
            df[j] = _df_together(list(involved.values())) if involved else 0
        return df

    def _harmonic_df(self, gradient: Array) -> Array:
        known = ~np.isnan(self.df)
        df = self.df[known] * 1.0
        if not len(df) or (df == df[0]).all():
            return np.full(len(gradient), df[0] if len(df) else np.nan)
        gradient = gradient[:, known]
        shares = (gradient * np.nan_to_num(self.errors[known])) ** 2 + 1e-300
        combined = shares.sum(axis=1) / (shares @ (1 / np.maximum(df, 1e-9)))
        return np.where(gradient[:, df <= 0].any(axis=1), 0, combined)

    def for_joint_test(self) -> tuple[Array, float]:
        """The covariance and the denominator's degrees of freedom, to test them all at once."""
        with np.errstate(divide="ignore"):
            return self.covariance, float(1 / np.mean(1 / np.maximum(self.df, 0)))

    def derived(
        self, names: list[str], gradient: Array, null: Array, values: Array | None = None
    ) -> "Parameters":
        """Functions of these parameters, by the delta method; linear if no `values` are given."""
        if values is None:
            values = gradient @ np.nan_to_num(self.values)
            values[gradient[:, np.isnan(self.values)].any(axis=1)] = np.nan
        covariance = gradient @ np.nan_to_num(self.covariance) @ gradient.T
        unknown = gradient[:, np.isnan(self.errors)].any(axis=1) | np.isnan(values)
        covariance[unknown] = covariance[:, unknown] = np.nan
        df = self.combined_df(gradient)
        found = Parameters(names, values, covariance, df, self.df_resid, null=null)
        return self._with_own_ranges(found, gradient) if len(gradient) else found

    def _with_own_ranges(self, derived: "Parameters", gradient: Array) -> "Parameters":
        """A function that is one of these parameters, or a probability's rest, keeps its range."""
        source = np.abs(np.nan_to_num(gradient)).argmax(axis=1)
        slope = gradient[np.arange(len(source)), source] * (np.count_nonzero(gradient, axis=1) == 1)
        is_same = np.isclose(slope, 1) & np.isclose(derived.values, self.values[source])
        is_rest = np.isclose(slope, -1) & np.isclose(derived.values, 1 - self.values[source])
        if self.scales is not None:
            rests = np.where(is_rest & (self.scales[source] == "log-log"), "1 - log-log", "")
            rests = np.where(is_rest & (self.scales[source] == "1 - log-log"), "log-log", rests)
            derived = replace(derived, scales=np.where(is_same, self.scales[source], rests))
        if self.counts is None or not (self.counts.is_share[source] & (is_same | is_rest)).any():
            return derived
        own = self.counts.take(source)
        own = own._replace(
            events=np.where(is_rest, own.rows - own.events, own.events),
            kish=np.where(is_same | is_rest, own.kish, np.nan),
        )
        return replace(derived, counts=own, share_interval=self.share_interval)

    def complement(self) -> "Parameters":
        """One less each of some survival probabilities."""
        return replace(self, values=1 - self.values, scales=np.full(len(self.df), "1 - log-log"))

    def taken(self, places: Array, names: list[str]) -> "Parameters":
        """These parameters in another order. A place of -1 gives NaN."""

        def pick(values: Array, fill: Any = np.nan) -> Array:
            return np.where(places < 0, fill, values[..., places])

        return replace(
            self,
            names=names,
            values=pick(self.values),
            covariance=pick(pick(self.covariance).T),
            df=pick(self.df),
            null=None if self.null is None else pick(self.null),
            scales=None if self.scales is None else pick(self.scales, ""),
            interval=None,
            counts=self.counts and Counts._make(map(pick, self.counts)),
            psus=self.psus and tuple(self.psus[j] if j >= 0 else None for j in places),
        )


def relative_efficiency(ours: Parameters, theirs: Parameters, alpha: float = 0.05) -> Array:
    """The squared ratio of the intervals' widths; of the errors, where there is no interval."""
    own, other = (np.subtract(*each.limits(alpha)[::-1]) for each in (ours, theirs))
    lacking = ~np.isfinite(own + other)
    own, other = np.where(lacking, ours.errors, own), np.where(lacking, theirs.errors, other)
    return np.divide(other, own, out=own * 0 + 1, where=own > 0) ** 2
