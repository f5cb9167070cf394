"""Combines the estimates from repeated cross-fitting splits."""

from dataclasses import replace

import numpy as np

from svyeff.arrays import Array
from svyeff.inference.estimate import Estimate
from svyeff.scores.augmentation import Augmentation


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
        self._shift = self._shift + estimate.state.get("shift", 0.0)
        self._last = estimate

    def result(self, aggregate: str) -> Estimate:
        """The splits' mean or median, whose covariance includes their scatter."""
        thetas, blocks = np.array(self._thetas), self._last.leverage
        influence, *means = (total / len(thetas) for total in self._sums)
        theta = np.median(thetas, axis=0) if aggregate == "median" else thetas.mean(axis=0)
        deviations = thetas - theta
        return replace(
            self._last,
            theta=theta,
            influence=influence,
            leverage=[
                replace(block, curvature=mean, gram=None)
                for block, mean in zip(blocks, means, strict=False)
            ],
            augmentation=Augmentation(*means[-3:]) if self._last.augmentation else None,
            state={**self._last.state, "shift": self._shift / len(thetas)},
            between_splits=deviations.T @ deviations / len(thetas),
        )
