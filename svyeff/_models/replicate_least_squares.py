"""Least squares under every replicate's weights at once."""

from dataclasses import dataclass

import numpy as np

from svyeff._base import Array
from svyeff._inference.model import ReplicateTotals

MAX_COLUMNS = 30  # the work grows with their square, and beyond this refits are quicker


@dataclass(frozen=True)
class _Products:
    """For each row, w x times its residual, and then the upper triangle of w x x'."""

    x: Array
    w: Array
    residuals: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.x), self.x.shape[1] * (self.x.shape[1] + 3) // 2

    def __getitem__(self, piece: slice) -> Array:
        x = self.x[piece].T
        weighted = x * self.w[piece]
        pairs = (column * x[j:] for j, column in enumerate(weighted))
        return np.vstack([weighted * self.residuals[piece], *pairs]).T


def least_squares(x: Array, w: Array, residuals: Array, totals: ReplicateTotals) -> Array:
    """Each replicate's regression of the residuals on x; NaN where it is close to singular."""
    count = x.shape[1]
    scores, upper = np.hsplit(totals(_Products(x, w, residuals)), [count])
    squares, (rows, columns) = np.empty((len(scores), count, count)), np.triu_indices(count)
    squares[:, rows, columns] = squares[:, columns, rows] = np.nan_to_num(upper)
    sizes = np.abs(np.linalg.eigvalsh(squares))
    sound = sizes.min(axis=1) > 1e-9 * np.maximum(sizes.max(axis=1), np.median(sizes))
    found = np.full(scores.shape, np.nan)
    found[sound] = np.linalg.solve(squares[sound], scores[sound, :, None])[..., 0]
    return found
