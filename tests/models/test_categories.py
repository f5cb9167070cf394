"""Ordinal, multinomial and grouped binomial responses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, pool, svyglm_eff, svymle_eff
from svyeff.families.law import as_law

FAMILIES = ["ordinal", "multinomial"]


@pytest.fixture
def design(outcomes):
    return SurveyDesign(outcomes, "w", strata="h", psu="psu")


@pytest.fixture
def repeated(outcomes):
    """Whole weights, and each row repeated that often."""
    outcomes["w"] = np.ceil(outcomes["w"] / 4)
    return outcomes.loc[outcomes.index.repeat(outcomes["w"])]


def test_the_multinomial_is_statsmodels_fit_to_repeated_rows(outcomes, repeated):
    theirs = smf.mnlogit("grade ~ x + area", repeated).fit(disp=False, tol=1e-12)
    design = SurveyDesign(outcomes, "w", strata="h")
    fit = svymle_eff("grade ~ x + area", design, "multinomial", method="ht")
    for j, level in enumerate((2, 3, 4)):
        names = [f"{level}: {name}" for name in theirs.params.index]
        assert_allclose(fit.params[names], theirs.params[j], 1e-6)
    assert_allclose(fit.predict(), theirs.predict(outcomes), 1e-6)
    slopes = fit.get_margeff().params.filter(like=": x")
    assert_allclose(slopes, theirs.get_margeff().margeff[-1], 1e-5)
    jackknife = svymle_eff("grade ~ x + area", design.as_replicate(), "multinomial", method="ht")
    assert_allclose(fit.bse, jackknife.bse, 0.04)  # the jackknife is larger by about p / n


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_ordinal_predictions_are_statsmodels(outcomes, repeated, link):
    model = OrderedModel(repeated["grade"], repeated[["x"]], distr=link)
    theirs = model.fit(method="newton", disp=False)
    fit = svymle_eff("grade ~ x", SurveyDesign(outcomes, "w"), "ordinal", link=link, method="ht")
    assert_allclose(fit.predict(), theirs.predict(outcomes[["x"]]), 1e-5)
    up, down = (theirs.predict(repeated[["x"]] + step).mean() for step in (1e-4, -1e-4))
    assert_allclose(fit.get_margeff().params, (up - down) / 2e-4, 1e-4)
    assert_allclose(fit.predict({"x": 2}, "linear"), 2 * fit.params["x"])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["ht", "efficient", "census", "guarded", "cml"])
def test_two_categories_are_a_logistic_model(data, known, family, method):
    design = SurveyDesign(data, "w", **known)
    fit, plain = (
        svymle_eff("b ~ x", design, each, method=method, weight_model="loglinear")
        for each in (family, "bernoulli")
    )
    slope = fit.params.index[-1 if family == "multinomial" else 0]
    assert_allclose(fit.params[slope], plain.params["x"], atol=0.02 * plain.bse["x"])
    assert_allclose(fit.bse[slope], plain.bse["x"], 0.02)


def test_a_choice_based_sample_gives_the_unweighted_slopes(outcomes):
    design = SurveyDesign(outcomes, outcomes["grade"].map({1: 90, 2: 6, 3: 25, 4: 3}))
    fit = svymle_eff("grade ~ x + area", design, "multinomial")
    theirs = smf.mnlogit("grade ~ x + area", outcomes).fit(disp=False, tol=1e-12).params
    names = [f"{level}: {name}" for level in (2, 3, 4) for name in theirs.index[1:]]
    assert_allclose(fit.params[names], theirs.iloc[1:].T.stack(), atol=1e-5)
    assert not np.allclose(fit.ht.params[names], fit.params[names], atol=0.05)


@given(st.sampled_from(["logit", "probit", None]), st.integers(2, 5), st.integers(0, 99))
def test_derivatives_are_the_numerical_ones(link, count, seed):
    law = as_law("ordinal" if link else "multinomial", link).on(range(count))
    eta, y = np.random.default_rng(seed).normal(0, 0.7, (count - 1, 1)), np.array([seed % count])
    first, second = law.derivatives(y, list(eta), None)
    assert law.probs(list(eta)).sum() == pytest.approx(1)
    for j, step in enumerate(1e-5 * np.eye(count - 1)[:, :, None]):
        up, down = list(eta + step), list(eta - step)
        slope = (law.log_density(y, up) - law.log_density(y, down)) / 2e-5
        assert_allclose(first[j], slope, 1e-5, 1e-7)
        bends = np.subtract(*(law.derivatives(y, at, None)[0] for at in (up, down))) / 2e-5
        assert_allclose(second[j][: j + 1], bends[: j + 1], 1e-5, 1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_probabilities_sum_to_one_and_their_errors_are_the_delta_methods(design, family):
    fit = svymle_eff("grade ~ x + area", design, family)
    assert_allclose(fit.margins("area").params.filter(like="area=b").sum(), 1)
    assert_allclose(fit.get_margeff().params.filter(like=": x").sum(), 0, atol=1e-9)
    found = fit.get_prediction({"x": 0, "area": "a"}).summary_frame().iloc[0]
    odds = " + ".join(f"exp(`{level}: Intercept`)" for level in (2, 3, 4))
    first = fit.contrast("1 / (1 + exp(-`1|2`))" if family == "ordinal" else f"1 / (1 + {odds})")
    assert_allclose(found[["mean", "mean_se"]], [first.params.iloc[0], first.bse.iloc[0]], 1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_cohort_that_holds_the_whole_model_gives_its_own_fit(outcomes, family):
    whole = svymle_eff("grade ~ x", SurveyDesign(outcomes, 1.0), family, method="ht")
    design = SurveyDesign.two_phase(outcomes, "sampled", strata="died")
    fit = svymle_eff("grade ~ x", design, family, method="census")
    slopes = [name for name in fit.params.index if name.endswith("x")]
    assert_allclose(fit.params[slopes], whole.params[slopes], atol=0.15 * whole.bse[slopes].min())


def test_domains_and_pools(design):
    by = svymle_eff("grade ~ x", design, "ordinal", by="sex")
    own = svymle_eff("grade ~ x", design.subset("sex == 'F'"), "ordinal")
    assert_allclose(by["F"].bse, own.bse)
    assert list(pool([own, own]).odds_ratios().index) == ["x"]


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("area ~ x", "ordinal", "'area' has no order.*'a', 'b', 'c'"),
        ("ordered(area) ~ x", "ordinal", "has no order"),
        ("C(area, Treatment('b')) ~ x", "multinomial", "relevel"),
        ("x ~ area", "multinomial", "categories, and the limit is 30"),
        ("grade ~ 0 + x", "ordinal", "cut points are its intercepts"),
        ("grade ~ x + offset(x)", "multinomial", "takes no offset"),
        ("grade ~ I(grade == 2 & x > 0)", "multinomial", r"I\(grade == 2"),
        ("area ~ x", "normal", "'ordinal' or 'multinomial'"),
    ],
)
def test_what_cannot_be_fitted_says_why(design, formula, family, message):
    with pytest.raises(SvyeffError, match=message):
        svymle_eff(formula, design, family)


def test_an_empty_category_is_named_and_left_out(outcomes, design):
    outcomes["likert"] = pd.Categorical(outcomes["grade"], [1, 2, 9, 3, 4], ordered=True)
    fit = svymle_eff("likert ~ x", SurveyDesign(outcomes, "w"), "ordinal", method="ht")
    assert "the category 9 of likert" in fit.warnings[0]
    assert_allclose(fit.params, svymle_eff("grade ~ x", design, "ordinal").ht.params, 1e-6)


def test_grouped_rows_are_their_trials_in_clusters(outcomes):
    outcomes.loc[0, ["yes", "no"]] = 0
    parts = (
        outcomes.loc[outcomes.index.repeat(outcomes[n])].assign(y=n == "yes") for n in ("yes", "no")
    )
    single = svyglm_eff("y ~ x", SurveyDesign(pd.concat(parts), "w", psu="psu"), "binomial")
    fit = svyglm_eff("cbind(yes, no) ~ x", SurveyDesign(outcomes, "w", psu="psu"), "binomial")
    assert_allclose(fit.ht.params, single.ht.params, 1e-7)
    assert_allclose(fit.ht.bse, single.ht.bse, 1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("cbind(yes, x) ~ 1", "binomial", "'x' is negative"),
        ("cbind(yes, no) ~ 1", "poisson", "binomial"),
    ],
)
def test_counts_of_trials_are_checked(design, formula, family, message):
    with pytest.raises(SvyeffError, match=message):
        svyglm_eff(formula, design, family)


def test_a_level_that_is_all_in_the_top_category_is_set_aside(outcomes):
    design = SurveyDesign(outcomes.assign(top=lambda d: (d["grade"] == 4) & (d["x"] > 1)), "w")
    fit = svymle_eff("grade ~ x + top", design, "ordinal", method="ht")
    rest = svymle_eff("grade ~ x", design.subset("!top"), "ordinal", method="ht")
    assert_allclose(fit.params.dropna(), rest.params, 1e-6)
    assert "no finite estimate for 'top'" in fit.warnings[0]
    assert_allclose(fit.predict().sum(axis=1), 1)


def test_a_domain_that_lacks_the_reference_says_so(design):
    fit = svymle_eff("grade ~ x", design.subset("grade > 1 | sex == 'F'"), "multinomial", by="sex")
    assert any("sex=M" in text and "the reference is 2" in text for text in fit.warnings)


def test_a_wald_test_of_nearly_all_the_degrees_of_freedom_warns(outcomes):
    outcomes["noise"] = np.random.default_rng(0).choice(list("abcdef"), len(outcomes))
    design = SurveyDesign(outcomes, "w", psu=(outcomes["psu"] - 1) // 2)
    with pytest.warns(SvyeffWarning, match="15 constraints on the design's 15"):
        svymle_eff("grade ~ noise", design, "multinomial", method="ht").wald_test_terms()
