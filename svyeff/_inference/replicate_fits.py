"""Covariance by refitting everything, weight model included, on each replicate."""

from functools import partial

import numpy as np

from svyeff._base import Array, ConvergenceError, Messages, Sample, SvyeffError
from svyeff._base.parallel import run_tasks
from svyeff._design.replicates.scheme import Replicates
from svyeff._design.variance import Sampling
from svyeff._inference.estimate import Estimate
from svyeff._inference.leverage import jackknife_factor
from svyeff._inference.procedure import Procedure

_MAX_FAILURES = 0.25
_TRACE = 1e-6  # a weight that decides only what no other row speaks to
MANY_ROWS = 50_000  # from here on refits are slow, and one Newton step is nearly always as good
_CHECKED = 4  # replicates that are refitted all the same
_CLOSE = 0.1  # of their distance from the estimate; mostly noise, which adds only its square


class ReplicateFits:
    """HT's, the anchor's and the method's theta side by side, with a row for each replicate."""

    def __init__(
        self,
        procedure: Procedure,
        ht_procedure: Procedure,
        sample: Sample,
        scheme: Replicates,
        sampling: Sampling,
    ) -> None:
        self._procedure, self._ht_procedure, self._sample = procedure, ht_procedure, sample
        self._scheme, self._sampling = scheme, sampling

    def _one(self, procedure: Procedure, start: Array, least: float, replicate: int) -> Array:
        freq = self._sampling.multipliers(self._scheme, replicate, self._sampling.rows)
        if np.isnan(freq[0]):
            return np.full(3 * len(start), np.nan)
        if not freq.any():
            is_zero = procedure.model.sums_rows and procedure.method.uses_weights
            return np.full(3 * len(start), 0.0 if is_zero else np.nan)
        return procedure.replicate(self._sample, start, np.where(freq == 0, least, freq))

    def _refitted(
        self, procedure: Procedure, tasks: Array, start: Array, least: float = 0.0
    ) -> Array:
        """These replicates' thetas. A row that a replicate omits counts `least` times."""
        if not len(tasks):
            return np.zeros((0, 3 * len(start)))
        work = partial(self._one, procedure, start, least)
        fits = run_tasks(work, tasks.tolist(), "replicates", procedure.n_jobs, procedure.progress)
        return np.array(list(fits))

    def _without_refits(self, estimates: list[Estimate], messages: Messages) -> Array:
        """NaN for the replicates that need a refit."""
        (ht, *others), procedure, count = estimates, self._procedure, len(self._scheme)
        totals = partial(self._sampling.replicate_totals, self._scheme)
        unknown, by_others = np.full((count, len(ht.theta)), np.nan), {}
        if others := [estimate for estimate in others if estimate is not ht]:
            refits = procedure.model.refits_replicates
            if refits and (len(self._sample) < MANY_ROWS or count <= 2 * _CHECKED):
                return np.tile(unknown, 3)
            ones, mass = np.ones(len(self._sample)), self._sample.mass
            factors = 1.0 if refits else jackknife_factor(1 - totals(mass[:, None]) / mass.sum())
            for e in others:  # a weighted mean moves further in a replicate that holds less weight
                step = totals(e.influence) - ones @ e.influence
                by_others[id(e)] = e.theta + step * (factors if e.held_out is None else 1.0)
            if refits:
                if not self._agrees_with_refits(estimates, by_others):
                    return np.tile(unknown, 3)
                agrees = f"which agrees with {_CHECKED} full refits"
                messages.note(f"Each replicate takes one Newton step, {agrees}.")
        by_ht = procedure.model.reweighted(self._sample, ht, totals)
        if by_ht is None and others:
            refitted = self._refitted(self._ht_procedure, np.arange(count), ht.theta)
            by_ht = refitted[:, : len(ht.theta)]
        return np.hstack(
            [by_others.get(id(e), unknown if by_ht is None else by_ht) for e in estimates]
        )

    def _agrees_with_refits(self, estimates: list[Estimate], stepped: dict[int, Array]) -> bool:
        """In the replicates that move furthest, where one step is at its worst."""
        places = [j for j, estimate in enumerate(estimates) if id(estimate) in stepped]
        moves = np.hstack([stepped[id(estimates[j])] - estimates[j].theta for j in places])
        if not np.isfinite(moves).all():
            return False
        usual = np.sqrt(np.mean(moves**2, axis=0)) + 1e-300
        chosen = np.argsort(np.linalg.norm(moves / usual, axis=1))[-_CHECKED:]
        refits = np.hsplit(self._refitted(self._procedure, chosen, estimates[0].theta), 3)
        gaps = np.hstack([refits[j] - estimates[j].theta for j in places]) - moves[chosen]
        size = np.maximum(usual, np.sqrt(np.mean(moves[chosen] ** 2, axis=0)))
        return bool((np.sqrt(np.mean(gaps**2, axis=0)) <= _CLOSE * size).all())

    def thetas(self, estimates: list[Estimate], messages: Messages) -> tuple[Array, Array]:
        """Those of the three estimates, and their deviations."""
        scheme, sampling, model = self._scheme, self._sampling, self._procedure.model
        count, start = len(scheme), estimates[0].theta
        if unrepeatable := sampling.unrepeatable(scheme):
            lost = sum(np.isnan(sampling.multipliers(scheme, r)[0]) for r in range(count))
            if lost > _MAX_FAILURES * count:
                raise SvyeffError(unrepeatable)
            messages.warn(unrepeatable)
        values = self._without_refits(estimates, messages)
        if model.refits_replicates or len({*map(id, estimates)}) == 1:
            values[_failed(values)] = self._refitted(self._procedure, _failed(values), start)
        if len(failed := _failed(values)) > _MAX_FAILURES * count and model.coefficients:
            messages.warn(
                f"{len(failed)} of {count} replicates leave some coefficient without data, as when "
                "a level lies in very few PSUs. The rows that they omit settled it, so its "
                "standard error is unreliable. Merge rare levels.",
                "thin replicates",
            )
            values[failed] = self._refitted(self._procedure, failed, start, _TRACE)
        if not are_enough(len(_failed(values)), count, messages, bool(model.coefficients)):
            return values, values * np.nan
        thetas = [estimate.theta for estimate in estimates]
        values = np.hstack(list(map(model.straightened, thetas, np.hsplit(values, 3))))
        return values, scheme.deviations(values, np.concatenate(thetas))


def _failed(values: Array) -> Array:
    return np.flatnonzero(np.isnan(values).any(axis=1))


def are_enough(failed: int, count: int, messages: Messages, is_regression: bool = False) -> bool:
    """Whether the replicates that did not fail give standard errors."""
    text = f"{failed} of {count} replicates could not be fitted"
    if failed > _MAX_FAILURES * count:
        text += ", as when a level or a domain lies in very few PSUs"
        if is_regression:
            raise ConvergenceError(
                f"{text}. Simplify the model, merge rare levels, or use cov_type='adjusted'."
            )
        messages.warn(f"{text}, so the standard errors are NaN.", "no replicates")
    elif failed:
        messages.warn(
            f"{text}. The others were scaled up, so standard errors may be low.",
            "failed replicates",
        )
    return failed <= _MAX_FAILURES * count
