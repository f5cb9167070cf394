"""The guarded estimate."""

import numpy as np

from svyeff.arrays import Array
from svyeff.inference.check import Difference


def guarded(difference: Difference) -> tuple[Array, Array]:
    s = np.sqrt(np.maximum(np.diag(difference.variance), 1e-300))
    share = np.clip(-np.diag(difference.with_first) / s**2, 0, 1)
    return share * np.clip(difference.value, -0.6 * s, 0.6 * s), difference.of_first
