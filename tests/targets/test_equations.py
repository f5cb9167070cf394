"""Means, totals, ratios, quantiles and users' equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from svyeff import (
    ConvergenceError,
    SurveyDesign,
    SvyeffError,
    SvyeffWarning,
    svyee_eff,
    svyglm_eff,
    svymean_eff,
    svyquantile_eff,
    svyratio_eff,
    svytotal_eff,
)
from svyeff.weights import KnownWeights


@pytest.mark.parametrize("augmentation", ["stable", "regression"])
def test_a_users_equation_reproduces_the_built_in_ones(data, known, augmentation):
    design, keywords = SurveyDesign(data, "w", **known), {"augmentation": augmentation}
    own = svyee_eff(
        lambda t, d: [d["y"] - t[0], d["k"] - t[1] * d["time"]],
        design,
        [0, 1],
        auxiliaries="~x",
        **keywords,
    )
    mean = svymean_eff("y ~ x", design, **keywords)
    ratio = svyratio_eff("~k", "~time", design, auxiliaries="~x", **keywords)
    assert_allclose(own.params, [*mean.params, *ratio.params], rtol=1e-8)
    assert_allclose(own.bse, [*mean.bse, *ratio.bse], rtol=1e-3)


def test_a_users_logistic_score_is_the_weighted_glm(data):
    def score(theta, d):
        x = np.column_stack([np.ones(len(d)), 1e6 * d["x"]])
        return x * (d["b"].to_numpy() - stats.logistic.cdf(x @ theta))[:, None]

    design = SurveyDesign(data, "w", strata="h", psu="area")
    own = svyee_eff(score, design, {"a": 0, "b": 0}, method="ht")
    glm = svyglm_eff("b ~ I(1e6 * x)", design, "binomial", method="ht")
    assert_allclose(own.params, glm.params, rtol=1e-7)
    assert_allclose(own.bse, glm.bse, rtol=1e-6)


def test_users_equation_mistakes(data):
    design = SurveyDesign(data, "w")
    with pytest.raises(ConvergenceError):
        svyee_eff(lambda t, d: d["pos"] + t[0] ** 2, design, 1.0)
    with pytest.raises(SvyeffError, match="svyquantile_eff|smooth"):
        svyee_eff(lambda t, d: (d["y"] <= t[0]) - 0.5, design, 1.0)
    with pytest.raises(SvyeffError, match="shape"):
        svyee_eff(lambda t, d: d["y"] - t[0], design, [0, 0])
    with pytest.raises(SvyeffError, match="NaN"):
        svyee_eff(lambda t, d: np.log(d["y"]) - t[0], design, 0)
    with pytest.raises(SvyeffError, match="'yy'"):
        svyee_eff(lambda t, d: d["yy"] - t[0], design, 0)


def test_a_users_equation_drops_missing_rows(data):
    data.loc[:9, "y"] = np.nan
    with pytest.warns(SvyeffWarning, match="Dropped 10 rows"):
        fit = svyee_eff(lambda t, d: d["y"] - t[0], SurveyDesign(data, "w"), 0)
    assert_allclose(fit.params, np.average(data["y"][10:], weights=data["w"][10:]))


def test_a_total_is_n_times_the_mean(data, population, known, setting):
    design = SurveyDesign(data, "w", **known)
    total, mean = svytotal_eff("y + g ~ x", design), svymean_eff("y + g ~ x", design)
    size = len(population) if setting else data["w"].sum()
    assert_allclose(total.params, size * mean.params)
    assert_allclose(total.ht.params["y"], data["w"] @ data["y"])
    if setting:
        assert_allclose(total.bse, size * mean.bse)


def test_an_auxiliary_is_estimated_exactly(data, population):
    fit = svymean_eff("age + g ~ age + g", SurveyDesign(data, "w", population=population))
    shares = population["g"].value_counts(normalize=True).sort_index()
    assert_allclose(fit.params, [population["age"].mean(), *shares])
    assert_allclose(fit.bse["age"], population["age"].sem(), rtol=0.02)


def test_splines_reach_beyond_the_sample(data, population):
    design = SurveyDesign(data, "w", population=population)
    curved = svymean_eff("I(x^2) ~ bs(x, df=5)", design)
    assert_allclose(curved.params, (population["x"] ** 2).mean())


def test_the_integral_of_example_1(data, population):
    def weight(x, y):
        return 1 + np.exp(3 - 0.4 * y + 0.1 * x)

    w, slope_and_level = (data["w"], np.polyfit(data["x"], data["y"], 1, w=np.sqrt(data["w"])))
    sd = np.sqrt(np.average((data["y"] - np.polyval(slope_and_level, data["x"])) ** 2, weights=w))

    def g(x):
        y = np.polyval(slope_and_level, x)[:, None] + sd * np.linspace(-8, 8, 161)
        tilt = (weight(x[:, None], y) - 1) * stats.norm.pdf(np.linspace(-8, 8, 161))
        return integrate.simpson(tilt * y) / integrate.simpson(tilt)

    expected = (
        w @ (data["y"] - g(data["x"].to_numpy())) + g(population["x"].to_numpy()).sum()
    ) / len(population)
    model = KnownWeights(lambda d, y: weight(d["x"], y))
    fit = svymean_eff("y ~ x", SurveyDesign(data, "w", population=population), weight_model=model)
    assert_allclose(fit.params, expected, rtol=1e-6)


@pytest.mark.parametrize("augmentation", ["stable", "integral"])
def test_efficient_quantiles_invert_the_efficient_cdf(data, population, known, augmentation):
    design = SurveyDesign(data, "w", **known)
    fit = svyquantile_eff("y ~ x", design, [0.3, 0.5], augmentation=augmentation)
    for share, value, (low, high) in zip(
        [0.3, 0.5], fit.params, fit.conf_int().to_numpy(), strict=True
    ):
        below = svymean_eff(f"I(y <= {value!r}) ~ x", design, augmentation=augmentation)
        assert abs(below.params.iloc[0] - share) < 0.01
        assert low < population["y"].quantile(share) < high


def test_a_quantile_too_extreme_for_an_interval_warns(data):
    with pytest.warns(SvyeffWarning, match="reaches past the data"):
        fit = svyquantile_eff("~ y", SurveyDesign(data, "w"), 0.001)
    assert fit.params.iloc[0] == data["y"].min()


def test_unused_auxiliaries_are_reported(data):
    with pytest.warns(SvyeffWarning, match="auxiliaries are not used"):
        svymean_eff("y ~ x", SurveyDesign(data, "w"))
    with pytest.raises(SvyeffError, match="'xx'"):
        svymean_eff("y ~ xx", SurveyDesign(data, "w"))
