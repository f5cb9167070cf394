"""The paper's efficient score. For a regression it trusts the model, so it is checked."""

from dataclasses import replace

from svyeff._base import Messages, Sample
from svyeff._inference.estimate import Estimate
from svyeff._inference.joint import JointFit
from svyeff._inference.method import METHODS, Method, TargetKind
from svyeff._inference.model import FitWeights, Model, Population
from svyeff._inference.solution import Solution
from svyeff._methods.census import warn_of_loss
from svyeff._methods.checking import check_model, evidence, where_it_matters

_WORTH_A_RISK = 1.2  # the least gain that repays trusting a model


class Efficient(Method):
    name, description = "efficient", "efficient score"
    serves: tuple[TargetKind, ...] = "equation", "mean model", "likelihood"
    uses_population = uses_weight_model = is_ht_when_alone = True

    def estimate(self, model: Model, sample: Sample, ht: Estimate, fit: FitWeights) -> Estimate:
        return model.efficient(sample, ht, fit)

    def anchor(self, model: Model) -> Method:
        return METHODS["ht" if model.population.auxiliary is None else "census"]

    def refine(
        self, model: Model, sample: Sample, ht: Estimate, estimate: Estimate, anchor: Estimate
    ) -> Estimate:
        if model.population.auxiliary is None:
            return estimate
        return model.with_auxiliaries(sample, ht, estimate, anchor)

    def conclude(self, joint: JointFit) -> Solution:
        solution = joint.solution()
        return replace(solution, check=check_model(joint, solution))

    def advise(self, solution: Solution, size: float | None, messages: Messages) -> None:
        check = solution.check
        if solution.equals_ht:
            if check is None:
                METHODS["census"].advise(solution, size, messages)
        elif check is not None and check.rejected:
            messages.warn(f"{evidence(check)} {where_it_matters(check)}", "check")
        else:
            warn_of_loss(solution, messages)

    def next_step(self, solution: Solution, population: Population) -> str:
        check, anchor = solution.check, solution.anchor
        if check is None or check.table is None or anchor is None:
            return METHODS["census"].next_step(solution, population)
        safe = "ht" if population.frame is None else "census"
        if not {"yes", "maybe"} & set(check.table["matters"]):
            if check.rejected:
                return "Look at plot_residuals(), if the model is meant to be more than a summary."
            return METHODS["census"].next_step(solution, population)
        if check.rejected:
            return "Refit with method='guarded', which holds although the model is wrong."
        if solution.typical_efficiency_over(anchor) < _WORTH_A_RISK:
            return f"Refit with method='{safe}': trusting the model gains little here."
        return "Unless you can vouch for the model, report method='guarded', which needs none."
