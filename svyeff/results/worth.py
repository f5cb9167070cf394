"""What a cohort's auxiliaries are worth, in rows of the subsample.

If they leave the share r of the second phase's variance, HT needs m rows to match n of N, where

    1 / m - 1 / N = r (1 / n - 1 / N)

Rows that were certain to be sampled stand apart from all three counts.
"""

from typing import NamedTuple

import numpy as np

from svyeff._base import Array
from svyeff._base.joining import widened
from svyeff._design.two_phase.variance import TwoPhaseSampling
from svyeff.results.fit import Fit

_NOTHING = 0.03  # of the variance; a smaller saving is within its own noise


class Worth(NamedTuple):
    rows: int
    needed: float  # by HT, for the same precision
    predicted: float  # 1 - r
    of_cohort: float  # the share of this fit's variance that comes from the first phase


def _second_share(influence: Array, sampling: TwoPhaseSampling) -> Array:
    return np.diag(sampling.stage_variances([influence])[0])


def _worth(fit: Fit) -> Worth | None:
    """For the fit that needs no model, and its estimates together but for an intercept."""
    sampling, solution = fit.context.sampling, fit.solution
    if not (isinstance(sampling, TwoPhaseSampling) and fit.setting and fit.context.auxiliary_words):
        return None
    if (ht := solution.ht_alike) is None or solution.anchor is None or solution.is_balanced:
        return None
    own = solution if solution.anchor is ht or not solution.check else solution.anchor
    rows, members = len(sampling.w), len(sampling.first_weights(sampling.cohort_rows))
    plain = ht.as_reported(ht.influence)
    if is_total := getattr(
        fit.context.model, "is_total", False
    ):  # knowing N is no auxiliary's doing
        plain = plain - widened(sampling.w[:, None] / sampling.w.sum(), plain.sum(axis=0)[None])
    second, of_ht = (_second_share(a, sampling) for a in (own.as_reported(own.influence), plain))
    with np.errstate(all="ignore"):
        left = second / of_ht
        if sampling.is_independent and not is_total:  # intervals also pay for the prediction
            share = np.minimum(of_ht / ht.reported.errors**2, 1)
            left = np.maximum(left, 1 - (1 - 1 / own.efficiency_over(ht)) / share)
        of_cohort = 1 - left * of_ht / own.reported.errors**2
    names = np.array(own.reported.names)
    counts = np.isfinite(left) & (of_ht > 0) & ((names != "Intercept") | (len(names) == 1))
    if not counts.any():
        return None
    r = float(np.clip(left[counts].mean(), 0, 1))
    certain = int((sampling.second_probs(sampling.rows) == 1).sum())
    drawn, others = max(rows - certain, 1), max(members - certain, 1)
    needed = certain + 1 / (1 / others + r * (1 / drawn - 1 / others))
    first = 0.0 if sampling.is_about_cohort else float(np.clip(of_cohort[counts].mean(), 0, 1))
    return Worth(rows, needed, 1 - r, first)


def findings(fits: list[Fit]) -> list[tuple[str, str]]:
    """One line, for a fit or for all of its domains."""
    if not (each := [worth for worth in map(_worth, fits) if worth]):
        return []
    rows, needed = sum(worth.rows for worth in each), sum(worth.needed for worth in each)
    predicted, of_cohort = np.average([w[2:] for w in each], 0, [w.rows for w in each])
    if predicted < _NOTHING:
        text = (
            "the auxiliaries saved no labels (rows to measure), since they predict almost nothing"
        )
        return [("Worth", f"{text} of what varies between these rows")]
    text = (
        f"the auxiliaries saved about {needed - rows:,.0f} labels (rows to measure): these "
        f"{rows:,} do the work of {needed:,.0f}. They predict {predicted:.0%} of what varies "
        "between rows"
    )
    text += ", and only labels can show the rest." if predicted < 0.995 else "."
    if of_cohort >= 0.05:
        text += f" The first phase makes {of_cohort:.0%} of the variance, which no label removes."
    return [("Worth", text)]
