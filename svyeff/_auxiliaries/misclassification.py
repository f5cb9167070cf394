"""A variance for the misclassified units that a sample happened to miss.

An auxiliary such as a screening test can match a category in every sampled row, or all but a few,
and still err in the population. The residuals then hold too little of the variance, or none.
"""

import numpy as np

from svyeff._base import Array, Sample
from svyeff._design.deviations import SamplingVariance
from svyeff._inference.estimate import Estimate

_UNSEEN = 2.0  # as Agresti and Coull add to a count, so that a count of none still covers
_MAX_CODES = 10


def unseen_count(seen: Array | float) -> Array:
    """How many surprises to add to those `seen`: two to none, and none to four or more."""
    return np.maximum(_UNSEEN - seen / 2, 0)


def other_values(y: Array) -> Array | None:
    """For a code or a score, each row's neighbouring value. None if y has many values."""
    if len(np.unique(y[:1000])) > _MAX_CODES or not 1 < len(known := np.unique(y)) <= _MAX_CODES:
        return None
    return np.append(known[1:], known[-2])[np.searchsorted(known, y)]


def unseen_variance(
    estimate: Estimate,
    ht: Estimate,
    sample: Sample,
    design: SamplingVariance,
    groups: Array,
    slips: Array,
) -> Array:
    """For means. `slips` has each one's mean squared error for a misclassified unit, or 0.

    It has the shape of HT's variance, so that shares still sum to 1, and never takes the sum above.
    """
    found, mass = np.zeros((len(groups),) * 2), sample.mass
    of_one = mass @ np.maximum(sample.w - 1, 0) / len(mass) / mass.sum() ** 2
    own, plain = (design.deviations(each.influence) for each in (estimate, ht))
    for group in np.unique(groups[slips > 0]) if of_one > 0 else ():
        at = np.flatnonzero(groups == group)
        unit = of_one * slips[at].max() * min(len(at), 2)  # it leaves one level and joins another
        seen, most = (float(np.square(each[:, at]).sum()) for each in (own, plain))
        if (added := min(unit * float(unseen_count(seen / unit)), most - seen)) > 0:
            found[np.ix_(at, at)] = plain[:, at].T @ plain[:, at] * added / most
    return found
