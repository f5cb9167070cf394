"""Survival curves, each with the influence values of its log at any times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from svyeff._base import Array
from svyeff._models.risk_sets import RiskSets, Spells, TimeAtRisk

_ROUNDING = 1e-12


class HazardSteps(NamedTuple):
    """For each slot, the rise in minus the log of survival, and its derivatives."""

    rise: Array
    per_event: Array  # in the weight of its events
    per_risk: Array  # minus that in the size of its risk set
    spared: Array  # the part of that which a tied event escapes, under Efron's rule


@dataclass(frozen=True)
class Curve:
    """A step function, which falls at its `times`. Its slots are numbered from 0."""

    times: Array
    steps: HazardSteps
    rows: Array  # that it rests on, among the fit's
    placed: TimeAtRisk  # those rows
    spells: Spells
    pull: Array  # each one's weight in a risk set
    w: Array
    slopes: Array | None = None  # of `cumulative` in a Cox model's theta

    @cached_property
    def cumulative(self) -> Array:
        """Minus the log of survival, before the first time and at each."""
        return np.append(0, self.steps.rise.cumsum())

    @cached_property
    def span(self) -> tuple[float, float]:
        """The first entry and the longest follow-up, outside which the curve is unknown."""
        entry = self.spells.entry
        return 0.0 if entry is None else float(entry.min()), float(self.spells.stop.max())

    @property
    def size_in_rows(self) -> int:
        return len(self.w)

    def _as_stored(self, times: Array) -> Array:
        """Stata's single-precision 0.3 is the 0.3 that a user types."""
        stop = self.spells.stop[:1000]
        return (
            times.astype(np.float32) * np.ones(1)
            if (stop.astype(np.float32) == stop).all()
            else times
        )

    def slots(self, times: Array) -> Array:
        return np.searchsorted(self.times, self._as_stored(times) * (1 + _ROUNDING), "right")

    def survival(self, times: Array) -> Array:
        values, (first, last) = np.exp(-self.cumulative[self.slots(times)]), self.span
        stored = self._as_stored(times)
        is_late = (stored > last * (1 + _ROUNDING)) & (values > 0)
        return np.where(is_late | (np.maximum(stored, times) < first), np.nan, values)

    def influence(self, times: Array) -> Array:
        """Of `cumulative`, on its rows, with a column for each time."""
        steps, event = self.steps, self.placed.event
        own = self.w * self._at_event(steps.per_event) + self.pull * self._at_event(steps.spared)
        return self._accrued(event * own, steps.per_risk, times)

    def _at_event(self, by_slot: Array) -> Array:
        return np.append(0, by_slot)[self.placed.upto]

    def _accrued(self, own: Array, per_risk: Array, times: Array) -> Array:
        """Each row's `own` once its time is up, less its pull on `per_risk` while at risk."""
        (_, since, upto), running = self.placed, np.append(0, np.cumsum(per_risk))
        columns = (
            own * (upto <= end)
            - self.pull * (running[np.minimum(upto, end)] - running[np.minimum(since, end)])
            for end in self.slots(times)
        )
        return np.array(list(columns)).T

    def gradient(self, times: Array) -> Array | None:
        """Of `cumulative`, in a regression's theta."""
        return None if self.slopes is None else self.slopes[self.slots(times)]

    def at_risk(self, times: Array) -> Array:
        """The rows that have entered before each time, and are followed up to it."""
        entry, stop, times = *self.spells[:2], self._as_stored(times) * (1 - _ROUNDING)
        entered = len(stop) if entry is None else np.searchsorted(np.sort(entry), times)
        return entered - np.searchsorted(np.sort(stop), times)

    def events(self, times: Array) -> Array:
        """The rows with an event by each time."""
        by_slot = np.bincount(self.placed.upto, self.placed.event, len(self.times) + 1)
        return by_slot.cumsum()[self.slots(times)].astype(int)


@dataclass(frozen=True, kw_only=True)
class Incidence(Curve):
    """One less Aalen and Johansen's (1978) share with an event of one cause.

        F(t) = sum over event times s up to t of S(s-) h(s)

    S is the curve of `every` cause, and h this cause's share of the weight at risk. It has the
    slots of that curve, and `placed` has this cause's events alone.
    """

    every: Curve
    hazard: Array  # h, in each slot
    size: Array  # the weight at risk

    @classmethod
    def of(cls, every: Curve, is_cause: Array) -> "Incidence":
        placed, count = every.placed._replace(event=every.placed.event * is_cause), len(every.times)
        entering, leaving = (np.bincount(at, every.w, count + 1) for at in placed[1:])
        size = (leaving - entering)[:0:-1].cumsum()[::-1]
        hazard = np.bincount(placed.upto, every.w * placed.event, count + 1)[1:] / size
        share = (np.exp(-every.cumulative[:-1]) * hazard).cumsum()
        if np.array_equal(placed.event, every.placed.event):  # exactly 1, if none is left
            share = -np.expm1(-every.cumulative[1:])
        with np.errstate(all="ignore"):
            rise = np.nan_to_num(np.diff(-np.log1p(-share), prepend=0), nan=0, posinf=np.inf)
        return cls(
            every.times,
            every.steps._replace(rise=rise),
            every.rows,
            placed,
            every.spells,
            every.pull,
            every.w,
            every=every,
            hazard=hazard,
            size=size,
        )

    def survival(self, times: Array) -> Array:
        """It is known for good once every row has had some event."""
        values = np.exp(-self.cumulative[self.slots(times)])
        return np.where(np.isnan(self.every.survival(times)), np.nan, values)

    def influence(self, times: Array) -> Array:
        """dF(t) = sum S(s-) dh(s) - sum (F(t) - F(s)) d(-log of S's factor at s), over 1 - F(t)."""
        every, share = self.every, -np.expm1(-self.cumulative)
        per_event = np.exp(-every.cumulative[:-1]) / self.size
        own = self.placed.event * self._at_event(per_event)
        own += every.placed.event * self._at_event(share[1:] * every.steps.per_event)
        per_risk = per_event * self.hazard + share[1:] * every.steps.per_risk
        at_times = share[self.slots(times)]
        of_share = self._accrued(self.w * own, per_risk, times) - at_times * every.influence(times)
        return of_share / np.where(at_times < 1, 1 - at_times, np.inf)


@dataclass(frozen=True, kw_only=True)
class MeanCurve(Curve):
    """The mean of several imputations' curves. It has no influence values of its own."""

    parts: tuple[Curve, ...]

    @classmethod
    def of(cls, parts: Sequence[Curve]) -> "MeanCurve":
        first, times = parts[0], np.unique(np.concatenate([part.times for part in parts]))
        survival = np.mean([np.exp(-part.cumulative[part.slots(times)]) for part in parts], axis=0)
        with np.errstate(all="ignore"):
            rise = np.nan_to_num(np.diff(-np.log(survival), prepend=0), nan=0, posinf=np.inf)
        steps, none = first.steps._replace(rise=rise), first.w[:0]
        return cls(times, steps, none, first.placed, first.spells, none, first.w, parts=(*parts,))

    @cached_property
    def span(self) -> tuple[float, float]:
        starts, ends = zip(*(part.span for part in self.parts), strict=True)
        return max(starts), max(ends)

    @property
    def size_in_rows(self) -> int:
        return round(float(np.mean([part.size_in_rows for part in self.parts])))

    def survival(self, times: Array) -> Array:
        return np.mean([part.survival(times) for part in self.parts], axis=0)

    def at_risk(self, times: Array) -> Array:
        return np.rint(np.mean([part.at_risk(times) for part in self.parts], axis=0)).astype(int)

    def events(self, times: Array) -> Array:
        return np.rint(np.mean([part.events(times) for part in self.parts], axis=0)).astype(int)


def _curve_of(
    stratum: int,
    risk: RiskSets,
    placed: TimeAtRisk,
    spells: Spells,
    steps: HazardSteps,
    pull: Array,
    w: Array,
) -> Curve:
    at, rows = risk.slots_of(stratum), np.flatnonzero(spells.stratum == stratum)
    own = TimeAtRisk(
        placed.event[rows], placed.since[rows] - at.start, placed.upto[rows] - at.start
    )
    steps = HazardSteps._make(each[at] for each in steps)
    return Curve(risk.time[at], steps, rows, own, spells.take(rows), pull[rows], w[rows])


def _event_weights(risk: RiskSets, placed: TimeAtRisk, w: Array) -> Array:
    return np.bincount(placed.upto, w * placed.event, len(risk) + 1)[1:]


def kaplan_meier_curves(
    risk: RiskSets, placed: TimeAtRisk, spells: Spells, w: Array, strata: int
) -> list[Curve]:
    """In each stratum, the product over event times of 1 - weight failing / weight at risk."""
    size, failed = risk.at_risk(placed, w[:, None])[:, 0], _event_weights(risk, placed, w)
    # Counting rows shows exactly when none survives, which rounding in the weights would not.
    rows_left = risk.at_risk(placed, np.ones((len(w), 1)))[:, 0]
    rows_left -= _event_weights(risk, placed, np.ones(len(w)))
    hazard = np.where(rows_left > 0.5, failed / size, 1)
    with np.errstate(divide="ignore"):
        rises, per_event = -np.log1p(-hazard), np.where(hazard < 1, 1 / (size - failed), 0)
    steps = HazardSteps(rises, per_event, hazard * per_event, np.zeros(len(rises)))
    return [_curve_of(j, risk, placed, spells, steps, w, w) for j in range(strata)]


class Baselines(NamedTuple):
    """The baseline hazard in each stratum of a Cox model, and what its curves need."""

    risk: RiskSets
    placed: TimeAtRisk
    steps: HazardSteps  # at a relative hazard of 1
    moment: Array  # each rise, times the risk set's mean of x
    pull: Array
    w: Array

    def curve(self, spells: Spells, stratum: int, x: Array, relative: float) -> Curve:
        """At one value of x."""
        steps, at = (
            HazardSteps._make(each * relative for each in self.steps),
            self.risk.slots_of(stratum),
        )
        curve = _curve_of(stratum, self.risk, self.placed, spells, steps, self.pull, self.w)
        slopes = np.outer(steps.rise[at], x) - relative * self.moment[at]
        return replace(curve, slopes=np.vstack([0 * x, slopes.cumsum(axis=0)]))
