"""The keywords that every fit shares."""

from dataclasses import dataclass

from svyeff.weights.base import WeightModel


@dataclass(frozen=True)
class Options:
    method: str
    weight_model: WeightModel
    cov_type: str | None
    missing: str
    seed: int
    n_jobs: int | None
    progress: bool | None
    replicates: int
    df: float | str | None = None

    @property
    def uses_population(self) -> bool:
        return self.method in ("efficient", "guarded", "census")

    @property
    def uses_weight_model(self) -> bool:
        return self.method in ("efficient", "guarded", "cml")

    def cov_type_for(self, method: str, has_replicates: bool) -> str:
        if self.cov_type is not None:
            return self.cov_type
        if has_replicates:
            return "replicate"
        return "linearized" if method in ("ht", "unweighted") else "adjusted"
