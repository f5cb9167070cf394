"""Route (a) with the slopes that the design's own variance chooses (Montanari, 1987).

    estimate = HT + B'(T - t),    B = V(t)^+ Cov(t, HT)

T holds the population totals of the controls z, a constant and any auxiliaries, and t their
weighted estimates. Under Poisson sampling B is the regression with weights w (w - 1), as in
Morikawa, Terada and Kim (2022), Example 1. See docs/mathematics.md#the-best-slopes-for-a-design.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from svyeff._base import Array, ConvergenceError, Sample, tuning
from svyeff._base.arrays import column_products, gram, squared_lengths, whitener
from svyeff._base.joining import widened
from svyeff._base.least_squares import SOLE_LEVERAGE, LeastSquares
from svyeff._design.deviations import NEARLY_FIXED, SamplingVariance
from svyeff._inference import mixing
from svyeff._inference.estimate import Estimate, SlopeError, SolvingWeights
from svyeff._scores.augmentation import Augmentation
from svyeff._scores.estimating_equation import stable_odds

_FIXED = 1e-6  # of its variance under Poisson sampling; a total with less is fixed by the design
_EXACT = 1e-13  # of a sum of squares
_CONFLICT = 0.25  # standard errors; more than the rounding of published totals
_CONFLICTING = (
    "The weights fix an auxiliary's total at another value than the frame has, as when they were "
    "calibrated to another source. Estimates may then not add up. Make the two agree, or leave "
    "that auxiliary out."
)

# Solves sum(weight * U) + shift = 0. Returns the estimate, U times the inverse slope, and that.
Solve = Callable[[Array, Array | float], tuple[Estimate, Array, Array]]


@dataclass(frozen=True)
class Controls:
    """Columns whose population totals are known. The first is constant, at 1."""

    z: Array  # (rows, k)
    totals: Array  # (k,)
    square: Array  # (k, k), the population sum of z z'
    cohort: Array | None = None  # z for each member of a first phase
    predicted: int = 0  # if not 0, the last columns predict those of U

    def without_prediction(self) -> "Controls":
        at = slice(0, len(self.totals) - self.predicted)
        cohort = None if self.cohort is None else self.cohort[:, at]
        return Controls(self.z[:, at], self.totals[at], self.square[at, at], cohort)

    def constant(self) -> "Controls":
        ones = np.ones((len(self.z), 1))
        return Controls(ones, self.totals[:1], self.square[:1, :1], ones[:1])


class Candidate(NamedTuple):
    """A consistent estimate, with the deviations of its influence values."""

    estimate: Estimate
    plain: Array  # (deviations, parameters)
    held_out: Array  # the same, where each unit is predicted by slopes that omit it


def _ramp(value: float, start: float, end: float) -> float:
    return float(np.clip((value - start) / (end - start), 0, 1))


class OptimalSlopes:
    """Least squares on the controls' deviations. A total that the design fixes drops out."""

    def __init__(
        self, controls: Controls, w: Array, design: SamplingVariance, calibrated: bool
    ) -> None:
        z, size = controls.z, controls.totals[0]
        deviations, basis = design.deviations(z * w[:, None]), np.eye(len(controls.totals))
        self.fixes_size = calibrated or deviations[:, 0] @ deviations[:, 0] < _FIXED * (w @ w)
        self.scale = float(size / w.sum()) if self.fixes_size else 1.0
        if self.fixes_size:  # the weights are scaled to N, which centres the other controls
            basis[0] -= (w @ z) / w.sum()
            basis, w = basis[:, 1:], w * self.scale
        basis = basis @ whitener(basis.T @ gram(z, w**2) @ basis)
        along = deviations @ basis
        variances, directions = np.linalg.eigh(gram(along, None))
        varies = variances > _FIXED
        self.basis = basis @ directions[:, varies] / np.sqrt(variances[varies])  # (k, rank)
        self.whitened = deviations @ self.basis  # (deviations, rank), with V(t) = I
        missed = controls.totals - w @ z
        # In standard errors under Poisson sampling, for the totals that the design fixes.
        self.conflict = float(np.linalg.norm(missed @ basis @ directions[:, ~varies]))
        gap = missed @ self.basis
        self.pull = self.whitened @ gap  # how far each deviation's weight moves, as a share of it
        self.weight = w * (1 + design.transposed(self.pull))
        self.rank = rank = int(varies.sum())
        self.leverage = squared_lengths(self.whitened, np.eye(rank)) * design.copies(
            len(deviations)
        )
        # The slopes rest on few units, or are carried far beyond them.
        noise = max(
            self.leverage @ self.leverage / max(rank, 1), gap @ gap / design.effective_units
        )
        self.shrinking = _ramp(noise, tuning.HARMLESS_NOISE, tuning.HARMFUL_NOISE)
        self.max_share = (
            _ramp(design.df / rank, tuning.TOO_FEW_DF, tuning.ENOUGH_DF) if rank else 1.0
        )


class RegressionEstimator:
    """Starts from HT, and moves towards estimates that use more, as far as each clearly helps.

    Parameters in one of the `groups` move together, so that a factor's shares still sum to 1.
    `shares` repeats the moves of an earlier estimate.
    """

    def __init__(
        self,
        sample: Sample,
        design: SamplingVariance,
        calibrated: bool,
        solve: Solve,
        groups: Array,
        shares: tuple[Array, ...] = (),
    ) -> None:
        self._sample, self._design, self._calibrated = sample, design, calibrated
        self._solve, self._groups, self._given = solve, groups, shares
        self._needs_evidence = False

    def estimate(
        self, starts: list[Estimate], controls: Controls, predicted: Controls | None, shrinks: bool
    ) -> Estimate:
        """`starts` use no slopes: HT's estimate, then for a total N times the weighted mean.

        `predicted` ends in held-out predictions. No slope may be fitted to those, since what
        holding a unit out changes gives its own error away.
        """
        slopes = OptimalSlopes(controls, self._sample.mass, self._design, self._calibrated)
        found = self._estimate(starts, controls, slopes, shrinks, predicted)
        is_telling = self._design.sampling.steps and 2 * len(controls.totals) < self._design.df
        if is_telling and slopes.conflict > _CONFLICT:
            return replace(found, warning=_CONFLICTING)
        return found

    def _estimate(
        self,
        starts: list[Estimate],
        controls: Controls,
        slopes: OptimalSlopes,
        shrinks: bool,
        predicted: Controls | None,
    ) -> Estimate:
        is_whole = not slopes.shrinking and slopes.max_share == 1
        if is_whole or (not shrinks and self._design.df > slopes.rank + 1):
            estimate = self.finished(self._optimal(controls, slopes))
            # Unless it is a weighted mean of residuals, the slopes hold all of its leverage.
            return estimate if slopes.fixes_size else replace(estimate, held_out=estimate.influence)
        found = self.start(starts)
        if len(controls.totals) > 1:
            constant = controls.constant()
            by_size = OptimalSlopes(constant, self._sample.mass, self._design, self._calibrated)
            if by_size.rank:
                found = self._towards_optimal(found, constant, by_size)
            if predicted is None:
                found = self.moved(found, lambda: self._by_rows(controls, slopes.fixes_size))
        if predicted is not None:
            with suppress(ConvergenceError):
                found = self._from_prediction(predicted, found)
        return self.finished(self._towards_optimal(found, controls, slopes))

    def _from_prediction(self, controls: Controls, plain: Candidate) -> Candidate:
        """The prediction's total, plus the weighted sum of its errors: the difference estimator.

        It rests on more rows than these, so from here on only clear evidence moves the estimate.
        """
        mass, at = self._sample.mass, slice(-controls.predicted, None)
        weight = mass * (scale := controls.totals[0] / mass.sum())
        estimate, u, bread = self._solve(weight, controls.totals[at] - weight @ controls.z[:, at])
        b = np.zeros((len(controls.totals), controls.predicted))
        b[at], u = bread.T * scale, u * scale
        b[0] = mass @ (u - widened(controls.z, b)) / mass.sum()
        # The errors are held out already, so only their own mean hides any variance.
        blocks = [replace(block, power=0.5) for block in estimate.leverage]
        estimate = replace(estimate, leverage=blocks, shares=plain.estimate.shares)
        found = self._augmented(estimate, u, controls, b)
        self._needs_evidence = True
        return self.moved(self.as_candidate(found), lambda: plain)

    def start(self, starts: list[Estimate]) -> Candidate:
        found = self.as_candidate(starts[0])
        if len(starts) > 1:
            counts = self._counts_everyone(starts[1])
            found = self.moved(found, lambda: self.as_candidate(starts[1]), 1.0 - counts)
        return found

    def _counts_everyone(self, mean: Estimate) -> Array:
        """Which are the shares of all of a factor's levels, whose totals must sum to N."""
        members = self._groups[:, None] == np.unique(self._groups)
        is_whole = np.isclose(mean.theta @ members, 1, rtol=1e-9)
        for j in np.flatnonzero(is_whole):
            is_whole[j] = np.abs(mean.influence @ (members[:, j] * 1.0)).sum() < 1e-9
        return members @ is_whole

    def as_candidate(self, estimate: Estimate) -> Candidate:
        deviations = self._design.deviations(estimate.influence)
        return Candidate(estimate, deviations, deviations)

    def _towards_optimal(
        self, found: Candidate, controls: Controls, slopes: OptimalSlopes
    ) -> Candidate:
        if not slopes.max_share:
            return found
        return self.moved(
            found, lambda: self._optimal(controls, slopes), slopes.shrinking, slopes.max_share
        )

    def moved(
        self,
        first: Candidate,
        make: Callable[[], Candidate],
        shrinking: Array | float = 1.0,
        max_share: float = 1.0,
    ) -> Candidate:
        """Towards another candidate, by the share with the least held-out variance."""
        earlier = first.estimate.shares
        try:
            second = make()
            best = mixing.best_share(first.held_out, second.held_out, self._groups)
            shares = max_share * (1 - shrinking * (1 - best))
            shares = shares * self._varies(first) * self._evidence(first, second, best)
        except ConvergenceError:  # weights so extreme that the equation has no root would not help
            second, shares = first, np.zeros(len(self._groups))
        if self._given:
            shares = self._given[len(earlier)][self._groups]
        by_group = np.zeros(self._groups.max() + 1)
        by_group[self._groups] = shares
        found = self.mixed(first, second, shares)
        return found._replace(estimate=replace(found.estimate, shares=(*earlier, by_group)))

    def _evidence(self, first: Candidate, second: Candidate, best: Array) -> Array | float:
        """How far to believe the saving of variance that the `best` move shows."""
        if not self._needs_evidence:
            return 1.0
        after = first.held_out + best * (second.held_out - first.held_out)
        left, whole = (
            np.bincount(self._groups, column_products(d)) for d in (after, first.held_out)
        )
        saving = (1 - left / np.maximum(whole, 1e-300))[self._groups]
        return mixing.believed(saving, tuning.SAVING_ERROR**2 / self._design.effective_units)

    def _varies(self, found: Candidate) -> Array:
        """Not so a calibrated total, which must stay as it is."""
        pair = found.held_out, found.estimate.influence
        own, whole = (np.bincount(self._groups, column_products(d)) for d in pair)
        return (own > NEARLY_FIXED * whole)[self._groups]

    def mixed(self, first: Candidate, second: Candidate, shares: Array) -> Candidate:
        def blend(own: Array | float, other: Array | float) -> Array:
            return own * (1 - shares) + other * shares

        if (shares == 1).all() or not shares.any():
            return second if shares.any() else first
        estimate = mixing.mixed(first.estimate, second.estimate, self._sample, shares)
        if (own := first.estimate.solved_with) and (other := second.estimate.solved_with):
            ones, pair = np.ones((1, len(shares))), (own.weight, other.weight)
            weights = (widened(w[:, None], ones) if w.ndim == 1 else w for w in pair)
            solved = SolvingWeights(blend(*weights), blend(own.shift, other.shift))
            estimate = replace(estimate, solved_with=solved)
        return Candidate(
            estimate, blend(first.plain, second.plain), blend(first.held_out, second.held_out)
        )

    def finished(self, found: Candidate) -> Estimate:
        """Its variance is the held-out one, unless that is the smaller."""
        estimate, plain, held_out = found
        if held_out is plain:
            return estimate
        own, held = (np.bincount(self._groups, column_products(d)) for d in (plain, held_out))
        added = held_out * np.sqrt(np.maximum(held - own, 0) / (held + 1e-300))[self._groups]
        is_held = (held > own)[self._groups]
        error = SlopeError(gram(added, None), held_out * is_held + plain * ~is_held)
        return replace(estimate, slope_error=error)

    def _augmented(self, estimate: Estimate, u: Array, controls: Controls, b: Array) -> Estimate:
        """With C = z B, for B of shape (k, parameters)."""
        c = Augmentation(
            widened(controls.z, b),
            controls.totals @ b,
            b.T @ controls.square @ b,
            None if controls.cohort is None else widened(controls.cohort, b),
        )
        influence = (u - c.sample) * self._sample.mass[:, None]
        return replace(estimate, influence=influence, augmentation=c)

    def _optimal(self, controls: Controls, slopes: OptimalSlopes) -> Candidate:
        estimate, u, _ = self._solve(slopes.weight, 0.0)
        if slopes.scale != 1:  # the errors are scaled to N with the weights
            estimate = replace(estimate, influence=estimate.influence * slopes.scale)
            u = u * slopes.scale
        before = self._design.deviations(estimate.influence)
        b = gram(slopes.whitened, None, before)
        left = before - widened(slopes.whitened, b)
        # Deleting a unit moves the slopes, and with them both its residual and the correction.
        held_out = left / (1 - np.minimum(slopes.leverage, SOLE_LEVERAGE))[:, None]
        held_out = _unpredicted(held_out, before, left, slopes.leverage > SOLE_LEVERAGE)
        held_out *= 1 + slopes.pull[:, None]
        return Candidate(self._augmented(estimate, u, controls, slopes.basis @ b), left, held_out)

    def _by_rows(self, controls: Controls, fixes_size: bool) -> Candidate:
        """The slopes that Poisson sampling would choose, which rest on rows and not on PSUs."""
        z, mass, psu = controls.z, self._sample.mass, self._sample.psu
        fit = LeastSquares(z, np.abs(mass) * stable_odds(np.abs(mass), z.shape[1]))
        weight = mass + fit.weight * (z @ (fit.inverse @ (controls.totals - mass @ z)))
        estimate, u, _ = self._solve(weight, 0.0)
        b = fit.coefficients(u)
        left = u - widened(z, b)
        held_out = _unpredicted(fit.held_out(left, psu), u, left, fit.alone(psu))
        if fixes_size:
            b[0] += (level := mass @ left / mass.sum())
            held_out -= level
        estimate = self._augmented(estimate, u, controls, b)
        plain, held_out = map(
            self._design.deviations, (estimate.influence, held_out * weight[:, None])
        )
        return Candidate(estimate, plain, held_out)


def _unpredicted(held_out: Array, values: Array, residuals: Array, alone: Array) -> Array:
    """A unit that `alone` fixes a slope keeps its whole value, unless all others fit exactly."""
    if not alone.any():
        return held_out
    is_exact = column_products(residuals) <= _EXACT * column_products(values)
    is_exact &= np.count_nonzero(~alone) > 1
    kept = held_out * ~alone[:, None] + values * alone[:, None]
    return kept * ~is_exact + held_out * is_exact
