"""Population averages of a regression's predictions, with the sampling of x in their errors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from svyeff._base import Array
from svyeff._base.arrays import gram, scattered
from svyeff._base.least_squares import LeastSquares
from svyeff.results.fit import Fit


class Average(NamedTuple):
    mean: Array  # the value, followed by its derivative in theta
    by_row: Array | float  # a number where it is the same for every row


def averaged(fit: Fit, averages: Mapping[str, Average]) -> tuple[Array, Array, Array]:
    """The values, their derivatives in theta, and their covariance."""
    context, solution = fit.context, fit.solution
    every, table = context.complete_rows, np.array([each.mean for each in averages.values()])
    values, gradient, share = table[:, 0], table[:, 1:], every.w / every.w.sum()
    covariance = gradient @ solution.covariance @ gradient.T
    rows = np.array([np.broadcast_to(each.by_row, len(share)) for each in averages.values()]).T
    rows = rows - (means := share @ rows)
    rows[:, ~np.isfinite(means)] = 0
    if fit.setting == 1 and context.frame_means is not None:
        # The frame knows the mean of x, so only what is not linear in x is left to chance.
        x = context.sample.rows.blocks[0]
        x, gap = x - share @ x, context.frame_means - share @ x
        slopes = LeastSquares(x * (np.ptp(x, axis=0) > 1e-9), share).coefficients(rows)
        values, rows = values + gap @ slopes, rows - x @ slopes
        if not context.sampling.finite:
            covariance = covariance + gram(x @ slopes, share) / context.size
    return values, gradient, covariance + _from_sampling_x(fit, rows, np.nan_to_num(gradient))


def _from_sampling_x(fit: Fit, rows: Array, gradient: Array) -> Array:
    """R takes the coefficients and the covariates as independent, as in a right model they are."""
    solution, every = fit.solution, fit.context.complete_rows
    sampling, count = every.sampling, rows.shape[1]
    if solution.scheme is not None and solution.deviations is not None:
        used, scheme = slice(None) if sampling.rows is None else sampling.rows, solution.scheme
        masses = (sampling.multipliers(scheme, r)[used] * every.w for r in range(len(scheme)))
        with np.errstate(all="ignore"):
            means = np.array([mass @ rows / mass.sum() for mass in masses])
        spread = np.hstack(
            [scheme.deviations(means, np.zeros(count)), solution.deviations @ gradient.T]
        )
        joint = spread.T @ spread
    else:
        of_theta = solution.influence @ gradient.T
        if every.separated.any():
            of_theta = scattered(of_theta, np.flatnonzero(~every.separated), len(rows))
        of_x = rows * (every.w / every.w.sum())[:, None]
        joint = np.sum(sampling.stage_variances([of_x, of_theta]), axis=0)
    cross = joint[:count, count:] * (not solution.method.follows_r)
    return joint[:count, :count] + cross + cross.T
