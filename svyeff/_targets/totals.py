"""Totals, which unlike means depend on the sum of the weights."""

from dataclasses import replace

import numpy as np

from svyeff._base import Array, Messages, Sample, quoted
from svyeff._base.arrays import mapped_rows, whitener
from svyeff._base.least_squares import LeastSquares
from svyeff._design.adjustments.calibration import Calibration
from svyeff._design.variance import Sampling
from svyeff._inference import mixing
from svyeff._inference.estimate import Estimate, SlopeError, SolvingWeights
from svyeff._inference.model import FitWeights, Population, ReplicateTotals
from svyeff._models.equation_model import EquationModel
from svyeff._scores.augmentation import constant
from svyeff._targets.means import Mean, MeanEquations

_EXACTLY = 1e-7  # of a variable's length


class TotalModel(EquationModel):
    """Totals: the plain weighted sum; or where N is known, N times an estimate of the mean."""

    equations: MeanEquations
    is_total = True

    def __init__(self, equations: MeanEquations, population: Population, kind: str) -> None:
        super().__init__(equations, population, kind)
        self.sums_rows = population.size is None

    def weighted(self, sample: Sample, start: Array | None = None) -> Estimate:
        values = self.equations.y * sample.mass[:, None]
        blocks = super().weighted(sample).leverage
        return Estimate(values.sum(axis=0), values, blocks, held_out=values)

    def reweighted(self, sample: Sample, ht: Estimate, totals: ReplicateTotals) -> Array:
        return totals(ht.influence)

    def comparable(self, sample: Sample) -> Estimate:
        return super().weighted(sample)

    def _times(self, size: float, mean: Estimate) -> Estimate:
        return mean.mapped(size * np.eye(len(self.names)))

    def unweighted(self, sample: Sample) -> Estimate:
        return self._times(sample.w.sum(), super().unweighted(sample))

    def efficient(self, sample: Sample, ht: Estimate, fit_weights: FitWeights) -> Estimate:
        if self.population.size is None:
            return ht
        mean = super().efficient(sample, self.comparable(sample), fit_weights)
        return self._from_mean(sample, ht, mean)

    def census(self, sample: Sample, ht: Estimate) -> Estimate:
        if self.population.size is None:
            return ht
        return self._from_mean(sample, ht, super().census(sample, self.comparable(sample)))

    @property
    def _size_is_estimated(self) -> bool:
        """A survey's sum of weights is, and so is the size of a domain in any cohort."""
        return self.population.cohort is not None and not self.population.cohort.is_about_cohort

    def _starts(self, sample: Sample, ht: Estimate) -> list[Estimate]:
        """In proportion to size, the weighted sum can be far better than N times the mean."""
        if self.population.calibrated:
            return super()._starts(sample, ht)
        size = self.population.size
        assert size is not None
        by_ht = self._times(1 / size, self.weighted(sample))
        by_ht = replace(by_ht, held_out=None, solved_with=SolvingWeights(sample.mass, 0.0))
        if self._size_is_estimated:  # C = -mean, so that its D is a mean's, as the others' is
            by_ht = replace(by_ht, augmentation=constant(-by_ht.theta / size, len(sample), size))
        return [by_ht, *super()._starts(sample, ht)]

    def _from_mean(self, sample: Sample, ht: Estimate, mean: Estimate) -> Estimate:
        population = self.population
        assert population.size is not None
        total, kept = self._times(population.size, mean), self.calibrated_parts(sample)
        if self._size_is_estimated:  # its error, times the mean, is part of the total's
            c = total.augmentation or constant(0 * mean.theta, len(sample), population.size)
            total = replace(total, augmentation=replace(c, cohort=c.cohort + mean.theta))
        if kept.all() or not kept.any():
            return ht if kept.any() else total
        error = total.slope_error and SlopeError(
            total.slope_error.variance * np.outer(~kept, ~kept), total.slope_error.held_out * ~kept
        )
        return replace(mixing.mixed(total, ht, sample, kept * 1.0), slope_error=error)

    def must_add_up(self, sampling: Sampling) -> bool:
        return bool(parts_of_known_totals(sampling, self.equations).any())

    def advise(self, sample: Sample, messages: Messages) -> None:
        if self.population.size is not None and (kept := self.calibrated_parts(sample)).any():
            messages.note(
                f"The frame is not used for {quoted(np.array(self.names)[kept])}, so that the "
                "domains add up to the calibrated total.",
                "adds up",
            )

    def calibrated_parts(self, sample: Sample) -> Array:
        """The totals that must stay HT's for the domains to add up to a calibrated total."""
        design = self.population.design
        return parts_of_known_totals(design.sampling, self.equations, self.controls(sample).z)


def parts_of_known_totals(
    sampling: Sampling, means: MeanEquations, z: Array | None = None
) -> Array:
    """Which variables are, in this domain, parts of a total that calibration fixed.

    Those that the columns `z` give exactly do not count, since the frame makes them add up too.
    """
    found, last = np.zeros(len(means.names), dtype=bool), sampling.steps.members[-1:]
    if sampling.domain is None or not (last and isinstance(last[0], Calibration)):
        return found
    inside = sampling.on_every_row(np.ones((len(means.y), 1)))[:, 0]
    fitted = last[0].by_row.fitted(inside, sampling.on_every_row(means.y))
    left = means.y - (fitted if sampling.rows is None else fitted[sampling.rows])
    groups = np.arange(len(found)) if means.groups is None else means.groups
    for group in np.unique(groups):
        y = means.y[:, groups == group]
        root = whitener(y.T @ y)
        _, sizes, directions = np.linalg.svd(left[:, groups == group] @ root, full_matrices=False)
        known = y @ root @ directions[sizes < _EXACTLY].T
        if z is not None and known.size:
            known = known - mapped_rows(z, LeastSquares(z, np.ones(len(y))).coefficients(known).T)
        found[groups == group] = np.linalg.norm(known) > _EXACTLY
    return found


class Total(Mean):
    noun = "Totals"

    def model_class(self) -> type[EquationModel]:
        return TotalModel
