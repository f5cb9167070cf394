"""From the units' variances to their probabilities.

The variance sum (1 / prob - 1) s^2 is least, for a given expected cost, where prob is proportional
to s / sqrt(cost), and at most 1. With one s for each stratum that is Neyman's allocation. A later
wave can only add to a probability:  prob = earlier + (1 - earlier) * this wave's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from svyeff._base import Array, tuning
from svyeff._base.arrays import group_sums
from svyeff._design.stages import first_rows
from svyeff._planning.influence import Influence


class UnitVariances(NamedTuple):
    """For P parameters, which are each domain's side by side."""

    unpredicted: Any  # (units, P), dense or sparse: s^2
    whole: Array  # (P,), the sum over units of their influence's square
    afresh: Any = None  # s^2, should a stand-in's own errors not persist


def unit_variances(
    influence: Influence, unit: Array | None, domain: Array, count: int
) -> UnitVariances:
    """A cluster's errors add up: partly as if independent, and partly as if they were one."""
    variance, own, p = influence.variance, influence.own, len(influence.names)
    units, domain = np.arange(len(domain)) if unit is None else unit, np.maximum(domain, 0)
    sizes = np.maximum(np.bincount(domain, minlength=count), 1)[:, None]
    mean = influence.mean - (group_sums(influence.mean, domain, count) / sizes)[domain]
    if own is not None:
        own = np.where(np.isnan(own), influence.direction * np.sqrt(variance), own)
    if unit is not None:
        cell = pd.factorize(unit * count + domain)[0]
        heads = first_rows(cell)
        units, domain = unit[heads], domain[heads]
        rho = tuning.ASSUMED_CORRELATION if influence.correlation is None else influence.correlation
        together = group_sums(influence.direction * np.sqrt(variance), cell, len(heads)) ** 2
        variance = (1 - rho) * group_sums(variance, cell, len(heads)) + rho * together
        mean = group_sums(mean, cell, len(heads))
        own = None if own is None else group_sums(own, cell, len(heads))
    afresh = None if own is None else variance
    if own is not None:
        variance = variance + tuning.STAND_IN_SHARE * (own**2 - variance)

    def by_domain(values: Array) -> Any:
        if count == 1:
            return values
        places = np.repeat(units, p), (domain[:, None] * p + np.arange(p)).ravel()
        return sparse.csr_array((values.ravel(), places), (units.max() + 1, count * p))

    whole = group_sums(mean**2 + variance, domain, count).ravel()
    return UnitVariances(by_domain(variance), whole, None if afresh is None else by_domain(afresh))


class Allocation(NamedTuple):
    """Each array is (units,)."""

    probs: Array  # over all waves
    now: Array  # in this wave, for a unit that is not yet sampled; 0 for the others


@dataclass(frozen=True)
class Units:
    """What can be drawn: rows, or whole clusters. Each array is (units,)."""

    cost: Array
    sampled: Array
    earlier: Array  # the probability of being in an earlier wave
    stratum: Array | None

    @cached_property
    def _in_strata(self) -> tuple[Array, Array, Array]:
        """Each stratum's units, those that are sampled already, and the fewest that it may have."""
        assert self.stratum is not None
        sizes, taken = np.bincount(self.stratum), np.bincount(self.stratum, self.sampled)
        return sizes, taken, np.maximum(np.minimum(sizes, 2), taken)

    @property
    def fewest(self) -> int:
        if self.stratum is None:
            return min(max(int(self.sampled.sum()), 2), len(self.cost))
        return int(self._in_strata[2].sum())

    def spent(self, allocation: Allocation) -> float:
        """The expected cost of all waves."""
        return float(self.cost @ (self.sampled + allocation.now))

    def sizes(self, variances: Array) -> Array:
        """What probabilities should be proportional to. A floor leaves every unit a fair one."""
        cost, floor = self.cost, tuning.PLAN_FLOOR
        if self.stratum is not None:
            means = (np.bincount(self.stratum, v) / self._in_strata[0] for v in (variances, cost))
            (variances, cost), floor = (each[self.stratum] for each in means), tuning.STRATUM_FLOOR
        spread = np.sqrt(variances)
        spread = np.maximum(spread / spread.mean(), floor) if spread.any() else spread + 1
        return spread / np.sqrt(cost)

    def allocate(self, sizes: Array, n: int) -> Allocation:
        """With exactly `n` units over all waves."""
        if self.stratum is not None:
            return self._by_stratum(sizes, n)
        left = np.maximum(1 - self.earlier, 1e-300)
        now = _filled(
            sizes / left, -self.earlier / left, 0.0, 1.0, ~self.sampled, n - self.sampled.sum()
        )
        return Allocation(np.minimum(self.earlier + left * now, 1), now * ~self.sampled)

    def _by_stratum(self, sizes: Array, n: int) -> Allocation:
        stratum, (counts, taken, fewest) = self.stratum, self._in_strata
        assert stratum is not None
        exact = _filled(np.bincount(stratum, sizes), 0.0, fewest, counts, counts > 0, n)
        whole = np.floor(exact + 1e-9)
        whole[np.argsort(whole - exact, kind="stable")[: round(n - whole.sum())]] += 1
        now = ((whole - taken) / np.maximum(counts - taken, 1))[stratum]
        # After equal probabilities, the stratum's sample is simple whichever wave a unit came in.
        are_equal = np.allclose(self.earlier, self.earlier[first_rows(stratum)][stratum])
        probs = (whole / counts)[stratum] if are_equal else self.earlier + (1 - self.earlier) * now
        return Allocation(probs, now * ~self.sampled)


def _filled(slope: Array, start: Any, low: Any, high: Any, counted: Array, total: float) -> Array:
    """clip(start + t * slope, low, high), with the t at which those `counted` sum to `total`."""
    from scipy.optimize import brentq

    def at(log_t: float) -> Array:
        return np.clip(start + np.exp(log_t) * slope, low, high)

    def excess(log_t: float) -> float:
        return float(at(log_t) @ weight - total)

    weight = counted * 1.0
    with np.errstate(over="ignore"):
        least = np.log(1e-12 / slope[counted].max(initial=1e-12))
        most = np.log(2 * ((high - start) / slope)[counted].max(initial=1))
        if excess(least) >= -1e-9 or excess(most) <= 1e-9:
            return at(-np.inf if excess(least) >= -1e-9 else most)
        return at(brentq(excess, least, most, xtol=1e-13))
