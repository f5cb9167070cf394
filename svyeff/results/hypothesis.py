"""The outcomes of tests."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from svyeff._base import Reportable, Summary, SvyeffError, quoted, warn
from svyeff._base.facade import Facade, record_of
from svyeff._base.report import p_value
from svyeff._inference.evidence import Evidence, contrasts, signed, wald
from svyeff._inference.parameters import Parameters
from svyeff._inference.rubin import Pooled, pooled
from svyeff.results.matching import common_text, first_difference


@dataclass(frozen=True, repr=False)
class HypothesisTest(Reportable, Facade[Evidence | None]):
    """A test of a table, of groups, of curves or of nested models.

    Attributes
    ----------
    statistic, pvalue : float
    df_num : float
    df_denom : float
        Infinite for a chi-squared test.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svytable_eff
    >>> from svyeff.datasets import load_health
    >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
    >>> svytable_eff("~ health + diabetes", design).test().pvalue < 0.001
    True
    """

    statistic: float
    pvalue: float
    df_num: float
    df_denom: float
    title: str
    facts: tuple[tuple[str, str], ...] = ()
    law: str = ""  # of the statistic, if neither F nor chi-squared
    warnings: tuple[str, ...] = ()
    _record: Evidence | None = field(default=None, compare=False)

    def summary(self) -> Summary:
        law = self.law or _law(self.df_num, self.df_denom)
        lines = (law, f"{self.statistic:.4g}"), ("p", p_value(self.pvalue))
        return Summary(self.title, [*self.facts, *lines], warnings=self.warnings)


NO_VARIANCE = (
    "The test is NaN, since the design cannot estimate the variance of every comparison: there are "
    "too few PSUs, or groups or cells that are empty or constant. Merge levels."
)


def decided(
    evidence: Evidence, title: str, facts: Mapping[str, str], warnings: Sequence[str] = ()
) -> HypothesisTest:
    """It raises none of its warnings."""
    test = evidence.rule(evidence.parameters)
    return HypothesisTest(
        statistic=test.statistic,
        pvalue=test.pvalue,
        df_num=test.df_num,
        df_denom=test.df_denom,
        title=title,
        facts=tuple(fact for fact in facts.items() if fact[1]),
        law=f"t({test.df_denom:.4g})" * (evidence.rule is signed),
        warnings=(*warnings, *[NO_VARIANCE] * bool(np.isnan(test.pvalue))),
        _record=evidence,
    )


def announced(test: HypothesisTest, heard: Collection[str] = ()) -> HypothesisTest:
    for text in test.warnings:
        if text not in heard:
            warn(text)
    return test


def too_bold(found: Parameters, df: float, mend: str) -> list[str]:
    """A warning, if R's Wald test rejects only by taking its covariance as better known."""
    adjusted = wald(contrasts(found.names, found.values, found.covariance, df, hotelling=True))
    if not wald(found).pvalue < 0.05 <= adjusted.pvalue:
        return []
    return [
        f"This test is R's, which rejects too often with the design's {df:g} degrees of freedom. "
        f"Allowing for that, p is {adjusted.pvalue:.3f}. {mend}"
    ]


def pooled_test(tests: Sequence[HypothesisTest], df: float | None) -> HypothesisTest:
    """The same rule, on the pooled estimates behind the tests."""
    first, each = tests[0], [own for own in map(record_of, tests) if own]
    if len(each) < len(tests) or any(isinstance(own.parameters, Pooled) for own in each):
        raise SvyeffError(
            f"{first.title} cannot be pooled, or is pooled already. For terms of a regression, "
            "use wald_test() on the pooled fit."
        )
    names = each[0].parameters.names
    listed = [" | ".join(own.parameters.names) for own in each]
    if any(test.title != first.title for test in tests) or common_text(listed) is None:
        raise SvyeffError(
            "The tests differ in their kind, or in their groups or levels. Pool one test, with the "
            "levels in one order, and merge any level that some imputations lack."
        )
    if texts := first_difference([own.analysis for own in each]):
        raise SvyeffError(
            f"The tests differ in more than their imputations: {quoted(texts, 3)}. "
            "Pool one call's results."
        )
    found = pooled([own.parameters for own in each], names, df)
    facts = {"Pooled": f"{len(tests)} imputations", **dict(first.facts)}
    return decided(Evidence(found, each[0].rule), first.title, facts, _warnings_of_all(tests))


def _warnings_of_all(tests: Sequence[HypothesisTest]) -> list[str]:
    """One of each kind, where a kind is told by its first sentence."""
    kinds: dict[str, list[str]] = defaultdict(list)
    for text in (text for test in tests for text in test.warnings if text != NO_VARIANCE):
        kinds[text.partition(". ")[0]].append(text)
    return [
        texts[0]
        if texts == texts[:1] * len(tests)
        else f"In {len(texts)} of the {len(tests)} imputations, as in this one: {texts[0]}"
        for texts in kinds.values()
    ]


def _law(df_num: float, df_denom: float) -> str:
    return f"chi2({df_num:.4g})" if np.isinf(df_denom) else f"F({df_num:.4g}, {df_denom:.4g})"


@dataclass(frozen=True, repr=False)
class WaldTest(Reportable):
    """A joint test, as ``wald_test`` returns it.

    Attributes
    ----------
    statistic, pvalue : float
    df_num : int
    df_denom : float
        Infinite for the chi-squared version.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design)
    >>> fit.wald_test("log(employment) = 1").df_num
    1
    """

    statistic: float
    pvalue: float
    df_num: int
    df_denom: float
    event: str = ""

    @property
    def fvalue(self) -> float:
        """The statistic on the F scale."""
        return self.statistic / (self.df_num if np.isinf(self.df_denom) else 1)

    def summary(self) -> Summary:
        law = _law(self.df_num, self.df_denom)
        facts = [(law, f"{self.statistic:.4g}"), ("p", p_value(self.pvalue))]
        return Summary("Wald test", [("Response", self.event)] * bool(self.event) + facts)
