"""Times svyeff beside its peers: python benchmarks/speed.py

Needs the 'bench' extra, and for the part "r" R with survey. Run it on an idle machine.
"""

import compileall
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import arguments, publish, publish_text, software
from races import RACES, THEIR_WIDE_WORK, Work, in_turns
from workloads import FORMULA, WIDE_WORK, clustered_sample, large_sample, write_frame

import svyeff
from svyeff import SurveyDesign, svycoxph_eff, svyglm_eff, svymean_eff, svymle_eff
from svyeff.datasets import load_wes
from svyeff.simulate import scenario
from svyeff.weights import KernelWeights

Row = dict[str, str]


def alone(script: str, *given: object) -> list[float]:
    """The numbers that a script prints, from a process of its own."""
    command = [sys.executable, Path(__file__).with_name(script), *map(str, given)]
    return [float(each) for each in subprocess.check_output(command, text=True).split()]


def ratio_row(work: str, peer: str, ours: float, theirs: float) -> Row:
    times = {"seconds": f"{ours:.3g}", "peer": f"{peer}, {theirs:.3g} s"}
    return {"work": work, **times, "ratio": f"{ours / theirs:.3g}"}


def beside_svy() -> list[Row]:
    rows = []
    for design, work in RACES:
        (ours, theirs), whole = (alone("races.py", design, work, at) for at in ("design", "data"))
        times = {"seconds": f"{ours:.3f}", "svy": f"{theirs:.3f}", "ratio": f"{ours / theirs:.2f}"}
        rows.append(
            {
                "sample": design,
                "work": work,
                **times,
                "with the design": f"{whole[0] / whole[1]:.2f}",
            }
        )
    return rows


def wide() -> list[Row]:
    rows = []
    for work in WIDE_WORK:
        peaks = [alone("workloads.py", work, states)[2] for states in (5, 50)]
        row = {"work": work, "peak MB": f"{peaks[1]:,.0f}", "with 5 states": f"{peaks[0]:,.0f}"}
        if work in THEIR_WIDE_WORK:
            ours, theirs = alone("races.py", work)
            row |= {
                "seconds": f"{ours:.2f}",
                "svy": f"{theirs:.2f}",
                "ratio": f"{ours / theirs:.2f}",
            }
        rows.append(row)
    return rows


def beside_ppi() -> list[Row]:
    """From a table of a million items, with 1,000 labels. ppi_py gets its arrays ready made."""
    import ppi_py

    items = large_sample(1_000_000)[["x0", "y"]].assign(labelled=lambda d: d.index < 1_000)
    items["yhat"] = items["y"] + np.random.default_rng(0).normal(size=len(items))
    items["y"] = items["y"].where(items["labelled"])
    x, (y, yhat) = (
        np.column_stack([np.ones(len(items)), items["x0"]]),
        items[["y", "yhat"]].T.values,
    )
    study = partial(SurveyDesign.two_phase, items, "labelled")
    works: dict[str, tuple[Work, Work]] = {
        "mean": (
            lambda: svymean_eff("~ y", study(), auxiliaries="~ yhat").bse,
            lambda: ppi_py.ppi_mean_ci(y[:1000], yhat[:1000], yhat[1000:]),
        ),
        "regression": (
            lambda: svyglm_eff("y ~ x0", study(), method="census", auxiliaries="~ yhat").bse,
            lambda: ppi_py.ppi_ols_ci(x[:1000], y[:1000], yhat[:1000], x[1000:], yhat[1000:]),
        ),
    }
    return [
        ratio_row(f"a cohort of 1e6, `two_phase` and a {name}", "ppi_py", *in_turns(*pair))
        for name, pair in works.items()
    ]


def cores() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        write_frame(Path(folder), 50_000_000)
        one, two = (alone("workloads.py", "frame auxiliaries", folder, jobs)[0] for jobs in (1, 2))
    work = "Parquet frame of 50 million rows, auxiliaries"
    return [
        {
            "work": work,
            "`n_jobs=1`": f"{one:.1f} s",
            "`n_jobs=2`": f"{two:.1f} s",
            "speed": f"{one / two:.2f}",
        }
    ]


def small() -> list[Row]:
    (sample, frame), wes = (
        scenario("S2").draw(1),
        SurveyDesign(load_wes(), "weight", strata="strat"),
    )
    peer, glm, mle = in_turns(
        lambda: smf.glm("y ~ x", sample, var_weights=sample["w"]).fit().bse,
        lambda: svyglm_eff("y ~ x", SurveyDesign(sample, "w")).bse,
        lambda: svymle_eff("y ~ x", SurveyDesign(sample, "w", population=frame)).bse,
        rounds=200,
    )
    model, formula = KernelWeights(1000, aggregate="median"), "log(payroll) ~ log(employment)"
    (kernel,) = in_turns(lambda: svymle_eff(formula, wes, weight_model=model, progress=False).bse)
    works = {
        "400 rows, `svyglm_eff`": glm,
        "400 rows and a frame of 10,000, `svymle_eff`": mle,
        "142 rows, `svymle_eff` with a kernel and 1,000 splits": kernel,
    }
    return [ratio_row(work, "statsmodels", seconds, peer) for work, seconds in works.items()]


def imports() -> list[Row]:
    def importing(modules: str, folder: str) -> Work:
        command = [sys.executable, "-B", "-c", f"import {modules}"]
        return lambda: subprocess.run(command, check=True, cwd=folder)

    peer, rows = "pandas, formulaic, scipy.optimize", []
    with tempfile.TemporaryDirectory() as folder:
        source, caches = Path(svyeff.__file__).parent, shutil.ignore_patterns("__pycache__")
        shutil.copytree(source, Path(folder) / "svyeff", ignore=caches)
        for state in ("from source", "compiled, as pip installs it"):
            times = in_turns(importing("svyeff", folder), importing(peer, folder), rounds=7)
            rows.append(ratio_row(f"`import svyeff`, {state}", peer, *times))
            compileall.compile_dir(folder, quiet=1)
    return rows


def beside_r() -> list[Row]:
    data = clustered_sample(50_000, 10)
    data["grade"], data["time"] = pd.qcut(data["y"], 4, labels=False), 2 ** -data["y"]
    data["died"] = data.index % 3 > 0
    design = SurveyDesign(data, "w", strata="stratum", psu="psu")
    cox, ordinal = "Surv(time, died) ~ x + state", "factor(grade) ~ x + state"
    works: dict[str, tuple[Work, str]] = {
        "Cox": (lambda: svycoxph_eff(cox, design).bse, f"svycoxph({cox}, design)"),
        "ordinal": (
            lambda: svymle_eff("grade ~ x + state", design, "ordinal").bse,
            f"svyolr({ordinal}, design)",
        ),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        data.astype({"died": int}).to_csv(Path(folder) / "d.csv", index=False)
        for name, (ours, call) in works.items():
            code = (
                "suppressMessages(library(survey)); d <- read.csv('d.csv'); "
                "design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d); "
                f"cat(median(replicate(3, system.time({call})[3])))"
            )
            theirs = float(subprocess.check_output(["Rscript", "-e", code], cwd=folder))
            work = f"50,000 rows in 2,000 PSUs, {name} model with 10 slopes"
            rows.append(ratio_row(work, f"R's `{call.split('(')[0]}`", in_turns(ours)[0], theirs))
    return rows


def memory() -> list[Row]:
    def job(work: str, *given: object) -> Row:
        seconds, before, peak = alone("workloads.py", *given)
        sizes = {"peak MB": f"{peak:,.0f}", "of which the fit": f"{peak - before:,.0f}"}
        return {"work": work, "seconds": f"{seconds:.1f}", **sizes}

    rows = [
        job("1e6 rows, 10 covariates: a model matrix of 88 MB", "regression", 1_000_000),
        job("the same, Cox model", "cox", 1_000_000),
        job("the same, ordinal model", "ordinal", 1_000_000),
        *(job(f"200,000 rows, a factor of {n} levels", "levels", n) for n in (20, 200)),
        job("100,000 rows, `svymle_eff` with a kernel and 5 splits", "kernel", 100_000),
    ]
    with tempfile.TemporaryDirectory() as folder:
        write_frame(Path(folder), 50_000_000)
        kinds = {"glm": "`svyglm_eff`", "mle": "`svymle_eff`", "auxiliaries": "auxiliaries"}
        return rows + [
            job(f"Parquet frame of 50 million rows, {words}", f"frame {kind}", folder)
            for kind, words in kinds.items()
        ]


def scaling() -> list[Row]:
    def fit(rows: int = 200_000, strata: int = 50, psus: int = 0, replicates: int = 0) -> Work:
        data = large_sample(rows, strata)
        psu = data.index % (psus // strata) if psus else None
        design = SurveyDesign(data, "w", strata="stratum", psu=psu)
        keywords = {"cov_type": "bootstrap", "replicates": replicates} if replicates else {}
        return lambda: svyglm_eff("y" + FORMULA, design, progress=False, **keywords)

    def means(domains: int) -> Work:
        design = SurveyDesign(
            clustered_sample(1_000_000, domains), "w", strata="stratum", psu="psu"
        )
        return lambda: svymean_eff("~ y", design, by="state").bse

    pairs = {
        "rows, 1e5 to 1e6": (fit(100_000), fit(1_000_000)),
        "strata, 500 to 5,000": (fit(strata=500), fit(strata=5_000)),
        "PSUs, 2,000 to 20,000": (fit(psus=2_000), fit(psus=20_000)),
        "replicates, 20 to 200": (fit(5_000, replicates=20), fit(5_000, replicates=200)),
        "domains of a mean, 5 to 50": (means(5), means(50)),
        "domains of a mean, 50 to 500": (means(50), means(500)),
    }
    times = {name: in_turns(*pair) for name, pair in pairs.items()}
    return [
        {"ten times the": name, "times as long": f"{many / few:.1f}"}
        for name, (few, many) in times.items()
    ]


def cluster() -> list[Row]:
    """The same answers from one process and from a local Dask cluster."""
    import joblib
    from dask.distributed import Client

    from svyeff.simulate import run_study

    design = SurveyDesign(scenario("S2").draw(1)[0], "w", N=10_000)
    works: dict[str, Callable[[], pd.Series]] = {
        "bootstrap": lambda: svymle_eff("y ~ x", design, cov_type="bootstrap", progress=False).bse,
        "splits": lambda: svymle_eff("y ~ x", design, weight_model="kernel", progress=False).bse,
        "study": lambda: run_study(scenario("S2"), draws=50, progress=False).table["mse"],
    }
    alone = {name: work() for name, work in works.items()}
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=2, **local), joblib.parallel_config(backend="dask"):
        gaps = {name: (work() / alone[name] - 1).abs().max() for name, work in works.items()}
    return [
        {"work": name, "largest relative difference": f"{gap:.0e}"} for name, gap in gaps.items()
    ]


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.split(": ")[1] for line in lines if line.startswith("model name"))
    versions = software("numpy", "pandas", "statsmodels", "svy")
    return (
        f"Measured on {os.cpu_count()} cores ({next(names, platform.machine())}), with {versions}."
    )


if __name__ == "__main__":
    PARTS = {
        "svy": beside_svy,
        "others": lambda: [
            ratio_row("1e6 rows, raking on five margins", "svy", *alone("races.py")),
            *small(),
            *imports(),
        ],
        "wide": wide,
        "ppi": beside_ppi,
        "cores": cores,
        "r": beside_r,
        "memory": memory,
        "scaling": scaling,
        "cluster": cluster,
    }
    GIVEN = arguments(__doc__, list(PARTS))
    publish_text("speed hardware", hardware(), GIVEN.write)
    for part in GIVEN.parts:
        publish(f"speed {part}", PARTS[part](), GIVEN.write)
