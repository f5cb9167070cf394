"""Untidy input gives the clean result, or an error that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, svyglm_eff, svymean_eff, svymle_eff


def table(data, formula="y ~ x + g", family="gaussian", **design):
    return svyglm_eff(formula, SurveyDesign(data, "w", **design), family).tidy().to_numpy()


@pytest.mark.parametrize(
    "index",
    [
        lambda n: np.zeros(n, int),
        lambda n: np.arange(n)[::-1],
        lambda n: [np.arange(n) % 3, np.arange(n) % 2],
    ],
)
def test_any_index_with_a_missing_value(data, index):
    data.loc[3, "x"] = np.nan
    untidy = data.set_axis(index(len(data)))
    before = untidy.copy()
    fit = svyglm_eff("y ~ x + g", SurveyDesign(untidy, "w", strata="h").subset("age > 20"))
    clean = svyglm_eff("y ~ x + g", SurveyDesign(data, "w", strata="h").subset("age > 20"))
    assert_allclose(fit.tidy(), clean.tidy())
    assert fit.resid.index.equals(untidy.index[(data["age"] > 20) & data["x"].notna()])
    pd.testing.assert_frame_equal(untidy, before)


CONVERSIONS = {
    "object": lambda d: d.astype(object),
    "string": lambda d: d.astype({"g": "string"}),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "dictionary": lambda d: d.astype({"g": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}),
    "unused category": lambda d: d.astype({"g": pd.CategoricalDtype(["0", "a", "b", "c"])}),
    "polars": lambda d: pl.from_pandas(d),
    "polars enum": lambda d: pl.from_pandas(d).cast({"g": pl.Enum(["a", "b", "c", "d"])}).lazy(),
}


@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_other_types_give_the_same_fit(data, population, convert):
    formula = "y ~ x + g + C(b) + I(age^2)"
    clean = table(data, formula, strata="h", population=population)
    assert_allclose(
        table(convert(data), formula, strata="h", population=convert(population)), clean
    )
    gappy = data.assign(g=data["g"].where(data.index > 3), age=data["age"].where(data.index != 9))
    assert_allclose(table(convert(gappy), formula), table(gappy, formula))


@pytest.mark.parametrize(
    "response",
    [
        lambda b: b.astype(bool),
        lambda b: b.astype("boolean"),
        lambda b: b.map({0: "no", 1: "yes"}),
        lambda b: pd.Categorical.from_codes(b, ["well", "ill", "unused"]),
    ],
)
def test_a_boolean_or_two_label_response(data, response):
    untidy = data.assign(b=response(data["b"]))
    assert_allclose(table(untidy, "b ~ x", "binomial"), table(data, "b ~ x", "binomial"))


def test_awkward_column_names(data, population):
    names = {"y": "revenu médian", "x": "âge.net", "g": "class", "time": "scale"}
    sample, frame = data.rename(columns=names), population.rename(columns=names)
    formula = "`revenu médian` ~ âge.net + I(âge.net^2) + class + log(scale)"
    expected = table(data, "y ~ x + I(x**2) + g + log(time)", population=population)
    assert_allclose(table(sample, formula, population=frame), expected)
    assert_allclose(table(sample, "Q('revenu médian') ~ Q('âge.net')"), table(data, "y ~ x"))
    design = SurveyDesign(sample, "w").subset("`revenu médian` > 0 and âge.net < 1")
    assert svymean_eff("revenu médian", design).nobs == len(data.query("y > 0 and x < 1"))


@pytest.mark.parametrize("dtype", ["int8", "int64", "Int32"])
def test_a_caret_is_a_power_and_integers_do_not_overflow(data, dtype):
    expected = table(data.assign(z=2 * data["age"] ** 2.0 + 1), "y ~ z")
    assert_allclose(table(data.astype({"age": dtype}), "y ~ I(2 * age^2 + 1)"), expected)


def test_adding_booleans_counts_them(data):
    data = data.assign(p=data["x"] > 0, q=data["b"] == 1)
    assert_allclose(table(data, "y ~ I(p + q)"), table(data, "y ~ I(1 * (x > 0) + b)"))
    assert_allclose(table(data, "y ~ I((x > 0) + (b == 1))"), table(data, "y ~ I(p + q)"))


def test_binned_columns_serve_as_factors_and_domains(data):
    data["band"] = pd.cut(data["age"], [0, 40, 99])
    assert_allclose(table(data, "y ~ band"), table(data, "y ~ I(age > 40)"))
    means = svymean_eff("~y", SurveyDesign(data, "w"), by="band")
    assert_allclose(means.params, table(data, "y ~ 0 + band")[:, 0])


def test_r_spellings_and_the_callers_names(data):
    knot, extra = 0.5, data["time"].to_numpy()  # noqa: F841  (the formula reads them)

    def hinge(x, at):
        return np.maximum(x - at, 0)

    data.loc[0, "y"] = np.nan
    design = SurveyDesign(data, "w")
    ours = svyglm_eff("y ~ factor(h) + hinge(x, knot) + extra", design)
    assert_allclose(ours.tidy(), table(data.assign(z=hinge(data["x"], 0.5)), "y ~ C(h) + z + time"))
    assert_allclose(table(data, "k ~ x", "quasipoisson"), table(data, "k ~ x", "poisson"))


@pytest.mark.parametrize(
    "text",
    [
        lambda x: x.round(2).astype(str).str.replace(".", ","),
        lambda x: (12_000 + 900 * x).map("{:,.0f}".format).str.replace(",", " "),
        lambda x: x.round(3).astype(object).where(x.index > 0, "n/a"),
        lambda x: (x > 0).astype(int).astype(str).where(x.index > 0, "n/a"),
        lambda x: x.astype(str).astype("string"),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ x", "x ~ y", "y ~ log(x)", "y ~ I(x * 2)"])
def test_numbers_held_as_text_are_refused(data, text, formula):
    design = SurveyDesign(data.assign(x=text(data["x"])), "w")
    with pytest.raises(SvyeffError, match="'x' holds numbers as text"):
        svyglm_eff(formula, design)


def test_digit_labels_are_categories_with_a_warning(data):
    with pytest.warns(SvyeffWarning, match="digits as text"):
        assert_allclose(table(data.astype({"h": str}), "y ~ h"), table(data, "y ~ C(h)"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.assign(g=p["g"].where(p.index > 0, "new")), "level 'new'"),
        (lambda p: p.assign(h=p["h"].where(p.index > 0, 9)), "level 9"),
        (lambda p: p.assign(g=p["g"].replace("c", "a")), "'c' in the sample but not"),
        (lambda p: p.drop(columns="age"), "'age'.*not in the population frame"),
        (lambda p: p.assign(x=p["x"].where(p.index > 0)), "'x' has missing values"),
        (lambda p: p.assign(age=p["age"] * 12), "'age'.*units"),
        (lambda p: p.assign(x=p["x"] / 1000), "'x'.*units"),
        (lambda p: p.assign(x=p["x"] * 1000), "'x'.*units"),
        (lambda p: p.assign(x=p["x"].astype(str)), "'x'.*text"),
        (lambda p: p.head(2000), "weights sum to"),
    ],
)
def test_a_frame_that_does_not_fit(data, population, change, message):
    with pytest.raises(SvyeffError, match=message):
        table(data, "y ~ x + g + C(h) + age", population=change(population))


def test_stateful_transforms_are_the_same_on_the_frame(data, population):
    plain = table(data, "y ~ x + I(x^2) + I(x^3) + age + g", population=population)
    formula = "y ~ bs(x, df=3) + center(age) + C(g, contr.sum)"
    assert_allclose(table(data, formula, population=population)[4, 0], plain[4, 0], atol=1e-5)
    with pytest.raises(SvyeffError, match="depends on the other rows"):
        table(data, "y ~ x.rank()", population=population)
    assert_allclose(
        table(data, "y ~ I(x - x.mean())", population=population),
        table(data, "y ~ center(x)", population=population),
    )


def test_predict_refuses_a_new_level(data):
    fit = svyglm_eff("y ~ g + C(h)", SurveyDesign(data, "w"))
    for new in ({"g": "z", "h": 1}, {"g": "a", "h": 7}):
        with pytest.raises(SvyeffError, match="which the sample lacks"):
            fit.predict(new)


def test_zero_weights_are_out_of_scope(data, known, setting):
    outside = data.head(20).assign(w=0.0, y=np.nan, pos=0.0)
    padded = pd.concat([data, outside])
    fit = svyglm_eff("y ~ log(pos)", SurveyDesign(padded, "w", **known))
    assert (fit.nobs, fit.setting) == (len(data), setting)
    assert_allclose(fit.params, table(data, "y ~ log(pos)", **known)[:, 0])


@pytest.mark.parametrize("fit", [svyglm_eff, svymle_eff])
@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ xx", "gaussian", "'xx'.*Did you mean 'x'"),
        ("y ~ id", "gaussian", "'id'"),
        ("y ~ wiggle(x)", "gaussian", "wiggle"),
        ("y ~ x +", "gaussian", "cannot be read"),
        ("y ~ .", "gaussian", "cannot be read"),
        ("~ x", "gaussian", "no response"),
        ("y ~ log(k)", "gaussian", r"log\(k\) is infinite"),
        ("y ~ pd.cut(x, [0, 1, 9])", "gaussian", "pd.cut.* undefined"),
        ("y ~ g + sqrt(x)", "gaussian", r"sqrt\(x\) is infinite or undefined"),
        ("log(y) ~ x", "gaussian", r"log\(y\) is infinite"),
        ("I(0 * y) ~ x", "gaussian", "is constant"),
        ("I(2 * x) ~ x", "gaussian", "exactly"),
        ("y ~ C(x)", "gaussian", "parameters but only"),
        ("g ~ x", "binomial", "two labels"),
        ("k ~ x", "binomial", "0.* 1"),
        ("y ~ x", "gamma", "positive"),
        ("I(x > 0) ~ x + age", "binomial", "separation"),
        ("y ~ x", "cauchy", "family='cauchy'"),
    ],
)
def test_models_that_cannot_be_fitted(data, fit, formula, family, message):
    with pytest.raises(SvyeffError, match=message):
        fit(formula, SurveyDesign(data, "w"), family)


def test_a_huge_factor_is_refused_before_it_is_built():
    rows = pd.DataFrame({"y": np.arange(200_000.0), "id": np.arange(200_000) // 2, "w": 2})
    with pytest.raises(SvyeffError, match="100,000 levels.*limit is 2,000"):
        table(rows, "y ~ C(id)")


def test_values_far_from_zero(data):
    far = data.assign(x=data["x"] + 1e9, y=data["y"] + 1e9)
    for fit in (svyglm_eff, svymle_eff):
        ours, near = (fit("y ~ x", SurveyDesign(rows, "w")) for rows in (far, data))
        assert_allclose(ours.tidy().iloc[1:, :2], near.tidy().iloc[1:, :2], rtol=1e-4)
        assert_allclose(ours.get_prediction().se_mean, near.get_prediction().se_mean, rtol=1e-3)
