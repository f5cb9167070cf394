"""Shows that a change to the inside changes no result.

    python benchmarks/snapshot.py before.json   # on the old code: records
    python benchmarks/snapshot.py before.json   # on the new code: compares

It fits about a thousand varied models, and keeps their numbers, summaries and warnings.
"""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeRegressor

import svyeff
from svyeff import SurveyDesign, SvyeffError, svyglm_eff, svymean_eff, svymle_eff, weights

TOLERANCE = 1e-8
METHODS = ("efficient", "ht", "unweighted", "guarded", "census")


def drawn() -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """A frame, its units with every column, and an informative sample of them."""
    rng, size = np.random.default_rng(0), 6000
    x, g = rng.normal(size=size), rng.choice(list("abc"), size)
    frame = pd.DataFrame({"x": x, "g": g, "h": rng.integers(4, size=size)})
    units = frame.assign(
        y=1 + x + 0.1 * x**2 + (g == "b") + rng.normal(size=size),
        ill=np.where(rng.random(size) < 1 / (1 + np.exp(-x)), "yes", "no"),
        k=rng.negative_binomial(3, 3 / (3 + np.exp(0.4 * x))),
        pos=rng.gamma(4, np.exp(0.3 * x) / 4),
        area=rng.integers(10, size=size),
    )
    units["w"] = 1 + np.exp(3.3 - 0.35 * units["y"] + rng.normal(0, 0.1, size))
    units["sampled"] = rng.random(size) < 1 / units["w"]
    units["time"] = rng.exponential(np.exp(-0.3 * x)).round(2) + 0.01
    units["died"], units["answered"] = rng.random((2, size)) < 0.75
    units["grade"] = np.digitize(units["y"], [0.5, 2])
    frame["z"] = units["z"] = units["y"] + rng.normal(0, 0.7, size)
    data = units[units["sampled"]].reset_index(drop=True)
    data["gappy"] = data["y"].mask((data.index % 11 == 0) | (data["h"] == 3))
    return frame, units, data


def designs() -> dict[str, SurveyDesign]:
    frame, _, data = drawn()
    size = len(frame)
    clustered = partial(SurveyDesign, data, "w", strata="h", psu="area")
    return {
        "plain": SurveyDesign(data, "w"),
        "N": SurveyDesign(data, "w", N=size),
        "frame": SurveyDesign(data, "w", population=frame),
        "domain": clustered(population=frame).subset("x > -1"),
        "fpc": SurveyDesign(data, "w", strata="h", fpc=size / 4, population=frame),
        "calibrated": SurveyDesign(data, "w", N=data["w"].sum()),
        "replicates": clustered(N=size).as_replicate("bootstrap", replicates=12),
    }


def adjusted_designs() -> dict[str, SurveyDesign]:
    """Those with a second phase, adjusted weights, or another kind of variance."""
    frame, units, data = drawn()
    costly = units[["y", "pos", "ill", "grade"]].where(units["sampled"])
    cohort = units[[*frame, "time", "died", "sampled"]].assign(prob=1 / units["w"], **costly)
    clustered = SurveyDesign(data, "w", strata="h", psu="area", population=frame)
    margins = {"g": frame["g"].value_counts(), "h": frame["h"].value_counts()}
    replicates = clustered.as_replicate("bootstrap", replicates=20).repweights
    return {
        "clustered": clustered,
        "two phases": SurveyDesign.two_phase(cohort, "sampled", probs="prob"),
        "strata in two phases": SurveyDesign.two_phase(cohort, "sampled", strata="I(z > 1)"),
        "raked": clustered.calibrate(margins, "raking").trim(upper=80),
        "nonresponse": clustered.adjust_nonresponse("answered", "~ x + g"),
        "about": SurveyDesign(data, "w", population=frame, about="population", fixed_size=True),
        "supplied": SurveyDesign(
            data, "w", population=frame, repweights=replicates, rep_type="bootstrap"
        ),
    }


def adjusted_calls() -> Iterator[tuple[str, Callable[[], Any]]]:
    tree, reference = DecisionTreeRegressor(max_depth=3), {"h": dict.fromkeys(range(4), 0.25)}
    verbs: dict[str, Callable[..., Any]] = {
        "response": partial(svyglm_eff, "y ~ x + g", auxiliaries="~ z"),
        "covariate": partial(svyglm_eff, "z ~ ill + pos", auxiliaries="~ x", auxiliary_model=tree),
        "frame": partial(svyglm_eff, "ill ~ x", family="binomial"),
        "ordinal": partial(svymle_eff, "grade ~ x", family="ordinal", auxiliaries="~ z"),
        "multinomial": partial(svymle_eff, "grade ~ x", family="multinomial"),
        "cox": partial(svyeff.svycoxph_eff, "Surv(time, died) ~ y + strata(g)", auxiliaries="~ z"),
        "curves": partial(svyeff.svykm_eff, "Surv(time, died) ~ ill"),
        "means": partial(svymean_eff, "y + ill ~ z", by="g"),
        "bootstrap": partial(svymean_eff, "y ~ z", cov_type="bootstrap", replicates=10),
        "standardized": partial(svymean_eff, "y ~ z", standardize=reference),
        "totals": partial(svyeff.svytotal_eff, "y + g ~ z"),
        "median": partial(svyeff.svyquantile_eff, "y ~ z"),
        "table": partial(svyeff.svytable_eff, "~ g + ill", normalize="row"),
        "variance": partial(svyeff.svyvar_eff, "y + pos ~ z"),
        "table one": partial(svyeff.describe, variables=["y", "pos", "g"], by="ill", medians="pos"),
    }
    methods = "efficient", "ht", "guarded", "census"
    every = adjusted_designs().items()
    for (verb, fit), (name, design), method in product(verbs.items(), every, methods):
        yield f"{verb}, {name}, {method}", partial(fit, design=design, method=method)


def calls() -> Iterator[tuple[str, Callable[[], Any]]]:
    def curve(theta: Any, data: pd.DataFrame) -> Any:
        return theta[0] * np.exp(theta[1] * data["x"])

    verbs: dict[str, Callable[..., Any]] = {
        "linear": partial(svyglm_eff, "y ~ x + g"),
        "logit": partial(svyglm_eff, "ill ~ x", family="binomial"),
        "gamma": partial(svyglm_eff, "pos ~ x", family="gamma", link="log", variance="x"),
        "aliased": partial(svyglm_eff, "gappy ~ x + I(2 * x)", df="design"),
        "separated": partial(svyglm_eff, "I(k * (g != 'c')) ~ x + g", family="poisson"),
        "curve": partial(svyglm_eff, "pos ~ x", mean=curve, start={"a": 1, "b": 0}),
        "domains": partial(svyglm_eff, "gappy ~ x", by="h"),
        "normal": partial(svymle_eff, "y ~ x", scale="~ x"),
        "negbin": partial(svymle_eff, "k ~ x", family="negbin", exposure="I(2 + h)"),
        "t": partial(svymle_eff, "y ~ x + g", family="t"),
        "mean": partial(svymean_eff, "y + ill ~ x"),
        "integral": partial(svymean_eff, "y ~ x", weight_model="loglinear"),
        "total": partial(svyeff.svytotal_eff, "y ~ x", by="g"),
        "ratio": partial(svyeff.svyratio_eff, "~ y", "~ pos", auxiliaries="~ x"),
        "quantile": partial(svyeff.svyquantile_eff, "y ~ x", quantiles=[0.25, 0.5], by="ill"),
        "equation": partial(svyeff.svyee_eff, lambda t, d: np.log(d["pos"] / t[0]), start=1),
    }
    every = designs()
    for (verb, fit), (name, design), method in product(verbs.items(), every.items(), METHODS):
        yield f"{verb}, {name}, {method}", partial(fit, design=design, method=method)
    tree = weights.LearnerWeights(DecisionTreeRegressor(max_depth=3), splits=2)
    known = weights.KnownWeights(lambda data, y: 1 + np.exp(3 - y / 3))
    models = ["beta", "strata", "mixture", weights.KernelWeights(2), tree, known]
    for (j, model), verb in product(enumerate(models), ("linear", "normal", "mean")):
        yield f"{verb}, weights {j}", partial(verbs[verb], design=every["fpc"], weight_model=model)
    for family, y in (("lognormal", "pos"), ("gamma", "pos"), ("probit", "ill"), ("poisson", "k")):
        for method, cov_type in product(("efficient", "cml"), ("linearized", "bootstrap")):
            options = {"method": method, "cov_type": cov_type, "replicates": 5}
            yield (
                f"{family}, {options}",
                partial(svymle_eff, f"{y} ~ x", every["N"], family, **options),
            )


def record(call: Callable[[], Any]) -> dict[str, Any]:
    try:
        fit = call()
    except SvyeffError as error:
        return {"text": str(error), "numbers": []}
    if not hasattr(fit, "ht"):  # curves, or Table 1
        report = fit.summary() if hasattr(fit, "summary") else fit
        table = report.to_frame().select_dtypes("number")
        return {"text": str(fit), "numbers": table.to_numpy().ravel().tolist()}
    reports = [fit, fit.ht, fit.t_test(np.eye(len(fit.params))[-1]), svyeff.compare(fit, fit.ht)]
    tables = [fit.tidy(), fit.cov_params()]
    if hasattr(fit, "diagnostics"):
        reports.append(fit.weight_model)
        with suppress(SvyeffError):  # the unweighted t fit may have no finite df
            reports.append(fit.diagnostics())
    if type(fit) is svyeff.results.RegressionResults:
        reports += [fit.get_margeff(), fit.wald_test_terms()]
        tables.append(fit.get_prediction().summary_frame().head())
    numbers = np.concatenate([table.select_dtypes("number").to_numpy().ravel() for table in tables])
    return {"text": "\n".join(map(str, [*reports, *fit.warnings])), "numbers": numbers.tolist()}


def main(path: Path) -> None:
    warnings.simplefilter("ignore", svyeff.SvyeffWarning)
    found = {name: record(call) for name, call in chain(calls(), adjusted_calls())}
    if not path.exists():
        path.write_text(json.dumps(found))
        print(f"Recorded {len(found)} fits.")
        return
    changed = [
        name
        for name, old in json.loads(path.read_text()).items()
        if old["text"] != found[name]["text"]
        or not np.allclose(found[name]["numbers"], old["numbers"], TOLERANCE, 1e-25, equal_nan=True)
    ]
    print(f"{len(changed)} of {len(found)} fits changed.", *changed, sep="\n")
    sys.exit(bool(changed))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
