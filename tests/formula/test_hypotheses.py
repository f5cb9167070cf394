import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, svyglm_eff, svymean_eff
from svyeff._formula.hypotheses import restrictions

NAMES = ["a", "g[T.it's (b)]", "I(x ** 2)", "C(h)[T.2]", "sex=F: log(`api.stu`)"]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a = I(x^2) = 0", [[1, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0]]),
        ("a == I(x**2) == C(h)[T.2.0]", [[1, 0, -1, 0, 0, 0], [0, 0, 1, -1, 0, 0]]),
        ("(a = 1), (-g[T.it's (b)] / 4)", [[1, 0, 0, 0, 0, 1], [0, -0.25, 0, 0, 0, 0]]),
        ("`I(x ** 2)` * 1e-9 + 1e9 = log(1)", [[0, 0, 1e-9, 0, 0, -1e9]]),
        ("2^2 * (sex=F: log(api.stu) - a) = -1", [[-4, 0, 0, 0, 4, -1]]),
    ],
)
def test_text_becomes_constraints(text, rows):
    assert_allclose(np.column_stack(restrictions(text, NAMES)), rows, rtol=1e-14)


@given(st.lists(st.floats(-1e6, 1e6).filter(lambda c: abs(c) > 1e-6), min_size=6, max_size=6))
def test_any_linear_combination_is_read_back(values):
    text = " + ".join(f"{c!r} * {name}" for c, name in zip(values, NAMES, strict=False))
    assert_allclose(np.column_stack(restrictions(f"{text} = {values[-1]!r}", NAMES)), [values])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a > 0", "two-sided"),
        ("a = 0 & I(x^2) = 0", "commas"),
        ("1 / a = 2", "not linear"),
        ("abs(a) = 2", "not linear"),
        ("a = a", "says nothing"),
        ("a = 0 = 1", "says nothing"),
        ("A = 0", "Did you mean 'a'"),
        ("C(h)[T.3] = 0", "parameters"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(SvyeffError, match=message):
        restrictions(text, NAMES)


def test_a_contradiction_and_an_ambiguity_are_refused(data):
    means = svymean_eff("~ y + x + (y - x)", SurveyDesign(data, "w"))
    with pytest.raises(SvyeffError, match="contradicts"):
        means.wald_test("y = 0, y = 1")
    with pytest.raises(SvyeffError, match="backticks"):
        means.t_test("2 * y - x")
    assert_allclose(means.t_test("2 * `y` - `x`").params, means.params @ [2, -1, 0])


def test_a_contrast_states_its_null_and_takes_another(data):
    means = svymean_eff("~ k + time", SurveyDesign(data, "w"), method="ht")
    ratio = means.contrast("k / time", null=1)
    t = (ratio.params - 1) / ratio.bse
    assert_allclose(ratio.pvalues, 2 * stats.t.sf(abs(t), means.df_resid))
    assert_allclose(means.contrast("k / time = 1").tidy(), ratio.tidy())
    both = means.contrast({"ratio": "k / time", "gap": "k - time"}, null={"ratio": 1})
    assert both.tidy()["null"].tolist() == [1, 0] and "null" in str(both)
    with pytest.raises(SvyeffError, match="null must be"):
        means.contrast("k / time", null=[1, 2])


def test_more_constraints_than_the_design_can_test(people):
    fit = svyglm_eff("y ~ g * age", SurveyDesign(people, "w", psu="h %% 4"), df=9, method="ht")
    with pytest.warns(SvyeffWarning, match="7 constraints are more than"):
        assert np.isnan(fit.wald_test(np.eye(8)[1:]).pvalue)
