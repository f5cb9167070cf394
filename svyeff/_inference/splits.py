"""Combines the estimates from repeated cross-fitting splits."""

from dataclasses import replace

import numpy as np

from svyeff._base import Array
from svyeff._inference.estimate import Estimate, SolvingWeights
from svyeff._scores.augmentation import Augmentation


class SplitAverage:
    """Keeps running sums, so memory does not grow with the number of splits."""

    def __init__(self) -> None:
        self._thetas: list[Array] = []
        self._sums: list[Array] = []
        self._shift: Array | float = 0.0

    def __len__(self) -> int:
        return len(self._thetas)

    def add(self, estimate: Estimate) -> None:
        parts = [estimate.influence]
        parts += [block.curvature / block.curvature.mean() for block in estimate.leverage]
        if (c := estimate.augmentation) is not None:
            parts += [c.sample, c.total, c.square]
        self._sums = (
            [a + b for a, b in zip(self._sums, parts, strict=True)] if self._sums else parts
        )
        self._thetas.append(estimate.theta)
        if estimate.solved_with is not None:
            self._shift = self._shift + estimate.solved_with.shift
        self._last = estimate

    def result(self, aggregate: str) -> Estimate:
        """The splits' mean or median, whose covariance includes their scatter."""
        thetas, blocks = np.array(self._thetas), self._last.leverage
        influence, *means = (total / len(thetas) for total in self._sums)
        theta = np.median(thetas, axis=0) if aggregate == "median" else thetas.mean(axis=0)
        deviations, last = thetas - theta, self._last.solved_with
        pairs = zip(blocks, means, strict=False)
        return replace(
            self._last,
            theta=theta,
            influence=influence,
            leverage=[replace(block, curvature=mean, gram=None) for block, mean in pairs],
            augmentation=Augmentation(*means[-3:]) if self._last.augmentation else None,
            solved_with=last and SolvingWeights(last.weight, self._shift / len(thetas)),
            extra_variance=deviations.T @ deviations / len(thetas),
        )
