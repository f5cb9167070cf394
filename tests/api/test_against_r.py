"""method="ht" against R's survey package; reference/make_reference.R made the values."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import svyeff

FOLDER = Path(__file__).parents[1] / "reference"
RECORDS = json.loads((FOLDER / "r_values.json").read_text())
GENERATED = pd.read_csv(FOLDER / "generated.csv")


def fit_as_described(design, analysis):
    if "subset" in analysis:
        design = design.subset(analysis["subset"])
    formula, verb = analysis["formula"], analysis["verb"]
    if verb == "glm":
        family, link = analysis["family"], analysis["link"]
        return svyeff.svyglm_eff(formula, design, family, link=link, method="ht")
    if verb == "ratio":
        return svyeff.svyratio_eff(formula, analysis["denominator"], design, method="ht")
    if verb == "quantile":
        return svyeff.svyquantile_eff(formula, design, [0.25, 0.5], method="ht")
    function = getattr(svyeff, f"svy{verb}_eff")
    return function(formula, design, method="ht", by=analysis.get("by"))


@pytest.mark.parametrize(
    "record", RECORDS, ids=lambda r: " ".join([r["name"], *r["analysis"].values()])
)
def test_ht_equals_r(record, outside):
    data = GENERATED if record["data"] == "generated" else outside(record["data"])
    design = svyeff.SurveyDesign(data, **record["design"])
    if record["convert"]:
        design = design.as_replicate(record["convert"])
    fit, r = fit_as_described(design, record["analysis"]), record["r"]
    assert_allclose(fit.params, r["estimate"], rtol=1e-6)
    assert_allclose(fit.bse, r["se"], rtol=1e-6, atol=1e-14)
    if r["df"] is not None:
        assert fit.df_resid == r["df"]
    if "p" in r:
        assert_allclose(fit.pvalues, r["p"], rtol=1e-6)
    if "cov" in r:
        assert_allclose(fit.cov_params(), r["cov"], rtol=1e-6, atol=1e-14)
    if "low" in r:
        assert_allclose(fit.conf_int().T, [r["low"], r["high"]], rtol=1e-6)
    if "term_p" in r:
        table = fit.wald_test_terms().table
        assert_allclose(table.loc[record["analysis"]["term"], "pvalue"], r["term_p"], rtol=1e-6)


@pytest.mark.parametrize(
    "r", json.loads((FOLDER / "r_surveys.json").read_text()), ids=lambda r: r["name"]
)
def test_regressions_on_real_surveys(r, outside):
    outside("apistrat")  # skips if there is no outside data
    cases = json.loads(Path(os.environ["SVYEFF_VALIDATION_DATA"], "surveys/cases.json").read_text())
    (case,) = (case for case in cases if case["name"] == r["name"])
    design = svyeff.SurveyDesign(outside(f"surveys/{Path(case['file']).stem}"), **case["design"])
    fit = svyeff.svyglm_eff(case["formula"], design, case["family"])
    assert fit.bse.gt(0).all()
    assert_allclose(fit.ht.params, r["estimate"], rtol=1e-6)
    assert_allclose(fit.ht.bse, r["se"], rtol=1e-6)
    assert fit.ht.df_resid == r["df"]
