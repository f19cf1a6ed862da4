"""Forecasts as Dask tasks, and from many origins at once, are those of one call on one machine."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from panels import assert_same_table, planted
from shops import flag, given, normal, sales

from tsar_dask import TsarWarning, cross_validation, ingest, load_model, retrain, tsar

pytestmark = pytest.mark.xdist_group("prediction")
CLOSE = {"rtol": 1e-8, "atol": 1e-8}

DATA = planted(500, 9, freq="D")
DATA.iloc[[470, 485], 0] = 1e4
DATA.iloc[465:, 1] *= 1000
DATA.iloc[440:480, 2] = np.nan
DATA["s3"] = 5.0
SHOPS = sales(lambda at: 50 + 20 * at["promo"] + 3 * at["sun"], 300, 5, promo=flag(0.2), sun=normal)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=2, **options) as started:
        yield started


@pytest.fixture(scope="module")
def fitted():
    return tsar(DATA[:450], 8, 4, rank=2, holidays="US", late={"s4": 1}, ahead={"s5": 2}, upper={"s6": 21})


@pytest.fixture(scope="module")
def promoted():
    return tsar(given(SHOPS[SHOPS["day"] < 260]), future=7, covariates=["promo", "sun"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"h": 11},
        {"ids": ["s7", "s0", "s1"]},
        {"groups": {"some": ["s0", "s6", "s8"]}},
        {"prediction_time": DATA.index[486], "hide_future": True},
    ],
    ids=str,
)
def test_workers_give_the_same(fitted, client, options, tmp_path):
    ingest(DATA.iloc[:, ::-1], store := tmp_path / "store")
    assert_same_table(
        fitted.forecast(store, [80], client=client, **options), fitted.forecast(store, [80], **options), **CLOSE
    )


def test_also_for_new_and_absent_series_plans_plain_and_older_models(fitted, promoted, client):
    older, plan = Path(__file__).parents[1] / "released/2/promotions", SHOPS[["unique_id", "ds"]].assign(promo=1)
    for model, data, options in [
        (promoted, given(SHOPS), {"plan": plan}),
        (tsar(DATA[:450], 8, 4, rank=2, regularization=0.1), DATA[:430], {}),
        (load_model(older / "model"), older / "values.csv", {"h": 18}),
    ]:
        tolerance = {"rtol": 1e-4} if options.get("h") else CLOSE  # the blend works in float32
        assert_same_table(*(model.forecast(data, [80], client=each, **options) for each in (client, None)), **tolerance)
    renamed = DATA.rename(columns={"s8": "new"})
    with pytest.warns(TsarWarning, match="lacks 1 series"):
        assert_same_table(
            *(fitted.forecast(renamed, [80], new_series=True, client=each) for each in (client, None)), **CLOSE
        )


def test_a_cluster_s_forecast_replaces_the_last_in_a_folder(fitted, cli, tmp_path):
    fitted.save(tmp_path / "model")
    ingest(DATA, tmp_path / "store")
    command, folder = ["predict", tmp_path / "model", tmp_path / "store", "--level=80", "-o"], tmp_path / "out"
    assert cli(*command, folder, "--workers=1").code == 0
    assert sorted(each.name for each in folder.iterdir()) == [
        "_SUCCESS",
        "part-000000000.parquet",
    ]
    assert_same_table(pd.read_parquet(folder), fitted.forecast(tmp_path / "store", [80]), **CLOSE)
    (empty := tmp_path / "empty").mkdir()
    assert cli(*command, empty).code == 0
    assert (empty / "_SUCCESS").exists()
    assert cli(*command, f"{folder}/", "--id=s7").code == 0
    assert set(pd.read_parquet(folder)["unique_id"]) == {"s7"}
    (folder / "notes.txt").touch()
    assert "'notes.txt', and is left as it is" in cli(*command, folder).err


def test_a_job_publishes_what_its_workers_forecast(client, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "released/2", tmp_path / "copy")
    job = folder / "job.toml"
    job.write_text('forecasts = "out/"\n' + job.read_text())
    retrain(job, client=client)
    expected = load_model(folder / "registry").forecast(folder / "store", [80, 95])
    assert_same_table(pd.read_parquet(folder / "out").iloc[:, 2:], expected.iloc[:, 2:], rtol=1e-4)


@pytest.mark.parametrize("steps", [1, None])
@pytest.mark.parametrize("kind", ["fitted", "promoted"])
def test_a_batch_of_origins_is_forecast_as_each_would_be(kind, steps, request):
    model, data = request.getfixturevalue(kind), DATA if kind == "fitted" else given(SHOPS)
    origins = list(DATA.index[462:492] if kind == "fitted" else SHOPS["ds"][265:285])
    found = cross_validation(data, model=model, origins=origins, level=[80], h=steps).drop(columns="y")
    for cutoff, batched in found.groupby("cutoff"):
        with warnings.catch_warnings(action="ignore", category=TsarWarning):  # of the silent series
            alone = model.forecast(data, [80], cutoff, h=steps, hide_future=True)
        alone = alone.merge(batched[["unique_id", "ds"]])  # a gap has no row
        assert_same_table(batched.drop(columns="cutoff").reset_index(drop=True), alone, **CLOSE)


def test_workers_read_the_rows_that_the_error_of_an_effect_needs(client):
    model = tsar(given(SHOPS[SHOPS["day"] < 260]), 3, 2, covariates=["promo", "sun"], adapt=False)
    assert_same_table(*(model.forecast(given(SHOPS), [80], client=each) for each in (client, None)), **CLOSE)
