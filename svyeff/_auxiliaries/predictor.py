"""One prediction of a fit's variables, learned from every sampled row, which all domains share.

    B = (z'W z + ridge I)^-1 z'W y

z is (rows, features): the auxiliaries, and any learner's cross-fitted predictions. y is (rows, p).
Both are centred within domains, so B holds the slopes that the domains have in common. The ridge is
the one that best predicts held-out units. See docs/mathematics.md#borrowing-strength.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._auxiliaries.learner import CrossFittedLearner
from svyeff._base import Array, Sample, SvyeffError, tuning
from svyeff._base.arrays import group_sums
from svyeff._base.least_squares import LeastSquares
from svyeff._design.variance import Sampling

SHARED = "; one prediction for all domains"


@dataclass(frozen=True)
class Predictor:
    """`held_out` is (rows, p), from fits without each row's PSU. `of_table` is for any units.

    A slope must be fitted to `fitted`, since what holding a row out changes gives its error away.
    """

    rows: Array  # of the design, that it was fitted to
    held_out: Array
    fitted: Array  # the same with all rows' slopes, and still with a learner's held-out predictions
    of_table: Callable[[pd.DataFrame], Array]
    spread: Array  # (p,), of the held-out errors
    learner: str = ""  # its name, if there is one
    is_weighted: bool = True  # whether the learner took the sampling weights

    def on(self, sampling: Sampling) -> "Predictor | None":
        """For a domain's rows, if it has them all."""
        own = _rows(sampling)
        if not np.isin(own, self.rows).all():
            return None
        at = np.searchsorted(self.rows, own)
        return replace(self, rows=own, held_out=self.held_out[at], fitted=self.fitted[at])


def _rows(sampling: Sampling) -> Array:
    return np.arange(len(sampling.weights)) if sampling.rows is None else sampling.rows


def fit_predictor(
    columns: Callable[[pd.DataFrame], Array],
    sample: Sample,
    sampling: Sampling,
    targets: Array,
    domains: Array,
    estimator: Any,
) -> Predictor:
    """`columns` gives the auxiliaries' matrix, and `domains` each row's domain, as a code."""
    if (last := sampling.last_phase()) is not sampling:  # only what was drawn together is left out
        stage = last.stages[0]
        sample = replace(sample, psu=None if stage.unit is None else stage.units(last.rows))
    own, domains = columns(sample.rows.data), pd.factorize(domains)[0]
    varies = np.flatnonzero(np.ptp(own, axis=0) > 0).tolist() or [0]
    learners = [] if estimator is None else _learners(estimator, own[:, varies], targets, sample)

    def features(table: pd.DataFrame) -> Array:
        z = columns(table)[:, varies]
        folds = range(tuning.LEARNER_FOLDS)
        learned = (np.mean([each.predict(z, fold) for fold in folds], axis=0) for each in learners)
        return np.column_stack([z, *learned])

    z = np.column_stack([own[:, varies], *(each.held_out for each in learners)])
    slopes, change = _pooled_ridge(z, targets, np.abs(sample.mass), domains, sample.psu)
    held_out = z @ slopes + change
    errors = _centred(targets - held_out, np.abs(sample.mass), domains)
    return Predictor(
        _rows(sampling),
        held_out,
        z @ slopes,
        lambda table: features(table) @ slopes,
        np.sqrt(np.abs(sample.mass) @ errors**2 / np.abs(sample.mass).sum()),
        "" if estimator is None else type(estimator).__name__,
        all(each.is_weighted for each in learners),
    )


def _learners(estimator: Any, z: Array, targets: Array, sample: Sample) -> list[CrossFittedLearner]:
    if targets.shape[1] > tuning.MAX_PREDICTED:
        raise SvyeffError(
            f"auxiliary_model would have to predict {targets.shape[1]:,} columns, and the limit is "
            f"{tuning.MAX_PREDICTED}. Estimate fewer at once, or leave it out."
        )
    name = "a variable of this estimate"
    return [CrossFittedLearner(estimator, z, y, "identity", sample, name) for y in targets.T]


def _centred(values: Array, w: Array, domains: Array) -> Array:
    sums = group_sums(values * w[:, None], domains, domains.max() + 1)
    return values - (sums / np.bincount(domains, w)[:, None])[domains]


def _pooled_ridge(
    z: Array, y: Array, w: Array, domains: Array, psu: Array | None
) -> tuple[Array, Array]:
    """B, and what leaving out each row's PSU adds to its prediction."""
    scale = z.std(axis=0) + 1e-300
    z, y = _centred(z / scale, w, domains), _centred(y, w, domains)
    rows = np.bincount(domains)[domains, None]
    freed = rows / np.maximum(rows - 1, 1)  # the domain's mean would leave the row out too
    sizes = np.maximum(w @ y**2, 1e-300)

    def with_ridge(ridge: float) -> tuple[float, Array, Array]:
        fit = LeastSquares(z, w, ridge * w.mean() * np.eye(z.shape[1]))
        residuals = y - z @ (slopes := fit.coefficients(y))
        change = (residuals - fit.held_out(residuals, psu)) * freed
        return float((w @ (residuals - change) ** 2 / sizes).sum()), slopes, change

    _, slopes, change = min(map(with_ridge, tuning.POOLED_RIDGES), key=lambda fit: fit[0])
    return slopes / scale[:, None], change
