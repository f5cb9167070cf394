"""Scores for curvature that a regression has missed (Ramsey's RESET)."""

import numpy as np

from svyeff._base import Array, Sample
from svyeff._base.arrays import gram, whitener
from svyeff._scores.least_squares import Regression, steady_weights


def curvature_scores(
    sample: Sample, x: Array, index: Array, residual: Array, information: Array | float
) -> Array:
    """Each row's score for adding the square and cube of the fitted index."""
    weight = steady_weights(sample) * information
    index = (index - index.mean()) / (index.std() or 1)
    columns = np.array([index**2, index**3, residual / information]).T
    left = columns - x @ Regression(x, weight).coefficients(columns)
    # A saturated model, or one with a single binary covariate, leaves no curvature.
    missed = left[:, :2] * (np.abs(left[:, :2]).max(axis=0) > 1e-6)
    return missed @ whitener(gram(missed, weight), 1e-8) * (weight * left[:, 2])[:, None]
