"""What an adjustment of the weights must say, and a chain of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from svyeff._base import Array, ConvergenceError
from svyeff._design.replicates.scheme import Replicates
from svyeff._design.stages import Stage

_MAX_KEPT_CELLS = 50_000_000  # of replicate weights; any others are worked out each time


class Step:
    """An adjustment, solved on the weights `before` it. No estimator knows of it."""

    before: Array
    weights: Array
    label: str  # a few words, for a fit's summary
    size: float | None = None  # the N that it makes the weights sum to
    fixes_totals = False  # of the population, so that they vary no more
    uses_cohort_totals = False  # which vary with the first of two phases

    @property
    def has_leverage(self) -> bool:
        """Whether `traced` may depend on its `stage`."""
        return True

    def on(self, before: Array, times: Array | None = None) -> Self:
        """The same adjustment of other weights, in which each row counts `times` times."""
        raise NotImplementedError

    def traced(self, influence: Array, stage: Stage | None) -> tuple[Array, Array | None]:
        """Each row's influence before the step, from that after it.

        The second part has rows whose cross-product is any variance that the step adds and
        no sampling fraction lessens. With a `stage`, it allows for its units' leverage.
        """
        return influence, None

    def transposed(self, before: Array, noises: list[Array]) -> Array:
        """The transpose of `traced`, for one column: a value for each row, from before the step.

        A step that adds variance takes its own part from the end of `noises`.
        """
        return before

    def describe(self) -> tuple[str, str]:
        """A heading and a line for the design's summary."""
        raise NotImplementedError


class Traced(NamedTuple):
    influence: Array  # as the stages see it
    noises: list[Array]


@dataclass(frozen=True)
class Steps:
    members: tuple[Step, ...] = ()
    # For the last scheme used: each replicate's multipliers, or why it has none.
    _kept: list[tuple[Replicates, dict[int, Array | str]]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[Step]:
        return iter(self.members)

    @property
    def fixes_totals(self) -> bool:
        return any(step.fixes_totals for step in self)

    @property
    def have_leverage(self) -> bool:
        return any(step.has_leverage for step in self)

    @property
    def size(self) -> float | None:
        """The N that the weights were last calibrated to."""
        return next((step.size for step in reversed(self.members) if step.size), None)

    def without_cohort_totals(self) -> "Steps":
        return Steps(tuple(step for step in self if not step.uses_cohort_totals))

    def words(self) -> str:
        return ", then ".join(step.label for step in self)

    def repeated(self, scheme: Replicates, replicate: int) -> Array | str:
        """Every row's weight in a replicate over its own, or why a step fails there."""
        if not self._kept or self._kept[0][0] is not scheme:
            self._kept[:] = [(scheme, {})]
        kept, final = self._kept[0][1], self.members[-1].weights
        if replicate in kept:
            return kept[replicate]
        times = scheme.multipliers(replicate)
        weights = times * self.members[0].before
        found: Array | str
        try:
            for step in self:
                weights = step.on(weights, times).weights
            found = per_unit(weights, final)
        except ConvergenceError as error:
            found = str(error)
        if len(kept) * len(final) < _MAX_KEPT_CELLS:
            kept[replicate] = found
        return found

    def traced(self, influence: Array, stage: Stage | None = None) -> Traced:
        noises = []
        for step in reversed(self.members):
            influence, noise = step.traced(influence, stage)
            noises += [] if noise is None else [noise]
        return Traced(influence, noises)

    def transposed(self, values: Array, noises: list[Array]) -> Array:
        """The transpose of `traced`, for one column."""
        for step in self:
            values = step.transposed(values, noises)
        return values

    def unfixed(self, influence: Array) -> Array:
        """The influence values, less the part of each unit's value that known totals fix."""
        left, final = influence, self.members[-1].weights
        for step in reversed(self.members):
            earlier = step.traced(influence, None)[0]
            if step.fixes_totals:
                left = left - (influence - earlier) * per_unit(final, step.weights)[:, None]
            influence = earlier
        return left


def per_unit(values: Array, weights: Array) -> Array:
    """Each row of `values` over its weight; zero where it has none."""
    divisors = np.where(weights == 0, np.inf, weights)
    return values / (divisors if values.ndim == 1 else divisors[:, None])
