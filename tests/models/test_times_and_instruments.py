"""Competing risks, tests of hazards, models of times, and instrumental variables."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from svyeff import (
    SurveyDesign,
    SvyeffError,
    SvyeffWarning,
    pool,
    svycoxph_eff,
    svyglm_eff,
    svyivreg_eff,
    svykm_eff,
    svymle_eff,
    svysurvreg_eff,
)


@pytest.fixture
def lives(outcomes):
    cause = outcomes["died"] * (1 + outcomes["id"] % 3 // 2)
    return outcomes.assign(cause=cause, fate=np.array(["alive", "heart", "other"])[cause])


def clustered(data, **keywords):
    return SurveyDesign(data, "w", strata="h", psu="psu", **keywords)


def incidence(data, w, cause, time):
    surviving, share = 1.0, 0.0
    for t in np.unique(data["time"][(data["time"] <= time) & (data["cause"] > 0)]):
        at_risk, now = w[(data["time"] >= t) & (data["entry"] < t)].sum(), data["time"] == t
        share += surviving * w[now & (data["cause"] == cause)].sum() / at_risk
        surviving *= 1 - w[now & (data["cause"] > 0)].sum() / at_risk
    return share


@pytest.mark.parametrize("cause", [1, 2])
def test_incidence_has_the_error_of_its_numerical_derivative(lives, cause):
    w = lives["w"].to_numpy()
    moves = (1e-5 * w * (lives["psu"] == psu).to_numpy() for psu in range(1, 33))
    totals = [
        (incidence(lives, w + m, cause, 6) - incidence(lives, w - m, cause, 6)) / 2e-5
        for m in moves
    ]
    design = SurveyDesign(lives, "w", psu="psu")
    found = (
        svykm_eff("Surv(entry, time, cause) ~ 1", design, censored=0).at(6).tidy().iloc[cause - 1]
    )
    assert_allclose(found["estimate"], incidence(lives, w, cause, 6))
    assert_allclose(found["std_error"], np.sqrt(32 * np.var(totals, ddof=1)), 1e-6)
    assert 0 < found["conf_low"] < found["estimate"] < found["conf_high"] < 1


def test_the_causes_add_up_to_all_events(lives):
    design, times = clustered(lives), [1, 4, 9]
    causes = svykm_eff("Surv(time, fate) ~ sex", design, censored="alive").at(4)
    either = causes.contrast("`sex=F, cause=heart: F(4)` + `sex=F, cause=other: F(4)`")
    alive = svykm_eff("Surv(time, died) ~ sex", design)
    assert_allclose(
        [1 - either.params.iloc[0], either.bse.iloc[0]], alive.tidy(4).iloc[0, 2:4].astype(float)
    )
    alone = svykm_eff("Surv(time, died) ~ sex", design, censored=0)
    assert_allclose(alone.tidy(times)["conf_low"], 1 - alive.tidy(times)["conf_high"])
    assert_allclose(alone.medians, alive.medians)
    assert "incidence" in str(alone.summary()) and len(alone.plot().axes) == 2


def test_what_is_censored_is_never_guessed_in_silence(lives):
    design = clustered(lives)
    for event in ("fate", "cause"):
        with pytest.raises(SvyeffError, match="censored="):
            svykm_eff(f"Surv(time, {event}) ~ 1", design)
    with pytest.raises(SvyeffError, match="no level of 'fate'"):
        svykm_eff("Surv(time, fate) ~ 1", design, censored="Alive")
    with pytest.warns(SvyeffWarning, match="no time is censored"):
        svykm_eff("Surv(time, fate) ~ 1", design, censored=0)
    with pytest.warns(SvyeffWarning, match="counts as censored: 'alive'"):
        curves = svykm_eff("Surv(time, factor(fate)) ~ 1", design)
    with pytest.raises(SvyeffError, match="not offered for competing risks"):
        curves.test()


def test_a_stratified_log_rank_test_adds_its_strata(lives):
    design = clustered(lives)
    by, strata = (
        svykm_eff(f"Surv(time, died) ~ area{more}", design, by=by).test()
        for more, by in (("", "sex"), (" + strata(sex)", None))
    )
    assert by == strata and by.df_num == 2 and ("Within", "sex") in by.facts
    assert svykm_eff("Surv(time, died) ~ area + sex", design).test().df_num == 5
    # A stratum whose times are all stretched gives the same comparisons.
    stretched = clustered(lives.assign(time=lives["time"] * np.where(lives["sex"] == "F", 9, 1)))
    assert_allclose(
        svykm_eff("Surv(time, died) ~ area", stretched, by="sex").test().pvalue, by.pvalue
    )
    f = svykm_eff("Surv(time, died) ~ area", design, by="sex").test("F")
    assert_allclose([f.statistic, f.df_denom], [by.statistic / 2 * 23 / 24, 23])


def test_many_ties_cost_rs_log_rank_test_its_power_and_it_says_so():
    """With one event time the test compares two shares."""
    data = pd.DataFrame({"t": 1, "g": [0] * 200 + [1] * 200, "w": 9.0})
    design = SurveyDesign(data.assign(e=np.arange(400) % 200 < 130 + 30 * data["g"]), "w")
    curves, shares = (
        svykm_eff("Surv(t, e) ~ g", design),
        svyglm_eff("I(1 * e) ~ g", design, method="ht"),
    )
    assert_allclose(curves.test("F").statistic, shares.tvalues["g"] ** 2, 1e-6)
    with pytest.warns(SvyeffWarning, match="tied times. Allowing for them, p is <0.001"):
        assert curves.test().pvalue > 0.01
    closer = SurveyDesign(data.assign(e=np.arange(400) % 200 < 130 + 20 * data["g"]), "w")
    with pytest.warns(SvyeffWarning, match="In 2 of the 2 imputations.* tied times"):
        pool([curves, svykm_eff("Surv(t, e) ~ g", closer)]).test()


def test_tests_of_different_analyses_are_not_pooled(lives):
    design, formula = clustered(lives), "Surv(time, died) ~ area"
    for other in (
        svykm_eff(formula, design, by="sex"),
        svykm_eff(formula, design.subset("x > 0")),
        svykm_eff(formula, design, method="unweighted"),
        svykm_eff(formula, clustered(lives.head(240))),
    ):
        with pytest.raises(SvyeffError, match="differ in more than their imputations"):
            pool([svykm_eff(formula, design).test(), other.test()])
    curves, respaced = svykm_eff(formula, design), svykm_eff("Surv(time,died)~area", design)
    with pytest.raises(SvyeffError, match="'chi-squared', 'F'"):
        pool([curves.test(), curves.test("F")])
    with pytest.warns(SvyeffWarning, match="differ in more than their imputations"):
        pool([curves.at(1), svykm_eff(formula, design, method="unweighted").at(1)])
    assert_allclose(pool([curves.test(), respaced.test()]).pvalue, curves.test().pvalue)


def test_pooled_cox_curves_warn_if_a_covariate_was_held_at_other_values(lives):
    fit = svycoxph_eff("Surv(time, died) ~ x + sex", clustered(lives))
    low, high = (fit.survival({"x": x, "sex": ["F", "M"]}) for x in (0, 1))
    assert not pool([low, low]).warnings
    with pytest.warns(SvyeffWarning, match="'x = 0', 'x = 1'"):
        pool([low, high])


def test_new_regressions_predict_nonrespondents(lives):
    answers = np.random.default_rng(0).random(480) < 0.8
    gappy = lives.assign(time=lives["time"].where(answers), died=lives["died"].where(answers))
    design = clustered(gappy).adjust_nonresponse(answers, "~ x + sex + area")
    for verb, formula in (
        (svysurvreg_eff, "Surv(time, died) ~ x"),
        (svyivreg_eff, "time ~ yes | x"),
    ):
        fit = verb(formula, design)
        assert ((fit.params - fit.ht.params).abs() < 0.5 * fit.bse).all()
        assert_allclose(fit.bse, fit.ht.bse, 0.25)


def test_an_unweighted_fit_has_an_unweighted_first_stage():
    data, formula = economy(600), "y ~ x | z + I(2 * z)"
    unweighted = svyivreg_eff(formula, SurveyDesign(data, "w"), method="unweighted")
    equal = svyivreg_eff(formula, SurveyDesign(data, np.ones(600)))
    assert_allclose(unweighted.first_stage, equal.first_stage)
    assert not unweighted.warnings and "Left out of the instruments" in str(unweighted)


def test_numbers_at_risk_stand_under_the_curves(lives):
    curves = svykm_eff("Surv(time, died) ~ sex", clustered(lives))
    texts = {(t.get_position(), t.get_text()) for t in curves.plot().axes[1].texts}
    assert ((4, 1), str(((lives["sex"] == "M") & (lives["time"] >= 4)).sum())) in texts
    assert len(curves.plot(at_risk=False).axes) == 1


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_trend_score_is_that_of_a_covariate_times_time(lives, ties):
    """With each row split at every event time, x t is an ordinary covariate."""
    fit = svycoxph_eff("Surv(time, died) ~ x + area", clustered(lives), method="ht", ties=ties)
    split = lives.loc[lives.index.repeat((2 * lives["time"]).astype(int))].copy()
    split["stop"] = (split.groupby(level=0).cumcount() + 1) / 2
    split["died"] *= split["stop"] == split["time"]
    formula = "Surv(I(stop - 0.5), stop, died) ~ x + area + I(x * stop)"
    wider = svycoxph_eff(formula, clustered(split.reset_index(drop=True)), method="ht", ties=ties)
    test = fit.test_proportional_hazards("identity").table
    assert_allclose(test.loc["x", "statistic"], wider.tvalues.iloc[-1] ** 2, 0.1, 0.02)
    assert test["df_constraint"].tolist() == [1, 2, 3]


def test_crossing_hazards_are_found_in_their_own_term():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": [0, 1] * 400, "x": rng.normal(size=800), "w": rng.uniform(1, 4, 800)})
    data["t"] = (rng.exponential(size=800) * np.exp(data["x"] / 2)) ** np.where(data["g"], 2, 1)
    fit = svycoxph_eff("Surv(t, I(t < 9)) ~ g + x", SurveyDesign(data, "w", N=2100))
    p = fit.test_proportional_hazards().table["pvalue"]
    assert p["g"] < 1e-6 and p["(all)"] < 1e-6 and p["x"] > 1e-3


def test_pooled_curves_follow_rubins_rules(lives):
    rng = np.random.default_rng(0)
    sets = [lives.assign(sex=lives["sex"].mask(rng.random(480) < 0.2, "F")) for _ in range(4)]
    for formula, keywords in (("died", {}), ("cause", {"censored": 0})):
        each = [svykm_eff(f"Surv(time, {formula}) ~ sex", clustered(d), **keywords) for d in sets]
        curves, by_hand = pool(each), pool([own.at([2, 7]) for own in each])
        assert_allclose(curves.at([2, 7]).conf_int(), by_hand.conf_int())
        assert_allclose(curves.tidy([2, 7])["std_error"], by_hand.bse)
        assert_allclose(curves.predict([3, 5]), sum(own.predict([3, 5]) for own in each) / 4)
        assert "4 imputations" in str(pickle.loads(pickle.dumps(curves))) and curves.plot()
        time = curves.quantile(0.1).iloc[0, 0]
        assert (
            abs(curves.predict([time - 0.1, time]).iloc[:, 0] - curves.predict(0).iloc[0, 0]) >= 0.1
        ).tolist() == [False, True]


def test_without_censoring_the_lognormal_model_is_least_squares(lives):
    design = clustered(lives.assign(all=1))
    fit = svysurvreg_eff("Surv(time, all) ~ x + area", design, "lognormal", method="ht")
    normal = svymle_eff("log(time) ~ x + area", design, method="ht")
    assert_allclose(fit.params[:-1], normal.params[:-1])
    assert_allclose(fit.bse[:-1], normal.bse[:-1], 1e-6)
    assert_allclose(2 * fit.params["Log(scale)"], np.log(normal.params["sigma2"]))
    new = {"x": 1, "area": "b"}
    spread = np.exp(fit.params["Log(scale)"]) * special.ndtri(0.9)
    assert_allclose(fit.predict(new, share=0.9), np.exp(normal.predict(new) + spread))


@pytest.mark.parametrize("design", [clustered, lambda d: clustered(d).as_replicate()])
def test_the_exponential_model_is_a_poisson_regression(lives, design):
    fit = svysurvreg_eff("Surv(time, died) ~ x + area", design(lives), "exponential", method="ht")
    rates = svyglm_eff("died ~ x + area", design(lives), "poisson", exposure="time", method="ht")
    assert_allclose(fit.params, -rates.params)
    assert_allclose(fit.bse, rates.bse, 1e-6)
    assert_allclose(fit.time_ratios()["time_ratio"], 1 / rates.rate_ratios()["rate_ratio"])


@pytest.mark.parametrize("law", ["weibull", "exponential", "lognormal", "loglogistic"])
def test_the_unit_of_time_moves_only_the_intercept_and_an_eventless_level_has_none(lives, law):
    days, seconds = (
        svysurvreg_eff(
            "Surv(time, died) ~ x", clustered(lives.assign(time=lives["time"] * unit)), law
        )
        for unit in (1, 1e8)
    )
    assert_allclose(
        seconds.params - days.params, np.log(1e8) * (days.params.index == "Intercept"), atol=1e-7
    )
    spared = lives.assign(died=lives["died"] * (lives["area"] != "c"))
    with pytest.warns(SvyeffWarning, match=r"no finite estimate for 'area\[T.c\]'"):
        fit = svysurvreg_eff("Surv(time, died) ~ x + area", clustered(spared), law, method="ht")
    rest = svysurvreg_eff(
        "Surv(time, died) ~ x + area", clustered(spared).subset("area != 'c'"), law
    )
    assert_allclose(fit.params.dropna(), rest.params, 1e-6)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("Surv(entry, time, died) ~ x", "Delayed entry"),
        ("Surv(time, died) ~ x + strata(sex)", "give by="),
        ("Surv(entry, died) ~ x", "'entry' is 0 in"),
        ("time ~ x", "must be Surv"),
    ],
)
def test_a_model_of_times_refuses_by_name(lives, formula, words):
    with pytest.raises(SvyeffError, match=words):
        svysurvreg_eff(formula, clustered(lives))


def economy(size, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(size, 6)), columns=["z", "q", "c", "u", "e", "noise"])
    d["x"] = d["z"] + 0.5 * d["q"] + d["u"]
    d["y"] = 1 + 2 * d["x"] + d["c"] + d["u"] + d["e"]
    d["life"] = np.exp(d["c"] / 2) * rng.weibull(2, size)
    d["t"], d["died"] = np.minimum(d["life"], 1.5), d["life"] < 1.5
    d["old_y"], d["old_x"] = d["y"] + 0.3 * d["noise"], d["x"] + 0.2 * rng.normal(size=size)
    d["old_c"] = d["c"] + 0.3 * d["noise"]
    return d.assign(w=rng.uniform(5, 15, size), psu=np.arange(size) % 60, g=d["noise"] > 0)


def test_one_instrument_gives_the_ratio_of_two_slopes():
    design = SurveyDesign(economy(600), "w", psu="psu")
    fit = svyivreg_eff("y ~ x + c | z + c", design)
    reduced, first = (svyglm_eff(f"{v} ~ z + c", design, method="ht") for v in "yx")
    assert_allclose(fit.params["x"], reduced.params["z"] / first.params["z"])
    assert_allclose(fit.first_stage.loc["x", ["statistic", "conditional"]], first.tvalues["z"] ** 2)
    assert_allclose(fit.predict({"x": 1, "c": 0}), fit.params[["Intercept", "x"]].sum())
    assert abs(fit.resid @ (design.weights * design.data["z"])) < 1e-7
    assert "First stage" in str(pickle.loads(pickle.dumps(fit))) and not fit.warnings
    assert not hasattr(fit.ht, "aic") and fit.diagnostics().informativeness.pvalue > 0.001


def test_instruments_that_disagree_add_the_first_stages_error():
    """The jackknife refits both stages, so it needs no formula."""
    data = economy(3000)
    design = SurveyDesign(data.assign(y=data["y"] + 4 * data["q"]), "w", psu="psu")
    formula = "y ~ x | z + q"
    refitted = svyivreg_eff(formula, design.as_replicate(), method="ht").bse["x"]
    assert_allclose(svyivreg_eff(formula, design, cov_type="linearized").bse["x"], refitted, 0.01)
    assert abs(svyivreg_eff(formula, design, method="ht").bse["x"] / refitted - 1) > 0.03


def test_weak_and_missing_instruments_are_named():
    data = economy(600)
    design = SurveyDesign(data.assign(twin=data["x"] + data["e"], far=1e9 + data["c"]), "w")
    with pytest.warns(SvyeffWarning, match="weak for 'x'"):
        svyivreg_eff("y ~ x | noise", design)
    with pytest.warns(SvyeffWarning, match="weak for 'x', 'twin'"):
        fit = svyivreg_eff("y ~ x + twin | z + q", design)
    assert (fit.first_stage["statistic"] > 50).all()  # so the plain F would not have shown it
    assert list(svyivreg_eff("y ~ x + far | z + far", design).first_stage.index) == ["x"]
    with pytest.warns(SvyeffWarning, match="ordinary regression"):
        svyivreg_eff("y ~ x | x + z", design)
    for formula, words in (("y ~ x + c | z", "1 instrument too few"), ("y ~ x", "needs one bar")):
        with pytest.raises(SvyeffError, match=words):
            svyivreg_eff(formula, design)


FROM_A_FRAME = {
    "instruments": (svyivreg_eff, "y ~ x + c | z + q + c", ["z", "q", "c", "old_x", "old_y"], "x"),
    "times": (svysurvreg_eff, "Surv(t, died) ~ c", ["t", "died", "old_c"], "c"),
}


@pytest.mark.parametrize("kind", FROM_A_FRAME)
def test_a_frame_gives_gains_that_the_errors_show(kind):
    verb, formula, columns, slope = FROM_A_FRAME[kind]
    whole, rng, found = economy(6000), np.random.default_rng(1), []
    truth = verb(formula, SurveyDesign(whole, np.ones(6000)), method="ht").params[slope]
    auxiliaries = " + ".join(name for name in columns if name.startswith("old"))
    for _ in range(60):
        sample = whole[rng.random(6000) < 1 / whole["w"]]
        design = SurveyDesign(sample, "w", population=whole[columns], about="population")
        fit = verb(formula, design, auxiliaries=auxiliaries)
        found.append([fit.params[slope] - truth, fit.bse[slope], fit.ht.params[slope] - truth])
    own, error, by_ht = np.sqrt(np.mean(np.square(found), axis=0))
    assert own < 0.7 * by_ht and 0.7 < error / own < 1.4  # 4 Monte Carlo errors


@pytest.mark.parametrize("verb", [svycoxph_eff, svysurvreg_eff])
@pytest.mark.parametrize("costly", [["t", "died"], ["x"]])
def test_predicted_rows_of_high_risk_do_not_shrink_the_errors(verb, costly):
    rng, size, found = np.random.default_rng(0), 3000, []
    cohort = pd.DataFrame({"x": rng.normal(size=size)})
    life = rng.exponential(np.exp(-2 * cohort["x"]))
    cohort = cohort.assign(t=np.minimum(life, 2), died=1.0 * (life < 2))
    cohort["cheap"] = cohort["x"] + rng.normal(0, 0.7, size)
    truth = verb("Surv(t, died) ~ x", SurveyDesign(cohort, 1.0), method="ht").params["x"]
    for _ in range(60):
        sampled = rng.permutation(size) < 300
        known = cohort.assign(**{name: cohort[name].where(sampled) for name in costly})
        study = SurveyDesign.two_phase(known, sampled, about="population")
        fit = verb("Surv(t, died) ~ x", study, auxiliaries="~ cheap")
        found.append([fit.params["x"] - truth, fit.bse["x"], fit.ht.params["x"] - truth])
    own, error, by_ht = np.sqrt(np.mean(np.square(found), axis=0))
    assert own < 1.15 * by_ht and 0.73 < error / own < 1.37  # 3 Monte Carlo errors
