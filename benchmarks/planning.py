"""Two planned waves against a simple sample: python benchmarks/planning.py

Needs SVYEFF_VALIDATION_DATA; docs/validation.md says what it holds.
"""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from cases import listed_populations, outside_data
from common import arguments, each_draw, publish
from judged import MACHINE, read

from svyeff import SurveyDesign, SvyeffError, plan_sample, svyglm_eff, svymean_eff

LABELS, MOST_ITEMS, PILOT_ROWS = 300, 5_000, 300
SLOPES = {"expression": "gaussian", "hanna coherence": "gaussian", "hanna engagement": "gaussian"}
SLOPES |= {"politeness": "binomial", "forest": "binomial"}
WITH_PILOTS = "agpop_acres", "libraries_cost", "k401k_ira", "counties_income"
WITH_PILOTS += "politeness: mean", "forest: mean", "expression: mean", "expression: slope"


@dataclass(frozen=True)
class Study:
    population: pd.DataFrame
    formula: str
    family: str
    auxiliaries: str
    costly: str
    n: int

    def fit(self, design: SurveyDesign, **keywords: Any) -> Any:
        if self.formula.endswith("~ 1"):
            return svymean_eff(f"~ {self.costly}", design, **keywords)
        return svyglm_eff(self.formula, design, self.family, **keywords)

    def truth(self) -> pd.Series:
        whole = SurveyDesign(self.population, np.ones(len(self.population)))
        return self.fit(whole, method="ht").params.drop("Intercept", errors="ignore")

    def measured(self, drawn: pd.DataFrame) -> pd.DataFrame:
        return drawn.assign(**{self.costly: self.population[self.costly].where(drawn["sampled"])})

    def analysed(self, drawn: pd.DataFrame, promised: Any = np.nan, **design: Any) -> np.ndarray:
        """Each slope's estimate, interval and promised error."""
        study = SurveyDesign.two_phase(
            self.measured(drawn), "sampled", about="population", **design
        )
        fit = self.fit(study, method="census", auxiliaries=self.auxiliaries)
        found = pd.concat([fit.params, fit.conf_int()], axis=1).assign(promised=promised)
        return found.drop("Intercept", errors="ignore").to_numpy()

    def simple(self, seed: int) -> np.ndarray:
        sampled = np.random.default_rng(seed).permutation(len(self.population)) < self.n
        return self.analysed(self.population.assign(sampled=sampled))

    def plan(self, frame: pd.DataFrame, n: int, **keywords: Any) -> Any:
        given = {"family": self.family, "auxiliaries": self.auxiliaries, "about": "population"}
        return plan_sample(self.formula, frame, n, **given, **keywords)

    def second_wave(self, seed: int, pilot: pd.DataFrame | None = None) -> Any:
        first = self.plan(self.population.drop(columns=self.costly), self.n // 3, pilot=pilot)
        return self.plan(self.measured(first.draw(seed)), self.n)

    def planned(self, seed: int, pilot: pd.DataFrame | None = None) -> np.ndarray:
        plan = self.second_wave(seed, pilot)
        return self.analysed(plan.draw(seed), plan.bse, probs="prob")

    def useless_pilot(self, seed: int) -> pd.DataFrame:
        """Its costly column is shuffled."""
        rows = self.population.sample(PILOT_ROWS, random_state=seed)
        return rows.assign(**{self.costly: np.roll(rows[self.costly], 1)})

    def misleading_pilot(self, seed: int) -> pd.DataFrame:
        """The same, and constant wherever the first auxiliary is above its mean."""
        rows, values = self.useless_pilot(seed), self.population[self.costly]
        names = re.findall(r"\w+", f"{self.auxiliaries} {self.formula}")
        first = next(rows[name] for name in names if name in rows and name != self.costly).rank()
        usual = values.quantile(0.5, interpolation="lower")
        return rows.assign(**{self.costly: rows[self.costly].mask(first > first.mean(), usual)})


def real_studies() -> dict[str, Study]:
    found = {}
    for name, case in listed_populations().items():
        if case.auxiliaries:
            model = case.formula, case.keywords["family"], case.auxiliaries
            found[name] = Study(case.population, *model, case.frame_lacks, case.n)
    return found


def label_studies() -> dict[str, Study]:
    found = {}
    for name, auxiliaries in MACHINE.items():
        items = read(name)
        items = items.sample(min(len(items), MOST_ITEMS), random_state=0, ignore_index=True)
        found[f"{name}: mean"] = Study(items, "y ~ 1", "gaussian", auxiliaries, "y", LABELS)
        if name in SLOPES:
            found[f"{name}: slope"] = Study(items, "y ~ x", SLOPES[name], auxiliaries, "y", LABELS)
    return found


@dataclass(frozen=True)
class Errors:
    """Of one design. Each array is (draws, slopes), and a failure is an interval that misses."""

    error: np.ndarray
    covers: np.ndarray
    promised: np.ndarray

    @classmethod
    def of(cls, work: Callable[[int], np.ndarray], truth: pd.Series, given: Any) -> "Errors":
        def attempt(seed: int) -> np.ndarray:
            try:
                return work(seed)
            except SvyeffError:
                return np.full((len(truth), 4), np.nan)

        estimate, low, high, promised = np.moveaxis(np.array(each_draw(attempt, given)), -1, 0)
        true = truth.to_numpy()
        return cls(estimate - true, (low <= true) & (true <= high), promised)

    @property
    def mse(self) -> np.ndarray:
        return np.nanmean(self.error**2, axis=0)

    def over(self, other: "Errors") -> float:
        return float(np.exp(np.log(self.mse / other.mse).mean()))

    def beside(self, other: "Errors") -> str:
        """The ratio of MSEs, and its Monte Carlo error."""
        noise = sum(np.nanvar((each.error**2 / each.mse).mean(axis=1)) for each in (self, other))
        ratio, failed = self.over(other), int(np.isnan(self.error).any(axis=1).sum())
        text = f"{ratio:.2f} ({ratio * np.sqrt(noise / len(self.error)):.2f})"
        return text + f", {failed} failed" * bool(failed)

    @property
    def bias(self) -> float:
        return float(np.abs(np.nanmean(self.error, axis=0) / np.nanstd(self.error, axis=0)).max())


def waves(studies: dict[str, Study], given: Any) -> list[dict[str, str]]:
    rows, ratios = [], []
    for name, study in studies.items():
        measure = partial(Errors.of, truth=study.truth(), given=given)
        simple, planned = measure(study.simple), measure(study.planned)
        promised = np.nanmean(planned.promised, axis=0) / np.sqrt(planned.mse)
        ratios.append(planned.over(simple))
        row = {
            "case": name,
            "MSE": planned.beside(simple),
            "bias": f"{planned.bias:.2f}, {simple.bias:.2f}",
            "coverage": f"{planned.covers.mean():.3f}, {simple.covers.mean():.3f}",
            "promised SE": f"{np.exp(np.log(promised).mean()):.2f}",
        }
        if (unpromised := np.isnan(planned.promised[:, 0]).mean()) > 0:
            row["promised SE"] += f"; none in {unpromised:.1%}"
        pilots = {"useless": study.useless_pilot, "misleading": study.misleading_pilot}
        for kind, pilot in pilots.items() if name in WITH_PILOTS else ():
            found = measure(lambda seed, study=study, pilot=pilot: study.planned(seed, pilot(seed)))
            row[f"MSE, {kind} pilot"] = found.beside(simple)
        rows.append(row)
    return [*rows, {"case": "geometric mean", "MSE": f"{np.exp(np.log(ratios).mean()):.2f}"}]


def _filled(shares: np.ndarray, least: np.ndarray, most: np.ndarray, n: int) -> np.ndarray:
    """Wright's exact allocation: each next unit goes where it lessens the variance most."""
    counts = least.copy()
    while counts.sum() < n:
        counts[np.argmax(np.where(counts < most, shares / np.sqrt(counts * (counts + 1)), -1))] += 1
    return counts


@dataclass(frozen=True)
class Stratified:
    """The usual designs for the Wilms cohort. Each is analysed as a plan's sample is."""

    study: Study
    strata: list[str]
    on_influence: bool = False

    def draw(self, seed: int) -> np.ndarray:
        cohort, n = self.study.population, self.study.n
        stratum = cohort.groupby(self.strata).ngroup().to_numpy()
        keys = pd.Series(np.random.default_rng(seed).random(len(cohort)))
        order, sizes = keys.groupby(stratum).rank().to_numpy(), np.bincount(stratum)
        first = n // 3 if self.on_influence else n
        counts = _filled(np.ones(len(sizes)), np.minimum(sizes, 2), sizes, first)
        if self.on_influence:  # on the slope of histology, from a balanced first wave
            seen = order <= counts[stratum]
            spread = self._influence(cohort[seen], (sizes / counts)[stratum[seen]])
            counts = _filled(sizes * spread.groupby(stratum[seen]).std(), counts, sizes, n)
        drawn = cohort.assign(sampled=order <= counts[stratum])
        return self.study.analysed(drawn, strata=self.strata)

    def _influence(self, rows: pd.DataFrame, w: np.ndarray) -> pd.Series:
        fit = sm.GLM.from_formula(WILMS, rows, family=sm.families.Binomial(), var_weights=w).fit()
        along = fit.model.exog @ fit.cov_params()["unfav"].to_numpy()
        return fit.resid_response * along


WILMS = "rel ~ unfav + C(stage) + years"


def wilms(given: Any) -> list[dict[str, str]]:
    cohort = outside_data("nwtco_cohort")
    made = {"unfav": cohort["histol"] - 1, "years": cohort["age"] / 12, "late": cohort["stage"] > 2}
    cohort = cohort[["rel", "stage", "instit"]].assign(**made)
    study = Study(cohort, WILMS, "binomial", "~ instit", "unfav", 600)

    def focused(seed: int) -> np.ndarray:
        first = study.plan(cohort.drop(columns="unfav"), study.n // 3, focus="unfav")
        plan = study.plan(study.measured(first.draw(seed)), study.n, focus="unfav")
        return study.analysed(plan.draw(seed), probs="prob")

    designs = {
        "simple": study.simple,
        "case-control": Stratified(study, ["rel"]).draw,
        "balanced": Stratified(study, ["rel", "instit"]).draw,
        "Neyman on influence values": Stratified(study, ["rel", "instit", "late"], True).draw,
        "planned": study.planned,
        'planned, `focus="unfav"`': focused,
    }
    truth = study.truth()
    found = {name: Errors.of(work, truth, given) for name, work in designs.items()}
    at, simple = truth.index.get_loc("unfav"), found["simple"]
    return [
        {
            "design": name,
            "MSE of `unfav`": f"{each.mse[at] / simple.mse[at]:.2f}",
            "MSE of all slopes": each.beside(simple),
            "coverage": f"{each.covers.mean():.3f}",
        }
        for name, each in found.items()
    ]


def speed(given: Any) -> list[dict[str, str]]:
    """A plan and its draw for a million units, over one fit with auxiliaries on that frame."""
    rng = np.random.default_rng(0)
    items = pd.DataFrame(rng.normal(size=(1_000_000, 5)), columns=["a", "b", "c", "u", "v"])
    items["y"] = items.sum(axis=1) + np.exp(items["a"] / 2) * rng.normal(size=len(items))
    study = Study(items, "y ~ a + b + c", "gaussian", "~ u + v", "y", 3_000)
    frame = items.drop(columns="y")
    first = study.measured(study.plan(frame, 1_000).draw())
    design = SurveyDesign.two_phase(first, "sampled", probs="prob", about="population")
    works = {
        "a fit": partial(study.fit, design, method="census", auxiliaries=study.auxiliaries),
        "a first wave": lambda: study.plan(frame, 1_000).draw(),
        "a wave from a pilot": lambda: study.plan(frame, 1_000, pilot=items[:1_000]).draw(),
        "a second wave": lambda: study.plan(design, 3_000).draw(),
    }
    seconds = dict.fromkeys(works, np.inf)
    for name in list(works) * 3:
        start = time.perf_counter()
        works[name]()
        seconds[name] = min(seconds[name], time.perf_counter() - start)
    return [
        {"work": name, "seconds": f"{own:.2f}", "over a fit": f"{own / seconds['a fit']:.1f}"}
        for name, own in seconds.items()
    ]


if __name__ == "__main__":
    parts: dict[str, Callable[[Any], list[dict[str, str]]]] = {
        "real": lambda given: waves(real_studies(), given),
        "labels": lambda given: waves(label_studies(), given),
        "wilms": wilms,
        "speed": speed,
    }
    given = arguments(__doc__, list(parts))
    for part in given.parts:
        publish(f"planning-{part}", parts[part](given), given.write)
