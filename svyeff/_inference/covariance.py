"""The joint covariance of estimates from one sample. docs/mathematics.md derives it."""

from collections.abc import Sequence

import numpy as np

from svyeff._base import Array
from svyeff._base.arrays import gram, positive_part
from svyeff._design.variance import Sampling
from svyeff._inference.estimate import Estimate
from svyeff._inference.leverage import LeverageAnalysis

Analyses = Sequence[Sequence[LeverageAnalysis]]

_KEPT = 0.25  # of the variance, however much a noisy correction would take away


def analyse(estimates: Sequence[Estimate], sampling: Sampling) -> Analyses:
    return [[LeverageAnalysis(b, sampling) for b in e.leverage] for e in estimates]


def linearized(
    estimates: Sequence[Estimate], sampling: Sampling, analyses: Analyses | None = None
) -> list[Array]:
    """The design variance by stage; with `analyses`, corrected for leverage."""
    if analyses is None:
        return sampling.stage_variances([estimate.influence for estimate in estimates])
    parts, adjustments, offset = [], [], 0
    for estimate, blocks in zip(estimates, analyses, strict=True):
        if estimate.held_out is None:
            adjustments += [analysis.adjustment(offset) for analysis in blocks]
        parts.append(estimate.influence if estimate.held_out is None else estimate.held_out)
        offset += len(estimate.theta)

    def inflate(deviations: Array, piece: slice) -> None:
        for adjustment in filter(None, adjustments):
            adjustment.apply(deviations, piece)

    return sampling.stage_variances(parts, inflate)


def complete(design: Array, estimates: Sequence[Estimate], sampling: Sampling) -> Array:
    """Add what the design variance leaves out. Only the last estimate may need it.

    If there are two estimates, the first is HT's.
    """
    last = estimates[-1]
    columns = slice(len(design) - len(last.theta), None)
    total = design.copy()
    if last.augmentation is not None and sampling.random_size:
        # Under Poisson sampling the mean of w (D - C) varies too: undo the centring.
        sums = last.influence.sum(axis=0)
        total[columns, columns] += np.outer(sums, sums) / (len(sampling.weights) - 1)
    if sampling.finite and last.assumes_model:
        total[columns, columns] += _gap_to_census(last, estimates[0], sampling)
    elif last.augmentation is not None and not sampling.finite:
        total = _for_superpopulation(total, estimates, sampling, columns)
    total[columns, columns] += last.between_splits
    return total


def _gap_to_census(estimate: Estimate, ht: Estimate, sampling: Sampling) -> Array:
    """Even on a census, a model's efficient score and its ordinary score differ."""
    gap = (estimate.influence - ht.influence) / sampling.w[:, None]
    if estimate.augmentation is not None:
        gap += estimate.augmentation.sample
    return gram(gap, sampling.w)


def _for_superpopulation(
    design: Array, estimates: Sequence[Estimate], sampling: Sampling, columns: slice
) -> Array:
    """Swap the population variance of D - C, which `design` holds, for that of D."""
    last, w = estimates[-1], sampling.w
    assert last.augmentation is not None
    c = last.augmentation.sample
    values = np.concatenate([estimate.influence.T for estimate in estimates]).T
    held = gram(values, 1 / w)
    if not sampling.random_size:
        held -= sampling.between_strata(values)
    values[:, columns] += c * w[:, None]
    wanted = gram(values, 1 / w)
    if not sampling.random_size and not last.assumes_model:
        wanted -= sampling.between_strata(values)
    total = design - held + wanted
    # Sampling cannot take variance away, however noisy the estimate of `held` is.
    sampled, modelled = (design - held)[columns, columns], wanted[columns, columns]
    floored = positive_part(sampled, design[columns, columns] + modelled) + modelled
    if sampling.random_size:
        # The frame gives the sum of C C' exactly.
        exact = last.augmentation.square - gram(c, w)
        floored = floored * _KEPT + positive_part(floored * (1 - _KEPT) + exact, floored)
    total[columns, columns] = floored
    return total
