"""Replicate weights, held as multipliers of the sampling weights."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from svyeff._base import Array, Messages, SvyeffError, listing, require_choice
from svyeff._base.arrays import pieces

_TYPES = {
    name.lower(): name for name in ("bootstrap", "JK1", "JKn", "JK2", "BRR", "Fay", "other")
} | dict.fromkeys(
    ("successive-difference", "successive_difference", "sdr", "acs"), "successive-difference"
)


@dataclass(frozen=True)
class Replicates:
    """A replication scheme: variance = the sum of scale * squared deviation."""

    kind: str
    multipliers: Callable[[int], Array]  # for every row, in one replicate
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
            self._ranks[key] = self._rank(slice(None) if rows is None else rows)
        return self._ranks[key] - 1

    def _rank(self, rows: Array | slice) -> int:
        weights = self.weights[rows]
        columns = np.array([self.multipliers(r)[rows] for r in range(len(self))])
        square = np.zeros((len(self),) * 2)
        for piece in pieces(len(weights), len(self)):
            block = columns[:, piece] * weights[piece]
            square += block @ block.T
        return _rank_in_order(square)

    def deviations(self, replicated: Array, estimate: Array) -> Array:
        """Rows whose cross-product is the covariance. Failed replicates are NaN."""
        good = np.isfinite(replicated.sum(axis=1))
        used = good & (self.scales > 0)
        if not used.any():
            return np.zeros_like(replicated)
        centre = estimate if self.mse else replicated[used].mean(axis=0)
        scales = self.scales * self.scales.sum() / self.scales[good].sum()
        return np.where(good[:, None], replicated - centre, 0) * np.sqrt(scales)[:, None]


def _rank_in_order(square: Array) -> int:
    """Count columns that the earlier ones leave 1e-5 of: the rule of R's qr()."""
    factor = np.zeros_like(square)
    rank = 0
    for column in range(len(square)):
        left = square[column] - factor[:rank, column] @ factor[:rank]
        if left[column] > 1e-10 * square[column, column]:
            factor[rank] = left / np.sqrt(left[column])
            rank += 1
    return rank


def replicate_type(name: Any) -> str:
    if name is None:
        raise SvyeffError(
            "Replicate weights need rep_type, which sets their scale: one of "
            f"{listing(dict.fromkeys(_TYPES.values()), 9)}."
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
