"""p = E(pi | x) and its derivatives, where pi = 1 / E(W | x, y).

Route (c) is unbiased only if these integrate the very function that is applied to
the observed y. A smooth pi is integrated by nodes, after a test of their accuracy.
Any other is replaced by a step function of y, which the law's cdf integrates exactly.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from svyeff._base import Array, Rows
from svyeff._base.arrays import tabulated
from svyeff._base.pieces import in_pieces
from svyeff.families.law import Law, Predictors
from svyeff.weights.base import FittedWeights
from svyeff.weights.crossfit import GRID_POINTS, response_grid

_SPACINGS = (0.5, 0.25, 0.125, 0.0625)
_ERROR_ALLOWED = 0.02  # in an integral, in standard errors
_MAX_BINS = 200
_MAX_TABLE_CELLS = 30_000_000


class Integrals(NamedTuple):
    p: Array  # (rows,)
    q: Array  # (predictors, rows): the derivative of p, which is E(pi S | x)
    h: Array  # (predictors, predictors, rows): its second derivative


def _unpack(packed: Array, predictors: int) -> Integrals:
    second = packed[1 + predictors :].reshape(predictors, predictors, -1)
    return Integrals(packed[0], packed[1 : 1 + predictors], second)


def _cut(eta: Predictors, part: slice | Array) -> list[Array]:
    return [values if len(values) == 1 else values[part] for values in eta]


@dataclass(frozen=True)
class Tilt:
    """How pi is evaluated and integrated: on `edges` if there are any, else by nodes."""

    family: Law
    steps: Array  # for numerical derivatives
    floor: float  # of E(W | x, y)
    in_sample: bool = False  # for conditional ML
    spacing: float = _SPACINGS[0]
    edges: Array | None = None

    def probability(self, weights: FittedWeights, rows: Rows, y: Array) -> Array:
        expected = weights.expected_in_sample if self.in_sample else weights.expected
        return 1 / np.maximum(expected(rows, y), self.floor)

    def on(self, weights: FittedWeights, rows: Rows) -> "_Nodes | _Steps":
        return (_Nodes if self.edges is None else _Steps)(self, weights, rows)


class _Nodes:
    """The trapezoid rule in normal scores, which copes with kinks better than Gauss's."""

    def __init__(self, tilt: Tilt, weights: FittedWeights, rows: Rows) -> None:
        self.tilt, self.weights, self.rows = tilt, weights, rows
        self.z = np.arange(-7, 7.001, tilt.spacing)[None, :]
        self.probs = np.exp(-(self.z[0] ** 2) / 2)
        self.probs /= self.probs.sum()
        self.index = None if tilt.in_sample else weights.single_index(rows)

    def at(self, y: Array) -> Array:
        return in_pieces(lambda piece: self._probability(piece, y[piece, None])[:, 0], len(y), 4)

    def _probability(self, piece: slice, y: Array) -> Array:
        if self.index is None:
            return self.tilt.probability(self.weights, self.rows[piece], y)
        return self._from_index(self.index.level[piece, None], y)

    def _from_index(self, level: Array, y: Array) -> Array:
        assert self.index is not None
        expected = self.index.curve(level + self.index.slope * y)
        return 1 / np.maximum(expected, self.tilt.floor)

    def _sums(self, pi: Array, y: Array, eta: Predictors) -> Array:
        score, bend = self.tilt.family.derivatives(y, eta, self.tilt.steps)
        pairs = range(len(eta))
        terms = [*score, *(score[j] * score[k] + bend[j][k] for j in pairs for k in pairs)]
        if len(y) == 1:
            return (np.vstack([np.ones_like(y), *terms]) * self.probs) @ pi.T
        return np.array([pi @ self.probs, *((pi * t) @ self.probs for t in terms)])

    def integrals(self, eta: Predictors) -> Integrals:
        family, index = self.tilt.family, self.index
        if index is not None and family.shifts and all(len(e) == 1 for e in eta[1:]):
            # Only level + slope * mu then matters, so one table serves every row.
            centred = [np.zeros((1, 1)), *eta[1:]]
            errors = family.quantile(self.z, centred)

            def at(centre: Array) -> Array:
                return self._sums(self._from_index(centre[:, None], errors), errors, centred)

            return _unpack(tabulated(at, index.level + index.slope * eta[0][:, 0]), len(eta))

        def on_piece(piece: slice) -> Array:
            predictors = _cut(eta, piece)
            y = family.quantile(self.z, predictors)
            return self._sums(self._probability(piece, y), y, predictors)

        return _unpack(in_pieces(on_piece, len(self.rows), self.z.size), len(eta))


class _Steps:
    """pi is constant between neighbouring edges: a bin holds y up to its edge."""

    def __init__(self, tilt: Tilt, weights: FittedWeights, rows: Rows) -> None:
        assert tilt.edges is not None
        self.tilt, self.edges = tilt, tilt.edges
        starts = self.edges + tilt.family.discrete
        lows = np.concatenate([self.edges[:1], starts])
        highs = np.concatenate([self.edges, starts[-1:]])
        points, where = np.unique(np.concatenate([lows, highs]), return_inverse=True)

        def on_piece(piece: slice) -> Array:
            expected = 1 / tilt.probability(weights, rows[piece], points[None, :])
            # The mean of both ends, so a jump inside a bin cannot leave a weight huge.
            return (2 / (expected[:, where[: len(lows)]] + expected[:, where[len(lows) :]])).T

        self.table = np.ascontiguousarray(in_pieces(on_piece, len(rows), len(points)).T)

    def at(self, y: Array) -> Array:
        return self.table[np.arange(len(y)), np.searchsorted(self.edges, y)]

    def integrals(self, eta: Predictors) -> Integrals:
        def on_piece(piece: slice) -> Array:
            table = self.table[piece]
            p, (first, second) = self.tilt.family.step_moments(
                self.edges[None, :], table[:, :-1] - table[:, 1:], _cut(eta, piece), self.tilt.steps
            )
            return np.array([p + table[:, -1], *first, *(h for row in second for h in row)])

        return _unpack(in_pieces(on_piece, len(self.table), 2 * len(self.edges)), len(eta))


def accurate_tilt(
    tilt: Tilt, weights: FittedWeights, rows: Rows, y: Array, eta: Predictors
) -> Tilt:
    """`tilt` with the coarsest rule whose error is far below a standard error."""
    if weights.smooth and not tilt.family.discrete:
        trial = np.unique(np.linspace(0, len(y) - 1, 100).astype(np.intp))
        rows, eta = rows[trial], _cut(eta, trial)
        units = np.ones((len(eta), len(trial)))
        units[0] = np.sqrt(tilt.family.information(eta))[:, 0]

        def means(spacing: float) -> Array:
            p, q, _ = replace(tilt, spacing=spacing).on(weights, rows).integrals(eta)
            return np.vstack([q / p / units, np.log(p)])

        coarse = means(_SPACINGS[0])
        for spacing, finer in pairwise(_SPACINGS):
            fine = means(finer)
            if np.abs(coarse - fine).mean(axis=1).max() < _ERROR_ALLOWED / np.sqrt(len(y)):
                return replace(tilt, spacing=spacing)
            coarse = fine
    few = not weights.smooth or tilt.family.discrete
    bins = max(GRID_POINTS, min(0 if few else _MAX_BINS, _MAX_TABLE_CELLS // len(y)))
    return replace(tilt, edges=_edges(y, bins, tilt.family))


def _edges(y: Array, bins: int, family: Law) -> Array:
    if family.discrete:
        last = min(y.max(), family.support.high - 1)
        if last < bins:
            return np.arange(last + 1.0)
        return np.unique(np.floor(response_grid(y, bins)))
    grid = response_grid(y, bins + 1)
    return (grid[1:] + grid[:-1]) / 2
