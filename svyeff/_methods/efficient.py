"""The paper's efficient score. For a regression it trusts the model, so it is checked."""

from dataclasses import replace

import numpy as np

from svyeff._base import Messages, Sample, listing
from svyeff._inference import covariance
from svyeff._inference.check import SLACK, WIDER_SLACK, Check, Difference
from svyeff._inference.estimate import Estimate, FitWeights, Model
from svyeff._inference.joint import Joint
from svyeff._inference.method import METHODS, Method
from svyeff._inference.solution import Solution, listed

_NOISE = 1.02  # a smaller excess over HT's standard error means nothing
_PLAINLY_WORSE = 1.1  # and a larger one is more than the small-sample adjustment adds


class Efficient(Method):
    name, description = "efficient", "efficient score"
    uses_population = uses_weight_model = True
    if_rejected = (
        "The efficient estimates may then be biased, however small their errors. Mend the "
        "model (see plot_residuals()), or use method='guarded', 'census' or 'ht'."
    )

    def estimate(self, model: Model, sample: Sample, pilot: Estimate, fit: FitWeights) -> Estimate:
        return model.efficient(sample, pilot, fit)

    def conclude(self, joint: Joint) -> Solution:
        return replace(joint.solution(), check=check_against_ht(joint))

    def advise(self, solution: Solution, size: float | None, messages: Messages) -> None:
        if solution.equals_ht:
            METHODS["census"].advise(solution, size, messages)
        else:
            self.explain_check(solution, messages)
            _compare_errors(solution, messages)

    def explain_check(self, solution: Solution, messages: Messages) -> None:
        if solution.check is not None and solution.check.rejected:
            messages.warn(
                "The efficient fit and HT disagree by more than chance explains (check: "
                f"{solution.check.words()}), so the outcome model is probably wrong. "
                + self.if_rejected,
                "check",
            )


def check_against_ht(joint: Joint) -> Check | None:
    ht, estimate, model, both = joint.ht, joint.estimate, joint.model, joint.covariance
    if not model.coefficients or estimate is ht:
        return None
    if joint.has_leverage:
        # HT fits its heaviest rows closely, which hides their variance. If the model
        # is right, the efficient fit's residuals are the better ones.
        influence = model.unit_influence(joint.sample, ht, estimate.theta)
        influence *= joint.sample.mass[:, None]
        pair = [replace(ht, influence=influence), estimate]
        design = np.sum(covariance.linearized(pair, joint.sampling), axis=0)
        both = covariance.complete(design, pair, joint.sampling)
    # HT's estimate of a scale is too skewed for a Wald test to hold its level.
    difference = Difference.of(ht.theta, estimate.theta, both).leading(model.coefficients)
    simple = estimate.augmentation is None or len(ht.theta) == model.coefficients
    slack = SLACK if simple else WIDER_SLACK
    return difference.test("Efficient against HT", joint.sampling.df, slack)


def _compare_errors(solution: Solution, messages: Messages) -> None:
    assert solution.ht is not None and solution.comparable_ht is not None
    ours, hts, mapping = solution.reported.errors, solution.ht.reported.errors, solution.mapping
    variance, alike = (
        listed(np.diag(mapping @ matrix @ mapping.T), solution.places)
        for matrix in (solution.covariance, solution.comparable_ht)
    )
    worse = (variance > _NOISE**2 * alike) & (ours > hts) | (ours > _PLAINLY_WORSE * hts)
    if worse.any():
        names = listing(np.array(solution.reported.names)[worse])
        messages.warn(
            f"The efficient standard error exceeds HT's for {names}, "
            "so there is no gain there. A working model may fit poorly, or there may be "
            "little to gain; method='ht' is a safe choice.",
            "no gain",
        )
    elif (ours > _NOISE * hts).any():
        messages.note(
            "A gain below 1 here comes from the small-sample adjustment, which HT's errors "
            "lack. Give cov_type to put both on one footing."
        )
