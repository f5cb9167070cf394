"""Ordinary work, in svyeff and in svy. As a script it runs one race, and prints the seconds.

Both sides go as far as standard errors. svy gets a polars frame, so it pays for no
conversion, and it does the plain weighted fit where svyeff does its default one.
"""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import pandas as pd
import polars
import svy
from workloads import (
    COVARIATES,
    FORMULA,
    REPLICATES,
    WIDE_WORK,
    clustered_sample,
    large_sample,
    margins_to_rake,
    replicated_sample,
    wide_design,
    wide_sample,
)

import svyeff
from svyeff import SurveyDesign, svyglm_eff, svymean_eff, svymle_eff, svyquantile_eff

Work = Callable[[], object]

# Each has its data, our keywords, and svy's.
DESIGNS: dict[str, tuple[Callable[[], pd.DataFrame], dict[str, Any], dict[str, Any]]] = {
    "1e6 rows, 50 strata": (
        partial(large_sample, 1_000_000),
        {"strata": "stratum"},
        {"stratum": "stratum"},
    ),
    "1e6 rows, 2,000 PSUs": (
        partial(clustered_sample, 1_000_000),
        {"strata": "stratum", "psu": "psu"},
        {"stratum": "stratum", "psu": "psu"},
    ),
    "200,000 rows, 80 replicates": (
        partial(replicated_sample, 200_000),
        {"repweights": r"rep\d+", "rep_type": "bootstrap"},
        {"rep_wgts": svy.RepWeights("bootstrap", "rep", REPLICATES)},
    ),
}
Call = Callable[[Any], Any]


def their_linear(sample: Any, **given: str) -> Any:
    return sample.glm.fit("y", x=COVARIATES, **given)


def their_mean(sample: Any, **given: str) -> Any:
    return sample.estimation.mean("y", **given)


STRATIFIED, CLUSTERED, REPLICATED = DESIGNS
RACES: dict[tuple[str, str], tuple[Call, Call]] = {
    (STRATIFIED, "regression on 10 covariates"): (partial(svyglm_eff, "y" + FORMULA), their_linear),
    (STRATIFIED, 'the same, `method="ht"`'): (
        partial(svyglm_eff, "y" + FORMULA, method="ht"),
        their_linear,
    ),
    (STRATIFIED, "the same, by `svymle_eff`"): (partial(svymle_eff, "y" + FORMULA), their_linear),
    (STRATIFIED, "logistic regression"): (
        partial(svyglm_eff, "event" + FORMULA, family="binomial"),
        lambda sample: sample.glm.fit("event", x=COVARIATES, family="binomial"),
    ),
    (CLUSTERED, "regression on a number and 50 levels"): (
        partial(svyglm_eff, "y ~ x + state"),
        lambda sample: sample.glm.fit("y", x=["x", svy.Cat("state")]),
    ),
    (CLUSTERED, "mean"): (partial(svymean_eff, "~ y"), their_mean),
    (CLUSTERED, "means in 50 domains"): (
        partial(svymean_eff, "~ y", by="state"),
        partial(their_mean, by="state"),
    ),
    (CLUSTERED, "median"): (
        partial(svyquantile_eff, "~ y", quantiles=0.5),
        lambda sample: sample.estimation.median("y"),
    ),
    (REPLICATED, "mean"): (partial(svymean_eff, "~ y"), partial(their_mean, method="replication")),
    (REPLICATED, "means in 50 domains"): (
        partial(svymean_eff, "~ y", by="state"),
        partial(their_mean, by="state", method="replication"),
    ),
    (REPLICATED, "regression on 10 covariates"): (
        partial(svyglm_eff, "y" + FORMULA),
        partial(their_linear, method="replication"),
    ),
}


def their_logistic(sample: Any) -> Any:
    return sample.glm.fit("event", x=COVARIATES, family="binomial")


# svy's plain weighted call, for some of WIDE_WORK.
THEIR_WIDE_WORK: dict[str, Call] = {
    "a table of 50 by 6": lambda sample: sample.estimation.prop("band", by="state"),
    "a regression on 50 levels, with N": lambda s: s.glm.fit("y", x=["x0", svy.Cat("state")]),
    "means in 50 domains, after raking": partial(their_mean, by="state"),
    "logistic regression, 10 covariates": their_logistic,
    "a logistic fit, and margins of six levels": their_logistic,
    "`svymle_eff`, 10 covariates": their_linear,
}


def in_turns(*works: Work, rounds: int = 3) -> list[float]:
    """Each work's median seconds. The first call counts, since a user fits once."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for own, work in zip(times, works, strict=True):
            start = time.perf_counter()
            work()
            own.append(time.perf_counter() - start)
    return [statistics.median(own) for own in times]


def runners(design: str, work: str, start: str = "design") -> tuple[Work, Work]:
    """The clock starts with the "design" made, or with only the "data"."""
    (make, our_keywords, their_keywords), (ours, theirs) = DESIGNS[design], RACES[design, work]
    data = make()
    layout = svy.Design(wgt="w", **their_keywords)
    our_design: Work = partial(SurveyDesign, data, "w", **our_keywords)
    their_design: Work = partial(svy.Sample, polars.from_pandas(data), layout)
    if start == "design":
        our_design, their_design = cache(our_design), cache(their_design)
        our_design(), their_design()
    return lambda: ours(our_design()).bse, lambda: theirs(their_design())


def wide_runners(work: str) -> tuple[Work, Work]:
    data, (known, ours) = wide_sample(1_000_000), WIDE_WORK[work]
    design = wide_design(data, known)
    theirs = svy.Sample(polars.from_pandas(data), svy.Design(wgt="w", stratum="stratum", psu="psu"))
    return lambda: ours(design).bse, lambda: THEIR_WIDE_WORK[work](theirs)


def raking() -> tuple[Work, Work]:
    data, totals = margins_to_rake(1_000_000)
    native = polars.from_pandas(data)
    return (
        lambda: SurveyDesign(data, "w").calibrate(totals, "raking"),
        lambda: svy.Sample(native, svy.Design(wgt="w")).weighting.rake(controls=totals),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", svyeff.SvyeffWarning)
    MAKE: Any = (raking, wide_runners, runners, runners)[len(sys.argv) - 1]
    print(*in_turns(*MAKE(*sys.argv[1:])))
