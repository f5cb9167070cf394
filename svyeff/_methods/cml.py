"""Conditional maximum likelihood: the density of y given x among those who were sampled."""

from svyeff._base import Messages, Sample
from svyeff._inference.estimate import Estimate
from svyeff._inference.method import Method
from svyeff._inference.model import FitWeights, Model


class ConditionalLikelihood(Method):
    name, description = "cml", "conditional maximum likelihood"
    serves = ("likelihood",)
    uses_weight_model = True

    def estimate(self, model: Model, sample: Sample, ht: Estimate, fit: FitWeights) -> Estimate:
        return model.conditional(sample, ht, fit)

    def advise(self, solution: object, size: float | None, messages: Messages) -> None:
        messages.note(
            "Conditional ML is biased if the weight model is wrong, and is offered for "
            "comparison. Only resampling errors allow for estimating that model."
        )
