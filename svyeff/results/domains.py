"""Fits to several domains, with the covariance between them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from svyeff import labels
from svyeff.arrays import Array
from svyeff.design.describe import describe_setting
from svyeff.design.variance import Sampling
from svyeff.errors import Messages, SvyeffError, listing
from svyeff.results.fit import Fit, SurveyResults


class Domain(NamedTuple):
    key: Any
    label: str
    outcome: SurveyResults | str  # the fit, or why there is none


def _joint_covariance(fits: list[SurveyResults]) -> Array:
    """Each fit's own covariance, with the design's correlations between fits."""
    spreads = [fit._spread() for fit in fits]
    if spreads[0][1] is None:
        samplings = [fit._context.sampling for fit in fits]
        whole = replace(samplings[0], rows=None, present=_present(samplings))
        joint = whole.joint_variance(
            [(s[0], own.rows) for s, own in zip(spreads, samplings, strict=True)]
        )
    else:
        deviations = np.hstack([own for _, own in spreads if own is not None])
        joint = deviations.T @ deviations
    plain = np.sqrt(np.maximum(np.diag(joint), 0))
    ratio = np.concatenate([fit._bse for fit in fits]) / np.where(plain > 0, plain, np.inf)
    own = block_diag(*(np.ones_like(fit._covariance) for fit in fits)) > 0
    return np.where(
        own, block_diag(*(fit._covariance for fit in fits)), joint * np.outer(ratio, ratio)
    )


def _present(samplings: list[Sampling]) -> Array | None:
    rows = [sampling.present for sampling in samplings if sampling.present is not None]
    return np.concatenate(rows) if len(rows) == len(samplings) else None


class DomainResults(Fit):
    """What a fit with ``by=`` returns: every domain's estimates, as one `Estimates`.

    Parameters are named like ``"sex=F: age"``, and their covariance spans the
    domains, so `t_test` and `contrast` can compare them. ``result[level]`` is that
    domain's own fit.

    Attributes
    ----------
    domains : dict
        Each domain's fit, by its level (a tuple, for several variables). A domain that
        could not be fitted is absent here, and has NaN among the parameters.
    method, cov_type, setting, nobs, ht, efficiency, warnings
        As in `SurveyResults`.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svymean_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> means = svymean_eff("~ payroll", design, by="strat")
    >>> bool(means.t_test("strat=1: payroll = strat=2: payroll").pvalue < 0.05)
    True
    >>> means[1].nobs
    93
    """

    def __init__(self, domains: list[Domain], messages: Messages, sample_words: str) -> None:
        self._all = domains
        self.domains = {d.key: d.outcome for d in domains if not isinstance(d.outcome, str)}
        members = list(self.domains.values())
        first, every = members[0], list(dict.fromkeys(n for fit in members for n in fit._names))
        names, fitted = [], []
        for _, label, outcome in domains:
            own = every if isinstance(outcome, str) else outcome._names
            names += [f"{label}: {name}" for name in own]
            fitted += [not isinstance(outcome, str)] * len(own)
        self._fitted = np.array(fitted)
        covariance = np.full((len(names),) * 2, np.nan)
        covariance[np.ix_(fitted, fitted)] = _joint_covariance(members)
        super().__init__(
            first._title,
            names,
            self._joined([fit._params for fit in members]),
            covariance,
            self._joined([fit._df for fit in members]),
            min(fit.df_resid for fit in members),
            "; ".join(dict.fromkeys(fit._event for fit in members)),
        )
        self._messages, self._sample_words = messages, sample_words
        self.method, self.cov_type = first.method, first.cov_type
        self.nobs = sum(fit.nobs for fit in members)
        self.setting = (
            first.setting if all(fit.setting == first.setting for fit in members) else None
        )
        self._ht = None
        if first._ht is not None:
            hts = [d._replace(outcome=getattr(d.outcome, "ht", d.outcome)) for d in domains]
            self._ht = DomainResults(hts, Messages(), sample_words)

    def _joined(self, parts: Any) -> Array:
        joined = np.full(len(self._fitted), np.nan)
        joined[self._fitted] = np.concatenate(parts)
        return joined

    def __getitem__(self, level: Any) -> SurveyResults:
        key = (
            tuple(map(labels.cleaned, level)) if isinstance(level, tuple) else labels.cleaned(level)
        )
        for domain in self._all:
            if domain.key == key and isinstance(domain.outcome, str):
                raise SvyeffError(f"The domain {domain.label} has no fit. {domain.outcome}")
        if key not in self.domains:
            raise SvyeffError(
                f"There is no domain {level!r}. They are {listing(self.domains, 12)}."
            )
        return self.domains[key]

    def _limits(self, alpha: float) -> tuple[Array, Array]:
        low, high = zip(*(fit._limits(alpha) for fit in self.domains.values()), strict=True)
        return self._joined(low), self._joined(high)

    def _design_df(self) -> float:
        return sum(fit._design_df() for fit in self.domains.values())

    def _facts(self) -> list[tuple[str, str]]:
        first = next(iter(self.domains.values()))
        setting = describe_setting(self.setting, None)
        return [
            first._facts()[0],
            ("Sample", self._sample_words),
            (
                "Domains",
                f"{len(self._all):,}, each fitted on its own; result[level] has the details",
            ),
            ("Setting", setting),
            ("Errors", first._error_words(self._df)),
        ]

    def _findings(self) -> list[tuple[str, str]]:
        return [
            (key, f"{label}: {text}")
            for _, label, fit in self._all
            for key, text in ([] if isinstance(fit, str) else fit._findings())
            if key == "Check"
        ]
