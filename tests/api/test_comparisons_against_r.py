"""reference/make_comparisons.R recorded these values."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svyeff
from svyeff import SurveyDesign, svykm_eff, svymean_eff, svytable_eff, svyvar_eff

R = json.loads((Path(__file__).parents[1] / "reference" / "r_comparisons.json").read_text())
DESIGNS, OTHERS = R["designs"], R["others"]
LINEARIZED = [name for name in DESIGNS if name != "jackknife"]


@pytest.fixture
def sample(outcomes):
    number = outcomes["id"]
    return outcomes.assign(
        again=(outcomes["grade"] + (number % 3 == 0) - (number % 4 == 0)).clip(1, 4),
        cause=outcomes["died"] * (1 + number % 3 // 2),
        home=(number - 1) // 3,
        shared=lambda d: d.groupby("home")["w"].transform("mean"),
    )


@pytest.fixture(params=DESIGNS)
def name(request):
    return request.param


@pytest.fixture
def design(sample, name):
    clustered = SurveyDesign(sample, "w", strata="h", psu="psu")
    return {
        "stratified": lambda: SurveyDesign(sample, "w", strata="h"),
        "clustered": lambda: clustered,
        "fpc": lambda: SurveyDesign(sample, "w", strata="h", psu="psu", fpc="psus"),
        "domain": lambda: clustered.subset("x > -0.5"),
        "jackknife": clustered.as_replicate,
        "raked": lambda: clustered.calibrate({"sex": {"F": 2800, "M": 2600}}, "raking"),
    }[name]()


def assert_equal_to(fit, expected):
    assert_allclose(fit.params, expected["estimate"], 1e-6)
    assert_allclose(fit.bse, expected["se"], 1e-6)


@pytest.mark.parametrize(("by", "key"), [("sex", "two_groups"), ("area", "three_groups")])
def test_equal_means(design, name, by, key):
    test, expected = svymean_eff("~ time", design, by=by, method="ht").test(), DESIGNS[name][key]
    assert_allclose([test.statistic, test.pvalue], [expected["statistic"], expected["p"]], 1e-6)


@pytest.mark.parametrize("name", LINEARIZED)
def test_equal_shares(design, name):
    test = svymean_eff("~ area", design, by="sex", method="ht").test()
    assert_allclose(test.pvalue, DESIGNS[name]["shares"], 1e-6)


@pytest.mark.parametrize("score", ["wilcoxon", "median", "vanderWaerden"])
def test_ranks_in_two_groups(design, name, score):
    test = svyeff.svyranktest_eff("time ~ sex", design, score, method="ht")
    assert_allclose(test.pvalue, DESIGNS[name]["ranks"][score], 1e-6)


@pytest.mark.parametrize("name", LINEARIZED)
def test_ranks_in_three_groups(design, name):
    test = svyeff.svyranktest_eff("time ~ area", design, method="ht")
    assert_allclose(test.pvalue, DESIGNS[name]["kruskal"], 1e-6)


def test_goodness_of_fit(design, name):
    test = svytable_eff("~ area", design, method="ht").test(shares={"c": 4, "a": 3, "b": 3})
    assert_allclose(test.pvalue, DESIGNS[name]["goodness"], 1e-6)


@pytest.mark.parametrize(("rho", "key"), [(0, "log_rank"), (1, "peto")])
def test_log_rank(design, name, rho, key):
    test = svykm_eff("Surv(time, died) ~ area", design).test(rho=rho)
    assert_allclose([test.statistic, test.pvalue], DESIGNS[name][key], 1e-6)


def test_kappa_and_alpha(design, name):
    kappa = svytable_eff("~ grade + again", design, method="ht").kappa()
    assert_equal_to(kappa, DESIGNS[name]["kappa"])
    alpha = svyvar_eff("~ x + yes + grade", design, method="ht").alpha()
    assert_allclose(alpha.params, DESIGNS[name]["alpha"], 1e-6)


@pytest.mark.parametrize("name", LINEARIZED)
def test_correlation(design, name):
    found = svyvar_eff("~ x + yes + grade", design, method="ht").corr().tidy().loc["x:yes"]
    assert_allclose(found[["estimate", "std_error"]], DESIGNS[name]["correlation"], 1e-6)


def test_distribution_function(design, name):
    assert_equal_to(
        svyeff.svycdf_eff("~ time", design, method="ht").at([2, 6.5]), DESIGNS[name]["cdf"]
    )


def test_instruments(design, name):
    fit = svyeff.svyivreg_eff("time ~ yes + sex | x + area + sex", design, method="ht")
    assert_equal_to(fit, DESIGNS[name]["instruments"])
    if first := DESIGNS[name].get("first_stage"):
        expected = np.ravel([first["Ftest"], first["p"]])
        assert_allclose(fit.first_stage.loc["yes", ["statistic", "pvalue"]], expected, 1e-6, 1e-10)


@pytest.mark.parametrize("law", ["weibull", "exponential", "lognormal", "loglogistic"])
@pytest.mark.parametrize("name", LINEARIZED)
def test_models_of_times(design, name, law):
    fit = svyeff.svysurvreg_eff("Surv(time, died) ~ x + area", design, law, method="ht")
    assert_equal_to(fit, DESIGNS[name]["times"][law])


def gini(data, w):
    order = np.argsort(data["time"].to_numpy())
    y, w = data["time"].to_numpy()[order], w[order]
    return (w * y) @ (2 * w.cumsum() - w) / w.sum() / (w @ y) - 1


@pytest.mark.parametrize("name", ["clustered", "jackknife"])
def test_any_statistic(design, name):
    assert_equal_to(design.with_replicates(gini), DESIGNS["jackknife"]["gini"])


def test_incidence_is_that_of_survfit(sample):
    curves = svykm_eff("Surv(time, factor(cause)) ~ 1", SurveyDesign(sample, "w", psu="psu"))
    assert_allclose(curves.at([2, 5, 8]).params, OTHERS["incidence"], 1e-8)


@pytest.mark.parametrize("distance", ["linear", "raking"])
def test_calibration_within_households(sample, distance):
    design = SurveyDesign(sample, "shared", strata="h", psu="home")
    design = design.calibrate({"sex": {"F": 2800, "M": 2600}, "x": -300}, distance, within="home")
    assert_allclose(design.weights[:9], OTHERS["within"][distance]["weights"], 1e-8)
    assert_equal_to(svymean_eff("~ time + grade", design, method="ht"), OTHERS["within"][distance])
