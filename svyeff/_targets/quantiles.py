"""Quantiles: the shares at or below them are means, which Woodruff's interval inverts."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from svyeff._base import Array, Messages, SvyeffError, quoted
from svyeff._base.arrays import rounding_in_sum
from svyeff._inference.estimate import Estimate, SolvingWeights
from svyeff._inference.method import METHODS, Options
from svyeff._inference.parameters import Limits, Parameters, critical_values
from svyeff._inference.solution import Solution
from svyeff._models.equation_model import EquationModel, Equations
from svyeff._targets.means import Mean, MeanEquations
from svyeff._targets.setup import Setup
from svyeff.results.fit import Context

_QUARTILES = np.array([0.25, 0.5, 0.75])
_ROWS_PER_BIN, _MAX_BINS = 2_000, 1_000


class Distribution:
    """Calibrated weights can be negative, so a quantile is the first crossing.

    A large sample is put in bins, and only those that hold a quantile are sorted.
    """

    def __init__(self, y: Array, weight: Array, shift: float = 0.0) -> None:
        count = min(len(y) // _ROWS_PER_BIN, _MAX_BINS) if weight.min() >= 0 else 0
        low, high = np.quantile(y[:: max(len(y) // 1000, 1)], [0.01, 0.99]) if count else (0, 0)
        self._bin = ((np.clip(y, low, high) - low) / ((high - low) or 1) * count).astype(np.int16)
        self._before = np.append(0, np.bincount(self._bin, weight).cumsum())
        self._y, self._weight, self._shift = y, weight, shift
        self._sorted: dict[int, tuple[Array, Array]] = {}

    def quantile(self, share: float) -> float:
        """The least y with at least this share at or below it; NaN outside [0, 1]."""
        if not -1e-12 <= share <= 1 + 1e-12:
            return np.nan
        wanted = (share - rounding_in_sum(len(self._y))) * self._before[-1] - self._shift
        place = int(np.searchsorted(self._before[1:-1], wanted))
        if place not in self._sorted:
            inside = self._bin == place
            values, codes = np.unique(self._y[inside], return_inverse=True)
            sums = np.bincount(codes, self._weight[inside]).cumsum()
            self._sorted[place] = values, np.maximum.accumulate(sums) + self._before[place]
        values, sums = self._sorted[place]
        return float(values[min(int(np.searchsorted(sums, wanted)), len(values) - 1)])


class SharesBelow(MeanEquations):
    """The share of each column of `data` at or below its quantile under these weights."""

    def __init__(
        self, names: list[str], data: Array, shares: Array, groups: Array, solved: SolvingWeights
    ) -> None:
        """Columns in one of the `groups` are of one variable."""
        self.data, self.shares = data, shares
        shifts = np.broadcast_to(solved.shift, len(names))
        weights = np.broadcast_to(solved.weight.reshape(len(data), -1), data.shape)
        self.curves: list[Distribution] = []
        for j, shift in enumerate(shifts):
            is_same = j and shift == shifts[j - 1] and groups[j] == groups[j - 1]
            self.curves.append(
                self.curves[-1] if is_same else Distribution(data[:, j], weights[:, j], shift)
            )
        self.cuts = _inverse(self.curves, shares)
        super().__init__(names, (data <= self.cuts) * 1.0, np.zeros(len(names), dtype=bool))
        self.groups: Array = groups
        self.predicted_at = self.cuts

    is_predicted_linearly = False

    def predictable(self, theta: Array) -> Array:
        return self.data

    def predicted(self, predictions: Array, level: Array, spread: Array) -> Array:
        """The probability of being at or below the cut, if the prediction's error is normal."""
        return special.ndtr((self.predicted_at - level - predictions) / (spread + 1e-300))


def _each_share(variables: list[str], values: Array, shares: Array, w: Array) -> SharesBelow:
    names = [f"{name}[{share:g}]" for name in variables for share in shares]
    groups = np.repeat(np.arange(len(variables)), len(shares))
    wanted = np.tile(shares, len(variables))
    return SharesBelow(names, values.T[groups].T, wanted, groups, SolvingWeights(w, 0.0))


def _inverse(curves: list[Distribution], shares: Array) -> Array:
    return np.array([curve.quantile(p) for curve, p in zip(curves, shares, strict=True)])


def _woodruff(curves: list[Distribution], shares: Parameters, alpha: float) -> Limits:
    low, high = shares.limits(alpha)
    return _inverse(curves, low), _inverse(curves, high)


@dataclass(kw_only=True)
class Quantile(Mean):
    quantiles: Any

    def equations(self, setup: Setup) -> tuple[str, Equations]:
        shares = np.ravel(self.quantiles)
        if (
            shares.dtype.kind not in "fi"
            or not len(shares)
            or not ((shares > 0) & (shares < 1)).all()
        ):
            raise SvyeffError(
                f"quantiles={self.quantiles!r} must lie strictly between 0 and 1; 0.5 is the "
                "median."
            )
        variables, values = self.variables(setup, self.study, labels_allowed=False)
        return f"Quantiles: {self.formula}", _each_share(
            variables, values, shares, setup.sampling.w
        )

    def _reweighted(
        self, context: Context, ht: Estimate, options: Options, is_second: bool = False
    ) -> EquationModel:
        """The model of the shares below the quantiles that the method's own weights give."""
        model: Any = context.model
        below, sample = model.equations, context.sample
        is_predicted = model.population.predictor is not None
        if options.method.uses_population and not (model.models_weights or is_predicted):
            # The quartiles decide how far to trust the slopes, so that one distribution serves
            # whichever quantiles are asked for.
            firsts = np.unique(below.groups, return_index=True)[1]
            quartiles = _each_share([""] * len(firsts), below.data[:, firsts], _QUARTILES, sample.w)
            model = EquationModel(quartiles, model.population, model.kind)
            ht = model.weighted(sample)
        estimate = options.procedure(model).run(sample, ht, Messages())[1]
        solved = estimate.solved_with
        assert solved is not None
        if model.equations is not below:
            by_column = solved.weight.ndim > 1
            weight = (
                solved.weight[:, below.groups * len(_QUARTILES)] if by_column else solved.weight
            )
            solved = SolvingWeights(weight, 0.0)
        moved = SharesBelow(below.names, below.data, below.shares, below.groups, solved)
        if is_predicted and not is_second:  # HT's quantile was a rough place to predict at
            model = EquationModel(moved, model.population, model.kind)
            return self._reweighted(
                replace(context, model=model), model.weighted(sample), options, True
            )
        moved.predicted_at = below.predicted_at
        return EquationModel(moved, model.population, model.kind, estimate.shares)

    def solve(self, context: Context, ht: Estimate, setup: Setup, options: Options) -> Solution:
        model: Any = context.model
        below, plain = model.equations, replace(options, method=METHODS["ht"])
        if options.method.is_ht_when_alone and not model.population.helps:
            solution = super().solve(context, ht, setup, options)
            return solution.each(lambda part, _: _inverted(part, below, setup.messages))
        by_ht = _inverted(super().solve(context, ht, setup, plain), below, setup.messages)
        if options == plain:
            return by_ht
        context = replace(context, model=self._reweighted(context, ht, options))
        model, plain_model = context.model, model
        below = model.equations
        solution = super().solve(context, context.model.weighted(context.sample), setup, options)
        alike = replace(plain, cov_type=solution.cov_type)
        ht_alike = by_ht
        if by_ht.cov_type != solution.cov_type:
            shares = alike.joint_fit(plain_model, context.sample, ht, setup.sampling, Messages())
            ht_alike = _inverted(shares.ht_solution(), plain_model.equations, Messages())
        found = _inverted(solution, below, setup.messages)
        return replace(found, ht=by_ht, ht_alike=ht_alike, anchor=ht_alike)


def _inverted(solution: Solution, below: SharesBelow, messages: Messages) -> Solution:
    """From the fit of the shares to that of the quantiles."""
    shares, interval = solution.reported, partial(_woodruff, below.curves, solution.reported)
    low, high = interval(0.05)
    errors = (high - low) / (2 * critical_values(shares.df, 0.05))
    stretch = errors / np.where(shares.errors > 0, shares.errors, 1)
    if (open_ended := np.isnan(errors) & (shares.df > 0) & ~np.isnan(shares.errors)).any():
        messages.warn(
            f"The interval for {quoted(np.array(shares.names)[open_ended])} reaches past the "
            "data, so that limit and the standard error are NaN. Ask for a less extreme quantile.",
            "open interval",
        )
    covariance = shares.covariance * np.outer(stretch, stretch)
    reported = replace(shares, values=below.cuts, covariance=covariance, interval=interval)
    return replace(solution, reported=reported, mapping=np.diag(np.nan_to_num(stretch)))
