"""Survival curves, from `svykm_eff` or from a Cox model."""

from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, Reportable, Summary, SvyeffError, require_choice
from svyeff._base.arrays import rounding_in_sum
from svyeff._base.errors import raised
from svyeff._base.facade import Facade
from svyeff._inference.interval_warnings import warn_of_odd_intervals
from svyeff._inference.parameters import Parameters, survival_limits
from svyeff._models.survival_curves import Curve
from svyeff.results import plots
from svyeff.results.curve_record import Curves, Levels, label
from svyeff.results.estimates import Estimates
from svyeff.results.fit import Table
from svyeff.results.hypothesis import HypothesisTest, announced

_MAX_CELLS = 30_000_000  # rows times the times at which errors are worked out unasked
_MAX_AT_RISK_LINES, _ENOUGH_AT_RISK = 8, 10
_MIN_TIMES, _PLOTTED_TIMES, _TIMES_AT_ONCE = 30, 200, 16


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

    _LETTER, _AXIS = "S", "share with no event"

    def __init__(self, curves: Curves) -> None:
        self._record, self.warnings = curves, list(curves.messages.warnings)

    def _shown(self, survival: Array) -> Array:
        return survival

    def _estimates(self, asked: list[Levels], times: Array) -> Parameters:
        return self._record.estimates(asked, times)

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
        columns = {
            label(levels): self._shown(c.survival(times)) for levels, (c, _) in members.items()
        }
        return pd.DataFrame(columns, pd.Index(times, name="time"))

    def _table(self, levels: Levels, times: Array, alpha: float) -> pd.DataFrame:
        curve, columns = self._record.members[levels][0], [np.zeros((4, 0))]
        for start in range(0, len(times), _TIMES_AT_ONCE):
            found = self._estimates([levels], times[start : start + _TIMES_AT_ONCE])
            columns.append(np.array([found.values, found.errors, *found.limits(alpha)]))
        values, errors, low, high = np.hstack(columns)
        table = {"time": times, "estimate": values, "std_error": errors}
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
        names = [f"{label(levels)}: {self._LETTER}({t:g})" for levels in members for t in times]
        found = self._estimates(list(members), times)
        found = found.taken(np.arange(len(names)), [name.removeprefix("all: ") for name in names])
        record, messages = self._record, Messages()
        warn_of_odd_intervals(found, messages)
        return Estimates(
            Table(
                record.title,
                found,
                "",
                record.messages + raised(messages),
                analysis=record.analysis,
            )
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
        for levels, (curve, _) in self._record.members.items():
            time = _crossing(curve, 1 - share)
            # The error is that of the last estimate above zero, up to this time.
            known = np.append(curve.span[0], curve.times[np.isfinite(curve.cumulative[1:])])
            at = known[known <= time][-1:]
            found = self._record.estimates([levels], at)
            with np.errstate(all="ignore"):  # the same error, on the log-log scale
                same = found.errors / found.values * np.log(1 - share) / np.log(found.values)
            low, high = survival_limits(np.array([1 - share]), same, found.df, alpha)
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
        shown = table.set_axis(
            ["median", f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"], axis=1
        ).copy()
        self._add_counts(shown, table)
        key = [("Key", "inf means that the curve never falls that far")] * bool(
            np.isinf(table).any(axis=None)
        )
        facts = [fact for fact in record.facts.items() if fact[1]]
        messages = record.messages
        return Summary(record.title, facts, table, shown, key, messages.warnings, messages.notes)

    def _add_counts(self, *tables: pd.DataFrame) -> None:
        curves = [curve for curve, _ in self._record.members.values()]
        for table in tables if self._record.solution is None else ():
            table.insert(0, "events", [curve.events(np.array([np.inf]))[0] for curve in curves])
            table.insert(0, "rows", [curve.size_in_rows for curve in curves])

    def test(
        self, statistic: Literal["Chisq", "F"] | None = None, *, rho: float = 0.0
    ) -> HypothesisTest:
        """The log-rank test that the groups' curves are the same.

        Groups on the right of the formula are compared within any ``strata()`` or ``by=``.

        Parameters
        ----------
        statistic : {None, "Chisq", "F"}
            ``"Chisq"`` is R's ``svylogrank``, and the default with ``method="ht"``. ``"F"`` allows
            for the design's degrees of freedom, which matters with few PSUs.
        rho : float, default 0.0
            Each time counts by the share still event-free, to this power. 1 is Peto's test.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from svyeff import SurveyDesign, svykm_eff
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> svykm_eff("Surv(years, died) ~ diabetes", design).test().pvalue < 0.001
        True
        """
        if statistic is not None:
            require_choice("statistic", statistic, ("Chisq", "F"))
        if not (isinstance(rho, Real) and 0 <= float(rho) < np.inf):
            raise SvyeffError(f"rho={rho!r} must be a number, and not negative.")
        return announced(self._record.log_rank(float(rho), statistic))

    def plot(self, alpha: float | None = 0.05, *, at_risk: bool | None = None) -> Any:
        """Draw the curves, with bands unless `alpha` is None, and return the matplotlib Figure.

        Parameters
        ----------
        alpha : float or None, default 0.05
            Bands have level ``1 - alpha``. None leaves them out.
        at_risk : bool, optional
            Print the number of rows at risk under the axis. By default they are printed for up to
            8 groups, unless the curves come from a model.
        """
        drawn, counts = {}, {}
        for levels, (curve, _) in self._record.members.items():
            times = np.r_[curve.span[0], curve.times, curve.span[1]]
            some = np.r_[self._own_times(curve, _PLOTTED_TIMES), curve.span[1]]
            band = None if alpha is None else self._table(levels, some, alpha)
            drawn[label(levels)] = times, self._shown(curve.survival(times)), band
            counts[label(self._group(levels))] = curve.at_risk
        if at_risk is None:
            at_risk = self._record.solution is None and len(counts) <= _MAX_AT_RISK_LINES
        return plots.steps(drawn, self._AXIS, counts if at_risk else {})

    def _group(self, levels: Levels) -> Levels:
        return levels


class IncidenceCurves(SurvivalCurves):
    """What `svykm_eff` returns for competing risks: the share with each cause's event by each time.

    It extends `SurvivalCurves`, with a rising curve for each group and cause. `at` names them like
    ``"cause=cancer: F(5)"``.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svykm_eff
    >>> data = {"t": [1, 2, 3, 4], "cause": [1, 2, 1, 0], "w": [2, 2, 2, 2]}
    >>> curves = svykm_eff("Surv(t, cause) ~ 1", SurveyDesign(data, "w"), censored=0)
    >>> curves.predict(3).round(2).iloc[0].to_dict()
    {'cause=1': 0.5, 'cause=2': 0.25}
    """

    _LETTER, _AXIS = "F", "share with the event"

    def _shown(self, survival: Array) -> Array:
        return 1 - survival

    def _estimates(self, asked: list[Levels], times: Array) -> Parameters:
        return self._record.estimates(asked, times).complement()

    def _group(self, levels: Levels) -> Levels:
        return levels[:-1]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Each curve's rows and events, and its value at a late time.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.
        """
        record, members = self._record, self._record.members
        stops = [curve.spells.stop for curve, _ in members.values()]
        time = min(float(np.sort(own)[-min(len(own), _ENOUGH_AT_RISK)]) for own in stops)
        table = self.tidy(time, alpha)[["time", "estimate", "std_error", "conf_low", "conf_high"]]
        table = table.set_axis([label(levels) for levels in members])
        shown = table.set_axis(
            ["time", "incidence", "SE", f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"], axis=1
        ).copy()
        self._add_counts(shown, table)
        key = [("Key", f"time is the last with {_ENOUGH_AT_RISK} rows followed in every group")]
        facts, messages = [fact for fact in record.facts.items() if fact[1]], record.messages
        return Summary(record.title, facts, table, shown, key, messages.warnings, messages.notes)

    def test(
        self, statistic: Literal["Chisq", "F"] | None = None, *, rho: float = 0.0
    ) -> HypothesisTest:
        """Not offered, since a log-rank test compares hazards, and not these shares.

        Parameters
        ----------
        statistic : {None, "Chisq", "F"}
            Unused.
        rho : float, default 0.0
            Unused.
        """
        raise SvyeffError(
            "test() is not offered for competing risks. Compare incidences with at(time).t_test(). "
            "To compare one cause's hazards, test the curves of Surv(time, cause == 'its label')."
        )
