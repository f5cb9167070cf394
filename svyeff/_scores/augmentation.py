"""The augmentation C, as the solver and the covariance need it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from svyeff._base import Array, Rows
from svyeff._base.arrays import gram, mapped_rows
from svyeff._base.pieces import pieces
from svyeff._base.tall import Tall


@dataclass(frozen=True)
class Augmentation:
    sample: Array  # C for each sample row
    total: Array  # the population sum of C
    square: Array  # the population sum of C C'
    cohort: Array | None = None  # C for each member of a first phase; or one row, if it is constant

    def mapped(self, bread: Array) -> "Augmentation":
        square = bread @ self.square @ bread.T
        cohort = None if self.cohort is None else self.cohort @ bread.T
        return Augmentation(mapped_rows(self.sample, bread), bread @ self.total, square, cohort)

    def shifted(self, level: Array, size: float) -> "Augmentation":
        """C plus a constant, in a population of this size."""
        mixed = np.outer(self.total, level)
        square = self.square + mixed + mixed.T + size * np.outer(level, level)
        cohort = None if self.cohort is None else self.cohort + level
        return Augmentation(self.sample + level, self.total + size * level, square, cohort)


def constant(value: Array, rows: int, size: float) -> Augmentation:
    """Setting 2."""
    sample = np.asfortranarray(np.broadcast_to(value, (rows, len(value))))
    return Augmentation(sample, size * value, size * np.outer(value, value), value[None])


def over_frame(
    sample: Array,
    frame: Iterable[tuple[Rows, Array]],
    functions: Sequence[tuple[float, Callable[[Rows], Array]]],
    is_cohort: bool,
) -> Augmentation:
    """Setting 1. Cross-fitting gives each fold's function a share of the frame."""
    if is_cohort:
        means = ((sum(s * np.asarray(f(rows)) for s, f in functions), n) for rows, n in frame)
        return summed(sample, means, is_cohort)
    parts = ((f(rows), share * counts) for rows, counts in frame for share, f in functions)
    return summed(sample, parts, is_cohort)


def summed(sample: Array, batches: Iterable[tuple[Any, Array]], is_cohort: bool) -> Augmentation:
    """From C on the sample, and (C, counts) on each piece of the frame. A cohort's C is kept."""
    total, square, kept = np.zeros(sample.shape[1]), np.zeros((sample.shape[1],) * 2), []
    for values, counts in batches:
        total += counts @ values
        square += gram(values, counts)
        kept += [np.asarray(values)] if is_cohort else []
    return Augmentation(sample, total, square, np.vstack(kept) if kept else None)


def spread_over(blocks: Iterable[Array], factors: Iterable[Array]) -> Array:
    """Each block's rows times its factors, side by side: a score from its parts."""
    blocks = list(blocks)
    if len(blocks) == 1 and isinstance(blocks[0], Tall):
        return blocks[0] * next(iter(factors))[:, None]
    joined = np.empty((sum(block.shape[1] for block in blocks), len(blocks[0])))
    start = 0
    for block, factor in zip(blocks, factors, strict=True):
        out, factor = joined[start : start + block.shape[1]], np.broadcast_to(factor, len(block))
        for piece in pieces(*block.shape):
            np.multiply(block[piece].T, factor[piece], out=out[:, piece])
        start += block.shape[1]
    return joined.T
