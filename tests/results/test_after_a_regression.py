import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from svyeff import SurveyDesign, SvyeffError, pool, svyglm_eff, svymean_eff, svymle_eff
from svyeff._inference.saddlepoint import upper_tail


def test_the_overall_margin_of_a_logistic_fit_is_the_mean_with_its_error(people):
    """That holds only if the coefficients' errors, those of x, and their covariance are right."""
    design = SurveyDesign(people, "w", strata="h", psu="psu")
    for each, cov_type in ((design, "linearized"), (design.as_replicate(), "replicate")):
        fit = svyglm_eff("b ~ age + g", each, "binomial", method="census", cov_type=cov_type)
        found, mean = fit.margins(), svymean_eff("~ b", each, method="ht")
        assert_allclose([found.params, found.bse], [mean.params, mean.bse], 3e-3)


def test_margins_at_given_values_and_their_contrasts(data):
    fit = svymle_eff("k ~ x + g", SurveyDesign(data, "w"), "poisson", exposure="time")
    found = fit.margins({"x": [0, 1], "g": None})
    expected = np.average(fit.predict(data.assign(x=1, g="b")), weights=data["w"])
    assert len(found.params) == 6 and found.params["x=1, g=b"] == pytest.approx(expected)
    ratio = fit.margins("g").contrast("g=b / g=a = 1")
    own = fit.contrast("exp(g[T.b]) = 1")  # under a log link, the sampling of x cancels
    assert_allclose([ratio.params, ratio.bse], [own.params, own.bse], 1e-4)
    difference = fit.margins("g").contrast("g=c - g=a")
    assert_allclose(difference.bse, fit.get_margeff().bse["g[T.c]"], 1e-4)
    for given, words in (
        ("x", "needs its values"),
        ("h", "not in the model"),
        ({"g": ["z"]}, "'z'"),
    ):
        with pytest.raises(SvyeffError, match=words):
            fit.margins(given)


def test_a_frame_gives_margins_its_own_covariates(data, population):
    fit = svyglm_eff("y ~ x + g", SurveyDesign(data, "w", population=population), method="census")
    found, alone = fit.margins("g"), fit.ht.margins("g")
    assert found.params["g=b"] == pytest.approx(fit.predict(population.assign(g="b")).mean())
    assert (found.bse < alone.bse).all()


def test_margins_cover_where_x_is_most_of_their_error():
    rng, covered = np.random.default_rng(0), []
    x = rng.normal(size=200_000)
    truth = expit(0.5 + 3 * x).mean()
    for _ in range(200):
        data = pd.DataFrame({"x": rng.normal(size=300), "t": rng.random(300) < 0.9})
        data["b"] = rng.random(300) < expit(0.5 * data["t"] + 3 * data["x"])
        fit = svyglm_eff("b ~ x + t", SurveyDesign(data, 9.0), "binomial", method="census")
        low, high = fit.margins("t").conf_int().loc["t=True"]
        covered.append(low <= truth <= high)
    assert abs(np.mean(covered) - 0.95) < 3 * 0.0155


def test_margins_with_a_level_that_separates(people):
    people.loc[people["g"] == "d", "b"] = 0
    people["old"] = people["age"] > 50
    fit = svyglm_eff("b ~ old + g", SurveyDesign(people, "w"), "binomial", method="ht")
    own = fit.predict(people[people["g"] != "d"].assign(old=True))
    expected = own @ people.loc[own.index, "w"] / people["w"].sum()
    assert fit.margins("old").params["old=True"] == pytest.approx(expected)
    assert fit.margins("g").params.isna().tolist() == [False, False, False, True]


def test_pooled_margins(households):
    design = SurveyDesign(households, "w", strata="h", psu="psu")
    fits = [svyglm_eff(f"b ~ pv{j} + sex", design, "binomial") for j in (1, 2, 3)]
    each = [fit.margins("sex").params for fit in fits]
    assert_allclose(pool(fits).margins("sex").params, np.mean(each, axis=0))


@pytest.mark.parametrize("df", [8, 60, np.inf])
def test_the_saddlepoint_is_near_f_when_the_effects_are_equal(df):
    for ratio in (0.2, 1, 3, 12):
        expected = stats.f.sf(ratio, 4, df) if df < np.inf else stats.chi2.sf(4 * ratio, 4)
        assert_allclose(upper_tail(ratio * 4 * 1.7, np.full(4, 1.7), df), expected, rtol=0.03)


def test_with_equal_weights_the_measures_are_near_the_usual_ones(data):
    design = SurveyDesign(data, 5.0)
    linear, theirs = svyglm_eff("y ~ x + g", design, method="ht"), smf.ols("y ~ x + g", data).fit()
    assert linear.pseudo_rsquared() == pytest.approx(theirs.rsquared)
    assert abs(linear.aic - theirs.aic) < 1.5  # each of its four design effects is near 1
    small, big = (svymle_eff(f, design, method="ht") for f in ("y ~ x", "y ~ x + g"))
    assert big.anova(small).statistic == pytest.approx(
        2 * (theirs.llf - smf.ols("y ~ x", data).fit().llf)
    )
    assert abs(big.aic - theirs.aic) < 1.5


def test_fits_that_cannot_be_compared_are_refused(households):
    design = SurveyDesign(households, "w")

    def fit(formula, family="gaussian"):
        return svyglm_eff(formula, design, family, method="ht")

    for other, words in [
        (fit("k ~ y + b"), "Neither model"),
        (fit("k ~ x + gappy"), "different rows"),
        (fit("y ~ x + b"), "different responses"),
        (fit("k ~ x + b", "poisson"), "one family"),
        (fit("k ~ I(2 * x)"), "the same"),
        (svyglm_eff("k ~ x + b", design), r"fit.ht.anova"),
    ]:
        with pytest.raises(SvyeffError, match=words):
            fit("k ~ x").anova(other)
    assert not hasattr(svyglm_eff("k ~ x", design), "aic")


@pytest.mark.parametrize("family", ["normal", "lognormal", "gamma", "poisson", "negativebinomial"])
def test_a_likelihoods_aic_has_every_constant(people, family):
    """An intercept costs nothing, and a scale twice a design effect that is near 1."""
    y = people["k"] + (family not in ("poisson", "negativebinomial"))
    fit = svymle_eff("y ~ 1", SurveyDesign({"y": y}, 5.0), family, method="ht")
    mean, extra = fit.predict().iloc[0], fit.params.iloc[-1]
    logs = {
        "normal": lambda: stats.norm.logpdf(y, mean, extra**0.5),
        "lognormal": lambda: stats.lognorm.logpdf(y, extra**0.5, 0, np.exp(fit.params.iloc[0])),
        "gamma": lambda: stats.gamma.logpdf(y, extra, 0, mean / extra),
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "negativebinomial": lambda: stats.nbinom.logpmf(y, 1 / extra, 1 / (1 + mean * extra)),
    }[family]()
    assert -1e-6 < fit.aic + 2 * logs.sum() < 10
