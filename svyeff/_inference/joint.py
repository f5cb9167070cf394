"""Runs a method on a model, and works out its joint covariance with HT."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from svyeff._base import Array, Messages, Sample, quoted
from svyeff._design.replicates import generate
from svyeff._design.variance import Sampling
from svyeff._formula.layout import Listing
from svyeff._inference import covariance
from svyeff._inference.check import Difference
from svyeff._inference.estimate import Estimate
from svyeff._inference.estimator import Estimator
from svyeff._inference.interval_warnings import has_dominant_unit, warn_of_one_unit
from svyeff._inference.leverage import effective_df, resting_on_one_unit, with_heavy_tails
from svyeff._inference.parameters import Parameters, critical_values
from svyeff._inference.procedure import Procedure
from svyeff._inference.replicate_fits import ReplicateFits
from svyeff._inference.solution import Solution, in_listed_order

_FALSE_ALARMS = 2e-4  # for each coefficient


class JointFit:
    """HT's estimate, a method's and its anchor's, on one sample."""

    def __init__(
        self,
        *,
        procedure: Procedure,
        ht_procedure: Procedure,
        sample: Sample,
        ht: Estimate,
        sampling: Sampling,
        messages: Messages,
        cov_type: str | None,
        replicates: int,
        seed: int,
        df: float | str | None,
    ) -> None:
        """The last four are the user's keywords."""
        self.model = model = procedure.model
        self.sample, self.ht, self.sampling = sample, ht, sampling
        self._procedure, self._method = procedure, procedure.method
        self._ht_method, self._users_cov_type, self._users_df = ht_procedure.method, cov_type, df
        self.anchor, self.estimate = procedure.run(sample, ht, messages)
        every = [ht, self.anchor, self.estimate]
        distinct = [
            j for j, estimate in enumerate(every) if not any(estimate is e for e in every[:j])
        ]
        self.estimates = [every[j] for j in distinct]
        self.cov_type = self._cov_type(self._method)
        self._designs: dict[str, Array] = {}
        self.deviations: Array | None = None
        scheme = sampling.replicates
        if self.cov_type == "bootstrap":
            scheme = sampling.replicated(lambda own: generate.bootstrap(own, replicates, seed))
        if scheme is not None and self.cov_type in ("bootstrap", "replicate"):
            fits = ReplicateFits(procedure, ht_procedure, sample, scheme, sampling)
            self._replicated, self.deviations = (
                each.reshape(len(each), 3, -1)[:, distinct].reshape(len(each), -1)
                for each in fits.thetas(every, messages)
            )
            self._scheme = scheme
        count = len(model.names)
        self._listing = model.listing or Listing(model.names, [*range(count)], [False] * count)
        if model.coefficients or sampling.df >= 1:  # or that has its own warning
            self._name_fragile(messages)
        if census := next((e for e in self.estimates if e.imputation is not None), None):
            self._warn_if_far_from_ht(census, messages)

    def _cov_type(self, method: Estimator) -> str:
        default = method.cov_type if self.sampling.replicates is None else "replicate"
        return self._users_cov_type or default

    @cached_property
    def _analyses(self) -> covariance.Analyses:
        return covariance.analyse(self.estimates, self.sampling)

    @property
    def has_leverage(self) -> bool:
        """Whether errors are linearized, and some unit pulls the fit towards itself."""
        blocks = (analysis for analyses in self._analyses for analysis in analyses)
        return self.deviations is None and not all(analysis.negligible for analysis in blocks)

    def _name_fragile(self, messages: Messages) -> None:
        mapping = self.model.report(self.ht.theta)[1]
        if (shares := self.model.slope_shares(self.sample, self.ht)) is not None:
            fragile = (
                np.abs(mapping)
                @ np.broadcast_to(has_dominant_unit(shares, self.sampling), len(self.ht.theta))
                > 0
            )
        else:
            each = [resting_on_one_unit(block, mapping) for block in self._analyses[0]]
            fragile = np.any(each, axis=0)
        pairs = zip(self._listing.names, self._listing.places, strict=True)
        warn_of_one_unit(
            [n for n, j in pairs if j is not None and fragile[j]], self.sampling, messages
        )

    def _warn_if_far_from_ht(self, census: Estimate, messages: Messages) -> None:
        """Neither HT nor the census fit needs a model, so only a wrong frame can part them."""
        mapping, both = self.model.report(self.ht.theta)[1], self.covariance(self.ht, census)
        gap = Difference.of(self.ht.theta, census.theta, both)
        own, hts = (np.diag(mapping @ v @ mapping.T) for v in (gap.variance, gap.of_first))
        error = np.sqrt(np.maximum(own, hts / 4))  # a smaller gap does no harm
        limit = critical_values(self.df(self.ht, self.cov_type), _FALSE_ALARMS) * error
        apart = (np.abs(mapping @ gap.value) > limit)[: self.model.coefficients]
        if apart.any():
            names = quoted(np.array(self.model.names[: len(apart)])[apart])
            messages.warn(
                f"The fit with the frame is further from HT than chance explains, for {names}. "
                "It is biased if the frame and the sample differ in any column's units, coding or "
                "date, or if the weights are wrong. Check those, or use method='ht'.",
                "frame against HT",
            )

    def _design(self, cov_type: str) -> Array:
        """The estimates' joint design variance."""
        if cov_type == "adjusted" and not (self.has_leverage or self.sampling.steps.have_leverage):
            cov_type = "linearized"
        if cov_type not in self._designs:
            if self.deviations is None:
                analyses = self._analyses if cov_type == "adjusted" else None
                stages = covariance.linearized(self.estimates, self.sampling, analyses)
            else:
                deviations = np.nan_to_num(self.deviations)
                stages = [deviations.T @ deviations]
                parts = [estimate.influence for estimate in self.estimates]
                stages += self.sampling.beyond_replicates(parts, cov_type == "bootstrap")
            self._designs[cov_type] = self._with_slope_errors(np.sum(stages, axis=0))
        return self._designs[cov_type]

    def _with_slope_errors(self, joint: Array) -> Array:
        """Only linearized errors take an augmentation's slopes as known."""
        for estimate in self.estimates if self.cov_type != "linearized" else ():
            if (error := estimate.slope_error) is not None:
                columns = self._columns(estimate)
                joint[np.ix_(columns, columns)] += error.variance
        return joint

    @cached_property
    def _covariances(self) -> tuple[Array, Array]:
        return covariance.complete(self._design(self.cov_type), self.estimates, self.sampling)

    def _place(self, estimate: Estimate) -> int:
        return next(j for j, other in enumerate(self.estimates) if other is estimate)

    def _columns(self, *estimates: Estimate) -> Array:
        size = len(self.ht.theta)
        return np.concatenate([np.arange(size) + size * self._place(e) for e in estimates])

    def covariance(self, *estimates: Estimate, safeguarded: bool = True) -> Array:
        """The joint covariance of some of the estimates, in that order."""
        columns = self._columns(*estimates)
        return self._covariances[not safeguarded][np.ix_(columns, columns)]

    def _residual_df(self, users_df: float | str | None) -> float:
        """By default R's rule: the design's degrees of freedom, less one for each slope."""
        if users_df is None:
            return self.sampling.df - max(self.model.rank - 1, 0)
        return self.sampling.df if isinstance(users_df, str) else users_df

    def df(self, estimate: Estimate, cov_type: str, users_df: float | str | None = None) -> Array:
        """The degrees of freedom of each of its parameters."""
        theta, most = estimate.theta, self._residual_df(users_df)
        is_shrunk = cov_type != "linearized" and estimate.slope_error is not None
        if (cov_type != "adjusted" and not is_shrunk) or users_df not in (None, "design"):
            return np.full(len(theta), float(most))
        mapping = self.model.report(theta)[1]
        if cov_type == "adjusted":
            df = effective_df(self._analyses[self._place(estimate)], mapping, most)
        else:
            df = np.full(len(mapping), min(most, self.model.population.design.hidden_df))
        if not (fourth := self.model.heavy_tails(estimate)).any():
            return df
        variances = np.diag(mapping @ self.covariance(estimate) @ mapping.T)
        return with_heavy_tails(df, fourth, variances)

    def _part(
        self, estimate: Estimate, method: Estimator, cov_type: str, theta: Array, variance: Array
    ) -> Solution:
        users_df = self._users_df
        deviations = (
            None if self.deviations is None else self.deviations[:, self._columns(estimate)]
        )
        if deviations is not None and np.isnan(deviations).any():
            variance, deviations = variance * np.nan, np.zeros_like(deviations)
        values, mapping = self.model.report(theta)
        places = np.array([len(theta) if j is None else j for j in self._listing.places])
        spread = mapping @ variance @ mapping.T
        reported = Parameters(
            self._listing.names,
            in_listed_order(values, places),
            in_listed_order(in_listed_order(spread + spread.T, places).T, places) / 2,
            in_listed_order(self.df(estimate, cov_type, users_df), places),
            self._residual_df(users_df),
            self.sampling.df,
            scales=np.where(np.isin(places, self.model.positive), "log", ""),
        )
        solution = Solution(
            method=method,
            cov_type=cov_type,
            reported=reported,
            mapping=mapping,
            places=places,
            theta=theta,
            covariance=variance,
            influence=estimate.influence,
            deviations=deviations,
            on_cohort=estimate.augmentation.cohort if estimate.augmentation else None,
        )
        if deviations is None:
            return solution
        replicated = self._replicated[:, self._columns(estimate)]
        return replace(solution, scheme=self._scheme, replicated=replicated)

    def ht_solution(self) -> Solution:
        """With R's errors, unless the user chose others."""
        ht, cov_type, size = self._ht_method, self._cov_type(self._ht_method), len(self.ht.theta)
        return self._part(
            self.ht, ht, cov_type, self.ht.theta, self._design(cov_type)[:size, :size]
        )

    def _alike(self, estimate: Estimate, method: Estimator) -> Solution:
        return self._part(
            estimate, method, self.cov_type, estimate.theta, self.covariance(estimate)
        )

    def solution(self, moved: tuple[Array, Array] | None = None) -> Solution:
        """The method's estimate; or its anchor's, `moved` to another value and covariance."""
        method, ht = self._method, self.ht_solution()
        if moved:
            found = self._part(self.anchor, method, self.cov_type, moved[0], moved[1])
        else:
            found = self._alike(self.estimate, method)
        alike = self._alike(self.ht, self._ht_method)
        anchor = (
            alike
            if self.anchor is self.ht
            else replace(self._alike(self.anchor, method.anchor(self.model)), ht=ht, ht_alike=alike)
        )
        return replace(
            found,
            ht=ht,
            ht_alike=alike,
            anchor=anchor,
            assumes_model=self.estimate.assumes_model and not moved,
            weights=tuple((fitted, sample.y) for fitted, sample in self._procedure.weights),
            working_variance=self._procedure.model.working_words,
        )
