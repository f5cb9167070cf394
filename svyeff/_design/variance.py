"""The design variance of a total: the one routine that every estimator uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Literal, Protocol

import numpy as np
from scipy import sparse

from svyeff._base import Array
from svyeff._base.arrays import gram, group_sums, pieces
from svyeff._design.replicates import Replicates
from svyeff._design.stages import Stage, lonely_error

LonelyRule = Literal["fail", "remove", "certainty", "adjust", "average"]


class Step(Protocol):
    """An adjustment of the weights. The variance reads it, so no estimator knows of it."""

    def reweight(self, weights: Array) -> Array:
        """Every row's new weight. A replicate repeats the step by passing its own weights."""

    def residuals(self, influence: Array) -> Array:
        """Every row's influence values, less the part that the step has fixed."""


@dataclass(frozen=True)
class Sampling:
    """How the whole sample was drawn, and which of its rows a fit uses."""

    weights: Array
    stages: Sequence[Stage]
    lonely_psu: str
    finite: bool  # has an fpc
    random_size: bool  # Poisson sampling
    replicates: Replicates | None = None
    rows: Array | None = None  # None for all
    present: Array | None = None  # `rows`, with zero-weight rows too
    domain: Array | None = None  # `present`, with incomplete rows too
    known_df: int | None = None  # where `rows` leaves out some that count
    two_phase: bool = False  # the stages drew a subsample from a cohort
    steps: tuple[Step, ...] = ()  # that led to `weights`
    first_weights: Array | None = None  # before any step

    def adjusted(self, step: Step) -> "Sampling":
        first = self.first_weights if self.steps else self.weights
        weights = step.reweight(self.weights)
        return replace(self, weights=weights, steps=(*self.steps, step), first_weights=first)

    def multipliers(self, scheme: Replicates, replicate: int) -> Array:
        """Every row's weight in a replicate, which repeats each step, over its weight."""
        drawn = scheme.multipliers(replicate)
        if not self.steps:
            return drawn
        weights = reduce(lambda w, step: step.reweight(w), self.steps, drawn * self.first_weights)
        return weights / np.where(self.weights > 0, self.weights, 1)

    def _after_steps(self, values: Array, rows: Array | None) -> tuple[Array, Array | None]:
        """Influence values as the stages see them. A step spreads them over every row."""
        if not self.steps:
            return values, rows
        whole = values if rows is None else group_sums(values, rows, len(self.weights))
        return reduce(lambda v, step: step.residuals(v), reversed(self.steps), whole), None

    @cached_property
    def w(self) -> Array:
        """The weights of the rows in use."""
        return self.weights if self.rows is None else self.weights[self.rows]

    @cached_property
    def df(self) -> int:
        """PSUs minus strata among the rows in use, as in R."""
        if self.known_df is not None:
            return self.known_df
        if self.replicates is not None:
            return self.replicates.df(self.domain)
        first = self.stages[0]
        if self.rows is None:
            return len(first.stratum) - len(first.size)
        units = np.count_nonzero(np.bincount(first.units(self.rows)))
        return int(units - np.count_nonzero(np.bincount(first.strata(self.rows))))

    @cached_property
    def scales(self) -> list[Array]:
        """The multiplier of each unit's squared deviation, at each stage."""
        return [self._scale(stage, level) for level, stage in enumerate(self.stages)]

    def _scale(self, stage: Stage, level: int) -> Array:
        scale = stage.size / np.maximum(stage.size - 1, 1)
        lonely = stage.lonely()
        if lonely.any():
            visited = self._visited(stage)
            lonely &= visited
            if self.lonely_psu == "fail" and lonely.any():
                raise lonely_error(stage, lonely, level)
            if self.lonely_psu == "average":
                scale *= visited.sum() / max((visited & ~lonely).sum(), 1)
        by_unit = scale[stage.stratum]
        return (
            by_unit * (1 - stage.fraction) * stage.reach
            if self.finite or self.two_phase
            else by_unit
        )

    def _visited(self, stage: Stage) -> Array:
        """The strata that the domain reaches. R forgets the others."""
        return np.bincount(stage.strata(self.present), minlength=len(stage.size)) > 0

    def _centres(self, stage: Stage, sums: Array) -> Array:
        """What each stratum's units deviate from."""
        centres = sums / stage.size[:, None]
        if self.two_phase:
            centres[stage.size == 1] = 0
        if self.lonely_psu == "adjust" and (stage.size == 1).any():
            visited = self._visited(stage)
            lonely, units = (
                visited & (stage.size == 1),
                np.bincount(stage.parent, stage.size * visited),
            )
            parents = stage.parent[lonely]
            centres[lonely] = (
                group_sums(sums, stage.parent, len(units))[parents] / units[parents, None]
            )
        return centres

    def stage_variances(
        self, parts: Sequence[Array], inflate: Callable[[Array, slice], None] | None = None
    ) -> list[Array]:
        """Each stage's share of the covariance of column totals, as R's svyrecvar.

        `parts` are matrices side by side. `inflate` edits, in place, a piece of the
        first stage's deviations, whose shape is (columns, units).
        """
        shares: list[Array] = []
        cuts = np.cumsum([values.shape[1] for values in parts])[:-1]
        seen = [self._after_steps(values, self.rows) for values in parts]
        for stage, scale in zip(self.stages, self.scales, strict=True):
            totals = [stage.totals(*part) for part in seen]
            sums = [group_sums(part, stage.stratum, len(stage.size)) for part in totals]
            centres = np.ascontiguousarray(self._centres(stage, np.hstack(sums)).T)
            share = np.zeros((len(centres),) * 2)
            for piece in pieces(len(scale), len(centres)):
                deviations = centres.take(stage.stratum[piece], axis=1, mode="clip")
                for part, block in zip(totals, np.split(deviations, cuts), strict=True):
                    np.subtract(part[piece].T, block, out=block)
                if inflate is not None and not shares:
                    inflate(deviations, piece)
                deviations *= np.sqrt(scale[piece])
                share += deviations @ deviations.T
            shares.append(share)
        if self.two_phase:
            shares.append(
                self._first_phase(np.hstack([self.stages[0].totals(*part) for part in seen]))
            )
        return shares

    def _first_phase(self, values: Array) -> Array:
        """The cohort's own variance, as if its members were drawn with replacement.

        Where probabilities vary within a stratum, R's second phase has one more term.
        """
        stage = self.stages[0]
        centres = self._centres(stage, group_sums(values, stage.stratum, len(stage.size)))
        deviations = (values - centres[stage.stratum]) * self.scales[0][:, None]
        uneven = group_sums(deviations, stage.stratum, len(stage.size)).T @ centres
        return gram(values, stage.fraction) + (uneven + uneven.T) / 2

    def variance_of_totals(self, values: Array) -> Array:
        """The covariance of the column totals, by replicates if the design has them."""
        scheme = self.replicates
        if scheme is None or not scheme.supplied:
            return np.sum(self.stage_variances([values]), axis=0)
        rows = slice(None) if self.rows is None else self.rows
        totals = np.array([self.multipliers(scheme, r)[rows] @ values for r in range(len(scheme))])
        deviations = scheme.deviations(totals, values.sum(axis=0))
        return deviations.T @ deviations

    def joint_variance(self, parts: Sequence[tuple[Array, Array | None]]) -> Array:
        """The same for several domains' (values, rows), side by side."""
        shares, parts = [], [self._after_steps(*part) for part in parts]
        for stage, scale in zip(self.stages, self.scales, strict=True):
            units = len(stage.stratum)
            blocks = [
                _indicator(stage.units(rows), units) @ sparse.csr_array(v) for v, rows in parts
            ]
            totals = sparse.hstack(blocks).tocsr()
            strata = _indicator(stage.stratum, len(stage.size))
            scaled = sparse.diags_array(scale) @ totals
            centres = self._centres(stage, (strata @ totals).toarray())
            cross = (strata @ scaled).toarray().T @ centres
            square = (centres.T * (strata @ scale)) @ centres
            shares.append((totals.T @ scaled).toarray() - cross - cross.T + square)
            if self.two_phase:
                shares.append((totals.T @ sparse.diags_array(stage.fraction) @ totals).toarray())
        return np.sum(shares, axis=0)

    def between_strata(self, totals_by_row: Array) -> Array:
        """The part of a population sum of squares that lies between the strata."""
        first = self.stages[0]
        sums = group_sums(totals_by_row, first.strata(self.rows), len(first.size))
        sizes = np.bincount(first.strata(None), self.weights)
        return (sums.T / np.where(sizes > 0, sizes, 1)) @ sums

    def relative_error(self) -> float:
        """A generous coefficient of variation for the sum of the weights."""
        totals = self.stages[0].totals(self.w[:, None], self.rows)
        spread = np.linalg.norm(totals) / self.w.sum()
        if self.replicates is not None:  # they may hide clusters
            spread = max(spread, np.sqrt(1 / (self.df + 1)))
        return float(spread)


def _indicator(codes: Array, groups: int) -> sparse.csr_array:
    entries = (np.ones(len(codes)), (codes, np.arange(len(codes))))
    return sparse.csr_array(entries, shape=(groups, len(codes)))
