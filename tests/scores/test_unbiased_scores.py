"""Each score has mean zero at the truth, however wrong the weight model is.

The "sample" is a fine grid over (x, y), each point counted in proportion to its
chance of being sampled. Sums over it are expectations, with no Monte Carlo error,
so a score with mean zero has its root at the truth.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.tree import DecisionTreeRegressor

from svyeff import SurveyDesign, svyglm_eff, svymle_eff
from svyeff._inference.model import Population
from svyeff.families import Likelihood
from svyeff.weights import KnownWeights, LearnerWeights

SIZE, XS = 1e6, np.array([-1.0, 0.0, 0.5, 1.5])
BETA = [0.3, 0.5]


class Weibull(Likelihood):
    default_link, extras = "log", ("shape",)

    def distribution(self, mu, shape):
        return stats.weibull_min(shape, scale=mu)


def negative_binomial(eta):
    return stats.nbinom(2, 2 / (2 + np.exp(eta)))


def gamma(eta):
    return stats.gamma(3, scale=np.exp(eta) / 3)


def bernoulli(eta):
    return stats.bernoulli(special.expit(eta))


def ordinal(cdf):
    return lambda eta: categories(np.diff(cdf(np.array([-np.inf, 0, 1.2, np.inf]) - eta)))


def categories(probs):
    return stats.rv_discrete(values=(range(len(probs)), probs))


# (fit, keywords, the law at a linear predictor, the extra parameters)
MODELS = {
    "gaussian": (svyglm_eff, {}, lambda eta: stats.gumbel_r(eta - np.euler_gamma), []),
    "binomial": (svyglm_eff, {"family": "binomial"}, bernoulli, []),
    "quasipoisson": (svyglm_eff, {"family": "poisson"}, negative_binomial, []),
    "gamma mean": (svyglm_eff, {"family": "gamma", "link": "log"}, gamma, []),
    "normal": (svymle_eff, {}, lambda eta: stats.norm(eta, 0.8), [0.64]),
    "scaled normal": (
        svymle_eff,
        {"scale": "x"},
        lambda eta: stats.norm(eta, np.exp(eta / 2)),
        BETA,
    ),
    "logit": (svymle_eff, {"family": "bernoulli"}, bernoulli, []),
    "probit": (
        svymle_eff,
        {"family": "probit"},
        lambda eta: stats.bernoulli(special.ndtr(eta)),
        [],
    ),
    "poisson": (svymle_eff, {"family": "poisson"}, lambda eta: stats.poisson(np.exp(eta)), []),
    "negbin": (svymle_eff, {"family": "negative_binomial"}, negative_binomial, [0.5]),
    "gamma": (svymle_eff, {"family": "gamma"}, gamma, [3]),
    "lognormal": (
        svymle_eff,
        {"family": "lognormal"},
        lambda eta: stats.lognorm(0.5, scale=np.exp(eta)),
        [0.25],
    ),
    "t": (svymle_eff, {"family": "t"}, lambda eta: stats.t(5, eta, 0.8), [5, 0.64]),
    "ordinal": (svymle_eff, {"family": "ordinal"}, ordinal(special.expit), [-0.3, 0.9]),
    "ordered probit": (
        svymle_eff,
        {"family": "ordinal", "link": "probit"},
        ordinal(special.ndtr),
        [-0.3, 0.9],
    ),
    "multinomial": (
        svymle_eff,
        {"family": "multinomial"},
        lambda eta: categories(special.softmax([0, eta, -2 * eta])),
        [-0.6, -1],
    ),
    "user's": (
        svymle_eff,
        {"family": Weibull()},
        lambda eta: stats.weibull_min(2, scale=np.exp(eta)),
        [2],
    ),
}
WRONG = {
    "smooth": lambda data, y: 2 + 30 * special.expit(y + data["x"] - 1),
    "step": lambda data, y: np.where(y > 0.7 + 0.2 * data["x"], 30.0, 8.0),
}


def exact_sample(law, points):
    parts = []
    for x in XS:
        own = law(BETA[0] + BETA[1] * x)
        if hasattr(own, "pmf"):
            y = np.arange(own.ppf(1 - 1e-12) + 1)
            prob = own.pmf(y)
        else:
            z = np.linspace(-6, 6, points)
            y, prob = own.ppf(special.ndtr(z)), stats.norm.pdf(z)
        parts.append(pd.DataFrame({"x": x, "y": y, "share": prob / prob.sum() / len(XS)}))
    grid = pd.concat(parts * (1 + 20 // len(y)), ignore_index=True)
    grid["w"] = 3 + 20 * special.expit(-grid["y"])
    return grid.assign(freq=SIZE * grid["share"] / grid["share"].sum() / grid["w"])


def root(name, setting, weights, points):
    fit, keywords, law, extras = MODELS[name]
    grid = exact_sample(law, points)
    context = fit("y ~ x", SurveyDesign(grid, "share"), method="ht", **keywords)._context
    sample = replace(context.sample, w=grid["w"].to_numpy(), freq=grid["freq"].to_numpy())
    cells = (context.layout.rows(pd.DataFrame({"x": XS}), "the frame"), np.full(4, SIZE / 4))
    population = Population(
        setting and SIZE, (lambda work: [work(*cells)]) if setting == 1 else None
    )
    model = context.model.given(population)
    ht = model.weighted(sample)
    estimate = model.prepared(sample, ht).efficient(sample, ht, weights)
    assert (estimate.augmentation is None) == (setting is None)
    assert not np.allclose(estimate.influence, ht.influence, rtol=0.05, atol=0)
    found = model.report(estimate.theta)[0]
    if keywords.get("family") == "ordinal":  # the first cut point stands in the intercept's place
        return found, [extras[0], BETA[1], extras[1]]
    return found, [*BETA, *extras]


@pytest.mark.parametrize("name", MODELS)
def test_a_wrong_smooth_weight_model_leaves_no_bias(name, setting):
    assert_allclose(*root(name, setting, KnownWeights(WRONG["smooth"]).fit_sample, 401), rtol=2e-3)


@pytest.mark.parametrize("name", ["normal", "gamma", "poisson"])
def test_a_step_function_leaves_no_bias(name, setting):
    assert_allclose(*root(name, setting, KnownWeights(WRONG["step"]).fit_sample, 2401), rtol=5e-3)


def test_a_tree_leaves_no_bias(setting):
    def tree(sample):
        wrong = replace(sample, w=WRONG["smooth"](sample.rows.data, sample.y).to_numpy())
        return LearnerWeights(DecisionTreeRegressor(max_depth=3)).fit_sample(wrong)

    assert_allclose(*root("normal", setting, tree, 10_001), rtol=2e-3)
