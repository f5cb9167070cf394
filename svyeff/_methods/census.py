"""The census coefficient: HT's own equation, augmented by what is known of the population."""

import numpy as np

from svyeff._base import Messages, Sample, quoted
from svyeff._inference.estimate import Estimate
from svyeff._inference.method import Method
from svyeff._inference.model import Model, Population
from svyeff._inference.solution import Solution


class Census(Method):
    name, description = "census", "census coefficient, valid even if the model is wrong"
    serves = (
        "equation",
        "mean model",
        "likelihood",
        "Cox model",
        "survival curve",
        "model of times",
        "instrumented model",
    )
    label, uses_population, is_ht_when_alone = "census", True, True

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


_NOISE = 1.05  # a smaller gain or loss means nothing
# A fit that needs no model is seldom worse than HT, but its cautious variance often is a little.
_PLAIN_LOSS = 1.3
_ROUNDING = 1e-10


def warn_of_loss(solution: Solution, messages: Messages) -> None:
    if (ht := solution.ht_alike) is None or solution.equals_ht:
        return
    least = 1.0 if solution.assumes_model and not solution.is_balanced else _PLAIN_LOSS
    worse = solution.reported.errors**2 > least * ht.reported.errors**2
    worse &= solution.reported.errors > _ROUNDING * np.abs(solution.reported.values)
    if not (worse := worse & (solution.efficiency_over(ht) < 1 / _NOISE)).any():
        return
    if solution.is_balanced:
        cause = "That can be the price of guarding against a wrong response model."
    elif solution.assumes_model:
        cause = "A working model may fit poorly, or there may be little to gain."
    else:
        cause = "N or the frame may add little to this design; compare method='ht'."
    names = quoted(np.array(solution.reported.names)[worse])
    messages.warn(
        f"The {solution.method.name} standard error exceeds HT's for {names}, so there is no gain "
        f"there. {cause}",
        "no gain",
    )
