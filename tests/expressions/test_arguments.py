"""Whatever the user writes is used, or named."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svyeff import (
    SurveyDesign,
    SvyeffError,
    SvyeffWarning,
    describe,
    svycoxph_eff,
    svyglm_eff,
    svykm_eff,
    svymean_eff,
    svytable_eff,
)
from svyeff.weights import BetaWeights


@pytest.fixture
def design(people):
    data = people.assign(old=people["age"] > 50, time=1 + people["y"].abs())
    return SurveyDesign(data, "w", strata="h", psu="psu")


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("bs(age, df = 6, knots = c(40, 50))", "does not go with 2 knots"),
        ("ns(age, df = 5, knots = 40)", "does not go with 1 knots"),
        ("bs(age, df = 2)", "too small"),
        ("round(age, digits = 1, ndigits = 2)", "not both"),
        ("log(age, base = 2, base = 3)", "given twice"),
        ("factor(g, 3)", "must list the levels"),
        ("cut(age, 3, labels = FALSE, ordered_result = TRUE)", "has no use"),
        ("scale(age, memory = 1)", "argument 'memory'"),
        ("grepl('[[:cntrl:]]', g)", "no class"),
        ("grepl('A', g, ignore.case = TRUE, fixed = TRUE)", "does not go with"),
        ("paste0(g, sep = '-')", "sep"),
    ],
)
def test_an_argument_with_no_use_is_refused(design, term, words):
    with pytest.raises(SvyeffError, match=words):
        svyglm_eff(f"y ~ {term}", design, method="ht")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: svytable_eff("b ~ g", d, method="ht"), "does not use the auxiliary 'g'"),
        (lambda d: svymean_eff("y", d, auxiliaries="~ age"), "need a population frame"),
        (lambda d: svymean_eff("y", d, augmentation="integral"), "not used without a frame"),
        (lambda d: svymean_eff("y", d, weight_model=BetaWeights()), "weight_model= is not used"),
        (lambda d: svymean_eff("y", d, replicates=50), "replicates= is not used"),
        (lambda d: svymean_eff("~ b | old", d), "read as 'or'"),
        (lambda d: svyglm_eff("y ~ g", d, method="ht", auxiliaries="~ k"), "use auxiliaries="),
        (
            lambda d: svyglm_eff("y ~ g", d, method="ht", weight_model=BetaWeights()),
            "weight_model=",
        ),
        (lambda d: d.as_replicate("JKn", replicates=50), "replicates= is not used"),
        (lambda d: d.as_replicate("BRR", rho=0.3), "rho= is not used"),
        (lambda d: SurveyDesign(d.data, "w", mse=True), "repweights were not given"),
        (lambda d: SurveyDesign.two_phase(d.data, "~old"), "read as 'not old'"),
    ],
)
def test_a_keyword_or_side_with_no_use_is_named(design, call, words):
    with pytest.warns(SvyeffWarning, match=words):
        call(design)


def test_a_bar_in_a_list_of_variables_is_refused(design):
    for verb in svymean_eff, lambda text, given: describe(given, text):
        with pytest.raises(SvyeffError, match="Give groups as by="):
            verb("~ y + k | b", design)


def test_a_leading_tilde_negates_a_condition_and_marks_anything_else(design):
    data = design.assign(young="~old", double="~ 2 * age").data
    assert (data["young"] == (data["age"] <= 50)).all()
    assert (data["double"] == 2 * data["age"]).all()
    with pytest.raises(SvyeffError, match="itself, or its opposite"):
        design.assign(other="~b")


def test_strata_takes_a_named_variable_and_can_keep_gaps(design):
    def slope(text):
        return svycoxph_eff(f"Surv(time, b) ~ age + {text}", design, method="ht").params["age"]

    assert slope("strata(kind = g)") == slope("strata(g)") != slope("1")
    gappy = design.assign(g=design.data["g"].replace("d", None))
    kept = svykm_eff("Surv(time, b) ~ strata(g, na.group = TRUE)", gappy).predict(25)
    assert_allclose(kept, svykm_eff("Surv(time, b) ~ g", design).predict(25))


def test_bs_places_its_knots_among_the_values_inside_the_boundary(design):
    ages = design.data["age"]
    knots = ", ".join(map(str, np.quantile(ages[ages.between(30, 60)], [1 / 3, 2 / 3])))
    own, expected = (
        svyglm_eff(f"y ~ bs(age, {given}, Boundary.knots = c(30, 60))", design, method="ht").params
        for given in ("df = 5", f"knots = c({knots})")
    )
    assert_allclose(own, expected)


def test_a_bin_answers_to_rs_label_and_can_print_it():
    design = SurveyDesign({"x": np.arange(101.0), "w": np.ones(101)}, "w")
    assert design.subset("cut(x, 3) == '(33.3,66.7]'").nobs == 33
    labels = design.assign(bin="cut(x, 3, dig.lab = 3)").data["bin"].cat.categories
    assert list(labels) == ["(-0.1,33.3]", "(33.3,66.7]", "(66.7,100]"]  # levels(cut(0:100, 3))


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        (r"\\<a", [True, False, False]),
        (r"a\\>", [True, True, False]),
        ("[[:digit:]]", [False, False, True]),
        ("[[:space:]]", [True, False, False]),
        ("^[[:alpha:]]+$", [False, True, False]),
        ("^[[:lower:] ]+$", [True, True, False]),
        ("[^[:alnum:][:punct:]]", [True, False, False]),
    ],
)
def test_grepl_reads_rs_patterns(pattern, expected):
    design = SurveyDesign(pd.DataFrame({"job": ["a b", "ba", "c\u20191"], "w": 1.0}), "w")
    assert list(design.assign(hit=f"grepl('{pattern}', job)").data["hit"]) == expected
