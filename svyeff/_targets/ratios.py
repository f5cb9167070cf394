"""Ratios of totals:  U = top - theta * bottom."""

from dataclasses import dataclass

import numpy as np

from svyeff._base import Array, ConvergenceError, Sample
from svyeff._base.joining import widened
from svyeff._inference.proportions import Counts
from svyeff._models.equation_model import Equations
from svyeff._targets.descriptive import Descriptive
from svyeff._targets.setup import Setup


class RatioEquations(Equations):
    given_levels: tuple[Array, Array]  # for a table's shares of a row: each row's, and each cell's

    def __init__(
        self, names: list[str], top: Array, bottom: Array, sizes: Array, are_shares: bool = False
    ) -> None:
        """`sizes` has the absolute values of `bottom`."""
        self.names, self.top, self.bottom, self._sizes = names, top, bottom, sizes
        self.among = bottom if are_shares else None

    def counts(self, sample: Sample, fractions: Array) -> Counts:
        if self.among is None:
            return super().counts(sample, fractions)
        rows = self.bottom.sum(axis=0)
        with np.errstate(divide="ignore"):
            kish = (sample.w @ self.bottom) ** 2 / ((sample.w**2 * (1 - fractions)) @ self.bottom)
        return Counts(rows, self.top.sum(axis=0), kish, rows * np.nan)

    def values(self, theta: Array) -> Array:
        return self.top - theta * self.bottom

    def denominators(self) -> Array:
        return self.bottom

    def denominator_sizes(self) -> Array:
        return self._sizes

    def solve(
        self, weight: Array, shift: Array | float, start: Array | None
    ) -> tuple[Array, Array]:
        totals = weight @ self.bottom
        if (zero := np.abs(totals) <= 1e-12 * (np.abs(weight) @ self._sizes)).any():
            raise ConvergenceError(self._undefined(int(zero.argmax())))
        return (weight @ self.top + shift) / totals, np.diag(totals)

    def _undefined(self, column: int) -> str:
        return (
            f"The denominator of {self.names[column]!r} totals zero in these rows, so the ratio "
            "is undefined. Choose another denominator or domain."
        )


@dataclass(kw_only=True)
class Ratio(Descriptive):
    numerator: str
    denominator: str

    def __post_init__(self) -> None:
        super().__post_init__()
        self.parts = self.read(self.numerator), self.read(self.denominator)

    def equations(self, setup: Setup) -> tuple[str, Equations]:
        (tops, above), (bottoms, below) = (self.variables(setup, part) for part in self.parts)
        names = [f"{a}/{b}" for b in bottoms for a in tops]
        each_top, each_bottom = (
            np.arange(len(names)) % len(tops),
            np.arange(len(names)) // len(tops),
        )
        spread = np.eye(len(bottoms))[:, each_bottom]
        bottom, sizes = (widened(each, spread) for each in (below, np.abs(below)))
        ratios = RatioEquations(names, above[:, each_top], bottom, sizes)
        # A factor's levels go together, so that their ratios still add up.
        pairs = [(a.split("[")[0], b) for b in bottoms for a in tops]
        ratios.groups = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
        return f"Ratios: {self.numerator} over {self.denominator}", ratios
