"""Makes replicate weights from a design's first stage."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

from svyeff._base import Array, SvyeffError, quoted, require_choice
from svyeff._design.adjustments.steps import per_unit
from svyeff._design.replicates.multipliers import UnitMultipliers
from svyeff._design.replicates.scheme import Replicates, fay_scale, replicate_type
from svyeff._design.stages import Stage
from svyeff._design.variance import Sampling

_MAX_JACKKNIFE_REPLICATES = 20_000


@dataclass(frozen=True)
class _Bootstrap(UnitMultipliers):
    """Rao and Wu's rescaled bootstrap."""

    spread: Array
    seed: int

    def factors(self, replicate: int) -> Array:
        rng = np.random.default_rng([self.seed, replicate])
        stage = self.stage
        order = np.argsort(stage.stratum, kind="stable")
        drawn_from = np.repeat(np.arange(len(stage.size)), stage.size - 1)
        starts = np.cumsum(stage.size) - stage.size
        picks = order[starts[drawn_from] + rng.integers(stage.size[drawn_from])]
        size = stage.size[stage.stratum]
        counts = np.bincount(picks, minlength=len(order)) * size / np.maximum(size - 1, 1)
        factors = np.where(size > 1, 1 + self.spread * (counts - 1), 1)
        if not stage.own_probs:
            return factors
        # Unequal spreads would let the size vary, and it was fixed.
        sharing = factors * (1 - stage.fraction)
        excess = per_unit(*(np.bincount(stage.stratum, v) for v in (factors - 1, sharing)))
        return np.maximum(factors - sharing * excess[stage.stratum], 0)


@dataclass(frozen=True)
class _Independent(UnitMultipliers):
    """The bootstrap of Poisson sampling, in which each unit has its own count."""

    spread: Array
    seed: int

    def factors(self, replicate: int) -> Array:
        counts = np.random.default_rng([self.seed, replicate]).poisson(size=len(self.spread))
        return 1 + self.spread * (counts - 1)


@dataclass(frozen=True)
class _Jackknife(UnitMultipliers):
    deleted: Array
    sharing: Array  # each unit's part in making up for a deleted one of its stratum

    def factors(self, replicate: int) -> Array:
        stage, unit = self.stage, self.deleted[replicate]
        sharing = self.sharing * (stage.stratum == stage.stratum[unit])
        sharing[unit] = 0
        factors = 1 + sharing / (sharing.sum() or 1)
        factors[unit] = 0
        return factors


@dataclass(frozen=True)
class _HalfSamples(UnitMultipliers):
    signs: Array  # (replicates, strata)
    side: Array  # of each unit within its stratum, times 1 - rho

    def factors(self, replicate: int) -> Array:
        return 1 + self.signs[replicate][self.stage.stratum] * self.side


def _unit_scales(sampling: Sampling) -> tuple[Stage, Array]:
    """The first stage, and its multipliers without the factor n / (n - 1)."""
    stage = sampling.stages[0]
    if sampling.joint is not None:
        raise SvyeffError(
            "Replicates and the bootstrap cannot be made from joint_probs. Use the default "
            "cov_type, or give about='population' in place of joint_probs."
        )
    if sampling.lonely_psu == "adjust" and stage.lonely().any():
        raise SvyeffError(
            "Replicates cannot be made for a lonely PSU under lonely_psu='adjust'. "
            "Use 'average', 'remove' or 'certainty', or merge the stratum."
        )
    if sampling.is_uncentred(stage):
        return stage, 1 - stage.fraction
    size = _counted(stage)[stage.stratum]
    return stage, sampling.scales[0] * (size - 1) / size


def _counted(stage: Stage) -> Array:
    """The n of each stratum's n / (n - 1)."""
    return np.maximum(stage.uncertain, 1) if stage.own_probs else stage.size


def bootstrap(sampling: Sampling, count: int, seed: int, mse: bool = False) -> Replicates:
    stage, scales = _unit_scales(sampling)
    spread = np.sqrt(scales / max(scales.max(), 1))
    draw = (_Independent if sampling.is_uncentred(stage) else _Bootstrap)(stage, spread, seed)
    scale = max(scales.max(), 1) / (count - 1)
    return Replicates("bootstrap", draw, np.full(count, scale), sampling.drawn_weights, mse)


def jackknife(sampling: Sampling, kind: str, mse: bool) -> Replicates:
    stage, scales = _unit_scales(sampling)
    if kind == "JK1" and len(stage.size) > 1:
        raise SvyeffError("JK1 ignores strata, and this design has them. Use 'JKn'.")
    deleted = np.flatnonzero(scales > 1e-7)
    if not 0 < len(deleted) <= _MAX_JACKKNIFE_REPLICATES:
        raise SvyeffError(
            f"The jackknife would have {len(deleted):,} replicates, and it needs from 1 "
            f"to {_MAX_JACKKNIFE_REPLICATES:,}. Use 'bootstrap' or linearization."
        )
    sharing, size = np.ones(len(scales)), _counted(stage)[stage.stratum[deleted]]
    if sampling.is_uncentred(stage):  # nothing takes its place, so the replicates' mean is off
        sharing, size, mse = 0 * sharing, size * np.inf, True
    elif stage.own_probs:
        sharing = 1 - stage.fraction
    deleting = _Jackknife(stage, deleted, sharing)
    return Replicates(kind, deleting, scales[deleted] * (1 - 1 / size), sampling.drawn_weights, mse)


def half_samples(sampling: Sampling, kind: str, rho: float, mse: bool) -> Replicates:
    stage, scales = _unit_scales(sampling)
    if sampling.is_uncentred(stage):
        raise SvyeffError(f"{kind} does not go with fixed_size=False. Use 'JK1' or 'bootstrap'.")
    if stage.own_probs:  # Hajek's variance, for two units
        scales = 2 / np.bincount(stage.stratum, 1 / np.maximum(scales, 1e-300))[stage.stratum]
    if (stage.size != 2).any():
        others = quoted(np.asarray(stage.labels)[stage.size != 2])
        raise SvyeffError(
            f"{kind} needs two PSUs in every stratum, unlike stratum {others}. Use "
            "'JKn' or 'bootstrap'."
        )
    count = 1 << len(stage.size).bit_length()
    scale = fay_scale(rho, count)
    side = np.ones(len(stage.stratum))
    side[np.argsort(stage.stratum, kind="stable")[::2]] = -1
    signs = hadamard(count, dtype=np.int8)[:, 1:]
    halves = _HalfSamples(stage, signs, side * (1 - rho) * np.sqrt(scales))
    return Replicates(kind, halves, np.full(count, scale), sampling.drawn_weights, mse)


def make(
    sampling: Sampling, name: str | None, count: int, rho: float, mse: bool, seed: int
) -> Replicates:
    stratified = len(sampling.stages[0].size) > 1
    kind = replicate_type(name or ("JKn" if stratified else "JK1"))
    require_choice("rep_type", kind, ("JKn", "JK1", "bootstrap", "BRR", "Fay"))
    if kind == "bootstrap":
        return bootstrap(sampling, count, seed, mse)
    if kind in ("BRR", "Fay"):
        return half_samples(sampling, kind, rho if kind == "Fay" else 0.0, mse)
    return jackknife(sampling, kind, mse)
