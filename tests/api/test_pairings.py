"""Any design, verb, method and use of the result works, or is refused with advice."""

import inspect
import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

import svyeff as sv
from svyeff import SurveyDesign, SvyeffError


@cache
def units():
    rng, size = np.random.default_rng(5), 2400
    d = pd.DataFrame({"x": rng.normal(size=size), "g": rng.choice(list("abc"), size)})
    d["town"], d["h"] = np.arange(size) // 10, np.arange(size) // 400
    d["y"], d["time"] = 5 + d["x"] + rng.normal(size=size), rng.exponential(size=size)
    d["b"], d["k"] = (rng.random(size) < 0.4) * 1, rng.poisson(2, size)
    d["grade"] = pd.qcut(d["y"], 3, ["low", "mid", "high"])
    d["answers"], d["p"] = rng.random(size) < 0.8, np.where(d["y"] > 5, 0.15, 0.07)
    d["taken"] = rng.random(size) < d["p"]
    return d


def by_rows(data=None, **keywords):
    data = units()[units()["taken"]] if data is None else data
    return SurveyDesign(data, probs="p", **keywords)


def by_towns(**keywords):
    data = units()[units()["town"] % 40 < 4].assign(w=10.0)
    return SurveyDesign(data, "w", strata="h", psu="town", **keywords)


def frame():
    return units()[["x", "g", "h"]]


def supplied():
    made = by_towns().as_replicate("JKn")
    data = made.data.join(made.repweights)
    return SurveyDesign(data, "w", repweights="^rep", rep_type="JK1", population=frame())


DESIGNS = {
    "weights": by_rows,
    "N": lambda: by_rows(N=len(units()), fixed_size=False),
    "frame": lambda: by_rows(population=frame(), about="population"),
    "clusters": lambda: by_towns(population=frame()),
    "jackknife": lambda: by_towns(N=len(units())).as_replicate("JKn"),
    "supplied": supplied,
    "calibrated": lambda: by_towns().calibrate({"g": units()["g"].value_counts()}),
    "nonresponse": lambda: by_rows(population=frame()).adjust_nonresponse("answers", "~ x"),
    "two phases": lambda: SurveyDesign.two_phase(units(), "taken", probs="p"),
    "domain": lambda: by_towns(population=frame()).subset("x > -0.5"),
    "gaps": lambda: by_rows(units()[units()["taken"]].assign(x=lambda d: d["x"][d["answers"]])),
}
VERBS = {
    "mean": (sv.svymean_eff, "y + b ~ x", {}),
    "standardized": (sv.svymean_eff, "b", {"standardize": {"g": {"a": 1, "b": 2, "c": 3}}}),
    "total": (sv.svytotal_eff, "~ g + y", {}),
    "ratio": (lambda text, d, **k: sv.svyratio_eff(text, "k", d, **k), "y", {}),
    "quantile": (sv.svyquantile_eff, "y ~ x", {}),
    "table": (sv.svytable_eff, "~ b + grade", {}),
    "variance": (sv.svyvar_eff, "~ x + y", {}),
    "linear": (sv.svyglm_eff, "y ~ x", {}),
    "logistic": (sv.svyglm_eff, "b ~ x + g", {"family": "binomial"}),
    "predicted": (sv.svyglm_eff, "k ~ y", {"family": "poisson", "auxiliaries": "~ x"}),
    "ordinal": (sv.svymle_eff, "grade ~ x", {"family": "ordinal"}),
    "cox": (sv.svycoxph_eff, "Surv(time, b) ~ x", {}),
}
METHODS = ["ht", "efficient", "census", "guarded", "unweighted"]
OPTIONS = [{}, {}, {"by": "h < 3"}, {"cov_type": "linearized"}]
USES = {
    "summary": lambda r: (str(r.summary()), r.summary().as_latex(), r._repr_html_()),
    "tidy": lambda r: r.tidy(),
    "ratios": lambda r: r.tidy(exponentiate=True),
    "t_test": lambda r: r.t_test(np.eye(len(r.params))[:1]),
    "wald_test": lambda r: r.wald_test(np.eye(len(r.params))[:1]),
    "contrast": lambda r: r.contrast(f"2 * `{r.params.index[0]}`"),
    "pickle": lambda r: pickle.loads(pickle.dumps(r)).params,
    "ht": lambda r: r.ht,
    "predict": lambda r: r.predict(units().head(3)),
    "margins": lambda r: r.margins(
        {"x": [0, 1]} if "x" in " ".join(r.params.index) else {"y": [5]}
    ).conf_int(),
    "get_margeff": lambda r: r.get_margeff().tidy(),
    "wald_test_terms": lambda r: r.wald_test_terms(),
}
# What to do about it: a sentence or clause that starts with one of these.
ADVICE = re.compile(
    r"(^|[.;:,] )(or |then )?"
    r"(use|give|write|leave|choose|merge|add|remove|fit|call|take|pool|name)\b",
    re.IGNORECASE,
)


@cache
def design_named(name):
    return DESIGNS[name]()


def require_advice(error):
    """It says what to do, and any keyword that it names exists."""
    assert ADVICE.search(str(error)), str(error)
    takers = [getattr(sv, name) for name in sv.__all__ if name.endswith("_eff")]
    takers += [SurveyDesign, sv.results.Estimates.tidy]
    known = {name for taker in takers for name in inspect.signature(taker).parameters}
    assert set(re.findall(r"\b([a-z_]{2,})=(?=['\"TF ,.])", str(error))) <= known, str(error)


@pytest.mark.parametrize("seed", range(150))
def test_a_pairing_works_or_is_refused_with_advice(seed):
    rng = np.random.default_rng(seed)
    drawn = (list(each)[rng.integers(len(each))] for each in (DESIGNS, VERBS, METHODS, OPTIONS))
    design, verb, method, options = drawn
    function, formula, keywords = VERBS[verb]
    try:
        fit = function(formula, design_named(design), method=method, **keywords, **options)
    except SvyeffError as error:
        require_advice(error)
        return
    for result in fit, sv.pool([fit, fit]):
        low, high = result.conf_int().to_numpy().T
        assert (low <= result.params).all() and (result.params <= high).all()
        for name in rng.choice(list(USES), 4, replace=False):
            if name in ("summary", "ratios", "pickle") or hasattr(result, name):
                try:
                    USES[name](result)
                except SvyeffError as error:
                    require_advice(error)


DERIVED = {
    "times": lambda d, m: sv.svysurvreg_eff("Surv(time, b) ~ x", d, method=m, by="h < 3"),
    "instruments": lambda d, m: sv.svyivreg_eff("k ~ y | x + g", d, method=m),
    "distribution": lambda d, m: sv.svycdf_eff("y ~ x", d, method=m).at([4, 5]),
    "incidence": lambda d, m: sv.svykm_eff(
        "Surv(time, pmin(k, 2)) ~ b", d, method=m, censored=0
    ).at(1),
    "kappa": lambda d, m: sv.svytable_eff("~ b + I(k > 1)", d, method=m).kappa(),
    "correlation": lambda d, m: sv.svyvar_eff("~ x + y", d, method=m, by="b").corr(),
    "margins": lambda d, m: sv.svyglm_eff("b ~ x", d, "binomial", method=m).margins(by="g"),
    "any statistic": lambda d, m: d.with_replicates(lambda data, w: w @ data["k"], replicates=20),
    "groups": lambda d, m: sv.svymean_eff("y ~ x", d, method=m, by="g").test(),
    "ranks": lambda d, m: sv.svyranktest_eff("x ~ g", d, method=m),
    "fit": lambda d, m: sv.svytable_eff("~ b", d, method=m).test(shares=[6, 4]),
    "log-rank": lambda d, m: sv.svykm_eff("Surv(time, b) ~ g", d, method=m).test(),
}


@pytest.mark.parametrize("name", DERIVED)
@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_gives_the_derived_estimates_and_tests(design, name):
    for method in ("ht", "census", "unweighted"):
        found = pickle.loads(pickle.dumps(DERIVED[name](design_named(design), method)))
        for result in found, sv.pool([found, found]):
            assert result.summary().as_latex()
            if isinstance(result, sv.results.HypothesisTest):
                assert 1e-4 < result.pvalue <= 1  # each hypothesis is true
            else:
                low, high = result.conf_int().to_numpy().T
                assert (low < result.params).all() and (result.params < high).all()
