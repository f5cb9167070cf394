"""Finds coefficients that one row or PSU fixes alone, whose residuals then show no error."""

import numpy as np

from svyeff.arrays import Array, rows_of_groups
from svyeff.inference.leverage import LeverageAnalysis

_ALONE = 0.99  # of the information in some direction
_TOUCHED = 0.01  # the share of a coefficient's variance that lies in such directions


def resting_on_one_unit(analysis: LeverageAnalysis, mapping: Array) -> Array:
    """For each of the parameters `mapping @ theta`, whether its error is understated so."""
    stage, block = analysis.stage, analysis.block
    contrasts = mapping[:, block.columns] @ analysis.root
    hidden = np.zeros(len(mapping))
    # A unit taken with certainty has no sampling error to hide.
    units = np.flatnonzero(analysis.by_unit > _ALONE)
    units = units[stage.fraction[units] < 1]
    for rows in rows_of_groups(stage.units(analysis.sampling.rows), units):
        white = (block.x[rows].T * np.sqrt(np.abs(block.curvature[rows]))).T @ analysis.root
        if len(rows) > white.shape[1]:
            shares, directions = np.linalg.eigh(white.T @ white)
        else:
            directions, roots, _ = np.linalg.svd(white.T, full_matrices=False)
            shares = roots**2
        hidden += ((contrasts @ directions[:, shares > _ALONE]) ** 2).sum(axis=1)
    return hidden > _TOUCHED * (contrasts**2).sum(axis=1)
