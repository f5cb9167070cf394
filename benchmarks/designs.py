"""Means, totals and medians with N or a frame, under six designs: python benchmarks/designs.py

Needs SVYEFF_VALIDATION_DATA; docs/validation.md says what it holds.
"""

import json
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, publish
from joblib import Parallel, delayed
from scipy.stats import gmean

import svyeff
from svyeff import SurveyDesign, SvyeffError
from svyeff.simulate import poisson, pps, stratified

DESIGNS = ("simple", "stratified", "pps", "poisson", "calibrated", "clusters")
FITS = {
    "total, with N": lambda design: svyeff.svytotal_eff("~ y", design),
    "mean": lambda design: svyeff.svymean_eff("y ~ z", design),
    "domain totals": lambda design: svyeff.svytotal_eff("y ~ z", design, by="part"),
    "median": lambda design: svyeff.svyquantile_eff("y ~ z", design),
}
# y is studied, size shapes the design, and z is the auxiliary. These were chosen to be hard: most
# have a z that is very skewed or useless, and those with clusters have few.
HARD = [
    ("apipop", "growth", "enroll", "mobility", "dnum", 120, 10),
    ("apipop", "ell", "enroll", "meals", "cnum", 150, 20),
    ("swissmunicipalities", "Surfacescult", "POPTOT", "HApoly", "CT", 300, 13),
    ("swissmunicipalities", "Airind", "Airbat", "POPTOT", "COM // 30", 150, 10),
    ("election", "Nader", "votes", "Kerry", None, 300, 0),
    ("populations/counties", "income", "pop ** 0.5", "pop", None, 150, 0),
    ("populations/libraries", "staff", "expenses", "borrowers", None, 300, 0),
    ("populations/ames", "price", "area", "lot", None, 100, 0),
]


def listed_cases(folder: Path) -> list[dict[str, Any]]:
    return [{"clusters": 40} | case for case in json.loads((folder / "designs.json").read_text())]


def hard_cases(folder: Path) -> list[dict[str, Any]]:
    keys = "file", "y", "size", "z", "psu", "n", "clusters"
    cases = [dict(zip(keys, values, strict=True)) for values in HARD]
    return [case | {"name": case["y"], "file": f"{case['file']}.csv"} for case in cases]


GROUPS = {"listed": listed_cases, "hard": hard_cases}


def population_of(folder: Path, case: dict[str, Any]) -> pd.DataFrame:
    """With five strata of size, by the cumulative root rule, and three arbitrary domains."""
    table = pd.read_csv(folder / case["file"])
    columns = {name: table.eval(case[name]) for name in ("y", "size", "z", "psu") if case.get(name)}
    units = pd.DataFrame(columns).dropna().query("size > 0").reset_index(drop=True)
    roots = np.sqrt(units["size"]).sort_values().cumsum()
    units["band"] = (5 * roots / roots.max()).clip(upper=4).astype(int)
    units["part"] = units.index % 3
    units["capped"] = units["size"].astype(float)
    for _ in range(30):  # so that no chance in proportion to size passes 0.8
        units["capped"] = units["capped"].clip(upper=0.8 * units["capped"].sum() / case["n"])
    return units


def drawn(
    units: pd.DataFrame, design: str, case: dict[str, Any], rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A sample with weights w, and the design's other arguments."""
    n = case["n"]
    if design in ("pps", "poisson"):
        sample = (pps if design == "pps" else poisson)("capped", n)(units, rng)
        return sample, sample.attrs["design"]
    if design == "clusters":
        every = units["psu"].unique()
        taken = rng.choice(every, min(case["clusters"], len(every) // 2), replace=False)
        sample = units[units["psu"].isin(taken)].assign(w=len(every) / len(taken))
        return sample, {"psu": "psu", "fpc": len(every)}
    if design == "stratified":
        sizes = units["band"].value_counts()
        sample = stratified("band", sizes.clip(upper=n // 5).to_dict())(units, rng)
        return sample, {"strata": "band", "fpc": sample["band"].map(sizes)}
    return units.sample(n, random_state=rng).assign(w=len(units) / n), {"fpc": len(units)}


def errors_of(fit: Any, truth: Any) -> tuple[float, float, float, float]:
    """The squared error and coverage of a fit, then of HT. A missing interval does not cover."""
    found = []
    for each in (fit, fit.ht):
        low, high = each.conf_int().to_numpy().T
        found += [
            ((each.params.to_numpy() - truth) ** 2).sum(),
            np.mean((low <= truth) & (truth <= high)),
        ]
    return tuple(found)


def cells(folder: Path, case: dict[str, Any], design: str, draws: int) -> Iterator[dict[str, Any]]:
    warnings.simplefilter("ignore", svyeff.SvyeffWarning)
    units, rng = population_of(folder, case), np.random.default_rng(0)
    y, frame = units["y"], units[["z", "part"]]
    truths = (
        y.sum(),
        y.mean(),
        y.groupby(units["part"]).sum().to_numpy(),
        y.quantile(0.5, interpolation="lower"),
    )
    found = np.full((len(FITS), draws, 4), np.nan)
    for draw in range(draws):
        sample, keywords = drawn(units, design, case, rng)
        for j, (fit, truth) in enumerate(zip(FITS.values(), truths, strict=True)):
            known = {"population": frame} if j else {"N": len(units)}
            try:
                given = SurveyDesign(sample, "w", **keywords, **known)
                if design == "calibrated":
                    given = given.calibrate({"size": units["size"].sum()})
                result = fit(given)
            except SvyeffError:
                continue
            if len(result.params) == np.size(truth):
                found[j, draw] = errors_of(result, truth)
    for name, rows in zip(FITS, found, strict=True):
        failed = np.isnan(rows).any(axis=1)
        own, covers, hts, ht_covers = rows[~failed].mean(axis=0)
        yield {"case": case["name"], "design": design, "fit": name, "mse": own / hts} | {
            "coverage": covers,
            "ht_coverage": ht_covers,
            "failed": failed.mean(),
        }


def measured(folder: Path, cases: list[dict[str, Any]], draws: int, jobs: int) -> pd.DataFrame:
    def work(case: dict[str, Any], design: str) -> list[dict[str, Any]]:
        return list(cells(folder, case, design, draws))

    tasks = [(c, d) for c in cases for d in DESIGNS if d != "clusters" or c.get("psu")]
    return pd.DataFrame(sum(Parallel(jobs)(delayed(work)(*task) for task in tasks), []))


def summary(name: str, table: pd.DataFrame) -> dict[str, str]:
    is_median = table["fit"] == "median"
    by_fit = {fit: f"{gmean(table.loc[table['fit'] == fit, 'mse']):.2f}" for fit in FITS}
    short = (table["ht_coverage"] - table["coverage"])[table["coverage"] < 0.9]
    return {"design": name, **by_fit, "all": f"{gmean(table['mse']):.3f}"} | {
        "worst mean or total": f"{table.loc[~is_median, 'mse'].max():.2f}",
        "worst median": f"{table.loc[is_median, 'mse'].max():.2f}",
        "mean coverage": f"{table['coverage'].mean():.3f}",
        "under 0.90": f"{len(short)} (HT: {(table['ht_coverage'] < 0.9).sum()})",
        "most below HT": f"{max(short.max(), 0):.2f}" if len(short) else "",
        "most failed": f"{table['failed'].max():.3f}",
    }


def main() -> None:
    given = arguments(__doc__, list(GROUPS))
    if not os.environ.get("SVYEFF_VALIDATION_DATA"):
        sys.exit("Set SVYEFF_VALIDATION_DATA; docs/validation.md says what it holds.")
    folder = Path(os.environ["SVYEFF_VALIDATION_DATA"])
    for part in given.parts:
        table = measured(folder, GROUPS[part](folder), given.draws, given.jobs)
        print(table.round(3).to_string(), file=sys.stderr)
        rows = [summary(*each) for each in table.groupby("design", sort=False)]
        publish(f"designs {part}", [*rows, summary("all", table)], given.write)


if __name__ == "__main__":
    main()
