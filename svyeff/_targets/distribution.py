"""A distribution function at some cuts:  U = 1(y <= cut) - theta."""

from dataclasses import dataclass

import numpy as np

from svyeff._base import Array
from svyeff._base.joining import looked_up, side_by_side
from svyeff._base.sizes import refuse_too_large
from svyeff._models.equation_model import Equations
from svyeff._targets.means import Mean, MeanEquations
from svyeff._targets.setup import Setup


@dataclass(kw_only=True)
class SharesUpTo(Mean):
    cuts: Array  # distinct, in any order

    def equations(self, setup: Setup) -> tuple[str, Equations]:
        variables, values = self.variables(setup, self.study, labels_allowed=False)
        refuse_too_large("values", len(self.cuts) * len(variables), len(values), is_built=False)
        order = np.argsort(self.cuts)
        is_up_to = np.arange(len(order) + 1)[:, None] <= np.argsort(order)  # by a row's bin
        parts = (looked_up(is_up_to * 1.0, _bins(y, self.cuts[order])) for y in values.T)
        names = [f"F({cut:.15g})" for cut in self.cuts]
        if len(variables) > 1:
            names = [f"{variable}: {name}" for variable in variables for name in names]
        shares = MeanEquations(names, side_by_side(list(parts)), np.ones(len(names), dtype=bool))
        shares.groups = np.repeat(np.arange(len(variables)), len(self.cuts))
        return f"Distribution function: {self.formula}", shares


def _bins(y: Array, cuts: Array) -> Array:
    """How many cuts lie below each value. A single-precision 0.3 is the 0.3 that a user types."""
    is_single = (y[:1000].astype(np.float32) == y[:1000]).all() and (y != np.round(y)).any()
    return np.searchsorted(cuts.astype(np.float32) if is_single else cuts, y)
