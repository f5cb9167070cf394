"""What a formula's operators mean, and the limits on its size."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, svyglm_eff, svymean_eff
from svyeff._base import sizes


@pytest.fixture
def design(data):
    return SurveyDesign(data.assign(flag=data["b"] == 1), "w")


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("flag * x", ["Intercept", "flag", "x", "flag:x"]),
        ("0 + flag", ["flag[False]", "flag[True]"]),
        ("x:flag", ["Intercept", "x:flag[False]", "x:flag[True]"]),
        ("C(flag)", ["Intercept", "C(flag)[T.True]"]),
        ("C(g, Sum)", ["Intercept", "C(g, Sum)[S.a]", "C(g, Sum)[S.b]"]),
        (
            "g:flag",
            ["Intercept", "flag", *(f"g[T.{g}]:flag[{f}]" for f in (False, True) for g in "bc")],
        ),
        ("cut(age, c(0, 40, Inf))", ["Intercept", "cut(age, c(0, 40, Inf))[T.(40,Inf]]"]),
    ],
)
def test_names(design, right, names):
    assert list(svyglm_eff(f"y ~ {right}", design).params.index) == names


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + age > 40", "would be one term"),
        ("y ~ !flag + x", "would be one term"),
        ("y ~ x + (1 | h)", "random effects"),
        ("y ~ 2 * x", "not a term"),
        ("y ~ x / 10", "not a term"),
        ("y ~ x^0.5", "whole number"),
        ("y ~ (1 + x):g", "differently"),
        ("y ~ x - offset(age)", "inside offset"),
        ("y ~ x:offset(age)", "offset in an interaction"),
        ("y ~ x + y", "is a term too"),
        ("y ~ I(x:age)", "interaction"),
        ("y ~ C(g, Treatment('A'))", "Did you mean 'a'"),
        ("y ~ factor(g, levels = c('a', 'b'))", "'c' is not among its levels"),
        ("y ~ cut(age, c(30, 50, 90))", "outside every bin"),
        ("y ~ as.numeric(g)", "'a', 'b', 'c' is no number"),
        ("y ~ pmin(x, na.rn = TRUE)", "na_rn"),
        ("g - 1 ~ x", "needs numbers"),
    ],
)
def test_what_could_mislead_is_refused(design, formula, message):
    with pytest.raises(SvyeffError, match=message):
        svyglm_eff(formula, design)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2", r"write I\(x\^2\)"),
        ("y ~ x - age", "removes a term that is not there"),
        ("y ~ x:age + x:g", "'x:g' has no column for a reference level"),
    ],
)
def test_what_r_passes_over_is_named(design, formula, message):
    with pytest.warns(SvyeffWarning, match=message):
        svyglm_eff(formula, design, method="ht")


def test_a_transform_that_differs_from_rs_says_so(data):
    data.loc[0, "y"] = np.nan
    assert "R computes it" in str(svyglm_eff("y ~ scale(x)", SurveyDesign(data, "w")))


def test_study_variables_are_listed_or_computed(design, data):
    fit = svymean_eff("~ y + x / age + (y - x) + (age > 40)", design)
    columns = [data.y, data.x / data.age, data.y - data.x, data.age > 40]
    assert list(fit.params.index) == ["y", "x / age", "y - x", "age > 40"]
    assert_allclose(fit.params, np.average(columns, 1, data["w"]))
    assert_allclose(svymean_eff("~ y - x", design).params, fit.params["y - x"])
    assert svymean_eff("~ g - 1", design).params.equals(svymean_eff("~ 0 + g", design).params)
    for formula in ("~ y + x - age", "~ y:x", "~ y - 1", "~ y + 2"):
        with pytest.raises(SvyeffError, match=r"I\(|interaction"):
            svymean_eff(formula, design)


X = [f"x{j}" for j in range(22)]


@pytest.mark.parametrize(
    "right",
    [
        "*".join(X[:10]) + " * C(g)",
        f"({'+'.join(X)})^22",
        "*".join(X),
        "+".join(f"bs({x}, df=200)" for x in X),
        "poly(x1, 100000)",
        "cr(x1, df=100000)",
        "bs(x1, knots=seq(-1, 1, 0.0001))",
        "cut(x1, 50000)",
        "(" * 100 + "x1" + ")" * 100,
    ],
    ids=lambda text: text[:30],
)
def test_too_large_a_model_is_refused_before_it_is_built(right, monkeypatch):
    monkeypatch.setattr("svyeff._formula.matrix.Terms._assembled", None)
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(200_000, 22)), columns=X)
    with pytest.raises(SvyeffError, match="limit|nested more than"):
        svyglm_eff(
            f"w ~ {right}", SurveyDesign(rows.assign(g=rows.index % 4, w=rows.index + 1), "w")
        )


def test_a_model_that_memory_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(sizes, "_memory_limit", lambda: 1e8)
    rows = pd.DataFrame({"y": np.arange(60_000.0), "g": np.arange(60_000) % 100})
    with pytest.raises(SvyeffError, match="0.2 GB of memory. The limit here is 0.1 GB"):
        svyglm_eff("y ~ C(g)", SurveyDesign(rows, 2.0))
