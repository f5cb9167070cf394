import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest
from numpy.testing import assert_allclose
from pyarrow import dataset

from svyeff import SurveyDesign, SvyeffError, plan_sample, svyglm_eff, svymean_eff, svymle_eff
from svyeff._base.facade import record_of
from svyeff._design import frame as reader
from svyeff._design import parquet
from svyeff._design.parquet import ParquetFrame
from svyeff._targets import frames


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("partitions", [None, ["g"]])
@pytest.mark.parametrize("fit", [svymean_eff, svyglm_eff, svymle_eff])
def test_parquet_equals_the_frame_in_memory(
    data, population, tmp_path, monkeypatch, fit, partitions, streamed
):
    expected = fit("y ~ x + g", SurveyDesign(data, "w", population=population).subset("age > 30"))
    if streamed:
        monkeypatch.setattr(reader, "_BATCH_ROWS", 1000)
        monkeypatch.setattr(frames, "_MAX_KEPT_CELLS", 100)
    population.set_axis(population.index[::-1]).to_parquet(
        tmp_path / "frame", partition_cols=partitions
    )
    design = SurveyDesign(data, "w", population=tmp_path / "frame").subset("age > 30")
    assert_allclose(
        fit("y ~ x + g", design).tidy().iloc[:, :2], expected.tidy().iloc[:, :2], rtol=1e-4
    )


def test_only_the_columns_needed_are_read(data, population, tmp_path, monkeypatch):
    population.assign(count=np.ones(len(population))).to_parquet(tmp_path / "frame.parquet")
    asked, read = [], ParquetFrame.read
    monkeypatch.setattr(
        ParquetFrame,
        "read",
        lambda self, names, *given: asked.append(names) or read(self, names, *given),
    )
    design = SurveyDesign(
        data, "w", population=str(tmp_path / "frame.parquet"), population_counts="count"
    )
    assert svyglm_eff("y ~ x", design).setting == 1
    assert asked == [["count"], ["x", "count"]]


def test_unreadable_frames(data, population, tmp_path):
    population.to_csv(tmp_path / "frame.csv")
    population.to_parquet(tmp_path / "whole.parquet")
    content = (tmp_path / "whole.parquet").read_bytes()
    (tmp_path / "cut.parquet").write_bytes(content[:-100])
    (tmp_path / "damaged.parquet").write_bytes(content[:4] + bytes(5000) + content[5004:])
    (tmp_path / "empty").mkdir()
    for name in ("frame.csv", "cut.parquet", "damaged.parquet", "absent.parquet", "empty"):
        with pytest.raises(SvyeffError, match="cannot be read as Parquet|no rows"):
            svyglm_eff("y ~ x", SurveyDesign(data, "w", population=tmp_path / name))


KEYS = {
    "padded digits": (lambda h: h.map({0: "01", 1: "02", 2: "10", 3: "x y/z"}), "key != '02'"),
    "digits": (lambda h: "0" + h.astype(str), "key != '02'"),
    "whole": (lambda h: h - 1, "key >= 0"),
    "float": (lambda h: h / 2, "key > 0.25"),
    "boolean": (lambda h: h > 0, "key"),
    "date": (lambda h: h.map(lambda day: datetime.date(2020, 1, day + 1)), "key > '2020-01-01'"),
    "time": (lambda h: pd.to_datetime(h, unit="D"), "key > '1970-01-01'"),
    "ordered": (lambda h: pd.Categorical.from_codes(h, list("zbya"), ordered=True), "key > 'z'"),
    "numbered levels": (lambda h: (h / 2).astype("category"), "key != 1"),
    "decimal": (lambda h: h.map(lambda code: Decimal(code + 1) / 10), "key >= 0.2"),
}


@pytest.mark.parametrize("writer", ["pandas", "polars"])
@pytest.mark.parametrize("partitioned", [False, True])
@pytest.mark.parametrize("kind", KEYS)
def test_any_type_of_key_from_either_writer(data, population, tmp_path, kind, partitioned, writer):
    make, condition = KEYS[kind]
    frame, path = population[["x"]].assign(key=make(population["h"])), tmp_path / "frame"
    keys = ["key"] if partitioned else None
    if writer == "pandas":
        frame.to_parquet(path, partition_cols=keys)
    else:
        levels = kind == "numbered levels"  # polars has no such type
        pl.from_pandas(frame.astype({"key": float}) if levels else frame).write_parquet(
            path, partition_by=keys
        )
    sample = data.assign(key=make(data["h"]))
    on_disk, in_memory = (SurveyDesign(sample, "w", population=own) for own in (path, frame))
    share = 0.75 if kind != "boolean" else (population["h"] > 0).mean()
    assert on_disk.subset(condition).N == in_memory.subset(condition).N
    assert pytest.approx(share * len(frame), rel=0.05) == on_disk.subset(condition).N
    for formula, by in (("y ~ x + C(key)", None), ("y ~ x", "key")):
        ours, expected = (svymean_eff(formula, own, by=by) for own in (on_disk, in_memory))
        assert ours.setting == 1
        assert_allclose(ours.tidy().iloc[:, :2], expected.tidy().iloc[:, :2], rtol=1e-8)


def test_a_missing_partition_key_is_missing(data, population, tmp_path):
    frame = population[["x"]].assign(g=population["g"].where(population.index > 9))
    frame.to_parquet(tmp_path / "frame", partition_cols=["g"])
    with pytest.raises(SvyeffError, match="'g' has missing values"):
        svyglm_eff("y ~ g", SurveyDesign(data, "w", population=tmp_path / "frame"))


@pytest.fixture
def in_pieces(population, tmp_path, monkeypatch):
    """Two files of several row groups, which are not kept. A few units have a new level."""
    monkeypatch.setattr(parquet, "_PIECE_ROWS", 1500)
    monkeypatch.setattr(frames, "_MAX_KEPT_CELLS", 100)
    whole = population.assign(g=population["g"].astype(str).mask(population.index > 5990, "z"))
    for j, part in enumerate((whole[:3000], whole[3000:])):
        part.to_parquet(tmp_path / f"{j}.parquet", row_group_size=500)
    return whole, tmp_path


WORK = {
    "mean": lambda d, **k: svymean_eff("y ~ x + g", d, **k),
    "efficient": lambda d, **k: svymle_eff("y ~ x", d, **k),
    "margins": lambda d, **k: svyglm_eff("y ~ x", d, method="census", **k).margins({"x": [0, 1]}),
    "auxiliaries": lambda d, **k: svyglm_eff("y ~ x", d, method="census", auxiliaries="~ g", **k),
}


@pytest.mark.parametrize("work", WORK)
def test_other_processes_give_the_same_answers_and_warnings(data, in_pieces, work):
    whole, folder = in_pieces
    design = SurveyDesign(data, "w", population=folder)
    assert len(record_of(design).frame.source.pieces) == 4
    here, apart = (WORK[work](design, n_jobs=count) for count in (1, 2))
    assert_allclose([apart.params, apart.bse], [here.params, here.bse], rtol=1e-12)
    assert str(apart.summary()) == str(here.summary())
    assert work != "mean" or "the level 'z'" in " ".join(apart.warnings)
    in_memory = WORK[work](SurveyDesign(data, "w", population=whole))
    assert_allclose([here.params, here.bse], [in_memory.params, in_memory.bse], rtol=1e-6)


@pytest.mark.parametrize("kind", ["parquet", "feather", "csv", "memory"])
def test_a_dataset_of_any_format_is_a_frame(data, population, tmp_path, kind):
    table = pyarrow.table(population[["x", "age"]].assign(g=population["g"].astype(str)))
    stored = dataset.dataset(table)
    if kind != "memory":
        layout = {"format": kind, "partitioning": dataset.partitioning(table.select(["g"]).schema)}
        dataset.write_dataset(table, tmp_path, **layout)
        stored = dataset.dataset(tmp_path, **layout)
    ours, expected = (
        svymean_eff("y ~ x + g", SurveyDesign(data, "w", population=each).subset("age > 30"))
        for each in (stored, population)
    )
    assert_allclose([ours.params, ours.bse], [expected.params, expected.bse], rtol=1e-8)
    plans = [plan_sample("y ~ x", each, 100).draw() for each in (stored, population[["x"]])]
    assert_allclose(*(np.sort(plan["prob"]) for plan in plans))


def test_a_filtered_dataset_is_refused_by_name(data, in_pieces):
    filtered = dataset.dataset(in_pieces[1]).filter(dataset.field("age") > 30)
    with pytest.raises(SvyeffError, match="If it is filtered"):
        SurveyDesign(data, "w", population=filtered)
