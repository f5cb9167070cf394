"""Assembles one regression on one domain."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from svyeff import labels, tidy
from svyeff.api.advice import advise
from svyeff.api.setup import Setup
from svyeff.arrays import Array
from svyeff.caller import caller_variables
from svyeff.design.survey import SurveyDesign
from svyeff.errors import SvyeffError, TooFewRows, counted, listing
from svyeff.expressions import tree
from svyeff.expressions.evaluate import columns_in
from svyeff.expressions.variables import RESPONSE
from svyeff.families.glm import GlmFamily
from svyeff.families.likelihood import Likelihood
from svyeff.families.links import link_name
from svyeff.families.support import COUNT, REAL, Support
from svyeff.formula.factor import Variable
from svyeff.formula.matrix import Terms
from svyeff.formula.parse import parse
from svyeff.formula.terms import Side
from svyeff.inference import pipeline
from svyeff.inference.options import Options
from svyeff.models import dispersion
from svyeff.models.equations import named_start
from svyeff.models.failure import ExtraRanAway, NoFiniteEstimate
from svyeff.models.layout import Layout
from svyeff.models.likelihood_model import LikelihoodModel
from svyeff.models.mean_function import LinearMean, UserMean
from svyeff.models.mean_model import MeanModel
from svyeff.models.regression_model import RegressionModel
from svyeff.models.separation import separated_rows
from svyeff.results.context import EveryRow
from svyeff.results.regression import RegressionResults
from svyeff.sample import Population, Sample


class RegressionCall:
    """The formula and offsets of a call, which are the same for every domain."""

    def __init__(
        self, formula: str, design: SurveyDesign, options: Options, offset: Any, exposure: Any
    ) -> None:
        self.formula, self.options, self.scope = formula, options, caller_variables()
        self.columns = design._data.columns
        parsed = parse(formula, self.columns)
        if parsed.left is None:
            raise SvyeffError(f"The formula {formula!r} has no response. Write it as 'y ~ x'.")
        if tree.called(parsed.left) == "cbind":
            raise SvyeffError("cbind() responses are not supported. Give one row for each trial.")
        self.left, self.right = parsed.left, parsed.side
        if (self.left,) in self.right.terms:
            raise SvyeffError(f"The response {self.left.text} is a term too. Remove the term.")
        self.offsets = list(self.right.offsets)
        self.offset_columns: dict[str, str | None] = {}
        for keyword, value in (("offset", offset), ("exposure", exposure)):
            if value is None:
                continue
            node: tree.Node = tree.column(f"_{keyword}")
            if isinstance(value, str):
                node = parse(value, self.columns).right
            else:
                self.scope[f"_{keyword}"] = tidy.aligned(value, design._data.index, keyword)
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

    def setup(self, design: SurveyDesign, modelled: Side | None, working: Side | None) -> Setup:
        covariates = [*self.right.factors, *(modelled.factors if modelled else ()), *self.offsets]
        extra = (working.factors if working else ()) if self.options.uses_weight_model else None
        return Setup(design, self.options, self.scope, [self.left], covariates, extra)

    def response(self, setup: Setup, support: Support, family: str) -> tuple[Array, str, str]:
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
        support.check(y, name, family)
        if y.min() == y.max():
            raise TooFewRows(
                f"The response {name!r} is constant in these rows, so there is nothing to "
                "model. Check the column and the domain."
            )
        return y, name, event

    def fit(
        self,
        setup: Setup,
        sides: list[Side | None],
        family: GlmFamily | Likelihood,
        title: str,
        make_model: Callable[[Layout, Sample, Population], RegressionModel],
        has_index: bool = True,
    ) -> RegressionResults:
        """Fit the model; again without any rows that turn out to be separated."""
        if isinstance(family, GlmFamily):
            support, family_name = family.support, family.name
        else:
            support, family_name = family._support, family._name
            support = COUNT if family.discrete and support is REAL else support
        y, response, event = self.response(setup, support, family_name)
        layout = whole = setup.layout(sides, self.offsets)
        every = EveryRow(y, setup.sampling.w, setup.index, np.zeros(len(y), dtype=bool))
        if has_index and (reasons := layout.aliasing()):
            setup.messages.warn(_aliased(reasons), "aliased")
        while True:
            sample = setup.sample(layout, y[~every.separated])
            model = make_model(layout, sample, Population())
            model.rank = len(whole.bases[0].names) if has_index else model.coefficients
            try:
                ht = model.weighted(sample)
                break
            except NoFiniteEstimate as failure:
                with np.errstate(all="ignore"):
                    fitted = model.fitted(failure.theta, sample.rows)[0]
                found = separated_rows(
                    sample.rows.blocks[0], sample.y, fitted, support, family.link
                )
                if not has_index or not found.any() or (~found).sum() <= model.coefficients:
                    raise
            every.separated[~every.separated] = found
            setup.set_aside(found)
            layout = whole.without(every.separated)
        if every.separated.any():
            setup.messages.warn(_separated(layout, int(every.separated.sum())), "separated")
        model.population = setup.population(layout)
        solution = pipeline.run(model, sample, setup.sampling, self.options, setup.messages, ht)
        form = getattr(model, "form", None)
        context = setup.context(
            f"{title}: {self.formula}",
            model,
            layout,
            sample,
            every,
            link=family.link if has_index else None,
            response=response,
            event=event,
            offset_columns=self.offset_columns,
            working_variance=form.description if form else "",
        )
        fit = RegressionResults(context, solution, setup.messages)
        advise(fit)
        return fit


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


def fit_mean_model(
    call: RegressionCall,
    design: SurveyDesign,
    family: GlmFamily,
    variance: str,
    function: Callable[[Any, pd.DataFrame], Any] | None,
    start: Any,
) -> RegressionResults:
    if (function is None) != (start is None) or (function and call.offsets):
        raise SvyeffError("mean= and start= go together, and any offset belongs inside mean().")
    by_formula = None if variance in ("auto", "constant") else call.side(variance, "variance")
    setup = call.setup(design, None, by_formula)
    form = dispersion.CONSTANT if variance == "constant" else None
    if by_formula is not None and call.options.uses_weight_model:
        terms = Terms(by_formula, setup.variables.namespace)
        terms.fit(setup.table)
        form = dispersion.Form(
            f"dispersion log-linear in {variance}", lambda rows, mu: terms.matrix(rows.data)
        )

    def make_model(layout: Layout, sample: Sample, population: Population) -> MeanModel:
        if function is None:
            return MeanModel(LinearMean(layout, family, sample), family, population, form)
        mean = UserMean(function, named_start(start), layout.columns, sample)
        return MeanModel(mean, family, population, form)

    title = f"Mean model ({family.name}, {link_name(family.link)} link)"
    title = title if function is None else f"Nonlinear mean model ({family.name})"
    return call.fit(setup, [call.right], family, title, make_model, function is None)


def fit_likelihood(
    call: RegressionCall,
    design: SurveyDesign,
    family: Likelihood,
    scale: str | None,
    warning: str = "",
) -> RegressionResults:
    if scale is not None and not family.extras:
        raise SvyeffError(f"The {family._name} family has no scale parameter. Leave scale out.")
    by_scale = None if scale is None else call.side(scale, "scale")
    setup = call.setup(design, by_scale, None)
    if warning:
        setup.messages.warn(warning)
    sides = [call.right, *[*[None] * len(family.extras), by_scale][1:]]
    title = f"Likelihood model ({family._name}, {link_name(family.link)} link)"

    def make_model(layout: Layout, sample: Sample, population: Population) -> LikelihoodModel:
        return LikelihoodModel(layout, family, sample, population)

    try:
        return call.fit(setup, sides, family, title, make_model)
    except ExtraRanAway:
        if (limit := family._limit()) is None or (scale and not limit.extras):
            raise
    warning = (
        f"The {family._name} fit has no finite estimate of {family.extras[0]!r}, so its "
        f"limit, the {limit._name} family, was fitted in its place."
    )
    return fit_likelihood(call, design, limit, scale, warning)
