"""The road that every fit takes: rows and arrays, then a model, then a method's answer."""

import copy
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

from svyeff._auxiliaries.predictor import Predictor
from svyeff._base import Array, Messages, SvyeffError
from svyeff._design.adjustments.nonresponse import Nonresponse
from svyeff._design.design import Design
from svyeff._formula.factor import UnseenLevel
from svyeff._inference.estimate import Estimate
from svyeff._inference.interval_warnings import warn_of_odd_intervals
from svyeff._inference.method import METHODS, REPLICATES, Options
from svyeff._inference.solution import Solution
from svyeff._targets.nonresponse_balance import RespondentBalance, outcome_words
from svyeff._targets.setup import Setup
from svyeff.results.fit import Context, Fit
from svyeff.weights.auto import AutoWeights

NO_DF = (
    "These rows have no degrees of freedom (one PSU for each stratum), so there is no interval or "
    "p-value, and the standard error means little."
)


@dataclass(frozen=True)
class VerbCall:
    """What every verb is given."""

    design: Design
    by: Any
    options: Options
    scope: dict[str, Any]  # the caller's variables


@dataclass
class Target:
    """Something to estimate. It reads its formula once, and is then fitted to each domain."""

    call: VerbCall
    shared: Predictor | None = field(default=None, init=False)  # see `sharing`

    def setup(self, design: Design) -> Setup:
        """Say which variables are needed, and so which rows."""
        raise NotImplementedError

    def build_model(self, setup: Setup) -> tuple[Context, Estimate]:
        """The model on those rows, and its HT fit."""
        raise NotImplementedError

    def solve(self, context: Context, ht: Estimate, setup: Setup, options: Options) -> Solution:
        joint = options.joint_fit(context.model, context.sample, ht, setup.sampling, setup.messages)
        return options.method.conclude(joint)

    def completed(self, solution: Solution, context: Context, messages: Messages) -> Solution:
        """A last look at the answer, which may change how it is reported."""
        return solution

    def shared_predictor(self, setup: Setup, domains: Array) -> Predictor | None:
        """One that is fitted to all of these rows, each of which has its domain's code."""
        return None

    def sharing(self, domain_of_row: Array) -> Self:
        """In two phases, all domains learn one prediction together. A row in none has -1."""
        design, target = self.call.design, copy.copy(self)
        if design.frame and design.frame.is_cohort and self.call.options.method.uses_population:
            with suppress(SvyeffError):  # each domain's own fit then says what is wrong
                setup = self.setup(replace(design, inside=design.within(domain_of_row >= 0)))
                target.shared = self.shared_predictor(setup, setup.of_rows(domain_of_row))
        return target

    def balanced(self, setup: Setup, context: Context, ht: Estimate) -> Design:
        """The design, with respondents balanced on a prediction of this target's score."""
        balance = RespondentBalance(setup)
        return balance.balanced(balance.linear())

    def fit(self, design: Design) -> Fit:
        try:
            return self._fit(design)
        except UnseenLevel as error:
            if not design.domain or design.frame is None:
                raise
            messages = design.messages + Messages()
            messages.warn(f"Of the frame, only this domain's size is used. {error}", "unseen level")
            whole = design.whole.within_frame(design.frame.domain_rows)
            return self._fit(
                replace(
                    design, whole=whole, size=design.known_size(), frame=None, messages=messages
                )
            )

    def _fit(self, design: Design) -> Fit:
        options, plain = self.call.options, None
        if options.method.uses_population and any(
            isinstance(step, Nonresponse) for step in design.whole.steps
        ):
            plain = self.setup(design)
            plain.options = replace(options, method=METHODS["ht"])
            ht_context, plain_ht = self.build_model(plain)
            design = self.balanced(plain, ht_context, plain_ht)
        setup = self.setup(design)
        context, ht = self.build_model(setup)
        solution = self.solve(context, ht, setup, options)
        if plain is not None:  # HT itself keeps the weights that the user sees
            by_r = alike = self.solve(ht_context, plain_ht, plain, plain.options)
            if by_r.cov_type != solution.cov_type:
                same = replace(plain.options, cov_type=solution.cov_type)
                alike = self.solve(ht_context, plain_ht, plain, same)
            solution = solution.beside(by_r, alike, METHODS["census"])
            context = replace(context, outcome_words=outcome_words(design), of_ht=ht_context)
        solution = self.completed(solution, context, setup.messages)
        cohort = context.model.population.cohort
        if setup.tables and (cohort is None or cohort.is_independent):  # or they have an error too
            context = replace(context, frame_means=setup.tables.means)
        _warn_of_design(solution, context.model.rank, setup)
        _warn_of_options(options, setup.messages)
        warn_of_odd_intervals(solution.reported, setup.messages)
        options.method.advise(solution, context.size or design.whole.steps.size, setup.messages)
        next_step = options.method.next_step(solution, context.model.population)
        return Fit(context.without_frame(), solution, setup.messages, next_step)


def _warn_of_options(options: Options, messages: Messages) -> None:
    method = options.method
    if not (method.uses_weight_model or isinstance(options.weight_model, AutoWeights)):
        messages.warn(f"method={method.name!r} does not use weight_model=. Leave it out.")
    if options.replicates != REPLICATES and options.cov_type != "bootstrap":
        messages.warn(
            "replicates= is not used, since it is for cov_type='bootstrap'. Give that too."
        )


def _warn_of_design(solution: Solution, coefficients: int, setup: Setup) -> None:
    sampling, messages, first = setup.sampling, setup.messages, setup.sampling.stages[0]
    if solution.reported.df_resid < 1 <= sampling.df:
        messages.warn(
            f"The model has {coefficients} coefficients, but the design has only "
            f"{sampling.df} degrees of freedom, so none are left and intervals and p-values are "
            "NaN. If the covariates vary within PSUs, give df='design'.",
            "residual df",
        )
    elif sampling.df < 1:
        messages.warn(NO_DF, "no df")
    supplied = sampling.replicates is not None and sampling.replicates.supplied
    if (
        supplied
        and solution.cov_type != "replicate"
        and first.unit is None
        and len(first.size) == 1
    ):
        messages.warn(
            f"cov_type={solution.cov_type!r} ignores the replicate weights, and the design "
            "names no strata or PSUs, so any clustering is ignored too. Leave cov_type out."
        )
