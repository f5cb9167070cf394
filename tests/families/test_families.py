"""Families and links, against statsmodels and scipy."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from svyeff import (
    SurveyDesign,
    SvyeffWarning,
    svyglm_eff,
    svymle_eff,
)
from svyeff.families import Likelihood, Normal, StudentT

LINKS = sm.families.links


@pytest.mark.filterwarnings("ignore:The InversePower", "ignore:cov_type not fully")
@pytest.mark.parametrize(
    ("y", "family"),
    [
        ("y", sm.families.Gaussian()),
        ("pos", sm.families.Gaussian(LINKS.Log())),
        ("b", sm.families.Binomial()),
        ("b", sm.families.Binomial(LINKS.CLogLog())),
        ("I(k / 30)", sm.families.Binomial()),
        ("k", sm.families.Poisson()),
        ("k", sm.families.NegativeBinomial(alpha=0.5)),
        ("pos", sm.families.Gamma(LINKS.Log())),
        ("pos", sm.families.InverseGaussian(LINKS.Log())),
    ],
)
def test_glm_families(data, known, y, family):
    fit = svyglm_eff(f"{y} ~ x + age", SurveyDesign(data, "w", **known), family)
    expected = smf.glm(f"{y} ~ x + age", data, family=family, var_weights=data["w"]).fit(tol=1e-13)
    assert_allclose(fit.ht.params, expected.params, rtol=1e-5, atol=1e-8)
    assert (abs(fit.params - fit.ht.params) < 3 * fit.ht.bse).all()


def negative_binomial(y, eta, alpha):
    return stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * np.exp(eta)))


@pytest.mark.parametrize(
    ("y", "family", "log_density"),
    [
        ("y", "normal", lambda y, eta, v: stats.norm.logpdf(y, eta, v**0.5)),
        ("b", "probit", lambda y, eta: stats.bernoulli.logpmf(y, stats.norm.cdf(eta))),
        ("k", "poisson", lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
        ("I(k * (h + 1))", "negbin", negative_binomial),
        ("pos", "gamma", lambda y, eta, a: stats.gamma.logpdf(y, a, scale=np.exp(eta) / a)),
        ("pos", "lognormal", lambda y, eta, v: stats.lognorm.logpdf(y, v**0.5, scale=np.exp(eta))),
        ("y", StudentT(df=4), lambda y, eta, v: stats.t.logpdf(y, 4, eta, v**0.5)),
        ("I(y * pos)", "t", lambda y, eta, df, v: stats.t.logpdf(y, df, eta, v**0.5)),
    ],
)
def test_weighted_likelihood_and_its_sandwich(data, y, family, log_density):
    fit = svymle_eff(f"{y} ~ x", SurveyDesign(data, "w"), family, method="ht")
    values, w = (fit.resid + fit.fittedvalues).round(9).to_numpy(), data["w"].to_numpy()

    def by_row(theta):
        return w * log_density(values, theta[0] + theta[1] * data["x"].to_numpy(), *theta[2:])

    theta = fit.params.to_numpy()
    scores = sm.tools.numdiff.approx_fprime(theta, by_row, centered=True)
    bread = np.linalg.inv(sm.tools.numdiff.approx_hess(theta, lambda at: by_row(at).sum()))
    assert_allclose(bread @ scores.sum(axis=0), 0, atol=1e-6)
    assert_allclose(
        fit.cov_params(), bread @ np.cov(scores.T) @ bread * len(w), rtol=1e-3, atol=1e-8
    )


def test_a_users_family_equals_the_built_in_one(data, known):
    class OwnGamma(Likelihood):
        default_link, extras = "log", ("shape",)

        def distribution(self, mu, shape):
            return stats.gamma(shape, scale=mu / shape)

    design = SurveyDesign(data, "w", **known)
    own, built_in = (svymle_eff("pos ~ x", design, family) for family in (OwnGamma, "gamma"))
    assert_allclose(own.params, built_in.params, rtol=1e-3)
    assert_allclose(own.bse, built_in.bse, rtol=5e-3)


def test_a_parameter_at_its_limit_is_reported(data):
    data["even"] = np.random.default_rng(0).binomial(4, 0.5, len(data))
    with pytest.warns(SvyeffWarning, match="poisson family, was fitted"):
        fit = svymle_eff("even ~ x", SurveyDesign(data, "w"), "negbin")
    assert list(fit.params.index) == ["Intercept", "x"]


def test_a_subclass_of_a_built_in_family_is_heard(data):
    class Logistic(Likelihood):
        extras = ("sigma2",)

        def distribution(self, mu, sigma2):
            return stats.logistic(mu, np.sqrt(sigma2))

    class FromNormal(Normal):
        distribution = Logistic.distribution

    design = SurveyDesign(data, "w")
    ours, plain = (
        svymle_eff("y ~ x", design, kind, method="ht") for kind in (FromNormal, Logistic)
    )
    assert_allclose(ours.params, plain.params, rtol=1e-6)
