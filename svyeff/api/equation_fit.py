"""Assembles one estimating equation on one domain."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from svyeff import tidy
from svyeff.api.advice import advise
from svyeff.api.setup import Setup
from svyeff.arrays import Array
from svyeff.caller import caller_variables
from svyeff.design.survey import SurveyDesign
from svyeff.errors import SvyeffError, require_choice
from svyeff.formula.matrix import MOST_CELLS, MOST_COLUMNS, Column
from svyeff.formula.parse import Side, Uses, parse
from svyeff.formula.variables import Variables
from svyeff.inference import pipeline
from svyeff.inference.options import Options
from svyeff.models import equations
from svyeff.models.distribution import Distribution
from svyeff.models.equation_model import EquationModel, TotalModel
from svyeff.results.fit import SurveyResults
from svyeff.results.quantiles import QuantileResults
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

    def sides(self, formula: str) -> tuple[Side, Side | None]:
        """The study variables, and any auxiliaries."""
        parsed = parse(formula, self.columns)
        study = parsed.left or parsed.right
        if parsed.offsets or not study.each_term():
            raise SvyeffError(f"The formula {formula!r} must list variables, as '~ y + z' does.")
        return study, parsed.right if parsed.left else None

    def auxiliaries(self, formula: str | None) -> Side | None:
        return None if formula is None else parse(formula, self.columns).right


class _Assembly:
    def __init__(
        self,
        call: EquationCall,
        design: SurveyDesign,
        study: Uses,
        auxiliaries: Side | None,
        gaps: Mapping[str, Array] | None = None,
    ) -> None:
        self.call, options = call, call.options
        named = auxiliaries is not None and auxiliaries.each_term()
        if named and design.setting != 1:  # still, a misspelt name should not pass
            assert auxiliaries is not None
            Variables().add(auxiliaries.uses, design._data, call.scope)
        usable = design.setting == 1 and options.uses_population
        constant = parse("1", ()).right
        side = (
            Side((*constant.terms, *auxiliaries.without("1").terms))
            if auxiliaries and usable
            else constant
        )
        working = (
            Uses() if usable and call.kind == "integral" and options.uses_weight_model else None
        )
        self.setup = setup = Setup(design, options, call.scope, study, side.uses, working, gaps)
        self.layout = setup.layout([side])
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

    def variables(self, side: Side, labels_allowed: bool = True) -> tuple[list[str], Array]:
        """The study variables as a matrix; a category gives a column for each level."""
        setup, names, columns = self.setup, [], []
        for term in side.each_term():
            column = Column(term, setup.variables.namespace)
            values: Any = (
                column.values(setup.table) if labels_allowed else column.numbers(setup.table)
            )
            if not tidy.is_labels(values):
                names.append(column.name)
                columns.append(values)
                continue
            levels = self._levels(term, values)
            if len(levels) > MOST_COLUMNS or len(levels) * len(values) > MOST_CELLS:
                raise SvyeffError(
                    f"{column.name!r} has {len(levels):,} levels. The limit is {MOST_COLUMNS:,} "
                    f"levels and {MOST_CELLS:,} cells. Group its levels."
                )
            codes = pd.Index(levels, dtype=object).get_indexer(values.categories)[values.codes]
            names += [f"{column.name}[{level}]" for level in levels]
            columns += [codes == j for j in range(len(levels))]
        return names, np.array(columns, dtype=float).T

    def _levels(self, term: Side, values: pd.Categorical) -> list[Any]:
        """A domain reports every level that the whole sample has, even at zero."""
        name, *others = term.uses.values
        own = list(values.categories)
        if others or self.setup.sampling.rows is None or name not in self.setup.variables.columns:
            return own
        whole = tidy.levels_of(self.setup.variables.columns[name])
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
    assembly = _Assembly(call, design, study.uses, auxiliaries)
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
    assembly = _Assembly(
        call, design, top.uses | bottom.uses, call.auxiliaries(auxiliaries) or named
    )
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
        Uses(),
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
    assembly = _Assembly(call, design, study.uses, auxiliaries)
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
