"""Bootstrap and adjusted standard errors, and their degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svyeff import (
    SurveyDesign,
    svyglm_eff,
    svymean_eff,
    svymle_eff,
)
from svyeff.datasets import load_wes


@pytest.mark.parametrize("fit", [svymean_eff, svyglm_eff, svymle_eff])
def test_the_bootstrap_agrees_with_the_sandwich(data, known, fit):
    design = SurveyDesign(data, "w", **known)
    bootstrap = fit("y ~ x", design, cov_type="bootstrap", replicates=150)
    # The Monte Carlo error of a standard error from 150 replicates is 6%.
    assert_allclose(bootstrap.bse, fit("y ~ x", design).bse, rtol=0.2)


def test_the_bootstrap_is_the_same_for_any_n_jobs(data, capsys):
    design = SurveyDesign(data, "w", strata="h", N=6000)
    one, two = (
        svyglm_eff("y ~ x", design, cov_type="bootstrap", replicates=10, n_jobs=jobs, progress=True)
        for jobs in (1, 2)
    )
    assert_allclose(two.tidy(), one.tidy(), rtol=1e-9)
    assert "replicates" in capsys.readouterr().err


@pytest.mark.parametrize("weight_model", ["strata", "mixture", "kernel", "loglinear"])
def test_replicates_refit_every_weight_model(weight_model):
    design = SurveyDesign(load_wes(), "weight", strata="strat")
    formula, keywords = "log(payroll) ~ log(employment)", {"weight_model": weight_model}
    bootstrap = svyglm_eff(formula, design, cov_type="bootstrap", replicates=30, **keywords)
    assert_allclose(bootstrap.bse, svyglm_eff(formula, design, **keywords).bse, rtol=0.45)


@pytest.mark.parametrize("design_columns", [{}, {"psu": "area"}, {"strata": "h", "psu": "area"}])
def test_adjusted_errors_are_the_jackknifes(data, design_columns):
    design = SurveyDesign(data, "w", **design_columns)
    adjusted = svyglm_eff("y ~ x + g", design, method="ht", cov_type="adjusted")
    jackknife = svyglm_eff("y ~ x + g", design.as_replicate(mse=True), method="ht")
    assert_allclose(adjusted.bse, jackknife.bse, rtol=1e-6 if design_columns else 1e-3)
    assert (adjusted.df <= adjusted.df_resid).all()


def test_effective_df_sees_a_rare_level():
    rows = pd.DataFrame(
        {"y": np.random.default_rng(0).normal(size=400), "rare": np.arange(400) < 5}
    )
    fit = svyglm_eff("y ~ rare", SurveyDesign(rows, 9.0), method="ht", cov_type="adjusted")
    assert 4 <= fit.df["rare"] <= 6 and fit.df["Intercept"] > 390
