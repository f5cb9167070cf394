"""Score tests for structure that a regression has missed.

They weight by w over its trend in x, which is as valid as w for a model given x, and far less
noisy. So they keep their power where HT, and with it the comparison with HT, has little.
"""

from dataclasses import replace

import numpy as np

from svyeff._base import Array, Sample
from svyeff._base.least_squares import LeastSquares
from svyeff._design.variance import Sampling
from svyeff._inference.check import Check, wald_check
from svyeff._inference.model import Model, Residuals
from svyeff._scores.estimating_equation import steady_weights

_MAX_ROWS = 30_000  # of a larger sample, evenly spaced rows are tested
_MAX_COVARIATES = 50  # with more, the fitted index stands for them all
_DF_PER_DIRECTION = 4  # with fewer of the design's, each direction is tested on its own


def _left_over(sample: Sample, fit: Residuals, columns: Array) -> tuple[Array, Array]:
    """Each row's score for adding each column, and which of them the model does not span."""
    weight = steady_weights(sample) * fit.information
    both = np.column_stack([columns, fit.score / fit.information])
    left = both - fit.x @ LeastSquares(fit.x, weight).coefficients(both)
    is_new = np.abs(left[:, :-1]).max(axis=0) > 1e-6
    return left[:, :-1][:, is_new] * (weight * left[:, -1])[:, None], is_new


def curvature(model: Model, sample: Sample, sampling: Sampling, theta: Array) -> Check:
    """Ramsey's RESET: the square and cube of the fitted index."""
    parts = [np.zeros((len(sample), 0))]
    for fit in model.working_residuals(sample, theta):
        index = (fit.predictor - fit.predictor.mean()) / (fit.predictor.std() or 1)
        parts.append(_left_over(sample, fit, np.array([index**2, index**3]).T)[0])
    scores = np.hstack(parts)
    variance = sampling.variance_of_totals(scores) if scores.size else np.zeros((0, 0))
    return wald_check("Missed curvature", scores.sum(axis=0), variance, sampling.df)


def _ranked(values: Array) -> Array:
    """Mid-ranks from -1 to 1, so that no outlier dominates."""
    # Each row's number rides in its value's last bits, since a sort is far quicker than an argsort.
    last_bits = 2 ** len(values).bit_length() - 1
    keys = (values + 0.0).view(np.int64) & ~last_bits | np.arange(len(values))
    keys = np.sort(keys.view(float)).view(np.int64)
    ends = np.flatnonzero(np.append(np.diff(keys & ~last_bits) != 0, True)) + 1
    counts, ranks = np.diff(ends, prepend=0), np.empty(len(values))
    ranks[keys & last_bits] = np.repeat((2 * ends - counts) / len(values) - 1, counts)
    return ranks


def _directions(sample: Sample, fit: Residuals) -> tuple[list[str], Array]:
    """Terms that the model might have missed, and their names."""
    index = _ranked(fit.predictor.round(10))
    trend = _ranked((np.log(sample.w) - np.log(steady_weights(sample))).round(9))
    found = [("A curve in the fitted values", index**power) for power in (2, 3)]
    covariates = dict(zip(sample.covariate_names, sample.rows.covariates.T, strict=True))
    if len(covariates) > _MAX_COVARIATES:
        covariates = {"the fitted values": index}
    for name, values in covariates.items():
        ranks = _ranked(values)
        found.append((f"A curve in {name}", ranks**2))
        found.append((f"An effect of {name} that changes with the weights", ranks * trend))
    return [name for name, _ in found], np.array([column for _, column in found]).T


def missed(model: Model, sample: Sample, sampling: Sampling, theta: Array) -> Check | None:
    """One test of all the directions, which is named for the strongest."""
    if is_thinned := len(sample) > _MAX_ROWS:
        rows = np.linspace(0, len(sample) - 1, _MAX_ROWS).astype(np.intp)
        kept = rows if sampling.rows is None else sampling.rows[rows]
        sample, sampling = sample.take(rows), replace(sampling, rows=kept, known_df=sampling.df)
    sampling = sampling.about_process()
    names, parts = [], []
    for fit in model.working_residuals(sample, theta):
        own, columns = _directions(sample, fit)
        scores, is_new = _left_over(sample, fit, columns)
        names += np.array(own)[is_new].tolist()
        parts.append(scores)
    scores = np.hstack(parts)
    if not scores.size or sampling.df < 1:
        return None
    # Without clusters, thinned rows are all but independent, and the full design is slow to walk.
    is_plain = is_thinned and sample.psu is None and sampling.replicates is None
    variance = scores.T @ scores if is_plain else sampling.variance_of_totals(scores)
    totals = scores.sum(axis=0)
    strengths = totals**2 / np.maximum(np.diag(variance), 1e-300)
    # With one covariate, two directions can be the same, and rounding must not pick the name.
    j = int(np.argmax(strengths >= (1 - 1e-9) * strengths.max()))
    title = names[j]
    if len(totals) * _DF_PER_DIRECTION <= sampling.df:
        return wald_check(title, totals, variance, sampling.df)
    alone = wald_check(title, totals[[j]], variance[[j]][:, [j]], sampling.df)
    return replace(alone, pvalue=min(alone.pvalue * len(totals), 1.0))
