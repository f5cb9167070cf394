"""The joint covariance of m estimates of p parameters, (m p, m p). The first estimate is HT's.

Let e = D - C, and V be the design variance of the total of w e. About this very population the
covariance starts from V. About a superpopulation it swaps the population variance of e for
that of D:

    V - sum w e e' + sum w D D'

Under Poisson sampling that is the variance of Morikawa, Terada and Kim (2022), Theorem 4.1. With a
fixed size, e and D are centred in strata. `complete` also adds a random size's effect, a model's
gap to the census fit, and any estimate's own extra variance. See docs/mathematics.md#variance.
"""

from collections.abc import Sequence

import numpy as np

from svyeff._base import Array, tuning
from svyeff._base.arrays import column_products, gram, positive_part
from svyeff._base.joining import side_by_side, widened
from svyeff._base.pieces import pieces
from svyeff._base.tall import Unbuilt
from svyeff._design.deviations import NEARLY_FIXED
from svyeff._design.two_phase.variance import TwoPhaseSampling
from svyeff._design.variance import Sampling, no_leverage
from svyeff._inference.estimate import Estimate
from svyeff._inference.leverage import LeverageAnalysis

Analyses = Sequence[Sequence[LeverageAnalysis]]
Blocks = Sequence[tuple[slice, Estimate]]  # each estimate, with its place in the joint covariance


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
    if all(analysis.negligible for blocks in analyses for analysis in blocks):
        return sampling.stage_variances(parts, no_leverage)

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
    """Add what the design variance V leaves out.

    Returns the joint covariance, and the same before each estimate's own safeguards, which
    would swamp the variance of a small difference between two of them.
    """
    p, joint = len(estimates[0].theta), design.copy()
    blocks = [(slice(j * p, (j + 1) * p), estimate) for j, estimate in enumerate(estimates)]
    if sampling.sample_size == "presumed random":
        effects = np.concatenate([sampling.size_effect(e.influence) for e in estimates])
        joint += np.outer(effects, effects)
    for at, estimate in blocks:
        if sampling.finite and estimate.assumes_model:
            joint[at, at] += _gap_to_census(estimate, estimates[0], sampling)
    safeguarded = joint.copy()
    is_augmented = any(estimate.augmentation for estimate in estimates)
    if isinstance(sampling, TwoPhaseSampling):
        safeguarded, joint = _with_cohort(joint, blocks, sampling)
    elif is_augmented and not sampling.finite:
        safeguarded, joint = _about_superpopulation(joint, blocks, sampling)
        if (scheme := sampling.replicates) and scheme.supplied:
            _keep_calibrated_totals(safeguarded, design, blocks)
    for at, estimate in blocks:
        safeguarded[at, at] += estimate.extra_variance
    return safeguarded, joint


def _about_superpopulation(v: Array, blocks: Blocks, sampling: Sampling) -> tuple[Array, Array]:
    """With a floor under each estimate's own block, and without."""
    augmented = [(at, estimate, c) for at, estimate in blocks if (c := estimate.augmentation)]
    modelled = [at for at, estimate, _ in augmented if estimate.assumes_model]
    is_calibrated = sampling.steps.fixes_totals
    is_stratified = sampling.sample_size == "fixed"

    values = side_by_side([estimate.influence for _, estimate in blocks])  # w e, (rows, m p)
    used, free = sampling.unfixed(values)
    of_e = gram(free, 1 / used.w) - (used.between_strata(free) if is_stratified else 0)

    del values, free
    values = side_by_side([estimate.before_augmentation(sampling.w) for _, estimate in blocks])
    free = sampling.unfixed(values)[1]  # of w D
    if (
        is_calibrated and modelled
    ):  # under a model, the totals and the strata's sizes are random too
        is_modelled = np.isin(np.arange(len(v)), np.r_[tuple(modelled)])
        free = free * ~is_modelled + sampling.on_every_row(values)[used.rows] * is_modelled
    between = used.between_strata(free) if is_stratified else np.zeros_like(v)
    for at in modelled:
        between[at] = between[:, at] = 0
    of_d = gram(free, 1 / used.w) - between

    plain = v - of_e + of_d
    floored = plain.copy()
    for at, _, c in augmented:
        # The frame has the true sum of C C', which the sample only estimates.
        exact = None if is_stratified or is_calibrated else c.square - gram(c.sample, sampling.w)
        floored[at, at] = _floored(v[at, at], of_e[at, at], of_d[at, at], exact)
    return floored, plain


def _with_cohort(v: Array, blocks: Blocks, sampling: TwoPhaseSampling) -> tuple[Array, Array]:
    """The same in two phases, where the cohort's own variance of D replaces that of e."""
    is_augmented = any(estimate.augmentation for _, estimate in blocks)
    if sampling.is_about_cohort or (sampling.is_independent and not is_augmented):
        return v.copy(), v
    values = side_by_side([estimate.influence for _, estimate in blocks])
    members = len(sampling.first_weights(sampling.cohort_rows))
    c = side_by_side([_on_cohort(estimate, members) for _, estimate in blocks])
    fixed = sampling.given_size()
    of_e, of_d = (fixed.first_phase([(values, each, fixed)]) for each in (None, c))
    plain = v - of_e + of_d
    floored = plain.copy()
    for at, _ in blocks:  # neither phase can take variance away
        second, first = (v - of_e)[at, at], of_d[at, at]
        scale = np.diag(np.abs(np.diag(second)) + np.abs(np.diag(first)))
        floored[at, at] = positive_part(second, scale) + positive_part(first, scale)
    return floored, plain


def _on_cohort(estimate: Estimate, members: int) -> Array:
    """C, of shape (members, p)."""
    c = (
        estimate.augmentation.cohort
        if estimate.augmentation
        else np.zeros((1, len(estimate.theta)))
    )
    assert c is not None
    return c if len(c) > 1 else widened(np.broadcast_to(1.0, (members, 1)), np.asarray(c))


def _keep_calibrated_totals(total: Array, v: Array, blocks: Blocks) -> None:
    """Supplied replicates may have been calibrated. What does not vary in them gets no more."""
    at, ht = blocks[0]
    under_poisson = column_products(ht.influence)
    varies = np.diag(v)[at] > NEARLY_FIXED * under_poisson
    for at, estimate in blocks:
        if estimate.augmentation and not estimate.assumes_model:
            total[at, at] = np.where(np.outer(varies, varies), total[at, at], v[at, at])


def _gap_to_census(estimate: Estimate, ht: Estimate, sampling: Sampling) -> Array:
    """sum w g g', where g is the gap between the two fits' D. Even on a census they differ."""
    w, c, total = sampling.w, estimate.augmentation, np.zeros((len(ht.theta),) * 2)
    probs = sampling.probs() if c is None else 1 / w  # only N vouches for the weights' scale
    if isinstance(estimate.influence, Unbuilt):
        return gram(estimate.before_augmentation(w) - ht.influence, probs)
    for piece in pieces(len(w), len(total)):
        gap = estimate.influence[piece] - ht.influence[piece]
        total += gram(gap if c is None else gap + c.sample[piece] * w[piece, None], probs[piece])
    return total


def _floored(v: Array, of_e: Array, of_d: Array, exact: Array | None) -> Array:
    """Sampling cannot take variance away, however noisy the estimate `of_e` is."""
    floored = positive_part(v - of_e, v + of_d) + of_d
    if exact is None:
        return floored
    return floored * tuning.VARIANCE_KEPT + positive_part(
        floored * (1 - tuning.VARIANCE_KEPT) + exact, floored
    )
