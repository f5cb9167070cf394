"""The leverage and degrees of freedom of many domains' means, from one pass over the rows.

A cell is the rows that a domain has in one PSU. The formulas are those of `leverage.py`, where a
working regression is a column of ones.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, tuning
from svyeff._base.arrays import group_sums
from svyeff._design.variance import Sampling
from svyeff._inference.leverage import jackknife_factor, psu_jackknife_factors, satterthwaite


class DomainCells:
    """Those that have rows, in the order of their PSUs. `of_row` has each row's domain."""

    def __init__(self, sampling: Sampling, of_row: Array, count: int) -> None:
        self.stage = stage = sampling.stages[0]
        self.count, self.unit, self.domain = count, stage.units(sampling.rows), of_row
        self._cell: Array | None = None
        self._kept: Any = slice(None)
        if stage.unit is not None:
            self._cell, self._size = self.unit * count + of_row, len(stage.stratum) * count
            if self._size <= 4 * len(of_row):
                keys = self._kept = np.flatnonzero(np.bincount(self._cell, minlength=self._size))
            else:
                self._cell, keys = pd.factorize(self._cell, sort=True)
                self._size = len(keys)
            self.unit = keys // count
            self.domain = keys - self.unit * count

    def sums(self, values: Array) -> Array:
        if self._cell is None:
            return values
        return np.array([np.bincount(self._cell, v, self._size)[self._kept] for v in values.T]).T

    @cached_property
    def stratum(self) -> Array:
        return self.stage.stratum[self.unit]

    @cached_property
    def pair(self) -> Array:
        """Each cell's stratum and domain, as one code."""
        return self.stratum * self.count + self.domain

    def by_pair(self, values: Array | None) -> Array:
        """Sums of the cells' values, with a row for each stratum and a column for each domain."""
        size = len(self.stage.size) * self.count
        return np.bincount(self.pair, values, size).reshape(-1, self.count)

    def design_df(self) -> Array:
        """Each domain's PSUs minus its strata."""
        units = self.by_pair(None)
        return units.sum(axis=0) - np.count_nonzero(units, axis=0)


class DomainLeverage:
    """Each first-stage cell's share of its domain's weight."""

    def __init__(self, cells: DomainCells, sampling: Sampling, of_row: Array) -> None:
        self._cells, self._sampling = cells, sampling
        self._by_row = np.abs(sampling.w)
        self._by_row /= np.bincount(of_row, self._by_row)[of_row]
        self._by_cell = cells.sums(self._by_row[:, None])[:, 0]
        self.matters = np.bincount(cells.domain, self._by_cell >= tuning.NEGLIGIBLE_LEVERAGE) > 0
        self._scale = sampling.scales[0][cells.unit]

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """The jackknife's: of each cell, and (strata, domains) for units without the domain."""
        cells, size = self._cells, self._cells.stage.size[:, None]
        shares = cells.by_pair(self._by_cell)
        if cells.stage.unit is None:
            of_others = 1 - shares / np.maximum(size, 2)
            return of_others.ravel()[cells.pair] * jackknife_factor(self._by_cell), of_others
        of_stratum = shares.ravel()[cells.pair]
        own = psu_jackknife_factors(self._by_cell, of_stratum, size[cells.stratum, 0])
        return own, psu_jackknife_factors(0 * shares, shares, size)

    def inflate(self, deviations: Array, piece: slice) -> None:
        """As `LeverageAnalysis.inflate`, for the domains' estimates side by side."""
        cells, (own, of_others) = self._cells, self._factors
        factors = of_others[cells.stage.stratum[piece]].T
        at = slice(*np.searchsorted(cells.unit, [piece.start, piece.stop]))
        factors[cells.domain[at], cells.unit[at] - piece.start] = own[at]
        factors[~self.matters] = 1
        deviations *= np.repeat(factors, len(deviations) // cells.count, axis=0)

    def correction(self, sums: Array) -> Array:
        """What `inflate` adds to each domain's covariance, from the cells' sums of influence.

        It needs no pass over units by domains, but is only for units that no step has touched.
        """
        cells, size, width = self._cells, self._cells.stage.size[:, None], sums.shape[1]
        found, (own, of_others) = np.zeros((cells.count, width, width)), self._factors
        # A unit with none of the domain's rows still deviates from its stratum's mean.
        whole = np.bincount(cells.stage.stratum, self._sampling.scales[0])[:, None]
        others = (whole - cells.by_pair(self._scale)) * (of_others**2 - 1)
        centres = [cells.by_pair(column) / size for column in sums.T]
        gaps = [column - c.ravel()[cells.pair] for column, c in zip(sums.T, centres, strict=True)]
        own = self._scale * (own**2 - 1)
        for j, k in zip(*np.tril_indices(width), strict=True):
            inside = np.bincount(cells.domain, own * gaps[j] * gaps[k])
            found[:, j, k] = found[:, k, j] = inside + (others * centres[j] * centres[k]).sum(
                axis=0
            )
        return found * self.matters[:, None, None]

    def degrees_of_freedom(self) -> Array:
        cells, size = self._cells, self._cells.stage.size
        if not self.matters.any():
            return np.full(cells.count, np.inf)
        noise = self._by_row**2 * jackknife_factor(self._by_row)
        shares = cells.sums(noise[:, None])[:, 0] * self._scale
        lost = size / np.maximum(size - 1, 1)
        first, second = group_sums(shares[:, None], cells.domain, cells.count)[:, 0], shares**2
        found = satterthwaite(first, lost @ cells.by_pair(second))
        return np.where(self.matters, np.maximum(found, 1), np.inf)
