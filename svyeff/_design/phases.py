"""What came before the stages: nothing, or the drawing of a cohort."""

from typing import Any

from scipy import sparse

from svyeff._base import Array, SvyeffError
from svyeff._base.arrays import gram, group_sums
from svyeff._design.stages import Stage


class OnePhase:
    """The stages drew the sample from the population itself."""

    words: tuple[str, ...] = ()  # in the description of a sample
    population_words = ""  # what intervals are about, if the stages do not say
    if_clustered = "Give it to the design as psu=."
    adds_variance = False  # so the stages' sampling fractions count, whatever intervals are about
    strata_are_fixed = True  # in the population, so that their sizes add no variance

    def centre_lonely(self, stage: Stage, centres: Array) -> None:
        """Change, in place, what the only unit of a stratum deviates from."""

    def variance(self, stage: Stage, totals: Any, scale: Any = None) -> list[Array]:
        """Any share of the covariance of column totals that comes before the stages'."""
        return []

    def refuse(self, verb: str) -> None:
        """Raise, if the verb is not offered."""


class TwoPhases(OnePhase):
    """The stages drew a subsample from a cohort, which is the design's frame."""

    words = ("the second of two phases",)
    population_words = "process behind the cohort, with both phases"
    if_clustered = "A two-phase design has no clusters, so give each person one row."
    adds_variance, strata_are_fixed = True, False

    def centre_lonely(self, stage: Stage, centres: Array) -> None:
        centres[stage.size == 1] = 0

    def variance(self, stage: Stage, totals: Any, scale: Any = None) -> list[Array]:
        """The cohort's own, sum p a a', for each row's probability p and weighted value a.

        Where probabilities vary within a stratum, R's second phase has one more term.
        """
        if sparse.issparse(totals):
            return [(totals.T @ sparse.diags_array(stage.fraction) @ totals).toarray()]
        centres = group_sums(totals, stage.stratum, len(stage.size)) / stage.size[:, None]
        self.centre_lonely(stage, centres)
        deviations = (totals - centres[stage.stratum]) * scale[:, None]
        uneven = group_sums(deviations, stage.stratum, len(stage.size)).T @ centres
        return [gram(totals, stage.fraction) + (uneven + uneven.T) / 2]

    def refuse(self, verb: str) -> None:
        raise SvyeffError(f"{verb}() is not offered for a two-phase design{_INSTEAD[verb]}")


_INSTEAD = {
    "calibrate": ". A fit uses what the cohort knows through auxiliaries=, and a mean through "
    "'y ~ z'.",
    "as_replicate": ", since replicates of the subsample would omit the first phase. Give "
    "cov_type='bootstrap' to the fit.",
}
