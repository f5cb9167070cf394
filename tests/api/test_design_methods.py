"""`with_replicates`, `plot` and `calibrate(within=)`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svyeff import (
    SurveyDesign,
    SvyeffError,
    SvyeffWarning,
    pool,
    svyglm_eff,
    svymean_eff,
    svytotal_eff,
)
from svyeff.results.data_plots import weighted_quantiles


@pytest.fixture
def design(people):
    return SurveyDesign(people, "w", strata="h", psu="psu")


def mean(data, w):
    return w @ data["y"] / w.sum()


def test_a_statistic_repeats_every_adjustment_in_its_domain(design):
    totals = {"g": dict.fromkeys("abcd", 9e6)}
    adjusted = (
        design.adjust_nonresponse("k < 5", "~ age").calibrate(totals, "raking").subset("b == 1")
    )
    found, expected = (
        adjusted.with_replicates(mean),
        svymean_eff("~ y", adjusted.as_replicate(), method="ht"),
    )
    assert_allclose(found.conf_int(), expected.conf_int())
    assert "30 JKn replicates" in str(found)


def test_a_statistic_may_be_a_series_that_loses_a_label_and_may_spoil_its_input(design, people):
    def means(data, w):
        data["w"] = w
        data = data[w > 0]
        return data.groupby("g").apply(lambda own: mean(own, own["w"]))

    found = design.with_replicates(means, n_jobs=1)
    assert_allclose(
        found.cov_params(),
        svymean_eff("y", design.as_replicate(), by="g", method="ht").cov_params(),
    )
    assert list(found.params.index) == list("abcd") and design.data.equals(people)
    assert list(pool([found, found]).contrast("a - b").params.index) == ["a - b"]
    assert list(design.with_replicates(lambda d, w: [w.sum(), w @ d["k"]]).params.index) == [
        "statistic0",
        "statistic1",
    ]


def test_a_median_does_not_get_the_jackknife():
    rng = np.random.default_rng(3)
    design = SurveyDesign({"y": rng.normal(size=400), "w": [50] * 400}, "w")
    found = design.with_replicates(
        lambda d, w: weighted_quantiles(d["y"].to_numpy(), w, [0.3, 0.5, 0.7])
    )
    assert "bootstrap replicates" in str(found) and "jackknife disagrees" in str(found)
    assert_allclose(found.bse.mean(), 1.3 / 20, 0.35)


def test_a_statistic_that_fails_says_so(design):
    def fragile(data, w):
        return {"sound": mean(data, w), "fragile": 1 / float(w[0]), "absent": np.nan}

    with pytest.warns(SvyeffWarning) as heard:
        found = design.as_replicate().with_replicates(fragile)
    said = " ".join(str(each.message) for each in heard)
    assert (
        "ZeroDivisionError" in said and "1 of 30 replicates" in said and "'absent' is NaN" in said
    )
    assert found.bse.notna().tolist() == [True, True, False]
    with pytest.raises(SvyeffError, match="must return a number"):
        design.with_replicates(lambda data, w: "text")


def test_a_statistic_refuses_a_cohorts_totals_unless_they_are_the_populations(people):
    def calibrated(**about):
        return SurveyDesign.two_phase(people, "k < 2", **about).calibrate("~ age")

    with pytest.raises(SvyeffError, match="cohort's own totals"):
        calibrated().with_replicates(mean)
    design = calibrated(about="population").as_replicate("bootstrap")
    assert_allclose(design.with_replicates(mean).bse, svymean_eff("y", design, method="ht").bse)


def test_a_histogram_and_bars_show_weighted_shares(design, people):
    bars = design.plot("k").axes[0].patches
    assert_allclose(bars[0].get_height(), np.average(people["k"] == 0, weights=people["w"]))
    assert bars[0].get_x() == -0.5 and bars[0].get_width() == 1
    (panel,), shares = design.plot("g").axes, svymean_eff("~ g", design)
    assert_allclose([bar.get_height() for bar in panel.patches], shares.params)
    assert_allclose([line[:, 1] for line in panel.collections[0].get_segments()], shares.conf_int())
    by_group = [bar.get_height() for bar in design.plot("b ~ g").axes[0].patches]
    assert_allclose(by_group, svymean_eff("~ b", design, by="g").params)


def test_boxes_and_smoothers_follow_the_weights():
    x = np.tile(np.linspace(0, 1, 300), 2)
    data = pd.DataFrame(
        {"x": x, "y": 2 * x + np.repeat([0, 4], 300), "w": np.repeat([3, 1], 300), "g": "a"}
    )
    design = SurveyDesign(data, "w")
    grid, line = design.plot("y ~ x").axes[0].lines[0].get_data()
    assert_allclose(line, 2 * grid + 1, atol=0.01)
    assert_allclose(design.plot("I(y > 3) ~ x").axes[0].lines[0].get_ydata(), 0.25, atol=1e-9)
    assert_allclose(design.plot("y ~ g").axes[0].lines[-1].get_ydata(), 4 / 3, atol=0.01)


def test_a_large_plot_has_few_marks_and_says_what_is_off_its_axis():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=50_000), "y": rng.normal(size=50_000), "w": 2.0})
    data.loc[:4, "y"] = 1e6
    (panel,) = SurveyDesign(data, "w").plot("y ~ x").axes
    assert panel.get_ylim()[1] < 10 and "0.01% off the axis" in panel.get_ylabel()
    assert panel.collections[0].get_array().size < 2000


def test_panels_and_refusals(design):
    with pytest.warns(SvyeffWarning, match="Dropped"):
        figure = design.assign(y="ifelse(age > 25, y, NA)").plot("y", by="g")
    assert [panel.get_title() for panel in figure.axes] == ["g=a", "g=b", "g=c", "g=d"]
    for arguments, words in (
        (["y ~ age + g"], "one variable on a side"),
        (["y", "age"], "room for 24"),
    ):
        with pytest.raises(SvyeffError, match=words):
            design.plot(*arguments)


def test_a_distant_zero_does_not_squeeze_an_interval(design):
    fit = svyglm_eff("y ~ age + b", design)
    intercept, _, near = fit.plot().axes
    low, high = fit.conf_int().iloc[0]
    assert np.ptp(intercept.get_xlim()) < 2 * (high - low) and "0" in intercept.texts[0].get_text()
    assert near.get_xlim()[0] < 0 and fit.plot(reference=0).axes[0].get_xlim()[0] < 0


@pytest.mark.parametrize("distance", ["linear", "raking"])
def test_a_household_keeps_one_factor_and_the_totals_hold(people, distance):
    people["home"], totals = people.index // 4 % 10, {"g": dict.fromkeys("abcd", 9e6), "age": 1.8e9}
    design = SurveyDesign(people, "w", strata="h", psu="psu")
    with pytest.warns(SvyeffWarning, match="labels that occur in several PSUs"):
        shared = design.calibrate(totals, distance, within="home")
    factors = (shared.weights / people["w"]).groupby(people.index // 4)
    assert factors.std().max() < 1e-12 and factors.mean().nunique() > 250
    for each in (shared, shared.as_replicate()):
        fit = svytotal_eff("~ g + age", each, method="ht")
        assert_allclose(fit.params, [9e6] * 4 + [1.8e9])
        assert (fit.bse < 1e-6 * fit.params).all()
    linearized, replicated = (
        svymean_eff("y", d, method="ht").bse for d in (shared, shared.as_replicate())
    )
    assert_allclose(linearized, replicated, 0.05)
    assert "one factor for each home" in str(svymean_eff("y", shared))
    with pytest.warns(SvyeffWarning, match="the design has none"):
        SurveyDesign(people, "w").calibrate(totals, within=people.index // 4)
