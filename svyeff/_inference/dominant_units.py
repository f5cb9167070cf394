"""Says when an estimate rests on one row or PSU, whose residual then vanishes."""

from collections.abc import Sequence

import numpy as np

from svyeff._base import Array, Messages, quoted
from svyeff._base.arrays import group_sums
from svyeff._base.least_squares import SOLE_LEVERAGE
from svyeff._design.variance import Sampling


def has_dominant_unit(shares: Array, sampling: Sampling) -> Array:
    """For each column of the rows' `shares` of an equation's slope, whether one PSU has it all.

    A unit taken with certainty has no sampling error to hide.
    """
    stage = sampling.stages[0]
    units = stage.units(sampling.rows)
    if stage.unit is None:
        uncertain = shares[stage.fraction[units] < 1]
    else:
        uncertain = group_sums(shares, units, len(stage.stratum))[stage.fraction < 1]
    return np.atleast_1d((uncertain > SOLE_LEVERAGE).any(axis=0))


def warn_of_one_unit(names: Sequence[str] | Array, sampling: Sampling, messages: Messages) -> None:
    if len(names):
        unit = "row" if sampling.stages[0].unit is None else "row or PSU"
        messages.warn(
            f"The estimate of {quoted(names, 12)} rests on one {unit}, so its standard "
            "error is too small, perhaps by far. Merge the rare level with another, or "
            "do not use that interval and test.",
            "fragile",
        )
