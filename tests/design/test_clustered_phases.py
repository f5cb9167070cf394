"""Two phases with clusters, a survey as the cohort, adjustments and replicates."""

import json
from pathlib import Path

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
    svycoxph_eff,
    svyglm_eff,
    svymean_eff,
    svytotal_eff,
)

REFERENCE = Path(__file__).parents[1] / "reference"
R = json.loads((REFERENCE / "r_clustered_phases.json").read_text())
COHORT = pd.read_csv(REFERENCE / "clustered_cohort.csv")
two_phase = SurveyDesign.two_phase


def survey(data=COHORT, **keywords):
    return SurveyDesign(data, strata="h", psu="psu", **(keywords or {"fpc": "psus"}))


DESIGNS = {
    "rows": lambda: two_phase(survey(), "by_row", "high"),
    "whole": lambda: two_phase(survey(), "by_psu", "odd", whole_psus=True),
    "poisson": lambda: two_phase(
        SurveyDesign(COHORT, probs="p", psu="psu", fixed_size=False, about="population"),
        "by_row",
        "high",
    ),
    "elements": lambda: two_phase(SurveyDesign(COHORT, fpc=2000), "by_row", "high"),
    "calibrated": lambda: two_phase(COHORT, "by_row", "high").calibrate("~ x + factor(h)"),
}
FITS = {
    "mean": (svymean_eff, "~ y"),
    "total": (svytotal_eff, "~ y"),
    "linear": (svyglm_eff, "y ~ x"),
}
FIRST_PHASES = {
    "fpc": survey,
    "with replacement": lambda: survey(probs="p"),
    "two stages": lambda: SurveyDesign(COHORT, strata="h", psu=["psu", "id"], fpc=["psus", "rows"]),
    "calibrated": lambda: survey(probs="p").calibrate({"high": {0: 2000, 1: 1400}}),
    "nonresponse": lambda: survey(probs="p").adjust_nonresponse("id %% 7 > 0", "~ x"),
    "domain": lambda: survey(probs="p").subset("x > -1"),
    "supplied": lambda: SurveyDesign(
        COHORT,
        probs="p",
        repweights=survey(probs="p").as_replicate().repweights,
        rep_type="JKn",
        rscales=15 / 16,
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("kind", FITS)
def test_ht_equals_r(name, kind):
    verb, formula = FITS[kind]
    fit = verb(formula, DESIGNS[name](), method="ht")
    assert_allclose([fit.params, fit.bse], [R[name][kind]["estimate"], R[name][kind]["se"]], 1e-6)


@pytest.mark.parametrize("name", FIRST_PHASES)
def test_measuring_everyone_gives_the_first_phases_own_answer(name):
    first = FIRST_PHASES[name]()
    own, found = (svytotal_eff("~ y", d, method="ht") for d in (first, two_phase(first, "id > 0")))
    assert_allclose([found.params, found.bse], [own.params, own.bse], 1e-8)


@pytest.mark.parametrize("verb", [svymean_eff, svytotal_eff])
@pytest.mark.parametrize("name", FIRST_PHASES)
def test_a_perfect_auxiliary_gives_the_first_phases_own_answer(name, verb):
    first = FIRST_PHASES[name]().assign(copy="y")
    own = verb("~ y", first, method="ht")
    found = verb("~ y", two_phase(first, "by_row", "high"), auxiliaries="~ copy")
    assert_allclose(found.params, own.params, 1e-3)
    assert_allclose(found.bse, own.bse, 0.02)


@given(st.integers(0, 2**32 - 1))
def test_hts_variance_is_the_double_sum_over_pairs(seed):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(
        {"c": rng.permutation(60) % 9, "h": rng.permutation(60) % 2, "y": rng.normal(1, 1, 60)}
    )
    d["s"] = d.groupby("h").cumcount() < np.where(d["h"], 6, 14)
    s = d[d["s"]]
    n = np.where(s["h"], 6, 14)
    p, same = n / 30, np.equal.outer(s["h"].to_numpy(), s["h"].to_numpy())
    joint = np.where(same, (p * (n - 1) / 29)[:, None], np.outer(p, p))
    np.fill_diagonal(joint, p)
    first = (np.equal.outer(s["c"].to_numpy(), s["c"].to_numpy()) - 1 / 9) * 9 / 8
    y = s["y"].to_numpy()
    second = (y / p) @ (1 - np.outer(p, p) / joint) @ (y / p)
    expected = y @ (first / joint) @ y + second
    fit = svytotal_eff("~ y", two_phase(d, "s", "h", psu="c"), method="ht")
    assert_allclose(fit.bse**2, expected if expected > 0 else second, 1e-9)


def test_about_the_cohort_itself_only_the_subsample_is_random():
    sizes = COHORT.groupby("high")["id"].transform("size")
    alone = SurveyDesign(COHORT.assign(n=sizes)[COHORT["by_row"]], strata="high", fpc="n")
    study = two_phase(COHORT, "by_row", "high", psu="psu", about="population")
    for design in (study, study.as_replicate()):
        assert_allclose(
            svytotal_eff("~ y", design, method="ht").bse, svytotal_eff("~ y", alone).bse
        )
    assert study.degf == alone.degf and "cohort itself" in " ".join(
        str(svymean_eff("y ~ x", study)).split()
    )


def test_degrees_of_freedom_are_those_of_the_clusters_that_hold_labels():
    assert two_phase(COHORT, "by_psu", psu="psu", whole_psus=True).degf == 21
    labelled = COHORT.query("by_row and psu <= 30")["psu"].nunique()
    assert two_phase(COHORT, "by_row & psu <= 30", psu="psu").degf == labelled - 1


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize(("verb", "formula"), [(svymean_eff, "y ~ x"), (svytotal_eff, "~ y")])
def test_the_jackknife_agrees_with_linearization(name, verb, formula):
    design = DESIGNS[name]()
    plain, found = verb(formula, design), verb(formula, design.as_replicate())
    # A replicate also weights the subsample up to its strata, which HT's formula only approximates.
    assert_allclose([found.bse, found.ht.bse], [plain.bse, plain.ht.bse], 0.15)


def test_replicate_weights_say_when_they_omit_variance():
    with pytest.warns(SvyeffWarning, match="omit some variance"):
        assert (
            DESIGNS["calibrated"]().as_replicate("bootstrap", replicates=5).repweights.shape[1] == 5
        )


def test_the_cohorts_totals_may_be_given_as_numbers_and_a_populations_are_exact():
    study = two_phase(survey(probs="p"), "by_row")
    counts = (1 / COHORT["p"]).groupby(COHORT["high"]).sum()
    by_formula, by_counts, outside = (
        svytotal_eff("~ high", study.calibrate(totals), method="ht")
        for totals in ("~ high", {"high": counts}, {"high": 1.1 * counts})
    )
    assert_allclose([by_counts.params, by_counts.bse], [by_formula.params, by_formula.bse], 1e-8)
    assert by_counts.bse["high"] > 0.05 * counts[1] and outside.bse["high"] < 1e-6


@pytest.mark.parametrize("whole", [False, True])
def test_intervals_cover_with_twenty_labelled_clusters(whole):
    misses, draws, cluster = np.zeros(3), 200, np.arange(600 if whole else 200) // 10
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        level, bias = rng.normal(size=(2, 60))[:, cluster]
        y = level + rng.normal(size=len(cluster))
        sampled = cluster < 20 if whole else rng.permutation(200) < 100
        d = pd.DataFrame({"c": cluster, "y": y, "judge": y + 0.5 * bias + rng.normal(size=len(y))})
        fit = svymean_eff("y ~ judge", two_phase(d, sampled, psu="c", whole_psus=whole))
        naive = svymean_eff("~ y", two_phase(d, sampled), method="ht")
        misses += [each.conf_int().iloc[0].prod() > 0 for each in (fit, fit.ht, naive)]
    margin = 3 * np.sqrt(0.05 * 0.95 / draws)
    assert_allclose(misses[:2] / draws, 0.05, atol=margin)
    assert misses[2] / draws > 0.05 + 2 * margin


def test_a_cox_model_counts_a_persons_rows_once():
    d = COHORT.assign(time=np.exp(-COHORT["y"] / 3), event=1)
    twice = pd.concat([d, d], ignore_index=True)
    once, found = (
        svycoxph_eff(
            "Surv(time, event) ~ x",
            two_phase(c, "by_row", psu="id", whole_psus=True),
            method="ht",
            ties="breslow",
        )
        for c in (d, twice)
    )
    assert_allclose([found.params, found.bse], [once.params, once.bse], 1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: two_phase(COHORT, "by_psu", whole_psus=True), "needs PSUs"),
        (lambda: two_phase(COHORT, "by_row", psu="psu", whole_psus=True), "only partly sampled"),
        (lambda: two_phase(COHORT, "by_psu", "high", psu="psu", whole_psus=True), "several strata"),
        (
            lambda: two_phase(COHORT, "by_psu", None, "I(0.4 + high / 9)", "psu", True),
            "varies within",
        ),
        (lambda: two_phase(COHORT, "by_psu", psu="psu", whole_psus="psu"), "True or False"),
        (lambda: two_phase(COHORT, "by_row", psu=["psu", "odd"]), "largest clusters"),
        (lambda: two_phase(survey(), "by_row", psu="psu"), "its own PSUs"),
        (lambda: two_phase(two_phase(COHORT, "by_row"), "odd"), "Three phases"),
        (lambda: two_phase(COHORT, "by_row", about="cohort"), "about='cohort'"),
        (lambda: survey().calibrate("~ x"), "from a frame or a cohort"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(SvyeffError, match=message):
        make()


def test_whole_clusters_that_were_not_declared_are_noticed():
    with pytest.warns(SvyeffWarning, match="give whole_psus=True"):
        two_phase(COHORT, "psu <= 12", psu="psu")
    assert "Warning" not in str(two_phase(COHORT, "by_row", "high", psu="psu"))
