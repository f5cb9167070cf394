"""The augmentation C, as the solver and the covariance need it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from svyeff._base import Array, Rows
from svyeff._base.arrays import gram, mapped_rows
from svyeff._base.joining import side_by_side, stacked, widened
from svyeff._base.parallel import added
from svyeff._base.pieces import pieces
from svyeff._base.tall import Unbuilt

# Gives some work's result on each batch of a frame's rows and counts, perhaps from other processes.
FramePass = Callable[[Callable[[Rows, Array], Any]], Iterable[Any]]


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
    sample = widened(np.broadcast_to(1.0, (rows, 1)), value[None])
    return Augmentation(sample, size * value, size * np.outer(value, value), value[None])


def over_frame(
    sample: Array,
    frame: FramePass,
    functions: Sequence[tuple[float, Callable[[Rows], Array]]],
    is_cohort: bool,
) -> Augmentation:
    """Setting 1. Cross-fitting gives each fold's function a share of the frame."""

    def on_batch(rows: Rows, counts: Array) -> Sequence[Any]:
        if is_cohort:
            return sums(sum(share * f(rows) for share, f in functions), counts, is_cohort)
        return added(sums(f(rows), share * counts, is_cohort) for share, f in functions)

    return summed(sample, *added(frame(on_batch)))


def sums(values: Any, counts: Array, is_cohort: bool) -> tuple[Array, Array, list[Array]]:
    """Those of C on a batch of the frame. A cohort's C is kept."""
    return counts @ values, gram(values, counts), [values] * is_cohort


def summed(sample: Array, total: Array, square: Array, kept: list[Array]) -> Augmentation:
    return Augmentation(sample, total, square, stacked(kept) if kept else None)


def spread_over(blocks: Iterable[Array], factors: Iterable[Array]) -> Array:
    """Each block's rows times its factors, side by side: a score from its parts."""
    blocks = list(blocks)
    if isinstance(blocks[0], Unbuilt):
        pairs = zip(blocks, factors, strict=True)
        return side_by_side([block * np.reshape(factor, (-1, 1)) for block, factor in pairs])
    joined = np.empty((sum(block.shape[1] for block in blocks), len(blocks[0])))
    start = 0
    for block, factor in zip(blocks, factors, strict=True):
        out, factor = joined[start : start + block.shape[1]], np.broadcast_to(factor, len(block))
        for piece in pieces(*block.shape):
            np.multiply(block[piece].T, factor[piece], out=out[:, piece])
        start += block.shape[1]
    return joined.T
