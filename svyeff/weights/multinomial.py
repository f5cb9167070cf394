"""Multinomial logit with a weak ridge, which keeps separated classes finite."""

import numpy as np

from svyeff._base import Array, tuning
from svyeff._base.solver import Evaluation, solve


def softmax(logits: Array) -> Array:
    """Probabilities along the first axis."""
    odds = np.exp(logits - logits.max(axis=0))
    return odds / odds.sum(axis=0)


class MultinomialLogit:
    """Fits `membership`, of shape (classes, rows); the first class is the baseline."""

    def __init__(self, z: Array, membership: Array, freq: Array) -> None:
        self._z, self._membership = z, membership
        free, width = len(membership) - 1, z.shape[1]
        self.coefficients = np.zeros((width, free + 1))
        if not free:
            return
        ridge = np.tile(tuning.CLASS_RIDGE * (np.arange(width) > 0) + 1e-8, free)

        def evaluate(theta: Array) -> Evaluation:
            logits = np.vstack([np.zeros(len(z)), theta.reshape(free, width) @ z.T])
            prob = softmax(logits)
            weighted = (prob[1:, None, :] * z.T).reshape(-1, len(z))
            slope = np.diag(ridge) - (weighted * freq) @ weighted.T
            diagonal = (weighted * freq) @ z
            for start in range(0, len(theta), width):
                block = slice(start, start + width)
                slope[block, block] += diagonal[block]
            return Evaluation(
                (((membership - prob)[1:] * freq) @ z).ravel() - ridge * theta,
                slope,
                lambda: (
                    ridge @ theta**2 / 2 - freq @ (membership * np.log(prob + 1e-300)).sum(axis=0)
                ),
                prob,
            )

        start = np.zeros((free, width))
        sizes = membership @ freq + 1e-6
        start[:, 0] = np.log(sizes[1:] / sizes[0])
        theta, self._point = solve(evaluate, start.ravel(), unit=4.0, tolerance=1e-3)
        self.coefficients[:, 1:] = theta.reshape(free, width).T

    def held_out_logits(self) -> Array:
        """Each row's logits after a Newton step away from that row."""
        z, logits = self._z, (self._z @ self.coefficients).T
        free, width = len(logits) - 1, z.shape[1]
        if free:
            prob = self._point.state[1:].T
            inverse = np.linalg.inv(self._point.slope).reshape(free, width, free, width)
            half = z @ inverse.transpose(1, 0, 2, 3).reshape(width, -1)
            reach = (half.reshape(len(z), free * free, width) @ z[:, :, None]).reshape(
                -1, free, free
            )
            spread = prob[:, :, None] * (np.eye(free) - prob[:, None, :])
            pull = reach @ (self._membership[1:].T - prob)[:, :, None]
            logits[1:] -= np.linalg.solve(1.0001 * np.eye(free) - reach @ spread, pull)[..., 0].T
        return logits
