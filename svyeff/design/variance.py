"""The design variance of a total: the one routine that every estimator uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from svyeff.arrays import Array, group_sums, pieces
from svyeff.design.replicates import Replicates
from svyeff.design.stages import Stage, lonely_error

LONELY_RULES = ("fail", "remove", "certainty", "adjust", "average")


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
        return by_unit * (1 - stage.fraction) * stage.reach if self.finite else by_unit

    def _visited(self, stage: Stage) -> Array:
        """The strata that the domain reaches. R forgets the others."""
        return np.bincount(stage.strata(self.present), minlength=len(stage.size)) > 0

    def _centres(self, stage: Stage, sums: Array) -> Array:
        """What each stratum's units deviate from."""
        centres = sums / stage.size[:, None]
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
        for stage, scale in zip(self.stages, self.scales, strict=True):
            totals = [stage.totals(values, self.rows) for values in parts]
            sums = [group_sums(part, stage.stratum, len(stage.size)) for part in totals]
            centres = np.ascontiguousarray(self._centres(stage, np.hstack(sums)).T)
            share = np.zeros((len(centres),) * 2)
            for piece in pieces(len(scale), len(centres)):
                deviations = centres.take(stage.stratum[piece], axis=1, mode="clip")
                for part, own in zip(totals, np.split(deviations, cuts), strict=True):
                    np.subtract(part[piece].T, own, out=own)
                if inflate is not None and not shares:
                    inflate(deviations, piece)
                deviations *= np.sqrt(scale[piece])
                share += deviations @ deviations.T
            shares.append(share)
        return shares

    def variance_of_totals(self, values: Array) -> Array:
        """The covariance of the column totals, by replicates if the design has them."""
        scheme = self.replicates
        if scheme is None or not scheme.supplied:
            return np.sum(self.stage_variances([values]), axis=0)
        rows = slice(None) if self.rows is None else self.rows
        totals = np.array([scheme.multipliers(r)[rows] @ values for r in range(len(scheme))])
        deviations = scheme.deviations(totals, values.sum(axis=0))
        return deviations.T @ deviations

    def joint_variance(self, parts: Sequence[tuple[Array, Array | None]]) -> Array:
        """The same for several domains' (values, rows), side by side."""
        shares = []
        for stage, scale in zip(self.stages, self.scales, strict=True):
            units = len(stage.stratum)
            totals = sparse.hstack(
                [
                    _indicator(stage.units(rows), units) @ sparse.csr_array(values)
                    for values, rows in parts
                ]
            ).tocsr()
            strata = _indicator(stage.stratum, len(stage.size))
            scaled = sparse.diags_array(scale) @ totals
            centres = self._centres(stage, (strata @ totals).toarray())
            cross = (strata @ scaled).toarray().T @ centres
            square = (centres.T * (strata @ scale)) @ centres
            shares.append((totals.T @ scaled).toarray() - cross - cross.T + square)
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
