"""The calls that forecasters expect: other horizons, chosen series, frames, fitted values and new series."""

import warnings

import numpy as np
import pandas as pd
import pytest
from panels import assert_close, assert_same_table, finite, long_form, planted

from tsar_dask import Model, TsarError, TsarWarning, backtest, cross_validation, load_model, plot, tsar
from tsar_dask.model.forecasting import forecaster
from tsar_dask.model.saved.loading import parameters_of


def test_a_shorter_horizon_is_the_start_of_a_longer_one(model, data):
    short, usual, long = (model.forecast(data, [80], h=h, ids=["s1"]) for h in (2, None, 40))
    assert_same_table(short, usual.iloc[:2], atol=1e-4)
    assert_same_table(long.iloc[:6], usual, atol=1e-4)
    assert long["ds"].tolist() == list(pd.date_range(data.index[-1], periods=41, freq="h")[1:])
    assert np.corrcoef(long["tsar"], model.baseline(long["ds"])["s1"])[0, 1] > 0.9


def test_ids_and_pieces_give_the_same_numbers(model, data, monkeypatch):
    whole = model.forecast(data, [80]).set_index("unique_id")
    assert_same_table(
        model.forecast(data, [80], ids=["s3", "s0"]).set_index("unique_id"), whole.loc[["s3", "s0"]], atol=1e-4
    )
    data = planted(200, 70)
    whole = (model := tsar(data, 6, 3)).forecast(data, [80])
    monkeypatch.setattr(forecaster, "CELLS_AT_ONCE", 500)
    assert_same_table(model.forecast(data, [80]), whole, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ids": ["s9"]}, "s9"),
        ({"ids": []}, "names no series"),
        ({"h": 0}, "h cannot be 0"),
        ({"frame": "csv"}, "polars"),
        ({"quantiles": [90]}, "90"),
    ],
)
def test_a_bad_request_is_refused(model, data, options, message):
    with pytest.raises(TsarError, match=message):
        model.forecast(data, **options)


def test_each_frame_holds_the_same_forecast(model, data):
    expected = finite(model.forecast(data, [80])["tsar-hi-80"])
    for frame in ("polars", "arrow"):
        np.testing.assert_array_equal(model.forecast(data, [80], frame=frame)["tsar-hi-80"].to_numpy(), expected)
    labelled = model.forecast(data, [80], frame="xarray")["tsar-hi-80"]
    np.testing.assert_array_equal(labelled.sel(series="s0"), expected[:6])


def test_fitted_values_are_one_step_forecasts(model, data):
    found = model.fitted_values(data.iloc[:80], [80]).set_index(["ds", "unique_id"]).loc[data.index[70]]
    expected = model.forecast(data.iloc[:70], [80], h=1)
    assert_close(found[["tsar", "tsar-lo-80"]], expected[["tsar", "tsar-lo-80"]], atol=1e-4)
    np.testing.assert_array_equal(found["y"], data.iloc[70])


def test_cross_validation_is_what_backtest_sums_up_and_utilsforecast_takes(data):
    from utilsforecast.evaluation import evaluate
    from utilsforecast.losses import coverage, mae
    from utilsforecast.plotting import plot_series

    data = data.interpolate(limit_direction="both")
    model = tsar(data.iloc[:500], 12, 6)
    found, summary = (each(data, model=model, origins=5, level=[80]) for each in (cross_validation, backtest))
    assert list(found) == ["unique_id", "ds", "cutoff", "y", "tsar", "tsar-lo-80", "tsar-hi-80"]
    last = found[found["cutoff"] == found["cutoff"].max()]
    assert_close(last["tsar"], model.forecast(data[: last["cutoff"].iloc[0]])["tsar"], atol=1e-4)
    finite(found.filter(like="tsar"))
    ours = summary.query("model == 'tsar'").groupby("unique_id")[["mae", "mase", "coverage-80"]].mean()
    theirs = evaluate(found, [mae, coverage], level=[80]).pivot_table("tsar", "unique_id", "metric")
    assert_close(ours[["coverage-80", "mae"]], theirs)
    assert_close(ours["mase"], ours["mae"] / data.iloc[:500].diff(24).abs().mean())
    for options in ({}, {"models": ["tsar"], "level": [80]}):
        assert len(plot_series(long_form(data), found, **options).axes) >= 5


def test_a_new_series_is_forecast_and_beats_seasonal_naive():
    data = planted(900, 12)
    model, misses = tsar(data.iloc[:700, :10], 12, 6), []
    for at in range(720, 890, 17):
        found = model.forecast(data.iloc[at - 300 : at], ids=["s10", "s11"])["tsar"].to_numpy()
        actual, naive = (data.iloc[start : start + 6, 10:].T.to_numpy().ravel() for start in (at, at - 24))
        misses.append(np.abs([found - actual, naive - actual])[:, ~np.isnan(naive - actual)])
    ours, naive = finite(np.hstack(misses)).mean(axis=1)
    assert ours < 0.8 * naive


@pytest.mark.parametrize("options", [{"h": 20}, {"new_series": True}], ids=["later horizons", "new series"])
def test_a_replay_sees_nothing_after_its_origin(model, data, options):
    data = data.assign(new=2 * data["s0"]) if "new_series" in options else data
    replayed = model.forecast(data, [80], prediction_time=data.index[400], hide_future=True, **options)
    assert_same_table(replayed, model.forecast(data.iloc[:401], [80], **options))


def test_a_model_remembers_how_its_table_was_read(data, tmp_path):
    table = long_form(data).set_axis(["when", "where", "kwh"], axis=1)
    table.to_csv(file := tmp_path / "table.csv", index=False, date_format="%Y~%m~%d %H")
    read = {"time_column": "when", "series_column": "where", "value_column": "kwh", "time_format": "%Y~%m~%d %H"}
    tsar(file, 12, 6, rank=1, regularization=0.1, read=read).save(tmp_path / "model")
    model = load_model(tmp_path / "model")
    assert_close(model.forecast(file)["tsar"], model.forecast(data)["tsar"])


def test_periods_serve_as_times():
    data = planted(60, 3, freq="MS").to_period("M")
    model = tsar(data, 6, 3, rank=1, regularization=0.1)
    found = model.forecast(data, prediction_time=data.index[50], hide_future=True)
    assert_close(found["tsar"], model.forecast(data.iloc[:51])["tsar"])


def test_plots_take_a_model_path_and_show_in_a_notebook(model, data, tmp_path):
    model.save(tmp_path / "model")
    assert plot.forecast(tmp_path / "model", data, "s0", level=80)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, data: model.predict(data.assign(new=1.0)), "does not know 1 series .*new.*`forecast`"),
        (lambda model, data: model.forecast(data.drop(columns="s2")), "lacks 1 series .*s2"),
        (lambda model, data: model.forecast(data.assign(s1=data["s1"].iloc[:-30])), "no reading of 1 series .*s1"),
        (lambda model, data: model.forecast(data.shift(2, freq="h").shift(-2)), "dated but empty.*prediction_time"),
        (lambda model, data: backtest(data, model=model, start=data.index[400], origins=2), "was fitted on"),
    ],
)
def test_nothing_is_guessed_in_silence(model, data, call, message):
    with pytest.warns(TsarWarning, match=message):
        call(model, data)


def test_ordinary_gaps_stay_quiet(model, data):
    data.iloc[-4:, 1], data.iloc[-7] = np.nan, np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.forecast(data.drop(data.index[-9]), [80])
    assert not caught


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda model, data: model.sample(data, n=10**12), "Give n up to"),
        (lambda model, data: model.forecast(data, h=10**12), "Give h up to"),
        (lambda model, data: backtest(data, future=6, season=10**12), "Give a smaller one"),
        (lambda model, data: tsar(data, future=6, late={"s1": 10**12}), "Lower late"),
    ],
)
def test_a_size_beyond_memory_is_refused_at_once(model, data, call, cure):
    with pytest.raises(TsarError, match=cure):
        call(model, data)


def test_later_readings_are_hidden_unless_they_are_asked_for(model, data):
    time = data.index[300]
    assert_same_table(model.forecast(data, [80], time), model.forecast(data[:time], [80]))
    shown = model.forecast(data, prediction_time=time, hide_future=False)["tsar"].to_numpy()
    later = data[301:307].to_numpy().T.ravel()
    assert_close(shown[~np.isnan(later)], later[~np.isnan(later)])


def test_a_known_value_leaves_the_other_steps_to_the_same_model(model, data):
    before = model.forecast(data, [80]).set_index(["ds", "unique_id"]).sort_index()
    last = before["tsar"].unstack()[-1:]
    after = model.forecast(pd.concat([data, last]), [80], data.index[-1], hide_future=False)
    moved = after.set_index(["ds", "unique_id"])["tsar"].sort_index() - before["tsar"]
    assert (moved.abs() / (before["tsar-hi-80"] - before["tsar"]))[: 3 * data.shape[1]].max() < 0.1


def test_a_new_series_counts_in_its_total_unless_it_is_left_out():
    table = long_form(planted(300, 4, gaps=0)).assign(shop=lambda each: np.where(each["unique_id"] < "s2", "N", "S"))
    table = table.rename(columns={"unique_id": "item"})
    model = tsar(table[table["item"] != "s3"], 4, 2, read={"series_column": ["shop", "item"]})
    parts, totals = model.forecast(table), model.forecast(table, groups="shop")
    assert set(parts["item"]) == set(table["item"])
    assert_close(totals["tsar"], parts.groupby(["shop", "ds"])["tsar"].sum())
    with pytest.warns(TsarWarning, match="does not know 1 series"):
        assert "s3" not in set(model.forecast(table, new_series=False)["item"])


def test_a_value_in_a_plan_fixes_its_cell_and_no_other(model, data):
    free = model.forecast(data, [80])
    plan = free.loc[[7, 10], ["unique_id", "ds"]].assign(y=[500.0, -3.0])
    expected = free.copy()
    expected.loc[plan.index, ["tsar", "tsar-lo-80", "tsar-hi-80"]] = plan[["y"] * 3].to_numpy()
    assert_same_table(model.forecast(data, [80], plan=plan), expected)
    total = model.forecast(data, [80], plan=plan, groups={"all": list(data)})
    assert_close(total["tsar"], expected.groupby("ds")["tsar"].sum())
    assert (model.sample(data, 5, plan=plan).sel(series="s1", time=plan["ds"].iloc[0]) == 500).all()
    assert 500 in plot.forecast(model, data, "s1", plan=plan).axes[0].dataLim.intervaly


def test_cross_validation_has_no_row_for_a_gap(data):
    table = cross_validation(data, future=6, n_windows=10, rank=0, regularization=1)
    assert len(table) == data[-60:].count().sum() < data[-60:].size


@pytest.mark.parametrize(
    ("step", "length", "rows"),
    [
        ("h", "1D", 24),
        ("h", "90min", 2),
        ("D", "2W", 14),
        ("D", "1M", 31),
        ("B", "1W", 5),
        ("MS", "1Y", 12),
        ("h", "5", 5),
    ],
)
def test_future_takes_a_length_of_time(step, length, rows):
    assert tsar(planted(200, 2, freq=step), 4, length, rank=0, regularization=1).future == rows


@pytest.mark.parametrize("length", ["1min", "soon", "-1D"])
def test_a_length_that_covers_no_step_is_refused(data, length):
    with pytest.raises(TsarError, match=r"future cannot be .* such as 6h"):
        tsar(data, future=length)


def test_the_compiled_loops_and_numpy_give_one_forecast(model, data):
    data.iloc[-40:, 1] = np.nan
    with warnings.catch_warnings(action="ignore", category=TsarWarning):
        tables = [Model(parameters_of(model), _compiled=each).forecast(data, [80], h=9) for each in (False, True)]
    assert_same_table(*tables, rtol=1e-7)
    assert not tables[0].equals(tables[1])  # as they would, had the same code run twice
