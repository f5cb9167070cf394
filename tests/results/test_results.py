"""The statsmodels surface, reports and plots."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from svyeff import (
    SurveyDesign,
    SvyeffError,
    compare,
    svyglm_eff,
    svymean_eff,
    svymle_eff,
    svyquantile_eff,
)
from svyeff._base.report import Summary
from svyeff.weights import KnownWeights


@pytest.fixture
def logit(data):
    """Our fit with equal weights, and statsmodels' with the same sandwich."""
    ours = svyglm_eff("b ~ x + g", SurveyDesign(data, 5.0), "binomial", method="ht")
    theirs = smf.glm("b ~ x + g", data, family=sm.families.Binomial()).fit(
        cov_type="HC0", use_t=True, tol=1e-12
    )
    theirs._results.cov_params_default *= len(data) / (len(data) - 1)
    theirs._results._cache.clear()
    order = list(ours.params.index)
    return ours, theirs, order


def test_tables_match_statsmodels(logit):
    ours, theirs, order = logit
    assert ours.df_resid == theirs.df_resid and ours.nobs == theirs.nobs
    for name in ("params", "bse", "tvalues", "pvalues"):
        assert_allclose(getattr(ours, name), getattr(theirs, name)[order], rtol=1e-6)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1).loc[order], rtol=1e-6)
    assert_allclose(ours.odds_ratios()["conf_low"], np.exp(theirs.conf_int()[0][order]), rtol=1e-6)
    assert_allclose(ours.resid, theirs.resid_response, atol=1e-8)
    with pytest.raises(SvyeffError, match="link=.log."):
        ours.rate_ratios()


@pytest.mark.parametrize(
    "text", ["x = 1", "g[T.b] = g[T.c], 2 * x - Intercept = -0.5", "-x + g[T.b] / 2 = 1e-2"]
)
def test_hypotheses_match_statsmodels(logit, text):
    ours, theirs, _ = logit
    for name in ("effect", "sd", "tvalue", "pvalue"):
        expected = getattr(theirs.t_test(text.replace("1e-2", "0.01")), name)
        assert_allclose(np.ravel(getattr(ours.t_test(text), name)), np.ravel(expected), rtol=1e-6)
    for use_f in (True, False):
        test, expected = (
            ours.wald_test(text, use_f),
            theirs.wald_test(text, use_f=use_f, scalar=True),
        )
        assert_allclose(
            [test.statistic, test.pvalue], [expected.statistic, expected.pvalue], rtol=1e-6
        )


def test_hypotheses_as_matrices_and_mistakes(logit):
    ours = logit[0]
    assert ours.t_test(([0, 1, 0, 0], 1)).pvalue == ours.t_test("x = 1").pvalue
    assert ours.wald_test_terms().table.loc["g", "statistic"] == ours.f_test(np.eye(4)[2:]).fvalue
    for hypothesis in ("z = 0", "x * x = 1", [1, 0]):
        with pytest.raises(SvyeffError, match="parameters"):
            ours.t_test(hypothesis)


def test_predictions_match_statsmodels(logit, data):
    ours, theirs, _ = logit
    new = data.tail(5)
    expected = theirs.get_prediction(new).summary_frame()
    assert_allclose(
        ours.get_prediction(new).summary_frame(), expected, rtol=2e-3
    )  # t against normal
    linear = ours.get_prediction(new, which="linear")
    assert_allclose(stats.logistic.cdf(linear.conf_int()), ours.get_prediction(new).conf_int())
    assert ours.predict(new.assign(x=[np.nan, 0, 0, 0, 0])).isna().tolist() == [True] + [False] * 4


def test_a_lognormal_fit_predicts_the_mean(data):
    fit = svymle_eff("pos ~ x", SurveyDesign(data, "w"), "lognormal")
    expected = fit.contrast("exp(Intercept + 2 * x + sigma2 / 2)")
    prediction = fit.get_prediction({"x": 2})
    assert_allclose(
        [prediction.predicted_mean, prediction.se_mean], [expected.params, expected.bse], rtol=1e-6
    )


def test_a_variances_interval_is_on_the_log_scale(data):
    fit = svymle_eff("y ~ x", SurveyDesign(data, "w"))
    assert_allclose(
        np.log(fit.conf_int().loc["sigma2"]),
        fit.contrast("log(sigma2)").conf_int().iloc[0],
        atol=1e-7,
    )


def test_marginal_effects_match_statsmodels(data):
    ours = svyglm_eff("k ~ x + b", SurveyDesign(data, 5.0), "poisson", method="ht").get_margeff(
        dummy=True
    )
    fit = smf.poisson("k ~ x + b", data).fit(disp=0, cov_type="HC0")
    theirs, changes = fit.get_margeff(dummy=True), [fit.predict(data.assign(b=b)) for b in (0, 1)]
    of_x = np.var([fit.params["x"] * fit.predict(), changes[1] - changes[0]], axis=1) / len(data)
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-6)
    assert_allclose(ours.margeff_se, np.sqrt(theirs.margeff_se**2 + of_x), rtol=2e-3)


def test_marginal_effects_pass_through_transforms_with_weights(data):
    fit = svyglm_eff("y ~ x + I(x^2) + g", SurveyDesign(data, "w"))
    b, effects = fit.params, fit.get_margeff()
    slope = b["x"] + 2 * b["I(x ** 2)"] * np.average(data["x"], weights=data["w"])
    assert_allclose(effects.params, [slope, b["g[T.b]"], b["g[T.c]"]], rtol=1e-7)


def test_the_delta_method(data):
    means = svymean_eff("~ k + time", SurveyDesign(data, "w"), method="ht")
    top, bottom = means.params
    gradient = np.array([1 / bottom, -top / bottom**2])
    contrasts = means.contrast(["k / time", lambda p: p["k"] / p["time"]])
    assert_allclose(contrasts.bse, np.sqrt(gradient @ means.cov_params() @ gradient), rtol=1e-7)


def test_results_survive_pickling(data, population):
    def wiggle(x):
        return np.sin(x)

    design = SurveyDesign(data, "w", population=population)
    model = KnownWeights(lambda d, y: 1 + np.exp(3 - y / 3))
    fit = svyglm_eff(
        "y ~ wiggle(x) + np.abs(x) + bs(age, df=3) + g", design, weight_model=model, variance="x"
    )
    again = pickle.loads(pickle.dumps(fit))
    assert str(again) == str(fit) and str(again.weight_model) == str(fit.weight_model)
    assert_allclose(again.ht.predict(data), fit.ht.fittedvalues)
    for other in (svyquantile_eff("~y", design, by="g"), svymle_eff("y ~ x", design), compare(fit)):
        assert str(pickle.loads(pickle.dumps(other))) == str(other)


def test_efficiency_compares_with_the_ht_fit(data):
    design = SurveyDesign(data, "w")
    fit, ht = svyglm_eff("y ~ x", design), svyglm_eff("y ~ x", design, method="ht")
    assert_allclose(fit.ht.tidy(), ht.tidy())
    alike = svyglm_eff("y ~ x", design, method="ht", cov_type="adjusted").conf_int()
    own = fit.conf_int()
    assert_allclose(fit.efficiency, ((alike[1] - alike[0]) / (own[1] - own[0])) ** 2)
    assert_allclose(fit.model_free.conf_int(), alike)
    assert (fit.cov_type, ht.cov_type, ht.check, ht.weight_model) == (
        "adjusted",
        "linearized",
        None,
        None,
    )
    text = str(fit.summary())
    order = [text.index(word) for word in ("y ~ x", "Sample", "HT 2.5%", "Gain", "Check")]
    assert order == sorted(order)


def test_every_report_fits_80_columns_and_escapes_labels(data):
    hostile = "<b>R&D_50%</b> $x$ | " + "long " * 20
    data["g"] = data["g"].replace("b", "b" + hostile)
    design = SurveyDesign(data.assign(y=data["y"] * 1e7), "w", strata="h")
    fit = svyglm_eff("y ~ x * g", design)
    reports = [
        fit,
        fit.get_margeff(),
        fit.weight_model,
        fit.diagnostics(),
        svymean_eff("~y", design, by="g"),
        design.subset(f"g != 'b{hostile}'"),
    ]
    for summary in [compare(fit, fit.ht), *(report.summary() for report in reports)]:
        assert max(map(len, str(summary).splitlines())) <= 80
        page = ElementTree.fromstring(summary._repr_html_())
        assert page.find(".//b") is None and "<b>R&D_50%</b> $x$" in "".join(page.itertext())
        assert r"R\&D\_50\%\textless{}/b\textgreater{} \$x\$" in summary.as_latex()
        assert r"&lt;b&gt;R&amp;D\_50%&lt;/b&gt; \$x\$ \|" in summary.as_markdown()


@given(st.text(st.characters(categories=["L", "N", "P", "S", "Zs"]), min_size=1, max_size=200))
def test_any_label_stays_text(label):
    summary = Summary(
        label, [(label, label)], pd.DataFrame({label: [1.5]}, [label]), warnings=[label]
    )
    assert "".join(ElementTree.fromstring(summary.as_html()).itertext()).count(label) >= 6
    assert max(map(len, summary.as_text().splitlines())) <= 80


def test_compare(data):
    design = SurveyDesign(data, "w")
    small, large = svyglm_eff("y ~ x", design), svymle_eff("y ~ x + g", design)
    table = compare({"small": small, "large": large}).to_frame()
    assert_allclose(table["large", "std_error"], large.bse)
    assert np.isnan(table.loc["sigma2", ("small", "estimate")])
    with pytest.raises(SvyeffError, match="results"):
        compare(small, design)


def test_plots_show_the_fit(data):
    fit = svymle_eff("y ~ x", SurveyDesign(data, "w"))
    strips = fit.plot().axes
    assert [line.get_xdata()[0] for line in strips[1].lines[:2]] == [
        fit.params["x"],
        fit.ht.params["x"],
    ]
    assert_allclose(fit.plot_weights().axes[0].collections[0].get_offsets(), data[["y", "w"]])
    assert_allclose(
        fit.plot_residuals().axes[0].collections[0].get_offsets()[:, 0], fit.fittedvalues
    )
    assert np.corrcoef(fit.plot_qq().axes[0].collections[0].get_offsets().T)[0, 1] > 0.99
    assert len(compare(fit, fit.ht).plot().axes) == 3
