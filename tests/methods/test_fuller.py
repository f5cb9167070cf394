"""Known answers on Fuller's table, from the paper and an independent prototype."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from svyeff import SurveyDesign, svyglm_eff, svymle_eff
from svyeff.weights import MixtureWeights, StrataWeights

PAPER_MIXTURE = MixtureWeights(
    3,
    "_y",
    alpha=[[-0.884, -0.123], [25.899, -1.762]],
    m=1 / np.array([34.421, 135.177, 1855.42]),
    phi=[471.57, 9978.55, 3993.41],
)


@pytest.fixture
def table(outside):
    table = outside("fuller_wes")
    x = np.log(table["employment"])
    return table.assign(y=np.log(table["payroll"]), x=x - x.mean())


@pytest.fixture
def design(table):
    return SurveyDesign(table, "weight", strata="strat")


@pytest.mark.parametrize(
    ("method", "expected"), [("unweighted", [13.082, 0.907, 0.316]), ("ht", [12.889, 0.931, 0.299])]
)
def test_plain_fits(design, method, expected):
    assert svymle_eff("y ~ x", design, method=method).params.round(3).tolist() == expected
    assert svyglm_eff("y ~ x", design, method=method).params.round(3).tolist() == expected[:2]


@pytest.mark.parametrize("weight_model", ["auto", "strata", StrataWeights("_y")], ids=str)
def test_observed_strata(design, weight_model):
    mean = svyglm_eff("y ~ x", design, weight_model=weight_model)
    density = svymle_eff("y ~ x", design, weight_model=weight_model)
    assert_allclose(mean.params, [12.919, 0.948], atol=0.01)
    assert_allclose(density.params, [12.897, 0.932, 0.296], atol=0.01)
    assert max(mean.bse["x"], density.bse["x"]) < 0.044


@pytest.mark.parametrize(
    ("fit", "method", "expected"),
    [
        (svymle_eff, "cml", [12.827, 0.846, 0.309]),
        (svyglm_eff, "efficient", [12.901, 0.937]),
        (svymle_eff, "efficient", [12.887, 0.929, 0.298]),
    ],
)
def test_the_papers_mixture(design, fit, method, expected):
    result = fit("y ~ x", design, method=method, weight_model=PAPER_MIXTURE)
    assert_allclose(result.params, expected, atol=0.001)
    assert_allclose(-result.weight_model.llf, 793.3, atol=0.05)


@pytest.mark.parametrize("formula", ["_y", None])
def test_mixture_finds_the_better_optimum_without_strata(table, formula):
    model = MixtureWeights(3, formula)
    fit = svyglm_eff("y ~ x", SurveyDesign(table, "weight"), weight_model=model)
    assert 735 < -fit.weight_model.llf <= 744
    assert_allclose(sorted(fit.weight_model.params.loc["rows"]), [16, 33, 93], atol=0.5)
