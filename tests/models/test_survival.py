"""Cox models and survival curves. tests/api/test_outcomes_against_r.py has R's values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from svyeff import SurveyDesign, SvyeffError, svycoxph_eff, svykm_eff

FORMULA = "Surv(time, died) ~ x + area"


@pytest.fixture
def design(outcomes):
    return SurveyDesign(outcomes, "w", strata="h", psu="psu")


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_unweighted_fit_is_statsmodels(outcomes, design, ties):
    theirs = PHReg(
        outcomes["time"], outcomes[["x"]], outcomes["died"], strata=outcomes["sex"], ties=ties
    )
    fit = svycoxph_eff("Surv(time, died) ~ x + strata(sex)", design, method="unweighted", ties=ties)
    assert_allclose(fit.params, theirs.fit().params, 1e-7)


@given(st.integers(0, 999))
def test_splitting_a_row_in_time_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=40), "w": rng.uniform(1, 9, 40), "id": range(40)})
    rows = rows.assign(entry=0.0, time=rng.integers(2, 9, 40) * 1.0, died=rng.random(40) < 0.7)
    cut = np.floor(rng.uniform(1, rows["time"]))
    split = pd.concat([rows.assign(time=cut, died=False), rows.assign(entry=cut)])
    designs = [SurveyDesign(each, "w", psu="id") for each in (rows, split)]
    fits = [svycoxph_eff("Surv(entry, time, died) ~ x", each, method="ht") for each in designs]
    curves = [svykm_eff("Surv(entry, time, died) ~ 1", each).at([3, 5]) for each in designs]
    for one, other in (fits, curves):
        assert_allclose([one.params, one.bse], [other.params, other.bse], 1e-6)


def test_a_simple_samples_curve_has_greenwoods_errors(outcomes):
    theirs = SurvfuncRight(outcomes["time"], outcomes["died"])
    curves = svykm_eff("Surv(time, died) ~ 1", SurveyDesign(outcomes, 3.0))
    found = curves.tidy()
    assert_allclose(found["estimate"], theirs.surv_prob)
    assert_allclose(found["std_error"], theirs.surv_prob_se * np.sqrt(480 / 479), 1e-6)
    assert_allclose(found["at_risk"], theirs.n_risk)
    assert curves.medians["estimate"].iloc[0] == theirs.quantile(0.5)
    assert_allclose(curves.medians.iloc[0, 1:], theirs.quantile_ci(0.5), atol=0.5)  # one step
    assert len(curves.plot().axes[0].lines) == 1


def test_the_errors_of_curves_are_the_jackknifes(outcomes):
    def both(design):
        fit = svycoxph_eff(f"{FORMULA} + strata(sex)", design, method="ht")
        adjusted = fit.survival({"x": 1, "area": "b", "sex": "M"})
        return adjusted.at([2, 6]), svykm_eff("Surv(time, died) ~ sex", design).at([2, 6])

    deleted = (SurveyDesign(outcomes[outcomes["psu"] != j], "w") for j in range(1, 33))
    values = zip(*([each.params for each in both(design)] for design in deleted), strict=True)
    for found, each in zip(both(SurveyDesign(outcomes, "w", psu="psu")), values, strict=True):
        assert_allclose(found.bse, np.sqrt(31) * np.std(each, axis=0), 0.06)


def test_a_cox_curve_at_no_effect_is_nelson_and_aalens():
    rows = {"t": [1, 1, 2, 2, 3, 3], "died": [1, 1, 0, 0, 1, 1], "x": [0, 1] * 3}
    fit = svycoxph_eff("Surv(t, died) ~ x", SurveyDesign(rows, [1, 1, 2, 2, 1, 1]), ties="breslow")
    found = fit.survival({"x": 5}).predict([0.5, 2, 3, 4]).iloc[:, 0]
    assert_allclose(found, [1, np.exp(-0.25), np.exp(-1.25), np.nan])


def test_a_cohort_sharpens_a_case_cohort_fit():
    rng, errors = np.random.default_rng(0), []
    cohort = pd.DataFrame({"x": rng.normal(size=1500), "costly": rng.normal(size=1500)})
    cohort["cheap"] = cohort["costly"] + rng.normal(0, 0.5, 1500)
    life = rng.exponential(10 * np.exp(-0.5 * cohort["x"] - 0.5 * cohort["costly"]))
    cohort["t"], cohort["died"] = np.minimum(life, 1), life < 1
    formula = "Surv(t, died) ~ x + costly"
    whole = svycoxph_eff(formula, SurveyDesign(cohort, 1.0)).params
    for _ in range(30):
        sampled = cohort["died"] | (rng.random(1500) < 0.15)
        known = cohort.assign(costly=cohort["costly"].where(sampled))
        study = SurveyDesign.two_phase(known, sampled, strata="died")
        fit = svycoxph_eff(formula, study, auxiliaries="~ cheap")
        errors.append([fit.params - whole, fit.ht.params - whole])
    ours, hts = np.square(errors).mean(axis=0)
    assert (ours < 0.6 * hts).all()  # about 0.25, and a ratio from 30 draws errs by a third


def test_domains_and_missing_rows(outcomes, design):
    by = svycoxph_eff(FORMULA, design, by="sex")
    outcomes["time"] = outcomes["time"].where(outcomes["sex"] == "F")
    dropped = svycoxph_eff(FORMULA, SurveyDesign(outcomes, "w", strata="h", psu="psu"))
    assert_allclose(by["F"].bse, dropped.bse)
    assert "'time'" in dropped.warnings[0]


@pytest.mark.parametrize("verb", [svycoxph_eff, svykm_eff])
@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("Surv(time - 2, died)", "'time - 2' is negative in"),
        ("Surv(time, died > 1)", "no events"),
        ("Surv(time, grade)", "'grade' holds 1, 2, 3, 4"),
        ("Surv(time, sex)", "Say which is the event"),
        ("Surv(time, time, died)", "is not after"),
        ("time", "must be Surv"),
    ],
)
def test_bad_outcomes_say_why(design, verb, left, message):
    with pytest.raises(SvyeffError, match=message):
        verb(f"{left} ~ area", design)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + cluster(psu)", "psu="),
        ("x * strata(sex)", "cannot be in an interaction"),
        ("sex + strata(sex)", "No covariate varies"),
        ("x + I(time < 1)", r"I\(time < 1.* no finite estimate"),
        ("1", "svykm_eff"),
    ],
)
def test_bad_cox_models_say_why(design, right, message):
    with pytest.raises(SvyeffError, match=message):
        svycoxph_eff(f"Surv(time, died) ~ {right}", design)


def test_rs_other_coding_of_events_is_announced(design):
    fit = svycoxph_eff("Surv(time, died + 1) ~ x + area", design)
    assert "2 is the event" in fit.warnings[0]
    assert_allclose(fit.params, svycoxph_eff(FORMULA, design).params)


def test_single_precision_times_are_the_times_typed():
    rows = {"t": np.float32([0.1, 0.3, 0.5, 0.9]), "died": [1, 1, 1, 0]}
    found = svykm_eff("Surv(t, died) ~ 1", SurveyDesign(rows, 2.0)).tidy([0.1, 0.3, 0.9])
    assert_allclose(found[["estimate", "at_risk"]].T, [[0.75, 0.5, 0.25], [4, 3, 1]])


def test_nothing_is_known_before_entry_and_a_thin_start_is_named():
    rows = {"entry": [1] + [5] * 9, "t": [2, *range(6, 15)], "died": [1] * 10}
    curves = svykm_eff("Surv(entry, t, died) ~ 1", SurveyDesign(rows, 2.0))
    found = curves.tidy([0.5, 2, 3, 7.5, 20])
    assert list(found["at_risk"]) == [0, 1, 0, 7, 0] and np.isnan(found["estimate"][0])
    assert "before many more enter" in curves.warnings[0]


def test_what_rests_on_one_psu_is_named(design):
    assert "rests on one" in svycoxph_eff("Surv(time, died) ~ x + I(psu == 3)", design).warnings[0]
    for each in (design, design.as_replicate()):
        curves = svykm_eff("Surv(time, died) ~ I(psu == 3)", each)
        assert "no degrees of freedom" in curves.warnings[0]
        assert list(curves.tidy(5)["conf_low"].isna()) == [False, True]


def test_an_effect_within_each_stratum(design):
    fit = svycoxph_eff("Surv(time, died) ~ area * sex + strata(sex)", design, method="ht")
    women = svycoxph_eff("Surv(time, died) ~ area", design.subset("sex == 'F'"), method="ht")
    assert list(fit.params.index[fit.params.isna()]) == ["sex[T.M]"]
    assert_allclose(fit.bse[women.bse.index], women.bse, 1e-6)
    curves = fit.survival({"area": "b", "sex": ["F", "M"]}).predict(4)
    assert_allclose(curves["sex=F"], women.survival({"area": "b"}).predict(4).iloc[:, 0])
    assert curves.notna().all(axis=None)


@pytest.mark.parametrize("label", ["a", "z"])
def test_a_level_with_no_events_is_set_aside(outcomes, label):
    spared = (outcomes["died"] == 0) & (outcomes["x"] > 1)
    design = SurveyDesign(outcomes.assign(g=np.where(spared, label, "m")), "w", psu="psu")
    fit = svycoxph_eff("Surv(time, died) ~ x + g", design, method="ht")
    rest = svycoxph_eff("Surv(time, died) ~ x", design.subset("g == 'm'"), method="ht")
    assert_allclose([fit.params, fit.bse], [[*rest.params, np.nan], [*rest.bse, np.nan]], 1e-6)
    assert "no finite estimate for 'g[" in fit.warnings[0]
    ours, theirs = (each.survival({"x": 0, "g": "m"}).at(4) for each in (fit, rest))
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], 1e-6)


def test_a_time_with_no_event_is_announced(design):
    assert "names no event" in svycoxph_eff("Surv(time) ~ x", design).warnings[0]


def test_a_cox_fit_predicts_hazards_relative_to_the_weighted_mean(outcomes, design):
    fit = svycoxph_eff("Surv(time, died) ~ x + I(x^2)", design)
    centre = np.average([outcomes["x"], outcomes["x"] ** 2], 1, outcomes["w"])
    new = pd.DataFrame({"x": [-1.0, np.nan, 2.0]}, index=list("abc"))
    for rows, exog in ((outcomes, None), (new, new)):
        linear = (np.column_stack([rows["x"], rows["x"] ** 2]) - centre) @ fit.params.to_numpy()
        assert_allclose(fit.predict(exog, "linear"), linear, atol=1e-10)
        assert_allclose(fit.predict(exog), np.exp(linear), 1e-10)
        assert fit.predict(exog).index.equals(rows.index)
    with pytest.raises(SvyeffError, match="which='mean' is not available"):
        fit.predict(which="mean")
