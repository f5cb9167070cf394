"""Populations, models and sampling rules that the accuracy benchmarks share."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from svyeff.simulate import Scenario, Study, poisson, run_study, scenario


@dataclass(frozen=True)
class Case:
    population: pd.DataFrame | Scenario
    rule: Any = None
    formula: str | None = None
    keywords: dict[str, Any] = field(default_factory=dict)
    auxiliaries: str | None = None
    frame_lacks: Any = None  # where there are auxiliaries
    n: int = 0  # the rule's expected size, where a plan needs it

    def study(self, estimators: Any, draws: int, **keywords: Any) -> Study:
        arguments = self.population, self.rule, self.formula, estimators
        return run_study(*arguments, draws=draws, **self.keywords, **keywords)


def outside_data(name: str) -> pd.DataFrame | None:
    folder = os.environ.get("SVYEFF_VALIDATION_DATA")
    return pd.read_csv(Path(folder) / f"{name}.csv") if folder else None


def paper_scenarios() -> dict[str, Case]:
    cases = {name: Case(scenario(name)) for name in ("S1", "S2", "S3", "S4")}
    return cases | {f"S4, d={d}": Case(scenario("S4", d)) for d in (0.2, 0.5)}


def _real() -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    api, swiss, votes = map(outside_data, ("apipop", "swissmunicipalities", "election"))
    columns = ["api00", "api99", "meals", "ell", "enroll", "api.stu", "stype", "awards"]
    api = api.dropna(subset="enroll")[columns].rename(columns={"api.stu": "tested"})
    return api, swiss.drop(columns="Nom"), votes.query("Bush > 0 and Kerry > 0")


def real_populations() -> dict[str, Case]:
    """Populations A to E."""
    api, swiss, votes = _real()
    low_scores = poisson(np.exp(-api["api00"] / 130), 300)
    return {
        "A": Case(api, poisson("enroll", 300), "api00 ~ meals + ell"),
        "B": Case(api, low_scores, "api00 ~ api99"),
        "C": Case(api, low_scores, "api00 ~ meals + ell"),
        "D": Case(swiss, poisson("H00PTOT", 300), "log1p(Airbat) ~ log(POPTOT)"),
        "E": Case(votes, poisson(np.sqrt(votes["votes"]), 300), "log(Kerry) ~ log(Bush)"),
    }


def _simulated(seed: int) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    return rng, *rng.normal(size=(2, 40_000))


def tuning_cases() -> dict[str, Case]:
    """Used, beside the scenarios, A to E and the listed populations, to set the constants."""
    api, swiss, votes = _real()
    rng, x, v = _simulated(1)
    curved = pd.DataFrame({"x": x, "y": x + 0.12 * x**2 + v})
    gentle = pd.DataFrame({"x": x, "y": x + 0.05 * x**2 + v})
    binary = pd.DataFrame({"x": x, "y": rng.random(len(x)) < expit(-2 + x + 0.2 * x**2)})
    return {
        "T1": Case(swiss, poisson("POPTOT", 120), "log1p(Airind) ~ log(POPTOT)"),
        "T2": Case(swiss, poisson(np.sqrt(swiss["POPTOT"]), 120), "log(H00PTOT) ~ log(HApoly)"),
        "T3": Case(votes, poisson(np.sqrt(votes["votes"]), 120), "log(Bush) ~ log(Kerry)"),
        "T4": Case(api, poisson(np.exp(api["api00"] / 130), 120), "api00 ~ ell"),
        "T5": Case(curved, poisson(np.exp(0.4 * (x + curved["y"])), 200), "y ~ x"),
        "T6": Case(
            binary,
            poisson(np.exp(0.5 * x + 1.5 * binary["y"]), 400),
            "y ~ x",
            {"family": "binomial"},
        ),
        "T8": Case(gentle, poisson(np.exp(0.4 * (x + gentle["y"])), 2000), "y ~ x"),
        "T9": Case(api, poisson(np.exp(-api["api00"] / 130), 1500), "api00 ~ api99"),
        "T10": Case(curved, poisson(np.exp(0.4 * (x + curved["y"])), 1500), "y ~ x"),
        "T11": Case(api, poisson(np.exp(-api["api00"] / 100), 120), "api00 ~ meals"),
        "T12": Case(votes, poisson(votes["votes"] ** 0.3, 120), "log(Kerry) ~ log(Bush)"),
        "T7": Case(swiss, poisson(swiss["H00PTOT"] ** 0.7, 150), "log1p(Airbat) ~ log(POPTOT)"),
    }


def listed_populations() -> dict[str, Case]:
    """The outside data's populations/cases.json."""
    folder, found = Path(os.environ["SVYEFF_VALIDATION_DATA"]) / "populations", {}
    for entry in json.loads((folder / "cases.json").read_text()):
        table = pd.read_csv(folder / entry["file"])
        rule = poisson(np.asarray(eval(entry["size"], {"np": np}, dict(table))), entry["n"])
        helpers = entry.get("auxiliaries"), entry.get("frame_lacks")
        found[entry["name"]] = Case(
            table, rule, entry["formula"], {"family": entry["family"]}, *helpers, entry["n"]
        )
    return found


def held_back_cases() -> dict[str, Case]:
    """Run only once the rules were fixed."""
    api, swiss, votes = _real()
    low = api["api00"] < 550
    return {
        "schools_low_score": Case(
            api.assign(low=low),
            poisson(api["enroll"] * (1 + 2 * low), 600),
            "low ~ meals + ell",
            {"family": "binomial"},
            "~ api99",
            "low",
        ),
        "schools_size": Case(
            api,
            poisson("tested", 120),
            "log(enroll) ~ meals + stype",
            {},
            "~ log(tested)",
            "enroll",
        ),
        "schools_meals": Case(
            api,
            poisson(np.where(low, 4.0, 1.0), 300),
            "api00 ~ meals + stype",
            {},
            "~ ell",
            "meals",
        ),
        "swiss_elderly": Case(
            swiss,
            poisson(np.sqrt(swiss["H00PTOT"]), 200),
            "Pop65P ~ log(POPTOT)",
            {"family": "poisson"},
            "~ log1p(H00P01)",
            "Pop65P",
        ),
        "swiss_industry": Case(
            swiss,
            poisson(np.sqrt(swiss["Airbat"] + 1), 300),
            "log1p(Airind) ~ log(H00PTOT) + log(HApoly)",
            {},
            "~ log(POPTOT) + log1p(Airbat)",
            ["Airind", "H00PTOT"],
        ),
        "votes_share": Case(
            votes,
            poisson(votes["Kerry"] ** 0.4, 1000),
            "I(Kerry / votes) ~ log(votes)",
            {},
            "~ log(TotPrecincts + 1)",
            "Kerry",
        ),
    }
