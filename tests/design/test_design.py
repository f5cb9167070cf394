"""Designs, settings, domains and replicates."""

import pickle

import numpy as np
import pandas as pd
import pytest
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
from svyeff.datasets import load_wes, load_wes_frame


def test_the_setting_follows_from_what_is_given(data, known, setting):
    design = SurveyDesign(data, "w", **known)
    fit = svyglm_eff("y ~ x", design)
    assert design.setting == fit.setting == setting
    assert (f"Setting {setting}" if setting else "N unknown") in str(fit.summary())


def test_columns_can_be_named_in_any_way(data):
    expected = svymean_eff("~y", SurveyDesign(data, "w", strata="h", psu="area")).tidy()
    shuffled = data["w"].sample(frac=1, random_state=0)
    for design in (
        SurveyDesign(data, "~w", strata="~h", psu=["area"]),
        SurveyDesign(
            data, list(data["w"]), strata=data["h"].astype(str), psu=data["area"].to_numpy()
        ),
        SurveyDesign(data, probs=1 / data["w"], strata="h", psu="~area"),
        SurveyDesign(data, probs=[2 / data["w"], np.full(len(data), 0.5)], strata="h", psu="area"),
        SurveyDesign(data, shuffled, strata="h", psu="area"),
    ):
        assert_allclose(svymean_eff("~y", design).tidy(), expected)


@pytest.mark.parametrize(
    ("value", "message"), [(-1, "negative"), (np.nan, "missing"), (np.inf, "infinite")]
)
def test_bad_weights(data, value, message):
    data.loc[5, "w"] = value
    with pytest.raises(SvyeffError, match=f"'w'.* is {message} in 1 row \\(index 5\\)"):
        SurveyDesign(data, "w")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"weights": "ww"}, "'ww'.*Did you mean 'w'"),
        ({"weights": "g"}, "'g'.*numbers are needed"),
        ({"weights": [1, 2]}, "one value for each"),
        ({"probs": "w"}, "outside"),
        ({"weights": "w", "probs": "w"}, "not both"),
        ({"weights": "w", "N": 100}, "below the sample"),
        ({"weights": "w", "N": 9_500}, "weights sum to"),
        ({"weights": "w", "N": "many"}, "positive number"),
        ({"weights": "w", "strata": "stratum"}, "'stratum'"),
        ({"weights": "w", "fpc": 100}, "smaller than the number"),
        ({"weights": "w", "fpc": "pos"}, "sizes throughout"),
        ({"weights": "w", "fpc": ["age", "age"]}, "one per stage"),
        ({"weights": "w", "lonely_psu": "ignore"}, "lonely_psu"),
        ({"weights": "w", "population_counts": "n"}, "needs population"),
        ({"weights": "w", "repweights": ["w", "w"]}, "need rep_type"),
        ({"weights": "w", "repweights": ["w", "w"], "rep_type": "Fay"}, "needs rho"),
        ({"weights": "w", "repweights": ["w", "w"], "rep_type": "JKn"}, "needs rscales"),
        ({"weights": "w", "repweights": ["pos", "pos"], "rep_type": "BRR"}, "combined_weights"),
        ({"weights": "w", "repweights": "^rep", "rep_type": "BRR"}, "no column"),
        ({"weights": "w", "repweights": "w", "rep_type": "BRR"}, "the weights 'w' too"),
        ({"weights": "w", "rep_type": "JK1"}, "as_replicate"),
    ],
)
def test_design_mistakes(data, keywords, message):
    with pytest.raises(SvyeffError, match=message):
        SurveyDesign(data, **keywords)


def test_normalised_weights_contradict_n(data, population):
    with pytest.raises(SvyeffError, match="normalised"):
        SurveyDesign(data, data["w"] / data["w"].mean(), N=len(population))


def test_a_stratified_design_knows_n_closely():
    with pytest.raises(SvyeffError, match="weights sum to 86,514"):
        SurveyDesign(load_wes(), "weight", strata="strat", N=2 * 86_514)


def test_a_sample_that_misses_the_heaviest_rows_does_not_refute_the_frame():
    frame = pd.DataFrame({"x": np.arange(3000.0)})
    sample = frame[1000::20].assign(w=20.0, y=np.sin(frame["x"]))  # none of the lowest third
    assert svymean_eff("y ~ x", SurveyDesign(sample, "w", population=frame)).setting == 1


def test_a_lonely_psu_is_named(data):
    data.loc[0, "h"] = 9
    with pytest.raises(SvyeffError, match="Stratum 9 has only one PSU"):
        svymean_eff("~y", SurveyDesign(data, "w", strata="h"))


@pytest.mark.parametrize("fit", [svymean_eff, svyglm_eff, svymle_eff])
def test_cells_stand_for_rows(data, population, fit):
    cells = population.groupby(["g", "age"]).size().reset_index(name="units")
    by_rows = fit("y ~ g + age", SurveyDesign(data, "w", population=population))
    by_cells = fit(
        "y ~ g + age", SurveyDesign(data, "w", population=cells, population_counts="units")
    )
    assert_allclose(by_cells.tidy(), by_rows.tidy(), rtol=1e-6)


def test_calibrated_weights_leave_nothing_to_gain(data):
    design = SurveyDesign(data, "w", N=data["w"].sum())
    for fit in (svymean_eff, svyglm_eff):
        with pytest.warns(SvyeffWarning, match="nothing to gain"):
            result = fit("y ~ 1", design)
        assert_allclose(result.tidy(), fit("y ~ 1", SurveyDesign(data, "w")).tidy())


def test_dropped_rows_are_a_domain_with_n_unknown(data, known, setting):
    data.loc[::10, "y"] = np.nan
    design = SurveyDesign(data, "w", strata="h", psu="area", **known)
    with pytest.warns(SvyeffWarning) as caught:
        fit = svyglm_eff("y ~ x", design)
    domain = SurveyDesign(data, "w", strata="h", psu="area").subset(data["y"].notna())
    assert_allclose(fit.tidy(), svyglm_eff("y ~ x", domain).tidy())
    assert fit.setting is None
    assert f"{data['y'].isna().sum()} dropped" in " ".join(str(fit.summary()).split())
    assert any("falls back to N unknown" in str(w.message) for w in caught) == bool(setting)
    assert caught[0].filename == __file__
    with pytest.raises(SvyeffError, match="missing values.*'y'"):
        svyglm_eff("y ~ x", design, missing="raise")


def test_a_domain_keeps_only_the_setting_that_is_valid_for_it(data, population):
    framed = SurveyDesign(data, "w", population=population[["x", "age"]])
    cut = 40  # noqa: F841  (the query reads it)
    older = framed.subset("age >= @cut")
    alone = SurveyDesign(data.query("age >= 40"), "w", population=population.query("age >= 40"))
    assert (older.setting, older.N) == (1, alone.N)
    assert_allclose(svyglm_eff("y ~ x", older).params, svyglm_eff("y ~ x", alone).params)
    for domain in (
        framed.subset("g == 'a'"),
        framed.subset("age > age.mean()"),
        framed.subset(data["age"] >= 40),
        SurveyDesign(data, "w", N=len(population)).subset("age >= 40"),
    ):
        with pytest.warns(SvyeffWarning, match="falls back to N unknown"):
            assert svyglm_eff("y ~ x", domain).setting is domain.setting is None


def test_subsets_nest_and_leave_unknown_members_out(data):
    design = SurveyDesign(data.assign(age=data["age"].where(data.index > 4)), "w")
    with pytest.warns(SvyeffWarning, match="5 rows whose membership is unknown"):
        assert design.subset("age != 30").nobs == (data["age"][5:] != 30).sum()
    nested = design.subset("g == 'a'").subset(lambda d: d["x"] > 0)
    assert nested.nobs == len(data.query("g == 'a' and x > 0"))
    for condition, message in [("x > 99", "empty"), ("xx > 1", "'xx'"), ("x + 1", "True or False")]:
        with pytest.raises(SvyeffError, match=message):
            design.subset(condition)


@pytest.mark.parametrize("replicated", [False, True])
def test_domain_contrasts_equal_a_regression_on_the_domain(data, replicated):
    design = SurveyDesign(data, "w", strata="h", psu="area")
    design = design.as_replicate() if replicated else design
    means = svymean_eff("~y", design, by="g", method="ht")
    slope = svyglm_eff("y ~ g", design, method="ht")
    difference = means.t_test("g=b: y - g=a: y")
    assert_allclose(
        [difference.effect[0], difference.sd[0]], [slope.params.iloc[1], slope.bse.iloc[1]]
    )


def test_a_domain_of_one_row_has_an_estimate_and_no_interval(data):
    with pytest.warns(SvyeffWarning, match="no degrees of freedom"):
        means = svymean_eff("~y", SurveyDesign(data, "w"), by=data.index == 0)
    assert means.params.iloc[1] == data["y"][0]
    assert means.conf_int().isna().any(axis=1).tolist() == [False, True]


def test_by_gives_each_domains_own_fit(data, population):
    design = SurveyDesign(data, "w", population=population)
    fits = svyglm_eff("y ~ x", design, by=["g", "b"])
    assert fits.setting == 1 and len(fits.params) == 12
    assert_allclose(
        fits["a", 1].tidy(), svyglm_eff("y ~ x", design.subset("g == 'a' and b == 1")).tidy()
    )
    assert_allclose(fits.ht.params.iloc[:2], fits["a", 0].ht.params)
    by_array = svymean_eff("~ g", design, by=data["g"].to_numpy(), method="ht")
    assert_allclose(by_array.params, np.eye(3).ravel())


@pytest.mark.parametrize("kind", ["JKn", "BRR", "Fay"])
def test_made_replicates_reproduce_the_variance_of_a_total(data, kind):
    design = SurveyDesign(data.assign(half=data["h"] % 2), "w", strata="area", psu="half")
    plain = svytotal_eff("~y", design, method="ht")
    replicated = svytotal_eff("~y", design.as_replicate(kind), method="ht")
    assert (replicated.cov_type, replicated.df_resid) == ("replicate", plain.df_resid)
    assert_allclose(replicated.bse, plain.bse)


def test_replicate_weights_round_trip_as_multipliers(data):
    made = SurveyDesign(data, "w", strata="h").as_replicate("bootstrap", replicates=20)
    multipliers = made.repweights.div(data["w"], axis=0)
    supplied = SurveyDesign(
        data, "w", repweights=multipliers, rep_type="bootstrap", combined_weights=False
    )
    supplied = pickle.loads(pickle.dumps(supplied))
    assert_allclose(svyglm_eff("y ~ x", supplied).bse, svyglm_eff("y ~ x", made).bse)
    with pytest.warns(SvyeffWarning, match="ignores the replicate weights"):
        svyglm_eff("y ~ x", supplied, cov_type="adjusted")


def test_a_census_has_no_sampling_error(data):
    design = SurveyDesign(data, fpc=len(data), population=data)
    for fit in (svymean_eff, svyglm_eff, svymle_eff):
        result = fit("y ~ x", design)
        assert_allclose(result.params, result.ht.params, rtol=1e-6)
        assert_allclose(result.bse, 0, atol=1e-6)


def test_the_bundled_data_are_consistent():
    sample, frame = load_wes(), load_wes_frame()
    assert sample.groupby("strat").size().tolist() == [93, 16, 33]
    assert frame.groupby("strat").size().tolist() == [3_432, 10_718, 72_364]
    assert_allclose(sample.groupby("strat")["weight"].sum(), [3_432, 10_718, 72_364])
    fit = svymle_eff(
        "log(payroll) ~ log(employment)", SurveyDesign(sample, "weight", strata="strat")
    )
    assert (abs(fit.params - [9.745, 0.931, 0.3]) < 3 * fit.bse).all()
