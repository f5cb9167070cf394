"""What regressions share: a response, linear predictors, offsets, and rows that separate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from svyeff._base import Array, Sample, SvyeffError, TooFewRows, counted, labels, listing, tidy
from svyeff._design.design import Design
from svyeff._expressions import tree
from svyeff._expressions.evaluate import columns_in
from svyeff._expressions.variables import RESPONSE
from svyeff._formula.factor import Variable
from svyeff._formula.parse import parse
from svyeff._formula.terms import Side
from svyeff._inference.estimate import Estimate
from svyeff._models.base import RegressionModel
from svyeff._models.failure import NoFiniteEstimate
from svyeff._models.layout import Layout
from svyeff._models.separation import separated_rows
from svyeff._targets.setup import Setup
from svyeff._targets.target import Target
from svyeff.results.context import Context, EveryRow


@dataclass
class Regression(Target):
    """A subclass sets `title` and `link`, and adds to `sides` or `working` if it needs to."""

    formula: str
    offset: Any
    exposure: Any
    family: Any  # has a name and a support

    def __post_init__(self) -> None:
        formula, self.columns = self.formula, self.call.design.data.columns
        self.title, self.link = "", None  # no link means a mean function of the user's own
        parsed = parse(formula, self.columns)
        if parsed.left is None:
            raise SvyeffError(f"The formula {formula!r} has no response. Write it as 'y ~ x'.")
        if tree.called(parsed.left) == "cbind":
            raise SvyeffError("cbind() responses are not supported. Give one row for each trial.")
        self.left, self.right = parsed.left, parsed.side
        if (self.left,) in self.right.terms:
            raise SvyeffError(f"The response {self.left.text} is a term too. Remove the term.")
        self.sides: list[Side | None] = [self.right]
        self.working: Side | None = None
        self.offsets = list(self.right.offsets)
        self.offset_columns: dict[str, str | None] = {}
        for keyword, value in (("offset", self.offset), ("exposure", self.exposure)):
            if value is None:
                continue
            node: tree.Node = tree.column(f"_{keyword}")
            if isinstance(value, str):
                node = parse(value, self.columns).right
            else:
                index = self.call.design.data.index
                self.call.scope[f"_{keyword}"] = tidy.aligned(value, index, keyword)
            self.offset_columns[keyword] = node.name if isinstance(node, tree.Name) else None
            if keyword == "exposure":
                node = tree.Call(tree.Name("log"), (node,), text=f"log({node.text})")
            self.offsets.append(node)

    def side(self, text: str, keyword: str) -> Side:
        side = parse(text, self.columns).side
        banned = {RESPONSE, *columns_in(self.left, self.columns)}
        if side.offsets or any(columns_in(factor, banned) for factor in side.factors):
            raise SvyeffError(
                f"{keyword}={text!r} may use covariates only, not the response or an offset."
            )
        return side

    def setup(self, design: Design) -> Setup:
        covariates = [factor for side in self.sides if side for factor in side.factors]
        options, working = self.call.options, self.working.factors if self.working else ()
        extra = working if options.method.uses_weight_model else None
        return Setup(
            design, options, self.call.scope, [self.left], covariates + self.offsets, extra
        )

    def model(self, setup: Setup, layout: Layout, sample: Sample) -> RegressionModel:
        raise NotImplementedError

    def _response(self, setup: Setup) -> tuple[Array, str, str]:
        """Its values, its name, and for two labels the event in words."""
        variable = Variable(self.left, setup.variables.namespace, setup.table)
        y, name, event = variable.values(setup.table), variable.name, ""
        if tidy.is_labels(y):
            levels = labels.occurring(y)
            if len(levels) > 2:
                raise SvyeffError(
                    f"The response {name!r} holds the labels {listing(levels)}. It must "
                    f"be numbers or two labels: write I({name} == {levels[-1]!r})."
                )
            event = f"1 where {name} is {levels[-1]!r}, 0 where {levels[0]!r}"
            y = labels.codes_among(y, levels).astype(float)
        self.family.support.check(y, name, self.family.name)
        if y.min() == y.max():
            raise TooFewRows(
                f"The response {name!r} is constant in these rows, so there is nothing to "
                "model. Check the column and the domain."
            )
        return y, name, event

    def pose(self, setup: Setup) -> tuple[Context, Estimate]:
        y, response, event = self._response(setup)
        layout = whole = setup.layout(self.sides, self.offsets)
        every = EveryRow(y, setup.sampling.w, setup.index, np.zeros(len(y), dtype=bool))
        if self.link and (reasons := layout.aliasing()):
            setup.messages.warn(_aliased(reasons), "aliased")
        while True:  # again, without any rows that turn out to be separated
            sample = setup.sample(layout, y[~every.separated])
            model = self.model(setup, layout, sample)
            model.rank = len(whole.bases[0].names) if self.link else model.coefficients
            try:
                ht = model.weighted(sample)
                break
            except NoFiniteEstimate as failure:
                with np.errstate(all="ignore"):
                    fitted = model.fitted(failure.theta, sample.rows)[0]
                x = sample.rows.blocks[0]
                found = separated_rows(x, sample.y, fitted, self.family.support, self.family.link)
                if not self.link or not found.any() or (~found).sum() <= model.coefficients:
                    raise
            every.separated[~every.separated] = found
            setup.set_aside(found)
            layout = whole.without(every.separated)
        if every.separated.any():
            setup.messages.warn(_separated(layout, int(every.separated.sum())), "separated")
        model = model.given(setup.population(layout))
        context = setup.context(f"{self.title}: {self.formula}", model, layout, sample)
        context = replace(context, every_row=every, response=response, event=event)
        return replace(context, link=self.link, offset_columns=self.offset_columns), ht


def _aliased(reasons: list[str]) -> str:
    rest = f"; and {len(reasons) - 5:,} more" if len(reasons) > 5 else ""
    return (
        f"{counted(len(reasons), 'coefficient')} cannot be estimated from these rows, and "
        f"{'is' if len(reasons) == 1 else 'are'} NaN: {'; '.join(reasons[:5])}{rest}. The others "
        "are for the model without those columns. Remove the terms, or merge levels."
    )


def _separated(layout: Layout, rows: int) -> str:
    names = layout.infinite[0]
    mend = "If it is the reference level, choose another" if "Intercept" in names else "Merge it"
    return (
        f"There is no finite estimate for {listing(names, 12)}, shown as NaN. The cause is "
        f"separation: the model fits {counted(rows, 'row')} perfectly, as in a level with no "
        f"events. The other coefficients do not depend on those rows. {mend}."
    )
