"""Tests of groups and tables, agreement, and their pooling."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.inter_rater import cohens_kappa

from svyeff import (
    SurveyDesign,
    SvyeffError,
    SvyeffWarning,
    describe,
    pool,
    svycdf_eff,
    svyglm_eff,
    svymean_eff,
    svyquantile_eff,
    svyranktest_eff,
    svytable_eff,
    svyvar_eff,
)


def clustered(data):
    return SurveyDesign(data, "w", strata="h", psu="psu")


def test_two_groups_of_independent_rows_get_about_welchs_test():
    rng = np.random.default_rng(0)
    few, many = rng.normal(1, 3, 8), rng.normal(size=60)
    data = pd.DataFrame({"y": [*few, *many], "g": [0] * 8 + [1] * 60, "w": 1e3})
    test = svymean_eff("~ y", SurveyDesign(data, "w", strata="g"), by="g").test()
    welch = stats.ttest_ind(few, many, equal_var=False)
    assert_allclose([test.statistic, test.df_denom], [welch.statistic**2, welch.df], 0.02)


def test_equal_slopes_are_an_interaction(people):
    design = clustered(people)
    test = svyglm_eff("y ~ age", design, method="ht", by="g").test("age")
    crossed = svyglm_eff("y ~ age * g", design, method="ht").wald_test_terms().table.iloc[-1]
    assert_allclose([test.statistic, test.pvalue], crossed[["statistic", "pvalue"]])


def test_a_group_without_an_estimate_is_left_out_aloud_and_constants_have_no_test(people):
    gappy = clustered(people.assign(y=people["y"].where(people["g"] != "a")))
    with pytest.warns(SvyeffWarning, match="Left out of the test.*'g=a'"):
        test = svymean_eff("~ y", gappy, by="g").test()
    assert_allclose(test.pvalue, svymean_eff("~ y", gappy.subset("g != 'a'"), by="g").test().pvalue)
    steps = clustered(
        people.assign(y=np.where(people["g"] == "a", people["y"], 1 + (people["g"] == "b")))
    )
    for fit in (svymean_eff("~ y", steps, by="g"), svymean_eff("~ y", clustered(people), by="psu")):
        with pytest.warns(SvyeffWarning, match="The test is NaN"):
            assert np.isnan(fit.test().pvalue)
    with pytest.raises(SvyeffError, match="must name some of 'y'"):
        svymean_eff("~ y", gappy, by="g").test("z")
    assert svyquantile_eff("~ y", clustered(people), 0.5, by="g").test().df_num == 3


@given(st.integers(0, 999))
def test_ranks_do_not_depend_on_the_scale_or_the_rows_order(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"y": rng.integers(5, size=40), "g": [0, 1] * 20, "w": rng.uniform(1, 9, 40)}
    )
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["y"] ** 2, "D")
    data["grade"] = pd.Categorical.from_codes(data["y"], list("vwxab"), ordered=True)
    first = svyranktest_eff("y ~ g", SurveyDesign(data, "w"))
    shuffled = SurveyDesign(data.sample(frac=1, random_state=seed), "w")
    for name in ("exp(y)", "day", "grade"):
        assert_allclose(
            svyranktest_eff(f"{name} ~ g", shuffled).statistic, first.statistic, atol=1e-9
        )
    assert_allclose(svyranktest_eff("I(-y) ~ g", shuffled).statistic, -first.statistic, atol=1e-9)


def test_a_rank_test_says_what_it_drops_and_refuses(people):
    design = clustered(people.assign(y=people["y"].where(people["age"] > 25)))
    with pytest.warns(SvyeffWarning, match="Dropped") as heard:
        test = svyranktest_eff("y ~ g", design)
    assert len(heard) == 1 and "Dropped" in str(test)
    assert_allclose(test.pvalue, svyranktest_eff("y ~ g", design.subset("age > 25")).pvalue)
    for formula, words in (
        ("g ~ b", "no order"),
        ("~ y", "'y ~ g'"),
        ("y ~ I(age > 0)", "two or more"),
    ):
        with pytest.raises(SvyeffError, match=words):
            svyranktest_eff(formula, design)


def test_goodness_of_fit_is_pearsons_for_a_simple_sample():
    counts, shares = [250, 340, 410], [0.27, 0.33, 0.4]
    table = svytable_eff(
        "~ g", SurveyDesign({"g": np.repeat(list("abc"), counts), "w": [50] * 1000}, "w")
    )
    assert_allclose(
        table.test(shares=shares).pvalue,
        stats.chisquare(counts, np.multiply(shares, 1000)).pvalue,
        0.06,
    )
    with pytest.warns(SvyeffWarning, match="No row has the level 'd'"):
        assert table.test(shares={"a": 25, "b": 34, "c": 41, "d": 5}).pvalue < 1e-6
    for given_shares, words in (({"a": 1, "b": 1}, "lacks the level 'c'"), ([1, 0, 1], "positive")):
        with pytest.raises(SvyeffError, match=words):
            table.test(shares=given_shares)


@pytest.mark.parametrize("weights", [None, "linear", "quadratic"])
def test_kappa_is_statsmodels_even_if_a_rater_lacks_a_level(weights):
    counts = np.array([[30, 9, 0, 2], [8, 25, 0, 5], [3, 12, 0, 9], [1, 4, 0, 22]])
    first, second = (np.repeat(at.ravel(), counts.ravel()) for at in np.indices((4, 4)))
    design = SurveyDesign({"a": first, "b": second, "w": [7] * 130}, "w")
    found = svytable_eff("~ a + b", design, "row", method="ht").kappa(weights)
    expected = cohens_kappa(counts, wt=weights)
    assert_allclose(found.params, expected.kappa)
    assert_allclose(found.bse**2 * 129 / 130, expected.var_kappa)


def test_weighted_kappa_keeps_to_the_declared_scale():
    counts = np.array([[30, 9, 0, 2], [8, 25, 0, 5], [0, 0, 0, 0], [1, 4, 0, 22]])
    codes = [np.repeat(at.ravel(), counts.ravel()) for at in np.indices((4, 4))]
    words = ["none", "mild", "moderate", "severe"]

    def kappa(coded):
        design = SurveyDesign({"a": coded(codes[0]), "b": coded(codes[1]), "w": [7] * 106}, "w")
        return svytable_eff("~ a + b", design).kappa("quadratic").params

    for coded in (lambda c: 10 * c, lambda c: pd.Categorical.from_codes(c, words, ordered=True)):
        assert_allclose(kappa(coded), cohens_kappa(counts, wt="quadratic").kappa)
    with pytest.raises(SvyeffError, match="needs one order"):
        kappa(np.array(words).take)


def test_tables_in_domains_compare_shares_and_never_counts(people):
    design = clustered(people)
    for normalize in (None, "row"):
        with pytest.raises(SvyeffError, match="normalize='cell'"):
            svytable_eff("~ g + b", design, normalize, by="age > 40").test()
    test = svytable_eff("~ g", design, "cell", by="b").test()
    assert_allclose(svymean_eff("~ g + y", design, by="b").test("g").pvalue, test.pvalue)


def test_agreement_has_the_errors_of_its_replicates_in_each_domain(people):
    people = people.assign(z=people["y"] + people["k"], c=(people["b"] + (people["k"] > 3)) % 2)
    design = clustered(people)

    def by_hand(data, w):
        v = np.cov(data[["y", "z", "age"]].T, aweights=w)
        return [v[0, 1] / np.sqrt(v[0, 0] * v[1, 1]), 1.5 * (1 - np.trace(v) / v.sum())]

    expected = design.subset("g == 'b'").as_replicate().with_replicates(by_hand)
    moments = svyvar_eff("~ y + z + age", design, by="g", method="ht")
    found = pd.concat([moments.corr().tidy(), moments.alpha().tidy()]).loc[
        ["g=b: y:z", "g=b: alpha"]
    ]
    assert_allclose(found["estimate"], expected.params)
    assert_allclose(found["std_error"], expected.bse, 0.03)
    tables = svytable_eff("~ b + c", design, by="g")
    assert_allclose(tables.kappa().bse["g=b: kappa"], tables["b"].kappa().bse, 1e-3)
    assert len(tables.kappa().pairwise().params) == 6


def test_agreement_keeps_its_range_and_refuses_by_name(people):
    near = SurveyDesign(people.head(8).assign(z=lambda d: d["y"] + d["k"] / 2, one=1.0), "w")
    moments = svyvar_eff("~ y + z", near)
    assert moments.corr().conf_int().iloc[0, 1] < 1 and moments.alpha().conf_int().iloc[0, 1] < 1
    with pytest.warns(SvyeffWarning, match="'z:one' is NaN"):
        assert svyvar_eff("~ y + z + one", near).corr().params.notna().tolist() == [
            True,
            False,
            False,
        ]
    with pytest.warns(SvyeffWarning, match="a sum is constant"):
        assert svyvar_eff("~ y + z + I(100 - y - z)", near).alpha().params.isna().all()
    with pytest.raises(SvyeffError, match="two or more variables"):
        svyvar_eff("~ y", near).corr()
    with pytest.raises(SvyeffError, match="share no level"):
        svytable_eff("~ g + b", clustered(people)).kappa()
    with pytest.raises(SvyeffError, match="svyvar_eff"):
        svymean_eff("~ y", clustered(people), by="g").alpha()


def test_a_distribution_function_is_the_means_of_its_indicators(data, known):
    design, cuts = SurveyDesign(data, "w", **known), [2.5, -1, 0.5]
    function = pickle.loads(pickle.dumps(svycdf_eff("~ y", design, by="g")))
    means = svymean_eff("~ I(y <= 2.5) + I(y <= -1) + I(y <= 0.5)", design, by="g")
    assert_allclose(function.at(cuts).ht.cov_params(), means.ht.cov_params(), atol=1e-15)
    assert_allclose(
        function.at(2.5).conf_int(), svymean_eff("~ I(y <= 2.5)", design, by="g").conf_int(), 1e-3
    )
    assert list(function.at(cuts).params.index[:2]) == ["g=a: F(2.5)", "g=a: F(-1)"]
    assert len(function.plot().axes[0].lines) == 3 and "F(" in str(function)
    with pytest.raises(SvyeffError, match="one or more numbers"):
        function.at("2")


def test_a_distribution_function_gains_from_a_frame(data, population):
    shares = svycdf_eff("y ~ x", SurveyDesign(data, "w", population=population)).at([0, 1, 2])
    assert (shares.efficiency > 1.1).all() and shares.params.is_monotonic_increasing


@pytest.fixture
def imputed(people):
    rng = np.random.default_rng(0)
    lost = rng.random(len(people)) < 0.3
    redrawn = (
        {name: people[name].mask(lost, rng.permutation(people[name])) for name in "ybg"}
        for _ in range(6)
    )
    return [clustered(people.assign(**columns)) for columns in redrawn]


def test_a_pooled_test_of_two_groups_is_the_pooled_contrast(imputed):
    fits = [svymean_eff("~ y", design, by="I(age > 50)", method="ht") for design in imputed]
    test, contrast = pool(fits).test(), pool(fits, df=14).pairwise()
    assert_allclose(
        [test.statistic, test.df_denom], [contrast.tvalues.iloc[0] ** 2, contrast.df.iloc[0]]
    )
    assert pool([fit.test() for fit in fits]) == test


def test_tests_of_other_estimates_are_not_pooled(imputed):
    design = imputed[0].assign(pv1="y", pv2="y + 1")
    means, functions = (
        svymean_eff("~ y + pv1 + pv2", design, by="g"),
        svycdf_eff("~ y", design, by="g"),
    )
    assert_allclose(
        pool([means.test("pv1"), means.test("pv2")]).pvalue, means.test("y").pvalue, 0.2
    )
    for tests in (
        [means.test("y"), means.test("pv1")],
        [svyquantile_eff("~ y", design, share, by="g").test() for share in (0.3, 0.7)],
        [functions.at(value).test() for value in design.data["y"].quantile([0.3, 0.7])],
    ):
        with pytest.raises(SvyeffError, match="differ in more than their imputations"):
            pool(tests)


def test_weighted_kappas_on_other_scales_warn_when_pooled():
    ratings = pd.DataFrame(np.random.default_rng(0).choice([1, 2, 4], (90, 2)), columns=["a", "b"])
    scales = (pd.CategoricalDtype(levels, ordered=True) for levels in ([1, 2, 4], [1, 2, 3, 4]))
    tables = [svytable_eff("~ a + b", SurveyDesign(ratings.astype(own), 9.0)) for own in scales]
    with pytest.warns(SvyeffWarning, match="'1, 2, 4', '1, 2, 3, 4'"):
        pool([table.kappa("linear") for table in tables])


@pytest.mark.parametrize("by", [None, "I(age > 50)"])
def test_kappas_of_other_methods_warn_when_pooled(imputed, by):
    design = imputed[0].assign(first="y > 25", second="age > 40")
    tables = (
        svytable_eff("~ first + second", design, method=m, by=by) for m in ("ht", "unweighted")
    )
    with pytest.warns(SvyeffWarning, match="'ht', 'unweighted'"):
        pool([table.kappa() for table in tables])


def test_a_pooled_table_pays_for_what_was_imputed(imputed):
    tables = [svytable_eff("~ g + b", design) for design in imputed]
    alone, same = tables[0].test(), pool([tables[0]] * 3).test()
    assert_allclose([same.statistic, same.pvalue], [alone.statistic, alone.pvalue], 0.02)
    test = pool(tables).test()
    assert (
        test.statistic < np.mean([t.test().statistic for t in tables])
        and test.df_denom < alone.df_denom
    )
    with pytest.raises(SvyeffError, match="differ in their kind"):
        pool([alone, tables[1].test("Wald")])
    with pytest.raises(SvyeffError, match="differ in more than"):
        pool([svytable_eff("~ b", imputed[0]).test(shares=[1, odds]) for odds in (1, 2)])
    with pytest.raises(SvyeffError, match="differ in more than"):
        pool([svyranktest_eff(f"{name} ~ b", imputed[0]) for name in "yk"])
    with pytest.raises(SvyeffError, match="pooled already"):
        pool([test, test])


def test_a_pooled_table_one_has_the_pooled_estimates_and_tests(imputed):
    tables = [
        describe(d, ["y", "b", "k"], by="g", medians="k", spread="ci", smd=True) for d in imputed
    ]
    found = pickle.loads(pickle.dumps(pool(tables))).to_frame().set_index(["variable", "group"])
    for name in "yb":
        means = pool([svymean_eff(name, design, by="g") for design in imputed])
        expected = means.tidy().loc[f"g=c: {name}", ["estimate", "std_error", "conf_low"]]
        assert_allclose(
            found.loc[(name, "c"), expected.index].astype(float), expected.astype(float)
        )
        assert_allclose(found.loc[(name, "c"), "p_value"], means.test().pvalue, 0.05)
    ranks = pool([svyranktest_eff("k ~ g", design) for design in imputed])
    assert_allclose(found.loc[("k", "c"), "p_value"], ranks.pvalue)
    for other in (describe(imputed[1], ["k"]), describe(imputed[1].subset("b == 1"), ["y"])):
        with pytest.raises(SvyeffError, match="same call of describe"):
            pool([describe(imputed[0], ["y"]), other])
    plausible = imputed[0].assign(pv1="y", pv2="y + k")
    table = pool([describe(plausible, name, by="g") for name in ("pv1", "pv2")]).to_frame()
    assert set(table["variable"]) == {"pv"} and table["p_value"].notna().all()


def test_standardized_differences_have_their_textbook_forms(people):
    people = people.assign(w=1e3, old=people["age"] > 50)
    found = describe(SurveyDesign(people, "w"), ["y", "b", "g"], by="old", smd=True)
    smd, groups = found.to_frame().groupby("variable")["smd"].first(), people.groupby("old")
    assert_allclose(
        smd["y"], abs(groups["y"].mean().diff().iloc[1]) / np.sqrt(groups["y"].var().mean())
    )
    p = groups["b"].mean()
    assert_allclose(smd["b"], abs(p.diff().iloc[1]) / np.sqrt((p * (1 - p)).mean()))
    shares = pd.crosstab(people["old"], people["g"], normalize="index").to_numpy()[:, 1:]
    spread, gap = sum(np.diag(p) - np.outer(p, p) for p in shares) / 2, shares[1] - shares[0]
    assert_allclose(smd["g"], np.sqrt(gap @ np.linalg.solve(spread, gap)))
    assert list(found.to_frame(formatted=True))[-2:] == ["p", "SMD"]
    with pytest.raises(SvyeffError, match="Give by="):
        describe(clustered(people), ["y"], smd=True)


def test_row_percentages_and_dates(people):
    people["seen"] = pd.Timestamp("2021-03-01", tz="Asia/Tokyo") + pd.to_timedelta(
        people["age"], "D"
    )
    people["waited"] = pd.to_timedelta(people["age"] * 12, "h")
    design = clustered(people.assign(old=np.where(people["age"] > 50, "old", "young")))
    found = describe(design, ["g", "b", "seen", "waited"], by="old", percent="row")
    table = found.to_frame().set_index(["variable", "level", "group"])["estimate"]
    assert_allclose(
        table["g", "c", "old"], svymean_eff("~ old", design.subset("g == 'c'")).params.iloc[0]
    )
    assert_allclose(
        table["b", "", "young"], svymean_eff("~ old", design.subset("b == 1")).params.iloc[1]
    )
    assert_allclose(table["waited", "", "Overall"], svymean_eff("~ age", design).params / 2)
    middle = pd.Timestamp("2021-03-01") + pd.Timedelta(
        days=svyquantile_eff("~ age", design, 0.5).params.iloc[0]
    )
    shown = found.to_frame(formatted=True)["Overall"]
    assert shown["seen, median (Q1, Q3)"].startswith(str(middle.date())) and shown["  c"].endswith(
        "(100.0)"
    )


def test_row_percentages_from_a_frame_have_their_own_tables_test_and_difference(data, population):
    design = SurveyDesign(data, "w", population=population)
    found = describe(design, ["b"], by="age > 50", percent="row", smd=True, auxiliaries="~ x")
    table = svytable_eff("~ b + I(age > 50)", design, "column", auxiliaries="~ x")
    p = table.to_frame().loc[1]
    expected = [table.test().pvalue, abs(p.diff().iloc[1]) / np.sqrt((p * (1 - p)).mean())]
    assert_allclose(found.to_frame()[["p_value", "smd"]].iloc[0], expected)


def test_groups_may_be_plausible_values_and_bins_have_an_order(people):
    design = clustered(people).assign(pv1="y", pv2="y + k / 4")
    fits = [svymean_eff("~ age", design, by=f"I(pv{j} > 25)") for j in (1, 2)]
    assert pool(fits).test().df_num == 1
    assert pool([svytable_eff(f"~ g + I(pv{j} > 25)", design) for j in (1, 2)]).test().pvalue > 0.01
    design = design.assign(a="4 * b + (k > 3)", c="4 * b + (k > 2)")  # so 2 and 3 never occur
    binned = svytable_eff("~ cut(a, seq(-1, 5, 1)) + cut(c, seq(-1, 5, 1))", design).kappa("linear")
    assert_allclose(binned.params, svytable_eff("~ a + c", design).kappa("linear").params)
