"""The road that every fit takes: rows and arrays, then a model, then a method's answer."""

from dataclasses import dataclass
from typing import Any

from svyeff._design.design import Design
from svyeff._inference.estimate import Estimate
from svyeff._inference.joint import Joint
from svyeff._inference.method import Options
from svyeff._inference.solution import Solution
from svyeff._targets.setup import Setup
from svyeff.results.context import Context, Fit


@dataclass(frozen=True)
class Call:
    """What every verb is given."""

    design: Design
    by: Any
    options: Options
    scope: dict[str, Any]  # the caller's variables


@dataclass
class Target:
    """Something to estimate. It reads its formula once, and is then fitted to each domain."""

    call: Call

    def setup(self, design: Design) -> Setup:
        """Say which variables are needed, and so which rows."""
        raise NotImplementedError

    def pose(self, setup: Setup) -> tuple[Context, Estimate]:
        """The model on those rows, and its HT fit."""
        raise NotImplementedError

    def solve(self, context: Context, ht: Estimate, setup: Setup, options: Options) -> Solution:
        joint = Joint(context.model, context.sample, ht, setup.sampling, options, setup.messages)
        return options.method.conclude(joint)

    def fit(self, design: Design) -> Fit:
        setup = self.setup(design)
        context, ht = self.pose(setup)
        solution = self.solve(context, ht, setup, self.call.options)
        _warn_of_design(solution, context.model.rank, setup)
        method = self.call.options.method
        method.advise(solution, context.size, setup.messages)
        next_step = method.next_step(solution, context.model.population)
        return Fit(context.without_frame(), solution, setup.messages, next_step)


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
        messages.warn(
            "These rows have no degrees of freedom (one PSU for each stratum), so there "
            "is no interval or p-value, and the standard error means little."
        )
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
