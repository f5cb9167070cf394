"""Chooses a plan's size: as given, by a budget, or as the least that reaches some errors."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from svyeff._base import Array, SvyeffError, quoted
from svyeff._base.report import number
from svyeff._planning.allocation import Allocation, Units, UnitVariances

_REWEIGHTINGS = 8  # of the parameters, when several have an error to reach


@dataclass(frozen=True)
class Planner:
    units: Units
    variances: UnitVariances
    names: list[str]
    is_finite: bool  # or the frame's own variance is part of every error
    noun: str  # for its units

    def _variance(self, of_sampling: Array) -> Array:
        return of_sampling + (0 if self.is_finite else self.variances.whole)

    def of_sampling(self, probs: Array) -> Array:
        """With a stand-in, the larger of two cases is promised."""
        cases = self.variances.unpredicted, self.variances.afresh
        return np.max([(1 / probs - 1) @ each for each in cases if each is not None], axis=0)

    def errors(self, probs: Array) -> Array:
        return np.sqrt(self._variance(self.of_sampling(probs)))

    def simple_errors(self, n: float) -> tuple[Array, Array]:
        """Those of a simple sample, without the auxiliaries and with them."""
        probs = np.full(len(self.units.cost), min(n / len(self.units.cost), 1))
        return np.sqrt(self._variance((1 / probs[0] - 1) * self.variances.whole)), self.errors(
            probs
        )

    def sizes(self, importance: Array) -> Array:
        """For the least sum of the parameters' variances, each times its importance."""
        return self.units.sizes(self.variances.unpredicted @ importance)

    def for_size(self, sizes: Array, n: int) -> Allocation:
        units, fewest = self.units, self.units.fewest
        if n > len(sizes):
            raise SvyeffError(
                f"n={n:,} is more than the frame's {len(sizes):,} {self.noun}. Give at most that."
            )
        if n < fewest:
            why = (
                "two in each stratum, and any sampled already"
                if units.stratum is not None
                else "a standard error"
            )
            if fewest == units.sampled.sum():
                why = "those of the earlier waves, which n counts too"
            raise SvyeffError(
                f"n={n:,} is too few {self.noun}: the least is {fewest:,}, for {why}."
            )
        return units.allocate(sizes, n)

    def size_for_budget(self, sizes: Array, budget: float) -> int:
        """The largest sample whose expected cost is within it."""
        units, possible = self.units, range(self.units.fewest, len(sizes) + 1)

        def exceeds(n: int) -> bool:
            return units.spent(units.allocate(sizes, n)) > budget * (1 + 1e-9)

        if exceeds(possible[0]):
            least = units.spent(units.allocate(sizes, possible[0]))
            raise SvyeffError(
                f"budget={budget:,g} is below the {least:,.6g} that the least sample costs: "
                f"{possible[0]:,} {self.noun}, with any from earlier waves. Give at least that."
            )
        return possible[bisect_left(possible, True, key=exceeds) - 1]

    def for_errors(self, wanted: Array, scale: Array) -> tuple[Array, int]:
        """Sizes and the least n. `wanted` is infinite for a parameter that has no target.

        One that misses its target by more than the others gains importance (Chromy, 1987).
        """
        room, units = (wanted / scale) ** 2 - self._variance(0 * self.variances.whole), self.units
        if (lost := room <= 0).any():
            floor = ", ".join(map(number, (np.sqrt(self.variances.whole) * scale)[lost][:5]))
            raise SvyeffError(
                f"No sample reaches that se for {quoted(np.array(self.names)[lost])}: measuring "
                f"the whole frame leaves {floor}, about the process behind it. Ask for more than "
                "that, or give about='population' if the frame itself is what matters."
            )
        importance, best = 1 / room, None
        possible = range(units.fewest, len(units.cost) + 1)
        for _ in range(_REWEIGHTINGS if np.isfinite(room).sum() > 1 else 1):
            sizes = self.sizes(importance)

            def misses(n: int, sizes: Array = sizes) -> Array:
                return self.of_sampling(units.allocate(sizes, n).probs) / room

            n = possible[bisect_left(possible[:-1], True, key=lambda n: misses(n).max() <= 1)]
            cost = units.spent(units.allocate(sizes, n))
            if best is None or cost < best[0]:
                best = cost, sizes, n
            importance = importance * np.maximum(misses(n) / max(misses(n).max(), 1e-300), 0.1) ** 2
        assert best is not None
        return best[1], best[2]
