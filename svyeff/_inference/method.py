"""What a method serves and says, and the keywords that go with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from svyeff._base import Messages, Sample
from svyeff._design.variance import Sampling
from svyeff._inference.estimate import Estimate
from svyeff._inference.estimator import Estimator
from svyeff._inference.joint import JointFit
from svyeff._inference.model import Model, Population
from svyeff._inference.procedure import Procedure
from svyeff._inference.solution import Solution
from svyeff.weights.base import WeightModel

# The first three are the paper's routes (a), (b) and (c).
TargetKind = Literal[
    "equation",
    "mean model",
    "likelihood",
    "Cox model",
    "survival curve",
    "model of times",
    "instrumented model",
]
REPLICATES = 200  # of the bootstrap, by default
METHODS: dict[str, "Method"] = {}


class Method(Estimator):
    """A subclass enters itself under its `name`. HT is always fitted beside it."""

    serves: tuple[TargetKind, ...]
    defers: Mapping[TargetKind, str] = {}  # for these targets, its name means another method

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):  # one without a name of its own is a base for others
            if cls.name in METHODS:
                raise TypeError(f"There is a method {cls.name!r} already.")
            if "serves" not in vars(cls):
                raise TypeError(f"The method {cls.name!r} must list the targets that it serves.")
            METHODS[cls.name] = cls()

    def for_target(self, kind: TargetKind) -> "Method | None":
        """The method that this name means for such a target, if any."""
        return self if kind in self.serves else METHODS.get(self.defers.get(kind, ""))

    def anchor(self, model: Model) -> "Method":
        return METHODS["ht"]

    def conclude(self, joint: JointFit) -> Solution:
        """The answer, given the joint covariance of this estimate, its anchor and HT's."""
        return joint.solution()

    def advise(self, solution: Solution, size: float | None, messages: Messages) -> None:
        """Add the notes and warnings that follow from the answer."""

    def next_step(self, solution: Solution, population: Population) -> str:
        """The one thing most worth doing after this answer, if there is one."""
        return ""


@dataclass(frozen=True, kw_only=True)
class Options:
    method: Method
    weight_model: WeightModel
    cov_type: str | None
    missing: str
    seed: int
    n_jobs: int | None
    progress: bool | None
    replicates: int
    df: float | str | None

    def procedure(self, model: Model, method: Method | None = None) -> Procedure:
        method = method or self.method
        return Procedure(model, method, self.weight_model, self.n_jobs, self.progress)

    def joint_fit(
        self, model: Model, sample: Sample, ht: Estimate, sampling: Sampling, messages: Messages
    ) -> JointFit:
        return JointFit(
            procedure=self.procedure(model),
            ht_procedure=self.procedure(model, METHODS["ht"]),
            sample=sample,
            ht=ht,
            sampling=sampling,
            messages=messages,
            cov_type=self.cov_type,
            replicates=self.replicates,
            seed=self.seed,
            df=self.df,
        )
