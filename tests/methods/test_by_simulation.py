"""Gains, coverage, the check and the guard, with tolerances from Monte Carlo error."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

from svyeff import SurveyDesign, SvyeffWarning, svyglm_eff, svymle_eff
from svyeff._methods.guarded import limited
from svyeff.simulate import Scenario, poisson, run_study, scenario


def assert_honest(row, draws):
    assert row["failed"] == 0
    # Roots of estimating equations have a bias of order 1 / n, so a little is allowed.
    assert abs(row["bias"]) < 0.05 * row["sd"] + 3 * row["bias_mcse"]
    assert row["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / draws)


def assert_mse_at_most(row, bound):
    assert row["mse_ratio"] < bound + 3 * row["mse_ratio_mcse"]


def test_the_gain_in_s2():
    estimators = {
        "mean": {},
        "density": {"fit": svymle_eff, "setting": 1},
        "guarded": {"method": "guarded"},
    }
    slopes = run_study(scenario("S2"), estimators=estimators, draws=400).table.xs("x", level="term")
    for name, bound in (("mean", 0.42), ("density", 0.28), ("guarded", 0.6)):
        assert_mse_at_most(slopes.loc[name], bound)
    for name in ("mean", "density"):
        assert_honest(slopes.loc[name], 400)
    assert slopes.loc["mean", "rejected"] < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 400)


def test_a_wrong_weight_model_biases_only_conditional_ml():
    estimators = ["efficient", "cml"]
    study = run_study(
        scenario("S3"), estimators=estimators, fit=svymle_eff, weight_model="beta", draws=80
    )
    assert_honest(study.table.loc["efficient", "x"], 80)
    assert study.table.loc[("cml", "x"), "mse_ratio"] > 5


def curved(rng):
    x, error = rng.normal(size=(2, 20_000))
    y = x + 0.2 * x**2 + error
    return pd.DataFrame({"x": x, "y": y, "size": np.exp(0.4 * (x + np.minimum(y, 4)))})


CURVED = Scenario(curved, poisson("size", 800), "y ~ x", {"x": 1.0})


def test_a_wrong_model_is_caught_and_the_harm_bounded():
    estimators = {
        "efficient": {},
        "guarded": {"method": "guarded"},
        "census": {"method": "census", "setting": 1},
    }
    slopes = run_study(CURVED, estimators=estimators, draws=80).table.xs("x", level="term")
    assert slopes.loc["efficient", "mse_ratio"] > 4 and slopes.loc["efficient", "rejected"] > 0.8
    for name, bound in (("guarded", 1.2), ("census", 1.1)):
        assert_mse_at_most(slopes.loc[name], bound)
        assert slopes.loc[name, "coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 80)


def test_a_rejection_says_what_to_do_and_mending_ends_it():
    design = SurveyDesign(CURVED.draw(0)[0], "w")
    with pytest.warns(SvyeffWarning, match="probably wrong.*method='guarded'"):
        wrong = svyglm_eff("y ~ x", design)
    assert "Warning" in str(wrong) and wrong.diagnostics().curvature.rejected
    mended = svyglm_eff("y ~ x + I(x^2)", design)
    assert not mended.check.rejected and not mended.diagnostics().curvature.rejected


def test_the_guard_lies_between_and_allows_for_its_move(data, known):
    design = SurveyDesign(data, "w", **known)
    efficient = svyglm_eff("y ~ x + age", design, cov_type="adjusted")
    guarded = svyglm_eff("y ~ x + age", design, method="guarded")
    census = svyglm_eff("y ~ x + age", design, method="census")
    move, whole = (fit.params - census.params for fit in (guarded, efficient))
    assert (move / whole).drop("Intercept").between(0, 1 + 1e-9).all()
    assert_allclose(guarded.bse**2, census.bse**2 + move**2, rtol=0.01)


@pytest.mark.parametrize("limit", [0.3, 0.45, 0.8, 1.2])
def test_the_guards_large_sample_risk_is_bounded_for_any_bias(limit):
    noise = np.linspace(-8, 8, 3201)  # the worst case: the efficient fit has none of its own
    prob = np.exp(-(noise**2) / 2) / np.exp(-(noise**2) / 2).sum()
    risks = [prob @ (limited(noise + bias, limit) - noise) ** 2 for bias in np.arange(0, 40, 0.5)]
    unfaded = 2 * ((1 + limit**2) * norm.sf(limit) - limit * norm.pdf(limit))
    assert unfaded - 1e-4 < risks[0] < unfaded + 0.02
    assert max(risks) <= 1.01 + limit**2 and abs(risks[-1] - 1) < 0.01


def fanned(rng):
    x = rng.normal(size=10_000)
    y = x + np.exp(0.6 * x) * rng.normal(size=len(x))
    return pd.DataFrame({"x": x, "y": y, "size": 0.1 + expit(0.8 * y)})


def test_the_variance_function_keeps_the_gain_and_its_absence_warns():
    own = Scenario(fanned, poisson("size", 2000), "y ~ x", {"x": 1.0})
    design = SurveyDesign(own.draw(0)[0], "w")
    for variance in ("auto", "~ x"):
        assert svyglm_eff("y ~ x", design, variance=variance).efficiency["x"] > 3
    with pytest.warns(SvyeffWarning, match="exceeds HT's for .*'x'"):
        svyglm_eff("y ~ x", design, variance="constant")


def test_census_does_not_trust_a_regression_that_misses_the_influential_rows():
    rng = np.random.default_rng(0)
    size = rng.lognormal(6, 1.4, 3000)
    rate = 0.15 * np.exp(rng.normal(0, 0.25, 3000) + 0.3 * np.cos(np.log(size) - 9))
    towns = pd.DataFrame({"size": size, "y": rng.poisson(rate * size)})
    rule, keywords = poisson(np.sqrt(size), 200), {"family": "poisson", "setting": 1}
    study = run_study(towns, rule, "y ~ log(size)", ["census"], draws=80, **keywords)
    assert_mse_at_most(study.table.loc["census", "log(size)"], 1.1)


def test_the_informativeness_test_holds_its_level():
    tests = [
        svyglm_eff(
            "y ~ x",
            SurveyDesign(
                replace(scenario("S1"), rule=poisson(lambda p: np.exp(p["x"]), 300)).draw(seed)[0],
                "w",
            ),
            method="ht",
        )
        .diagnostics()
        .informativeness
        for seed in range(100)
    ]
    assert np.mean([test.rejected for test in tests]) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 100)


def test_influence_predicts_the_effect_of_deleting_a_row(data):
    fit = svyglm_eff("y ~ x", SurveyDesign(data, "w"), method="ht")
    diagnostics = fit.diagnostics()
    row = diagnostics.influential.index[0]
    without = svyglm_eff("y ~ x", SurveyDesign(data.drop(row), "w"), method="ht")
    assert_allclose(
        diagnostics.influence.loc[row], (fit.params - without.params) / fit.bse, rtol=0.15
    )
    assert_allclose(diagnostics.effective_n, data["w"].sum() ** 2 / (data["w"] ** 2).sum())
