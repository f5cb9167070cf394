"""Small-sample corrections: a one-step jackknife, and Satterthwaite's degrees of freedom.

Deleting one of a stratum's n PSUs, and reweighting the others, turns its deviation d into

    (I - R)^-1 d,    R = (n H_psu - H_stratum) / (n - 1)

d is (p,). H is (p, p): some rows' share of the equation's slope, sum curvature x x', whose trace is
their leverage. A row that is its own PSU has the scalar 1 / (1 - h), less what its stratum's mean
already allows for. The degrees of freedom are Bell and McCaffrey's. See
docs/mathematics.md#variance.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from svyeff._base import Array, tuning
from svyeff._base.arrays import (
    gram,
    group_grams,
    group_sums,
    mapped_rows,
    row_dots,
    rows_of_groups,
    squared_lengths,
    whitener,
)
from svyeff._base.least_squares import SOLE_LEVERAGE
from svyeff._base.pieces import pieces
from svyeff._design.stages import Stage
from svyeff._design.variance import Sampling
from svyeff._inference.estimate import Leverage

_TOUCHED = 0.01  # the share of a coefficient's variance in directions that one unit fixes
_MANY_PSUS = 200  # each then has so little leverage that a short series does for an inverse
_FEW_COLUMNS = 24
_MAX_TERMS, _SETTLED = 5, 1e-4


def jackknife_factor(removed: Array) -> Array:
    """1 / (1 - R), for one parameter or one eigenvalue of R."""
    return 1 / (1 - np.minimum(removed, tuning.MAX_LEVERAGE))


def psu_jackknife_factors(own: Array, of_stratum: Array, size: Array) -> Array:
    """The same for a mean, whose H is a PSU's, or its stratum's, share of the weight."""
    is_notable = np.maximum(own, of_stratum / size) > tuning.NEGLIGIBLE_LEVERAGE
    return jackknife_factor(is_notable * (size * own - of_stratum) / np.maximum(size - 1, 1))


class LeverageAnalysis:
    """The leverages of one working regression under a design."""

    def __init__(
        self, block: Leverage, sampling: Sampling, like: "LeverageAnalysis | None" = None
    ) -> None:
        """`like` may be of the same columns under other weights, and so bound these leverages."""
        self.block, self.sampling, self.stage = block, sampling, sampling.stages[0]
        self.gram = gram(block.x, block.curvature) if block.gram is None else block.gram
        self.root = whitener(self.gram, 1e-14)
        self._df: dict[bytes, Array] = {}
        is_bounded = like is not None and like.negligible and like.block.x is block.x
        self.negligible: bool = bool(
            like and is_bounded and self._bound(like) < tuning.NEGLIGIBLE_LEVERAGE
        )
        self.negligible = self.negligible or self.by_unit.max() < tuning.NEGLIGIBLE_LEVERAGE
        self._psus: _PsuGrams | None = None
        if not self.negligible and _PsuGrams.suits(block.x, self.stage):
            shared = like and like.block.x is block.x and like._psus  # noqa: SLF001
            self._psus = shared or _PsuGrams(block.x, sampling)
            self._place = self._psus.asked(block.curvature, self._noise())

    def _bound(self, like: "LeverageAnalysis") -> float:
        """A limit on the largest leverage, which spares a pass over the columns."""
        if like.root.shape[1] < len(like.root) or not like.block.curvature.min() > 0:
            return np.inf
        stretch = np.linalg.eigvalsh(self.root.T @ like.gram @ self.root).max()
        by_row = like.by_row / like.block.curvature * np.abs(self.block.curvature)
        return stretch * self.stage.totals(by_row[:, None], self.sampling.rows).max()

    @cached_property
    def by_row(self) -> Array:
        return squared_lengths(self.block.x, self.root) * self.block.curvature

    @cached_property
    def by_unit(self) -> Array:
        block, rows = self.block, self.sampling.rows
        if isinstance(block.x, np.ndarray) and block.x.strides == (0, 0):  # a mean's constant
            return self.stage.totals(block.curvature[:, None], rows)[:, 0] / self.gram[0, 0]
        return self.stage.totals(self.by_row[:, None], rows)[:, 0]

    def inflate(self, deviations: Array, piece: slice) -> None:
        """Turn deviations, (p, units), in place into the change that deleting each would cause."""
        if self.negligible:
            return
        if self.stage.unit is None or self.block.x.shape[1] == 1:
            deviations *= self._factors[piece] ** self.block.power
        else:
            self._inflate_psus(deviations)

    @cached_property
    def _factors(self) -> Array:
        stage, block = self.stage, self.block
        if stage.unit is not None:
            shares = np.bincount(stage.stratum, self.by_unit)
            return psu_jackknife_factors(
                self.by_unit, shares[stage.stratum], stage.size[stage.stratum]
            )
        strata, count = stage.strata(self.sampling.rows), len(stage.size)
        # The design variance already allows for the stratum's own mean.
        sums = group_sums(block.x * block.curvature[:, None], strata, count) @ self.root
        mass = np.bincount(strata, block.curvature, count) * np.maximum(stage.size, 2)
        allowed = (sums**2).sum(axis=1) / np.where(mass > 0, mass, 1)
        return (1 - allowed[stage.stratum]) * jackknife_factor(self.by_unit)

    def _inflate_psus(self, deviations: Array) -> None:
        """Stratum by stratum, on columns in which the whole slope is I."""
        stage = self.stage
        typical = np.bincount(stage.stratum, self.by_unit) / stage.size
        notable = np.flatnonzero(
            np.maximum(self.by_unit, typical[stage.stratum]) > tuning.NEGLIGIBLE_LEVERAGE
        )
        strata = np.unique(stage.stratum[notable])
        members = rows_of_groups(stage.stratum[notable], strata)
        slopes = self._by_grams if self._psus else self._by_rows
        moved = deviations[:, notable].T @ self.gram @ self.root
        for stratum, own, h in zip(strata, members, slopes(notable, strata, members), strict=True):
            moved[own] = _deleted(h, moved[own], stage.size[stratum], len(notable) > _MANY_PSUS)
        deviations[:, notable] = self.root @ moved.T

    def _by_grams(
        self, notable: Array, strata: Array, members: list[Array]
    ) -> Iterator["_PsuSlopes"]:
        assert self._psus is not None
        each = self.root.T @ self._psus.grams[self._place] @ self.root
        for own, every in zip(members, rows_of_groups(self.stage.stratum, strata), strict=True):
            h = each[notable[own]]
            yield _PsuSlopes(
                each[every].sum(axis=0), h.__getitem__, partial(np.einsum, "ijk,ik->ij", h)
            )

    def _by_rows(
        self, notable: Array, strata: Array, members: list[Array]
    ) -> Iterator["_PsuSlopes"]:
        """With many columns, H d takes a pass over the stratum's rows; H is seldom needed."""
        stage, block, rows = self.stage, self.block, self.sampling.rows
        place, of_row = np.full(len(stage.stratum), -1), stage.units(rows)
        for own, chosen in zip(members, rows_of_groups(stage.strata(rows), strata), strict=True):
            place[notable[own]] = np.arange(len(own))
            white = mapped_rows(block.x[chosen], self.root.T)
            yield _PsuSlopes.of_rows(
                white, block.curvature[chosen], place[of_row[chosen]] % (len(own) + 1)
            )

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """(sum v)^2 / sum v^2 for each row of `contrasts`: the units that its variance rests on.

        Each unit's share v of the variance comes from a working model, and not from its residual.
        The denominator has each stratum's n / (n - 1).
        """
        if self.negligible:
            return np.full(len(contrasts), np.inf)
        if (key := contrasts.tobytes()) not in self._df:
            stage, first, second = self.stage, np.zeros(len(contrasts)), np.zeros(len(contrasts))
            lost = stage.size / np.maximum(stage.size - 1, 1)
            for units, shares in self._shares(contrasts):
                shares *= self.sampling.scales[0][units]
                first += shares.sum(axis=1)
                second += shares**2 @ lost[stage.stratum[units]]
            self._df[key] = satterthwaite(first, second)
        return self._df[key]

    def _noise(self) -> Array:
        """The variance of each row's score under the working model, up to a constant."""
        noise = self.block.curvature**2 / self.block.information
        return noise * jackknife_factor(self.by_row) / noise.max()

    def _shares(self, contrasts: Array) -> Iterator[tuple[Array, Array]]:
        """Some units, and the variance that each gives each contrast."""
        stage, block, count = self.stage, self.block, len(self.stage.stratum)
        directions = contrasts @ self.root @ self.root.T
        directions /= np.abs(directions).max(axis=1, keepdims=True) + 1e-300
        if self._psus:
            of_noise = self._psus.grams[self._place + 1]
            yield np.arange(count), np.einsum("gij,ij->ig", directions @ of_noise, directions)
            return
        noise, units = self._noise(), stage.units(self.sampling.rows)
        totals = np.zeros((len(contrasts), 0 if stage.unit is None else count))
        for piece in pieces(len(noise), len(contrasts), 512 if stage.unit is None else 2 * count):
            shares = np.square(mapped_rows(block.x[piece], directions).T)
            shares *= noise[piece]
            if stage.unit is None:
                yield units[piece], shares
            else:
                totals += group_sums(shares.T, units[piece], count).T
        if stage.unit is not None:
            yield np.arange(count), totals


def satterthwaite(first: Array, second: Array) -> Array:
    """From the sum of the units' shares of a variance, and that of their squares."""
    return np.where(second > 0, first**2 / np.where(second > 0, second, 1), np.inf)


class _PsuGrams:
    """sum weight x x' in each PSU. With few columns, one pass serves every estimate's weights."""

    def __init__(self, x: Array, sampling: Sampling) -> None:
        self._x, self._sampling, self._weights = x, sampling, list[Array]()

    @staticmethod
    def suits(x: Array, stage: Stage) -> bool:
        is_small = len(stage.stratum) * x.shape[1] <= len(x)  # no larger than x itself
        return stage.unit is not None and 1 < x.shape[1] <= _FEW_COLUMNS and is_small

    def asked(self, *weights: Array) -> int:
        """The place of the first of these in `grams`."""
        self._weights += weights
        return len(self._weights) - len(weights)

    @cached_property
    def grams(self) -> Array:
        stage, rows = self._sampling.stages[0], self._sampling.rows
        return group_grams(self._x, self._weights, stage.units(rows), len(stage.stratum))


class _PsuSlopes(NamedTuple):
    """H in one stratum."""

    whole: Array
    of_psu: Callable[[int], Array]
    times: Callable[[Array], Array]  # each PSU's, times its own row of a (PSUs, p) matrix

    @classmethod
    def of_rows(cls, white: Array, curvature: Array, psu: Array) -> Self:
        """Rows of the stratum's other PSUs have the next code."""

        def of_psu(code: int) -> Array:
            rows = np.flatnonzero(psu == code)
            return gram(white[rows], curvature[rows])

        def times(term: Array) -> Array:
            pulls = curvature * row_dots(white, np.pad(term, [(0, 1), (0, 0)]), psu)
            return group_sums(white * pulls[:, None], psu, len(term) + 1)[:-1]

        return cls(gram(white, curvature), of_psu, times)


def _deleted(h: _PsuSlopes, deviations: Array, size: int, tries_series: bool) -> Array:
    """(I - R)^-1 d for some PSUs of a stratum. With many, d + R d + R^2 d + ... is quicker."""

    def removed(own: Array, whole: Array) -> Array:
        return (size * own - whole) / max(size - 1, 1)

    moved, left = deviations.copy(), np.arange(len(deviations))
    term, lengths = deviations, np.linalg.norm(deviations, axis=1)
    for _ in range(_MAX_TERMS * tries_series):
        term = removed(h.times(term), term @ h.whole)
        moved += term
        if not len(left := np.flatnonzero(np.linalg.norm(term, axis=1) > _SETTLED * lengths)):
            break
    for psu in left.tolist():
        values, vectors = np.linalg.eigh(removed(h.of_psu(psu), h.whole))
        moved[psu] = vectors @ (jackknife_factor(values) * (deviations[psu] @ vectors))
    return moved


def effective_df(analyses: Sequence[LeverageAnalysis], mapping: Array, most: float) -> Array:
    """Degrees of freedom for each of the parameters `mapping @ theta`."""
    df = np.full(len(mapping), float(most))
    for analysis in analyses:
        contrasts = mapping[:, analysis.block.columns]
        touched = np.flatnonzero(contrasts.any(axis=1))
        contrasts = np.ones((1, 1)) if analysis.block.x.shape[1] == 1 else contrasts[touched]
        df[touched] = np.minimum(df[touched], np.maximum(analysis.degrees_of_freedom(contrasts), 1))
    return df


def with_heavy_tails(df: Array, fourth: Array, variances: Array) -> Array:
    """Fewer degrees of freedom, where a few deviations d make most of a variance V.

    sum(d^4) / V^2 is about 3 / df for normal deviations, and 1 where a single one makes it all.
    """
    concentration = fourth / np.maximum(variances**2, 1e-300)
    own = 1 / np.maximum(df, 1e-9)
    return np.minimum(df, 1 / np.clip(concentration - 2 * own, 1e-300, 1))


def resting_on_one_unit(analysis: LeverageAnalysis, mapping: Array) -> Array:
    """For each of the parameters `mapping @ theta`, whether one row or PSU fixes it alone."""
    stage, block = analysis.stage, analysis.block
    if block.uncentred is not None and analysis.by_unit.max() > SOLE_LEVERAGE / 10:
        whole = Leverage(slice(None), block.uncentred, block.curvature, block.information)
        padded = np.pad(mapping, [(0, 0), (1, 0)])
        return resting_on_one_unit(LeverageAnalysis(whole, analysis.sampling), padded)
    contrasts = mapping[:, block.columns] @ analysis.root
    hidden = np.zeros(len(mapping))
    # A unit taken with certainty has no sampling error to hide.
    units = np.flatnonzero(analysis.by_unit > SOLE_LEVERAGE)
    units = units[stage.fraction[units] < 1]
    for rows in rows_of_groups(stage.units(analysis.sampling.rows), units):
        white = (block.x[rows].T * np.sqrt(np.abs(block.curvature[rows]))).T @ analysis.root
        if len(rows) > white.shape[1]:
            shares, directions = np.linalg.eigh(white.T @ white)
        else:
            directions, roots, _ = np.linalg.svd(white.T, full_matrices=False)
            shares = roots**2
        hidden += ((contrasts @ directions[:, shares > SOLE_LEVERAGE]) ** 2).sum(axis=1)
    return hidden > _TOUCHED * (contrasts**2).sum(axis=1)
