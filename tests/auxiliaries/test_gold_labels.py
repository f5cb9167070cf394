"""Judges as auxiliaries: every verb, groups that share a prediction, rankings, and their worth."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import svyeff
from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, svyglm_eff, svykm_eff, svymean_eff
from svyeff._inference.simultaneous import level_for_each
from svyeff.weights.learner import weighted_fit

MEANS = np.array([0, 0.2, 1, 1.1, 3])


def items(seed=0, prompts=400, labels=20):
    """Five systems on the same prompts, with some labels for each. `full` has every label."""
    rng, size = np.random.default_rng(seed), 5 * prompts
    d = pd.DataFrame({"prompt": np.arange(size) // 5, "model": np.tile(list("abcde"), prompts)})
    d["x"] = rng.normal(size=size)
    d["full"] = (
        np.tile(MEANS, prompts)
        + rng.normal(size=prompts)[d["prompt"]]
        + 0.5 * d["x"]
        + rng.normal(size=size)
    )
    for judge in ("j1", "j2", "j3"):
        d[judge] = d["full"] + (d["model"] == "b") + rng.normal(0, 1.3, size)
    d["s"] = (
        d.groupby("model")["x"].transform(lambda x: rng.permutation(len(x)) < labels).astype(bool)
    )
    return d.assign(y=d["full"].where(d["s"]))


def study(d, **keywords):
    return SurveyDesign.two_phase(d, "s", "model", **keywords)


VERBS = {
    "mean": lambda d, **k: svymean_eff("~ y", d, **k),
    "total": lambda d, **k: svyeff.svytotal_eff("~ y", d, **k),
    "ratio": lambda d, **k: svyeff.svyratio_eff("~ y", "~ I(5 + x)", d, **k),
    "quantile": lambda d, **k: svyeff.svyquantile_eff("~ y", d, **k),
    "variance": lambda d, **k: svyeff.svyvar_eff("~ y", d, **k),
    "table": lambda d, **k: svyeff.svytable_eff("~ I(y > 1)", d, "cell", **k),
    "equation": lambda d, **k: svyeff.svyee_eff(lambda t, d: d["y"] - t[0], d, 0, **k),
    "regression": lambda d, **k: svyglm_eff("y ~ 1", d, method="census", **k),
    "curve": lambda d, **k: svykm_eff("Surv(exp(y), y > -9) ~ 1", d, method="census", **k).at(3),
}


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("kind", ["cohort", "frame"])
def test_every_verb_finds_what_only_a_learner_can(verb, kind):
    d = items(labels=100)
    d["folded"] = np.where(d["x"] > 0, 1, -1) * (d["full"] - 1)  # linear in nothing
    design = study(d, about="population")
    if kind == "frame":
        design = SurveyDesign(d[d["s"]], fpc=2000, population=d[["folded", "x"]])
    tree = DecisionTreeRegressor(min_samples_leaf=3)
    linear, learned = (
        VERBS[verb](design, auxiliaries="~ folded + x", auxiliary_model=model)
        for model in (None, tree)
    )
    assert (learned.bse < 0.85 * linear.bse).all()
    assert (np.abs(learned.params - linear.params) < 3 * linear.bse).all()


def test_table_one_takes_a_learner():
    design, keywords = study(items()), {"auxiliaries": "~ j1", "auxiliary_model": Ridge()}
    table = svyeff.describe(design, "y", **keywords).to_frame()
    assert_allclose(table["estimate"], svymean_eff("~ y", design, **keywords).params)


def test_a_learner_that_memorises_causes_no_bias_where_half_the_cohort_is_labelled():
    d = items(labels=200).assign(noise=np.random.default_rng(1).normal(size=2000))
    design = study(d, about="population")
    fit = svymean_eff("y ~ noise", design, auxiliary_model=KNeighborsRegressor(1))
    assert_allclose(fit.bse, fit.ht.bse, 0.05)
    assert abs(fit.params["y"] - fit.ht.params["y"]) < 0.3 * fit.bse["y"]


@pytest.mark.parametrize("verb", VERBS)
def test_no_row_is_lost_to_a_silent_judge_or_a_label_that_no_labelled_row_has(verb):
    d = items(labels=60)
    d["verdict"] = np.where(d["j2"] > 1, "good", "bad")
    d.loc[d.index[~d["s"]][:4], "verdict"] = "refused"
    d.loc[::7, "j1"], d.loc[::11, "verdict"] = np.nan, None
    fit = VERBS[verb](study(d), auxiliaries="~ j1 + verdict")
    assert "Warning" not in str(fit) and getattr(fit, "nobs", 300) == 300


def test_a_gap_is_the_mean_with_a_flag():
    d = items(labels=200)
    d.loc[::5, "j1"] = np.nan
    design = study(d.assign(filled=d["j1"].fillna(0), gap=d["j1"].isna()))
    for verb, tolerance in (("mean", 1e-8), ("regression", 1e-3)):  # whose ridge sees the filling
        own, by_hand = (VERBS[verb](design, auxiliaries=f) for f in ("~ j1", "~ filled + gap"))
        assert_allclose([own.params, own.bse], [by_hand.params, by_hand.bse], tolerance)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: make_pipeline(StandardScaler(), model),
        lambda model: GridSearchCV(model, {}),
        lambda model: GridSearchCV(make_pipeline(StandardScaler(), model), {}),
        lambda model: make_pipeline(StandardScaler(), GridSearchCV(model, {})),
    ],
)
def test_a_pipeline_or_a_search_gets_the_weights(wrap):
    y = np.arange(20.0)
    fitted = weighted_fit(wrap(DummyRegressor()), y[:, None], y, y + 1)
    assert_allclose(fitted.predict([[0.0]]), np.average(y, weights=y + 1))
    assert weighted_fit(wrap(KNeighborsRegressor()), y[:, None], y, y + 1) is None


def test_groups_of_twenty_gain_cover_and_compare():
    draws, found = 60, []
    for seed in range(draws):
        fit = svymean_eff(
            "~ y", study(items(seed), psu="prompt"), auxiliaries="~ j1 + j2 + j3", by="model"
        )
        gap, ranks = fit.pairwise("b", "a"), fit.ranking().loc[list("abcde")]
        low, high = fit.conf_int().to_numpy().T
        is_ranked = ranks["best_rank"].le([5, 4, 3, 2, 1]) & ranks["worst_rank"].ge([5, 4, 3, 2, 1])
        found.append(
            [
                np.mean((low < MEANS) & (high > MEANS)),
                np.mean(fit.efficiency**-0.5),
                (gap.params.iloc[0] - 0.2) / gap.bse.iloc[0],
                is_ranked.all() and ranks.loc["e", "worst_rank"] == 1,
            ]
        )
    covered, width, z, ranked = np.array(found, dtype=float).T
    assert abs(covered.mean() - 0.95) < 3 * np.sqrt(0.05 * 0.95 / (5 * draws))
    assert width.mean() < 0.65 and ranked.mean() > 0.9
    # The judges favour b by 1, which is four standard errors.
    assert abs(z.mean()) < 3 / np.sqrt(draws) and abs(z.std() - 1) < 3 / np.sqrt(2 * draws)


def test_a_paired_difference_is_the_mean_of_each_prompts_difference():
    d = items(labels=100)
    design = study(d, psu="prompt")
    gap = svymean_eff("~ y", design, auxiliaries="~ full", by="model").pairwise("a", "c")
    each = d.pivot(index="prompt", columns="model", values="full").eval("a - c")
    assert_allclose([gap.params.iloc[0], gap.bse.iloc[0]], [each.mean(), each.sem()], 0.01)


def test_a_regressions_groups_share_a_prediction():
    design = study(items(labels=16))
    keywords = {"method": "census", "auxiliaries": "~ j1 + j2 + j3 + I(j1^2) + I(j2^2)"}
    with pytest.raises(SvyeffError, match="rows can support"):
        svyglm_eff("y ~ x", design.subset("model == 'a'"), **keywords)
    fit = svyglm_eff("y ~ x", design, by="model", **keywords)
    assert np.exp(np.log(fit.efficiency).mean()) > 1.2


@pytest.mark.parametrize("method", ["ht", "efficient"])
def test_a_group_with_no_labels_is_nan(method):
    d = items()
    d["topic"] = np.where(d["s"] | (d.index % 2 == 0), np.where(d["x"] > 0, "a", "c"), "b")
    with pytest.warns(SvyeffWarning, match="topic=b.*None of its rows"):
        fit = svymean_eff("y ~ j1", study(d), by="topic", method=method)
    assert fit.params.isna().tolist() == [False, True, False]
    with pytest.warns(SvyeffWarning, match="for want of an interval: 'b'"):
        assert fit.ranking()["rank"].isna().tolist() == [False, False, True]
    assert fit.pairwise().params.isna().tolist() == [True, False, True]


def test_simultaneous_levels_are_sidaks_and_tukeys():
    unit = np.eye(5)
    pairs = np.array([unit[j] - unit[k] for j in range(5) for k in range(j)])
    tukey = 2 * stats.norm.sf(stats.studentized_range.ppf(0.95, 5, np.inf) / np.sqrt(2))
    assert_allclose(level_for_each(unit, unit, 0.05), 1 - 0.95**0.2, 0.1)  # the draws err by 3%
    assert_allclose(level_for_each(unit, pairs, 0.05), tukey, 0.1)
    assert_allclose(level_for_each(np.ones((5, 5)), unit, 0.05), 0.05, 0.1)


def test_rankings_take_a_term_an_order_and_plain_estimates(data):
    design = SurveyDesign(data, "w")
    both = svymean_eff("~ y + x", design, by="g")
    with pytest.raises(SvyeffError, match="term= one of 'y', 'x'"):
        both.ranking()
    with pytest.raises(SvyeffError, match="no 'z' to compare"):
        both.pairwise("z", term="y")
    down, up = both.ranking("y"), both.ranking("y", ascending=True)
    assert list(down.index) == list(up.index[::-1])
    assert (down["best_rank"] + up["worst_rank"] == 4).all()
    assert list(both.pairwise(second="a", term="x").params.index) == ["b - a", "c - a"]
    gap, direct = svymean_eff("~ y + x", design).pairwise(), svymean_eff("~ I(y - x)", design)
    assert_allclose([gap.params, gap.bse], [direct.params, direct.bse])


def test_the_summary_says_what_a_judge_is_worth():
    d = items(prompts=2000, labels=200)
    design = SurveyDesign.two_phase(d, "s")
    text = " ".join(str(svymean_eff("y ~ j1", design)).split())
    left = 1 - d["full"].corr(d["j1"]) ** 2
    needed = re.search(r"1,000 do the work of ([\d,]+)", text)[1].replace(",", "")
    assert_allclose(float(needed), 1 / (1e-4 + left * 9e-4), 0.1)
    assert "saved no labels" in str(svymean_eff("y ~ I(prompt %% 2)", design))


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda d: svymean_eff("~ y", d, auxiliary_model=Ridge()), "Name its input columns"),
        (
            lambda d: svymean_eff("y ~ x", d, auxiliary_model=Ridge(), method="ht"),
            "not use auxiliary_model",
        ),
        (
            lambda d: svykm_eff("Surv(exp(y), y > -9) ~ 1", d, auxiliaries="~ j1"),
            "Give method='census'",
        ),
    ],
)
def test_an_unused_auxiliary_is_named(fit, message):
    with pytest.warns(SvyeffWarning, match=message):
        fit(study(items()))


@pytest.mark.parametrize("psu", [None, "prompt"])
def test_with_a_perfect_judge_the_totals_of_groups_are_those_of_the_whole_cohort(psu):
    d = items(labels=60).assign(one=1.0, full=lambda d: d["full"] + 5, y=lambda d: d["y"] + 5)
    d["group"] = np.random.default_rng(1).choice(list("abc"), len(d))
    everyone = SurveyDesign(d, "one", psu=psu, fixed_size=True)
    whole = svyeff.svytotal_eff("~ full", everyone, by="group", method="ht")
    ours = svyeff.svytotal_eff("~ y", study(d, psu=psu), by="group", auxiliaries="~ full")
    assert_allclose(ours.params, whole.params)
    assert_allclose(ours.bse, whole.bse, rtol=0.01)
    assert_allclose(ours.pairwise().bse, whole.pairwise().bse, rtol=0.01)


@pytest.mark.filterwarnings("ignore::svyeff.SvyeffWarning")
def test_the_totals_of_groups_cover_when_labels_are_drawn_in_proportion_to_size():
    errors = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        d = pd.DataFrame({"x": rng.gamma(2, 1, 1500) + 0.2, "group": rng.random(1500) < 0.4})
        d["p"] = d["x"] * 0.03
        d["s"] = rng.random(1500) < d["p"]
        d["y"] = (d["x"] * rng.gamma(50, 1 / 50, 1500)).where(d["s"])
        fit = svyeff.svytotal_eff("~ y", SurveyDesign.two_phase(d, "s", probs="p").subset("group"))
        errors.append((fit.params.iloc[0] - 1500 * 0.4 * 2.2) / fit.bse.iloc[0])
    assert np.std(errors) == pytest.approx(1, abs=3 / np.sqrt(200))


def test_a_groups_size_is_not_credited_to_a_useless_judge():
    d = items(labels=100).assign(y=lambda d: d["y"] + 50, noise=np.cos(np.arange(2000.0)))
    fit = svyeff.svytotal_eff("~ y", study(d), by="I(x > 0)", auxiliaries="~ noise")
    assert "saved no labels" in str(fit.summary())


@pytest.mark.parametrize("is_cohort", [True, False])
def test_a_code_in_an_unlabelled_rows_judge_is_named(is_cohort):
    d = items(labels=60).assign(w=2000 / 300)
    d.loc[d.index[~d["s"]][0], "j1"] = -9999
    design = study(d) if is_cohort else SurveyDesign(d[d["s"]], "w", population=d[["model", "j1"]])
    with pytest.warns(SvyeffWarning) as caught:
        svymean_eff("~ y", design, auxiliaries="~ model + j1")
    assert any(
        "'j1' is far outside" in str(w.message) and "1 unit" in str(w.message) for w in caught
    )


@pytest.mark.filterwarnings("ignore::svyeff.SvyeffWarning")
@pytest.mark.parametrize("method", ["efficient", "ht"])
def test_a_few_labels_that_all_agree_do_not_win_a_ranking(method):
    d = pd.DataFrame({"model": np.repeat(["big", "small"], [3000, 300])})
    d["s"] = np.r_[np.arange(3000) < 400, np.arange(300) < 8]
    d["y"] = pd.Series(np.r_[np.arange(3000) % 8 > 0, np.ones(300)]).where(d["s"])
    fit = svymean_eff("~ y", study(d), by="model", method=method)
    agresti_caffo = np.sqrt(0.875 * 0.125 / 400 + 0.9 * 0.1 / 10)
    assert fit.pairwise().bse.iloc[0] == pytest.approx(agresti_caffo, rel=0.05)
    assert list(fit.ranking()["worst_rank"]) == [2, 2]


@pytest.mark.filterwarnings("ignore:The weighted subsample differs")
@pytest.mark.parametrize("psu", [None, "block"])
def test_a_group_that_was_made_from_a_costly_column_is_doubted(psu):
    d = items(labels=80).assign(block=np.arange(2000) // 50)
    d["flag"] = (d["y"] > 2) | (d["x"] > 1)
    with pytest.warns(SvyeffWarning, match="computed from a costly one"):
        svymean_eff("~ y", study(d, psu=psu), by="flag")


def all_agree(seed=1, copies=1):
    y = np.r_[[1] * 8, [np.nan] * 400, seed % 2, [1] * 79, [0] * 20, [np.nan] * 400]
    d = pd.DataFrame({"y": y, "model": ["a"] * 408 + ["b"] * 500, "item": np.arange(len(y))})
    d = d.loc[d.index.repeat(copies)].assign(s=lambda d: d["y"].notna(), z=lambda d: 1 - d["y"])
    return svymean_eff("~ z + y", study(d, psu="item", whole_psus=True), by="model")


@pytest.mark.filterwarnings("ignore::svyeff.SvyeffWarning")
def test_copies_of_each_row_and_pooling_make_labels_that_agree_no_surer():
    once = all_agree().pairwise(term="y")
    for other in (all_agree(copies=10), svyeff.pool([all_agree(seed) for seed in range(4)])):
        assert_allclose(other.pairwise(term="y").params, once.params, atol=0.01)
        assert_allclose(other.pairwise(term="y").bse, once.bse, rtol=0.05)
        assert other.ranking("y").loc["a", "conf_low"] < 0.75


def test_calibrating_to_a_code_in_the_cohort_is_named():
    d = items(labels=60)
    d.loc[d.index[~d["s"]][0], "j1"] = -999
    with pytest.warns(SvyeffWarning, match="'j1' is far outside"):
        study(d).calibrate("~ x + j1")


@pytest.mark.filterwarnings("ignore::svyeff.SvyeffWarning")
@pytest.mark.parametrize("learner", [Ridge(), DummyRegressor()])
def test_a_learner_that_adds_nothing_does_not_shrink_the_error(learner):
    """Held-out predictions less the auxiliary's line would give each row's own error away."""
    design = study(items(labels=200), about="population")
    plain = svymean_eff("~ y", design, auxiliaries="~ j1")
    learned = svymean_eff("~ y", design, auxiliaries="~ j1", auxiliary_model=learner)
    assert_allclose(learned.bse, plain.bse, rtol=0.03)


@pytest.mark.filterwarnings("ignore::svyeff.SvyeffWarning")
def test_nor_does_a_useless_auxiliary_shrink_a_medians():
    design = study(items(labels=200).assign(noise=np.cos(np.arange(2000.0))), about="population")
    fit = svyeff.svyquantile_eff("~ y", design, auxiliaries="~ noise")
    assert_allclose(fit.bse, fit.ht.bse, rtol=0.15)


@pytest.mark.filterwarnings("ignore::svyeff.SvyeffWarning")
@pytest.mark.parametrize("labels", [30, 200])
@pytest.mark.parametrize("formula", ["y ~ x", "full ~ y", "I(y > 1) ~ x"])
def test_nor_the_errors_of_regressions_in_groups(labels, formula):
    d = items(labels=labels).assign(noise=np.cos(np.arange(2000.0)))
    d["full"] = d["x"] + d["j1"]
    design = study(d, about="population")
    fit = svyglm_eff(formula, design, by="model", method="census", auxiliaries="~ noise")
    alone = [
        svyglm_eff(
            formula, design.subset(f"model == '{m}'"), method="census", auxiliaries="~ noise"
        )
        for m in "abcde"
    ]
    assert np.mean(fit.bse.to_numpy() / np.concatenate([each.bse for each in alone])) > 0.95


@pytest.mark.filterwarnings("ignore::svyeff.SvyeffWarning")
@pytest.mark.parametrize("verb", VERBS)
def test_no_verb_gains_from_noise(verb):
    ratios = []
    for seed in range(8):
        d = items(seed, labels=40).assign(noise=np.random.default_rng(99 + seed).normal(size=2000))
        design = SurveyDesign.two_phase(d, "s", about="population")
        ours, plain = (VERBS[verb](design, auxiliaries=f"~ {z}") for z in ("noise", "1"))
        ratios.append(np.mean(ours.bse / plain.bse))
    assert np.mean(ratios) > 0.97
    assert min(ratios) > 0.85
