"""Each shortcut for large samples gives what the long way does."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svyeff import (
    SurveyDesign,
    SvyeffWarning,
    pool,
    svycoxph_eff,
    svyglm_eff,
    svykm_eff,
    svymean_eff,
    svymle_eff,
    svyquantile_eff,
    svyratio_eff,
    svytotal_eff,
)
from svyeff._api import run
from svyeff._base import tall
from svyeff._inference import leverage, replicate_fits
from svyeff.results.domains_in_one_pass import OnePassResults


def supplied(d):
    draws = np.random.default_rng(0).poisson(1, (len(d), 12))
    return SurveyDesign(d, "w", repweights=draws * d[["w"]].to_numpy(), rep_type="bootstrap")


DESIGNS = {
    "rows": lambda d: SurveyDesign(d, "w", N=d["w"].sum() * 1.01),
    "strata, fpc": lambda d: SurveyDesign(d, "w", strata="h", fpc=400),
    "clusters": lambda d: SurveyDesign(d, "w", strata="h", psu="psu"),
    "two stages": lambda d: SurveyDesign(
        d, "w", strata="h", psu="psu + id", fpc="psus + I(0 * id + 40)"
    ),
    "subset": lambda d: SurveyDesign(d, "w * (id > 9)", strata="h").subset("x > -1"),
    "lonely": lambda d: SurveyDesign(
        d, "w", strata="pmin(psu, 30) %/% 2", psu="psu", lonely_psu="remove"
    ),
    "jackknife": lambda d: SurveyDesign(d, "w", strata="h", psu="psu").as_replicate(),
    "supplied": supplied,
    "raked replicates": lambda d: supplied(d).calibrate({"sex": {"F": 2800, "M": 2600}}),
}


@pytest.fixture(params=DESIGNS)
def design(request, outcomes):
    outcomes["gappy"] = outcomes["x"].mask((outcomes["id"] % 7 == 0) & (outcomes["area"] != "a"))
    return DESIGNS[request.param](outcomes)


def assert_same(one, other, tolerance=1e-8):
    pd.testing.assert_frame_equal(one.tidy(), other.tidy(), rtol=tolerance, atol=1e-10)
    assert_allclose(one.cov_params(), other.cov_params(), tolerance, 1e-12 * one.bse.max() ** 2)
    assert (one.df_resid, one.nobs, one.warnings) == (other.df_resid, other.nobs, other.warnings)


@pytest.mark.parametrize(
    "fit",
    [
        partial(svyglm_eff, "time ~ I(x + 2000) * area + sex + I(2 * (sex == 'F'))"),
        partial(
            svyglm_eff, "yes ~ gappy + area", family="poisson", exposure="time", method="guarded"
        ),
        partial(svymle_eff, "grade ~ x + area", family="ordinal", method="census"),
        partial(svycoxph_eff, "Surv(time, died) ~ x + area + strata(sex)"),
    ],
)
def test_stored_columns_give_the_fit_of_a_built_matrix(design, fit, monkeypatch):
    built = fit(design)
    monkeypatch.setattr(tall, "MIN_CELLS", 0)
    assert_same(fit(design), built, 1e-6)


@pytest.mark.parametrize("method", ["efficient", "ht"])
@pytest.mark.parametrize(
    "fit",
    [
        partial(svymean_eff, "~ time + area + died", by="grade + sex"),
        partial(svymean_eff, "~ gappy + I(yes > 4)", by="ifelse(no > 4, NA, area)"),
        partial(svymean_eff, "~ yes", by="psu %/% 2"),
        partial(svytotal_eff, "~ time + sex", by="area"),
        partial(svyratio_eff, "~ yes + no", "~ time", by="area"),
    ],
)
def test_one_pass_gives_the_domains_own_fits(design, fit, method, monkeypatch):
    one_pass = fit(design, method=method)
    monkeypatch.setattr(run, "fit_in_one_pass", lambda *_: None)
    one_by_one = fit(design, method=method)
    assert isinstance(one_pass, OnePassResults) and not isinstance(one_by_one, OnePassResults)
    assert_same(one_pass, one_by_one)
    assert_same(one_pass.ht, one_by_one.ht)
    assert_allclose(one_pass.conf_int(0.1), one_by_one.conf_int(0.1), 1e-8, 1e-12)
    assert one_pass.summary().facts == one_by_one.summary().facts


def test_domains_from_one_pass_have_fits_of_their_own(outcomes):
    design = SurveyDesign(outcomes.assign(secret="a name"), "w", strata="h", psu="psu")
    fit = svymean_eff("~ died", design, by="area")
    assert_allclose(fit["b"].bse, svymean_eff("~ died", design.subset("area == 'b'")).bse)
    assert fit.ht["c"].method == "ht" and list(fit.domains) == ["a", "b", "c"]
    assert str(pickle.loads(saved := pickle.dumps(fit))) == str(fit) and b"a name" not in saved
    assert_allclose(pool([fit, fit]).params, fit.params)


def test_a_variable_that_depends_on_other_rows_is_worked_out_in_each_domain(outcomes):
    fit = svymean_eff("~ I(x - mean(x))", SurveyDesign(outcomes, 2.0), by="cut(x, c(-9, 0, 9))")
    assert_allclose(fit.params, 0, atol=1e-12)


def test_the_series_gives_the_exact_leverage_correction(outcomes, monkeypatch):
    outcomes.loc[:2, "area"] = "rare"  # too much leverage for the series
    fit = partial(svyglm_eff, "time ~ x + area", SurveyDesign(outcomes, "w", psu="id %/% 3"))
    exact = fit()
    monkeypatch.setattr(leverage, "_MANY_PSUS", 0)
    assert_same(fit(), exact, 1e-4)


@pytest.fixture(scope="module")
def large():
    rng, rows = np.random.default_rng(0), 6000
    d = pd.DataFrame({"x": rng.normal(size=rows)})
    d["y"] = d["x"] + rng.normal(size=rows)
    d["w"] = 1 + np.exp(3 - 0.3 * d["y"] + rng.normal(0, 0.2, rows))
    return supplied(d)


@pytest.mark.parametrize(
    ("fit", "is_stepped"),
    [
        (partial(svyglm_eff, "y ~ x"), True),
        (partial(svyglm_eff, "I(y > 0) ~ x", family="binomial"), True),
        (partial(svymle_eff, "y ~ x", method="cml"), False),  # its weight model adds variance
    ],
)
def test_one_newton_step_is_used_only_where_it_agrees_with_refits(
    large, fit, is_stepped, monkeypatch
):
    refitted = fit(large)
    monkeypatch.setattr(replicate_fits, "MANY_ROWS", 0)
    stepped = fit(large)
    assert ("one Newton step" in str(stepped)) == is_stepped
    assert_allclose(stepped.bse, refitted.bse, 0.03 if is_stepped else 1e-12)
    assert_allclose(stepped.ht.bse, refitted.ht.bse, 1e-8)


def test_the_rank_of_replicate_weights_counts_every_row(outcomes):
    weights = np.tile(outcomes[["w"]].to_numpy(), 6)
    weights[[1, 2, 3], [0, 1, 2]] = 0  # in rows that a thinned sample would miss
    design = SurveyDesign(outcomes, "w", repweights=weights, rep_type="JK2")
    assert design.degf == np.linalg.matrix_rank(weights) - 1 == 3


def test_replicate_weights_are_safe_from_later_edits(outcomes):
    weights = (
        np.random.default_rng(0).uniform(0.5, 1.5, (8, len(outcomes))).T
        * outcomes[["w"]].to_numpy()
    )
    table = pd.concat([outcomes, pd.DataFrame(weights).add_prefix("r")], axis=1)
    designs = [
        SurveyDesign(table, "w", repweights=each, rep_type="BRR") for each in (weights, r"^r\d")
    ]
    before = svymean_eff("~ x", designs[0]).bse
    weights[:50], table.loc[:50, "r0"] = 0, 0.0
    for design in designs:
        assert_allclose(svymean_eff("~ x", design).bse, before)


@pytest.mark.parametrize("weight", [0.1, 1234.56, 7 / 3])
def test_a_quantile_on_a_step_is_not_lost_to_rounding(weight):
    rows = np.arange(100_000)
    design = SurveyDesign({"tied": rows % 20, "y": rows, "w": weight + 0 * rows}, "w")
    found = svyquantile_eff("~ tied + y", design, [0.1, 0.5, 0.75, 0.9], method="ht").params
    assert found.tolist() == [1, 9, 14, 17, 9_999, 49_999, 74_999, 89_999]
    assert svykm_eff("Surv(tied + 1, y >= 0) ~ 1", design).quantile(0.75)["estimate"].item() == 15


def test_a_domain_whose_denominator_is_zero_draws_our_warning_alone():
    data = {"a": [1, 2, 3, 4, 5], "b": [1, 1, 2, 1, 0], "g": list("aabbc"), "w": [2] * 5}
    with pytest.warns(SvyeffWarning, match="g=c"):
        ratios = svyratio_eff("~ a", "~ b", SurveyDesign(data, "w").as_replicate(), by="g")
    assert_allclose(ratios.params, [1.5, 7 / 3, np.nan])
