"""The main job, for the inputs that people bring."""

import re

import dask
import numpy as np
import pandas as pd
import pytest
from panels import (
    FIXED,
    FIXED_BASELINE,
    assert_close,
    assert_same_forecast,
    assert_same_table,
    dataset,
    finite,
    frame,
    planted,
)
from processes import python

from tsar_dask import TsarError, TsarWarning, tsar
from tsar_dask.pipeline import engine

METHODS = ["auto", "paper"]


def test_predict_copies_observed_cells_and_fills_the_rest(model, data):
    found = model.predict(data, data.index[300])
    window = data.iloc[289:307]
    assert window.isna().any().any()
    assert not found.isna().any().any()
    pd.testing.assert_frame_equal(found.where(window.notna()), window)


def test_forecast_is_the_future_of_predict_in_long_form(model, data):
    table = model.forecast(data, level=[95, 80])
    assert list(table) == ["unique_id", "ds", "tsar", "tsar-lo-80", "tsar-hi-80", "tsar-lo-95", "tsar-hi-95"]
    assert_same_forecast(table.pivot(index="ds", columns="unique_id", values="tsar"), model.predict(data).iloc[-6:])
    assert table["ds"].min() == data.index[-1] + pd.Timedelta("1h")


def test_hide_future_replays_a_past_forecast(model, data):
    replayed = model.forecast(data, prediction_time=data.index[300], hide_future=True)
    assert_same_table(replayed, model.forecast(data.iloc[:301]))


def test_listed_times_may_mix_offsets_but_not_with_plain_times(data):
    model = tsar(data.tz_localize("UTC"), 4, 2)
    found = finite(model.baseline(["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"]))
    np.testing.assert_array_equal(found, model.baseline(pd.date_range("2024-03-31", periods=2, freq="h", tz="UTC")))
    with pytest.raises(ValueError, match="only some"):
        model.baseline(["2024-03-31T01:00+01:00", "2024-03-31T03:00"])


def test_far_from_any_data_the_prediction_is_the_baseline(model, data):
    with pytest.warns(TsarWarning, match="no reading of 5 series"):
        found = model.predict(data, "3000-01-01")
    assert found.index[11].year == 3000
    assert_same_forecast(found, model.baseline(found.index), 1e-9)


@pytest.mark.filterwarnings("ignore:(The model does not know|The data lacks|There is no reading of) 1 series")
def test_columns_may_be_reordered_absent_or_extra(model, data):
    shuffled = data[["s3", "s0", "s4", "s1"]].assign(other=1.0)
    assert_same_forecast(model.predict(shuffled), model.predict(data.assign(s2=np.nan)))


def test_absent_and_unsorted_rows_are_gaps():
    data = planted()
    data.iloc[[50, 51, 595]] = np.nan
    sparse = data.dropna(how="all").sample(frac=1, random_state=0)
    assert_same_forecast(tsar(sparse, 12, 6).predict(sparse), tsar(data, 12, 6).predict(data), 1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("settings", [{}, {"rank": 2, "regularization": 0}])
def test_empty_and_constant_series(method, settings):
    data = planted(300, 3).assign(empty=np.nan, constant=0.1 + 0.2)
    with pytest.warns(TsarWarning, match=r"hardly any readings of 1 series \('empty'\)"):
        model = tsar(data, 6, 3, method, **settings)
    with pytest.warns(TsarWarning, match=r"no reading of 1 series \('empty'\)"):
        found = model.predict(data)
    assert np.isfinite(found).all().all()
    assert_close(found["empty"], 0 if method == "paper" else 20, atol=0 if method == "paper" else 3)
    assert_close(found["constant"], 0.3)
    assert model.series["sigma"]["constant"] == 0
    assert (model.series["sigma"]["empty"] == 1) == (method == "paper")  # the default gives it the others'


@pytest.mark.parametrize("method", METHODS)
def test_one_series_alone_and_a_panel_of_nothing(method):
    one = planted(300, 1, gaps=0)
    forecast = tsar(one["s0"].iloc[:-3], 6, 3, method).forecast(one.iloc[:-3])
    assert_close(forecast["tsar"], one["s0"].iloc[-3:], atol=2)
    with pytest.warns(TsarWarning, match="hardly any readings|dated but empty|no reading of"):
        assert tsar(one * np.nan, 6, 3, method).forecast(one * np.nan)["tsar"].tolist() == [0] * 3


def test_a_series_that_was_empty_follows_its_window():
    data = planted().assign(new=np.nan)
    with pytest.warns(TsarWarning, match="hardly any readings"):
        model = tsar(data, 6, 3)
    assert model.predict(data.assign(new=42.0))["new"].tolist() == [42] * 9


def test_infinite_cells_are_gaps_with_a_warning(data):
    dirty, clean = data.copy(), data.copy()
    dirty.iloc[[10, -2], 0], clean.iloc[[10, -2], 0] = [np.inf, -np.inf], np.nan
    with pytest.warns(TsarWarning, match="Infinite cells.*2"):
        model = tsar(dirty, 6, 3)
    with pytest.warns(TsarWarning, match="Infinite cells.*1"):
        assert_same_forecast(model.predict(dirty), tsar(clean, 6, 3).predict(clean))


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("freq", ["s", "15min", "h", "D", "B", "W-WED", "MS", "ME", "BME", "QS", "YE"])
def test_any_regular_step_continues_in_its_zone(freq, zone):
    whole = planted(110, 2, freq=freq, start="2023-11-01 00:00", tz=zone)
    data = whole.iloc[:100].drop(whole.index[[3, 40, 41]])
    found = tsar(data, 5, 10).predict(data)
    assert (found.index.tolist(), found.index.dtype) == (whole.index[95:].tolist(), whole.index.dtype)
    assert found.index.names == whole.index.names
    assert np.isfinite(found).all().all()


@pytest.mark.parametrize("names", [[3, 1, 2], ["007", "NA", "Zürich"], [("a", 1), ("a", 2), ("b", 1)]])
def test_names_and_their_order_are_kept(names, tmp_path):
    from tsar_dask import load_model

    data = planted(200, 3).set_axis(pd.Index(names), axis=1)
    tsar(data, 4, 2).save(tmp_path / "model")
    model = load_model(tmp_path / "model")
    pd.testing.assert_index_equal(model.predict(data).columns, data.columns)
    assert model.forecast(data)["unique_id"].unique().tolist() == names


def test_baselines_can_be_fixed_for_all_series_and_for_one(data):
    own = {"s1": {"daily": 5, "trend": 1}}
    chosen = tsar(data, 4, 2, baseline={"daily": 2, "weekly": 3}, series_baselines=own).series
    assert chosen["daily"].tolist() == [2, 5, 2, 2, 2]
    assert chosen["weekly"].tolist() == [3] * 5
    assert chosen.loc["s1", "trend"] == 1


@pytest.mark.parametrize("method", METHODS)
def test_with_nothing_to_search_there_is_no_split(method, data):
    first, second = (tsar(data, 6, 3, method, train_fraction=share, **FIXED) for share in (0.001, 0.9))
    assert first.trace.empty
    assert first.held_out_error is None
    assert_same_forecast(first.predict(data), second.predict(data))


@pytest.mark.parametrize("method", METHODS)
def test_rows_after_the_split_cannot_change_the_kernel_that_the_search_scores(method, data, monkeypatch):
    from tsar_dask.pipeline import search

    kernels, score = [], search._score

    def spy(estimate, holdout, plan, candidate):
        kernels.append(estimate.kernel(candidate).dense(np.arange(5)))
        return score(estimate, holdout, plan, candidate)

    monkeypatch.setattr(search, "_score", spy)
    changed = data.copy()
    changed.iloc[400:] += np.random.default_rng(0).standard_normal((200, 5))
    # Only the trend of s0 is open, and it loses on both panels.
    settings = FIXED | {"series_baselines": {"s0": {"trend": None}}}
    errors = finite([tsar(each, 6, 3, method, **settings).held_out_error for each in (data, changed)])
    assert_close(*kernels, atol=1e-10)
    assert errors[0] != pytest.approx(errors[1])


@pytest.mark.parametrize("method", METHODS)
def test_chunking_format_and_block_size_do_not_change_the_result(method, tmp_path, monkeypatch):
    data = planted(300, 13)
    expected = tsar(data, 6, 3, method, search_origins=30).predict(data)
    sources = [dataset(data).chunk(time=70, series=4), dataset(data)["value"].T]
    for zarr_format, chunks in [(2, (300, 1)), (3, (17, 5)), (3, (40, 13))]:
        sources.append(tmp_path / f"{chunks}.zarr")
        dataset(data).to_zarr(sources[-1], zarr_format=zarr_format, encoding={"value": {"chunks": chunks}})
    for source in sources:
        if source is sources[-1]:  # so little memory that a row of chunks must be shuffled into blocks
            monkeypatch.setattr("tsar_dask.pipeline.blocks.COPIES", 10**12)
        assert_same_forecast(tsar(source, 6, 3, method, search_origins=30).predict(source), expected, 1e-8)


def test_the_users_scheduler_setting_does_not_change_the_result(model, data):
    with dask.config.set(scheduler="synchronous"):
        assert_same_forecast(tsar(data, 12, 6).predict(data), model.predict(data))


def test_a_wide_panels_two_pass_directions_and_sampled_search_forecast_like_the_exact_ones(monkeypatch):
    data = planted(500, 150, factors=3)
    exact = tsar(data, 6, 3, rank=3, adapt=False)
    monkeypatch.setattr("tsar_dask.pipeline.directions.MOST_TILED_SERIES", 10)
    monkeypatch.setattr("tsar_dask.methods.auto.MOST_SEARCHED_SERIES", 60)
    assert tsar(data, 6, 3, rank=3).held_out_error == pytest.approx(exact.held_out_error, rel=0.1)
    chosen = exact.hyperparameters
    kernel = {name: chosen[name] for name in ("level", "pooling", "shrinkage")}
    sketched = tsar(data, 6, 3, rank=3, regularization=exact.regularization, kernel=kernel)
    assert np.abs(finite(sketched.directions * exact.directions).sum(axis=0)).min() > 0.99
    assert_same_forecast(sketched.predict(data), exact.predict(data), 0.05)


def test_the_default_kernel_is_semi_definite_under_heavy_gaps():
    model = tsar(planted(gaps=0.5), 12, 6, rank=2, regularization=1e-3, baseline=FIXED_BASELINE)
    assert np.linalg.eigvalsh(model._parameters.kernel.dense(np.arange(5))).min() > -1e-10


def test_a_script_needs_no_main_guard_and_prediction_imports_nothing_that_only_a_fit_needs(tmp_path, data):
    data.to_csv(tmp_path / "data.csv")
    (tmp_path / "script.py").write_text("from tsar_dask import tsar\ntsar('data.csv', 6, 3).save('model')\n")
    assert python("import runpy; runpy.run_path('script.py', run_name='__main__')", cwd=tmp_path).returncode == 0
    code = """
import sys
from tsar_dask.cli import main
main(["ingest", "data.csv", "store"])
codes = [main(["predict", "model", source, "--level", "80"]) for source in ("data.csv", "store")]
print(codes, sorted({"dask", "distributed", "numba", "scipy.linalg"} & set(sys.modules)))
"""
    assert python(code, cwd=tmp_path).stdout.splitlines()[-1] == "[0, 0] []"


def test_a_request_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(TsarError, match=r"would need [\d,.]+ GiB.*Shorten past"):
        tsar(frame(np.zeros((200_000, 20))), 100_000, 1)
    with pytest.raises(TsarError, match=r"rank 5,000 would need [\d,.]+ GiB.*Lower rank"):
        tsar(frame(np.zeros((100, 5000))), 24, 24, rank=5000)


def test_a_search_that_cannot_fit_names_a_future_that_can(monkeypatch):
    monkeypatch.setattr(engine, "machine_memory", lambda: 1 << 30)
    monkeypatch.setattr(engine, "machine_cores", lambda: 2)
    data = planted(2500, 100)
    with pytest.raises(TsarError, match="Give future up to") as refusal:
        tsar(data, 4, 1000, adapt=False)
    future = int(re.search(r"up to (\d+)", str(refusal.value))[1])
    assert len(tsar(data, 4, future, adapt=False).forecast(data, h=1000, ids="s0")) == 1000
