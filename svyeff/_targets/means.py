"""Means and proportions:  U = y - theta."""

from dataclasses import dataclass

import numpy as np

from svyeff._base import Array, Sample, tidy
from svyeff._base.joining import side_by_side
from svyeff._base.pieces import pieces
from svyeff._base.sizes import MAX_COLUMNS, refuse_too_large
from svyeff._base.tall import Unbuilt
from svyeff._design.design import Design
from svyeff._expressions import spelling
from svyeff._expressions.tree import Node
from svyeff._inference.proportions import Counts
from svyeff._models.equation_model import Equations
from svyeff._targets.descriptive import Descriptive
from svyeff._targets.setup import Setup, in_whole_sample


class MeanEquations(Equations):
    is_category: Array

    def __init__(self, names: list[str], y: Array, is_category: Array | None = None) -> None:
        self.names, self.y = names, y
        self.is_category = np.zeros(len(names), bool) if is_category is None else is_category

    def counts(self, sample: Sample, fractions: Array) -> Counts:
        return self.counted(sample.w, fractions)

    def counted(self, w: Array, fractions: Array) -> Counts:
        rows, events = np.full(len(self.names), float(len(w))), np.full(len(self.names), np.nan)
        if not self.is_category.any():
            return Counts(rows, events, events, events)
        events[self.is_category] = self.y.sum(axis=0)[self.is_category]
        with np.errstate(divide="ignore"):
            kish = w.sum() ** 2 / (w**2 @ (1 - fractions))
        return Counts(rows, events, np.where(self.is_category, kish, np.nan), rows * np.nan)

    def values(self, theta: Array) -> Array:
        return self.y - theta

    def denominators(self) -> Array:
        return np.broadcast_to(1.0, (len(self.y), 1))

    def solve(
        self, weight: Array, shift: Array | float, start: Array | None
    ) -> tuple[Array, Array]:
        # Measuring from a data value makes the mean of a constant exact.
        first, total = np.asarray(self.y[:1])[0], weight.sum()
        parts = [slice(None)] if isinstance(self.y, Unbuilt) else pieces(*self.y.shape)
        sums = sum(weight[piece] @ (self.y[piece] - first) for piece in parts)
        return first + (sums + shift) / total, total * np.eye(len(first))

    def responses(self, theta: Array) -> Array:
        return self.y


@dataclass(kw_only=True)
class Mean(Descriptive):
    formula: str
    noun = "Means"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.read(self.formula)

    def equations(self, setup: Setup) -> tuple[str, Equations]:
        return f"{self.noun}: {self.formula}", self.means(setup)

    def means(self, setup: Setup) -> MeanEquations:
        parts = [self.variables(setup, [node]) for node in self.study]
        names, flags, levels = [name for own, _ in parts for name in own], [], []
        refuse_too_large(
            "The formula",
            len(names),
            len(setup.table),
            MAX_COLUMNS,
            is_built=False,
        )
        for node, (own, y) in zip(self.study, parts, strict=True):
            prefix = f"{spelling.label(node, setup.table.columns)}["
            is_labels = own[0].startswith(prefix)
            levels += [name[len(prefix) : -1] if is_labels else "" for name in own]
            flags += [is_labels or _is_flag(setup, node, y, self.call.design)] * len(own)
        y = side_by_side([y for _, y in parts])
        means = MeanEquations(names, y, np.array(flags))
        means.levels = levels
        means.groups = np.repeat(np.arange(len(parts)), [len(own) for own, _ in parts])
        return means


def _is_flag(setup: Setup, node: Node, y: Array, parent: Design) -> bool:
    """Only 0 and 1. An income can be 0 throughout a domain, so other rows are looked at too.

    The domains of `by=` all get the answer that their `parent` would.
    """
    if not (np.isin(y[:50], (0, 1)).all() and ((y == 0) | (y == 1)).all()):
        return False
    whole = None if setup.sampling.rows is None else in_whole_sample(setup, node)
    if whole is None or tidy.is_labels(whole):
        return True
    whole, w = tidy.floats(whole), setup.sampling.weights
    if setup.design.inside is not parent.inside:
        y = whole[parent.within(w != 0)[slice(None) if len(whole) == len(w) else w != 0]]
        y = y[~np.isnan(y)]
    seen = y if y.min() < y.max() else np.nan_to_num(whole)
    return bool(((seen == 0) | (seen == 1)).all())
