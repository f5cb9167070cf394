"""Population averages of a regression's predictions, with the sampling of x in their errors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from svyeff._base import Array
from svyeff._base.arrays import gram, scattered
from svyeff._base.least_squares import LeastSquares
from svyeff.results.averaged_rows import AveragedRows, Averaging
from svyeff.results.fit import Fit


class Average(NamedTuple):
    mean: Array  # the value, followed by its derivative in theta
    by_row: Array | float  # a number where it is the same for every row


Averages = Mapping[str, tuple[Average, AveragedRows]]


def averaged(fit: Fit, averages: Averages, over: Averaging) -> tuple[Array, Array, Array]:
    """The values, their derivatives in theta, and their covariance."""
    context, solution = fit.context, fit.solution
    table = np.array([each.mean for each, _ in averages.values()])
    values, gradient = table[:, 0], table[:, 1:]
    covariance = gradient @ solution.covariance @ gradient.T
    if over.sampling is None:
        return values, gradient, covariance
    # Each row's deviation from its group's mean, over the group's weight.
    rows = np.zeros((len(over.sampling.w), len(values)), order="F")
    for column, (each, group) in zip(rows.T, averages.values(), strict=True):
        if np.ndim(each.by_row) and np.isfinite(mean := group.w @ each.by_row / group.w.sum()):
            column[group.places] = (each.by_row - mean) / group.w.sum()
    if not over.is_sample:
        return (
            values,
            gradient,
            covariance + over.sampling.replicated_variance(rows * over.sampling.w[:, None]),
        )
    if fit.setting == 1 and context.frame_means is not None and over.is_whole_sample:
        # The frame knows the mean of x, so only what is not linear in x is left to chance.
        x, size = context.sample.rows.blocks[0], over.sampling.w.sum()
        share = over.sampling.w / size
        x, gap = x - share @ x, context.frame_means - share @ x
        slopes = LeastSquares(x * (np.ptp(x, axis=0) > 1e-9), share).coefficients(rows)
        values, rows = values + gap @ slopes * size, rows - x @ slopes
        if not context.sampling.finite:
            covariance = covariance + gram(x @ slopes * size, share) / context.size
    places = [group.places for _, group in averages.values()]
    return (
        values,
        gradient,
        covariance + _from_sampling_x(fit, rows, places, np.nan_to_num(gradient)),
    )


def _from_sampling_x(fit: Fit, rows: Array, places: list[Any], gradient: Array) -> Array:
    """R takes the coefficients and the covariates as independent, as in a right model they are."""
    solution, every = fit.solution, fit.context.complete_rows
    sampling, count = every.sampling, rows.shape[1]
    if solution.scheme is not None and solution.deviations is not None:
        used, scheme = slice(None) if sampling.rows is None else sampling.rows, solution.scheme

        def means(mass: Array) -> Array:
            grown = np.array([mass[at].sum() / every.w[at].sum() for at in places])
            return mass @ rows / grown

        masses = (sampling.multipliers(scheme, r)[used] * every.w for r in range(len(scheme)))
        with np.errstate(all="ignore"):
            of_x = scheme.deviations(np.array(list(map(means, masses))), np.zeros(count))
        spread = np.hstack([of_x, solution.deviations @ gradient.T])
        joint = spread.T @ spread
    else:
        of_theta = solution.influence @ gradient.T
        if every.separated.any():
            of_theta = scattered(of_theta, np.flatnonzero(~every.separated), len(rows))
        joint = np.sum(sampling.stage_variances([rows * every.w[:, None], of_theta]), axis=0)
    cross = joint[:count, count:] * (not solution.method.follows_r)
    return joint[:count, :count] + cross + cross.T
