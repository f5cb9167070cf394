"""One table, stored in every way, gives one answer, wherever it enters."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, svyglm_eff, svymean_eff

ORDER, FIRST_ID, ROWS = ["low", "mid", "high"], 2**53, 36
CONDITIONS = {
    "grade > 'low'": lambda d: d["grade"] > "low",
    "day >= '2021-03-03'": lambda d: d["day"] >= "2021-03-03",
    "day == pd.Timestamp('2021-03-02')": lambda d: d["day"] == "2021-03-02",
    "stay < '2 days'": lambda d: d["stay"] < "2 days",
    f"id == {FIRST_ID + 1}": lambda d: d["id"] == FIRST_ID + 1,
    f"id %in% c({FIRST_ID + 1}, {FIRST_ID + 2})": lambda d: d["id"] > FIRST_ID,
    f"coalesce(id, 0) == {FIRST_ID + 1}": lambda d: d["id"] == FIRST_ID + 1,
    f"between(id, {FIRST_ID + 1}, {FIRST_ID + 1})": lambda d: d["id"] == FIRST_ID + 1,
    f"pmin(as.integer(id), {FIRST_ID + 1}) == {FIRST_ID + 1}": lambda d: d["id"] > FIRST_ID,
    "between(day, '2021-03-02', '2021-03-09')": lambda d: d["day"] >= "2021-03-02",
    "ifelse(y > -9, day, NA) > '2021-03-02'": lambda d: d["day"] > "2021-03-02",
    "factor(day) > '2021-03-02'": lambda d: d["day"] > "2021-03-02",
    "dose == 0.3": lambda d: d["dose"] < 0.4,
}


def table(seed):
    rng = np.random.default_rng(seed)

    def thirds():
        return rng.permutation(np.arange(ROWS) % 3)

    ids = pd.array(FIRST_ID + thirds(), "Int64")
    ids[rng.integers(ROWS)] = None
    return pd.DataFrame(
        {
            "grade": pd.Categorical.from_codes(thirds(), ORDER, ordered=True),
            "day": pd.Timestamp("2021-03-01") + pd.to_timedelta(thirds(), "D"),
            "stay": pd.to_timedelta(thirds(), "D"),
            "id": ids,
            "dose": np.array([0.1 + 0.2, 0.3, 0.5])[thirds()],
            "y": rng.normal(size=ROWS),
            "w": 2.0,
        }
    )


def as_objects(data):
    lists = {
        "day": [each.date() for each in data["day"]],
        "stay": [each.to_pytimedelta() for each in data["stay"]],
        "id": [None if each is pd.NA else int(each) for each in data["id"]],
    }
    return {name: lists.get(name, data[name].array) for name in data}


def as_arrow(data):
    return pa.table({name: pa.array(values) for name, values in as_objects(data).items()})


def through_parquet(data, **keywords):
    return pd.read_parquet(
        io.BytesIO(as_arrow(data).to_pandas(types_mapper=gappy).to_parquet()), **keywords
    )


def gappy(kind):
    return pd.Int64Dtype() if kind == pa.int64() else None


STORES = {
    "pandas": lambda data: data,
    "lists": as_objects,
    "object columns": lambda data: data.assign(
        **{n: pd.Series(as_objects(data)[n], dtype=object) for n in ("day", "stay", "id")}
    ),
    "arrow": as_arrow,
    "arrow in pandas": lambda data: as_arrow(data).to_pandas(types_mapper=pd.ArrowDtype),
    "parquet": through_parquet,
    "polars": lambda data: pl.from_arrow(as_arrow(data)).with_columns(
        pl.col("grade").cast(pl.String).cast(pl.Enum(ORDER))
    ),
}
every_store = pytest.mark.parametrize("store", STORES.values(), ids=list(STORES))
few_seeds = settings(max_examples=3, phases=[Phase.generate])


@every_store
@few_seeds
@given(seed=st.integers(0, 999))
def test_conditions_choose_the_same_rows_in_the_data_assign_and_a_frame(store, seed):
    data = table(seed)
    stored, plain = store(data), SurveyDesign(data[["y", "w"]], "w")
    assigned = plain.assign(**{name: stored[name] for name in data.columns[:5]})
    framed = SurveyDesign(data, "w", population=store(pd.concat([data, data], ignore_index=True)))
    for text, rule in CONDITIONS.items():
        expected = data["y"][rule(data).fillna(False).to_numpy(bool)]
        for design in SurveyDesign(stored, "w"), assigned:
            found = svymean_eff("y", design.subset(text), method="ht")
            assert found.params.iloc[0] == pytest.approx(expected.mean()), text
        if "id" not in text:  # a unit of unknown membership leaves the size unknown
            assert 2 * len(expected) == framed.subset(text).N, text


@every_store
@few_seeds
@given(seed=st.integers(0, 999))
def test_factors_have_the_same_levels_in_a_fit_new_data_and_an_array(store, seed):
    data = table(seed)
    stored, levels = store(data), data.assign(dose=data["dose"].round(9))
    for name in "grade", "day", "stay", "dose":
        groups = data["y"].groupby(levels[name], observed=True)
        fit = svyglm_eff(f"y ~ factor({name})", SurveyDesign(data, "w"), method="ht")
        assert_allclose(fit.predict(stored), groups.transform("mean"), atol=1e-9)
        by_array = svymean_eff("y", SurveyDesign(data, "w"), by=stored[name], method="ht")
        by_name = svymean_eff("y", SurveyDesign(stored, "w"), by=name, method="ht")
        assert_allclose([by_array.params, by_name.params], [groups.mean()] * 2)


@every_store
@pytest.mark.parametrize("name", ["day", "stay"])
def test_a_date_is_no_covariate_unasked(store, name):
    with pytest.raises(SvyeffError, match=name):
        svyglm_eff(f"y ~ {name}", SurveyDesign(store(table(0)), "w"))


def test_dates_held_as_text_are_named():
    design = SurveyDesign(table(0).astype({"day": str}), "w")
    with pytest.warns(SvyeffWarning, match="'day' holds dates as text"):
        svyglm_eff("y ~ day", design, method="ht")


@pytest.mark.parametrize("separator", [";", "\t", "|"])
def test_the_wrong_separator_is_named(separator):
    data = pd.read_csv(io.StringIO(table(0).to_csv(sep=separator, index=False)))
    with pytest.raises(SvyeffError, match="wrong separator") as caught:
        SurveyDesign(data, "w")
    assert f"sep={separator!r}" in str(caught.value)


def test_dates_in_an_arrow_dictionary_are_dates():
    days = pa.array(table(0)["day"]).dictionary_encode()
    with pytest.raises(SvyeffError, match="visit"):
        svyglm_eff("y ~ visit", SurveyDesign(table(0), "w").assign(visit=days))


@pytest.mark.parametrize(
    "text",
    ["id + 1", "id == max(id)", f"id %in% {FIRST_ID}:{FIRST_ID + 2}", "cut(id, c(0, 9, Inf))"],
)
def test_whatever_rounds_long_integers_warns(text):
    design = SurveyDesign(table(0).dropna(), "w")
    with pytest.warns(SvyeffWarning, match="rounds integers of 16 digits"):
        design.assign(made=text)


def test_long_integers_and_dates_may_be_written_as_text():
    data = table(0).dropna()
    made = SurveyDesign(data, "w").assign(
        again="as.integer(as.character(id))", capped="pmin(day, '2021-03-02')"
    )
    assert list(made.data["again"]) == list(data["id"])
    assert list(made.data["capped"]) == list(data["day"].clip(upper=pd.Timestamp("2021-03-02")))
