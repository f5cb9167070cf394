"""Intervals for proportions, which stay between 0 and 1."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from svyeff._base import Array, tuning
from svyeff._design.replicates.scheme import Replicates

IntervalName = Literal["wald", "logit", "beta", "wilson", "cautious", "jeffreys"]

_EXACT = 1e13  # an effective size beyond which a proportion is known


class Counts(NamedTuple):
    """The rows behind each estimate."""

    rows: Array
    events: Array  # rows in the category; NaN where the estimate is of none
    kish: Array  # the effective size of `rows`; NaN unless the estimate is a proportion
    logit_errors: Array  # from replicates; NaN where the delta method must serve

    @property
    def is_share(self) -> Array:
        return ~np.isnan(self.kish)

    def take(self, part: Array | slice) -> "Counts":
        return Counts._make(values[part] for values in self)


def share_limits(
    kind: str, share: Array, errors: Array, df: Array, counts: Counts, alpha: float
) -> tuple[Array, Array]:
    """At 0 or 1 there is no variance to go by, so the weights alone give the effective size."""
    share, tail = np.clip(share, 0, 1), alpha / 2
    is_edge = _is_edge(share, counts)
    t = special.stdtrit(np.where(df > 0, df, np.nan), 1 - tail)
    with np.errstate(all="ignore"):
        size = np.where(is_edge, counts.kish, share * (1 - share) / errors**2)
        if kind == "wilson":
            low, high = _wilson(share, size, t)
        else:
            # Korn and Graubard shrink the size as far as the design's t exceeds a simple sample's.
            shrunk = (special.stdtrit(np.maximum(counts.rows - 1, 1), 1 - tail) / t) ** 2
            is_cautious, added = kind in ("cautious", "jeffreys"), 0.5 * (kind == "jeffreys")
            sizes = _cautious(share, size, counts) if is_cautious else (size, size)
            low = _lower(share, sizes[0] * shrunk, tail, added)
            high = 1 - _lower(1 - share, sizes[1] * shrunk, tail, added)
        if kind == "logit":
            by_delta = errors / (share * (1 - share))
            half = t * np.where(np.isnan(counts.logit_errors), by_delta, counts.logit_errors)
            inner = (special.expit(special.logit(share) + side) for side in (-half, half))
            low, high = (np.where(is_edge, *pair) for pair in zip((low, high), inner, strict=True))
    low, high = (np.where(size > _EXACT, share, end) + 0 * (t + errors) for end in (low, high))
    return np.clip(low, 0, share), np.clip(high, share, 1)


def variances_to_compare(share: Array, variance: Array, counts: Counts) -> tuple[Array, Array]:
    """p (1 - p) / (n + 2), with one event and one other row added to the effective size n.

    Without them a share of 0 or 1 would count as exact (Agresti and Caffo, 2000). Such a share
    cannot show what clusters cost it, so its Kish size, returned second, loses as the others' do.
    """
    share, is_edge = np.clip(share, 0, 1), _is_edge(share, counts)
    with np.errstate(all="ignore"):
        size = share * (1 - share) / variance
        shown = ~is_edge & np.isfinite(size + counts.kish)
        loss = np.fmax(counts.kish[shown].sum() / size[shown].sum(), 1)
        kish = np.where(is_edge, counts.kish / loss, counts.kish)
        size = np.where(is_edge, kish, size)
        added = (size * share + 1) / (size + 2)
        return np.maximum(variance, np.nan_to_num(added * (1 - added) / (size + 2))), kish


def _is_edge(share: Array, counts: Counts) -> Array:
    return (np.minimum(share, 1 - share) < 1e-14) | (counts.events % counts.rows == 0)


def _lower(share: Array, size: Array, tail: float, added: float) -> Array:
    """Clopper and Pearson's lower limit; or with half an event `added`, Jeffreys'."""
    events = size * share + added
    return np.where(share > 0, special.betaincinv(events, size - events + 1, tail), 0)


def _wilson(share: Array, size: Array, t: Array) -> tuple[Array, Array]:
    pull = t**2 / size
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return (share + pull / 2 - half) / (1 + pull), (share + pull / 2 + half) / (1 + pull)


def _cautious(share: Array, size: Array, counts: Counts) -> tuple[Array, Array]:
    """The effective sizes behind the lower and the upper limit.

    When a few events all fall on light rows, the estimate and its variance are both too small.
    So the limit away from the edge trusts the variance only once heavy rows have had their turn.
    """
    rarer = np.minimum(counts.events, counts.rows - counts.events)
    unreliable = 1 / (
        1 + (rarer * np.minimum(counts.kish / counts.rows, 1) / tuning.ENOUGH_EVENTS) ** 2
    )
    far = np.minimum(size, 1 / (unreliable / counts.kish + (1 - unreliable) / size))
    return np.where(share > 0.5, far, size), np.where(share > 0.5, size, far)


def logit_errors(scheme: Replicates, replicated: Array, shares: Array) -> Array:
    """The replicates' own errors of the logits, as R takes them."""
    with np.errstate(all="ignore"):
        each = special.logit(replicated)
        spread = scheme.deviations(np.nan_to_num(each), special.logit(shares))
        return np.where(np.isfinite(each).all(axis=0), np.linalg.norm(spread, axis=0), np.nan)
