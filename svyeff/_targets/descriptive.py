"""What descriptive targets share: study variables, auxiliaries and an estimating equation."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import pandas as pd

from svyeff._auxiliaries.learner import UNWEIGHTED_LEARNER
from svyeff._auxiliaries.predictor import SHARED, Predictor, fit_predictor
from svyeff._auxiliaries.terms import ControlTerms
from svyeff._base import (
    Array,
    Messages,
    Sample,
    SvyeffError,
    TooFewRows,
    labels,
    quoted,
    require_choice,
    tidy,
    tuning,
)
from svyeff._base.joining import looked_up, side_by_side
from svyeff._base.sizes import MAX_COLUMNS, refuse_too_large
from svyeff._design.design import Design
from svyeff._design.frame import COHORT
from svyeff._expressions.evaluate import Expression
from svyeff._expressions.tree import Constant, Node, called
from svyeff._expressions.variables import Variables
from svyeff._formula.factor import Variable
from svyeff._formula.layout import Layout
from svyeff._formula.parse import has_grouping_bar, less_one, listed, parse, read_auxiliaries
from svyeff._formula.terms import Side
from svyeff._inference.estimate import Estimate
from svyeff._inference.model import Population
from svyeff._inference.parameters import Parameters
from svyeff._inference.proportions import logit_errors
from svyeff._inference.solution import Solution
from svyeff._models.equation_model import EquationModel, Equations
from svyeff._targets.auxiliaries import require_everywhere
from svyeff._targets.nonresponse_balance import RespondentBalance
from svyeff._targets.sample_size import ask_about_size
from svyeff._targets.setup import Setup, levels_of
from svyeff._targets.target import Target
from svyeff.results.fit import Context
from svyeff.weights.auto import AutoWeights
from svyeff.weights.learner import require_estimator

AugmentationName = Literal["auto", "stable", "regression", "integral"]


@dataclass(kw_only=True)
class Descriptive(Target):
    """A subclass calls `read` on its formulas, and gives its `equations`."""

    auxiliaries: str | None
    auxiliary_model: Any = None
    augmentation: str = "auto"
    tests_zero: ClassVar[bool] = False
    if_unused: ClassVar[str] = " For groups, give by=."  # what auxiliaries may have been meant as

    def __post_init__(self) -> None:
        require_choice("augmentation", self.augmentation, get_args(AugmentationName))
        self.chose_weights = not isinstance(self.call.options.weight_model, AutoWeights)
        self.chose_augmentation = self.augmentation != "auto"
        if self.augmentation == "auto":
            self.augmentation = "integral" if self.chose_weights else "stable"
        if self.auxiliary_model is not None:
            require_estimator("auxiliary_model", self.auxiliary_model)
            if self.augmentation == "integral":
                raise SvyeffError(
                    "auxiliary_model does not go with the integral augmentation, which "
                    "weight_model= chooses too. Leave one of them out."
                )
        self.study: list[Node] = []
        self.others: list[Node] = []  # which a row needs too
        self.side = None
        if self.auxiliaries is not None:
            self.side = read_auxiliaries(self.auxiliaries, self.call.design.data.columns).side

    def read(self, formula: str) -> list[Node]:
        """The variables that a formula lists. Its right side, if it has two, names auxiliaries."""
        parsed = parse(formula, self.call.design.data.columns)
        study, side = listed(parsed.left or parsed.right), parsed.side if parsed.left else None
        unusable = (isinstance(node, Constant) or called(node) == "offset" for node in study)
        if not study or any(unusable) or (side and side.offsets):
            raise SvyeffError(f"The formula {formula!r} must list variables, as '~ y + z' does.")
        study = [self._as_meant(node) for node in study]
        if side and self.side and side.terms != self.side.terms:
            raise SvyeffError(
                f"Auxiliaries are named twice, on the right of {formula!r} and elsewhere. List "
                "them all in one place."
            )
        self.study, self.side = self.study + study, self.side or side
        return study

    def equations(self, setup: Setup) -> tuple[str, Equations]:
        """A title, and U on the rows of the fit."""
        raise NotImplementedError

    def model_class(self) -> type[EquationModel]:
        return EquationModel

    def _used_side(self, design: Design) -> Side | None:
        if design.setting != 1 or not self.call.options.method.uses_population:
            return None
        return replace(self.side, intercept=True) if self.side else Side()

    def setup(self, design: Design, gaps: Mapping[str, Array] | None = None) -> Setup:
        side, options, scope = self._used_side(design), self.call.options, self.call.scope
        if self.side and side is None:  # still, a misspelt name should not pass
            Variables(design.source, scope, Messages()).add(self.side.factors)
        integrates = side and self.augmentation == "integral" and options.method.uses_weight_model
        factors, working = side.factors if side else (), () if integrates else None
        return Setup(
            design,
            options,
            scope,
            outcomes=self.study + self.others,
            covariates=factors if integrates else (),  # a weight model can have no gaps
            working=working,
            gaps=gaps,
            auxiliaries=factors,
        )

    def shared_predictor(self, setup: Setup, domains: Array) -> Predictor | None:
        if not self._predicts(setup.design):
            return None
        layout = self._controls(setup)
        sample = setup.sample(layout, np.zeros(len(setup.table)))
        return self._predictor(setup, layout, sample, self.equations(setup)[1], domains)

    def _predicts(self, design: Design) -> bool:
        """Whether a `Predictor` goes before the auxiliaries' own slopes."""
        side, is_cohort = self._used_side(design), design.frame and design.frame.is_cohort
        is_wanted = is_cohort or self.auxiliary_model is not None
        return bool(side and side.terms and is_wanted and self.augmentation != "integral")

    def _predictor(
        self, setup: Setup, layout: Layout, sample: Sample, equations: Equations, domains: Array
    ) -> Predictor | None:
        targets = equations.predictable(equations.solve(sample.mass, 0.0, None)[0])
        is_spanned = equations.is_predicted_linearly and self.auxiliary_model is None
        if is_spanned and targets.shape[1] > tuning.MAX_PREDICTED:
            return None
        shared = self.shared and self.shared.on(setup.sampling)
        if shared and shared.held_out.shape == targets.shape:
            return shared
        if not layout.columns:
            return None

        def columns(table: pd.DataFrame) -> Array:
            return np.asarray(layout.matrices(table, COHORT)[0])

        return fit_predictor(
            columns, sample, setup.sampling, targets, domains, self.auxiliary_model
        )

    def build_model(self, setup: Setup) -> tuple[Context, Estimate]:
        layout = self._controls(setup)
        population = self._population(setup, layout)
        self._name_unused(setup, population.helps)
        if population.frame is not None and self.augmentation == "integral":
            setup.sampling.refuse_negative_weights("The integral augmentation")
        sample = setup.sample(layout, np.broadcast_to(0.0, len(setup.table)))
        title, equations = self.equations(setup)
        if population.frame is not None:
            equations.can_be_mispredicted = self._can_be_mispredicted(setup, equations, layout)
        words = ""
        if population.frame is not None and self._predicts(setup.design):
            predictor = self._predictor(setup, layout, sample, equations, np.zeros(len(sample)))
            population = replace(population, predictor=predictor)
            words = self._auxiliary_words(predictor, setup.messages)
        model = self.model_class()(equations, population, self.augmentation)
        model.advise(sample, setup.messages)
        context = setup.context(title, model, layout, sample)
        return replace(context, auxiliary_words=words), model.weighted(sample)

    def _population(self, setup: Setup, layout: Layout) -> Population:
        design, messages, named = setup.design, setup.messages, self.side and self.side.terms
        uses_population, tables = self.call.options.method.uses_population, None
        if (reasons := layout.aliasing()) and self.shared is None:
            messages.note(f"Left out of the auxiliaries: {'; '.join(reasons[:5])}.", "aliased")
        if (
            design.frame
            and setup.auxiliary_columns
            and uses_population
            and not setup.lost_population()
        ):
            require_everywhere(design.frame, columns := setup.auxiliary_columns, setup)
            if self.augmentation != "integral":
                tables = setup.frame_tables(layout, columns, modelled=[])
        population = setup.population(layout, tables)
        is_bare = not layout.columns and self.shared is None and self.augmentation != "integral"
        if population.frame is not None and is_bare:
            if not named:
                messages.note(
                    "No auxiliaries are named, so only the frame's size is used. 'y ~ x' uses x."
                )
            return replace(population, frame=None)
        if named and uses_population and setup.setting != 1:
            why = "a frame that identifies these rows' population."
            if design.setting != 1 and design.lost_population != 1:
                why = f"a population frame (Setting 1).{self.if_unused}"
            messages.warn(
                f"The auxiliaries are not used, since they need {why}", "unused auxiliaries"
            )
        return population

    def _auxiliary_words(self, predictor: Predictor | None, messages: Messages) -> str:
        if predictor is None or self.side is None:
            return ""
        if not predictor.is_weighted:
            messages.note(UNWEIGHTED_LEARNER)
        words = " + ".join(":".join(factor.text for factor in term) for term in self.side.terms)
        words += f", with {predictor.learner} cross-fitted" * bool(predictor.learner)
        return words + SHARED * (self.shared is not None)

    def _can_be_mispredicted(
        self, setup: Setup, equations: Equations, layout: Layout
    ) -> Array | None:
        """The means of variables that are not made of the auxiliaries' own columns."""
        groups, is_category = equations.groups, equations.is_category
        if groups is None or is_category is None or equations.mapping is not None:
            return None
        study = (Variable(node, setup.variables.namespace, setup.table) for node in self.study)
        is_known = np.array([set(variable.columns) <= set(layout.columns) for variable in study])
        is_one_each = groups.max() + 1 == len(is_known)  # not so a table's cells
        return ~is_known[groups] if is_one_each else np.full(len(groups), not is_known.all())

    def _name_unused(self, setup: Setup, has_population: bool) -> None:
        method, messages = self.call.options.method, setup.messages
        if self.side and self.side.terms and not method.uses_population:
            names = quoted(factor.text for factor in self.side.factors)
            messages.warn(
                f"method={method.name!r} does not use the auxiliary {names}.{self.if_unused}"
            )
        if self.auxiliary_model is not None and not method.uses_population:
            messages.warn(f"method={method.name!r} does not use auxiliary_model=. Leave it out.")
        elif self.auxiliary_model is not None and not (self.side and self.side.terms):
            messages.warn("auxiliary_model is not used. Name its input columns in auxiliaries=.")
        is_weight_model_used = self.augmentation == "integral" and setup.setting == 1
        if self.chose_weights and method.uses_weight_model and not is_weight_model_used:
            messages.warn(
                "weight_model= is not used: only the integral augmentation needs one, and that "
                "needs a frame."
            )
        needs_frame = self.augmentation == "integral" and setup.setting != 1
        if self.chose_augmentation and self.augmentation != "stable":
            if not method.uses_weight_model:
                messages.warn(f"method={method.name!r} does not use augmentation=. Leave it out.")
            elif needs_frame or not has_population:
                lack = "a frame" if self.augmentation == "integral" else "N or a frame"
                messages.warn(f"augmentation={self.augmentation!r} is not used without {lack}.")
        for node in filter(has_grouping_bar, self.study):
            messages.warn(
                f"The bar in '{node.text}' is read as 'or'. Write I({node.text}) to confirm, or "
                "give groups as by=."
            )

    def _controls(self, setup: Setup) -> Layout:
        try:
            return setup.layout([self._used_side(setup.design) or Side()], terms=ControlTerms)
        except TooFewRows:
            if self.shared is None:
                setup.messages.warn(
                    "There are too few rows for the auxiliaries, so only the frame's size is used.",
                    "too few for auxiliaries",
                )
            return setup.layout([Side()])

    def finished(self, solution: Solution, context: Context, as_r: bool) -> Parameters:
        """The parameters with their counts, which give a proportion its interval."""
        model, sampling, found = context.model, context.sampling, solution.reported
        assert isinstance(model, EquationModel)
        counts = model.equations.counts(context.sample, sampling.fractions(sampling.rows))
        if model.is_total:
            counts = counts._replace(kish=counts.kish * np.nan)
        elif solution.scheme is not None and solution.replicated is not None and as_r:
            each = solution.as_reported(solution.replicated)
            counts = counts._replace(logit_errors=logit_errors(solution.scheme, each, found.values))
        # With a prediction a share is no count, so its interval need not allow for whole steps.
        interval = "wald" if as_r else "jeffreys" if model.population.predictor else "cautious"
        return replace(found, counts=counts, share_interval=interval, tests_zero=self.tests_zero)

    def completed(self, solution: Solution, context: Context, messages: Messages) -> Solution:
        solution = solution.reworded(lambda part, as_r: self.finished(part, context, as_r))
        if isinstance(context.model, EquationModel) and context.model.is_total:
            ask_about_size(solution, context.sampling, messages)
        return solution

    def balanced(self, setup: Setup, context: Context, ht: Estimate) -> Design:
        """A frame's augmentation is linear in the auxiliaries, so they are balanced too."""
        balance, layout, extra = RespondentBalance(setup), context.layout, []
        if isinstance(context.model, EquationModel) and context.model.must_add_up(setup.sampling):
            return balance.balanced([])  # on the whole sample, so that every domain has one weight
        if balance.is_placed and layout.columns and all(map(balance.knows, layout.columns)):
            with suppress(SvyeffError):  # as for a level that only nonrespondents have
                extra = [layout.rows(setup.variables.table(balance.rows), "the sample").blocks[0]]
        return balance.balanced(balance.linear(extra))

    def _as_meant(self, node: Node) -> Node:
        """R's `g - 1` asks for every level of a factor, which we always give."""
        if (alone := less_one(node)) is None:
            return node
        variables = Variables(self.call.design.source, self.call.scope, Messages())
        variables.add([alone])
        values = Expression(alone, variables.namespace)(variables.table(None)).values
        if not tidy.is_labels(values):
            raise SvyeffError(
                f"R reads '{node.text}' as {alone.text} itself. Write that, or I({node.text}) "
                "to subtract."
            )
        return alone

    def variables(
        self, setup: Setup, nodes: list[Node], labels_allowed: bool = True
    ) -> tuple[list[str], Array]:
        """The study variables as a matrix; a category gives a column for each level."""
        names: list[str] = []
        columns: list[Array] = []
        for node in nodes:
            variable = Variable(node, setup.variables.namespace, setup.table)
            values = (variable.values if labels_allowed else variable.numbers)(setup.table)
            if not tidy.is_labels(values):
                names.append(variable.name)
                columns.append(tidy.floats(values)[:, None])
                continue
            levels = levels_of(setup, variable, values)
            check = partial(refuse_too_large, rows=len(values), is_built=False)
            check(repr(variable.name), len(levels))
            check("The formula", len(names) + len(levels), most=MAX_COLUMNS)
            codes = labels.codes_among(values, levels)
            names += [f"{variable.name}[{level}]" for level in levels]
            columns.append(looked_up(np.eye(len(levels)), codes))
        return names, side_by_side(columns)
