"""The record behind survival curves: their errors, their degrees of freedom and their test."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from svyeff._base import Array, Messages, SvyeffError, quoted
from svyeff._base.report import p_value
from svyeff._design.variance import Sampling
from svyeff._inference.evidence import Evidence, contrasts, wald
from svyeff._inference.parameters import Parameters
from svyeff._inference.rubin import pooled
from svyeff._inference.solution import Solution
from svyeff._models.log_rank import log_rank_scores
from svyeff._models.risk_sets import Spells
from svyeff._models.survival_curves import Curve, MeanCurve
from svyeff.results.fit import CloudPickled, analysis_of
from svyeff.results.hypothesis import HypothesisTest, decided, pooled_test, too_bold

Levels = tuple[tuple[str, Any], ...]


_FEW_AT_RISK = 5
_TIES_MATTER = 0.1  # standard errors


class ComparedGroups(NamedTuple):
    """What a log-rank test needs. It compares groups within the strata of `spells`."""

    spells: Spells
    w: Array
    codes: Array  # each row's group
    labels: list[str]
    strata: list[str]  # the variables' names
    as_r: bool


@dataclass(frozen=True)
class Curves(CloudPickled):
    title: str
    members: Mapping[Levels, tuple[Curve, float]]  # each with its degrees of freedom
    sampling: Sampling
    facts: dict[str, str]
    messages: Messages
    solution: Solution | None = None  # of a Cox model
    domain: tuple[str, ...] = ()
    constants: str = ""  # the caller's in the formula, and covariates that all curves share
    groups: ComparedGroups | None = None

    @property
    def analysis(self) -> tuple[str, ...]:
        shared = analysis_of(self.title, self.domain, len(self.sampling.weights))
        return *shared, self.facts["Method"], self.constants

    def covariance(self, asked: list[tuple[Curve, Array]]) -> Array:
        """Of minus the log of some curves, each at its own times."""
        parts = [np.zeros((len(self.sampling.w), len(times)), order="F") for _, times in asked]
        for part, (curve, times) in zip(parts, asked, strict=True):
            part[curve.rows] = curve.influence(times)
        values, variance = np.hstack(parts), self.sampling.variance_of_totals
        if self.solution is None:
            return variance(values)
        # The fit's own covariance of theta takes the place of the linearized one.
        gradient = np.vstack([np.asarray(curve.gradient(times)) for curve, times in asked])
        of_theta = self.solution.influence @ gradient.T
        own = gradient @ self.solution.covariance @ gradient.T
        return variance(values + of_theta) - variance(of_theta) + own

    def estimates(self, asked: Sequence[Levels], times: Array) -> Parameters:
        """Those curves at these times, one curve after another."""
        curves, df = zip(*(self.members[levels] for levels in asked), strict=True)
        values = np.concatenate([curve.survival(times) for curve in curves])
        covariance = self.covariance([(curve, times) for curve in curves]) * np.outer(
            values, values
        )
        return Parameters(
            [f"{label(levels)}: {time!r}" for levels in asked for time in times],
            values,
            covariance,
            np.repeat(df, len(times)),
            min(df),
            scales=np.full(len(values), "log-log"),
            tests_zero=False,
        )

    def log_rank(self, rho: float, statistic: str | None) -> HypothesisTest:
        if (groups := self.groups) is None:
            raise SvyeffError(
                "These curves come from a Cox model. Test its coefficients, with wald_test_terms()."
            )
        if not groups.codes.max():
            raise SvyeffError("test() compares groups. Name them, as in 'Surv(time, event) ~ g'.")
        sampling, is_f = self.sampling, statistic == "F" or (statistic is None and not groups.as_r)
        has_no_df = any(df < 1 for _, df in self.members.values()) and not groups.strata

        def scored(as_r: bool, df: float) -> Parameters:
            scores = log_rank_scores(groups.spells, groups.codes, groups.w, rho, as_r)
            covariance = sampling.replicated_variance(scores) * (np.nan if has_no_df else 1)
            return contrasts(groups.labels[1:], scores.sum(axis=0), covariance, df, hotelling=True)

        found = own = scored(False, sampling.df if is_f else np.inf)
        warnings = []
        if groups.as_r and not (is_f or groups.strata) and groups.spells.entry is None:
            found = scored(True, np.inf)
            by_r, exact = wald(found), wald(own)
            if abs(np.sqrt(by_r.statistic) - np.sqrt(exact.statistic)) > _TIES_MATTER:
                warnings.append(
                    "This test is R's, which goes astray with this many tied times. Allowing for "
                    f"them, p is {p_value(exact.pvalue)}. Use test('F')."
                )
        warnings += [] if is_f or warnings else too_bold(found, sampling.df, "Use test('F').")
        facts = {"Groups": quoted(groups.labels, 8), "Within": ", ".join(groups.strata)}
        title = "Log-rank test" + f", with rho = {rho:g}" * bool(rho)
        law = "F" if is_f else "chi-squared"
        analysis = *self.analysis, facts["Within"], law
        return decided(Evidence(found, wald, analysis), title, facts, warnings)


@dataclass(frozen=True, kw_only=True)
class PooledCurves(Curves):
    """Its members are the means of its `parts`, and its errors follow Rubin's rules."""

    parts: Sequence[Curves]
    complete_df: float | None

    @classmethod
    def of(cls, parts: Sequence[Curves], df: float | None) -> Self:
        first = parts[0]
        if any(isinstance(part, PooledCurves) for part in parts):
            raise SvyeffError(
                "These curves are pooled already. Give all the single ones in a list."
            )
        if any(list(part.members) != list(first.members) for part in parts):
            raise SvyeffError(
                "The imputations have different curves. Pool one call's results, and merge any "
                "group that some lack. Give a grouping column one name and one order in all."
            )
        members = {
            levels: (MeanCurve.of([part.members[levels][0] for part in parts]), own)
            for levels, (_, own) in first.members.items()
        }
        messages = Messages()
        for part in parts:
            messages.extend(part.messages)
        facts = {"Pooled": f"{len(parts)} imputations by Rubin's rules", **first.facts}
        return cls(
            first.title,
            members,
            first.sampling,
            facts,
            messages,
            solution=first.solution,
            domain=first.domain,
            parts=parts,
            complete_df=df,
        )

    def estimates(self, asked: Sequence[Levels], times: Array) -> Parameters:
        each = [part.estimates(asked, times) for part in self.parts]
        return pooled(each, each[0].names, self.complete_df)

    def log_rank(self, rho: float, statistic: str | None) -> HypothesisTest:
        return pooled_test([part.log_rank(rho, statistic) for part in self.parts], self.complete_df)


def label(levels: Levels) -> str:
    return ", ".join(f"{name}={level}" for name, level in levels) or "all"


def df_of_rows(sampling: Sampling, rows: Array) -> float:
    """The degrees of freedom of some of a fit's rows, as a domain. All of them set no limit."""
    if len(rows) == len(sampling.w):
        return np.inf
    inside = rows if sampling.rows is None else sampling.rows[rows]
    return float(replace(sampling, rows=inside, domain=inside).df)


def curve_df(curve: Curve, sampling: Sampling, most: float) -> float:
    """None are left if the rows at risk of its events have one PSU for each stratum."""
    rows = curve.rows[curve.placed.upto > curve.placed.since]
    return 0.0 if len(rows) and df_of_rows(sampling, rows) < 1 else most


def warn_of_thin_curves(curves: Mapping[Levels, tuple[Curve, float]], messages: Messages) -> None:
    def has_thin_start(curve: Curve) -> bool:
        if curve.spells.entry is None or not len(curve.times):
            return False
        at_risk = curve.at_risk(curve.times)
        later = np.maximum.accumulate(at_risk[::-1])[::-1]
        return bool(((at_risk < _FEW_AT_RISK) & (later >= _FEW_AT_RISK * at_risk)).any())

    def named(is_meant: Callable[[Curve, float], bool]) -> str:
        return quoted(label(levels) for levels, member in curves.items() if is_meant(*member))

    if names := named(lambda curve, _: not curve.placed.event.any()):
        messages.warn(f"The curve {names} has no events, so it has no interval.")
    if names := named(lambda _, df: df < 1):
        messages.warn(
            f"The curve {names} has no degrees of freedom (one PSU at risk for each stratum), so "
            "there is no interval, and the standard error means little."
        )
    if names := named(lambda curve, _: has_thin_start(curve)):
        messages.warn(
            f"The curve {names} has an event when under {_FEW_AT_RISK} rows are at risk, before "
            "many more enter. That lowers all of it. To start it at a later time t, write "
            "Surv(pmax(entry, t), time, event) on design.subset('time > t')."
        )
