"""Assembles one regression on one domain."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from svyeff import tidy
from svyeff.api.advice import advise
from svyeff.api.setup import Setup
from svyeff.arrays import Array
from svyeff.caller import caller_variables
from svyeff.design.survey import SurveyDesign
from svyeff.errors import SvyeffError, listing, unknown_column
from svyeff.families.glm import GlmFamily
from svyeff.families.likelihood import Likelihood
from svyeff.families.links import link_name
from svyeff.families.support import COUNT, REAL, Support
from svyeff.formula.matrix import Column, Terms
from svyeff.formula.parse import RESPONSE, Side, Uses, parse
from svyeff.inference import pipeline
from svyeff.inference.estimate import Model
from svyeff.inference.options import Options
from svyeff.models import dispersion
from svyeff.models.equations import named_start
from svyeff.models.failure import ExtraRanAway
from svyeff.models.layout import Layout
from svyeff.models.likelihood_model import LikelihoodModel
from svyeff.models.mean_function import LinearMean, UserMean
from svyeff.models.mean_model import MeanModel
from svyeff.results.regression import RegressionResults
from svyeff.sample import Sample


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
        if "cbind" in parsed.left.uses.functions:
            raise SvyeffError("cbind() responses are not supported. Give one row for each trial.")
        self.left, self.right, self.offsets = (parsed.left, parsed.right, list(parsed.offsets))
        self.offset_columns: dict[str, str] = {}
        for keyword, value, term in (
            ("offset", offset, "`{}`"),
            ("exposure", exposure, "log(`{}`)"),
        ):
            if value is None:
                continue
            name = value.removeprefix("~").strip() if isinstance(value, str) else f"_{keyword}"
            if not isinstance(value, str):
                self.scope[name] = tidy.aligned(value, design._data.index, keyword)
            elif name not in self.columns:
                raise unknown_column(name, self.columns, f"given as {keyword}")
            self.offset_columns[keyword] = name
            self.offsets += parse(f"offset({term.format(name)})", ()).offsets

    def side(self, text: str, keyword: str) -> Side:
        parsed = parse(text, self.columns)
        if parsed.offsets or {RESPONSE, *self.left.uses.values} & set(parsed.right.uses.values):
            raise SvyeffError(
                f"{keyword}={text!r} may use covariates only, not the response or an offset."
            )
        return parsed.right

    def setup(self, design: SurveyDesign, modelled: Side | None, working: Side | None) -> Setup:
        covariates = Uses()
        for side in filter(None, (self.right, modelled, *self.offsets)):
            covariates |= side.uses
        extra = (working.uses if working else Uses()) if self.options.uses_weight_model else None
        return Setup(design, self.options, self.scope, self.left.uses, covariates, extra)

    def response(self, setup: Setup, support: Support, family: str) -> tuple[Array, str]:
        column = Column(self.left, setup.variables.namespace)
        y, name = column.values(setup.table), column.name
        if tidy.is_labels(y):
            if len(y.categories) > 2:
                raise SvyeffError(
                    f"The response {name!r} holds the labels {listing(y.categories)}. It must "
                    f"be numbers or two labels: write I({name} == {y.categories[-1]!r})."
                )
            setup.messages.note(f"The response is 1 where {name} is {y.categories[-1]!r}.")
            y = y.codes.astype(float)
        support.check(y, name, family)
        if y.min() == y.max():
            raise SvyeffError(
                f"The response {name!r} is constant in these rows, so there is nothing to "
                "model. Check the column and the domain."
            )
        return y, name

    def finish(
        self, setup: Setup, title: str, model: Model, layout: Layout, sample: Sample, **details: Any
    ) -> RegressionResults:
        if pipeline.residual_df(model, setup.sampling) < 1:
            raise SvyeffError(
                f"The model has {model.coefficients} parameters, but the design has only "
                f"{setup.sampling.df} degrees of freedom (PSUs less strata, or replicates less "
                "one). Remove terms, or widen the domain."
            )
        solution = pipeline.run(model, sample, setup.sampling, self.options, setup.messages)
        form = getattr(model, "form", None)
        words = form.description if form else ""
        context = setup.context(
            f"{title}: {self.formula}",
            model,
            layout,
            sample,
            offset_columns=self.offset_columns,
            working_variance=words,
            **details,
        )
        fit = RegressionResults(context, solution, setup.messages)
        advise(fit)
        return fit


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
    y, response = call.response(setup, family.support, family.name)
    layout = setup.layout([call.right], call.offsets)
    sample = setup.sample(layout, y)
    form = dispersion.CONSTANT if variance == "constant" else None
    if by_formula is not None and call.options.uses_weight_model:
        terms = Terms(by_formula, setup.variables.namespace)
        terms.fit(setup.table)
        form = dispersion.Form(
            f"dispersion log-linear in {variance}", lambda rows, mu: terms.matrix(rows.data)
        )
    mean: LinearMean | UserMean
    if function is None:
        mean, link = LinearMean(layout, family, sample), family.link
        title = f"Mean model ({family.name}, {link_name(link)} link)"
    else:
        mean, link = (UserMean(function, named_start(start), layout.columns, sample), None)
        title = f"Nonlinear mean model ({family.name})"
    model = MeanModel(mean, family, setup.population(layout), form)
    return call.finish(setup, title, model, layout, sample, link=link, response=response)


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
    y, response = call.response(
        setup,
        COUNT if family.discrete and family._support is REAL else family._support,
        family._name,
    )
    extras = [*[None] * len(family.extras), by_scale][1:]
    layout = setup.layout([call.right, *extras], call.offsets)
    sample = setup.sample(layout, y)
    model = LikelihoodModel(layout, family, sample, setup.population(layout))
    title = f"Likelihood model ({family._name}, {link_name(family.link)} link)"
    try:
        return call.finish(setup, title, model, layout, sample, link=family.link, response=response)
    except ExtraRanAway:
        if (limit := family._limit()) is None or (scale and not limit.extras):
            raise
    warning = (
        f"The {family._name} fit has no finite estimate of {family.extras[0]!r}, so its "
        f"limit, the {limit._name} family, was fitted in its place."
    )
    return fit_likelihood(call, design, limit, scale, warning)
