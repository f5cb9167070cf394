"""Intervals that hold for several estimates at once, and the ranks that they allow.

An estimate's rank is at best one more than the number that clearly beat it, and at worst the count
less those that it clearly beats. "Clearly" is by intervals for every paired difference together.
"""

import numpy as np
from scipy import special

from svyeff._base import Array
from svyeff._base.pieces import pieces
from svyeff._inference.parameters import Parameters, critical_values

_DRAWS = 20_000  # so that a 95% level errs by about 0.15%


def level_for_each(covariance: Array, contrasts: Array, alpha: float) -> float:
    """The alpha at which every row of `contrasts`, (m, p), is covered at once, for normal errors.

    It comes from the largest absolute z in seeded draws, and is never below Bonferroni's.
    """
    values, vectors = np.linalg.eigh(covariance)
    root = contrasts @ vectors * np.sqrt(np.maximum(values, 0))
    lengths = np.linalg.norm(root, axis=1)
    if len(root := root[lengths > 0] / lengths[lengths > 0, None]) < 2:
        return alpha
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(covariance)))
    largest = np.concatenate(
        [np.abs(draws[at] @ root.T).max(axis=1) for at in pieces(_DRAWS, len(root))]
    )
    each = 2 * special.ndtr(-np.quantile(largest, 1 - alpha))
    return float(np.clip(each, alpha / len(root), alpha))


def rank_limits(found: Parameters, alpha: float) -> tuple[Array, Array]:
    """The best and the worst rank of each estimate, where the largest is first."""
    count = len(found.values)
    first, second = np.triu_indices(count, 1)
    pairs = np.eye(count)[first] - np.eye(count)[second]
    errors = np.sqrt(np.maximum(np.einsum("ij,ij->i", pairs @ found.covariance, pairs), 0))
    level = level_for_each(found.covariance, pairs, alpha)
    gaps = pairs @ found.values
    # A difference with no variance in this sample shows nothing about the population.
    is_clear = (np.abs(gaps) > critical_values(found.combined_df(pairs), level) * errors) & (
        errors > 0
    )
    winners, losers = np.where(gaps > 0, (first, second), (second, first))[:, is_clear]
    return 1 + np.bincount(losers, minlength=count), count - np.bincount(winners, minlength=count)
