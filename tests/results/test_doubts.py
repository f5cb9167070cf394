"""Intervals stay in their range, and those that cannot be trusted say so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from svyeff import (
    SurveyDesign,
    SvyeffWarning,
    describe,
    pool,
    svycoxph_eff,
    svyee_eff,
    svyglm_eff,
    svykm_eff,
    svymean_eff,
    svyquantile_eff,
    svyratio_eff,
    svytotal_eff,
)

BANDS = {"band": {"young": 0.7, "old": 0.3}}


def design_of(data):
    return SurveyDesign(data, "w", strata="h", psu="psu")


def rare(people, seed=0):
    """Two events among the a's, and a dozen among the rest."""
    rng, events = np.random.default_rng(seed), np.zeros(len(people))
    for inside, count in (people["g"] == "a", 2), (people["g"] != "a", 12):
        events[rng.choice(np.flatnonzero(inside), count, replace=False)] = 1
    return design_of(people.assign(ill=events, time=1 + people["y"].abs()))


RISKS = {
    "margins": lambda d: svyglm_eff("ill ~ g", d, "binomial").margins("g"),
    "cbind": lambda d: svyglm_eff("cbind(ill, 1 - ill) ~ g", d, "binomial").margins("g"),
    "shares": lambda d: svymean_eff("ill", d, by="g"),
    "survival": lambda d: svykm_eff("Surv(time, ill) ~ g", d).at(34),
}


@pytest.mark.parametrize("risks", RISKS.values(), ids=list(RISKS))
def test_a_probabilitys_interval_stays_between_0_and_1(people, risks):
    each = [risks(rare(people, seed)) for seed in range(3)]
    for result in each[0], pool(each):
        low, high = result.conf_int().to_numpy().T
        assert (low >= 0).all() and (high <= 1).all()
        assert (low <= result.params).all() and (result.params <= high).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda d: svymean_eff("I(0 * y + 3)", d),
        lambda d: svyquantile_eff("I(1 * (age > 22))", d),
        lambda d: svyratio_eff("I(2 * age)", "age", d),
        lambda d: svytotal_eff("I(1 / w)", d),
    ],
)
def test_an_interval_with_no_width_warns(people, call):
    with pytest.warns(SvyeffWarning, match="no width"):
        call(design_of(people))


@pytest.mark.parametrize("method", ["ht", "efficient"])
@pytest.mark.parametrize(
    "call",
    [
        lambda d, **k: svymean_eff("y", d, standardize=BANDS, **k),
        lambda d, **k: svyratio_eff("y", "lone", d, **k),
        lambda d, **k: svyee_eff(lambda t, x: x["lone"] * (x["y"] - t[0]), d, 0.0, **k),
    ],
)
def test_an_estimate_that_rests_on_one_row_says_so(people, call, method):
    lone = people.index == 5
    data = people.assign(lone=lone * 1.0, band=np.where(lone, "old", "young"))
    with pytest.warns(SvyeffWarning, match="rests on one row"):
        call(design_of(data), method=method)


def test_a_cox_curve_names_an_event_with_no_one_else_at_risk(people):
    data = people.assign(entry=people["age"] * 1.0, stop=people["age"] + 1 + people["k"])
    data.loc[0, ["entry", "stop", "b"]] = 10, 11, 1
    fit = svycoxph_eff("Surv(entry, stop, b) ~ y", design_of(data), method="ht")
    with pytest.warns(SvyeffWarning, match="at risk"):
        fit.survival({"y": 25})


def test_a_replicate_that_lacks_a_band_is_counted_as_failed(people):
    data = people.assign(band=np.where(people["psu"] == 0, "old", "young"))
    design = design_of(data).as_replicate("JKn")
    with pytest.warns(SvyeffWarning, match="1 of 30 replicates"):
        fit = svymean_eff("y", design, standardize=BANDS, method="ht")
    means = data.groupby("band")[["y", "w"]].apply(lambda d: np.average(d["y"], weights=d["w"]))
    assert fit.params.iloc[0] == pytest.approx(0.3 * means["old"] + 0.7 * means["young"])


def test_groups_with_one_psu_in_each_stratum_are_compared(people):
    design = design_of(people.assign(arm=people["psu"] % 2))
    found = describe(design, ["y"], by="arm", method="ht").to_frame()["p_value"].iloc[0]
    slope = svyglm_eff("y ~ arm", design, method="ht")
    assert found == pytest.approx(2 * stats.t.sf(abs(slope.tvalues["arm"]), 14))


def test_margins_that_overlap_may_disagree_by_rounding(people):
    data = people.assign(old=people["age"] > 50, half=people["psu"] % 2)
    counts = [data.groupby(["b", name])["w"].sum().round() for name in ("old", "half")]
    counts[1].iloc[[0, 2]] += [3, -3]
    raked = design_of(data).calibrate(dict(zip(["b:old", "b:half"], counts, strict=True)), "raking")
    assert_allclose(raked.weights.groupby([data["b"], data["old"]]).sum(), counts[0], atol=3)


def test_a_cox_term_that_no_risk_set_varies_in_is_nan(people):
    late = people["psu"] % 2
    data = people.assign(late=late, entry=100 * late, stop=100 * late + people["age"])
    with pytest.warns(SvyeffWarning, match="never varies among those at risk"):
        fit = svycoxph_eff("Surv(entry, stop, b) ~ y + late", design_of(data), method="ht")
    expected = svycoxph_eff("Surv(age, b) ~ y + strata(late)", design_of(data), method="ht")
    pd.testing.assert_series_equal(fit.params.dropna(), expected.params)


def test_hts_wald_interval_for_a_margin_warns_below_zero(people):
    fits = [svyglm_eff("ill ~ g", rare(people, j), "binomial", method="ht") for j in range(3)]
    for fit in fits[0], pool(fits):
        with pytest.warns(SvyeffWarning, match="passes 0 or 1"):
            fit.margins("g")


def test_a_cox_curve_whose_stratum_is_one_psu_has_no_interval(people):
    design = design_of(people.assign(centre=people["psu"] == 0))
    fit = svycoxph_eff("Surv(age, b) ~ y + strata(centre)", design, method="ht")
    with pytest.warns(SvyeffWarning, match="no degrees of freedom"):
        curves = fit.survival({"y": 25, "centre": [True, False]}).tidy([60])
    assert list(curves["conf_low"].isna()) == [True, False]


def test_a_curve_with_one_psu_at_risk_has_no_interval(people):
    is_early = people["psu"] == 1
    data = people.assign(centre=people["h"] == 0, age=people["age"].mask(is_early, 1))
    design = design_of(data.assign(b=data["b"].mask(is_early, 0)))
    with pytest.warns(SvyeffWarning, match="one PSU at risk"):
        curves = svykm_eff("Surv(age, b) ~ centre", design).tidy([60])
    assert list(curves["conf_low"].isna()) == [False, True]
