"""Draws a sample of fixed size with given probabilities, spread over the frame's columns.

It goes along a Z-shaped curve through their main principal components. Units that are alike stand
together on it, so that every part of the frame gets its share.
"""

import numpy as np

from svyeff._base import Array, tuning

_COMPONENTS, _BITS = 3, 6


def places_on_curve(columns: Array) -> Array:
    """From (units, k) to (units,): equal for units that are close in every main component."""
    some = columns[:: max(len(columns) // tuning.WORKING_ROWS, 1)]
    varies = np.flatnonzero(some.std(axis=0) > 1e-12 * np.abs(some.mean(axis=0)))
    found = np.zeros(len(columns), dtype=np.int64)
    if not len(varies):
        return found
    centre, spread = some[:, varies].mean(axis=0), some[:, varies].std(axis=0)
    directions = np.linalg.svd((some[:, varies] - centre) / spread, full_matrices=False)[2]
    axes = np.zeros((columns.shape[1], min(len(directions), _COMPONENTS)))
    axes[varies] = (directions[:_COMPONENTS] / spread).T
    cuts = np.quantile(some @ axes, np.arange(1, 2**_BITS) / 2**_BITS, axis=0)
    bins = [
        np.searchsorted(own, values) for own, values in zip(cuts.T, (columns @ axes).T, strict=True)
    ]
    for bit in reversed(range(_BITS)):
        for each in bins:
            found = 2 * found + ((each >> bit) & 1)
    return found


def pivotal(probs: Array, places: Array, rng: np.random.Generator) -> Array:
    """Which units are drawn. The probabilities are laid end to end, and each length of 1 gets one.

    A unit that has the part a before a length's start, and b within it, is taken there with the
    chance b / (1 - a), unless the last length took it. That is the ordered pivotal method, also
    called Deville's systematic sampling. One random start for all lengths would leave a frame only
    a few possible samples, whose spread no standard error could know.
    """
    drawn, open_units = probs >= 1, np.flatnonzero((probs > 0) & (probs < 1))
    order = open_units[np.argsort(places[open_units] + rng.random(len(open_units)))]
    if not len(order):
        return drawn
    ends = np.cumsum(probs[order])
    starts = np.arange(round(ends[-1]))
    across = np.searchsorted(ends, starts, "right")
    b = ends[across] - starts
    a = probs[order[across]] - b
    is_wanted = rng.random(len(starts)) * (1 - a) < b
    others = np.searchsorted(ends, starts + b + (1 - b) * rng.random(len(starts)), "right")
    hits = np.minimum(others, len(order) - 1)
    for k in np.flatnonzero(is_wanted):
        if k == 0 or hits[k - 1] != across[k]:
            hits[k] = across[k]
    drawn[order[hits]] = True
    return drawn
