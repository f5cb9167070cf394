"""Survival curves, from `svykm_eff` or from a Cox model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, Reportable, Summary, SvyeffError, quoted
from svyeff._base.arrays import rounding_in_sum
from svyeff._base.errors import raised
from svyeff._base.facade import Facade
from svyeff._design.variance import Sampling
from svyeff._inference.interval_warnings import warn_of_odd_intervals
from svyeff._inference.parameters import Parameters, survival_limits
from svyeff._inference.solution import Solution
from svyeff._models.survival_curves import Curve
from svyeff.results import plots
from svyeff.results.estimates import Estimates
from svyeff.results.fit import CloudPickled, Table, analysis_of

Levels = tuple[tuple[str, Any], ...]
_MAX_CELLS = 30_000_000  # rows times the times at which errors are worked out unasked
_FEW_AT_RISK = 5
_MIN_TIMES, _PLOTTED_TIMES, _TIMES_AT_ONCE = 30, 200, 16


@dataclass(frozen=True)
class Curves(CloudPickled):
    title: str
    members: Mapping[Levels, tuple[Curve, float]]  # each with its degrees of freedom
    sampling: Sampling
    facts: dict[str, str]
    messages: Messages
    solution: Solution | None = None  # of a Cox model
    domain: tuple[str, ...] = ()
    constants: str = ""  # the caller's, in the formula

    def covariance(self, asked: list[tuple[Curve, Array]]) -> Array:
        """Of minus the log of some curves, each at its own times."""
        parts = [np.zeros((len(self.sampling.w), len(times)), order="F") for _, times in asked]
        for part, (curve, times) in zip(parts, asked, strict=True):
            part[curve.rows] = curve.influence(times)
        values, variance = np.hstack(parts), self.sampling.variance_of_totals
        if self.solution is None:
            return variance(values)
        # The fit's own covariance of theta takes the place of the linearized one.
        gradient = np.vstack([np.asarray(curve.gradient(times)) for curve, times in asked])
        of_theta = self.solution.influence @ gradient.T
        own = gradient @ self.solution.covariance @ gradient.T
        return variance(values + of_theta) - variance(of_theta) + own

    def errors(self, curve: Curve, times: Array) -> Array:
        pieces = np.array_split(times, -(-len(times) // _TIMES_AT_ONCE)) if len(times) else []
        variances = [np.diag(self.covariance([(curve, piece)])) for piece in pieces]
        return np.sqrt(np.maximum(np.concatenate([np.zeros(0), *variances]), 0))


def label(levels: Levels) -> str:
    return ", ".join(f"{name}={level}" for name, level in levels) or "all"


def df_of_rows(sampling: Sampling, rows: Array) -> float:
    """The degrees of freedom of some of a fit's rows, as a domain. All of them set no limit."""
    if len(rows) == len(sampling.w):
        return np.inf
    inside = rows if sampling.rows is None else sampling.rows[rows]
    return float(replace(sampling, rows=inside, domain=inside).df)


def curve_df(curve: Curve, sampling: Sampling, most: float) -> float:
    """None are left if the rows at risk of its events have one PSU for each stratum."""
    rows = curve.rows[curve.placed.upto > curve.placed.since]
    return 0.0 if len(rows) and df_of_rows(sampling, rows) < 1 else most


def warn_of_thin_curves(curves: Mapping[Levels, tuple[Curve, float]], messages: Messages) -> None:
    def has_thin_start(curve: Curve) -> bool:
        if curve.spells.entry is None or not len(curve.times):
            return False
        at_risk = curve.at_risk(curve.times)
        later = np.maximum.accumulate(at_risk[::-1])[::-1]
        return bool(((at_risk < _FEW_AT_RISK) & (later >= _FEW_AT_RISK * at_risk)).any())

    def named(is_meant: Callable[[Curve, float], bool]) -> str:
        return quoted(label(levels) for levels, member in curves.items() if is_meant(*member))

    if names := named(lambda curve, _: not len(curve.times)):
        messages.warn(f"The curve {names} has no events, so it has no interval.")
    if names := named(lambda _, df: df < 1):
        messages.warn(
            f"The curve {names} has no degrees of freedom (one PSU at risk for each stratum), so "
            "there is no interval, and the standard error means little."
        )
    if names := named(lambda curve, _: has_thin_start(curve)):
        messages.warn(
            f"The curve {names} has an event when under {_FEW_AT_RISK} rows are at risk, before "
            "many more enter. That lowers all of it. To start it at a later time t, write "
            "Surv(pmax(entry, t), time, event) on design.subset('time > t')."
        )


def _crossing(curve: Curve, level: float) -> float:
    """The first time at which the curve is at or below the level; infinite if it never is."""
    with np.errstate(divide="ignore"):
        wanted = -np.log(level) * (1 - 4 * rounding_in_sum(len(curve.w)))
    slot = int(np.searchsorted(curve.cumulative, wanted))
    return np.nan if np.isnan(level) else float(np.r_[0, curve.times, np.inf][slot])


class SurvivalCurves(Reportable, Facade[Curves]):
    """What `svykm_eff` returns, and a Cox fit's ``survival``: the share with no event by each time.

    Intervals are on the scale of log(-log S). There is none before the first event or once the
    curve is zero, and no estimate before the first entry or after the longest follow-up.

    Attributes
    ----------
    medians : DataFrame
        Each curve's median time, with its 95% interval. It is infinite if it was not reached.
    warnings : list of str

    Examples
    --------
    >>> from svyeff import SurveyDesign, svykm_eff
    >>> design = SurveyDesign({"t": [1, 2, 3, 4], "died": [1, 0, 1, 0], "w": [2, 2, 3, 1]}, "w")
    >>> svykm_eff("Surv(t, died) ~ 1", design).predict([1, 3]).round(4)["all"].tolist()
    [0.75, 0.1875]
    """

    def __init__(self, curves: Curves) -> None:
        self._record, self.warnings = curves, list(curves.messages.warnings)

    def _times(self, times: Any) -> Array:
        found = np.ravel(times)
        if found.dtype.kind not in "fiu" or not len(found) or not (found >= 0).all():
            raise SvyeffError(f"times={times!r} must be one or more numbers, none negative.")
        return found.astype(float)

    def _own_times(self, curve: Curve, most: int) -> Array:
        """Its event times, or evenly many of them if their errors would take too long."""
        most = min(most, max(_MAX_CELLS // len(self._record.sampling.w), _MIN_TIMES))
        if len(curve.times) <= most:
            return curve.times
        return curve.times[np.linspace(0, len(curve.times) - 1, most).astype(np.intp)]

    def predict(self, times: Any = None) -> pd.DataFrame:
        """The curves, one in each column, at these times; by default at every event time.

        Parameters
        ----------
        times : float or list of float, optional
            By default, every event time.
        """
        members = self._record.members
        if times is None:
            own = [np.append(curve.span[0], curve.times) for curve, _ in members.values()]
            times = np.unique(np.concatenate(own))
        times = self._times(times)
        columns = {label(levels): curve.survival(times) for levels, (curve, _) in members.items()}
        return pd.DataFrame(columns, pd.Index(times, name="time"))

    def _table(self, levels: Levels, times: Array, alpha: float) -> pd.DataFrame:
        curve, df = self._record.members[levels]
        survival, errors = curve.survival(times), self._record.errors(curve, times)
        low, high = survival_limits(survival, errors, np.full(len(times), df), alpha)
        table = {"time": times, "estimate": survival, "std_error": survival * errors}
        table |= {
            "conf_low": low,
            "conf_high": high,
            "at_risk": curve.at_risk(times),
            "events": curve.events(times),
        }
        groups = {f"by_{n}" if n in table else n: [level] * len(times) for n, level in levels}
        return pd.DataFrame(groups | table)

    def tidy(self, times: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each curve and time, with its standard error and interval.

        Parameters
        ----------
        times : float or list of float, optional
            By default each curve's event times. In a large sample only some of them are used,
            though `predict` has them all.
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``at_risk`` counts the rows at risk at that time, and ``events`` those with an event
            so far.

        Examples
        --------
        >>> from svyeff import SurveyDesign, svykm_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> svykm_eff("Surv(years, died) ~ sex", design).tidy([5, 10])["sex"].tolist()
        ['female', 'female', 'male', 'male']
        """
        tables = [
            self._table(
                levels,
                self._own_times(curve, _MAX_CELLS) if times is None else self._times(times),
                alpha,
            )
            for levels, (curve, _) in self._record.members.items()
        ]
        return pd.concat([table for table in tables if len(table)], ignore_index=True)

    to_frame = tidy

    def at(self, times: Any) -> Estimates:
        """Survival at some times, as estimates that `t_test` and `contrast` can compare.

        Parameters
        ----------
        times : float or list of float
            When to read the curves.

        Returns
        -------
        Estimates
            Named like ``"sex=male: S(5)"``.

        Examples
        --------
        >>> from svyeff import SurveyDesign, svykm_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> five = svykm_eff("Surv(years, died) ~ diabetes", design).at(5)
        >>> bool(five.t_test("diabetes=0: S(5) = diabetes=1: S(5)").pvalue < 0.001)
        True
        """
        times, members = self._times(times), self._record.members
        names = [
            f"{label(levels)}: S({t:g})".removeprefix("all: ") for levels in members for t in times
        ]
        values = np.concatenate([curve.survival(times) for curve, _ in members.values()])
        of_logs = self._record.covariance([(curve, times) for curve, _ in members.values()])
        df = np.repeat([own for _, own in members.values()], len(times))
        covariance, scales = of_logs * np.outer(values, values), np.full(len(names), "log-log")
        found = Parameters(names, values, covariance, df, df.min(), scales=scales, tests_zero=False)
        record, messages = self._record, Messages()
        warn_of_odd_intervals(found, messages)
        rows = len(record.sampling.weights)
        analysis = *analysis_of(record.title, record.domain, rows), record.constants
        return Estimates(
            Table(record.title, found, "", record.messages + raised(messages), analysis=analysis)
        )

    def quantile(self, share: float = 0.5, alpha: float = 0.05) -> pd.DataFrame:
        """The time by which this share have had the event, with its interval, for each curve.

        The interval is the times at which the curve passes its own limits at the estimate.

        Parameters
        ----------
        share : float, default 0.5
            Between 0 and 1; 0.5 gives the median.
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        if not (isinstance(share, float) and 0 < share < 1):
            raise SvyeffError(
                f"share={share!r} must be one number between 0 and 1; 0.5 gives the median."
            )
        rows = {}
        for levels, (curve, df) in self._record.members.items():
            time = _crossing(curve, 1 - share)
            # The error is that of the last estimate above zero, up to this time.
            known = np.append(curve.span[0], curve.times[np.isfinite(curve.cumulative[1:])])
            at = known[known <= time][-1:]
            survival, error = curve.survival(at), self._record.errors(curve, at)
            with np.errstate(all="ignore"):
                same = error * np.log(1 - share) / np.log(survival)  # on the log-log scale
            low, high = survival_limits(np.array([1 - share]), same, np.array([df]), alpha)
            rows[label(levels)] = time, _crossing(curve, high[0]), _crossing(curve, low[0])
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "conf_low", "conf_high"])

    @property
    def medians(self) -> pd.DataFrame:
        return self.quantile(0.5)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Each curve's rows, events and median time.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        record, table = self._record, self.quantile(0.5, alpha)
        placed = [curve.placed.event for curve, _ in record.members.values()]
        shown = table.set_axis(
            ["median", f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"], axis=1
        ).copy()
        if record.solution is None:
            for each in (shown, table):
                each.insert(0, "events", [int(events.sum()) for events in placed])
                each.insert(0, "rows", [len(events) for events in placed])
        key = [("Key", "inf means that the curve never falls that far")] * bool(
            np.isinf(table).any(axis=None)
        )
        facts = [fact for fact in record.facts.items() if fact[1]]
        messages = record.messages
        return Summary(record.title, facts, table, shown, key, messages.warnings, messages.notes)

    def plot(self, alpha: float | None = 0.05) -> Any:
        """Draw the curves, with bands unless `alpha` is None, and return the matplotlib Figure.

        Parameters
        ----------
        alpha : float or None, default 0.05
            Bands have level ``1 - alpha``. None leaves them out.
        """
        drawn = {}
        for levels, (curve, _) in self._record.members.items():
            times = np.r_[curve.span[0], curve.times, curve.span[1]]
            some = np.r_[self._own_times(curve, _PLOTTED_TIMES), curve.span[1]]
            band = None if alpha is None else self._table(levels, some, alpha)
            drawn[label(levels)] = times, curve.survival(times), band
        return plots.survival(drawn)
