"""Fits to several domains, with the covariance between them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from svyeff.arrays import Array
from svyeff.design.describe import describe_setting
from svyeff.design.variance import Sampling
from svyeff.errors import Messages, SvyeffError, listing
from svyeff.results.fit import Fit, SurveyResults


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
        Each domain's fit, by its level (a tuple, for several variables).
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

    def __init__(
        self,
        fits: Mapping[Any, SurveyResults],
        labels: list[str],
        messages: Messages,
        sample_words: str,
    ) -> None:
        self.domains, members = dict(fits), list(fits.values())
        first = members[0]
        super().__init__(
            first._title,
            [
                f"{label}: {name}"
                for label, fit in zip(labels, members, strict=True)
                for name in fit._names
            ],
            np.concatenate([fit._params for fit in members]),
            _joint_covariance(members),
            np.concatenate([fit._df for fit in members]),
            min(fit.df_resid for fit in members),
        )
        self._labels, self._messages, self._sample_words = (labels, messages, sample_words)
        self.method, self.cov_type = first.method, first.cov_type
        self.nobs = sum(fit.nobs for fit in members)
        self.setting = (
            first.setting if all(fit.setting == first.setting for fit in members) else None
        )
        self._ht = None
        if first._ht is not None:
            self._ht = DomainResults(
                {key: fit.ht for key, fit in fits.items()}, labels, Messages(), sample_words
            )

    def __getitem__(self, level: Any) -> SurveyResults:
        if level not in self.domains:
            raise SvyeffError(
                f"There is no domain {level!r}. They are {listing(self.domains, 12)}."
            )
        return self.domains[level]

    def _limits(self, alpha: float) -> tuple[Array, Array]:
        low, high = zip(*(fit._limits(alpha) for fit in self.domains.values()), strict=True)
        return np.concatenate(low), np.concatenate(high)

    def _facts(self) -> list[tuple[str, str]]:
        first = next(iter(self.domains.values()))
        setting = describe_setting(self.setting, None)
        return [
            first._facts()[0],
            ("Sample", self._sample_words),
            (
                "Domains",
                f"{len(self.domains):,}, each fitted on its own; result[level] has the details",
            ),
            ("Setting", setting),
            ("Errors", first._error_words(self._df)),
        ]

    def _findings(self) -> list[tuple[str, str]]:
        return [
            (key, f"{label}: {text}")
            for label, fit in zip(self._labels, self.domains.values(), strict=True)
            for key, text in fit._findings()
            if key == "Check"
        ]
