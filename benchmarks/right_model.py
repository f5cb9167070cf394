"""Bias, MSE and coverage when the model is right: python benchmarks/right_model.py"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from common import arguments, mse_and_coverage, publish, with_error
from scipy.special import expit, ndtr

from svyeff import SurveyDesign, svyglm_eff, svymean_eff, svymle_eff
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


def structured_population(rng: np.random.Generator, size: int = 20_000) -> pd.DataFrame:
    """Covariates and errors are both correlated within clusters of 20."""
    cluster = np.arange(size) // 20
    x, error = (
        np.sqrt(0.8) * rng.normal(size=(2, size))
        + np.sqrt(0.2) * rng.normal(size=(2, size // 20))[:, cluster]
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
    PARTS = {"defaults": defaults, "families": families, "designs": designs, "finite": finite}
    GIVEN = arguments(__doc__, list(PARTS))
    for part in GIVEN.parts:
        publish(f"right model {part}", PARTS[part](GIVEN), GIVEN.write)
