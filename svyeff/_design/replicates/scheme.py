"""Replicate weights, held as multipliers of the sampling weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from svyeff._base import Array, Messages, SvyeffError, quoted, require_choice
from svyeff._base.pieces import pieces
from svyeff._design.replicates.multipliers import Multipliers, UnitMultipliers

_LEFT = 1e-10  # R's qr() counts a column if the earlier ones leave this share of its square

_TYPES = {
    name.lower(): name for name in ("bootstrap", "JK1", "JKn", "JK2", "BRR", "Fay", "other")
} | dict.fromkeys(
    ("successive-difference", "successive_difference", "sdr", "acs"), "successive-difference"
)


@dataclass(frozen=True)
class Replicates:
    """A replication scheme: variance = the sum of scale * squared deviation."""

    kind: str
    multipliers: Multipliers
    scales: Array
    weights: Array
    mse: bool = False  # deviations from the estimate, not the replicates' mean
    fixed_df: int | None = None
    supplied: bool = False
    _ranks: dict[bytes, int] = field(default_factory=dict, compare=False)

    def __len__(self) -> int:
        return len(self.scales)

    def df(self, rows: Array | None) -> int:
        """The rank of the replicate weights on these rows, less one, as in R."""
        if self.fixed_df is not None:
            return self.fixed_df
        key = b"" if rows is None else rows.tobytes()
        if key not in self._ranks:
            self._ranks.clear()
            self._ranks[key] = self.each_df(
                [np.arange(len(self.weights)) if rows is None else rows]
            )[0]
        return self._ranks[key]

    def each_df(self, domains: Sequence[Array]) -> list[int]:
        """The same for several sets of rows. A few rows are enough to show a full rank."""
        if self.fixed_df is not None:
            return [self.fixed_df] * len(domains)
        if isinstance(made := self.multipliers, UnitMultipliers) and made.stage.unit is not None:
            return [_rank_in_order(square) - 1 for square in self._squares(made, domains)]
        count, found = len(self), dict[int, int]()
        for is_spread in (False, True):  # the first rows are the quickest to read
            some = {
                j: rows[:: max(len(rows) // (2 * count), 1)] if is_spread else rows[: 2 * count]
                for j, rows in enumerate(domains)
                if j not in found
            }
            cuts = np.cumsum([*map(len, some.values())])[:-1]
            blocks = np.hsplit(self._on(np.concatenate([*some.values()])), cuts) if some else []
            for j, block in zip(some, blocks, strict=True):
                share = block.shape[1] / len(domains[j])
                if _is_full(square := block @ block.T, _LEFT * 100 / share):
                    found[j] = count
                elif share == 1:
                    found[j] = _rank_in_order(square)
        for j in set(range(len(domains))) - set(found):
            parts = (self._on(domains[j][piece]) for piece in pieces(len(domains[j]), 2))
            found[j] = _rank_in_order(sum((p @ p.T for p in parts), np.zeros((count, count))))
        return [found[j] - 1 for j in range(len(domains))]

    def _on(self, rows: Array) -> Array:
        return self.multipliers.weights(len(self), self.weights, rows)

    def _squares(self, made: UnitMultipliers, domains: Sequence[Array]) -> Iterator[Array]:
        factors = np.array([made.factors(r) for r in range(len(self))])
        for rows in domains:
            sizes = np.bincount(made.stage.units(rows), self.weights[rows] ** 2, factors.shape[1])
            block = factors[:, sizes > 0] * np.sqrt(sizes[sizes > 0])
            yield block @ block.T

    def deviations(self, replicated: Array, estimate: Array) -> Array:
        """Rows whose cross-product is the covariance. Failed replicates are NaN."""
        good = np.isfinite(replicated.sum(axis=1))
        used = good & (self.scales > 0)
        if not used.any():
            return np.zeros_like(replicated)
        centre = estimate if self.mse else replicated[used].mean(axis=0)
        scales = self.scales * self.scales.sum() / self.scales[good].sum()
        return np.where(good[:, None], replicated - centre, 0) * np.sqrt(scales)[:, None]


def _is_full(square: Array, least: float) -> bool:
    try:
        return bool((np.diag(np.linalg.cholesky(square)) ** 2 > least * np.diag(square)).all())
    except np.linalg.LinAlgError:
        return False


def _rank_in_order(square: Array) -> int:
    factor = np.zeros_like(square)
    rank = 0
    for column in range(len(square)):
        left = square[column] - factor[:rank, column] @ factor[:rank]
        if left[column] > _LEFT * square[column, column]:
            factor[rank] = left / np.sqrt(left[column])
            rank += 1
    return rank


def replicate_type(name: Any) -> str:
    if name is None:
        raise SvyeffError(
            "Replicate weights need rep_type, which sets their scale: one of "
            f"{quoted(dict.fromkeys(_TYPES.values()), 9)}."
        )
    if str(name).lower() not in _TYPES:
        require_choice("rep_type", name, list(dict.fromkeys(_TYPES.values())))
    return _TYPES[name.lower()]


def fay_scale(rho: float | None, count: int) -> float:
    if rho is None or not 0 <= rho < 1:
        raise SvyeffError(f"Fay's method needs rho, at least 0 and below 1 (often 0.5), not {rho}.")
    return 1 / (count * (1 - rho) ** 2)


def centres_at_estimate(name: Any, mse: bool | None, messages: Messages) -> bool:
    is_acs = str(name).lower() == "acs"
    if is_acs and mse is not None and not mse:
        messages.warn(
            "The American Community Survey measures deviations from the estimate, so with "
            "mse=False the standard errors are below its own. Leave mse out."
        )
    return is_acs if mse is None else mse


def supplied_scales(
    kind: str, count: int, scale: float | None, rscales: Any, rho: float | None
) -> Array:
    """Each replicate's multiplier in the variance."""
    if kind == "JKn" and rscales is None:
        raise SvyeffError(
            "rep_type='JKn' needs rscales: (n - 1) / n for each replicate, where n "
            "counts the PSUs of its stratum."
        )
    if kind == "other" and scale is None and rscales is None:
        raise SvyeffError("rep_type='other' needs scale, rscales, or both.")
    if rho is not None and kind != "Fay":
        raise SvyeffError(f"rho belongs to rep_type='Fay', not {kind!r}. Remove one.")
    if scale is not None and rho is not None and not np.isclose(scale, fay_scale(rho, count), 1e-3):
        raise SvyeffError(f"scale={scale:g} does not go with rho={rho:g}. Give one of them.")
    if scale is None and kind == "Fay":
        scale = fay_scale(rho, count)
    elif scale is None:
        scale = {
            "bootstrap": 1 / (count - 1),
            "JK1": (count - 1) / count,
            "BRR": 1 / count,
            "successive-difference": 4 / count,
        }.get(kind, 1.0)
    scales = scale * np.ravel(np.asarray(1.0 if rscales is None else rscales, float))
    if len(scales) not in (1, count) or not (np.isfinite(scales) & (scales >= 0)).all():
        raise SvyeffError(
            f"scale and rscales must not be negative, and rscales needs 1 or {count} "
            "values, one for each replicate."
        )
    return np.zeros(count) + scales
