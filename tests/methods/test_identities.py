"""Identities that the method implies, and formulas written out a second time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from svyeff import SurveyDesign, svyglm_eff, svymean_eff, svymle_eff
from svyeff.simulate import scenario
from svyeff.weights import KnownWeights

S2, S2_POPULATION = scenario("S2").draw(3)
FAMILIES = [
    (svyglm_eff, "y", "gaussian"),
    (svyglm_eff, "b", "binomial"),
    (svyglm_eff, "k", "poisson"),
    (svyglm_eff, "pos", sm.families.Gamma(sm.families.links.Log())),
    (svymle_eff, "y", "normal"),
    (svymle_eff, "b", "bernoulli"),
    (svymle_eff, "pos", "gamma"),
]


@pytest.mark.parametrize("weight_model", ["auto", "beta", "loglinear"])
@pytest.mark.parametrize(("fit", "y", "family"), FAMILIES)
def test_equal_weights_give_the_unweighted_fit(data, fit, y, family, weight_model):
    design = SurveyDesign(data.assign(w=12.0), "w")
    efficient = fit(f"{y} ~ x", design, family, weight_model=weight_model)
    plain = fit(f"{y} ~ x", design, family, method="unweighted")
    assert_allclose(efficient.params, plain.params, rtol=1e-6)
    assert efficient.check.pvalue > 0.99


@pytest.mark.parametrize(("fit", "y", "family"), FAMILIES)
def test_rescaled_weights_change_nothing(data, fit, y, family):
    fits = [
        fit(
            f"{y} ~ x",
            SurveyDesign(data, data["w"] * factor, strata="h"),
            family,
            weight_model="loglinear",
        )
        for factor in (1, 1 / data["w"].mean(), 1e6)
    ]
    for other in fits[1:]:
        assert_allclose(other.params, fits[0].params, rtol=1e-7)
        assert_allclose(other.bse, fits[0].bse, rtol=1e-6)


@pytest.mark.parametrize("strata", [None, "case"])
def test_case_control_slopes_are_the_unweighted_ones(strata):
    rng = np.random.default_rng(0)
    units = pd.DataFrame(rng.normal(size=(20_000, 2)), columns=["x", "z"])
    units["case"] = (rng.logistic(size=len(units)) < -4.5 + units["x"] - units["z"] / 2) * 1
    units["w"] = np.where(units["case"], 1.0, 40.0)
    sample = units[rng.random(len(units)) < 1 / units["w"]]
    fit = svymle_eff("case ~ x + z", SurveyDesign(sample, "w", strata=strata), "bernoulli")
    plain = smf.logit("case ~ x + z", sample).fit(disp=0).params
    assert_allclose(fit.params, plain - [np.log(40), 0, 0], atol=1e-6)


def test_setting_2_mean_and_its_sandwich(data, population):
    w, y, size, n = data["w"], data["y"], len(population), len(data)
    g = np.average(y, weights=w * (w - 1))
    theta = (w @ y + (size - w.sum()) * g) / size
    e, c = y - g, g - theta
    meat = n / (n - 1) * w**2 @ e**2 + 2 * c * (w @ e) + size * c**2
    fit = svymean_eff("~y", SurveyDesign(data, "w", N=size), cov_type="linearized")
    assert_allclose([fit.params["y"], fit.bse["y"]], [theta, np.sqrt(meat) / size], rtol=1e-8)


def test_setting_1_mean_is_the_weighted_regression(data, population):
    w = data["w"]
    g = smf.wls("y ~ x + g", data, weights=w * (w - 1)).fit()
    expected = (w @ g.resid + g.predict(population).sum()) / len(population)
    design = SurveyDesign(data, "w", population=population)
    assert_allclose(svymean_eff("y ~ x + g", design, augmentation="regression").params, expected)


def s2_weight(x, y):
    return 1 + np.exp(3.6 - 0.75 * x - 0.5 * y)


def normal_nodes(x, a, b, variance):
    z, prob = np.polynomial.hermite_e.hermegauss(60)
    error = np.sqrt(variance) * z
    return (s2_weight(x[:, None], a + b * x[:, None] + error), error, prob / prob.sum())


def s2_fit(fit, setting, **keywords):
    known = {None: {}, 2: {"N": 10_000}, 1: {"population": S2_POPULATION}}[setting]
    model = KnownWeights(lambda data, y: s2_weight(data["x"], y))
    return fit(
        "y ~ x",
        SurveyDesign(S2, "w", **known),
        weight_model=model,
        cov_type="linearized",
        **keywords,
    )


def sandwich_errors(equation, theta):
    """The paper's sandwich, from a function that returns D, C and C on the frame."""
    w, n = S2["w"].to_numpy()[:, None], len(S2)

    def total(at):
        d, c, frame = equation(at)
        return (w * (d - c)).sum(axis=0) + frame.sum(axis=0)

    theta = optimize.root(total, theta).x
    d, c, frame = equation(theta)
    mixed = (w * (d - c)).T @ c
    meat = n / (n - 1) * (w * (d - c)).T @ (w * (d - c)) + mixed + mixed.T + frame.T @ frame
    bread = np.linalg.inv(optimize.approx_fprime(theta, total, 1e-7))
    return theta, np.sqrt(np.diag(bread @ meat @ bread.T))


def test_route_b_is_the_papers_formula(setting):
    x, y, w = (S2[name].to_numpy() for name in "xyw")
    b, a = np.polyfit(x, y, 1, w=np.sqrt(w))
    variance = np.average((y - a - b * x) ** 2, weights=w)

    def parts(x):
        weight, error, prob = normal_nodes(x, a, b, variance)
        m0, m1, m2 = (
            (weight - 1) @ prob,
            weight @ (prob * error),
            weight @ (prob * error**2),
        )
        slope = np.column_stack([np.ones_like(x), x])
        return (
            slope,
            m1[:, None],
            m2[:, None],
            slope * (m1 / m2)[:, None],
            (m0 - m1**2 / m2)[:, None],
        )

    slope, m1, m2, top, bottom = parts(x)
    c, frame = top / bottom, np.divide(*parts(S2_POPULATION["x"].to_numpy())[3:])
    if setting != 1:
        constant = (w @ top) / (w @ bottom) * (setting == 2)
        c, frame = c * 0 + constant, frame * 0 + constant
    theta, errors = sandwich_errors(
        lambda t: ((y - slope @ t)[:, None] * (m1 * c + slope) / m2, c, frame), [a, b]
    )
    fit = s2_fit(svyglm_eff, setting, variance="constant")
    assert_allclose(fit.params, theta, atol=2e-5)
    assert_allclose(fit.bse, errors, rtol=1e-3)


def test_route_c_is_the_papers_formula(setting):
    x, y, w = (S2[name].to_numpy() for name in "xyw")

    def score(x, error, variance):  # in a, b and log(variance)
        parts = [error + 0 * x, error * x, (error**2 - variance) / 2 + 0 * x]
        return np.stack(parts, -1) / variance

    def moments(x, theta):
        weight, error, prob = normal_nodes(x, *theta)
        q = np.einsum("ik,ikj->ij", prob / weight, score(x[:, None], error, theta[2]))
        return (prob / weight).sum(axis=1, keepdims=True), q

    frozen = s2_fit(svymle_eff, None).params.to_numpy()
    (p, q), (frame_p, frame_q) = (
        moments(x, frozen),
        moments(S2_POPULATION["x"].to_numpy(), frozen),
    )
    c, frame = q / (p - 1), frame_q / (frame_p - 1)
    if setting != 1:
        constant = (w @ (q / p)) / (w @ (1 - 1 / p)) * (setting == 2)
        c, frame = c * 0 + constant, frame * 0 + constant

    def equation(theta):
        (p, q), pi = moments(x, theta), 1 / s2_weight(x, y)[:, None]
        s = score(x, y - theta[0] - theta[1] * x, theta[2])
        return pi * (s - q / p) + (1 - pi / p) * c, c, frame

    theta, errors = sandwich_errors(equation, frozen)
    fit = s2_fit(svymle_eff, setting)
    assert_allclose(fit.params, theta, atol=5e-4)
    assert_allclose(fit.bse, errors, rtol=3e-3)


@given(
    x_scale=st.integers(-9, 9),
    y_scale=st.integers(-9, 9),
    shift=st.sampled_from([0.0, 1e3, 1e7]),
    fit=st.sampled_from([svyglm_eff, svymle_eff]),
    method=st.sampled_from(["efficient", "guarded", "census", "ht"]),
)
def test_units_do_not_matter(x_scale, y_scale, shift, fit, method):
    def rescaled(table):
        return table.assign(
            x=(table["x"] + shift) * 10.0**x_scale, y=(table["y"] + shift) * 10.0**y_scale
        )

    base = fit("y ~ x", SurveyDesign(S2, "w", population=S2_POPULATION), method=method)
    other = fit(
        "y ~ x", SurveyDesign(rescaled(S2), "w", population=rescaled(S2_POPULATION)), method=method
    )
    ratio = 10.0 ** (y_scale - x_scale)
    assert_allclose(other.params["x"], base.params["x"] * ratio, rtol=1e-5)
    assert_allclose(other.bse["x"], base.bse["x"] * ratio, rtol=1e-4)


@given(seed=st.integers(0, 1000), fit=st.sampled_from([svyglm_eff, svymle_eff]))
def test_the_order_of_rows_does_not_matter(seed, fit):
    sample = S2.assign(h=np.arange(len(S2)) % 3, psu=np.arange(len(S2)) % 40)
    base, other = (
        fit("y ~ x", SurveyDesign(rows, "w", strata="h", psu="psu", N=10_000))
        for rows in (sample, sample.sample(frac=1, random_state=seed))
    )
    assert_allclose(other.params, base.params, rtol=1e-6)
    assert_allclose(other.bse, base.bse, rtol=1e-6)


@given(
    weights=st.lists(st.floats(2, 500), min_size=12, max_size=40),
    seed=st.integers(0, 100),
    stratified=st.booleans(),
)
def test_proportions_sum_to_one_with_a_valid_covariance(weights, seed, stratified):
    rng = np.random.default_rng(seed)
    rows = np.arange(len(weights))
    sample = pd.DataFrame({"w": weights, "g": rng.choice(list("abc"), len(rows)), "h": rows % 2})
    design = SurveyDesign(sample, "w", strata="h" if stratified else None, N=1.1 * sum(weights))
    fit = svymean_eff("~ g", design)
    assert_allclose(fit.params.sum(), 1)
    assert np.linalg.eigvalsh(fit.cov_params()).min() > -1e-12
