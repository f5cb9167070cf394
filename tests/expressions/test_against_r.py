"""Formulas and subsets drawn from a grammar; reference/make_language.R made R's answers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svyeff import SurveyDesign, svyglm_eff

FOLDER = Path(__file__).parents[1] / "reference"
R = json.loads((FOLDER / "language.json").read_text())
DATA = pd.read_csv(FOLDER / "language.csv").astype({"small": "int8"})
DESIGN = SurveyDesign(DATA, "w")


@pytest.mark.parametrize("r", R["formulas"], ids=lambda r: r["formula"])
def test_a_formula_spans_what_rs_model_matrix_does(r):
    fit = svyglm_eff(r["formula"], DESIGN, method="ht")
    assert (fit.nobs, fit.params.notna().sum()) == (r["rows"], r["rank"])
    row = fit.fittedvalues.index.to_numpy() + 1
    sums = [np.ones(len(row)), np.sin(row), np.cos(row**2)] @ fit.fittedvalues.to_numpy()
    assert_allclose(sums, r["sums"], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("r", R["subsets"], ids=lambda r: r["subset"])
def test_a_subset_keeps_the_rows_that_r_does(r):
    bits = np.unpackbits(np.frombuffer(bytes.fromhex(r["inside"]), np.uint8), bitorder="little")
    assert list(DESIGN.subset(r["subset"]).data.index) == list(np.flatnonzero(bits))


def test_natural_splines_have_rs_basis():
    # y is the first column of splines::ns(1:9, 3), which goes on as a line past the data
    line = pd.DataFrame({"x": np.arange(1.0, 10), "w": 1})
    line["y"] = [
        0,
        -0.082462,
        -0.089215,
        0.053782,
        0.320473,
        0.529657,
        0.502262,
        0.239122,
        -0.142857,
    ]
    fit = svyglm_eff("y ~ ns(x, 3)", SurveyDesign(line, "w"), method="ht")
    assert_allclose(fit.params, [0, 1, 0, 0], atol=1e-5)
    assert_allclose(fit.predict({"x": 11}), -0.94642857, atol=1e-5)
