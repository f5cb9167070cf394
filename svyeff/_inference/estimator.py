"""The half of a method that solves a sample. `method.py` adds the half that reports."""

from svyeff._base import ConvergenceError, Messages, Sample
from svyeff._inference.estimate import Estimate
from svyeff._inference.model import FitWeights, Model


class Estimator:
    name: str
    description: str  # in the summary
    label: str = ""  # above its columns, where it stands beside another method
    uses_population = False
    uses_weight_model = False
    uses_weights = True
    claims_gain = True
    follows_r = False  # its intervals and comparisons are R's, even where others would be better
    is_ht_when_alone = False  # with nothing beyond the sample, it solves an equation as HT does
    cov_type = "adjusted"  # its default, unless the design has replicates

    def estimate(
        self, model: Model, sample: Sample, ht: Estimate, fit_weights: FitWeights
    ) -> Estimate:
        """Solve on one sample, replicate or split. `ht` is the HT fit to it."""
        raise NotImplementedError

    def anchor(self, model: Model) -> "Estimator":
        """A method that needs no model, which this one builds on and is reported beside."""
        raise NotImplementedError

    def refine(
        self, model: Model, sample: Sample, ht: Estimate, estimate: Estimate, anchor: Estimate
    ) -> Estimate:
        """A last step, after any cross-fitting."""
        return estimate

    def on_failure(self, error: ConvergenceError, messages: Messages) -> None:
        """Return, and the anchor's estimate takes the place of the one that failed."""
        raise error
