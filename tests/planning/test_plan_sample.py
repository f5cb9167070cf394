"""`plan_sample`, against closed forms and against the samples that it draws."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import svyeff
from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, plan_sample, svyglm_eff, svymean_eff


def population(size=4000, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.normal(size=size), "z": rng.normal(size=size)})
    d["g"] = rng.choice(list("abc"), size, p=[0.6, 0.3, 0.1])
    d["y"] = 1 + d["x"] + 2 * d["z"] + rng.normal(size=size)
    d["spread"] = d["g"].map({"a": 1.0, "b": 2.0, "c": 5.0})
    d["uneven"] = d["spread"] * rng.normal(size=size)
    d["flag"] = rng.random(size) < expit(-2 + d["x"] + d["z"])
    d["block"] = np.arange(size) // 8
    d["shared"] = rng.normal(size=size // 8)[d["block"]] + rng.normal(size=size)
    time = rng.exponential(8 * np.exp(-0.5 * d["x"] - 0.2 * d["y"]))
    return d.assign(time=np.minimum(time, 1), died=time < 1)


WHOLE = population()
FRAME = WHOLE.drop(columns=["y", "uneven", "flag", "shared"])
PILOT = population(seed=1)


def measured(drawn, column="y"):
    return drawn.assign(**{column: WHOLE[column].where(drawn["sampled"])})


def test_the_size_for_a_mean_is_the_textbooks():
    plan = plan_sample("y ~ 1", FRAME, se=0.15, pilot=PILOT, about="population")
    assert plan.n == pytest.approx(1 / (0.15**2 / 6 + 1 / 4000), rel=0.05)
    helped = plan_sample("y ~ 1", FRAME, se=0.15, pilot=PILOT, auxiliaries="~ x + z")
    assert helped.n == pytest.approx(1 / (0.15**2 - 5 / 4000), rel=0.08)
    assert "planning gains little" in str(helped.summary())


def test_it_is_the_least_size_that_reaches_every_error():
    wanted, given = {"x": 0.06, "Intercept": 0.08}, {"pilot": PILOT, "auxiliaries": "~ z"}
    plan = plan_sample("y ~ x", FRAME, se=wanted, **given)
    ratios = plan.bse / pd.Series(wanted)
    assert 0.99 < ratios.max() <= 1


def test_a_total_is_the_mean_times_each_domains_size():
    given = {"pilot": PILOT, "about": "population", "strata": "g", "by": "g"}
    total = plan_sample("uneven ~ 1", FRAME, 300, total=True, **given)
    taken, sizes = total.probs.groupby(FRAME["g"]).sum(), FRAME["g"].value_counts().sort_index()
    assert_allclose(total.bse, sizes * [1, 2, 5] * np.sqrt(1 / taken - 1 / sizes), rtol=0.1)


def test_with_nothing_to_learn_from_a_slope_wants_the_ends_and_no_error_is_invented():
    plan = plan_sample("y ~ x", FRAME, 200)
    distance = (FRAME["x"] - FRAME["x"].mean()).abs()
    best = np.maximum(distance / distance.mean(), 0.25)
    assert_allclose(plan.probs, 200 * best / best.sum(), rtol=1e-6)
    assert plan.bse.isna().all()
    assert "the same spread in every unit" in str(plan.summary())
    with pytest.raises(SvyeffError, match="se= cannot be planned for"):
        plan_sample("y ~ x", FRAME, se=0.1)


def test_strata_get_neymans_allocation_exactly_and_at_least_two():
    plan = plan_sample("uneven ~ 1", FRAME, 400, strata="g", pilot=PILOT)
    best = FRAME.groupby("g")["spread"].sum()
    counts = plan.draw(3).groupby("g")["sampled"].sum()
    assert_allclose(counts, 400 * best / best.sum(), rtol=0.06)
    assert_allclose(counts, plan.probs.groupby(FRAME["g"]).sum())
    assert (plan.probs.groupby(FRAME["g"]).nunique() == 1).all()
    with pytest.warns(SvyeffWarning, match="under 10 for each parameter"):
        few = plan_sample("uneven ~ 1", FRAME, 6, strata="g", pilot=PILOT)
    assert list(few.draw().groupby("g")["sampled"].sum()) == [2, 2, 2]


def test_probabilities_go_with_the_root_of_cost_and_keep_to_a_budget():
    plan = plan_sample("y ~ 1", FRAME, budget=500, cost="spread")
    assert np.ptp(plan.probs * np.sqrt(FRAME["spread"])) < 1e-9
    assert 497 < plan.probs @ FRAME["spread"] <= 500
    drawn = plan.draw()
    assert drawn["spread"][drawn["sampled"]].sum() == pytest.approx(500, abs=8)


def test_a_stand_in_takes_the_largest_units_with_certainty():
    rng = np.random.default_rng(0)
    firms = pd.DataFrame({"last": rng.lognormal(0, 2, 2000)})
    plan = plan_sample("sales ~ 1", firms, 200, stand_in="last")
    assert (plan.probs[firms["last"].nlargest(5).index] == 1).all()
    assert plan.probs.min() > 0.1 * 200 / 2000
    assert "taken with certainty" in str(plan.summary())


def test_focus_buys_precision_for_its_parameter():
    plans = [plan_sample("y ~ x + z", FRAME, 300, pilot=PILOT, focus=f) for f in ("x", None, "z")]
    assert plans[0].bse["x"] < plans[1].bse["x"] < plans[2].bse["x"]


def test_domains_get_about_equal_samples():
    plan = plan_sample("y ~ 1", FRAME, 300, by="g")
    assert_allclose(plan.draw().groupby("g")["sampled"].sum(), 100, atol=1)
    assert list(plan.bse.index) == ["g=a: y", "g=b: y", "g=c: y"]


def test_a_census_promises_the_regressions_own_errors():
    plan = plan_sample("flag ~ x + z", FRAME, 4000, family="binomial", pilot=WHOLE)
    fit = sm.GLM.from_formula("I(1 * flag) ~ x + z", WHOLE, family=sm.families.Binomial()).fit()
    assert_allclose(plan.bse, fit.bse, rtol=0.03)


def test_draws_are_seeded_of_fixed_size_with_the_stated_probabilities_and_spread():
    frame = FRAME[:200]
    plan = plan_sample("y ~ x", frame, 40, auxiliaries="~ z")
    draws = np.array([plan.draw(seed)["sampled"] for seed in range(1500)])
    assert (draws.sum(axis=1) == 40).all()
    assert (plan.draw(7)["sampled"] == draws[7]).all()
    p = plan.probs.to_numpy()
    assert np.abs((draws.mean(axis=0) - p) / np.sqrt(p * (1 - p) / 1500 + 1e-12)).max() < 4
    z = frame["z"].to_numpy()
    assert np.var(draws @ (z / p)) < 0.7 * (1 / p - 1) @ z**2


def test_a_later_wave_keeps_every_unit_and_its_state_survives_a_file():
    first = measured(plan_sample("y ~ x", FRAME, 100, auxiliaries="~ z").draw(1))
    study = SurveyDesign.two_phase(first, "sampled", probs="prob")
    second = plan_sample("y ~ x", study, 300, auxiliaries="~ z").draw(2)
    assert second["sampled"].sum() == 300
    assert second["sampled"][first["sampled"]].all()
    assert (second["prob"] >= first["prob"]).all()
    pd.testing.assert_series_equal(second["y"], first["y"])
    read = pd.read_csv(io.StringIO(first.to_csv(index=False)))
    again = plan_sample("y ~ x", read, 300, auxiliaries="~ z").draw(2)
    assert (again["sampled"] == second["sampled"]).all()
    assert_allclose(again["prob"], second["prob"], rtol=1e-6)


def test_a_units_own_measurement_does_not_raise_its_probability():
    first = measured(plan_sample("y ~ 1", FRAME, 60).draw(1))
    at = first["x"].where(first["sampled"]).idxmax()
    before = plan_sample("y ~ 1", first, 600, auxiliaries="~ x + z").probs
    first.loc[at, "y"] += 30
    after = plan_sample("y ~ 1", first, 600, auxiliaries="~ x + z").probs
    assert after[at] <= before[at]
    assert (after / before).max() > 2


def test_units_that_gave_no_answer_stay_drawn_and_are_adjusted_for():
    first = measured(plan_sample("y ~ x", FRAME, 150).draw(1))
    first["y"] = first["y"].mask(first.index % 5 == 0)
    with pytest.warns(SvyeffWarning, match="adjust_nonresponse"):
        plan_sample("y ~ x", first, 300)
    study = SurveyDesign.two_phase(first, "sampled", probs="prob")
    second = plan_sample("y ~ x", study.adjust_nonresponse("!is.na(y)", "~ x"), 300).draw(1)
    assert second["sampled"].sum() == 300
    assert second["sampled"][first["sampled"]].all()


CASES = {
    "response": ("y ~ x", "y", {"auxiliaries": "~ z"}),
    "logistic": ("flag ~ x", "flag", {"auxiliaries": "~ z", "family": "binomial"}),
    "covariate": ("died ~ y + x", "y", {"auxiliaries": "~ z", "family": "binomial"}),
    "cox": ("Surv(time, died) ~ y + x", "y", {"auxiliaries": "~ z"}),
    "strata": ("uneven ~ 1", "uneven", {"strata": "g"}),
    "clusters": ("shared ~ 1", "shared", {"psu": "block"}),
}


@pytest.mark.filterwarnings("ignore::svyeff.SvyeffWarning")
@pytest.mark.parametrize("case", CASES)
def test_two_waves_are_unbiased_and_keep_their_promise(case):
    formula, column, keywords = CASES[case]
    n, draws = 120 if "psu" in keywords else 450, 60

    def fit(design, **given):
        if formula.endswith("~ 1"):
            return svymean_eff(f"~ {column}", design, **given)
        if case == "cox":
            return svyeff.svycoxph_eff(formula, design, **given)
        return svyglm_eff(formula, design, keywords.get("family", "gaussian"), **given)

    truth = fit(SurveyDesign(WHOLE, np.ones(4000)), method="ht").params
    grouping = {name: keywords.get(name) for name in ("strata", "psu")}
    grouping |= {"whole_psus": "psu" in keywords, "about": "population"}
    errors, promised, stated = [], [], []
    for seed in range(draws):
        drawn = FRAME
        for size in (n // 3, n):
            plan = plan_sample(formula, drawn, size, about="population", **keywords)
            drawn = measured(plan.draw(seed), column)
        study = SurveyDesign.two_phase(drawn, "sampled", probs="prob", **grouping)
        found = fit(study, method="census", auxiliaries=keywords.get("auxiliaries"))
        errors += [found.params - truth]
        promised += [plan.bse]
        stated += [found.bse]
    spread = np.std(errors, axis=0)
    assert (np.abs(np.mean(errors, axis=0)) < 3.5 * spread / np.sqrt(draws)).all()
    assert_allclose(np.mean(promised, axis=0), np.mean(stated, axis=0), rtol=0.2)
    assert_allclose(np.mean(stated, axis=0), spread, rtol=3.5 / np.sqrt(2 * draws))


def test_the_response_and_a_covariate_may_both_be_costly():
    given = {"auxiliaries": "~ z + x", "pilot": WHOLE}
    plan = plan_sample("uneven ~ y + flag", FRAME, 4000, **given)
    fit = sm.OLS.from_formula("uneven ~ y + flag", WHOLE).fit()
    assert_allclose(plan.bse.sort_values(), fit.bse.sort_values(), rtol=0.1)
    assert list(plan_sample("uneven ~ y + x", FRAME, 300).bse.index) == ["Intercept", "x", "y"]


def test_a_weighted_pilot_counts_by_its_weights():
    kept = (PILOT["g"] == "c") | (PILOT.index % 4 == 0)
    design = SurveyDesign(PILOT[kept].assign(w=lambda d: np.where(d["g"] == "c", 1, 4)), "w")
    plan = plan_sample("uneven ~ 1", FRAME, 100, pilot=design)
    assert plan.bse.iloc[0] == pytest.approx(WHOLE["uneven"].std() / 10, rel=0.1)


def test_clusters_that_no_pilot_shows_get_no_error():
    plan = plan_sample("shared ~ 1", FRAME, 50, psu="block", pilot=PILOT.drop(columns="block"))
    assert plan.bse.isna().all()
    shares = plan.draw().groupby("block")["sampled"].mean()
    assert shares.value_counts().to_dict() == {0: 450, 1: 50}


def test_a_pilot_that_is_too_small_says_what_to_do():
    with pytest.warns(SvyeffWarning, match="has 8 complete rows, and needs 20.*frame alone"):
        plan = plan_sample("y ~ x", FRAME, 100, pilot=PILOT[:8])
    assert plan.bse.isna().all()
    assert "cannot learn" in str(plan.summary())


def test_the_callers_arrays_and_builtins_are_not_taken_for_measurements():
    y, cut_at = WHOLE["y"].to_numpy(), 0.5  # noqa: F841
    plan = plan_sample("log(abs(y)) ~ I(x > cut_at) + np.sin(pi * z) + type", FRAME, 200)
    assert "'y', 'type'" in str(plan.summary())


def test_the_frame_is_unchanged_and_its_index_kept():
    frame = FRAME.set_axis(FRAME.index[::-1] // 2)
    before = frame.copy()
    plan = plan_sample("y ~ x", frame, 100)
    drawn = pickle.loads(pickle.dumps(plan)).draw()
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(drawn.drop(columns=["sampled", "prob"]), before)
    assert plan.probs.index.equals(frame.index)


def test_the_summary_and_the_plot_show_three_choices():
    frame, pilot = (d.rename(columns={"x": "<b>"}) for d in (FRAME, PILOT))
    plan = plan_sample("y ~ `<b>`", frame, 300, pilot=pilot, auxiliaries="~ z")
    simple, helped, planned = plan.summary().to_frame().iloc[1, :3]
    assert_allclose([simple, helped], np.sqrt([5 / 300, 1 / 300 + 4 / 4000]), rtol=0.06)
    assert planned < helped
    assert "<b>" not in plan._repr_html_()
    curves = plan.plot().axes[0].lines[:3]
    at_n = [np.interp(300, *curve.get_data()) for curve in curves]
    assert_allclose(at_n, [simple, helped, planned])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "exactly one of n=, budget= and se="),
        ({"n": 5000}, "more than the frame's 4,000 rows"),
        ({"n": 4, "strata": "g"}, "the least is 6"),
        ({"budget": 100}, "needs cost="),
        ({"budget": 5, "cost": "spread", "strata": "g"}, "below the 16 that the least sample"),
        ({"n": 50, "cost": "x"}, "zero or negative"),
        ({"se": 0.001, "pilot": PILOT}, "measuring the whole frame leaves 0.03"),
        ({"se": -1}, "must be a positive number"),
        ({"n": 50, "focus": "q"}, "focus names 'q'"),
        ({"n": 50, "pilot": PILOT, "stand_in": "z"}, "not both"),
        ({"n": 50, "pilot": PILOT.drop(columns="y")}, "'y'.*the pilot"),
        ({"n": 50, "auxiliaries": "~ y"}, "is costly, but must be in the frame"),
        ({"n": 50, "psu": "block", "strata": "g"}, "lie in several strata"),
        ({"n": 50, "total": True}, "total=True is for"),
        ({"n": 50, "frame": WHOLE}, "nothing to measure"),
        ({"n": 50, "frame": FRAME.assign(prob=1)}, "which draw\\(\\) would replace"),
        ({"n": 50, "frame": FRAME.assign(x=FRAME["x"].shift())}, "'x' is missing in 1 row"),
        ({"n": 50, "frame": SurveyDesign(FRAME, "spread")}, "another survey as pilot="),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(SvyeffError, match=message):
        plan_sample("y ~ x", **{"frame": FRAME} | keywords)


def test_a_spread_in_proportion_to_size_gives_about_that_design_and_its_error():
    rng = np.random.default_rng(0)
    firms = pd.DataFrame({"size": rng.lognormal(0, 1.4, 4000)})
    pilot = firms.assign(sales=firms["size"] * rng.gamma(10, 0.1, 4000))
    given = {"total": True, "about": "population", "auxiliaries": "~ size", "pilot": pilot}
    plan = plan_sample("sales ~ 1", firms, 200, **given)
    true = 0.1 * (1 / plan.probs - 1) @ firms["size"] ** 2
    in_proportion = np.minimum(200 * firms["size"] / firms["size"].sum(), 1)
    assert plan.bse.iloc[0] == pytest.approx(np.sqrt(true), rel=0.15)
    assert true < 1.25 * 0.1 * (1 / in_proportion - 1) @ firms["size"] ** 2


@pytest.mark.parametrize("formula", ["flag ~ 1", "y ~ flag", "Surv(time, flag) ~ x"])
def test_a_pilot_with_few_events_promises_nothing(formula):
    pilot = PILOT[:300].assign(flag=np.arange(300) < 4)
    with pytest.warns(SvyeffWarning, match="'flag' has 4 rows of its rarer value"):
        assert plan_sample(formula, FRAME, 200, pilot=pilot).bse.isna().all()


def test_a_later_wave_must_keep_the_clusters_and_needs_the_measurements():
    first = plan_sample("shared ~ 1", FRAME, 30, psu="block").draw()
    with pytest.raises(SvyeffError, match="no column 'shared'. Fill it in"):
        plan_sample("shared ~ 1", first, 60, psu="block")
    with pytest.raises(SvyeffError, match="drew whole groups of 'block'"):
        plan_sample("shared ~ 1", measured(first, "shared"), 600)


def test_a_drawn_table_is_a_weighted_pilot():
    drawn = measured(plan_sample("uneven ~ 1", FRAME, 600, by="g").draw(), "uneven")
    plan = plan_sample("uneven ~ 1", FRAME, 100, pilot=drawn)
    assert plan.bse.iloc[0] == pytest.approx(WHOLE["uneven"].std() / 10, rel=0.1)


def test_a_design_of_whole_clusters_passes_them_on_and_one_without_is_refused():
    first = measured(plan_sample("shared ~ 1", FRAME, 30, psu="block").draw(), "shared")
    study = SurveyDesign.two_phase(first, "sampled", probs="prob", psu="block", whole_psus=True)
    assert "whole_psus=True" in str(plan_sample("shared ~ 1", study, 60).summary())
    with pytest.raises(SvyeffError, match="drew whole groups of 'block'"):
        plan_sample("shared ~ 1", SurveyDesign.two_phase(first, "sampled", probs="prob"), 600)


@pytest.mark.parametrize(
    ("formula", "keywords"), [("y ~ 1", {"by": "g"}), ("y ~ 1", {"strata": "g"}), ("z ~ k", {})]
)
def test_a_group_that_the_pilot_barely_has_is_named(formula, keywords):
    pilot = pd.concat([PILOT[PILOT["g"] != "c"][:200], PILOT[PILOT["g"] == "c"][:1]])
    with pytest.warns(SvyeffWarning, match="under 10 rows of 'c' in the pilot"):
        plan_sample(formula, FRAME, 300, pilot=pilot.assign(k=pilot["g"]), **keywords)


def test_a_stand_in_whose_errors_do_not_persist_keeps_its_promise():
    frame = FRAME.assign(last=PILOT["y"] - PILOT["y"].mean())
    plan = plan_sample("y ~ 1", frame, 200, stand_in="last", about="population")
    true = np.sqrt(6 * (1 / plan.probs - 1).sum()) / 4000
    assert plan.bse.iloc[0] == pytest.approx(true, rel=0.05)


@pytest.mark.parametrize("key", ["flag", "number", "share", "code"])
def test_a_folders_keys_plan_as_the_columns_that_they_were(tmp_path, key):
    rng = np.random.default_rng(0)
    step = rng.integers(3, size=3000)
    frame = pd.DataFrame(
        {"flag": step > 1, "number": step, "share": step + 0.5, "code": [f"0{j}" for j in step]}
    )
    frame = frame[[key]].assign(x=rng.normal(size=3000))
    pilot = frame[:300].assign(y=step[:300] + rng.normal(size=300) * (1 + step[:300]))
    frame = frame.sort_values(key, kind="stable", ignore_index=True)
    frame.to_parquet(tmp_path / "frame", partition_cols=[key])
    for given in ({"pilot": pilot, "se": 0.2}, {"n": 100}):
        held, stored = (
            plan_sample(f"y ~ x + {key}", each, **given) for each in (frame, tmp_path / "frame")
        )
        assert_allclose(stored.probs, held.probs)
        assert stored.draw()[key].tolist() == frame[key].tolist()


def test_a_pilot_must_be_coded_as_the_frame_is():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": rng.choice(list("abc"), 2000), "flag": rng.random(2000) < 0.3})
    pilot = frame[:300].assign(y=rng.normal(size=300))
    for changed in (
        pilot.assign(g=pilot["g"].str.upper()),
        pilot.assign(flag=pilot["flag"].astype(str)),
        pilot.assign(flag=pilot["flag"] + 1),
    ):
        with pytest.raises(SvyeffError, match="same type and coding"):
            plan_sample("y ~ 1", frame, 100, auxiliaries="~ g + flag", pilot=changed)
    with pytest.raises(SvyeffError, match="level 'c' in the pilot, but not in the frame"):
        plan_sample("y ~ g", frame[frame["g"] != "c"], 100, pilot=pilot)
    with pytest.warns(SvyeffWarning, match="no row with the level 'c'"):
        plan_sample("y ~ g", frame, 100, pilot=pilot[pilot["g"] != "c"])


@pytest.mark.parametrize("follow_up", [0.3, 5, 7])
def test_a_cox_plan_for_a_costly_outcome_promises_what_its_events_give(follow_up):
    """For two equal groups with one hazard, the variance is 4 over the number of events."""
    rng = np.random.default_rng(0)
    frame, times = pd.DataFrame({"g": np.arange(20_000) % 2}), rng.exponential(size=2000)
    pilot = frame[:2000].assign(t=np.minimum(times, follow_up), e=times < follow_up)
    plan = plan_sample("Surv(t, e) ~ g", frame, 200, pilot=pilot)
    assert_allclose(plan.bse["g"], np.sqrt(4 / (200 * pilot["e"].mean())), 0.05)
    with pytest.warns(SvyeffWarning, match="from 1 to 1 in the pilot"):
        plan_sample("t ~ g", frame, 200, pilot=pilot[pilot["g"] == 1])


def lifetimes(size, seed, effect):
    """The strata differ in their hazards, and in x."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"site": rng.integers(3, size=size), "sex": rng.integers(2, size=size)})
    d["x"] = 2 * d["site"] + rng.normal(size=size)
    life = rng.exponential(np.exp(-effect * (d["x"] - 2 * d["site"]) - d["site"] / 2))
    return d.assign(t=np.minimum(life, 1), e=life < 1)


@pytest.mark.parametrize("effect", [0.3, 1.5])
@pytest.mark.parametrize("by", [None, "sex"])
def test_a_cox_census_promises_the_stratified_fits_own_errors(effect, by):
    whole, formula = lifetimes(4000, 0, effect), "Surv(t, e) ~ x + strata(site)"
    frame = whole.drop(columns=["t", "e"])
    plan = plan_sample(formula, frame, 4000, pilot=lifetimes(4000, 1, effect), by=by)
    fit = svyeff.svycoxph_eff(formula, SurveyDesign(whole, 1.0), method="ht", by=by)
    assert_allclose(plan.bse, fit.bse, 0.15)


def test_a_cox_plan_still_wants_those_who_are_sure_to_be_censored():
    """Their times vary as the others' do, though their events are known."""
    whole = lifetimes(4000, 0, 0).assign(reported=lambda d: d["e"])
    frame = whole.drop(columns=["t", "e"])
    plan = plan_sample("Surv(t, e) ~ sex", frame, 400, auxiliaries="~ reported", pilot=whole)
    assert_allclose(plan.draw()["prob"].groupby(frame["reported"]).mean(), 0.1, 0.1)


def test_a_cox_plan_refuses_what_its_strata_absorb_and_too_many_of_them():
    whole = lifetimes(2000, 0, 0.3).assign(size=lambda d: d["site"] ** 2, ward=np.arange(2000) // 9)
    frame = whole.drop(columns="x")
    with pytest.raises(SvyeffError, match="No sample can estimate .*'size'"):
        plan_sample("Surv(t, e) ~ x + size + strata(site)", frame, 200, pilot=whole)
    with pytest.raises(SvyeffError, match="at most 100 strata"):
        plan_sample("Surv(t, e) ~ x + strata(ward)", frame, 200, pilot=whole)
