"""What descriptive targets share: study variables, auxiliaries and an estimating equation."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import pandas as pd

from svyeff._auxiliaries.terms import ControlTerms
from svyeff._base import (
    Array,
    Messages,
    SvyeffError,
    TooFewRows,
    labels,
    quoted,
    require_choice,
    tidy,
)
from svyeff._base.sizes import MAX_COLUMNS, refuse_too_large
from svyeff._design.design import Design
from svyeff._expressions.evaluate import Expression
from svyeff._expressions.tree import Constant, Node, called
from svyeff._expressions.variables import Variables
from svyeff._formula.factor import Variable
from svyeff._formula.layout import Layout
from svyeff._formula.parse import has_grouping_bar, less_one, listed, parse, read_auxiliaries
from svyeff._formula.terms import Side
from svyeff._inference.estimate import Estimate
from svyeff._inference.parameters import Parameters
from svyeff._inference.proportions import logit_errors
from svyeff._inference.solution import Solution
from svyeff._models.equation_model import EquationModel, Equations
from svyeff._targets.nonresponse_balance import RespondentBalance
from svyeff._targets.sample_size import ask_about_size
from svyeff._targets.setup import Setup
from svyeff._targets.target import Target
from svyeff.results.fit import Context
from svyeff.weights.auto import AutoWeights

AugmentationName = Literal["auto", "stable", "regression", "integral"]


@dataclass(kw_only=True)
class Descriptive(Target):
    """A subclass calls `read` on its formulas, and gives its `equations`."""

    auxiliaries: str | None
    augmentation: str = "auto"
    tests_zero: ClassVar[bool] = False
    if_unused: ClassVar[str] = " For groups, give by=."  # what auxiliaries may have been meant as

    def __post_init__(self) -> None:
        require_choice("augmentation", self.augmentation, get_args(AugmentationName))
        self.chose_weights = not isinstance(self.call.options.weight_model, AutoWeights)
        self.chose_augmentation = self.augmentation != "auto"
        if self.augmentation == "auto":
            self.augmentation = "integral" if self.chose_weights else "stable"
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
        return Setup(design, options, scope, self.study + self.others, factors, working, gaps)

    def build_model(self, setup: Setup) -> tuple[Context, Estimate]:
        method, messages, named = (
            self.call.options.method,
            setup.messages,
            self.side and self.side.terms,
        )
        layout = self._controls(setup)
        if reasons := layout.aliasing():
            messages.note(f"Left out of the auxiliaries: {'; '.join(reasons[:5])}.", "aliased")
        population = setup.population(layout)
        if population.frame is not None and not layout.columns and self.augmentation != "integral":
            if not named:
                messages.note(
                    "No auxiliaries are named, so only the frame's size is used. 'y ~ x' uses x."
                )
            population = replace(population, frame=None)
        elif named and method.uses_population and setup.setting != 1:
            why = "a frame that identifies these rows' population."
            if setup.design.setting != 1 and setup.design.lost_population != 1:
                why = f"a population frame (Setting 1).{self.if_unused}"
            messages.warn(
                f"The auxiliaries are not used, since they need {why}",
                "unused auxiliaries",
            )
        self._name_unused(setup, population.helps)
        if population.frame is not None and self.augmentation == "integral":
            setup.sampling.refuse_negative_weights("The integral augmentation")
        sample = setup.sample(layout, np.broadcast_to(0.0, len(setup.table)))
        title, equations = self.equations(setup)
        if population.frame is not None:
            equations.can_be_mispredicted = self._can_be_mispredicted(setup, equations, layout)
        model = self.model_class()(equations, population, self.augmentation)
        model.advise(sample, messages)
        return setup.context(title, model, layout, sample), model.weighted(sample)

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
        interval = "wald" if as_r else "cautious"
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
                columns.append(values)
                continue
            levels = levels_of(setup, variable, values)
            refuse_too_large(repr(variable.name), len(levels), len(values))
            refuse_too_large("The formula", len(names) + len(levels), len(values), MAX_COLUMNS)
            codes = labels.codes_among(values, levels)
            names += [f"{variable.name}[{level}]" for level in levels]
            columns += [codes == j for j in range(len(levels))]
        is_alone = len(columns) == 1 and columns[0].dtype == float
        return names, columns[0][:, None] if is_alone else np.array(columns, dtype=float).T


def levels_of(setup: Setup, variable: Variable, values: pd.Categorical) -> list[Any]:
    """A domain reports every level that the whole sample has, even at zero."""
    present = labels.occurring(values)
    if setup.sampling.rows is None:
        return present
    values = in_whole_sample(setup, variable.expression.node)
    whole = present if values is None else labels.occurring(tidy.as_labels(values))
    return whole if set(present) <= set(whole) else present


def in_whole_sample(setup: Setup, node: Node) -> Any:
    """A variable on all but nonrespondents, or None if it means nothing outside the domain."""
    weights = setup.sampling.weights
    rows = None if weights.all() or not setup.sampling.steps else np.flatnonzero(weights)
    try:
        return Expression(node, setup.variables.namespace)(setup.variables.table(rows)).values
    except SvyeffError:
        return None
