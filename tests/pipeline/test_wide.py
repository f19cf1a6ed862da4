"""A very wide panel is fitted and forecast block by block, and about as well as at once."""

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from panels import assert_same_table, long_form, planted, stored_frame

from tsar_dask import TsarError, TsarWarning, impute, ingest, load_model, tsar
from tsar_dask.model import widths
from tsar_dask.model.forecasting import wide
from tsar_dask.model.saved import format as saved
from tsar_dask.pipeline import wide_fit

TRUTH = planted(324, 700, gaps=0)
DATA = TRUTH.iloc[:-6].mask(np.random.default_rng(0).random((318, 700)) < 0.02)


@pytest.fixture
def narrow_limits(monkeypatch):
    monkeypatch.setattr(widths, "MOST_AT_ONCE", 500)
    monkeypatch.setattr(widths, "RUNS", 3)
    monkeypatch.setattr(widths, "RUN_SERIES", 100)
    monkeypatch.setattr(wide_fit, "MOST_BLOCK_SERIES", 160)
    monkeypatch.setattr(wide, "BLOCK_CELLS", 1 << 17)


def error(table):
    means = table.pivot(index="ds", columns="unique_id", values="tsar")[TRUTH.columns]
    return np.mean((means.to_numpy() - TRUTH.iloc[-6:].to_numpy()) ** 2)


def test_blocks_forecast_as_well_and_every_answer_agrees(request, tmp_path):
    at_once = tsar(DATA, 24, 6, rank=2).forecast(DATA)
    request.getfixturevalue("narrow_limits")
    model = tsar(DATA, 24, 6, rank=2, upper={"s650": 3.0})
    table = model.forecast(DATA, [80], h=9)
    assert table.loc[table["unique_id"] == "s650", "tsar-hi-80"].max() == 3
    assert_same_table(model.forecast(DATA, [80], h=9, ids=list(DATA)), table)
    model = tsar(DATA, 24, 6, rank=2)
    assert error(model.forecast(DATA)) < 1.02 * error(at_once)
    np.testing.assert_allclose(model.directions.T @ model.directions, np.eye(2), atol=0.2)
    impute(model, DATA, tmp_path / "filled", edges=True)
    misses = (stored_frame(tmp_path / "filled") - TRUTH.iloc[:-6]).to_numpy()[DATA.isna()]
    assert np.mean(misses**2) < np.nanmean((DATA.interpolate() - TRUTH.iloc[:-6]).to_numpy()[DATA.isna()] ** 2)


@pytest.mark.usefixtures("narrow_limits")
@pytest.mark.filterwarnings("default:The data lacks")
def test_the_command_line_never_holds_the_model(tmp_path, cli, monkeypatch):
    ingest(DATA.drop(columns="s9"), tmp_path / "old")
    ingest(later := DATA.drop(columns="s400").iloc[:, ::-1], tmp_path / "new")
    with monkeypatch.context() as patch:
        patch.setattr(saved, "load", None)
        patch.setattr("tsar_dask.model.saved.loading.load", None)
        patch.setattr("tsar_dask.model.parameters.Parameters.gathered", None)
        assert "699: 's0'" in cli("fit", tmp_path / "old", "--past", 24, "--future", 6, "-o", tmp_path / "model").out
        done = cli("predict", tmp_path / "model", tmp_path / "new", "--level", 80, "-o", tmp_path / "f.parquet")
    assert "lacks 1 series ('s400')" in done.err
    for model in (load_model(tmp_path / "model"), tsar(tmp_path / "old", 24, 6)):
        with pytest.warns(TsarWarning, match="lacks 1 series"):
            assert_same_table(pd.read_parquet(tmp_path / "f.parquet"), model.forecast(later, [80]))
    next((tmp_path / "model").glob("per_series*/c/2/0")).unlink()
    assert "is damaged" in cli("predict", tmp_path / "model", tmp_path / "new").err
    with pytest.raises(TsarError, match="is damaged"):
        load_model(tmp_path / "model")


@pytest.mark.usefixtures("narrow_limits")
def test_young_series_that_move_together_do_so_across_blocks():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(100, 1, (300, 700)), pd.date_range("2024", periods=300))
    data.iloc[:, ::7] += rng.normal(0, 1, (300, 1))
    data.iloc[:-80, ::7] = np.nan
    table = tsar(data, future=3).forecast(data, [80], groups={"young": list(data)[::7]})
    assert np.mean(table["tsar-hi-80"] - table["tsar-lo-80"]) / (2 * 1.28) == pytest.approx(100, rel=0.25)


@pytest.mark.usefixtures("narrow_limits")
def test_covariates_launches_and_warnings_go_by_blocks():
    rng = np.random.default_rng(0)
    table = long_form(planted(90, 600, gaps=0, freq="D"))
    table["offer"] = rng.random(len(table)) < 0.2
    table["y"] += 6 * table["offer"]
    table.loc[(table["ds"] > table["ds"].unique()[-4]) | (table["unique_id"] == "s333"), "y"] = np.nan
    with pytest.warns(TsarWarning, match=r"hardly any readings of 1 series \('s333'\)"):
        model = tsar(table, future=3, covariates=["offer"])
    with pytest.warns(TsarWarning, match=r"no reading of 1 series \('s333'\)"):
        found = model.forecast(table).merge(table)
    means = found.groupby("offer")["tsar"].mean()
    assert means[True] - means[False] == pytest.approx(6, abs=0.6)
    assert found.loc[found["unique_id"] == "s333", "tsar"].min() > means[False] / 2
    with pytest.warns(TsarWarning, match="hardly any readings"):
        assert model.refit(table).series["effect of offer"].median() == pytest.approx(6, abs=0.6)


@pytest.mark.usefixtures("narrow_limits")
def test_all_blocks_give_one_warning_of_a_kind():
    model, later = tsar(DATA, 24, 6, rank=0), DATA.copy()
    later.iloc[-30:, ::10], later.iloc[-2, 1::100] = np.nan, np.inf
    with pytest.warns(TsarWarning) as caught:
        model.forecast(later)
    infinite, silent = sorted(str(each.message) for each in caught)
    assert infinite == "Infinite cells treated as gaps: 7"
    assert silent.startswith("There is no reading of 70 series ('s0', 's10', 's20', 's30', 's40', …)")


@pytest.mark.usefixtures("narrow_limits")
def test_workers_give_the_same_model(tmp_path):
    ingest(DATA, store := tmp_path / "store")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=2, **options) as client:
        there = tsar(store, 24, 6, rank=2, client=client).forecast(store, client=client)
    assert_same_table(there, tsar(store, 24, 6, rank=2).forecast(DATA), rtol=1e-4)
