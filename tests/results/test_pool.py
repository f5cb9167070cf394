import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from svyeff import (
    SurveyDesign,
    SvyeffError,
    SvyeffWarning,
    compare,
    pool,
    svyglm_eff,
    svymean_eff,
    svymle_eff,
    svyquantile_eff,
    svytotal_eff,
)

R = json.loads((Path(__file__).parents[1] / "reference/r_adjustments.json").read_text())["pooled"]
VALUES = [f"pv{j}" for j in range(1, 6)]
FITS = {
    "mean": lambda v, d: svymean_eff(v, d, method="ht"),
    "total": lambda v, d: svytotal_eff(v, d, method="ht"),
    "quantile": lambda v, d: svyquantile_eff(v, d, 0.5, method="ht"),
    "by": lambda v, d: svymean_eff(v, d, method="ht", by="area"),
    "linear": lambda v, d: svyglm_eff(f"{v} ~ x + area", d, method="ht"),
    "logistic": lambda v, d: svyglm_eff(f"b ~ {v}", d, "binomial", method="ht"),
}


@pytest.fixture
def design(households):
    return SurveyDesign(households, "w", strata="h", psu="psu")


@pytest.fixture
def fits(design):
    return [FITS["linear"](name, design) for name in VALUES]


@pytest.mark.parametrize("case", R)
def test_it_equals_mitools(design, case):
    base, name = case.split()
    design = design.as_replicate() if base == "jackknife" else design
    found = pool((FITS[name](value, design) for value in VALUES), df=np.inf)
    for ours, key in ((found.params, "estimate"), (found.cov_params(), "cov"), (found.df, "df")):
        assert_allclose(ours, R[case][key], 1e-6)
    assert_allclose(found.fmi, R[case]["fmi"], 1e-6)


def test_degrees_of_freedom_are_barnard_and_rubins(fits):
    found, complete = pool(fits), fits[0].df_resid
    share = 1.2 * pd.DataFrame([fit.params for fit in fits]).var() / found.bse**2
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    assert_allclose(found.df, 1 / (share**2 / 4 + 1 / observed))
    assert_allclose(found.conf_int()[1] - found.params, stats.t.ppf(0.975, found.df) * found.bse)


def test_a_linear_test_is_the_pool_of_each_fits(fits):
    text = "area[T.b] - area[T.c] = 0.5"
    found, each = pool(fits).t_test(text), pool([fit.t_test(text) for fit in fits])
    assert_allclose(found.tidy(), each.tidy().drop(columns="fmi"))
    assert_allclose(pool(fits).wald_test(text).pvalue, found.pvalue)
    assert_allclose(pool(fits).contrast(text).tidy(), found.tidy(), 1e-6)


def test_the_joint_test_is_li_raghunathan_and_rubins(fits):
    names = ["area[T.b]", "area[T.c]"]
    each = pd.DataFrame([fit.params[names] for fit in fits])
    inverse = np.linalg.inv(sum(fit.cov_params().loc[names, names] for fit in fits) / 5)
    r = 1.2 * np.trace(each.cov() @ inverse) / 2
    statistic, df = each.mean() @ inverse @ each.mean() / 2 / (1 + r), 4 + 4 * (1 + 0.75 / r) ** 2
    found = pool(fits, np.inf).wald_test_terms().table.loc["area"]
    assert_allclose(found, [statistic, stats.f.sf(statistic, 2, df), 2, df])
    assert pool(fits).wald_test_terms().table.loc["area", "df_denom"] < fits[0].df_resid


def test_plausible_values_lose_their_number(design):
    by = pool([svymean_eff(name, design, by="h") for name in VALUES])
    assert by.params.index[1] == "h=2: pv" and by.t_test("h=1: pv = h=2: pv").bse.iloc[0] > 0
    odds = pool([FITS["logistic"](name, design) for name in VALUES])
    assert_allclose(odds.odds_ratios().loc["pv", "odds_ratio"], np.exp(odds.params["pv"]))
    assert list(odds.get_margeff().params.index) == ["pv"]
    with pytest.warns(SvyeffWarning, match="'x', 'y' were pooled as one"):
        pool([svymean_eff(name, design) for name in "xy"])


def test_an_efficient_pool_shows_what_needs_no_model(design):
    fits = [svymle_eff(f"{name} ~ x", design) for name in VALUES]
    found = pickle.loads(pickle.dumps(pool(fits)))
    assert_allclose(found.ht.params, np.mean([fit.ht.params for fit in fits], axis=0))
    assert "no model 2.5%" in str(found) and "of 5" in str(found)
    low, high = found.conf_int().loc["sigma2"]
    assert_allclose(low * high, found.params["sigma2"] ** 2)
    assert compare(found, found.ht).to_frame().shape == (3, 4)


def test_fits_that_differ_in_kind_or_levels_are_refused(design, fits):
    def without(level):
        return svyglm_eff("y ~ factor(h)", design.subset(f"h != {level}"))

    for given, words in [
        (fits[0], "two or more"),
        ([fits[0], 3], "two or more"),
        ([pool(fits), pool(fits)], "pooled already"),
        ([fits[0], svyglm_eff("pv2 ~ x + area", design)], "different kinds"),
        ([svymean_eff("y", design), svytotal_eff("y", design)], "different kinds"),
        ([without(1), without(4)], "different parameters"),
    ]:
        with pytest.raises(SvyeffError, match=words):
            pool(given)


def test_other_responses_domains_or_samples_warn(design, households):
    fewer = SurveyDesign(households.head(200), "w")
    for fits in (
        [svyglm_eff(f"{name} ~ x", design) for name in ("y", "k")],
        [svymean_eff("y", design.subset(f"sex == '{level}'")) for level in "FM"],
        [svymean_eff("y", each) for each in (design, fewer)],
    ):
        with pytest.warns(SvyeffWarning, match="more than their imputations"):
            pool(fits)
    assert not pool([svymean_eff("y", design.subset(f"{name} > 4")) for name in VALUES]).warnings


def test_the_same_data_twice_warns_and_the_fits_warnings_show_once(design):
    with pytest.warns(SvyeffWarning, match="same estimates"):
        found = pool([svymean_eff("gappy", design)] * 3)
    assert str(found).count("Dropped") == 1
