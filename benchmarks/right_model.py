"""Bias, MSE and coverage when the model is right: python benchmarks/right_model.py"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from common import arguments, mse_and_coverage, publish, with_error
from joblib import Parallel, delayed
from scipy.special import expit, ndtr

from svyeff import SurveyDesign, SvyeffWarning, svyglm_eff, svymean_eff, svymle_eff
from svyeff.simulate import Scenario, poisson, pps, run_study, scenario, stratified, two_stage

SETTINGS = {"N unknown": None, "Setting 2": 2, "Setting 1": 1}
Law = Callable[[np.random.Generator, np.ndarray], np.ndarray]
LAWS: dict[str, Law] = {
    "bernoulli": lambda rng, eta: rng.binomial(1, expit(eta)),
    "probit": lambda rng, eta: rng.binomial(1, ndtr(eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta: rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(eta))),
    "gamma": lambda rng, eta: rng.gamma(3, np.exp(eta) / 3),
    "lognormal": lambda rng, eta: rng.lognormal(eta, 0.6),
    "t": lambda rng, eta: eta + rng.standard_t(5, len(eta)),
}
MEAN_MODELS = {"bernoulli": {}, "poisson": {}, "gamma": {"link": "log"}}


def measures(row: pd.Series) -> dict[str, str]:
    return {
        "bias": with_error(row, "bias", 4),
        "MSE over HT's, coverage": mse_and_coverage(row),
        "check rejects": f"{row['rejected']:.3f}",
        "failed": f"{row['failed']:.0f}",
    }


def family_population(law: Law, rng: np.random.Generator) -> pd.DataFrame:
    x = rng.normal(size=10_000)
    y = law(rng, 0.3 + 0.5 * x)
    size = expit(-1.5 + 0.6 * x + 0.8 * np.clip((y - y.mean()) / y.std(), -2, 2))
    return pd.DataFrame({"x": x, "y": y, "size": size * rng.lognormal(0, 0.1, len(x))})


def families(given: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for family, law in LAWS.items():
        own = Scenario(partial(family_population, law), poisson("size", 400), "y ~ x", {"x": 0.5})
        estimators = {"svymle_eff": {}}
        if family in MEAN_MODELS:
            estimators["svyglm_eff"] = {"fit": svyglm_eff, **MEAN_MODELS[family]}
        table = run_study(
            own,
            estimators=estimators,
            fit=svymle_eff,
            family=family,
            draws=given.draws,
            n_jobs=given.jobs,
        ).table
        for name in estimators:
            rows.append({"family": family, "fit": name} | measures(table.loc[name, "x"]))
    return rows


def structured_population(
    rng: np.random.Generator, size: int = 20_000, shared: float = 0.2
) -> pd.DataFrame:
    """Covariates and errors both have a `shared` correlation within clusters of 20."""
    cluster = np.arange(size) // 20
    x, error = (
        np.sqrt(1 - shared) * rng.normal(size=(2, size))
        + np.sqrt(shared) * rng.normal(size=(2, size // 20))[:, cluster]
    )
    y = 1 + x + error
    marker = y + rng.normal(0, 0.8, size)
    stratum = np.searchsorted(np.quantile(marker, [0.6, 0.9]), marker)
    return pd.DataFrame(
        {"x": x, "y": y, "cluster": cluster, "stratum": stratum, "size": np.exp(0.35 * marker)}
    )


def with_fpc(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    sample = stratified("stratum", {0: 100, 1: 150, 2: 150})(population, rng)
    sample["fpc"] = sample["stratum"].map(population["stratum"].value_counts())
    sample.attrs["design"]["fpc"] = "fpc"
    return sample


def designs(given: argparse.Namespace) -> list[dict[str, str]]:
    rules = {
        "stratified": stratified(
            "stratum", {0: 100, 1: 150, 2: 150}, size=lambda p: p["size"] ** 0.3
        ),
        "PPS": pps("size", 400),
        "two-stage": two_stage("cluster", 80, 5, "size"),
    }
    fits = {
        "svyglm_eff": (svyglm_eff, "x"),
        "svymle_eff": (svymle_eff, "x"),
        "svymean_eff": (svymean_eff, "y"),
    }
    estimators = {
        (name, label): {"fit": fit, "setting": setting}
        for name, (fit, _) in fits.items()
        for label, setting in SETTINGS.items()
    }
    keyed = {", ".join(key): own for key, own in estimators.items()} | {
        "ht mean": {"fit": svymean_eff, "method": "ht"}
    }
    run = partial(run_study, estimators=keyed, draws=given.draws, n_jobs=given.jobs)
    rows = []
    for design, rule in rules.items():
        table = run(Scenario(structured_population, rule, "y ~ x", {"x": 1.0, "y": 1.0})).table
        for name, (_, term) in fits.items():
            baseline = table.loc["ht" if term == "x" else "ht mean", term]["mse"]
            cells = {label: table.loc[f"{name}, {label}", term] for label in SETTINGS}
            rows.append(
                {"design": design, "fit": name}
                | {
                    label: f"{own['mse'] / baseline:.2f}, {own['coverage']:.3f}"
                    for label, own in cells.items()
                }
            )
    return rows


def finite(given: argparse.Namespace) -> list[dict[str, str]]:
    """With an fpc, each interval is checked against its own population's coefficient."""
    covered: dict[str, list[bool]] = {"N unknown": [], "Setting 1": []}
    for draw in range(given.draws):
        rng = np.random.default_rng(draw)
        population = structured_population(rng, 1_600).sample(frac=1, random_state=rng)
        sample, census = (
            with_fpc(population, rng),
            np.polyfit(population["x"], population["y"], 1)[0],
        )
        for label, frame in zip(covered, (None, population), strict=True):
            design = SurveyDesign(sample, "w", population=frame, **sample.attrs["design"])
            low, high = svyglm_eff("y ~ x", design).conf_int().loc["x"]
            covered[label].append(low <= census <= high)
    return [{label: f"{np.mean(own):.3f}" for label, own in covered.items()}]


def assisted_population(rng: np.random.Generator, clustered: bool) -> pd.DataFrame:
    """Cheap stand-ins for x and y, and a curve that the model misses."""
    table = structured_population(rng, 10_000, 0.2 * clustered).assign(v=rng.normal(size=10_000))
    table["y"] += 0.5 * table["v"] + 0.2 * (table["x"] ** 2 - 1)
    for name in "xy":
        table[f"cheap_{name}"] = table[name] + rng.normal(0, 0.6, len(table))
    marker = table["cheap_y"]
    return table.assign(stratum=np.searchsorted(np.quantile(marker, [0.6, 0.9]), marker))


def assisted_draw(design: str, lacks: list[str], draw: int) -> list[tuple[float, bool]]:
    """HT's error, then census's and guarded's with coverage. Every design's true slope is 1."""
    rng = np.random.default_rng(draw)
    table = assisted_population(rng, design == "two-stage")
    if design == "two-phase":
        cohort = table.sample(2_000, random_state=rng)
        chosen = stratified("stratum", {0: 150, 1: 150, 2: 100})(cohort.reset_index(), rng)
        cohort["sampled"] = cohort.index.isin(chosen["index"])
        cohort.loc[~cohort["sampled"], lacks] = np.nan
        given = SurveyDesign.two_phase(cohort, "sampled", "stratum")
    else:
        rules = {
            "stratified": stratified("stratum", {0: 100, 1: 150, 2: 150}),
            "two-stage": two_stage("cluster", 80, 5, "size"),
        }
        sample = rules[design](table, rng)
        frame = table.drop(columns=lacks)
        given = SurveyDesign(sample, "w", population=frame, **sample.attrs["design"])
    found, cheap = [], "~ " + " + ".join(f"cheap_{name}" for name in lacks)
    for method in ("census", "guarded"):
        with warnings.catch_warnings(action="ignore", category=SvyeffWarning):
            fit = svyglm_eff("y ~ x + v", given, method=method, auxiliaries=cheap)
        low, high = fit.conf_int().loc["x"]
        found.append((fit.params["x"] - 1, low <= 1 <= high))
    return [(fit.ht.params["x"] - 1, True), *found]


def auxiliaries(given: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for design, lacks in product(("stratified", "two-stage", "two-phase"), (["y"], ["x"])):
        work = (delayed(assisted_draw)(design, lacks, draw) for draw in range(given.draws))
        errors, covered = np.array(Parallel(given.jobs)(work)).T
        mse = (errors**2).mean(axis=1)
        cells = [f"{mse[j] / mse[0]:.2f}, {covered[j].mean():.3f}" for j in (1, 2)]
        rows.append(
            {"design": design, "the frame lacks": lacks[0], "census": cells[0], "guarded": cells[1]}
        )
    return rows


def fanned_population(rng: np.random.Generator) -> pd.DataFrame:
    x = rng.normal(size=10_000)
    y = x + np.exp(0.6 * x) * rng.normal(size=len(x))
    return pd.DataFrame({"x": x, "y": y, "size": 0.1 + expit(0.8 * y)})


def defaults(given: argparse.Namespace) -> list[dict[str, str]]:
    paper = {
        "svyglm_eff": {},
        "svymle_eff, Setting 1": {"fit": svymle_eff, "setting": 1},
        "svyglm_eff, kernel": {"weight_model": "kernel"},
    }
    fanned = Scenario(fanned_population, poisson("size", 400), "y ~ x", {"x": 1.0})
    studies = {
        "S2": (scenario("S2"), paper),
        "S3": (scenario("S3"), paper),
        "heteroskedastic": (
            fanned,
            {"svyglm_eff": {}, "svyglm_eff, constant variance": {"variance": "constant"}},
        ),
    }
    rows = []
    for case, (own, estimators) in studies.items():
        table = run_study(own, estimators=estimators, draws=given.draws, n_jobs=given.jobs).table
        for name in estimators:
            row = table.loc[name, "x"]
            rows.append({"case": case, "fit": name} | measures(row))
    return rows


if __name__ == "__main__":
    PARTS = {
        "defaults": defaults,
        "families": families,
        "designs": designs,
        "finite": finite,
        "auxiliaries": auxiliaries,
    }
    GIVEN = arguments(__doc__, list(PARTS))
    for part in GIVEN.parts:
        publish(f"right model {part}", PARTS[part](GIVEN), GIVEN.write)
