"""Large inputs for speed.py. As a script it runs one job, and prints seconds and memory."""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svyeff import (
    SurveyDesign,
    SvyeffWarning,
    svycoxph_eff,
    svyglm_eff,
    svymean_eff,
    svymle_eff,
    svytable_eff,
)
from svyeff.weights import KernelWeights

COVARIATES = [f"x{j}" for j in range(10)]
FORMULA = " ~ " + " + ".join(COVARIATES)
REPLICATES = 80


def large_sample(rows: int, strata: int = 50) -> pd.DataFrame:
    """Ten covariates, and noisy weights that depend on the outcomes and the stratum."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.normal(size=rows) for name in COVARIATES})
    index = data.to_numpy() @ np.linspace(0.1, 0.5, 10)
    y, event = index + rng.normal(size=rows), (rng.logistic(size=rows) < index) * 1.0
    stratum = rng.integers(strata, size=rows)
    log_odds = 3 - 0.3 * y - 0.5 * event + stratum / strata + rng.normal(0, 0.3, rows)
    return data.assign(y=y, event=event, stratum=stratum, w=1 + np.exp(log_odds))


def _states(rows: int, count: int, rng: np.random.Generator) -> np.ndarray:
    return np.array([f"state {j:03}" for j in range(count)])[rng.integers(count, size=rows)]


def clustered_sample(rows: int, states: int = 50) -> pd.DataFrame:
    """2,000 PSUs in 50 strata, in no order, with a text `state` that cuts across them."""
    rng = np.random.default_rng(0)
    psu, x = rng.integers(2_000, size=rows), rng.normal(size=rows)
    y = x + rng.normal(0, 0.3, 2_000)[psu] + rng.normal(size=rows)
    w = 1 + np.exp(3 - 0.3 * y + psu % 50 / 50 + rng.normal(0, 0.3, rows))
    columns = {"psu": psu, "stratum": psu % 50, "state": _states(rows, states, rng)}
    return pd.DataFrame(columns | {"x": x, "y": y, "w": w})


def wide_sample(rows: int, states: int = 50) -> pd.DataFrame:
    """`large_sample` in those PSUs, with a `state`, and a `band` of six levels."""
    data, rng = large_sample(rows), np.random.default_rng(1)
    band = np.digitize(data["y"] + rng.normal(size=rows), [-2, -1, 0, 1, 2])
    return data.assign(
        psu=data["stratum"] + 50 * rng.integers(40, size=rows),
        state=_states(rows, states, rng),
        band=np.array(list("abcdef"))[band],
        sex=np.array(["female", "male"])[rng.integers(2, size=rows)],
    )


def wide_design(data: pd.DataFrame, known: str = "") -> SurveyDesign:
    """With nothing else `known`, or "N", a "frame" of cells, or "totals" to rake to."""
    given: dict[str, Any] = {"strata": "stratum", "psu": "psu"}
    if known == "N":
        given["N"] = round(1.001 * data["w"].sum())
    if known == "frame":
        cells = (1.001 * data.groupby(["state", "sex"])["w"].sum()).round().reset_index()
        given |= {"population": cells, "population_counts": "w"}
    design = SurveyDesign(data, "w", **given)
    if known != "totals":
        return design
    sums = {name: data.groupby(name)["w"].sum() for name in ("band", "sex")}
    totals = {name: own * np.linspace(0.9, 1.1, len(own)) for name, own in sums.items()}
    return design.calibrate({n: (t / t.sum() * 3e7).to_dict() for n, t in totals.items()}, "raking")


def table_with_frame(design: SurveyDesign) -> Any:
    return svytable_eff("~ state + band", design, auxiliaries="~ sex")


def band_margins(design: SurveyDesign) -> Any:
    return svyglm_eff("event" + FORMULA + " + band", design, "binomial").margins("band")


# Each has what its design knows, and the call.
WIDE_WORK: dict[str, tuple[str, Callable[[SurveyDesign], Any]]] = {
    "a table of 50 by 6": ("", partial(svytable_eff, "~ state + band")),
    "that table, with N": ("N", partial(svytable_eff, "~ state + band")),
    "that table, with a frame": ("frame", table_with_frame),
    "a regression on 50 levels, with N": ("N", partial(svyglm_eff, "y ~ x0 + state")),
    "means in 50 domains, after raking": ("totals", partial(svymean_eff, "~ y", by="state")),
    "logistic regression, 10 covariates": (
        "",
        partial(svyglm_eff, "event" + FORMULA, family="binomial"),
    ),
    "a logistic fit, and margins of six levels": ("", band_margins),
    "`svymle_eff`, 10 covariates": ("", partial(svymle_eff, "y" + FORMULA)),
}


def replicated_sample(rows: int) -> pd.DataFrame:
    """`large_sample` with a `state`, and bootstrap weights that differ in every row."""
    rng, data = np.random.default_rng(1), large_sample(rows)
    weights = {f"rep{j + 1}": data["w"] * rng.exponential(size=rows) for j in range(REPLICATES)}
    return pd.concat([data, pd.DataFrame(weights)], axis=1).assign(state=_states(rows, 50, rng))


def margins_to_rake(rows: int) -> tuple[pd.DataFrame, dict[str, dict[str, float]]]:
    rng, levels = np.random.default_rng(0), {"a": 2, "b": 6, "c": 5, "d": 4, "e": 50}
    data, totals = pd.DataFrame({"w": rng.lognormal(3, 0.5, rows)}), {}
    for name, count in levels.items():
        names, shares = [f"{name}{j}" for j in range(count)], rng.uniform(0.7, 1.3, count)
        data[name] = rng.choice(names, rows)
        totals[name] = dict(zip(names, (30 * rows * shares / shares.sum()).tolist(), strict=True))
    return data, totals


def write_frame(folder: Path, rows: int, files: int = 10) -> None:
    """A Parquet frame with no repeated rows, and a sample of about 5,000 from it."""
    (folder / "frame").mkdir()
    rng, samples = np.random.default_rng(0), []
    for number in range(files):
        part = pd.DataFrame({name: rng.normal(size=rows // files) for name in ("x", "z")})
        part["g"] = pd.Categorical.from_codes(rng.integers(4, size=len(part)), list("abcd"))
        part["y"] = part["x"] - part["z"] + rng.normal(size=len(part))
        part.to_parquet(folder / "frame" / f"{number}.parquet")
        prob = 3_800 / rows * np.exp(0.4 * part["y"])
        samples.append(part.assign(w=1 / prob)[rng.random(len(part)) < prob])
    pd.concat(samples).to_parquet(folder / "sample.parquet")


def megabytes(field: str) -> float:
    """From Linux's own count, since ru_maxrss is inherited from the parent process."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def job(name: str, argument: str, jobs: str = "1") -> Callable[[], object]:
    if name.startswith("frame"):
        data, frame = pd.read_parquet(Path(argument) / "sample.parquet"), Path(argument) / "frame"
        fit = {
            "frame glm": partial(svyglm_eff, "y ~ x + z + g"),
            "frame mle": partial(svymle_eff, "y ~ x + z + g"),
            "frame auxiliaries": partial(
                svyglm_eff, "later ~ x + g", method="census", auxiliaries="~ y"
            ),
        }[name]
        data["later"] = data["y"] + np.random.default_rng(0).normal(size=len(data))
        return lambda: fit(
            SurveyDesign(data, "w", population=frame), n_jobs=int(jobs), progress=False
        )
    if name in WIDE_WORK:
        (known, work), data = WIDE_WORK[name], wide_sample(1_000_000, int(argument))
        return lambda: work(wide_design(data, known)).summary()
    if name == "levels":
        data = clustered_sample(200_000, int(argument))
        return lambda: svyglm_eff(
            "y ~ x + state", SurveyDesign(data, "w", strata="stratum", psu="psu")
        )
    data = large_sample(int(argument))
    data["grade"], data["time"] = np.digitize(data["y"], [-1, 0, 1]), np.exp(-data["y"])
    fit = {
        "regression": partial(svyglm_eff, "y" + FORMULA),
        "cox": partial(svycoxph_eff, "Surv(time, event)" + FORMULA),
        "ordinal": partial(svymle_eff, "grade" + FORMULA, family="ordinal"),
        "kernel": partial(svymle_eff, "y" + FORMULA, weight_model=KernelWeights(5), progress=False),
    }[name]
    return lambda: fit(SurveyDesign(data, "w", strata="stratum"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", SvyeffWarning)
    WORK = job(*sys.argv[1:])
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak of making the data
    BEFORE, START = megabytes("VmRSS"), time.perf_counter()
    WORK()
    print(time.perf_counter() - START, BEFORE, megabytes("VmHWM"))
