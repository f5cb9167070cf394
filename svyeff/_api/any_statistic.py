"""`design.with_replicates`: the user's own statistic, computed again on each replicate."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, quoted, tuning, warn
from svyeff._base.parallel import run_tasks
from svyeff._design.adjustments.nonresponse import Nonresponse
from svyeff._design.design import Design, describe_sampling
from svyeff._design.replicates import generate
from svyeff._design.replicates.scheme import Replicates
from svyeff._design.two_phase.variance import TwoPhaseSampling
from svyeff._inference.interval_warnings import warn_of_odd_intervals
from svyeff._inference.parameters import Parameters
from svyeff._inference.replicate_fits import are_enough
from svyeff._targets.target import NO_DF
from svyeff.results.estimates import Estimates
from svyeff.results.fit import Table, analysis_of

Statistic = Callable[[pd.DataFrame, Array], Any]
_MAX_JACKKNIFE_PSUS = 2_000  # beyond which the bootstrap is far quicker


def _as_series(value: Any) -> pd.Series:
    if isinstance(value, pd.DataFrame):
        value = pd.concat(dict(iter(value.iterrows())))
    try:
        if isinstance(value, pd.Series | Mapping):
            found = pd.Series(value).astype(float)
            names = [": ".join(map(str, k if isinstance(k, tuple) else [k])) for k in found.index]
            found.index = pd.Index(names)
        else:
            found = pd.Series(np.ravel(value).astype(float, casting="same_kind"))
            found = (
                found.add_prefix("statistic") if np.ndim(value) else found.set_axis(["statistic"])
            )
    except (TypeError, ValueError):
        found = pd.Series(dtype=float)
    if found.empty or found.index.has_duplicates:
        raise SvyeffError(
            "statistic must return a number, an array of numbers, or a Series with distinct names, "
            f"and not this {type(value).__name__}."
        )
    return found


class _Replicator:
    def __init__(
        self, design: Design, statistic: Statistic, n_jobs: int | None, progress: bool | None
    ) -> None:
        self._sampling = sampling = design.sampling()
        self._data = design.data.drop(columns=list(design.auxiliaries or ()))
        self._data = (
            self._data if sampling.rows is None else self._data.iloc[sampling.rows]
        ).copy()
        self._statistic, self._n_jobs, self._progress = statistic, n_jobs, progress
        self.estimate = self._at(sampling.w.copy())

    def _at(self, w: Array) -> pd.Series:
        return _as_series(self._statistic(self._data.copy(deep=False), w))

    def _one(self, scheme: Replicates, replicate: int) -> tuple[Array, str]:
        """Its values, and why it failed if it did."""
        sampling, unknown = self._sampling, self.estimate.to_numpy() * np.nan
        w = sampling.multipliers(scheme, replicate, sampling.rows) * sampling.w
        if np.isnan(w[0]):
            return unknown, ""
        try:
            with np.errstate(all="ignore"):
                return self._at(w).reindex(self.estimate.index).to_numpy(), ""
        except (
            ArithmeticError,
            ValueError,
            LookupError,
        ) as error:  # as where a group has no weight
            return unknown, f"{type(error).__name__}: {error}"

    def covariance(self, scheme: Replicates, messages: Messages) -> Array:
        work, estimate = partial(self._one, scheme), self.estimate.to_numpy()
        each = run_tasks(work, range(len(scheme)), "replicates", self._n_jobs, self._progress)
        rows, reasons = zip(*each, strict=True)
        if unrepeatable := self._sampling.unrepeatable(scheme):
            messages.warn(unrepeatable)
        if reason := next(filter(None, reasons), ""):
            messages.warn(f"In some replicates the statistic raised {reason}")
        values, deviations = np.array(rows), np.full((len(scheme), len(estimate)), np.nan)
        failed = (~np.isfinite(values)).sum(axis=0)
        for j in np.flatnonzero(np.isfinite(estimate)):  # one that fails leaves the others whole
            if are_enough(int(failed[j]), len(scheme), messages):
                deviations[:, j] = scheme.deviations(values[:, [j]], estimate[[j]])[:, 0]
        return deviations.T @ deviations


def _made(
    design: Design, replicator: _Replicator, count: int, seed: int
) -> tuple[Replicates, Array, Messages]:
    """The jackknife has no Monte Carlo error, but is wrong for a statistic that moves in steps.

    So it serves only where the bootstrap, which is right for both, agrees with it.
    """
    whole, messages, of_jackknife = design.whole, Messages(), Messages()
    drawn = whole.replicated(lambda own: generate.bootstrap(own, count, seed))
    by_bootstrap = replicator.covariance(drawn, messages)
    varied = (
        whole.cohort if isinstance(whole, TwoPhaseSampling) and not whole.is_about_cohort else whole
    )
    if not 0 < np.count_nonzero(varied.scales[0] > 1e-7) <= _MAX_JACKKNIFE_PSUS:
        return drawn, by_bootstrap, messages
    deleted = whole.replicated(lambda own: generate.make(own, None, count, 0.0, False, seed))
    by_jackknife = replicator.covariance(deleted, of_jackknife)
    one, other = (np.sqrt(np.diag(each)) for each in (by_jackknife, by_bootstrap))
    allowed = tuning.JACKKNIFE_AGREEMENT / np.sqrt(2 * count)  # the bootstrap's relative error
    rounding = 1e-9 * np.nan_to_num(np.abs(replicator.estimate.to_numpy()))
    if np.allclose(one, other, rtol=allowed, atol=rounding, equal_nan=True):
        return deleted, by_jackknife, of_jackknife
    messages.note("The jackknife disagrees with the bootstrap, as for a quantile, so is not used.")
    return drawn, by_bootstrap, messages


def with_replicates(
    design: Design,
    statistic: Statistic,
    *,
    replicates: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> Estimates:
    if not callable(statistic):
        raise SvyeffError(f"statistic must be a function of (data, w), not {statistic!r}.")
    whole = design.whole
    is_calibrated = len(whole.steps.without_cohort_totals()) < len(whole.steps)
    if is_calibrated and whole.replicates_omit_variance:
        raise SvyeffError(
            "with_replicates cannot allow for the error of a cohort's own totals. Call it before "
            "calibrate(), or give about='population', or use svyee_eff."
        )
    replicator, sampling = _Replicator(design, statistic, n_jobs, progress), design.sampling()
    estimate, scheme = replicator.estimate, sampling.replicates
    if scheme is None:
        scheme, covariance, messages = _made(design, replicator, replicates, seed)
    else:
        covariance = replicator.covariance(scheme, messages := Messages())
    if estimate.isna().any():
        messages.warn(
            f"{quoted(estimate.index[estimate.isna()])} is NaN. If a column has missing values, "
            "leave those rows out with design.subset()."
        )
    has_nonresponse = any(isinstance(step, Nonresponse) for step in sampling.steps)
    has_more = len(sampling.stages) > 1 or (sampling.finite and has_nonresponse)
    if sampling.replicates_omit_variance or has_more:
        messages.warn(
            "Replicates vary the first stage alone, less its fpc, so these errors omit some "
            "variance of later stages, phases or nonresponse. A design with no fpc is cautious."
        )
    df = np.full(len(estimate), float(sampling.df))
    found = Parameters(
        list(estimate.index), estimate.to_numpy(), covariance, df, df[0], df[0], tests_zero=False
    )
    if sampling.df < 1:
        messages.warn(NO_DF)
    warn_of_odd_intervals(found, messages)
    for text in messages.warnings:
        warn(text)
    name = getattr(statistic, "__name__", "<lambda>")
    title = "A statistic, by replicates" + f": {name}" * (name != "<lambda>")
    facts = (
        ("Sample", describe_sampling(sampling, design.domain)),
        ("Weights", sampling.steps.words()),
        ("Errors", f"{len(scheme):,} {scheme.kind} replicates; {sampling.df:,} df"),
    )
    analysis = analysis_of(title, design.domain, len(sampling.weights))
    logs, messages = (False,) * len(df), design.messages + messages
    return Estimates(Table(title, found, "", messages, logs=logs, facts=facts, analysis=analysis))
