"""Offsets and mean functions, against statsmodels and scipy."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

from svyeff import (
    SurveyDesign,
    SvyeffError,
    svyglm_eff,
    svymle_eff,
)


@pytest.mark.parametrize("fit", [svyglm_eff, svymle_eff])
def test_offsets_and_exposure_agree(data, known, fit):
    design = SurveyDesign(data, "w", **known)
    in_formula = fit("k ~ x + offset(log(time))", design, "poisson")
    assert_allclose(fit("k ~ x", design, "poisson", exposure="time").params, in_formula.params)
    expected = smf.glm(
        "k ~ x", data, family=sm.families.Poisson(), var_weights=data["w"], exposure=data["time"]
    ).fit()
    by_array = fit("k ~ x", design, "poisson", offset=np.log(data["time"]), method="ht")
    assert_allclose(by_array.params, expected.params, rtol=1e-6)
    assert_allclose(
        by_array.predict(data, offset=np.log(data["time"])), expected.fittedvalues, rtol=1e-6
    )
    with pytest.raises(SvyeffError, match="offset"):
        by_array.predict(data)


@pytest.mark.parametrize("method", ["efficient", "ht", "guarded", "census"])
def test_a_nonlinear_mean_equals_the_same_glm(data, known, method):
    def mean(theta, rows):
        return np.exp(theta[0] + theta[1] * rows["x"])

    design = SurveyDesign(data, "w", **known)
    keywords = {"method": method, "variance": "constant"}
    own = svyglm_eff("k ~ x", design, "poisson", mean=mean, start={"a": 0, "b": 0}, **keywords)
    glm = svyglm_eff("k ~ x", design, "poisson", **keywords)
    assert list(own.params.index) == ["a", "b"]
    # The guard and the census regression see the mean, where a GLM sees its index.
    tolerance = 1e-5 if method in ("efficient", "ht") else 0.3
    assert_allclose((own.params.to_numpy() - glm.params) / glm.bse, 0, atol=tolerance)


def test_a_nonlinear_mean_in_awkward_units(data):
    data["dose"] = 1e6 * data["time"]
    data["response"] = 1e-4 * data["dose"] / (2e6 + data["dose"]) * (1 + data["x"] / 50)

    def curve(dose, top, half):
        return top * dose / (half + dose)

    fit = svyglm_eff(
        "response ~ dose",
        SurveyDesign(data, "w"),
        mean=lambda t, d: curve(d["dose"], *t),
        start=[3e-4, 1e6],
        method="ht",
    )
    expected, _ = optimize.curve_fit(
        curve, data["dose"], data["response"], [1e-4, 2e6], data["w"] ** -0.5
    )
    assert_allclose(fit.params, expected, rtol=1e-5)
