"""Labels as files bring them give the clean result, wherever a column is used."""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.io.stata import StataMissingValue

from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, compare, svyglm_eff, svymean_eff

WORDS = {"a": "café", "b": "north east", "c": "z"}


def some(column, change):
    return column.astype(object).mask(np.arange(len(column)) % 3 == 0, column.map(change))


UNTIDY = {
    "spaces": lambda g: some(g, lambda text: f" {text}\t\xa0"),
    "categories with spaces": lambda g: some(g, lambda text: f"{text} ").astype("category"),
    "padded": lambda g: g.str.ljust(20),
    "utf-8": lambda g: g.map(lambda text: text.ljust(20).encode()),
    "windows bytes": lambda g: g.map(lambda text: text.encode("cp1252")),
    "decomposed": lambda g: some(g, lambda text: unicodedata.normalize("NFD", text)),
    "byte-order mark": lambda g: some(g, lambda text: f"\ufeff{text}"),
}


def everywhere(sample, frame):
    """Estimates that read `g` as a covariate, a stratum, a PSU, a domain, and in new data."""
    design = SurveyDesign(sample, "w", strata="g", population=frame)
    fit = svyglm_eff("y ~ x + g", design)
    return [
        fit.tidy(),
        fit.predict(frame.head(9)).to_frame(),
        svymean_eff("y ~ x", design, by="g").tidy(),
        svymean_eff("g ~ x", design.subset("g != 'café'")).tidy(),
        svymean_eff("~ y", SurveyDesign(sample, "w", psu="g")).tidy(),
    ]


@pytest.mark.parametrize("change", UNTIDY.values(), ids=UNTIDY)
def test_untidy_labels_are_the_clean_ones(data, population, change):
    data, population = (d.assign(g=d["g"].map(WORDS)) for d in (data, population))
    sample, frame = (d.assign(g=change(d["g"])) for d in (data, population))
    expected = everywhere(data, population)
    for found in (everywhere(sample, population), everywhere(data, frame)):
        for ours, clean in zip(found, expected, strict=True):
            pd.testing.assert_frame_equal(ours, clean)


def test_merged_labels_are_in_the_summary(data, population):
    sample, frame = (d.assign(g=some(d["g"], lambda text: f"{text} ")) for d in (data, population))
    for result in (
        svyglm_eff("y ~ g", SurveyDesign(sample, "w")),
        svyglm_eff("y ~ g", SurveyDesign(data, "w", population=frame)),
        svymean_eff("~ y", SurveyDesign(sample, "w"), by="g"),
        SurveyDesign(sample, "w", strata="g"),
    ):
        assert "differ only by surrounding space" in " ".join(str(result).split())


@pytest.mark.parametrize("gap", ["", "  ", b"", ".", ".a", StataMissingValue(101)])
@pytest.mark.parametrize("name", ["g", "x"])
def test_what_stands_for_missing_is_missing(data, name, gap):
    column = data[name].astype(object)
    untidy = data.assign(**{name: [gap if j < 7 else value for j, value in enumerate(column)]})
    design = SurveyDesign(untidy, "w")
    with pytest.warns(SvyeffWarning, match="Dropped 7 rows"):
        fit = svyglm_eff("y ~ x + g", design, method="ht")
    assert_allclose(
        fit.params, svyglm_eff("y ~ x + g", SurveyDesign(data[7:], "w"), method="ht").params
    )
    assert fit.predict(untidy).isna().sum() == design.subset(f"is.na({name})").nobs == 7
    with pytest.raises(SvyeffError, match="missing in 7 rows"):
        SurveyDesign(untidy, "w", strata=name)


def test_blank_text_can_still_be_asked_for(data):
    design = SurveyDesign(data.assign(g=data["g"].mask(data.index < 7, "")), "w")
    assert (design.subset("g == ''").nobs, design.subset("g != ' '").nobs) == (7, len(data) - 7)


def test_a_stata_file(data, tmp_path):
    data = data.assign(g=data["g"].mask(data.index < 5, ""), age=data["age"].astype("int8"))
    data.loc[9, "x"] = np.nan
    data.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"h": {3: "3 or more"}})
    read = pd.read_stata(tmp_path / "a.dta", convert_missing=True)
    clean = SurveyDesign(data.assign(g=data["g"].replace("", None)), "w")
    with pytest.warns(
        SvyeffWarning, match="'h' holds numbers that are partly labelled: '3 or more'"
    ):
        fit = svyglm_eff("y ~ x + g + I(age * age) + h", SurveyDesign(read, "w"))
    assert_allclose(fit.params, svyglm_eff("y ~ x + g + I(age^2) + C(h)", clean).params)


@pytest.mark.parametrize(
    ("stored", "meant"), [(16.0**-65, 0), (2.0**1023, np.nan), (-np.finfo(float).max, np.nan)]
)
def test_floats_that_stand_for_something_else(data, stored, meant):
    untidy, clean = (
        data.assign(b=np.where(data.index < 50, v, data["b"])) for v in (stored, meant)
    )
    for formula in ("y ~ C(b)", "y ~ I(b == 0)", "b ~ x"):
        ours, expected = (svyglm_eff(formula, SurveyDesign(d, "w")) for d in (untidy, clean))
        pd.testing.assert_series_equal(ours.params, expected.params)


def test_labels_that_differ_by_case_are_named(data, population):
    data.loc[data.index[data["g"] == "a"][:9], "g"] = "A"
    for call in (
        lambda: SurveyDesign(data, "w", psu="g"),
        lambda: SurveyDesign(data, "w").subset("g == 'a'"),
        lambda: svymean_eff("~ y", SurveyDesign(data, "w"), by="g"),
        lambda: svymean_eff("~ g", SurveyDesign(data, "w")),
    ):
        with pytest.warns(SvyeffWarning, match="differ only by case: '[aA]', '[aA]'"):
            call()
    with pytest.raises(SvyeffError, match="level 'B'.*Did you mean 'b'"):
        svyglm_eff("y ~ g", SurveyDesign(population, "w")).predict({"g": "B"})


def test_a_spreadsheets_mix_of_numbers_and_digits(data):
    mixed = SurveyDesign(data.assign(h=some(data["h"], str)), "w", strata="h")
    expected = svyglm_eff("y ~ C(h)", SurveyDesign(data, "w", strata="h"))
    pd.testing.assert_frame_equal(svyglm_eff("y ~ C(h)", mixed).tidy(), expected.tidy())


@pytest.mark.parametrize("first", ["no", "yes"])
@pytest.mark.parametrize("library", ["polars", "arrow"])
def test_the_event_does_not_depend_on_row_order(data, first, library):
    table = data.assign(ill=data["b"].map({0: "no", 1: "yes"})).sort_values(
        "ill", ascending=first == "no"
    )
    if library == "polars":
        table = pl.from_pandas(table).cast({"ill": pl.Categorical})
    else:
        table = pa.table(
            {**table[["x", "w"]], "ill": pa.array(list(table["ill"])).dictionary_encode()}
        )
    ours = svyglm_eff("ill ~ x", SurveyDesign(table, "w"), "binomial", method="ht")
    assert_allclose(ours.params, svyglm_eff("b ~ x", SurveyDesign(data, "w"), "binomial").ht.params)


def test_every_table_names_the_event(data):
    design = SurveyDesign(data.assign(ill=data["b"].map({0: "no", 1: "yes"})), "w")
    fit = svyglm_eff("ill ~ x", design, "binomial")
    by = svyglm_eff("ill ~ x", design, "binomial", by="g")
    reports = [fit.get_margeff(), fit.wald_test_terms(), fit.get_prediction()]
    for table in (
        *(fit, fit.ht, by, by.ht, *reports, *(report.summary_frame() for report in reports)),
        *(fit.tidy(), fit.conf_int(), fit.odds_ratios(), by.tidy(), fit.summary().to_frame()),
        *(fit.t_test("x"), fit.wald_test("x"), fit.contrast("exp(x)"), compare(fit, fit.ht)),
        *(compare(fit).to_frame(), fit.summary().as_latex()),
    ):
        assert "ill is 'yes'" in str(table)


def test_codes_print_whole_and_answer_to_their_float_spelling(data):
    design = SurveyDesign(data.astype({"h": float}), "w")
    fit, means = svyglm_eff("y ~ C(h)", design), svymean_eff("~ C(b / 1)", design, by="h")
    assert fit.params.index[2] == "C(h)[T.2]" and means.params.index[1] == "h=0: C(b / 1)[1]"
    assert fit.get_margeff().params.index[0] == "h[T.1]"
    old = "C(h)[T.2.0]"
    assert fit.params[old] == fit.t_test(old).effect[0] == fit.params.iloc[2]
    assert fit.tidy().loc[old, "std_error"] == fit.bse[[old]].iloc[0] == fit.bse.iloc[2]
    assert fit.cov_params().loc[old, old] == fit.cov_params().iloc[2, 2]
    assert means.params["h=0.0: C(b / 1)[1.0]"] == means[0.0].params.iloc[1]
    with pytest.raises(KeyError):
        fit.params["C(h)[T.2.5]"]


def test_advice_for_a_name_in_capitals_and_a_missing_weight(data):
    with pytest.raises(SvyeffError, match="Did you mean 'W'"):
        SurveyDesign(data.rename(columns=str.upper), "w")
    with pytest.raises(SvyeffError, match="give them the weight 0"):
        SurveyDesign(data.assign(w=data["w"].mask(data.index < 3)), "w")
