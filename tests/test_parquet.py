import numpy as np
import pytest
from numpy.testing import assert_allclose

from svyeff import SurveyDesign, SvyeffError, svyglm_eff, svymean_eff, svymle_eff
from svyeff.api import frames
from svyeff.design import population as reader


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("partitions", [None, ["g"]])
@pytest.mark.parametrize("fit", [svymean_eff, svyglm_eff, svymle_eff])
def test_parquet_equals_the_frame_in_memory(
    data, population, tmp_path, monkeypatch, fit, partitions, streamed
):
    expected = fit("y ~ x + g", SurveyDesign(data, "w", population=population).subset("age > 30"))
    if streamed:
        monkeypatch.setattr(reader, "_BATCH_ROWS", 1000)
        monkeypatch.setattr(frames, "_MOST_KEPT_CELLS", 100)
    population.set_axis(population.index[::-1]).to_parquet(
        tmp_path / "frame", partition_cols=partitions
    )
    design = SurveyDesign(data, "w", population=tmp_path / "frame").subset("age > 30")
    assert_allclose(
        fit("y ~ x + g", design).tidy().iloc[:, :2], expected.tidy().iloc[:, :2], rtol=1e-4
    )


def test_only_the_columns_needed_are_read(data, population, tmp_path, monkeypatch):
    population.assign(count=np.ones(len(population))).to_parquet(tmp_path / "frame.parquet")
    asked, read = [], reader._Parquet.read
    monkeypatch.setattr(
        reader._Parquet, "read", lambda self, columns: asked.append(columns) or read(self, columns)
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
