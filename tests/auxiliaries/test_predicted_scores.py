import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.neighbors import KNeighborsRegressor

from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, svyglm_eff, svymle_eff
from svyeff.simulate import poisson, run_study

pytestmark = pytest.mark.filterwarnings("ignore::svyeff.SvyeffWarning")


def make(size=4000):
    rng = np.random.default_rng(3)
    x, v, noise = rng.normal(size=(3, size))
    g = rng.choice(list("abc"), size)
    y = x + 0.5 * v + 0.3 * x**2 + (g == "b") + rng.normal(size=size)  # the models omit x²
    table = pd.DataFrame({"x": x, "v": v, "g": g, "y": y, "noise": noise})
    table["time"] = rng.uniform(1, 3, size)
    table["b"], table["pos"] = (y > 1) * 1, np.exp(y / 3)
    table["k"] = rng.poisson(table["time"] * np.exp(1 + y / 3))
    table["old_y"], table["old_x"] = y + rng.normal(0, 0.3, size), x + rng.normal(0, 0.3, size)
    table["old_g"] = np.where(rng.random(size) < 0.9, g, rng.choice(list("abc"), size))
    table["size"] = np.exp(0.3 * np.clip(y, -2, 3))
    table["w"] = table["size"].sum() / table["size"] / 400
    return table[rng.random(size) < 1 / table["w"]], table


SAMPLE, WHOLE = make()
census = partial(svyglm_eff, method="census")


def lacking(*names, sample=SAMPLE, whole=WHOLE, **keywords):
    return SurveyDesign(sample, "w", population=whole.drop(columns=list(names)), **keywords)


def everyones(formula, *arguments, fit=svyglm_eff):
    return fit(formula, SurveyDesign(WHOLE, np.ones(len(WHOLE))), *arguments, method="ht").params


@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ x + g", "gaussian"), ("b ~ x", "binomial"), ("k ~ x", "poisson")]
)
def test_a_frame_with_the_whole_model_gives_the_census_coefficient(formula, family):
    fit = census(formula, lacking(), family, auxiliaries="~ 1")
    assert_allclose(fit.params, everyones(formula, family), atol=1e-5)


def test_a_perfect_auxiliary_gives_the_census_coefficient():
    design = lacking("y", sample=SAMPLE.assign(copy=SAMPLE.y), whole=WHOLE.assign(copy=WHOLE.y))
    fit = census("y ~ x + v", design, auxiliaries="~ copy")
    assert_allclose(fit.params, everyones("y ~ x + v"), atol=1e-3)


@pytest.mark.parametrize("method", ["census", "guarded", "efficient"])
@pytest.mark.parametrize(
    ("fit", "formula", "family", "lacks"),
    [
        (svyglm_eff, "y ~ x + v", "gaussian", ["y"]),
        (svyglm_eff, "y ~ x * v", "gaussian", ["x"]),
        (svyglm_eff, "y ~ x + v + g", "gaussian", ["y", "x", "g"]),
        (svyglm_eff, "b ~ x + v", "binomial", ["b"]),
        (svyglm_eff, "k ~ x + v + offset(log(time))", "poisson", ["k", "time"]),
        (svymle_eff, "y ~ x + v", "normal", ["y"]),
        (svymle_eff, "y ~ x + v", "t", ["x"]),
        (svymle_eff, "pos ~ x + v", "lognormal", ["pos"]),
        (svymle_eff, "pos ~ x + v", "gamma", ["pos"]),
        (svymle_eff, "k ~ x + v", "negative_binomial", ["k"]),
    ],
)
def test_whatever_the_frame_lacks_there_is_a_gain(fit, formula, family, lacks, method):
    helpers = "~ old_y + old_x + old_g"
    found = fit(formula, lacking(*lacks), family, method=method, auxiliaries=helpers)
    assert found.efficiency["v"] > 1.3
    error = (found.model_free.params - everyones(formula, family, fit=fit)) / found.model_free.bse
    assert error[["x", "v"]].abs().max() < 3.5


def test_gains_and_coverage_hold_under_a_wrong_model_and_noise_is_nearly_free():
    fits = {
        "plain": {},
        "useless": {"auxiliaries": "~ noise + time"},
        "no y": {"auxiliaries": "~ old_y"},
        "no x": {"auxiliaries": "~ old_x", "frame_lacks": "x"},
    }
    table = run_study(
        WHOLE, poisson("size", 300), "y ~ x + v", fits, method="census", setting=1, draws=120
    ).table.xs("x", level="term")
    assert table.loc["useless", "mse"] < 1.1 * table.loc["plain", "mse"]
    assert (table.loc[["no y", "no x"], "mse_ratio"] < 0.5).all()
    assert (table["bias"].abs() < 4 * table["bias_mcse"] + 0.1 * table["sd"]).all()
    assert (table["coverage"].drop("ht") > 0.95 - 3 * 0.02).all()


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.integers(0, 99))
def test_an_auxiliarys_units_and_the_frames_order_do_not_matter(origin, unit, seed):
    def recoded(table):
        return table.assign(old_y=origin + unit * table["old_y"])

    other = lacking(
        "y", sample=recoded(SAMPLE), whole=recoded(WHOLE).sample(frac=1, random_state=seed)
    )
    fits = [census("y ~ x", design, auxiliaries="~ old_y") for design in (lacking("y"), other)]
    assert_allclose(fits[0].tidy(), fits[1].tidy(), rtol=1e-5)


def test_cells_and_parquet_give_what_rows_give(tmp_path):
    sample, whole = (t.assign(x=t.x.round(), old_y=t.old_y.round()) for t in (SAMPLE, WHOLE))
    rows = whole[["x", "old_y", "old_g"]]
    rows.to_parquet(tmp_path / "frame.parquet")
    frames = [
        {"population": rows},
        {"population": rows.value_counts().reset_index(), "population_counts": "count"},
        {"population": tmp_path / "frame.parquet"},
    ]
    first, *others = (
        census("y ~ x", SurveyDesign(sample, "w", **frame), auxiliaries="~ old_y + old_g").tidy()
        for frame in frames
    )
    for other in others:
        assert_allclose(other, first, rtol=1e-7)


def test_a_gap_in_an_auxiliary_is_a_value_like_any_other():
    def gappy(table):
        return table.assign(
            old_y=table["old_y"].where(table["noise"] < 1), old_g=table["old_g"].where(table.v < 1)
        )

    design = lacking("y", sample=gappy(SAMPLE), whole=gappy(WHOLE))
    fit = census("y ~ x", design, auxiliaries="~ bs(old_y, df=4) + old_g")
    assert fit.nobs == len(SAMPLE) and not fit.warnings
    assert fit.bse["x"] < 0.9 * census("y ~ x", design).bse["x"]


def test_a_learner_finds_a_shape_that_a_line_misses():
    def folded(table):
        return table.assign(code=(table["old_y"].round() * 3) % 7)

    design = lacking("y", sample=folded(SAMPLE), whole=folded(WHOLE))
    line = census("y ~ v", design, auxiliaries="~ code")
    forest = RandomForestRegressor(30, min_samples_leaf=5)
    learned = census("y ~ v", design, auxiliaries="~ code", auxiliary_model=forest)
    assert learned.bse["v"] < 0.85 * line.bse["v"] and not hasattr(forest, "estimators_")


def test_a_learner_that_memorises_the_sample_claims_no_gain():
    fit = census(
        "y ~ v", lacking("y"), auxiliaries="~ noise", auxiliary_model=KNeighborsRegressor(1)
    )
    assert_allclose(fit.bse, census("y ~ v", lacking("y")).bse, rtol=0.1)


def test_a_classifier_serves_for_labels_only():
    learned = partial(census, auxiliaries="~ old_y + old_g", auxiliary_model=LogisticRegression())
    assert learned("b ~ x + g", lacking("b", "g"), "binomial").efficiency["x"] > 1.5
    with pytest.raises(SvyeffError, match="classifier"):
        learned("y ~ x", lacking("y"))


@pytest.mark.parametrize("method", ["census", "guarded", "efficient"])
def test_replicates_agree_with_linearization(method):
    design = lacking("y", psu=np.arange(len(SAMPLE)) // 8)
    own, replicated = (
        svyglm_eff("y ~ x + I(x^2) + v", each, method=method, auxiliaries="~ old_y")
        for each in (design, design.as_replicate("JK1"))
    )
    assert_allclose(replicated.bse, own.bse, rtol=0.2)


def test_a_domain_is_its_own_population():
    by_group = census("y ~ x", lacking("y"), auxiliaries="~ old_y", by="g")
    alone = lacking("y", sample=SAMPLE.query("g == 'a'"), whole=WHOLE.query("g == 'a'"))
    assert_allclose(by_group["a"].params, census("y ~ x", alone, auxiliaries="~ old_y").params)


def test_a_users_mean_function_can_be_assisted():
    def line(data, a, b):
        return a + b * data["x"]

    def mean(theta, data):
        return line(data, *theta)

    own = census("y ~ x", lacking("x"), auxiliaries="~ old_x", mean=mean, start={"a": 0, "b": 1})
    assert_allclose(
        own.params, census("y ~ x", lacking("x"), auxiliaries="~ old_x").params, atol=0.02
    )


def test_a_result_pickles_without_its_frame():
    fit = svyglm_eff("y ~ x", lacking("y"), auxiliaries="~ old_y")
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_auxiliaries_that_cannot_be_used_are_never_silently_ignored():
    with pytest.warns(SvyeffWarning, match="need a population frame"):
        census("y ~ x", SurveyDesign(SAMPLE, "w"), auxiliaries="~ old_y")
    holed = SAMPLE.assign(y=SAMPLE["y"].where(SAMPLE["noise"] < 1))
    with pytest.warns(SvyeffWarning, match="falls back to N unknown"):
        census("y ~ x", lacking("y", sample=holed), auxiliaries="~ old_y")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "write auxiliaries='~ z'"),
        ({"auxiliaries": "~ old_y"}, "old_y.*an auxiliary"),
        ({"auxiliaries": "y ~ old_x"}, "must list terms"),
        ({"auxiliaries": "~ absent"}, "absent"),
        ({"auxiliaries": "~ old_x", "auxiliary_model": "forest"}, "auxiliary_model"),
        ({"auxiliaries": "~ old_x", "auxiliary_model": PoissonRegressor()}, "could not be fitted"),
        ({"auxiliaries": "~ bs(old_x, df=12) * bs(v, df=12)"}, "rows can support"),
    ],
)
def test_bad_input_says_what_to_write(keywords, message):
    with pytest.raises(SvyeffError, match=message):
        census("y ~ x", lacking("x", "old_y"), **keywords)


@pytest.mark.parametrize("levels", [4000, 1500, 300])
def test_labels_that_mostly_say_who_was_sampled_change_nothing(levels):
    sample, whole = (t.assign(code=[f"c{j % levels}" for j in t.index]) for t in (SAMPLE, WHOLE))
    design = lacking("y", sample=sample, whole=whole)
    fit, plain = (census("y ~ x", design, auxiliaries=terms) for terms in ("~ code", "~ 1"))
    assert_allclose(fit.tidy(), plain.tidy())
    assert "count as one" in " ".join(str(fit).split())


def test_a_stray_code_in_the_frame_does_little_harm():
    stray = WHOLE.assign(
        old_y=WHOLE["old_y"].mask(WHOLE.index == WHOLE.index.difference(SAMPLE.index)[0], 9999)
    )
    fit, clean = (
        census("y ~ x", lacking("y", whole=t), auxiliaries="~ old_y") for t in (stray, WHOLE)
    )
    assert (fit.efficiency > clean.efficiency / 2).all()
    assert_allclose(fit.params, clean.params, atol=clean.bse.min())


def test_a_few_gaps_in_the_frames_covariate_cost_little():
    unlucky = WHOLE.index.isin(WHOLE.index.difference(SAMPLE.index)[:3])
    holed = WHOLE.assign(pos=WHOLE["pos"].mask(unlucky))
    fit, clean = (
        census("v ~ log(pos)", lacking("v", whole=t), auxiliaries="~ old_x") for t in (holed, WHOLE)
    )
    assert_allclose(fit.bse, clean.bse, rtol=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"whole": WHOLE.assign(old_y=WHOLE.old_y.mask(WHOLE.noise > 1.3))}, "'old_y' is missing"),
        ({"sample": SAMPLE.assign(old_y=SAMPLE.old_y.mask(SAMPLE.v > 2))}, "'old_y' is missing"),
        ({"whole": WHOLE.assign(old_y=WHOLE.old_y + 0.5)}, "further from HT"),
    ],
)
def test_a_frame_that_differs_from_the_sample_is_doubted(change, message):
    with pytest.warns(SvyeffWarning, match=message):
        census("y ~ x + I(x^2) + v", lacking("y", **change), auxiliaries="~ old_y")


def test_an_undefined_auxiliary_is_named():
    with pytest.warns(SvyeffWarning, match=r"log\(old_y\) is infinite or undefined"):
        census("y ~ x", lacking("y"), auxiliaries="~ log(old_y)")
