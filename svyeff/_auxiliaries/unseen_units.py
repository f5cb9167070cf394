"""Variances for units that the sample happened to miss, which no residual can show.

An auxiliary such as a screening test can match a category in every sampled row, and still err in
the population. Scores are (rows, p), `along` is (axes, p), and a regression's results are (axes,).
See docs/mathematics.md#auxiliaries.
"""

from collections.abc import Callable

import numpy as np

from svyeff._base import Array, Sample, tuning
from svyeff._base.arrays import column_products, gram, mapped_rows
from svyeff._base.pieces import pieces
from svyeff._design.deviations import SamplingVariance
from svyeff._inference.estimate import Estimate

_MAX_CODES = 10


def unseen_count(seen: Array | float) -> Array:
    """How many errors to add to those `seen`: two to none, and none to four or more."""
    return np.maximum(tuning.UNSEEN_ERRORS - seen / 2, 0)


def other_values(y: Array) -> Array | None:
    """For a code or a score, each row's neighbouring value. None if y has many values."""
    if len(np.unique(y[:1000])) > _MAX_CODES or not 1 < len(known := np.unique(y)) <= _MAX_CODES:
        return None
    return np.append(known[1:], known[-2])[np.searchsorted(known, y)]


def wrong_categories(
    estimate: Estimate,
    ht: Estimate,
    sample: Sample,
    design: SamplingVariance,
    groups: Array,
    squared_errors: Array,
) -> Array:
    """For means. `squared_errors` has each one's mean squared error for a misclassified unit, or 0.

    It has the shape of HT's variance, so that shares still sum to 1, and never takes the sum above.
    """
    found, mass = np.zeros((len(groups),) * 2), sample.mass
    of_one = mass @ np.maximum(sample.w - 1, 0) / len(mass) / mass.sum() ** 2
    own = column_products(design.deviations(estimate.influence))
    plain = gram(design.deviations(ht.influence), None)
    for group in np.unique(groups[squared_errors > 0]) if of_one > 0 else ():
        at = np.flatnonzero(groups == group)
        unit = (
            of_one * squared_errors[at].max() * min(len(at), 2)
        )  # it leaves one level and joins another
        seen, most = float(own[at].sum()), float(plain[at, at].sum())
        if (added := min(unit * float(unseen_count(seen / unit)), most - seen)) > 0:
            found[np.ix_(at, at)] = plain[np.ix_(at, at)] * added / most
    return found


def _odds(sample: Sample) -> Array:
    return sample.mass * np.maximum(sample.w - 1, 0)


def wrong_levels(
    sample: Sample, residuals: Array, levels: list[tuple[Array, Array | float]], along: Array
) -> Array:
    """sum w (w - 1) (E r^2 - r^2), where that is positive.

    A good predictor errs on a few rows, which make all of the variance, so most samples hold too
    little of it. E is over `levels`: the residual r under each level, with its probability.
    """
    odds = _odds(sample)
    seen = odds @ mapped_rows(residuals, along) ** 2
    # A predictor that never erred in the sample gives no probability to anything else.
    foreseen = sample.freq @ (1 - np.max([prob + 0 * odds for _, prob in levels], axis=0))
    least = unseen_count(foreseen) / len(odds)
    expected = sum((odds * (prob + least)) @ mapped_rows(r, along) ** 2 for r, prob in levels)
    return np.maximum(expected - seen, 0)


def wrong_responses(sample: Sample, residuals: Array, flips: Array, along: Array) -> Array:
    """The variance of up to two more errors. `flips` has what another value does to a score."""
    seen, of_all = (_odds(sample) @ mapped_rows(each, along) ** 2 for each in (residuals, flips))
    of_one = of_all / len(sample) + 1e-300
    return of_one * unseen_count(seen / of_one)


def beyond_sample(sample: Array, along: Array) -> Callable[[Array, Array], Array]:
    """For a batch's scores and counts: each side's total influence beyond any sampled unit's.

    No residual vouches for that excess, and the better the auxiliaries, the more of the
    error lies in such units. So over the frame, each side's counts as one standard error.
    """
    seen = mapped_rows(sample, along)
    low, high = seen.min(axis=0), seen.max(axis=0)

    def excess(scores: Array, counts: Array) -> Array:
        found = np.zeros((2, len(along)))
        for piece in pieces(*scores.shape):
            values = np.asarray(mapped_rows(scores[piece], along))
            found += [counts[piece] @ np.maximum(side, 0) for side in (values - high, low - values)]
        return found

    return excess
