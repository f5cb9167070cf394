"""Tests of true hypotheses, and intervals of derived estimates: python benchmarks/everyday.py"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, each_draw, publish

import svyeff
from svyeff import SurveyDesign, SvyeffError, svykm_eff, svymean_eff, svytable_eff

SHARES = {"a": 0.2, "b": 0.3, "c": 0.5}
# Strata, PSUs in each, and rows in a PSU before about half are dropped.
LAYOUTS = {
    "stratified": (4, 300, 1),
    "30 PSUs": (15, 2, 40),
    "120 PSUs": (20, 6, 10),
    "raked": (20, 3, 20),
    "bootstrap": (20, 3, 20),
}


def people(strata: int, psus: int, rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """The groups `g` and `two` differ in nothing. PSUs differ in outcomes and in groups."""
    psu = np.repeat(np.arange(strata * psus), rows)

    def normal(shared: float = 0.0) -> np.ndarray:
        own = rng.normal(size=len(psu))
        return shared**0.5 * rng.normal(size=strata * psus)[psu] + (1 - shared) ** 0.5 * own

    d = pd.DataFrame({"psu": psu, "h": psu // psus, "y": normal(0.1), "z": normal(0.1)})
    d["g"] = np.array(list(SHARES))[np.digitize(normal(0.1), [-0.841621, 0])]
    d["two"], d["old"] = normal(0.1) > 0, d["y"] + normal() > 0
    d["a"], d["b"], d["c"] = (d["y"] + normal() for _ in range(3))
    d["x"] = d["z"] + d["y"] + normal()
    d["pay"] = d["x"] + d["y"]
    life = np.exp(d["z"] / 2 + np.log(rng.exponential(size=len(d))) / 1.5)
    ends = rng.uniform(0, 3, len(d))
    d["t"], d["died"] = np.minimum(life, ends), life < ends
    d["cause"] = d["died"] * (1 + (rng.random(len(d)) < 0.4))
    d["w"] = 100 / (0.2 + 0.3 * (d["y"] > 0) + 0.3 * d["died"])
    return d


def drawn(layout: str, seed: int) -> SurveyDesign:
    rng = np.random.default_rng(seed)
    d = people(*LAYOUTS[layout], rng)
    size, d = 100 * len(d), d[rng.random(len(d)) < 100 / d["w"]]
    design = SurveyDesign(d, "w", strata="h", psu=None if layout == "stratified" else "psu")
    if layout == "raked":
        return design.calibrate({"old": {False: size / 2, True: size / 2}}, "raking")
    return (
        design.as_replicate("bootstrap", replicates=100, seed=seed)
        if layout == "bootstrap"
        else design
    )


def hazards(design: SurveyDesign) -> Any:
    fit = svyeff.svycoxph_eff("Surv(t, died) ~ z + two", design, cov_type="linearized")
    return fit.test_proportional_hazards().table.loc["(all)"]


TESTS: dict[str, Callable[[SurveyDesign], Any]] = {
    "equal means, 3 groups": lambda d: svymean_eff("~ y", d, by="g").test(),
    "the same, HT": lambda d: svymean_eff("~ y", d, by="g", method="ht").test(),
    "equal shares, 3 groups": lambda d: svymean_eff("~ y > 1", d, by="g").test(),
    "ranks, 2 groups": partial(svyeff.svyranktest_eff, "y ~ two"),
    "ranks, 3 groups": partial(svyeff.svyranktest_eff, "y ~ g"),
    "goodness of fit": lambda d: svytable_eff("~ g", d).test(shares=SHARES),
    "log-rank, 2 groups": lambda d: svykm_eff("Surv(t, died) ~ two", d).test(),
    "log-rank, 3 groups": lambda d: svykm_eff("Surv(t, died) ~ g", d).test(),
    'the same, `"F"`': lambda d: svykm_eff("Surv(t, died) ~ g", d).test("F"),
    "proportional hazards": hazards,
}


def gini(data: pd.DataFrame, w: np.ndarray) -> float:
    order = np.argsort(y := np.exp(data["y"].to_numpy() / 2))
    y, w = y[order], w[order]
    return (w * y) @ (2 * w.cumsum() - w) / w.sum() / (w @ y) - 1


# Each has its fit, and the place of one estimate in it.
ESTIMATES: dict[str, tuple[Callable[[SurveyDesign], Any], int]] = {
    "Weibull slope": (partial(svyeff.svysurvreg_eff, "Surv(t, died) ~ z"), 1),
    "incidence": (lambda d: svykm_eff("Surv(t, cause) ~ 1", d, censored=0).at(1), 1),
    "instrumented slope": (partial(svyeff.svyivreg_eff, "pay ~ x | z"), 1),
    "distribution function": (lambda d: svyeff.svycdf_eff("~ y", d).at(1), 0),
    "kappa": (lambda d: svytable_eff("~ I(a > 0) + I(b > 0)", d).kappa(), 0),
    "correlation": (lambda d: svyeff.svyvar_eff("~ a + b", d).corr(), 0),
    "Cronbach's alpha": (lambda d: svyeff.svyvar_eff("~ a + b + c", d).alpha(), 0),
    "Gini coefficient": (lambda d: d.with_replicates(gini, progress=False), 0),
}


def rates(works: dict[str, Callable[[SurveyDesign], float]], given: Any) -> list[dict[str, str]]:
    """The mean of each work's 0 or 1. A failure is NaN, and is counted."""

    def one(layout: str, seed: int) -> list[float]:
        design, found = drawn(layout, seed), []
        for work in works.values():
            try:
                found.append(work(design))
            except SvyeffError:
                found.append(np.nan)
        return found

    rows = [{"": name} for name in works]
    for layout in LAYOUTS:
        for row, own in zip(
            rows, np.transpose(each_draw(partial(one, layout), given)), strict=True
        ):
            failed = int(np.isnan(own).sum())
            row[layout] = f"{np.nanmean(own):.3f}" + f" ({failed} failed)" * bool(failed)
    return rows


def rejects(test: Callable[[SurveyDesign], Any], design: SurveyDesign) -> float:
    return np.nan if np.isnan(p := test(design).pvalue) else float(p < 0.05)


def covers(
    fit: Callable[[SurveyDesign], Any], place: int, truth: float, design: SurveyDesign
) -> float:
    low, high = fit(design).conf_int().iloc[place]
    return np.nan if np.isnan(low + high) else float(low <= truth <= high)


def coverage(given: Any) -> list[dict[str, str]]:
    whole = people(1, 1_000_000, 1, np.random.default_rng(0))
    census, works = SurveyDesign(whole, np.ones(len(whole))), {}
    for name, (fit, place) in ESTIMATES.items():
        is_gini = name == "Gini coefficient"  # whose replicates would be slow, and are not needed
        truth = gini(whole, np.ones(len(whole))) if is_gini else fit(census).params.iloc[place]
        works[name] = partial(covers, fit, place, truth)
    return rates(works, given)


if __name__ == "__main__":
    PARTS = {
        "tests": partial(rates, {name: partial(rejects, test) for name, test in TESTS.items()}),
        "coverage": coverage,
    }
    GIVEN = arguments(__doc__, list(PARTS))
    for part in GIVEN.parts:
        publish(f"everyday-{part}", PARTS[part](GIVEN), GIVEN.write)
