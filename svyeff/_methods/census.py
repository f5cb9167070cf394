"""The census coefficient: HT's own equation, augmented by what is known of the population."""

from svyeff._base import Messages, Sample, quoted
from svyeff._inference.estimate import Estimate, Model
from svyeff._inference.method import Kind, Method
from svyeff._inference.population import Population
from svyeff._inference.solution import Solution
from svyeff._methods.losses import warn_of_loss


class Census(Method):
    name, description = "census", "census coefficient, valid even if the model is wrong"
    label, uses_population, is_ht_when_alone = "census", True, True

    def for_target(self, kind: Kind) -> Method | None:
        return None if kind == "curve" else self

    def estimate(self, model: Model, sample: Sample, ht: Estimate, _: object) -> Estimate:
        return model.census(sample, ht)

    def advise(self, solution: Solution, size: float | None, messages: Messages) -> None:
        if solution.equals_ht and not size and "lost" not in messages.topics.values():
            messages.note("With N unknown this estimate is HT's. N= or population= can improve it.")
        warn_of_loss(solution, messages)

    def next_step(self, solution: Solution, population: Population) -> str:
        if not population.unused:
            return ""
        return (
            f"The frame also holds {quoted(population.unused)}. Name in auxiliaries= any that "
            "predict the response: that gain needs no model."
        )
