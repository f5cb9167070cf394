import json
from pathlib import Path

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
    svyquantile_eff,
    svyratio_eff,
    svytotal_eff,
)

pytestmark = pytest.mark.filterwarnings("ignore::svyeff.SvyeffWarning")

REFERENCE = Path(__file__).parents[1] / "reference"
R = json.loads((REFERENCE / "r_two_phase.json").read_text())
DESIGNS = {
    "simple": {},
    "strata": {"strata": ["case", "g"]},
    "probs": {"probs": "p"},
    "both": {"strata": "case", "probs": "p"},
}
FITS = {
    "mean": lambda d: svymean_eff("~ costly", d, method="ht"),
    "total": lambda d: svytotal_eff("~ costly", d, method="ht"),
    "linear": lambda d: svyglm_eff("costly ~ x + g", d, method="ht"),
    "logistic": lambda d: svyglm_eff("case ~ costly + x", d, "binomial", method="ht"),
    "domain_mean": lambda d: svymean_eff("~ costly", d.subset("x > 0"), method="ht"),
    "domain_linear": lambda d: svyglm_eff("costly ~ x + g", d.subset("x > 0"), method="ht"),
}


@pytest.fixture
def cohort():
    return pd.read_csv(REFERENCE / "cohort.csv")


@pytest.fixture
def design(cohort):
    return SurveyDesign.two_phase(cohort, "sampled", probs="p")


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("kind", FITS)
def test_ht_equals_r(cohort, name, kind):
    fit, r = FITS[kind](SurveyDesign.two_phase(cohort, "sampled", **DESIGNS[name])), R[name][kind]
    assert_allclose(fit.params, r["estimate"], rtol=1e-6)
    assert_allclose(fit.bse, r["se"], rtol=1e-6)
    assert fit.df_resid == r.get("df", fit.df_resid)


def test_wilms_errors_are_smaller_than_those_of_raking_on_average(outside):
    wilms = outside("nwtco_cohort")
    sampled = wilms["in.subcohort"] | (wilms["rel"] == 1)
    wilms["unfav"] = (wilms.pop("histol") - 1).where(sampled)
    design = SurveyDesign.two_phase(wilms, sampled, strata="rel")
    formula = "rel ~ unfav + C(stage) + I(age / 12)"
    fit = svyglm_eff(formula, design, "binomial", method="census", auxiliaries="~ instit")
    assert_allclose(fit.ht.bse, R["wilms"]["weighted"]["se"], rtol=1e-6)
    assert (fit.bse < fit.ht.bse).all() and np.log(fit.bse / R["wilms"]["raked"]["se"]).mean() < 0


@pytest.mark.parametrize("fit", [svyglm_eff, svymle_eff])
@pytest.mark.parametrize("method", ["efficient", "census", "guarded"])
def test_the_cohort_helps_without_being_asked(design, fit, method):
    found = fit("case ~ costly + g", design, "binomial", method=method)
    assert found.setting == 1 and found.efficiency["g[T.b]"] > 1.1
    assert "predicting 'costly'" in " ".join(str(found).split())


def test_a_model_that_the_cohort_holds_gives_the_cohorts_own_fit(cohort, design):
    whole = svyglm_eff("case ~ x", SurveyDesign(cohort, np.ones(600)), "binomial", method="ht")
    fit = svyglm_eff("case ~ x", design, "binomial", method="census")
    assert_allclose(fit.params, whole.params, atol=1e-5)
    assert_allclose(fit.bse, whole.bse, rtol=0.05)


def test_errors_count_the_first_phase_when_everyone_is_measured(cohort):
    design = SurveyDesign.two_phase(cohort, np.ones(600, dtype=bool))
    assert_allclose(svymean_eff("~ x", design, method="ht").bse, cohort["x"].sem(), rtol=0.002)


def test_every_verb_works(design):
    assert svymean_eff("costly ~ x", design).efficiency["costly"] > 1.1
    others = [
        svytotal_eff("costly ~ x", design),
        svyratio_eff("~ costly", "~ p", design),
        svyquantile_eff("~ costly", design, 0.5),
        svyglm_eff("case ~ costly", design, "binomial", method="census", by="g"),
        svyglm_eff("costly ~ x", design, method="unweighted"),
        svymle_eff("costly ~ x", design, method="cml"),
    ]
    assert all((fit.bse > 0).all() for fit in others)


@pytest.mark.parametrize("method", ["ht", "census"])
def test_the_bootstrap_counts_both_phases(design, method):
    fits = [
        svyglm_eff("costly ~ x", design, method=method, cov_type=kind)
        for kind in ("adjusted", "bootstrap")
    ]
    assert_allclose(fits[1].bse, fits[0].bse, rtol=0.2)  # 200 replicates err by 5%


def test_the_cohort_is_unchanged_and_the_designs_own_columns_stay_hidden(cohort):
    before = cohort.copy()
    design = SurveyDesign.two_phase(cohort, "sampled", "case", "p")
    assert cohort.equals(before) and list(design.data) == list(cohort)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sampled": "costly > 0"}, "sampled is missing in"),
        ({"sampled": "x > 99"}, "no member of the subsample"),
        ({"sampled": "case", "strata": "case"}, "No member of stratum"),
        ({"sampled": "sampled", "probs": "I(p + 1)"}, "robabilit"),
    ],
)
def test_bad_input_is_named(cohort, keywords, message):
    with pytest.raises(SvyeffError, match=message):
        SurveyDesign.two_phase(cohort, **keywords)


def test_probabilities_that_do_not_fit_the_cohort_are_doubted(cohort):
    with pytest.warns(SvyeffWarning, match="stands for"):
        SurveyDesign.two_phase(cohort, "sampled", probs=np.full(600, 0.15))


def test_a_flag_made_from_a_costly_column_is_costly_too(cohort):
    design = SurveyDesign.two_phase(cohort.assign(high=cohort["costly"] > 1), "sampled", probs="p")
    made, written = (
        svyglm_eff(f"case ~ {term} + x", design, "binomial", method="census")
        for term in ("high", "I(costly > 1)")
    )
    assert_allclose(made.params, written.params)
    with pytest.raises(SvyeffError, match="'high' must be known for the whole cohort"):
        svyglm_eff("case ~ x", design, "binomial", auxiliaries="~ high")


def test_forgotten_strata_and_a_forgotten_cohort_are_noticed(cohort):
    with pytest.warns(SvyeffWarning, match="differs from the cohort in .*strata="):
        SurveyDesign.two_phase(cohort, "sampled")
    with pytest.warns(SvyeffWarning, match="true in every row"):
        SurveyDesign.two_phase(cohort[cohort["sampled"]], "sampled", "case")
    assert "Warning" not in str(SurveyDesign.two_phase(cohort, "sampled", "case", "p"))


def unequal_subsample():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.lognormal(0, 1.2, 1000)})
    d["p"] = np.minimum(d["x"] / 10, 1)
    d["s"] = rng.random(1000) < d["p"]
    return d.assign(y=(d["x"] * rng.gamma(20, 1 / 20, 1000)).where(d["s"]))


@pytest.mark.parametrize("fixed_size", [True, False])
def test_a_subsamples_size_may_be_fixed_or_random(fixed_size):
    d = unequal_subsample()
    study = SurveyDesign.two_phase(d, "s", probs="p", about="population", fixed_size=fixed_size)
    a, left = (d["y"] / d["p"])[d["s"]], 1 - d["p"][d["s"]]
    hajek = left @ (a - left @ a / left.sum()) ** 2 * len(a) / (len(a) - 1)
    found = svytotal_eff("~ y", study, method="ht").bse.iloc[0] ** 2
    assert found == pytest.approx(hajek if fixed_size else left @ a**2)


def test_a_total_asks_whether_the_subsamples_size_was_fixed():
    d = unequal_subsample()
    with pytest.warns(SvyeffWarning, match="Was the sample's size fixed"):
        svytotal_eff("~ y", SurveyDesign.two_phase(d, "s", probs="p"), method="ht")
    with pytest.raises(SvyeffError, match="fixed_size=False needs probs="):
        SurveyDesign.two_phase(d, "s", fixed_size=False)
