"""Mixes two consistent estimates of the same p parameters:  first + S (second - first).

S is (p, p). It is diagonal along some axes, and each of its shares starts from the one with the
least design variance. See docs/mathematics.md#auxiliaries.
"""

from dataclasses import replace

import numpy as np

from svyeff._base import Array, Sample, tuning
from svyeff._base.arrays import (
    column_products,
    effective_rows,
    gram,
    mapped_rows,
    rows_of_groups,
    whitener,
)
from svyeff._design.deviations import SamplingVariance
from svyeff._inference.estimate import Estimate
from svyeff._inference.model import Model
from svyeff._scores.augmentation import Augmentation, constant


def coordinates(model: Model, theta: Array, covariance: Array) -> Array:
    """Axes, (p, p): a row for each reported parameter, as a combination of theta.

    The intercept depends on x's origin, so the level uncorrelated with the slopes stands for it.
    """
    rows = model.report(theta)[1].copy()
    if model.names[0] == "Intercept":
        slopes = slice(1, model.coefficients)
        root = whitener(covariance[slopes, slopes])
        rows[0] = np.eye(len(rows))[0]
        rows[0, slopes] = -covariance[0, slopes] @ root @ root.T
    return rows / np.abs(rows).max(axis=1, keepdims=True)


def held_out(estimate: Estimate, sample: Sample) -> Array:
    """Each row's influence, (rows, p), as the change that deleting its PSU would cause.

    That is (I - A^-1 A_g)^-1 times the influence, where A_g is the PSU's part of the slope A.
    """
    if estimate.held_out is not None:
        return estimate.held_out
    values = np.array(estimate.influence)
    for block in estimate.leverage:
        square = gram(block.x, block.curvature)
        root = whitener(square, 1e-14)
        white = np.asarray(mapped_rows(block.x, root.T))
        leverage = block.curvature * np.einsum("ij,ij->i", white, white)
        if sample.psu is None:
            values[:, block.columns] /= 1 - np.minimum(leverage, tuning.MAX_LEVERAGE)[:, None]
            continue
        notable = np.flatnonzero(np.bincount(sample.psu, leverage) > tuning.NEGLIGIBLE_LEVERAGE)
        for rows in rows_of_groups(sample.psu, notable):
            shares, vectors = np.linalg.eigh(gram(white[rows], block.curvature[rows]))
            change = (
                root
                @ (vectors / (1 - np.minimum(shares, tuning.MAX_LEVERAGE)))
                @ vectors.T
                @ root.T
                @ square
            )
            values[rows, block.columns] = values[rows, block.columns] @ change.T
    return values


def _augmentation(estimate: Estimate) -> Augmentation:
    size = len(estimate.theta)
    return estimate.augmentation or constant(np.zeros(size), len(estimate.influence), 0.0)


def best_share(before: Array, after: Array, groups: Array | None = None) -> Array:
    """For each column, the s from 0 to 1 that minimises |before + s (after - before)|^2.

    Both are (deviations, parameters). Columns in one of the `groups` get one share.
    """
    change = before - after
    cross, square = column_products(before, change), column_products(change)
    if groups is not None:
        cross, square = (np.bincount(groups, each)[groups] for each in (cross, square))
    return np.clip(cross, 0, square) / np.maximum(square, 1e-300)


def shares_along(
    first: Estimate, second: Estimate, sample: Sample, axes: Array, design: SamplingVariance
) -> Array:
    """Along each axis, s g^2 (1 + k) / (g^2 + k), of shape (p,).

    s is the share of `second` with the least held-out variance, g the fraction that it saves, and k
    the variance of g. So a saving that might be noise gets almost no share.
    """
    pair, mass = (first, second), sample.mass
    before, after = (design.deviations(mapped_rows(held_out(e, sample), axes)) for e in pair)
    variance = np.maximum((before**2).sum(axis=0), 1e-300)
    if first.assumes_model:  # the scores differ even on a census, so their own variances count too
        scores = [(e.influence.T / mass).T + _augmentation(e).sample for e in pair]
        own, other = (mapped_rows(values, axes, np.sqrt(mass)) for values in scores)
        before, after = np.vstack([before, own]), np.vstack([after, other])
    best = best_share(before, after)
    saved = (before**2 - (before + best * (after - before)) ** 2).sum(axis=0)
    saving = np.minimum(saved / variance, 1)
    unseen = np.zeros_like(axes) + second.extra_variance - first.extra_variance
    unseen = np.maximum(np.einsum("ij,ij->i", axes @ unseen, axes), 0) / variance
    units = min(effective_rows(mass * np.maximum(sample.w - 1, 0) + 1e-100), max(design.df, 1))
    noise = tuning.SAVING_ERROR**2 / units + tuning.UNSEEN_PENALTY * unseen
    return best * believed(saving, noise)


def believed(saving: Array, noise: Array | float) -> Array:
    """From 0 to 1: about a half, where a saving's square is its own variance, the `noise`."""
    return saving**2 * (1 + noise) / (saving**2 + noise)


def mixed(
    first: Estimate, second: Estimate, sample: Sample, shares: Array, axes: Array | None = None
) -> Estimate:
    """`first`, moved by these shares towards `second`, along each of the `axes` or parameters.

    With `axes` the two are regressions, whose leverages differ, so each is corrected first.
    """
    pair = first, second
    c = [_augmentation(e) for e in pair]
    toward = np.diag(shares) if axes is None else np.linalg.solve(axes, shares[:, None] * axes)
    parts = np.eye(len(shares)) - toward, toward

    def blend(values: list[Array]) -> Array:
        if axes is None:
            return values[0] * (1 - shares) + values[1] * shares
        return mapped_rows(values[0], parts[0]) + mapped_rows(values[1], parts[1])

    def blend_squares(squares: list[Array | float]) -> Array:
        pairs = zip(parts, squares, strict=True)
        return np.sum([part @ (np.zeros_like(part) + s) @ part.T for part, s in pairs], axis=0)

    both = blend([k.sample for k in c])
    # The frame gives each C's own sum of squares, and the sample their cross-product.
    exact = blend_squares([k.square - gram(k.sample, sample.mass) for k in c])
    on_cohort = [k.cohort for k in c if k.cohort is not None]
    return replace(
        first,
        theta=first.theta + toward @ (second.theta - first.theta),
        influence=blend([estimate.influence for estimate in pair]),
        held_out=None if axes is None else blend([held_out(e, sample) for e in pair]),
        augmentation=Augmentation(
            both,
            total=parts[0] @ c[0].total + toward @ c[1].total,
            square=gram(both, sample.mass) + exact,
            cohort=blend(on_cohort) if len(on_cohort) == 2 else None,
        ),
        extra_variance=blend_squares([estimate.extra_variance for estimate in pair]),
    )
