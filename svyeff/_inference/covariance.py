"""The joint covariance of estimates from one sample. docs/mathematics.md derives it."""

from collections.abc import Sequence

import numpy as np

from svyeff._base import Array
from svyeff._base.arrays import gram, positive_part
from svyeff._base.pieces import pieces
from svyeff._design.deviations import NEARLY_FIXED
from svyeff._design.variance import Sampling
from svyeff._inference.estimate import Estimate
from svyeff._inference.leverage import LeverageAnalysis

Analyses = Sequence[Sequence[LeverageAnalysis]]

_KEPT = 0.25  # of the variance, however much a noisy correction would take away


def analyse(estimates: Sequence[Estimate], sampling: Sampling) -> Analyses:
    hts = [LeverageAnalysis(block, sampling) for block in estimates[0].leverage]
    others = (estimate.leverage for estimate in estimates[1:])
    return [hts, *([LeverageAnalysis(b, sampling, hts[0]) for b in own] for own in others)]


def linearized(
    estimates: Sequence[Estimate], sampling: Sampling, analyses: Analyses | None = None
) -> list[Array]:
    """The design variance by stage; with `analyses`, corrected for leverage."""
    if analyses is None:
        return sampling.stage_variances([estimate.influence for estimate in estimates])
    parts = [e.influence if e.held_out is None else e.held_out for e in estimates]

    def inflate(deviations: Array, piece: slice) -> None:
        for estimate, blocks, own in zip(
            estimates, analyses, np.split(deviations, len(parts)), strict=True
        ):
            for analysis in blocks if estimate.held_out is None else ():
                analysis.inflate(own[analysis.block.columns], piece)

    return sampling.stage_variances(parts, inflate)


def complete(
    design: Array, estimates: Sequence[Estimate], sampling: Sampling
) -> tuple[Array, Array]:
    """Add what the design variance leaves out. The first estimate is HT's.

    Returns the joint covariance, and the same before each estimate's own safeguards, which
    would swamp the variance of a small difference between two of them.
    """
    size, w = len(estimates[0].theta), sampling.w
    blocks = [(slice(j * size, (j + 1) * size), estimate) for j, estimate in enumerate(estimates)]
    augmented = [(at, estimate, c) for at, estimate in blocks if (c := estimate.augmentation)]
    joint = design.copy()
    if sampling.sample_size == "presumed random":
        effects = np.concatenate([sampling.size_effect(e.influence) for e in estimates])
        joint += np.outer(effects, effects)
    for at, estimate in blocks:
        if sampling.finite and estimate.assumes_model:
            joint[at, at] += _gap_to_census(estimate, estimates[0], sampling)
    total = joint.copy()
    if augmented and not sampling.finite:
        # Swap the population variance of D - C, which `design` holds, for that of D.
        values = np.concatenate([estimate.influence.T for estimate in estimates]).T
        fixed_strata = sampling.sample_size == "fixed" and not sampling.two_phase
        spread, left = sampling.unfixed(values)
        held = gram(left, 1 / spread.w) - (spread.between_strata(left) if fixed_strata else 0)
        for at, _, c in augmented:
            values[:, at] += c.sample * w[:, None]
        left = sampling.unfixed(values)[1]
        for at, estimate, _ in augmented:
            if estimate.assumes_model and left is not values:  # the totals are then random too
                left[:, at] = sampling.on_every_row(values[:, at])[spread.rows]
        wanted = gram(left, 1 / spread.w)
        between = spread.between_strata(left) if fixed_strata else np.zeros_like(wanted)
        for at, estimate, _ in augmented:
            if estimate.assumes_model:  # under a model, the strata's sizes are random too
                between[at] = between[:, at] = 0
        wanted -= between
        total = joint - held + wanted
        for at, _, c in augmented:
            exact = None if fixed_strata or left is not values else c.square - gram(c.sample, w)
            total[at, at] = _floored(joint[at, at], held[at, at], wanted[at, at], exact)
        joint = joint - held + wanted
        if (scheme := sampling.replicates) and scheme.supplied:  # they may have been calibrated
            whole = np.einsum("ij,ij->j", estimates[0].influence, estimates[0].influence)
            varies = np.diag(design)[:size] > NEARLY_FIXED * whole
            for at, estimate, _ in augmented:
                is_kept = np.outer(varies, varies) | estimate.assumes_model
                total[at, at] = np.where(is_kept, total[at, at], design[at, at])
    for at, estimate in blocks:
        total[at, at] += estimate.extra_variance
    return total, joint


def _gap_to_census(estimate: Estimate, ht: Estimate, sampling: Sampling) -> Array:
    """Even on a census, a model's efficient score and its ordinary score differ."""
    w, c, total = sampling.w, estimate.augmentation, np.zeros((len(ht.theta),) * 2)
    probs = sampling.probs() if c is None else 1 / w  # only N vouches for the weights' scale
    for piece in pieces(len(w), len(total)):
        gap = estimate.influence[piece] - ht.influence[piece]
        total += gram(gap if c is None else gap + c.sample[piece] * w[piece, None], probs[piece])
    return total


def _floored(design: Array, held: Array, wanted: Array, exact: Array | None) -> Array:
    """Sampling cannot take variance away, however noisy the estimate of `held` is.

    `exact` is what the frame's own sum of C C' adds to the sample's estimate of it.
    """
    floored = positive_part(design - held, design + wanted) + wanted
    if exact is None:
        return floored
    return floored * _KEPT + positive_part(floored * (1 - _KEPT) + exact, floored)
