"""The two ordinary fits: with the sampling weights, and without."""

from svyeff._base import Sample
from svyeff._inference.estimate import Estimate
from svyeff._inference.joint import JointFit
from svyeff._inference.method import Method
from svyeff._inference.model import Model
from svyeff._inference.solution import Solution


class HorvitzThompson(Method):
    name, description, cov_type = "ht", "weighted (Horvitz-Thompson, HT)", "linearized"
    serves = (
        "equation",
        "mean model",
        "likelihood",
        "Cox model",
        "survival curve",
        "model of times",
        "instrumented model",
    )
    label, follows_r, is_ht_when_alone = "HT", True, True

    def estimate(self, model: Model, sample: Sample, ht: Estimate, _: object) -> Estimate:
        return ht

    def conclude(self, joint: JointFit) -> Solution:
        return joint.ht_solution()


class Unweighted(Method):
    name, cov_type = "unweighted", "linearized"
    description = "unweighted, which is biased if selection depends on the outcome"
    serves = (
        "equation",
        "mean model",
        "likelihood",
        "Cox model",
        "survival curve",
        "model of times",
        "instrumented model",
    )
    uses_weights = claims_gain = False

    def estimate(self, model: Model, sample: Sample, ht: Estimate, _: object) -> Estimate:
        return model.unweighted(sample)
