"""Marginal effects, against coefficients, closed forms and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, svyglm_eff, svymean_eff


def older(age):
    return (age > 40) * 1.0


@pytest.mark.parametrize(
    "right",
    [
        "I(age > 40)",
        "I(age >= 40) + I(age >= 60) + x",
        "age + I(age > 40)",
        "I(1 * (age > 40))",
        "as.numeric(age >= 40)",
        "ifelse(age > 40, 'old', 'young')",
        "older(age)",
        "I(age %/% 10)",
        "floor(age / 10)",
        "cut(age, c(17, 40, 60, 80))",
        "pd.cut(age, [17, 40, 80])",
        "C(age // 20, Treatment(2))",
        "I(age > 40 & x > 0)",
        "I(h == 2)",
        "C(g, Treatment('b'))",
        "C(g, contr.SAS)",
        "relevel(factor(g), 'c')",
        "factor(g, levels = c('b', 'c', 'a'))",
        "C(h, Treatment(2))",
        "relevel(factor(h), '3')",
        "C(b == 1, Treatment(True))",
    ],
)
def test_in_a_linear_model_effects_are_the_coefficients(data, right):
    fit = svyglm_eff(f"y ~ {right}", SurveyDesign(data, "w"))
    effects = fit.get_margeff()
    assert_allclose(sorted(effects.params), sorted(fit.params[1:]), rtol=1e-6)
    assert_allclose(sorted(effects.bse), sorted(fit.bse[1:]), rtol=1e-6)


def test_a_step_in_a_logit_is_a_change_in_probability(data):
    fit = svyglm_eff("b ~ I(age > 40) * x", SurveyDesign(data, "w"), "binomial")
    a, b, c, d = fit.params
    change = expit(a + b + (c + d) * data["x"]) - expit(a + c * data["x"])
    assert_allclose(fit.get_margeff().params["I(age > 40)"], np.average(change, weights=data["w"]))


def test_a_jump_at_a_value_that_rows_have_is_no_slope(data):
    fit = svyglm_eff("y ~ I(age * (age >= 40))", SurveyDesign(data, "w"))
    share = np.average(np.sign(data["age"] - 40) / 2 + 0.5, weights=data["w"])
    assert_allclose(fit.get_margeff().params, fit.params.iloc[1] * share, rtol=1e-6)


def test_a_step_inside_a_product_is_named(data):
    fit = svyglm_eff("y ~ I((age > 40) * x)", SurveyDesign(data, "w"))
    with pytest.warns(SvyeffWarning, match="'age' is NaN"):
        assert fit.get_margeff().params.isna().tolist() == [True, False]


@pytest.mark.parametrize("at", ["overall", "mean", "median", "zero"])
def test_at_as_in_statsmodels(data, at):
    data["flag"] = data["k"] > 0
    ours = svyglm_eff("b ~ x + flag + age", SurveyDesign(data, 5.0), "binomial", method="ht")
    theirs = smf.logit("b ~ x + flag + age", data).fit(disp=0, cov_type="HC0")
    if at == "zero":  # statsmodels zeroes the intercept too
        expected = theirs.get_margeff("mean", atexog={1: 0, 2: 0, 3: 0}, dummy=False)
    else:
        expected = theirs.get_margeff(at)
    effects = ours.get_margeff(at)
    assert_allclose(effects.params[["x", "age"]], expected.margeff[1:], rtol=1e-6)
    probs = theirs.predict()
    slopes = np.outer(probs * (1 - probs), theirs.params[["x", "age"]])
    of_x = slopes.var(axis=0) / len(data) * (at == "overall")  # which statsmodels holds fixed
    assert_allclose(effects.bse[["x", "age"]], np.sqrt(expected.margeff_se[1:] ** 2 + of_x), 2e-3)
    assert effects.params.equals(ours.get_margeff(at=at).params)


def test_at_given_values(data):
    fit = svyglm_eff("y ~ x * age + g", SurveyDesign(data, "w"))
    b, effects = fit.params, fit.get_margeff(at={"age": [20, 60], "g": "b"})
    slopes = b["x"] + b["x:age"] * np.array([20, 60])
    assert_allclose(effects.params[["age=20: x", "age=60: x"]], slopes, rtol=1e-6)
    for at, message in (("all", "'overall', 'mean'"), ({"Age": 1}, "Did you mean 'age'")):
        with pytest.raises(SvyeffError, match=message):
            fit.get_margeff(at=at)
    with pytest.raises(SvyeffError, match="level 'z'"):
        fit.get_margeff(at={"g": "z"})


@pytest.mark.parametrize("replicated", [False, True])
def test_margins_within_subgroups_are_their_own_mean_predictions(people, replicated):
    design = SurveyDesign(people.assign(many=people["k"] > 2), "w", strata="h", psu="psu")
    design = design.as_replicate() if replicated else design
    fit = svyglm_eff("b ~ age + g", design, "binomial")
    found, own = fit.margins("g", by="many"), people[people["k"] > 2]
    expected = np.average(fit.predict(own.assign(g="c")), weights=own["w"])
    assert_allclose(found.params["many=True: g=c"], expected)
    assert_allclose(fit.margins("g", within="k > 2").conf_int(), found.conf_int()[4:])
    assert_allclose(fit.margins("g", within="k >= 0").cov_params(), fit.margins("g").cov_params())
    slopes = fit.get_margeff(within=people["k"] > 2)
    p = fit.predict(own)
    assert_allclose(
        slopes.params["age"], fit.params["age"] * np.average(p * (1 - p), weights=own["w"])
    )
    # In a model of the subgroups alone, their margins are their means.
    margins = svyglm_eff(
        "y ~ many * age", design, method="census", cov_type=None if replicated else "linearized"
    ).margins(by="many")
    means = svymean_eff("~ y", design, by="many", method="ht")
    assert_allclose(margins.params, means.params)
    assert_allclose(margins.bse, means.bse, 0.01)


def test_margins_on_another_population_add_its_own_error(people):
    fit = svyglm_eff("y ~ age", SurveyDesign(people, "w", strata="h", psu="psu"))
    others = pd.DataFrame({"age": [30, 35, 50, 61, None], "w": [5, 1, 2, 2, 3]})
    with pytest.warns(SvyeffWarning, match="1 row with no value of 'age'"):
        fixed = fit.margins(population=others)
    at_mean = fit.t_test("Intercept + 44 * age")
    assert_allclose([fixed.params, fixed.bse], [at_mean.params, at_mean.bse])
    survey = SurveyDesign(others, "w")
    age = svymean_eff("~ age", survey, method="ht")
    line, sampled = fit.t_test([[1, age.params["age"]]]), fit.margins(population=survey)
    assert_allclose(
        sampled.bse**2, line.bse.iloc[0] ** 2 + (fit.params["age"] * age.bse.iloc[0]) ** 2
    )
    with pytest.raises(SvyeffError, match="'age'"):
        fit.margins(population={"years": [3]})
    assert_allclose(fit.margins({"age": 44}, population={"years": [3]}).params, at_mean.params)
    restored = pickle.loads(pickle.dumps(fit))  # which holds the model's columns alone
    assert_allclose(restored.margins(within="age > 50").bse, fit.margins(within="age > 50").bse)
    with pytest.raises(SvyeffError, match="'k'"):
        restored.margins(within="k > 2")
