"""Assembles one estimating equation on one domain."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from svyeff import labels, tidy
from svyeff.api.advice import advise
from svyeff.api.setup import Setup
from svyeff.arrays import Array
from svyeff.caller import caller_variables
from svyeff.design.survey import SurveyDesign
from svyeff.errors import Messages, SvyeffError, require_choice
from svyeff.expressions.evaluate import Expression
from svyeff.expressions.tree import Constant, Node, called
from svyeff.expressions.variables import Variables
from svyeff.formula.factor import Variable
from svyeff.formula.parse import less_one, listed, parse
from svyeff.formula.terms import Side
from svyeff.inference import pipeline
from svyeff.inference.options import Options
from svyeff.models import equations
from svyeff.models.distribution import Distribution
from svyeff.models.equation_model import EquationModel, TotalModel
from svyeff.results.fit import SurveyResults
from svyeff.results.quantiles import QuantileResults
from svyeff.sizes import MOST_COLUMNS, refuse_too_large
from svyeff.weights.auto import AutoWeights

R = TypeVar("R", bound=SurveyResults)


class EquationCall:
    """The arguments of a call, which are the same for every domain."""

    def __init__(self, design: SurveyDesign, options: Options, augmentation: str) -> None:
        require_choice("augmentation", augmentation, ("auto", "stable", "regression", "integral"))
        self.options, self.scope, self.columns = (options, caller_variables(), design._data.columns)
        self.chose_weights = not isinstance(options.weight_model, AutoWeights)
        self.kind = augmentation
        if augmentation == "auto":
            self.kind = "integral" if self.chose_weights else "stable"

    def sides(self, formula: str) -> tuple[list[Node], Side | None]:
        """The study variables, and any auxiliaries."""
        parsed = parse(formula, self.columns)
        study = listed(parsed.left or parsed.right)
        auxiliaries = parsed.side if parsed.left else None
        unusable = (isinstance(node, Constant) or called(node) == "offset" for node in study)
        if not study or any(unusable) or (auxiliaries and auxiliaries.offsets):
            raise SvyeffError(f"The formula {formula!r} must list variables, as '~ y + z' does.")
        return study, auxiliaries

    def auxiliaries(self, formula: str | None) -> Side | None:
        return None if formula is None else parse(formula, self.columns).side


class _Assembly:
    def __init__(
        self,
        call: EquationCall,
        design: SurveyDesign,
        study: Sequence[Node],
        auxiliaries: Side | None,
        gaps: Mapping[str, Array] | None = None,
    ) -> None:
        self.call, options = call, call.options
        study = [self._as_meant(node, design) for node in study]
        named = auxiliaries is not None and auxiliaries.terms
        if named and design.setting != 1:  # still, a misspelt name should not pass
            assert auxiliaries is not None
            Variables(design._source, call.scope, Messages()).add(auxiliaries.factors)
        usable = design.setting == 1 and options.uses_population
        side = replace(auxiliaries, intercept=True) if auxiliaries and usable else Side()
        working = () if usable and call.kind == "integral" and options.uses_weight_model else None
        self.setup = setup = Setup(design, options, call.scope, study, side.factors, working, gaps)
        self.layout = setup.layout([side])
        if reasons := self.layout.aliasing():
            setup.messages.note(
                f"Left out of the auxiliaries: {'; '.join(reasons[:5])}.", "aliased"
            )
        self.population = setup.population(self.layout)
        if self.population.frame is not None and not named and call.kind != "integral":
            setup.messages.note(
                "No auxiliaries are named, so only the frame's size is used. 'y ~ x' uses x."
            )
            self.population = replace(self.population, frame=None)
        elif named and options.uses_population and setup.setting != 1:
            setup.messages.warn(
                "The auxiliaries are not used, since they need a population frame (Setting 1)."
            )
        if call.chose_weights and options.uses_weight_model and setup.setting != 1:
            setup.messages.note(
                "The weight model is not used: without a frame this estimator needs none."
            )
        self.sample = setup.sample(self.layout, np.zeros(len(setup.table)))

    def _as_meant(self, node: Node, design: SurveyDesign) -> Node:
        """R's `g - 1` asks for every level of a factor, which we always give."""
        if (alone := less_one(node)) is None:
            return node
        variables = Variables(design._source, self.call.scope, Messages())
        variables.add([alone])
        values = Expression(alone, variables.namespace)(variables.table(None)).values
        if not tidy.is_labels(values):
            raise SvyeffError(
                f"R reads '{node.text}' as {alone.text} itself. Write that, or I({node.text}) "
                "to subtract."
            )
        return alone

    def variables(self, nodes: list[Node], labels_allowed: bool = True) -> tuple[list[str], Array]:
        """The study variables as a matrix; a category gives a column for each level."""
        setup, names, columns = self.setup, [], []  # type: tuple[Setup, list[str], list[Array]]
        for node in nodes:
            node = self._as_meant(node, setup.design)
            variable = Variable(node, setup.variables.namespace, setup.table)
            values = (variable.values if labels_allowed else variable.numbers)(setup.table)
            if not tidy.is_labels(values):
                names.append(variable.name)
                columns.append(values)
                continue
            levels = self._levels(variable, values)
            refuse_too_large(repr(variable.name), len(levels), len(values))
            refuse_too_large("The formula", len(names) + len(levels), len(values), MOST_COLUMNS)
            codes = labels.codes_among(values, levels)
            names += [f"{variable.name}[{level}]" for level in levels]
            columns += [codes == j for j in range(len(levels))]
        return names, np.array(columns, dtype=float).T

    def _levels(self, variable: Variable, values: pd.Categorical) -> list[Any]:
        """A domain reports every level that the whole sample has, even at zero."""
        own = labels.occurring(values)
        if self.setup.sampling.rows is None:
            return own
        fresh = Expression(variable.expression.node, self.setup.variables.namespace)
        try:
            whole = labels.occurring(tidy.as_labels(fresh(self.setup.variables.table(None)).values))
        except SvyeffError:  # the domain may exclude the rows where it has no meaning
            return own
        return whole if set(own) <= set(whole) else own

    def fit(self, title: str, model: EquationModel, kind: type[R], options: Options) -> R:
        setup = self.setup
        solution = pipeline.run(model, self.sample, setup.sampling, options, setup.messages)
        return kind(setup.context(title, model, self.layout, self.sample), solution, setup.messages)

    def result(
        self, title: str, own: equations.Equations, model: type[EquationModel] = EquationModel
    ) -> SurveyResults:
        fit = self.fit(
            title, model(own, self.population, self.call.kind), SurveyResults, self.call.options
        )
        advise(fit)
        return fit


def means(call: EquationCall, design: SurveyDesign, formula: str, total: bool) -> SurveyResults:
    study, auxiliaries = call.sides(formula)
    assembly = _Assembly(call, design, study, auxiliaries)
    own = equations.Means(*assembly.variables(study))
    title, model = ("Totals", TotalModel) if total else ("Means", EquationModel)
    return assembly.result(f"{title}: {formula}", own, model)


def ratios(
    call: EquationCall,
    design: SurveyDesign,
    numerator: str,
    denominator: str,
    auxiliaries: str | None,
) -> SurveyResults:
    (top, named), (bottom, _) = call.sides(numerator), call.sides(denominator)
    assembly = _Assembly(call, design, top + bottom, call.auxiliaries(auxiliaries) or named)
    (tops, above), (bottoms, below) = (assembly.variables(top), assembly.variables(bottom))
    own = equations.Ratios(
        [f"{a}/{b}" for b in bottoms for a in tops],
        np.tile(above, len(bottoms)),
        np.repeat(below, len(tops), axis=1),
    )
    return assembly.result(f"Ratios: {numerator} over {denominator}", own)


def user(
    call: EquationCall,
    design: SurveyDesign,
    estfun: Callable[[Any, pd.DataFrame], Any],
    start: Any,
    auxiliaries: str | None,
) -> SurveyResults:
    if not callable(estfun):
        raise SvyeffError(f"estfun must be a function of (theta, data), not {estfun!r}.")
    start, rows = equations.named_start(start), design._sampling().rows
    used = slice(None) if rows is None else rows
    gaps = np.zeros(len(design._data), dtype=bool)
    at_start = equations.user_values(estfun, start.to_numpy(), design._data.iloc[used])
    gaps[used] = np.isnan(at_start).any(axis=1)
    if (gaps & design._data.notna().all(axis=1).to_numpy()).any():
        raise SvyeffError(
            "estfun(start, data) is NaN in rows that have no missing value, as the log of "
            "a negative number is. Change start, or leave those rows out with subset()."
        )
    assembly = _Assembly(
        call,
        design,
        [],
        call.auxiliaries(auxiliaries),
        {"estfun": gaps} if gaps.any() else None,
    )
    data = design._data.iloc[assembly.setup.of_rows(np.arange(len(gaps)))]
    title = f"Estimating equation: {getattr(estfun, '__name__', 'estfun')}"
    return assembly.result(title, equations.UserEquations(estfun, start, data))


def quantiles(
    call: EquationCall, design: SurveyDesign, formula: str, wanted: float | Sequence[float]
) -> QuantileResults:
    """Estimates the shares below each quantile as means, then inverts them."""
    shares = np.ravel(wanted)
    if shares.dtype.kind not in "fi" or not len(shares) or not ((shares > 0) & (shares < 1)).all():
        raise SvyeffError(
            f"quantiles={wanted!r} must lie strictly between 0 and 1; 0.5 is the median."
        )
    study, auxiliaries = call.sides(formula)
    assembly = _Assembly(call, design, study, auxiliaries)
    variables, values = assembly.variables(study, labels_allowed=False)
    names = [f"{name}[{share:g}]" for name in variables for share in shares]
    y, shares = np.repeat(values, len(shares), axis=1), np.tile(shares, len(variables))
    w, title = assembly.sample.w, f"Quantiles: {formula}"

    def invert(weight: Array, shift: Array | float) -> tuple[list[Distribution], Array]:
        shifts = np.broadcast_to(shift, len(names))
        curves = [Distribution(own, weight, s) for own, s in zip(y.T, shifts, strict=True)]
        return curves, np.array(
            [curve.quantile(p) for curve, p in zip(curves, shares, strict=True)]
        )

    def below(cuts: Array) -> EquationModel:
        return EquationModel(
            equations.Means(names, (y <= cuts) * 1.0), assembly.population, call.kind
        )

    def shares_below(cuts: Array, options: Options) -> QuantileResults:
        return assembly.fit(title, below(cuts), QuantileResults, options)

    ht_curves, ht_cuts = invert(w, 0.0)
    ht = shares_below(ht_cuts, replace(call.options, method="ht"))
    ht._invert(ht_curves, ht_cuts)
    if call.options.method == "ht":
        advise(ht)
        return ht
    curves, cuts = invert(*pipeline.calibration(below(ht_cuts), assembly.sample, call.options))
    fit = shares_below(cuts, call.options)
    fit._ht = ht
    fit._invert(curves, cuts)
    advise(fit)
    return fit
