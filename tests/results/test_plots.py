"""Reference lines, and the words beside a weight model's parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from svyeff import SurveyDesign, SvyeffError, compare, svyglm_eff, svymean_eff, svytable_eff
from svyeff.datasets import load_health, load_wes
from svyeff.weights import BetaWeights, KnownWeights, MixtureWeights


@pytest.fixture(scope="module")
def design():
    return SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")


def references(figure):
    """Each strip's dashed line: its value, and how far across the strip it stands."""
    found = []
    for strip in figure.axes:
        ends = strip.xaxis.get_transform().transform
        for line in (line for line in strip.lines if line.get_linestyle() == "--"):
            low, high, at = ends([*strip.get_xlim(), line.get_xdata()[0]])
            found.append((line.get_xdata()[0], (at - low) / (high - low)))
    return np.reshape(found, (-1, 2)).T


def test_coefficients_share_one_visible_reference_line(design):
    fit = svyglm_eff("diabetes ~ age + sex", design, "binomial")
    ratios = compare(fit, fit.ht, exponentiate=True, labels={"age": "Age"})
    for figure, null in (
        (each.plot(reference=at), at) for each, at in ((fit, 0), (compare(fit), 0), (ratios, 1))
    ):
        values, places = references(figure)
        assert values.tolist() == [null] * 3 and 0.02 < places[0] < 0.98
        assert_allclose(places, places[0])
    strips = ratios.plot().axes
    assert strips[1].get_yticklabels()[0].get_text() == "Age" and strips[1].get_xscale() == "log"
    for strip, (low, high) in zip(strips, np.exp(fit.conf_int()).to_numpy(), strict=True):
        assert strip.get_xlim()[0] < low and high < strip.get_xlim()[1]
    with pytest.raises(SvyeffError, match="above 0"):
        ratios.plot(reference=0)


def test_the_line_is_where_the_test_is(design):
    means = svymean_eff("~ age", design, by="sex")
    ratio = means.contrast("sex=male: age / sex=female: age", null=1)
    assert references(means.plot()).size == references(ratio.plot(reference=None)).size == 0
    assert references(ratio.plot())[0].tolist() == [1]
    assert references(means.plot(reference=40))[0].tolist() == [40]
    with pytest.raises(SvyeffError, match="must be a number"):
        means.plot(reference="zero")


def test_what_can_be_compared_shares_an_axis(design):
    def rows(estimates, **keywords):
        return [len(strip.get_yticks()) for strip in estimates.plot(**keywords).axes]

    fit = svyglm_eff("diabetes ~ age + region", design, "binomial")
    assert rows(fit) == rows(fit, exponentiate=True) == [1, 1, 2]
    assert rows(fit.get_margeff()) == [1, 2] and rows(fit.margins("region")) == [3]
    assert rows(svymean_eff("~ age + smoker", design, by="region")) == [3, 6]
    assert rows(svytable_eff("~ sex + smoker", design)) == [4]
    slopes = svyglm_eff("years ~ age", design, by="sex", method="ht")
    (dots, _) = slopes.plot().axes[1].lines
    assert_allclose(dots.get_xdata(), slopes.params[["sex=female: age", "sex=male: age"]])
    dots = fit.plot(exponentiate=True).axes[2].lines[0]
    assert_allclose(dots.get_xdata(), np.exp(fit.params.iloc[2:]))


def test_a_parameter_without_an_estimate_leaves_its_strip_empty(design):
    fit = svyglm_eff("diabetes ~ age + I(2 * age)", design, "binomial", method="ht")
    for figure in (fit.plot(reference=0), compare(fit, exponentiate=True).plot(reference=1)):
        figure.canvas.draw()
        assert len(references(figure)[0]) == 3


@pytest.mark.parametrize(
    "model",
    ["strata", "loglinear", "kernel", BetaWeights(precision="_y"), MixtureWeights(2, mean="_y")],
    ids=str,
)
def test_a_weight_models_summary_explains_each_parameter(model):
    wes = SurveyDesign(load_wes(), "weight", strata="strat")
    fitted = svyglm_eff("log(payroll) ~ log(employment)", wes, weight_model=model).weight_model
    key = dict(fitted.summary().findings)
    for name in fitted.params.index:
        is_term = name in ("Intercept", "log(employment)", "_y")
        assert ("Coefficients" if is_term else name.split(":")[0].rstrip(" 12")) in key, name
    assert key["_y"] == "the response, log(payroll)"


def test_a_weight_model_without_parameters_says_so():
    known = KnownWeights(lambda data, y: np.exp(20 - y))
    fit = svyglm_eff("log(payroll) ~ 1", SurveyDesign(load_wes(), "weight"), weight_model=known)
    assert "none to show" in str(fit.weight_model)
