"""Runs a method on a model, and works out its covariance and its check."""

from dataclasses import dataclass, field, replace

import numpy as np

from svyeff.arrays import Array
from svyeff.design import replication
from svyeff.design.variance import Sampling
from svyeff.errors import ConvergenceError, Messages, listing
from svyeff.inference import covariance, guard
from svyeff.inference.check import SLACK, WIDER_SLACK, Check, Difference, lack_of_fit
from svyeff.inference.estimate import Estimate, Model
from svyeff.inference.fragile import resting_on_one_unit
from svyeff.inference.leverage import effective_df
from svyeff.inference.options import Options
from svyeff.inference.procedure import Procedure
from svyeff.inference.resampling import replicate_deviations
from svyeff.sample import Sample
from svyeff.weights.base import FittedWeights


@dataclass(frozen=True)
class Solution:
    """One method's answer, on the model's internal scale."""

    method: str
    cov_type: str
    theta: Array
    covariance: Array
    df: Array  # for each parameter as reported
    df_resid: float
    influence: Array
    deviations: Array | None = None  # of the replicates
    ht: "Solution | None" = None
    check: Check | None = None
    comparable_ht: Array | None = None  # HT's covariance, by this one's cov_type
    weights: list[tuple[FittedWeights, Sample]] = field(default_factory=list)


def residual_df(model: Model, sampling: Sampling, asked: float | str | None) -> float:
    """By default R's rule: the design's degrees of freedom, less one for each slope."""
    if asked is None:
        return sampling.df - max(model.rank - 1, 0)
    return sampling.df if isinstance(asked, str) else asked


def run(
    model: Model,
    sample: Sample,
    sampling: Sampling,
    options: Options,
    messages: Messages,
    ht: Estimate | None = None,
) -> Solution:
    ht = ht or model.weighted(sample)
    procedure = Procedure(model, options)
    try:
        estimate = procedure.run(sample, ht, messages)
    except ConvergenceError as error:
        if options.method != "guarded":
            raise
        messages.warn(f"The guarded fit is HT's, since the efficient one failed. {error}", "guard")
        procedure, estimate = Procedure(model, replace(options, method="ht")), ht
    assembly = _Assembly(procedure, sample, sampling, options, messages, ht, estimate)
    if model.coefficients:
        assembly.name_fragile(messages)
    solution = assembly.solution()
    return solution if assembly.has_errors else _without_errors(solution)


def _without_errors(solution: Solution) -> Solution:
    ht = solution.ht and _without_errors(solution.ht)
    return replace(solution, covariance=solution.covariance * np.nan, ht=ht)


def calibration(model: Model, sample: Sample, options: Options) -> tuple[Array, Array | float]:
    """The weights and the shift with which a method solves an estimating equation."""
    state = Procedure(model, options).run(sample, model.weighted(sample), Messages()).state
    return state["weight"], state["shift"]


class _Assembly:
    """The joint covariance of HT and a method, and all that follows from it."""

    def __init__(
        self,
        procedure: Procedure,
        sample: Sample,
        sampling: Sampling,
        options: Options,
        messages: Messages,
        ht: Estimate,
        estimate: Estimate,
    ) -> None:
        self.procedure, self.sampling, self.options = procedure, sampling, options
        self.model, self.ht, self.estimate = procedure.model, ht, estimate
        self.estimates = [ht] if estimate is ht else [ht, estimate]
        self.cov_type = options.cov_type_for(options.method, sampling.replicates is not None)
        self.checked = options.method in ("efficient", "guarded") and self.model.coefficients
        self.deviations: Array | None = None
        self.analyses: covariance.Analyses | None = None
        self.sample, self.has_errors = sample, True
        self._joints: dict[str, Array] = {}
        scheme = sampling.replicates
        if self.cov_type == "bootstrap":
            scheme = replication.bootstrap(sampling, options.replicates, options.seed)
        if self.cov_type in ("bootstrap", "replicate"):
            assert scheme is not None
            thetas = ht.theta, estimate.theta
            found = replicate_deviations(procedure, sample, thetas, scheme, sampling.rows, messages)
            self.has_errors = not np.isnan(found).any()
            self.deviations = np.nan_to_num(found[:, : len(self.estimates) * len(ht.theta)])
        elif self.cov_type == "adjusted" or self.checked:
            self.analyses = covariance.analyse(self.estimates, sampling)

    def name_fragile(self, messages: Messages) -> None:
        analyses = (self.analyses or covariance.analyse([self.ht], self.sampling))[0]
        mapping = self.model.report(self.ht.theta)[1]
        fragile = np.any([resting_on_one_unit(own, mapping) for own in analyses], axis=0)
        places = self.model.listing.places if self.model.listing else range(len(fragile))
        if names := [self.model.names[j] for j in places if j is not None and fragile[j]]:
            unit = "row" if self.sampling.stages[0].unit is None else "row or PSU"
            messages.warn(
                f"The estimate of {listing(names, 12)} rests on one {unit}, so its standard "
                "error is too small, perhaps by far. Merge the rare level with another, or "
                "do not use that interval and test.",
                "fragile",
            )

    def _design(self, cov_type: str) -> Array:
        """The estimates' joint design variance."""
        if self._little_leverage():
            cov_type = "linearized"
        if cov_type not in self._joints:
            if self.deviations is None:
                analyses = self.analyses if cov_type == "adjusted" else None
                stages = covariance.linearized(self.estimates, self.sampling, analyses)
            else:
                stages = [self.deviations.T @ self.deviations]
                if cov_type == "bootstrap" and len(self.sampling.stages) > 1:
                    stages += covariance.linearized(self.estimates, self.sampling)[1:]
            self._joints[cov_type] = np.sum(stages, axis=0)
        return self._joints[cov_type]

    def _df(self, which: int, cov_type: str, asked: float | str | None) -> Array:
        theta, most = self.estimates[which].theta, residual_df(self.model, self.sampling, asked)
        if cov_type != "adjusted" or self.analyses is None or asked not in (None, "design"):
            return np.full(len(theta), float(most))
        return effective_df(self.analyses[which], self.model.report(theta)[1], most)

    def _part(self, which: int, method: str, cov_type: str, joint: Array) -> Solution:
        estimate = self.estimates[which]
        own = slice(0, len(estimate.theta)) if which == 0 else slice(-len(estimate.theta), None)
        return Solution(
            method,
            cov_type,
            estimate.theta,
            joint[own, own],
            self._df(which, cov_type, self.options.df),
            residual_df(self.model, self.sampling, self.options.df),
            estimate.influence,
            None if self.deviations is None else self.deviations[:, own],
        )

    def solution(self) -> Solution:
        method, cov_type = self.options.method, self.cov_type
        ht_type = self.options.cov_type_for("ht", self.sampling.replicates is not None)
        ht = self._part(0, "ht", ht_type, self._design(ht_type))
        if method == "ht":
            return ht
        joint = covariance.complete(self._design(cov_type), self.estimates, self.sampling)
        size = len(ht.theta)
        solution = replace(
            self._part(-1, method, cov_type, joint),
            ht=ht,
            comparable_ht=joint[:size, :size],
            weights=self.procedure.weights,
        )
        if not self.checked or len(self.estimates) == 1:
            return solution
        solution = replace(solution, check=self._check(joint))
        return self._guarded(solution, joint) if method == "guarded" else solution

    def _check(self, joint: Array) -> Check:
        ht, estimate, model = self.ht, self.estimate, self.model
        if self.deviations is None and not self._little_leverage():
            # HT fits its heaviest rows closely, which hides their variance. If the model
            # is right, the efficient fit's residuals are the better ones.
            influence = model.unit_influence(self.sample, ht, estimate.theta)
            influence *= self.sample.mass[:, None]
            pair = [replace(ht, influence=influence), estimate]
            design = np.sum(covariance.linearized(pair, self.sampling), axis=0)
            joint = covariance.complete(design, pair, self.sampling)
        # HT's estimate of a scale is too skewed for a Wald test to hold its level.
        difference = Difference.of(ht.theta, estimate.theta, joint).leading(model.coefficients)
        simple = estimate.augmentation is None or len(ht.theta) == model.coefficients
        return difference.test(
            "Efficient against HT", self.sampling.df, SLACK if simple else WIDER_SLACK
        )

    def _little_leverage(self) -> bool:
        return bool(self.analyses and all(a.negligible for own in self.analyses for a in own))

    def _guarded(self, efficient: Solution, joint: Array) -> Solution:
        model, ht = self.model, self.ht
        difference = Difference.of(ht.theta, self.estimate.theta, joint)
        curvature = lack_of_fit(model.curvature_scores(self.sample, ht), self.sampling)
        slopes = slice(1, model.coefficients) if model.names[0] == "Intercept" else None
        mapping = model.report(ht.theta)[1]
        coordinates = guard.guard_coordinates(mapping, difference.of_first, slopes)
        as_ht = self._part(0, "guarded", self.cov_type, joint)
        df = np.median(np.maximum(self._df(0, self.cov_type, None)[: model.coefficients], 0))
        limit = guard.limit_for(len(self.sample), float(df), curvature.pvalue)
        move, variance = guard.guarded(difference, coordinates, limit)
        return replace(
            as_ht,
            theta=ht.theta + move,
            covariance=variance,
            ht=efficient.ht,
            check=efficient.check,
            weights=efficient.weights,
        )
