"""A reader always finds one whole forecast, which never goes back in time and is never taken for readings."""

import logging
import os

import pandas as pd
import polars as pl
import pytest
from jobs import Nightly
from kills import killed_at_write
from panels import assert_same_panel, planted
from storage import read

from tsar_dask import TsarError, impute, ingest, trim, tsar
from tsar_dask.data.location import Location
from tsar_dask.data.publishing import PART, publish

QUICK = {"rank": 0, "regularization": 1}
SETTINGS = "past = 4\nfuture = 2\nrank = 0\nregularization = 1.0"


@pytest.fixture
def predict(model, cli, tmp_path):
    model.save(tmp_path / "model")
    (tmp_path / "data").mkdir()
    planted().to_csv(tmp_path / "data/readings.csv")
    return lambda output, source="data": cli(
        "predict", tmp_path / "model", tmp_path / source, "-o", f"{tmp_path}/{output}"
    )


def test_a_kill_leaves_the_old_forecast_or_the_new(predict, disk_or_s3, tmp_path):
    command = ["predict", tmp_path / "model", tmp_path / "data", "-o", f"{disk_or_s3}/out/"]
    publish([pd.DataFrame({"old": [1]})], folder := Location.of(f"{disk_or_s3}/out"), is_folder=True)
    assert killed_at_write(1, *command)
    assert list(pd.read_parquet(folder.path, filesystem=folder.fs)) == ["old"]
    assert not killed_at_write(2, *command)
    assert list(pd.read_parquet(folder.path, filesystem=folder.fs)) == ["unique_id", "ds", "tsar"]


def test_what_killed_writers_and_earlier_releases_left_is_removed(predict, tmp_path):
    (folder := tmp_path / "out").mkdir()
    (folder / "_staged-0123456789ab").mkdir()
    for name in ("part-000000007.parquet", "_staged-0123456789ab/part-000000000.parquet", f".{'a' * 32}.partial"):
        pd.DataFrame({"old": [1]}).to_parquet(folder / name)
    assert predict("out").code == 0
    assert sorted(each.name for each in folder.iterdir()) == ["_SUCCESS", PART]


@pytest.mark.parametrize(
    ("output", "source"), [("data/out/", "data"), ("data/out.csv", "data/*.csv"), ("data/a/", "data/*")]
)
def test_an_output_that_the_source_would_take_in_is_refused(output, source, predict):
    assert "lies among them" in predict(output, source).err
    assert predict("data/_out.parquet", source.removesuffix("/*")).code == 0


def test_results_within_a_source_s_folder_are_passed_over(predict, model, tmp_path):
    model.save((source := tmp_path / "data") / "model")
    impute(model, planted(), source / "filled.zarr")
    publish([model.forecast(planted())], Location.of(source / "out"), is_folder=True)
    assert_same_panel(read(source), planted(), 1e-9)


def test_a_folder_holds_nothing_else_while_its_part_is_replaced(predict, monkeypatch, tmp_path):
    assert predict("out/").code == 0
    rows, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: (rows.append(len(pl.read_parquet(tmp_path / "out"))), fsync(file)))
    assert predict("out/").code == 0 and rows == [len(pd.read_parquet(tmp_path / "out"))]


def test_forecasts_among_readings_are_refused(model, tmp_path):
    forecast = model.forecast(planted())
    with pytest.raises(TsarError, match="Move the forecasts"):
        ingest([planted().reset_index(), forecast], tmp_path / "store")


def test_a_slow_job_leaves_a_later_one_s_forecast(caplog, tmp_path):
    job, logger = Nightly(tmp_path, planted(400), 300, model=SETTINGS), logging.getLogger("tsar_dask")

    class Overtaker(logging.Handler):
        def handle(self, record):
            logger.removeHandler(self)
            job.night()

    logger.addHandler(Overtaker())
    with caplog.at_level(logging.INFO, "tsar_dask"):
        slow = job.run()
    assert slow["forecasts"] is None and "later data" in slow["reason"]
    assert pd.read_parquet(job.latest)["ds"].min() == job.data.index[324]


def test_a_job_that_starts_after_a_trim_publishes_from_what_is_left(tmp_path):
    (job := Nightly(tmp_path, planted(400), 300, model=SETTINGS)).run()
    trim(job.store, after=job.data.index[250])
    assert job.run()["forecasts"] and pd.read_parquet(job.latest)["ds"].min() == job.data.index[251]


def test_a_job_whose_feed_is_bad_exits_with_3(cli, tmp_path):
    job = Nightly(tmp_path, planted(400), 300, model=SETTINGS)
    assert [cli("retrain", job.job).code for _ in range(2)] == [0, 0]
    ingest(1000 * job.data[300:], job.store, append=True)
    said = cli("retrain", job.job)
    assert said.code == 3 and '"status": "suspect"' in said.out


def test_a_carriage_return_stays_in_its_cell(tmp_path):
    table = pd.DataFrame({"unique_id": ["a", "shop\r=1+1"], "tsar": [1.5, 2]})
    publish([table], Location.of(tmp_path / "out.csv"))
    assert pd.read_csv(tmp_path / "out.csv").equals(table)


@pytest.mark.parametrize("offset", ["+05:30", "-02:15"])
def test_polars_reads_any_offset(offset, tmp_path):
    data = planted(60, 2).tz_localize(offset)
    expected = (model := tsar(data, 4, 2, **QUICK)).forecast(data)
    publish([expected], Location.of(tmp_path / "out.parquet"))
    for found in (model.forecast(data, frame="polars"), pl.read_parquet(tmp_path / "out.parquet")):
        assert found["ds"].to_list() == expected["ds"].tolist()


@pytest.mark.parametrize("columns", [["shop", "item"], ["shop"]])
def test_a_new_series_with_a_word_among_numbers_has_the_same_types(columns, cli, tmp_path):
    def rows(shop):
        return (
            planted(60, 1)
            .set_axis(["y"], axis=1)
            .rename_axis("ds")
            .reset_index()
            .assign(shop=shop, item=7)[["ds", *columns, "y"]]
        )

    tsar(known := pd.concat([rows(1), rows(2)]), 4, 2, read={"series_column": columns}, **QUICK).save(
        tmp_path / "model"
    )
    pd.concat([known, rows("web")]).to_csv(tmp_path / "later.csv", index=False)
    assert (
        cli("predict", tmp_path / "model", tmp_path / "later.csv", "--new-series", "-o", f"{tmp_path}/out/").code == 0
    )
    assert pd.read_parquet(tmp_path / "out")["unique_id"].str.partition("/")[0].unique().tolist() == ["1", "2", "web"]
