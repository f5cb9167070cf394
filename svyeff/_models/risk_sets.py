"""Who is at risk at each event time, held so that a sum over every risk set is one pass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from svyeff._base import Array
from svyeff._base.arrays import group_sums

TIED = 1.5e-8  # times this close, relative to their size, differ only by rounding


class Spells(NamedTuple):
    """Each row is at risk after `entry`, up to and including `stop`."""

    entry: Array | None
    stop: Array
    event: Array
    stratum: Array

    def take(self, rows: Array) -> "Spells":
        entry = None if self.entry is None else self.entry[rows]
        return Spells(entry, self.stop[rows], self.event[rows], self.stratum[rows])

    @classmethod
    def joined(cls, parts: Sequence["Spells"]) -> "Spells":
        entries = [part.entry for part in parts if part.entry is not None]
        return cls(
            np.concatenate(entries) if entries else None,
            np.concatenate([part.stop for part in parts]),
            np.concatenate([part.event for part in parts]),
            np.concatenate([part.stratum for part in parts]),
        )


class TimeAtRisk(NamedTuple):
    """A row is at risk in the slots from `since` to before `upto`. An event is in the last."""

    event: Array
    since: Array
    upto: Array

    @classmethod
    def of(cls, y: Array) -> "TimeAtRisk":
        return cls(y[:, 0], y[:, 1].astype(np.intp), y[:, 2].astype(np.intp))

    def accrued(self, by_slot: Array) -> Array:
        """Each row's sum over the slots in which it is at risk."""
        running = np.concatenate([np.zeros_like(by_slot[:1]), by_slot.cumsum(axis=0)])
        return running[self.upto] - running[self.since]


def _distinct(values: Array) -> Array:
    values = np.sort(values)
    return values[np.append(True, values[1:] > values[:-1])]


def _ranks(ordered: Array, values: Array) -> Array:
    """How many are at or below each value. Searching in order spares the cache."""
    order, found = np.argsort(values), np.empty(len(values), dtype=np.intp)
    found[order] = np.searchsorted(ordered, values[order], "right")
    return found


class RiskSets:
    """A slot is an event time in a stratum. Slots run by stratum, and then by time."""

    def __init__(self, spells: Spells) -> None:
        happened = spells.event > 0
        times = _distinct(spells.stop[happened])
        self._slack = TIED * float(np.mean(times))
        self._times = times[np.diff(times, prepend=-np.inf) > self._slack]
        self._keys = _distinct(self._key(spells.stratum[happened], spells.stop[happened]))
        self.stratum, rank = np.divmod(self._keys, len(self._times) + 1)
        self.time = self._times[rank - 1]

    def __len__(self) -> int:
        return len(self._keys)

    def _key(self, stratum: Array, time: Array) -> Array:
        """One whole number that sorts by stratum, and then by time."""
        rank = _ranks(self._times, time + self._slack)
        return stratum * (len(self._times) + 1) + rank

    def slots_until(self, stratum: Array, time: Array) -> Array:
        """How many slots come before this stratum, or are in it at or before this time."""
        return _ranks(self._keys, self._key(stratum, time))

    def start_of(self, stratum: Array) -> Array:
        return np.searchsorted(self.stratum, stratum)

    def slots_of(self, stratum: int) -> slice:
        return slice(self.start_of(np.array(stratum)), self.start_of(np.array(stratum + 1)))

    def place(self, spells: Spells) -> Array:
        """The columns of `TimeAtRisk`, for the sample's rows or any others."""
        stratum, entry = spells.stratum, spells.entry
        since = self.start_of(stratum) if entry is None else self.slots_until(stratum, entry)
        return np.array([spells.event, since, self.slots_until(stratum, spells.stop)], float).T

    def linked(self, placed: TimeAtRisk) -> Array:
        """A code for each row, which those who ever share a risk set have in common."""
        at_risk, size = placed.upto > placed.since, len(self) + 1
        first, last = placed.since[at_risk], placed.upto[at_risk] - 1
        staying = (np.bincount(first, minlength=size) - np.bincount(last, minlength=size)).cumsum()
        # A new group starts wherever nobody stays at risk from one slot to the next.
        of_slot = np.append(0, (staying == 0).cumsum())
        alone = of_slot[-1] + np.cumsum(~at_risk)
        return np.unique(np.where(at_risk, of_slot[placed.since], alone), return_inverse=True)[1]

    def at_risk(self, placed: TimeAtRisk, values: Array) -> Array:
        """From (rows, k) to (slots, k): sums over each risk set, run up from the last slot."""
        changes = group_sums(values, placed.upto, len(self) + 1)
        if placed.since.any():
            changes -= group_sums(values, placed.since, len(self) + 1)
        return changes[:0:-1].cumsum(axis=0)[::-1]
