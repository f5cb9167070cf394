import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.neighbors import KNeighborsRegressor

from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, svyglm_eff, svymean_eff, svymle_eff
from svyeff import weights as models
from svyeff.datasets import load_wes
from svyeff.simulate import scenario
from svyeff.weights.crossfit import assign_folds
from svyeff.weights.mixture_em import MixtureLikelihood

S2, _ = scenario("S2").draw(5)
WES = "log(payroll) ~ log(employment)"


def fitted(sample, model, formula="y ~ x", **design):
    return svyglm_eff(formula, SurveyDesign(sample, "w", **design), weight_model=model).weight_model


def test_beta_maximises_the_beta_prime_likelihood():
    def loss(theta):
        m = special.expit(theta[0] + theta[1] * S2["x"] + theta[2] * S2["y"])
        phi = np.exp(theta[3] + theta[4] * S2["x"])
        return -stats.betaprime.logpdf(S2["w"] - 1, (1 - m) * phi, m * phi + 1).sum()

    model = fitted(S2, models.BetaWeights("x + _y", precision="x"))
    best = optimize.minimize(loss, [-3.6, 0.75, 0.5, 7.8, 0])
    assert_allclose(model.params, best.x, atol=2e-3)
    assert_allclose(model.llf, -best.fun, rtol=1e-8)


def test_beta_predicts_the_population_mean_weight():
    model = fitted(S2, "beta")
    m, phi = special.expit(model.params.iloc[:3] @ [1, 0.2, -0.5]), model.params["phi"]
    assert_allclose(model.predict({"x": [0.2]}, -0.5), (phi - 1) / (m * phi - 1), rtol=1e-4)
    assert 0 < model.predict({"x": [-9.0]}, -30).iloc[0] < np.inf


def test_beta_falls_back_to_moments_and_says_so():
    sample = S2.assign(w=np.where(S2["w"] == S2["w"].min(), 1, S2["w"]))
    with pytest.warns(SvyeffWarning, match="moment estimator"):
        model = fitted(sample, "beta")
    least, _ = optimize.curve_fit(
        lambda d, a, b, c: 1 + np.exp(-a - b * d[0] - c * d[1]),
        sample[["x", "y"]].T.to_numpy(),
        sample["w"],
        [-3, 1, 1],
    )
    assert_allclose(model.params.iloc[:3], least, atol=1e-3)
    assert "moment" in str(model.summary())


@pytest.mark.filterwarnings("ignore:.*link function does not respect")
def test_loglinear_is_the_weighted_quasi_likelihood_fit(data):
    family = sm.families.InverseGaussian(sm.families.links.Log())
    glm = sm.GLM(data["w"], sm.add_constant(data[["x", "y"]]), family, var_weights=data["w"])
    assert_allclose(fitted(data, "loglinear").params, glm.fit().params, atol=3e-3)


def test_strata_logit_is_the_multinomial_fit():
    wes = load_wes().rename(columns={"weight": "w"})
    model = fitted(wes, models.StrataWeights("_y"), WES, strata="strat")
    logit = sm.MNLogit(wes["strat"], sm.add_constant(np.log(wes["payroll"]))).fit(disp=0)
    assert_allclose(model.params.loc["logit: _y"].iloc[1:], logit.params.iloc[1], rtol=0.02)
    by_stratum = wes.groupby("strat")["w"].apply(lambda w: w @ w / w.sum())
    assert_allclose(model.params.loc["E(W)"], by_stratum, rtol=0.01)


def test_held_out_predictions_approximate_real_refits(data):
    sample = svyglm_eff("y ~ x", SurveyDesign(data.head(80), "w"))._context.sample
    for model in (models.LogLinearWeights(), models.BetaWeights()):
        fit = model.fit_sample(sample)
        others = [np.delete(np.arange(80), i) for i in range(80)]
        exact = [
            model.fit_sample(sample.take(rest)).expected(sample.rows, sample.y[:, None])[i, 0]
            for i, rest in enumerate(others)
        ]
        inside = fit.expected(sample.rows, sample.y[:, None])[:, 0]
        assert np.abs(fit.held_out() / exact - 1).mean() < 0.3 * np.abs(inside / exact - 1).mean()


def test_mixture_gradient_matches_numerical_derivatives():
    z = np.column_stack([np.ones(len(S2)), S2["y"]])
    likelihood = MixtureLikelihood(S2["w"].to_numpy(), np.ones(len(S2)), z, z, 2)
    theta = likelihood.start((S2["w"] > 20).to_numpy().astype(int))
    numerical = sm.tools.numdiff.approx_fprime(
        theta, lambda at: likelihood.loss(at, None)[0], centered=True
    )
    assert_allclose(likelihood.loss(theta, None)[1], numerical.ravel(), rtol=1e-4, atol=1e-4)


def test_mixture_recovers_the_strata_by_bic():
    model = fitted(load_wes().rename(columns={"weight": "w"}), "mixture", WES)
    assert_allclose(model.params.loc["rows"], [93, 16, 33], atol=0.01)
    assert "BIC" in str(model.summary())


def test_mixture_with_a_regression_mean_and_one_class_is_beta_regression():
    mixture = fitted(S2, models.MixtureWeights(1, mean="x + _y"))
    assert_allclose(mixture.llf, fitted(S2, "beta").llf, atol=0.01)


def test_mixture_does_not_collapse_onto_tied_weights():
    sample = S2.assign(w=np.where(np.arange(len(S2)) < 12, 20.0, S2["w"].round()))
    table = fitted(sample, models.MixtureWeights(3)).params
    assert (table.loc["phi"] * table.loc["m"] < 1200).all()
    assert (table.loc["rows"] > 4).all()


@pytest.mark.parametrize("variant", ["separate", "weighted"])
def test_kernel_is_kernel_ridge_regression(variant):
    sample = S2.head(200)
    model = fitted(sample, models.KernelWeights(1, variant=variant, penalties=[0.3]))
    v, w = stats.zscore(sample[["x", "y"]].to_numpy()), sample["w"].to_numpy()
    distances = ((v[:, None] - v) ** 2).sum(axis=2)
    ridge = KernelRidge(alpha=0.3, kernel="rbf", gamma=2 / np.median(distances[distances > 0]))
    if variant == "weighted":
        expected = ridge.fit(v, w, w / w.mean()).predict(v)
    else:
        first = ridge.fit(v, w).predict(v).clip(w.min(), w.max())
        expected = np.maximum(ridge.fit(v, w**2).predict(v) / first, first)
    ratio = model.fittedvalues / expected.clip(w.min(), w.max())
    assert np.median(np.abs(ratio - 1)) < 0.005  # what is left is interpolation in y


def test_kernel_penalty_minimises_generalised_cross_validation(data):
    sample, penalties = data.head(150), [0.01, 0.1, 0.5, 2, 10]
    model = fitted(sample, models.KernelWeights(1, penalties=penalties))
    v, w = stats.zscore(sample[["x", "y"]].to_numpy()), sample["w"].to_numpy()
    kernel = np.exp(-((v[:, None] - v) ** 2).sum(axis=2) / model.params["squared width"])

    def gcv(penalty):
        left = np.eye(150) - kernel @ np.linalg.inv(kernel + penalty * np.eye(150))
        return np.sum((left @ w) ** 2) / np.trace(left) ** 2

    assert model.params["penalty 1"] == min(penalties, key=gcv)


def test_nystroem_is_named_and_close():
    exact, rough = (fitted(S2, models.KernelWeights(1, landmarks=m)) for m in (1000, 150))
    assert "Nystroem" in rough.description and "exact" in exact.description
    assert np.median(np.abs(rough.fittedvalues / exact.fittedvalues - 1)) < 0.05


def test_folds_keep_psus_whole_and_balance_strata(data):
    design = SurveyDesign(data, "w", strata="h", psu="area")
    sample = svyglm_eff("y ~ x", design)._context.sample
    for split in range(5):
        by_psu = data.assign(fold=assign_folds(sample, split)).groupby(["h", "area"])["fold"].mean()
        assert by_psu.isin([0, 1]).all()
        assert (by_psu.groupby("h").mean() == 0.5).all()


CROSS_FITTED = [
    models.KernelWeights(3),
    models.KernelWeights(3, variant="weighted", aggregate="median"),
    models.LearnerWeights(RandomForestRegressor(10, min_samples_leaf=10), 1),
    models.LearnerWeights(KNeighborsRegressor(15), 1),
]


@pytest.mark.parametrize(
    "model", CROSS_FITTED, ids=["separate", "weighted", "forest", "neighbours"]
)
@pytest.mark.parametrize("fit", [svymean_eff, svyglm_eff, svymle_eff])
def test_cross_fitting_serves_every_target(data, population, known, model, fit):
    design = SurveyDesign(data, "w", **known)
    result = fit("y ~ x", design, weight_model=model)
    census = fit("y ~ x", SurveyDesign(population, np.ones(len(population))), method="ht")
    assert (abs(result.params - census.params) < 3 * result.bse).all()
    assert (result.bse < 1.25 * result.ht.bse).all()


def test_splits_depend_on_the_seed_and_not_on_n_jobs(data):
    design = SurveyDesign(data, "w")
    one, two, other = (
        svyglm_eff("y ~ x", design, weight_model=models.KernelWeights(4), **keywords)
        for keywords in ({"n_jobs": 1}, {"n_jobs": 2}, {"seed": 1})
    )
    assert_allclose(two.tidy(), one.tidy(), rtol=1e-9)
    assert not np.allclose(other.params, one.params, rtol=1e-6)


def test_standard_errors_include_the_variation_between_splits(data):
    fit = svyglm_eff("y ~ x", SurveyDesign(data, "w"), weight_model="kernel", cov_type="linearized")
    within = np.diag(np.cov((fit.diagnostics().influence * fit.bse).T)) * len(data)
    assert (fit.bse**2 > 1.0001 * within).all()


def awkward_samples(data):
    rank = data["w"].rank(pct=True)
    many = (rank * 150).astype(int).clip(0, 149)
    few = (rank * 4).astype(int).clip(0, 3)
    return {
        "certain": (data.assign(w=np.maximum(data["w"] / 8, 1)), None),
        "census": (data.assign(w=1), None),
        "mean one": (data.assign(w=data["w"] / data["w"].mean()), None),
        "constant in strata": (data.assign(w=data.groupby(few)["w"].transform("mean")), few),
        "mean one in strata": (data.assign(w=data.groupby(few)["w"].transform("mean") / 15), few),
        "many strata": (data.assign(w=data.groupby(many)["w"].transform("mean")), many),
    }


@pytest.mark.parametrize("fit", [svyglm_eff, svymle_eff])
def test_auto_copes_with_awkward_weights(data, fit):
    for name, (sample, strata) in awkward_samples(data).items():
        result = fit("y ~ x", SurveyDesign(sample, "w", strata=strata, lonely_psu="adjust"))
        assert "chosen by 'auto'" in result.weight_model.description, name
        assert (abs(result.params - result.ht.params) < 2.5 * result.ht.bse).all(), name
        assert (result.bse < 1.2 * result.ht.bse).all(), name


def test_auto_finds_a_curve_and_ignores_noise():
    rng = np.random.default_rng(1)
    sample = pd.DataFrame(rng.normal(size=(120, 21))).add_prefix("x").rename(columns={"x20": "y"})
    curved = sample.assign(w=1 + 30 * np.exp(-(sample["y"] ** 2) / 2))
    assert "^2" in fitted(curved, "auto", "y ~ x0").description
    noise = sample.assign(w=rng.lognormal(3, 0.6, 120))
    model = fitted(noise, "auto", "y ~ " + " + ".join(sample.columns[:20]))
    assert "x0" not in model.description
    assert len(model.comparison) > 2


def test_weight_formulas_may_mix_x_and_y(data, known):
    design = SurveyDesign(data, "w", **known)
    spelled = svymle_eff("y ~ x", design, weight_model=models.LogLinearWeights("x + I(2 * _y)"))
    default = svymle_eff("y ~ x", design, weight_model="loglinear")
    assert_allclose(spelled.params, default.params, atol=1e-5)
    richer = svymle_eff("y ~ x", design, weight_model=models.BetaWeights("x * _y + I(_y^2)"))
    assert (abs(richer.params - default.params) < default.bse).all()


def test_known_weights_may_fail_far_in_the_tail():
    def exact(data, y):  # negative where m * phi < 1
        return 2499 / (2500 * special.expit(-3.6 + 0.75 * data["x"] + y / 2) - 1)

    design = SurveyDesign(S2, "w")
    with pytest.warns(SvyeffWarning, match="stands in"):
        fit = svymle_eff("y ~ x", design, weight_model=models.KnownWeights(exact))
    assert_allclose(fit.params, svymle_eff("y ~ x", design, weight_model="beta").params, atol=0.01)


def test_a_working_model_outside_the_outcome_model_warns(data):
    design = SurveyDesign(data, "w")
    for model in (models.BetaWeights("b + _y"), models.KnownWeights(lambda d, y: 5 + d.b)):
        with pytest.warns(SvyeffWarning, match="uses 'b', which the outcome model"):
            svyglm_eff("y ~ x", design, weight_model=model)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (models.BetaWeights("x + y"), "response's column 'y'"),
        (models.KnownWeights(lambda d, y: 2 + d["y"] ** 2), "response's column 'y'"),
        (models.KnownWeights(lambda d, y: 1 - y), "must be positive"),
        (models.KnownWeights(lambda d, y: [1, 2]), "one for each"),
        (models.KernelWeights(formula="x * _y"), "term of its own"),
        (models.MixtureWeights(2, alpha=[0], m=[0.1, 0.2], phi=[9, 9]), "alpha needs"),
        ("strata", "needs strata"),
        ("spline", "weight_model='spline'"),
    ],
)
def test_weight_model_mistakes(data, model, message):
    with pytest.raises(SvyeffError, match=message):
        svymle_eff("y ~ x", SurveyDesign(data, "w"), weight_model=model)


def test_an_ensemble_with_a_shuffled_splitter_follows_the_seed(data):
    from sklearn.ensemble import StackingRegressor
    from sklearn.linear_model import Ridge
    from sklearn.model_selection import KFold

    splitter = KFold(3, shuffle=True)
    model = models.LearnerWeights(StackingRegressor([("ridge", Ridge())], cv=splitter), splits=1)
    first, second = (svyglm_eff("y ~ x", SurveyDesign(data, "w"), weight_model=model) for _ in "12")
    assert first.params.equals(second.params) and splitter.random_state is None
