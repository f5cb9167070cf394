"""Tables of counts or shares: totals, means or ratios of the cells' indicators."""

import copy
import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Literal, get_args

import numpy as np

from svyeff._base import labels, require_choice, tidy
from svyeff._base.arrays import rows_of_groups
from svyeff._base.joining import looked_up
from svyeff._base.sizes import refuse_too_large
from svyeff._design.design import Design
from svyeff._formula.factor import Variable
from svyeff._inference.parameters import Parameters
from svyeff._inference.solution import Solution
from svyeff._models.equation_model import EquationModel, Equations
from svyeff._targets.descriptive import Descriptive
from svyeff._targets.means import MeanEquations
from svyeff._targets.ratios import RatioEquations
from svyeff._targets.setup import Setup, levels_of
from svyeff._targets.totals import TotalModel
from svyeff.results.fit import Context, CrossTable, Fit

Normalize = Literal["cell", "row", "column", "all", "index", "columns"]
_SYNONYMS = {"all": "cell", "index": "row", "columns": "column", True: "cell", False: None}
_TITLES = {
    None: "Counts",
    "cell": "Shares of all",
    "row": "Shares of each row",
    "column": "Shares of each column",
}


@dataclass(kw_only=True)
class TableCells(Descriptive):
    formula: str
    normalize: Any

    if_unused = " A table's variables all go on the right, as in '~ a + b'."

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.normalize, bool | None):
            require_choice("normalize", self.normalize, get_args(Normalize))
        self.normalize = _SYNONYMS.get(self.normalize, self.normalize)
        if len(self.read(self.formula)) == 1 and self.normalize:
            self.normalize = "cell"

    def model_class(self) -> type[EquationModel]:
        return EquationModel if self.normalize else TotalModel

    def equations(self, setup: Setup) -> tuple[str, Equations]:
        given = {"row": 0, "column": len(self.study) - 1}.get(self.normalize)
        axes, scales, codes = {}, [], []
        for j, node in enumerate(self.study):
            variable = Variable(node, setup.variables.namespace, setup.table)
            variable.values(setup.table)  # refuses dates, and more than one column
            values = tidy.as_labels(variable.vector(setup.table).values)
            # A share of an empty row has no value, so that row is left out.
            levels = labels.occurring(values) if j == given else levels_of(setup, variable, values)
            axes[variable.name] = levels
            scales += [list(values.categories)] * (
                labels.has_order(values) and not labels.is_text(values)
            )
            codes.append(labels.codes_among(values, levels))
        shape = [len(levels) for levels in axes.values()]
        refuse_too_large(
            f"The table {self.formula!r}",
            math.prod(shape),
            len(setup.table),
            is_built=False,
        )
        cells = np.arange(math.prod(shape))
        inside = looked_up(np.eye(len(cells)), np.ravel_multi_index(codes, shape))
        parts = ([f"{name}={level}" for level in levels] for name, levels in axes.items())
        names, title = [", ".join(cell) for cell in product(*parts)], _TITLES[self.normalize]
        equations: Equations = MeanEquations(names, inside, np.ones(len(cells), dtype=bool))
        if given is not None:
            level = np.unravel_index(cells, shape)[given]
            among = inside @ ((level[:, None] == level) * 1.0)
            equations = RatioEquations(names, inside, among, among, are_shares=True)
            equations.given_levels = codes[given], level
        equations.axes, equations.groups = axes, np.zeros(len(cells), dtype=np.intp)
        equations.scales = scales
        equations.is_category = np.ones(len(cells), dtype=bool)
        return f"{title}: {self.formula}", equations

    def finished(self, solution: Solution, context: Context, as_r: bool) -> Parameters:
        """A row's shares have that row's degrees of freedom, as a domain's do."""
        found, sampling = super().finished(solution, context, as_r), context.sampling
        equations = context.equations
        if not isinstance(equations, RatioEquations) or sampling.replicates is not None:
            return found
        rows = np.arange(len(sampling.w)) if sampling.rows is None else sampling.rows
        of_row, of_cell = equations.given_levels
        members = rows_of_groups(of_row, np.arange(of_cell.max() + 1))
        own = np.array([replace(sampling, rows=rows[at]).df for at in members])
        return replace(found, df=np.minimum(found.df, own[of_cell]))


class Tabulation(TableCells):
    """A table of one or two variables also holds the shares and the counts that its tests need."""

    def fit(self, design: Design) -> Fit:
        fit, tested = super().fit(design), {}
        for kind in ("cell", None) if len(self.study) <= 2 else ():
            other = copy.copy(self)
            other.normalize = kind
            own = fit if kind == self.normalize else TableCells.fit(other, design)
            shape = tuple(map(len, own.context.equations.axes.values()))
            tested[kind] = shape, own.solution.reported, own.ht.solution.reported
        cross = CrossTable(fit.context.equations.axes, tested)
        of_ht = fit.context.of_ht and replace(fit.context.of_ht, cross=cross)
        return replace(fit, context=replace(fit.context, cross=cross, of_ht=of_ht))
