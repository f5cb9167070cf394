"""Direct standardization: the means in some cells, averaged as in a reference population."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from svyeff._base import Array, Sample, SvyeffError, TooFewRows, quoted
from svyeff._base.joining import by_group, looked_up
from svyeff._base.tall import Unbuilt
from svyeff._design.adjustments.known_totals import read_totals
from svyeff._design.adjustments.margins import ROUNDED_SHARES, UnmatchedCells, match
from svyeff._inference.estimate import Estimate
from svyeff._inference.proportions import Counts
from svyeff._models.equation_model import Equations
from svyeff._targets.means import Mean, MeanEquations
from svyeff._targets.ratios import RatioEquations
from svyeff._targets.setup import Setup
from svyeff.results.fit import Context


class CellMeans(RatioEquations):
    """theta has each variable's mean in each cell."""

    def __init__(self, means: MeanEquations, cell: Array, shares: Array) -> None:
        count, cells = len(means.names), len(shares)
        inside = looked_up(np.tile(np.eye(cells), count), cell)
        top = by_group(means.y, cell, cells)[
            :, np.arange(count * cells).reshape(cells, -1).T.ravel()
        ]
        top = top if isinstance(inside, Unbuilt) else np.array(top)
        super().__init__(means.names, top, inside, inside)
        self.mapping = np.kron(np.eye(len(means.names)), shares)
        assert means.groups is not None
        self.groups, self.is_category = np.repeat(means.groups, len(shares)), means.is_category
        self._means, self._cell, self._shares = means, cell, shares

    def counts(self, sample: Sample, fractions: Array) -> Counts:
        factors = self._shares / np.bincount(self._cell, sample.w)
        return self._means.counted(sample.w * factors[self._cell], fractions)

    def _undefined(self, column: int) -> str:
        return "A level of the standardizing variable has no weight. Merge it with another."


@dataclass(kw_only=True)
class Standardized(Mean):
    reference: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self.known, *others = read_totals(self.reference, self.call.design.data.columns)
        if others or not 0 < len(self.known.cells[0]) == len(self.known.variables):
            raise SvyeffError(
                "standardize takes one table of a reference population's counts or shares, such "
                "as {'age_group': {'young': 0.6, 'old': 0.4}}. For two variables use the key 'a:b'."
            )
        self.others = list(self.known.variables)
        total = float(self.known.values.sum())
        if (self.known.values < 1).all() and abs(total - 1) > ROUNDED_SHARES:
            raise SvyeffError(
                f"The reference shares of {self.known.name!r} sum to {total:.4g}. Correct them, "
                "or for a part of the reference population divide them by their sum."
            )

    def build_model(self, setup: Setup) -> tuple[Context, Estimate]:
        context, ht = super().build_model(setup)
        shares = self.known.values / self.known.values.sum()
        words = ", ".join(
            f"{share:.4g}"
            for _, share in sorted(zip(map(str, self.known.cells), shares, strict=True))
        )
        return replace(context, standard=f"the reference shares {words}"), ht

    def equations(self, setup: Setup) -> tuple[str, Equations]:
        used = setup.sampling.on_every_row(np.ones((len(setup.table), 1)))[:, 0] > 0
        try:
            margin = match(self.known, setup.design.source, used, self.call.scope, setup.messages)
        except UnmatchedCells as error:
            raise TooFewRows(_unmatched(error)) from None
        except SvyeffError as error:
            raise TooFewRows(f"These rows cannot be standardized. {error}") from None
        shares = margin.totals / margin.totals.sum()
        parts = (f"{cell} {share:.3g}" for cell, share in zip(margin.cells, shares, strict=True))
        setup.messages.note(f"The reference population has the shares {'; '.join(parts)}.")
        cells = CellMeans(self.means(setup), margin.codes[used], shares)
        return f"Means, standardized by {margin.name}: {self.formula}", cells


def _unmatched(error: UnmatchedCells) -> str:
    text = "These rows cannot be standardized."
    if not error.unsampled:
        return (
            f"{text} They have {quoted(error.uncounted)}, which the reference lacks. Leave those "
            "rows out with design.subset(), or add their share."
        )
    if not error.uncounted:
        return (
            f"{text} The reference has {quoted(error.unsampled)}, but no row does. Merge that "
            "level with another, and keep the standardizing variable out of by=."
        )
    return f"{text} {error}"
