"""N and a frame, used by the design's own variance."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from svyeff import (
    SurveyDesign,
    SvyeffError,
    SvyeffWarning,
    describe,
    svyee_eff,
    svyglm_eff,
    svymean_eff,
    svyquantile_eff,
    svyratio_eff,
    svytable_eff,
    svytotal_eff,
)
from svyeff._base import tall
from svyeff._base.facade import record_of
from svyeff._design.deviations import SamplingVariance
from svyeff.simulate import pps, stratified


def make_units(size=6000):
    """x predicts y closely and z loosely; sales follow size."""
    rng = np.random.default_rng(3)
    units = pd.DataFrame({"x": rng.normal(size=size), "size": rng.lognormal(0, 0.7, size)})
    units["y"] = 10 + units["x"] + rng.normal(0, 0.2, size)
    units["z"] = units["x"] + rng.normal(0, 0.8, size)
    units["sales"] = units["size"] * rng.normal(5, 0.3, size)
    units["band"] = pd.qcut(units["x"], 8, labels=False)
    units["g"] = rng.choice(list("abc"), size)
    units["town"] = np.arange(size) // 20
    units["answers"] = rng.random(size) < 1 / (1 + np.exp(-1 - 0.5 * units["x"]))
    return units


UNITS = make_units()
FRAME = UNITS[["z", "g", "band"]]


def simple(rng, n=400):
    return UNITS.sample(n, random_state=rng).assign(w=len(UNITS) / n, fpc=len(UNITS))


def by_band(rng, n=50):
    return stratified("band", n)(UNITS, rng).assign(fpc=len(UNITS) / 8)


def two_stages(rng, towns=120):
    taken = UNITS[UNITS["town"].isin(rng.choice(300, towns, replace=False))]
    return taken.groupby("town").sample(5, random_state=rng).assign(w=1200 / towns, M=300, K=20)


def nonresponse(design):
    return design.adjust_nonresponse("answers", "~ x")


def designs(rng, **known):
    known = known or {"population": FRAME}
    strata = SurveyDesign(by_band(rng), "w", strata="band", fpc="fpc", **known)
    plain = SurveyDesign(simple(rng), "w", fpc="fpc", **known)
    columns = strata.as_replicate("bootstrap", replicates=150).repweights
    return {
        "strata": strata,
        "stages": SurveyDesign(
            two_stages(rng).reset_index(), "w", psu=["town", "index"], fpc=["M", "K"], **known
        ),
        "calibrated": plain.calibrate({"x": UNITS["x"].sum()}),
        "raked": plain.calibrate({"band": UNITS["band"].value_counts()}, "raking"),
        "nonresponse": nonresponse(strata),
        "both": nonresponse(plain).trim(upper=40).calibrate({"x": UNITS["x"].sum()}),
        "supplied": SurveyDesign(
            strata.data, "w", repweights=columns, rep_type="bootstrap", **known
        ),
    }


DESIGNS = designs(np.random.default_rng(0))


def mse_over_ht(fit_one, truth, draws=60):
    rng = np.random.default_rng(1)
    fits = [fit_one(rng) for _ in range(draws)]
    own, ht = (sum((f.params - truth) ** 2 for f in each) for each in (fits, [f.ht for f in fits]))
    return (own / ht).max()


@pytest.mark.parametrize("name", ["strata", "stages", "calibrated", "raked", "supplied"])
def test_the_slope_is_montanaris(name):
    """From the design's covariance of HT's totals, which is tested against R's."""
    design = DESIGNS[name]
    ht = svytotal_eff("~ y + z", design, method="ht")
    covariance = ht.cov_params()
    slope = covariance.loc["y", "z"] / covariance.loc["z", "z"]
    expected = ht.params["y"] + slope * (UNITS["z"].sum() - ht.params["z"])
    fit = svytotal_eff("y ~ z", design, augmentation="regression", cov_type=ht.cov_type)
    assert_allclose(fit.params, expected)
    least = covariance.loc["y", "y"] - slope * covariance.loc["y", "z"]
    if name != "supplied":
        assert_allclose(fit.bse**2, least)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("domain", ["x > -9", "g == 'a'"])
def test_deviations_square_to_the_variance_and_have_a_transpose(name, domain):
    sampling = record_of(DESIGNS[name].subset(domain)).sampling()
    rng, variance = np.random.default_rng(0), SamplingVariance(sampling)
    values = rng.normal(1, 1, (len(sampling.w), 2)) * sampling.w[:, None]
    deviations = variance.deviations(values)
    assert_allclose(deviations.T @ deviations, sampling.variance_of_totals(values))
    other = rng.normal(size=len(deviations))
    assert_allclose(variance.transposed(other) @ values, other @ deviations)


@pytest.mark.parametrize("name", DESIGNS)
def test_what_the_frame_holds_is_exact_and_shares_add_up(name):
    design = DESIGNS[name]
    assert_allclose(svymean_eff("z ~ z + g", design).params, UNITS["z"].mean(), rtol=1e-6)
    by_g = svytotal_eff("z ~ z", design, by="g")
    assert_allclose(by_g.params, UNITS.groupby("g")["z"].sum(), rtol=1e-6)
    counts = svytable_eff("g + I(y > 10) ~ z + C(band) * g", design)
    assert_allclose(counts.params.sum(), len(UNITS))


@pytest.mark.parametrize("method", ["ht", "efficient"])
def test_a_column_far_from_zero_keeps_its_spread_beside_an_unbuilt_factor(monkeypatch, method):
    monkeypatch.setattr(tall, "MIN_CELLS", 0)
    sample = two_stages(np.random.default_rng(0), 12)
    design = SurveyDesign(sample, "w", psu="town", population=UNITS[["size", "z"]])
    fit = svymean_eff("y + I(y + 1e7) + g ~ size + z", design, method=method)
    moved = [fit.params.iloc[1] - 1e7, fit.bse.iloc[1]]
    assert_allclose(moved, [fit.params.iloc[0], fit.bse.iloc[0]], 1e-6)


@given(seed=st.integers(0, 500), towns=st.sampled_from([4, 12, 40]), shift=st.integers(-6, 6))
def test_shrunken_estimates_keep_their_invariants(seed, towns, shift):
    sample = two_stages(np.random.default_rng(seed), towns)
    design = SurveyDesign(
        sample, "w", psu="town", population=UNITS[["size", "z"]], about="population"
    )
    both = svymean_eff(f"y + I(1e{shift} * y + 3) + g ~ size + z", design)
    y, moved, *shares = both.params
    assert_allclose([moved, sum(shares)], [10.0**shift * y + 3, 1])
    alone = svymean_eff("y ~ size + z", design)
    assert_allclose([alone.params.iloc[0], alone.bse.iloc[0]], [y, both.bse.iloc[0]], rtol=1e-4)
    assert np.linalg.eigvalsh(both.cov_params()).min() > -1e-9 * both.bse.max() ** 2
    quantiles = svyquantile_eff("y ~ size + z", design, [0.2, 0.45, 0.5, 0.55]).params
    assert quantiles.is_monotonic_increasing
    assert quantiles.iloc[2] == svyquantile_eff("y ~ size + z", design).params.iloc[0]


@pytest.mark.parametrize(
    ("call", "truth"),
    [
        (lambda d: svymean_eff("y ~ z", d), UNITS["y"].mean()),
        (lambda d: svymean_eff("y ~ z", d, weight_model="loglinear"), UNITS["y"].mean()),
        (lambda d: svyquantile_eff("y ~ z", d, 0.3), UNITS["y"].quantile(0.3)),
        (lambda d: svyratio_eff("y ~ z", "I(0 * y + 2)", d), UNITS["y"].mean() / 2),
        (lambda d: svyee_eff(lambda t, s: s["y"] - t, d, 0, auxiliaries="~ z"), UNITS["y"].mean()),
        (lambda d: svyglm_eff("y ~ 1", d, method="census", auxiliaries="~ z"), UNITS["y"].mean()),
    ],
    ids=["mean", "integral", "quantile", "ratio", "equation", "regression"],
)
def test_an_auxiliary_does_not_undo_strata(call, truth):
    """The slope for Poisson sampling has several times HT's error here."""

    def fit(rng):
        return call(SurveyDesign(by_band(rng, 25), "w", strata="band", population=FRAME))

    assert mse_over_ht(fit, truth) < 1.2


@pytest.mark.parametrize("name", ["calibrated", "raked", "nonresponse", "both", "supplied"])
def test_an_auxiliary_does_not_undo_the_other_designs(name):
    fit = svymean_eff("y ~ z", DESIGNS[name])
    assert fit.bse.iloc[0] < 1.1 * fit.ht.bse.iloc[0]


def test_n_does_not_undo_sampling_in_proportion_to_size():
    def design(rng):
        return SurveyDesign(pps("size", 150)(UNITS, rng), "w", fixed_size=True, N=len(UNITS))

    assert mse_over_ht(lambda r: svytotal_eff("~ sales", design(r)), UNITS["sales"].sum()) < 1.15
    assert mse_over_ht(lambda r: svymean_eff("~ sales", design(r)), UNITS["sales"].mean()) < 0.05


def test_two_phases_keep_their_strata():
    chosen = UNITS.index.isin(by_band(np.random.default_rng(0)).index)
    cohort = FRAME.assign(y=UNITS["y"].where(chosen), chosen=chosen)
    fit = svymean_eff("y ~ z", SurveyDesign.two_phase(cohort, "chosen", strata="band"))
    assert fit.bse.iloc[0] < 1.05 * fit.ht.bse.iloc[0]


def test_more_controls_than_psus_neither_lose_nor_hide_their_variance():
    rng, fits = np.random.default_rng(0), []
    for _ in range(150):
        design = SurveyDesign(two_stages(rng, 8), "w", psu="town", population=FRAME)
        fits.append(svymean_eff("y ~ bs(z, df=5) + g", design))
    errors = np.array([[f.params.iloc[0], f.ht.params.iloc[0]] for f in fits]) - UNITS["y"].mean()
    assert np.divide(*(errors**2).sum(axis=0)) < 1
    low, high = np.array([f.conf_int().iloc[0] for f in fits]).T
    assert ((low < UNITS["y"].mean()) & (UNITS["y"].mean() < high)).mean() > 0.95 - 3 * 0.018


def test_weights_that_hardly_vary_are_not_extrapolated():
    """Rounding gives their sum a tiny variance, which N then seems to contradict."""
    rng = np.random.default_rng(0)
    sample = simple(rng).assign(w=14.7 + rng.normal(0, 0.03, 400))
    fit = svymean_eff("~ y", SurveyDesign(sample, "w", fixed_size=True, N=len(UNITS)))
    assert abs(fit.params - fit.ht.params).iloc[0] < 0.5 * fit.ht.bse.iloc[0]


@pytest.mark.parametrize("name", ["calibrated", "both"])
@pytest.mark.parametrize("method", ["efficient", "census"])
def test_calibrated_totals_stay_exact_and_domains_add_up(name, method):
    design, total = DESIGNS[name], UNITS["x"].sum()
    whole = svytotal_eff("x + y ~ z", design, method=method)
    assert_allclose([whole.params["x"], whole.bse["x"]], [total, 0], atol=1e-5)
    parts = svytotal_eff("x + y ~ z", design, by="g", method=method)
    assert_allclose(parts.params.iloc[::2].sum(), total)
    assert (parts.bse.iloc[1::2] < parts.ht.bse.iloc[1::2] / 2).all()
    assert "add up to the calibrated total" in " ".join(str(parts).split())


def test_a_tables_cells_add_up_to_calibrated_counts_across_domains():
    parts = svytable_eff("factor(band) + I(sales > 5) ~ z", DESIGNS["raked"], by="g").params
    assert_allclose(parts.to_numpy().reshape(3, 8, 2).sum(axis=(0, 2)), len(UNITS) / 8)


def test_negative_calibrated_weights_take_a_frame():
    design = SurveyDesign(simple(np.random.default_rng(0)), "w", population=FRAME)
    design = design.calibrate({"x": 3000})
    assert design.weights.min() < 0
    assert_allclose(svytotal_eff("x ~ z", design).params, 3000)


def test_made_replicates_leave_the_estimate_and_agree_on_its_error():
    design = DESIGNS["stages"]
    plain, resampled = (svymean_eff("y ~ z", design, cov_type=c) for c in (None, "bootstrap"))
    assert_allclose(resampled.params, plain.params)
    assert_allclose(resampled.bse, plain.bse, rtol=3 / np.sqrt(2 * 200))


@pytest.mark.parametrize("method", ["efficient", "census", "guarded"])
def test_a_plain_loss_is_warned_of(method):
    """The frame is right, but x hardly varies in this sample."""
    sample = simple(np.random.default_rng(0), 40).assign(size=lambda d: 0.9 + d["size"] / 10)
    frame = pd.DataFrame({"size": np.append(np.tile(sample["size"], 149), np.full(40, 60.0))})
    design = SurveyDesign(sample, "w", population=frame)
    if method == "efficient":
        with pytest.warns(SvyeffWarning, match="standard error exceeds HT's for 'y'"):
            svymean_eff("y ~ size", design, augmentation="regression")
    fit = svymean_eff("y ~ size", design, method=method)
    assert fit.efficiency.iloc[0] > 0.8 and not fit.warnings


def test_table_one_tests_the_shares_that_it_shows():
    frame = pd.DataFrame({"sex": np.repeat(["f", "m"], 1000), "kind": ["a", "b"] * 1000})
    frame["flag"] = frame["kind"] == "a"
    counts = {("f", "a"): 70, ("f", "b"): 30, ("m", "a"): 30, ("m", "b"): 70}
    sample = pd.concat(rows.head(counts[key]) for key, rows in frame.groupby(["sex", "kind"]))
    design = SurveyDesign(sample.assign(w=10), "w", population=frame)
    table = describe(design, ["kind", "flag"], by="sex", auxiliaries="~ kind").to_frame()
    assert_allclose(table[["estimate", "p_value"]], [[0.5, 1]] * 9, atol=1e-6)
    assert (describe(design, ["kind"], by="sex", method="ht").to_frame()["p_value"] < 0.01).all()


@pytest.mark.parametrize("verb", [svymean_eff, svytotal_eff, svyquantile_eff])
def test_auxiliaries_may_be_a_keyword(verb):
    design = DESIGNS["stages"]
    assert_allclose(verb("~ y", design, auxiliaries="~ z").params, verb("y ~ z", design).params)
    with pytest.raises(SvyeffError, match="named twice"):
        verb("y ~ g", design, auxiliaries="~ z")


def with_a_test(errors):
    """A screening test that is wrong for the first units only."""
    units = UNITS.assign(test=(UNITS["x"] > 1.2) * 1)
    return units.assign(ill=np.where(units.index < errors, 1 - units["test"], units["test"]))


@pytest.mark.parametrize("verb", [svymean_eff, svytotal_eff])
def test_a_test_that_never_erred_in_the_sample_leaves_room_for_two_errors(verb):
    units = with_a_test(40)
    sample = units[40:].sample(150, random_state=0).assign(fpc=len(units))
    design = SurveyDesign(sample, fpc="fpc", population=units[["test"]])
    scale = len(units) if verb is svytotal_eff else 1
    expected = scale * np.sqrt(2 * (1 - 150 / len(units))) / 150
    assert verb("ill ~ test", design).bse.iloc[0] == pytest.approx(expected)
    with pytest.warns(SvyeffWarning, match="no width"):  # the frame has this one
        assert verb("test ~ test", design).bse.iloc[0] < 1e-9


def test_a_regression_leaves_room_for_those_errors_too():
    units = with_a_test(40)
    sample = units[40:].sample(150, random_state=0).assign(fpc=len(units))
    design = SurveyDesign(sample, fpc="fpc", population=units[["test"]])
    fit = svyglm_eff("ill ~ 1", design, "binomial", method="census", auxiliaries="~ test")
    share = units["test"].mean()
    assert fit.bse.iloc[0] == pytest.approx(np.sqrt(2) / 150 / (share * (1 - share)), rel=0.15)


@pytest.mark.parametrize("seed", range(5))
def test_counts_sum_to_the_population_in_a_sample_by_size(seed):
    sample = UNITS.sample(150, weights="size", random_state=seed)
    sample = sample.assign(w=UNITS["size"].sum() / sample["size"] / 150)
    design = SurveyDesign(sample, "w", fixed_size=True, N=len(UNITS))
    for fit in svytotal_eff("~ g", design), svytable_eff("~ g + answers", design):
        assert fit.params.sum() == pytest.approx(len(UNITS))


def test_levels_that_no_sampled_town_has_count_as_average():
    units = UNITS.assign(region=(UNITS["town"] % 3).map(dict(enumerate("abc"))))
    sample = units[units["region"] != "c"].sample(400, random_state=0)
    sample = sample.assign(y=sample["y"] + 9 * (sample["region"] == "a"), fpc=len(units))
    design = SurveyDesign(sample, fpc="fpc", population=units[["region"]])
    with pytest.warns(SvyeffWarning, match="count as average"):
        fit = svymean_eff("y ~ region", design)
    parts = [*sample.groupby("region")["y"].mean(), sample["y"].mean()]
    assert fit.params.iloc[0] == pytest.approx(np.mean(parts))


def towns(count=20):
    return UNITS[UNITS["town"] < count].assign(w=300 / count)


@pytest.mark.filterwarnings("ignore:The efficient standard error")
def test_a_doubled_size_is_doubted_among_few_equal_towns_and_doubles_the_error():
    with pytest.warns(SvyeffWarning, match="So can a wrong N"):
        design = SurveyDesign(towns(), "w", psu="town", N=2 * len(UNITS))
    fit = svytotal_eff("~ y", design)
    assert fit.bse.iloc[0] == pytest.approx(2 * fit.ht.bse.iloc[0])


def test_supplied_replicates_show_their_psus():
    made = SurveyDesign(towns(), "w", psu="town").as_replicate("bootstrap", replicates=60)
    given = SurveyDesign(
        towns().join(made.repweights), "w", repweights="^rep", rep_type="bootstrap"
    )
    found = SamplingVariance(record_of(given).whole)
    assert_allclose(found.hidden_psus, towns()["town"])
    assert found.hidden_df == pytest.approx(20)


@pytest.mark.filterwarnings("ignore:The interval for")
def test_a_calibrated_total_stays_though_the_frame_has_another():
    total = 1.05 * UNITS["size"].sum()
    design = SurveyDesign(simple(0), "w", fpc="fpc", population=UNITS[["size", "z"]])
    with pytest.warns(SvyeffWarning, match="another value than the frame has"):
        fit = svytotal_eff("size ~ size + z", design.calibrate({"size": total}))
    assert fit.params.iloc[0] == pytest.approx(total)


@pytest.mark.filterwarnings("ignore:The interval for")
def test_a_total_that_supplied_replicates_fix_has_no_error():
    made = SurveyDesign(simple(0), "w", fixed_size=True, N=len(UNITS))
    made = made.calibrate({"size": UNITS["size"].sum()}).as_replicate("bootstrap", replicates=60)
    data = simple(0).assign(w=made.weights).join(made.repweights).round(4)
    design = SurveyDesign(data, "w", repweights="^rep", rep_type="bootstrap", population=FRAME)
    assert svytotal_eff("size ~ z", design).bse.iloc[0] < 0.01


def test_what_a_frame_has_wrong_in_one_domain_stays_there():
    def totals(frame):
        design = SurveyDesign(simple(0), "w", fpc="fpc", population=frame)
        return svytotal_eff("y ~ z", design, by="g").params

    unsampled = FRAME.index.isin(FRAME.index.difference(simple(0).index)[:30])
    with pytest.warns(
        SvyeffWarning, match="In g=c: 'z' has missing values in the population frame"
    ):
        found = totals(FRAME.assign(z=FRAME["z"].mask(unsampled & (FRAME["g"] == "c"))))
    assert_allclose(found[:2], totals(FRAME)[:2])
    assert_allclose(found, totals(FRAME), 0.01)
    with pytest.warns(SvyeffWarning, match="30 units in none of these domains"):
        totals(FRAME.assign(g=FRAME["g"].mask(unsampled, "d")))


@pytest.mark.parametrize("coding", ["ill + 1", "100 * ill"])
def test_room_for_errors_does_not_depend_on_the_coding(coding):
    units = with_a_test(40).assign(code=lambda d: d.eval(coding))
    sample = units[40:].sample(150, random_state=0).assign(fpc=len(units))
    design, step = (
        SurveyDesign(sample, fpc="fpc", population=units[["test"]]),
        np.ptp(units["code"]),
    )
    fit = svyglm_eff("code ~ 1", design, method="census", auxiliaries="~ test")
    for found in fit, svymean_eff("code ~ test", design):
        assert found.bse.iloc[0] == pytest.approx(step * np.sqrt(2) / 150, rel=0.15)


def test_a_wrong_size_is_doubted_beside_calibrated_replicates():
    made = SurveyDesign(towns(), "w", psu="town").as_replicate("JK1")
    with pytest.warns(SvyeffWarning, match="So can a wrong N"):
        data = towns().join(made.repweights)
        SurveyDesign(data, "w", repweights="^rep", rep_type="JK1", N=1.1 * len(UNITS))


def test_a_size_many_of_the_designs_errors_off_is_doubted():
    data = towns().assign(w=np.random.default_rng(0).uniform(10, 20, 400))
    with pytest.warns(SvyeffWarning, match="So can a wrong N"):
        SurveyDesign(data, "w", psu="town", N=0.87 * len(UNITS))
