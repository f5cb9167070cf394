"""Replicate weights that come with a file, and the rules of R's survey 4.5."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, svyglm_eff, svytotal_eff


@pytest.fixture
def acs(people):
    factors = np.random.default_rng(2).choice([1, 1, 1.707, 0.293], (len(people), 80))
    return people.join(pd.DataFrame(factors).mul(people["w"], axis=0).add_prefix("REP"))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda d: 1, "'REPX'.* is a flag"),
        (lambda d: d["w"].mean() * 2 * d["b"], "'REPX'.* is a flag"),
        (lambda d: 0.0, "'REPX'.* is a flag"),
        (lambda d: d["age"], "'REPX'.* unlike the others"),
        (lambda d: d["REP3"] * 100, "'REPX'.* unlike the others"),
    ],
)
def test_a_column_that_is_no_replicate(acs, column, message):
    with pytest.raises(SvyeffError, match=message):
        SurveyDesign(acs.assign(REPX=column), "w", repweights="^REP", rep_type="ACS")


@pytest.mark.parametrize(("factor", "message"), [(1, "equals the weights"), (1.5, "unlike the")])
def test_a_doubtful_column(acs, factor, message):
    with pytest.warns(SvyeffWarning, match=f"'REPX'.* {message}"):
        SurveyDesign(acs.assign(REPX=acs["w"] * factor), "w", repweights="^REP", rep_type="ACS")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["JK1", "bootstrap", "BRR", "Fay"])
def test_real_replicates_pass_with_very_unequal_psus(people, kind):
    people["w"] *= np.where(people["psu"] == 0, 20, 1)
    strata = "h" if kind in ("BRR", "Fay") else None
    made = SurveyDesign(people, "w", strata=strata, psu="psu").as_replicate(kind)
    rho = 0.5 if kind == "Fay" else None
    supplied = SurveyDesign(people, "w", repweights=made.repweights, rep_type=kind, rho=rho)
    assert_allclose(supplied.repweights, made.repweights)


def test_acs_replicates_centre_at_the_estimate(acs):
    totals = acs["y"] @ acs.filter(like="REP")
    design = SurveyDesign(acs, "w", repweights="^REP", rep_type="ACS")
    variance = ((totals - acs["y"] @ acs["w"]) ** 2).sum() * 4 / 80
    assert_allclose(svytotal_eff("~y", design).bse ** 2, variance)
    with pytest.warns(SvyeffWarning, match="mse=False"):
        design = SurveyDesign(acs, "w", repweights="^REP", rep_type="ACS", mse=False)
    assert_allclose(svytotal_eff("~y", design).bse ** 2, 4 * totals.var(ddof=0))


def test_a_lonely_psu_is_measured_from_the_mean_of_the_domains_psus():
    table = pd.DataFrame({"h": [1, 1, 2, 2, 3, 4], "y": [1.0, 3, 5, 9, 20, 7]})
    design = SurveyDesign(table, 1.0, strata="h", lonely_psu="adjust")
    assert_allclose(svytotal_eff("~y", design).bse ** 2, 4 + 16 + (20 - 7.5) ** 2 + 0.5**2)
    assert_allclose(svytotal_eff("~y", design.subset("h %in% c(1, 3)")).bse ** 2, 4 + (20 - 8) ** 2)


def test_a_lonely_unit_at_a_later_stage_is_measured_within_its_psu():
    table = pd.DataFrame({"psu": [1, 1, 2], "unit": [1, 2, 1], "y": [1.0, 3, 9], "N": 4, "M": 4})
    design = SurveyDesign(table, 1.0, psu=["psu", "unit"], fpc=["N", "M"], lonely_psu="adjust")
    assert_allclose(svytotal_eff("~y", design).bse ** 2, 0.5 * 5**2 + 0.5 * 0.5 * 2**2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_replicates_under_the_multiprocessing_backend(data):
    def errors(**keywords):
        design = SurveyDesign(data, "w")
        return svyglm_eff("y ~ x", design, cov_type="bootstrap", replicates=6, **keywords).bse

    with joblib.parallel_config(backend="multiprocessing"):
        within = errors(n_jobs=2)
    assert_allclose(within, errors())


def test_a_stray_column_among_bootstrap_replicates(people):
    made = SurveyDesign(people, "w", strata="h", psu="psu").as_replicate("bootstrap", replicates=30)
    columns = made.repweights.assign(stray=2.2 * people["w"])
    with pytest.raises(SvyeffError, match="'stray'.* unlike the others"):
        SurveyDesign(people, "w", repweights=columns, rep_type="bootstrap")
