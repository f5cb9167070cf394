"""What a method says about itself, and the keywords that go with it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from svyeff._base import ConvergenceError, Messages, Sample
from svyeff._inference.estimate import Estimate, FitWeights, Model
from svyeff._inference.population import Population
from svyeff.weights.base import WeightModel

if TYPE_CHECKING:
    from svyeff._inference.joint import JointFit
    from svyeff._inference.solution import Solution

# Of a target. The first three are the paper's routes (a), (b) and (c).
Kind = Literal["equation", "mean", "density", "hazard", "curve"]

REPLICATES = 200  # of the bootstrap, by default
METHODS: dict[str, "Method"] = {}


class Method:
    """A subclass enters itself under its `name`. HT is always fitted beside it."""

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

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):  # one without a name of its own is a base for others
            if cls.name in METHODS:
                raise TypeError(f"There is a method {cls.name!r} already.")
            METHODS[cls.name] = cls()

    def for_target(self, kind: Kind) -> "Method | None":
        """The method that this name means for such a target, if any."""
        return self

    def estimate(
        self, model: Model, sample: Sample, ht: Estimate, fit_weights: FitWeights
    ) -> Estimate:
        """Solve on one sample, replicate or split. `ht` is the HT fit to it."""
        raise NotImplementedError

    def anchor(self, model: Model) -> "Method":
        """A method that needs no model, which this one builds on and is reported beside."""
        return METHODS["ht"]

    def refine(
        self, model: Model, sample: Sample, ht: Estimate, estimate: Estimate, anchor: Estimate
    ) -> Estimate:
        """A last step, after any cross-fitting."""
        return estimate

    def on_failure(self, error: ConvergenceError, messages: Messages) -> None:
        """Return, and the anchor's estimate takes the place of the one that failed."""
        raise error

    def conclude(self, joint: "JointFit") -> "Solution":
        """The answer, given the joint covariance of this estimate, its anchor and HT's."""
        return joint.solution()

    def advise(self, solution: "Solution", size: float | None, messages: Messages) -> None:
        """Add the notes and warnings that follow from the answer."""

    def next_step(self, solution: "Solution", population: Population) -> str:
        """The one thing most worth doing after this answer, if there is one."""
        return ""


@dataclass(frozen=True)
class Options:
    method: Method
    weight_model: WeightModel
    cov_type: str | None
    missing: str
    seed: int
    n_jobs: int | None
    progress: bool | None
    replicates: int
    df: float | str | None = None
