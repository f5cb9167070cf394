import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from svyeff import (
    SurveyDesign,
    SvyeffError,
    SvyeffWarning,
    svyglm_eff,
    svymean_eff,
    svymle_eff,
    svytotal_eff,
)

SEX, AREA = {"F": 3300, "M": 2900}, {"a": 2100, "b": 2400, "c": 1700}
CROSS = pd.DataFrame(
    [[1100, 1300, 900], [1000, 1100, 800]],
    pd.Index(["F", "M"], name="sex"),
    pd.Index(list("abc"), name="area"),
)
LONG = CROSS.stack().rename("Freq").reset_index()


@pytest.fixture
def design(households):
    return SurveyDesign(households, "w", strata="h", psu="psu")


def sums(design, by):
    return design.weights.groupby([design.data[name] for name in by]).sum()


@pytest.mark.parametrize(
    "totals",
    [
        {"sex:area": CROSS.stack()},
        {"area:sex": CROSS.stack()},  # by the index's names, not its order
        {("sex", "area"): CROSS.stack().to_dict()},
        {"sex:area": CROSS.T.to_dict()},
        {"sex:area": CROSS.rename_axis(index=None, columns=None)},
        {"area:sex": CROSS},
        {"sex:area": LONG},
        {"sex:area": CROSS.stack() / 6200, "N": 6200},
        {"sex:area": CROSS.stack(), "sex": SEX},
        CROSS,
        CROSS.stack(),
        CROSS.stack().to_frame("n"),
        LONG,
        polars.from_pandas(LONG),
        [LONG],
    ],
    ids=range(15),
)
def test_every_form_of_cells_is_post_stratification(design, households, totals):
    cells = households.groupby(["sex", "area"])["w"].transform("sum")
    known = CROSS.stack().loc[list(zip(households["sex"], households["area"], strict=True))]
    assert_allclose(design.calibrate(totals).weights, households["w"] * known.to_numpy() / cells)


@pytest.mark.parametrize(
    ("totals", "size"),
    [
        ([pd.Series(SEX).rename_axis("sex"), pd.Series(AREA).rename_axis("area")], None),
        ({"sex": pd.Series(SEX) / 6200, "area": AREA}, None),
        ({"sex": pd.Series(SEX) / 62, "area": pd.Series(AREA) / 6200}, 6200),
        ({"sex": {b"F ": 3300, "M": 2900, "X": 0}, "area": AREA}, 6200),
        (
            pd.DataFrame(
                [(v, k, n) for v, d in (("sex", SEX), ("area", AREA)) for k, n in d.items()]
            ),
            None,
        ),
    ],
    ids=range(5),
)
def test_every_form_of_margins_is_proportional_fitting(design, households, totals, size):
    w = households["w"]
    for _ in range(50):
        for name, known in (("sex", SEX), ("area", AREA)):
            w = w * households[name].map(known) / w.groupby(households[name]).transform("sum")
    assert_allclose(design.calibrate(totals, "raking", N=size).weights, w)


def test_keys_may_be_expressions_codes_and_totals_by_level(design, households):
    bands = pd.cut(households["x"], [0, 3, 50]).value_counts() * 25
    totals = {
        "cut(x, c(0, 3, 50))": bands,
        "b": {True: 2900, False: 3100},
        "h": {1.0: 1400, "2": 1600, 3: 1500, 4: 1500},
        "sex:y": {"F": 13_000, "M": 12_500},
        "k > 2": 2400,
    }
    w = design.calibrate(totals).weights
    found = [w[households["x"] <= 3].sum(), w @ households["b"], w[households["h"] == 2].sum()]
    found += [(w * households["y"])[households["sex"] == "F"].sum(), w[households["k"] > 2].sum()]
    assert_allclose(found, [bands.sort_index().iloc[0], 2900, 1600, 13_000, 2400])


@given(st.integers(0, 10**6), st.sampled_from(["linear", "raking", "logit"]), st.booleans())
def test_reachable_totals_are_met_within_the_bounds(seed, distance, bounded):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.integers(8, size=(300, 5)), columns=list("abcde"))
    data["x"], data["w"] = 2000 + rng.normal(size=300), rng.lognormal(3, 1, 300)
    other = data["w"] * rng.uniform(0.6, 1.7, 300)
    totals = {name: other.groupby(data[name]).sum() for name in "abcde"}
    totals |= {"x": other @ data["x"]} if seed % 2 else {}
    bounds = (0.58, 1.72) if bounded or distance == "logit" else None
    found = SurveyDesign(data, "w").calibrate(totals, distance, bounds)
    for name in "abcde":
        assert_allclose(sums(found, name), totals[name], 1e-8)
    assert not bounds or (found.weights / data["w"]).between(0.58 - 1e-12, 1.72 + 1e-12).all()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (({"sex": SEX, "area": AREA | {"c": 1900}},), "disagree.*'sex' is 6,200.*'area' is 6,400"),
        (({"area": {"a": 3000, "b": 3200}},), "sample has 'area=c'.*no count"),
        (({"area": AREA | {"c": 0}},), "sample has 'area=c'.*no count"),
        (({"area": AREA | {"d": 50}},), "'area=d', but no sampled row"),
        (({"area": AREA | {"Total": 6200}},), "table's own sums"),
        (({"sex": {"f": 3300, "M": 2900}},), "same labels. Did you mean 'sex=f'"),
        (({"sex": {"F": 0.5, "M": 0.5}},), "shares.*N="),
        (({"sex": {"F": 0.5, "M": 0.3}},), "sum to 0.8"),
        (({"sex": {"F": -1, "M": 7000}},), "negative"),
        (({"sex": {"F": "3,300", "M": 2900}},), "'3,300', where a number"),
        (({"sex": {"F": np.nan, "M": 2900}},), "where a number"),
        (({"sex": {"F": 3000, "F ": 300, "M": 2900}},), "sex=F twice"),
        (({"sex": 3300},), "holds labels"),
        (({"sexx": SEX},), "Did you mean 'sex'"),
        (({"gappy": 26000},), "'gappy'.*missing in.*adjust_nonresponse"),
        (({"sex": SEX, "x": 4.1},), "its mean"),
        (({"sex:area": CROSS, "sex": {"F": 3000, "M": 3200}},), "contradict"),
        (({"sex": SEX}, "logit"), "bounds must be two numbers"),
        (({"sex": SEX}, "linear", (2, 1)), "the lower first"),
        (({"sex": SEX}, "ipf"), "distance='ipf'"),
        (({"sex": {"F": 9000, "M": 2900}}, "logit", (0.5, 2)), "cannot be met.*sex=F.*a factor of"),
        (({"sex": SEX, "x": 31000}, "raking", (0.8, 1.2)), "cannot be met.*Raking without them"),
        (({"sex": SEX, "b": 6500}, "raking"), "No positive weights"),
        ((pd.DataFrame({"who": ["F"], "n": [3]}),), "DataFrame of totals needs"),
        ((6200,), "must be a dict"),
        (([{"sex": SEX}, {"sex": {"F": 4000, "M": 2900}}],), "disagree"),
        ((pd.Series({"F": 13e3, "M": 12e3}, name="x").rename_axis("sex"),), "the key 'sex:x'"),
        (({"x": pd.cut([1, 5], [0, 3, 50]).value_counts()},), "bin the column"),
        (({"sex": SEX}, "linear", (20, 50)), "factors around 1"),
    ],
)
def test_bad_totals_name_their_cause(design, given, words):
    with pytest.raises(SvyeffError, match=words):
        design.calibrate(*given)


def test_the_designs_n_must_agree_and_is_a_total(households):
    design = SurveyDesign(households, "w", N=6000)
    assert_allclose(design.calibrate({"x": 25000}).weights.sum(), 6000)
    with pytest.raises(SvyeffError, match="design's N is 6,000"):
        design.calibrate({"sex": SEX})
    shares = design.calibrate({"sex": {"F": 0.5, "M": 0.5}})
    assert_allclose(sums(shares, ["sex"]), 3000)
    assert not svymean_eff("~ y", shares, by="area").warnings + svymean_eff("~ y", shares).warnings


@pytest.mark.parametrize("totals", [{"sex": SEX, "x": 26000}, pd.Series(SEX), LONG, {"x": 3.0}])
def test_totals_given_as_a_frame_point_to_calibrate(households, totals):
    with pytest.raises(SvyeffError, match=r"calibrate\("):
        SurveyDesign(households, "w", population=totals)


def test_negative_weights_count_in_means_and_stop_regressions(design, households):
    with pytest.warns(SvyeffWarning, match="negative weight"):
        design = design.calibrate({"sex": SEX, "x": 38000})
    assert design.weights.min() < 0
    for method in ("ht", "efficient"):
        total = svytotal_eff("~ y + x", design, method=method)
        assert_allclose(total.params, [design.weights @ households["y"], 38000])
        assert total.bse["x"] < 1e-6 < total.bse["y"]
    with pytest.raises(SvyeffError, match="needs positive weights"):
        svyglm_eff("y ~ x", design)
    mended = design.trim(lower=1, strict=True)
    assert not svyglm_eff("y ~ x", mended, method="ht").warnings


def test_a_domain_is_calibrated_to_its_own_totals(design, households):
    women = design.subset("sex == 'F'").calibrate({"area": CROSS.loc["F"]}, "raking", (0.5, 9))
    assert_allclose(sums(women, ["area"]), CROSS.loc["F"])
    whole = design.calibrate(CROSS).subset("sex == 'F'")
    assert_allclose(*(svymean_eff("~ y", each, method="ht").bse for each in (women, whole)))


def test_after_two_calibrations_the_last_ones_totals_have_no_error(design):
    twice = design.calibrate({"x": 28000}).calibrate({"sex": SEX})
    assert_allclose(svytotal_eff("~ sex", twice, method="ht").bse, 0, atol=1e-8)


def test_the_covariance_between_domains_allows_for_it(design):
    design = design.calibrate({"x": 26000})
    by = svytotal_eff("~ x", design, method="ht", by="sex")
    assert by.bse.min() > 100 and by.t_test([1, 1]).bse.iloc[0] < 1e-3


@pytest.mark.parametrize("verb", [svymean_eff, svyglm_eff, svymle_eff])
@pytest.mark.parametrize("method", ["efficient", "guarded", "census"])
def test_every_method_agrees_with_a_bootstrap_that_repeats_it(
    data, population, known, verb, method
):
    bands = (population["y"] > 1).value_counts()
    design = SurveyDesign(data, "w", fixed_size=True, **known).calibrate({"y > 1": bands}, "raking")
    plain, drawn = (
        verb("y ~ x", design, method=method, cov_type=kind, replicates=60)
        for kind in ("adjusted", "bootstrap")
    )
    assert_allclose(plain.bse[:2], drawn.bse[:2], rtol=0.3)  # 60 replicates err by 9%


def test_replicates_that_lose_a_cell_are_named(households):
    households["rare"] = households["psu"] == 3
    design = SurveyDesign(households, "w", strata="h", psu="psu").as_replicate()
    design = design.calibrate({"rare": {True: 250, False: 6000}})
    with pytest.warns(SvyeffWarning, match="1 of 24 replicates cannot repeat.*rare=True"):
        assert np.isfinite(svymean_eff("~ y", design).bse["y"])
    assert design.repweights.isna().all().sum() == 1


def test_trimming_keeps_the_sum_and_strict_keeps_the_limits(design, households):
    with pytest.warns(SvyeffWarning, match="past the limits"):
        once = design.trim(upper=30)
    strict = design.trim(12, 30, strict=True)
    assert once.weights.max() > 30 and strict.weights.between(12, 30).all()
    assert_allclose([once.weights.sum(), strict.weights.sum()], households["w"].sum())
    assert SurveyDesign({"w": [0, 2, 4, 30]}, "w").trim(3, 20).weights.tolist() == [0, 3, 13, 20]


@pytest.mark.parametrize("limits", [(), (5, 2), (None, 0.99), (None, 20), (30, None), ("1", 5)])
def test_limits_that_cannot_be_met_are_refused(design, limits):
    with pytest.raises(SvyeffError, match="limit"):
        design.trim(*limits)


def test_the_summary_lists_the_steps_and_the_fit_to_each_total(design, households):
    kept = households.copy()
    chained = (
        design.adjust_nonresponse("!is.na(gappy)", "~ x")
        .calibrate({"sex": SEX, "x": 26000}, "raking")
        .trim(upper=70)
    )
    summary = pickle.loads(pickle.dumps(chained)).summary()
    assert [key for key, _ in summary.facts][2:5] == [
        "1. Nonresponse",
        "2. Calibration",
        "3. Trimming",
    ]
    table = summary.to_frame()
    assert table["total"].tolist() == [3300, 2900, 26000] and "factors" in str(summary)
    assert_allclose(table.loc["x", "now"], chained.weights @ households["x"])
    assert "then raked on 'sex', 'x', then" in str(svymean_eff("~ gappy", chained))
    pd.testing.assert_frame_equal(households, kept)
    assert_allclose(design.weights, households["w"])


def test_doubtful_totals_and_limits_warn(design):
    for step, words in [
        (lambda: design.calibrate({"sex": pd.Series(SEX) * 1000}), "weights sum to"),
        (lambda: design.subset("b == 1").calibrate({"sex": SEX}), "domain needs its own"),
        (lambda: design.trim(0.99), "nothing was trimmed"),
    ]:
        with pytest.warns(SvyeffWarning, match=words):
            step()


def test_shares_take_n_from_an_earlier_calibration(design):
    twice = design.calibrate({"sex": SEX}).calibrate({"b > 0": {"TRUE": 0.4, "FALSE": 0.6}})
    assert_allclose(sums(twice, ["b"]), [3720, 2480])
