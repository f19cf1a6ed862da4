"""What users need beside a low error, each shown on planted data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from panels import (
    FIXED,
    ar1,
    assert_close,
    assert_same_forecast,
    assert_same_panel,
    finite,
    frame,
    overall,
    planted,
    stored_frame,
)

from tsar_dask import TsarError, TsarWarning, backtest, impute, tsar


def noise(index, scale=0.1, series=1):
    return pd.DataFrame(scale * np.random.default_rng(0).standard_normal((len(index), series)), index).add_prefix("s")


def baseline_error(model, truth):
    return float(np.sqrt(np.mean(finite(model.baseline(truth.index)["s0"] - truth) ** 2)))


class TestWildReadings:
    def test_they_are_gaps_in_the_fit_and_in_the_window_but_are_returned_as_given(self):
        dirty, clean = planted(2000, gaps=0), planted(2000, gaps=0)
        for rows, column, value in [([100, 900, 1999], 0, 1e9), (range(500, 540), 1, 0), ([1995], 2, -60)]:
            dirty.iloc[rows, column], clean.iloc[rows, column] = value, np.nan
        model = tsar(dirty, 12, 6)
        assert model.series["wild"].tolist() == [3, 40, 1, 0, 0]
        found = model.predict(dirty)
        assert_same_forecast(found.iloc[-6:], tsar(clean, 12, 6).predict(clean).iloc[-6:], 1e-8)
        assert found.iloc[11, 0] == 1e9
        assert tsar(dirty, 12, 6, screen=False).series["wild"].sum() == 0

    def test_peaks_shifts_timetables_and_rare_counts_are_not_wild(self):
        data, t, rng = planted(3000, gaps=0), np.arange(3000), np.random.default_rng(0)
        data["s0"] += 30 * np.exp(-(((t - 1500) / 6) ** 2))
        data["s1"] += 100 * (t >= 2980)
        data["s2"] += 80 * (t % 168 == 5)
        data["s3"] = (rng.random(3000) < 0.02) * rng.geometric(0.4, 3000)
        data["s4"] = (rng.random(3000) < 0.002) * 500
        assert tsar(data, 12, 6).series["wild"].tolist() == [0] * 5

    def test_a_level_shift_in_the_window_is_followed(self):
        data = planted(2000, gaps=0)
        shifted = data.copy()
        shifted.iloc[-6:, 0] += 100
        assert 60 < tsar(data, 12, 6).predict(shifted).iloc[12, 0] < 130


class TestGaps:
    @pytest.mark.parametrize("in_runs", [False, True])
    def test_half_of_the_cells_hidden_costs_little(self, in_runs):
        data, rng = planted(4000, 8, gaps=0), np.random.default_rng(1)
        hidden = np.repeat(rng.random((40, 8)), 100, axis=0) if in_runs else rng.random(data.shape)
        models = (tsar(each.iloc[:3200], 12, 6) for each in (data, data.mask(hidden < 0.5)))
        complete, gappy = (overall(backtest(data, model=model, origins=100)) for model in models)
        assert gappy < 1.15 * complete

    def test_series_that_start_late_or_stop_early_keep_their_seasons(self):
        data = planted(3000, gaps=0)
        seen = data.iloc[:2400].copy()
        seen.iloc[:2100, 0], seen.iloc[500:, 1] = np.nan, np.nan
        table = backtest(data.assign(s1=np.nan), model=(model := tsar(seen, 12, 6)))
        assert overall(table[table["unique_id"] == "s0"]) < 0.25 * data["s0"].var()
        assert np.mean(finite(model.baseline(data.index) - data)[:, 1] ** 2) < 0.5 * data["s1"].var()


class TestIntervals:
    @pytest.mark.parametrize("tails", ["normal", "heavy"])
    def test_they_cover_what_they_say(self, tails):
        data = planted(5000, 10)
        if tails == "heavy":
            data += np.random.default_rng(0).standard_t(3, data.shape)
        table = backtest(data, 12, 6, origins=200)
        assert overall(table, measure="coverage-80") == pytest.approx(0.8, abs=0.03)
        assert overall(table, measure="coverage-95") == pytest.approx(0.95, abs=0.02)

    def test_they_nest_and_widen_with_the_horizon_and_with_gaps(self, model, data):
        def widths(recent):
            table = model.forecast(recent, [80, 95])
            assert (np.diff(table[["tsar-lo-95", "tsar-lo-80", "tsar", "tsar-hi-80", "tsar-hi-95"]]) > 0).all()
            return (table["tsar-hi-80"] - table["tsar-lo-80"]).to_numpy().reshape(5, 6)

        # Widths follow the latest errors, which differ by chance once rows are hidden. So several origins are averaged.
        heads = [data.interpolate().iloc[:end] for end in range(len(data), len(data) - 100, -10)]
        usual = np.mean([widths(head) for head in heads], axis=0)
        assert (usual[:, -1] > usual[:, 0]).all()
        with pytest.warns(TsarWarning, match="dated but empty"):
            gappy = np.mean([widths(head.iloc[:-4].reindex(head.index)) for head in heads], axis=0)
        assert (gappy > usual).all()
        assert_close(gappy[:, 0], usual[:, 4], rtol=0.1)  # the same lead from the last reading


class TestCalendars:
    def test_seasons_follow_the_wall_clock_of_the_datas_zone_or_a_named_one(self):
        index = pd.date_range("2024-02-01", "2024-05-01", freq="h", tz="Europe/Zurich")
        truth = pd.Series(5 * np.sin(2 * np.pi * index.hour / 24), index)
        data = noise(index).add(truth, axis=0)
        assert baseline_error(tsar(data, 4, 2), truth) < 0.05
        in_utc = data.tz_convert("UTC")
        named = tsar(in_utc, 4, 2, timezone="Europe/Zurich")
        assert baseline_error(named, truth) < 0.05 < 0.3 < baseline_error(tsar(in_utc, 4, 2), truth)
        assert str(named.predict(in_utc).index.tz) == "UTC"

    @pytest.mark.parametrize("holidays", ["US", ["2024-01-01", "2024-01-15", "2024-02-19", "2024-05-27", "2024-07-04"]])
    def test_a_coming_holiday_is_foreseen(self, holidays):
        data = noise(pd.date_range("2024-01-01", "2024-06-10", freq="h")) + 10
        for day in ("2024-01-01", "2024-01-15", "2024-02-19", "2024-05-27"):
            data.loc[day] -= 0.5
        found = tsar(data, 4, 2, holidays=holidays).baseline(["2024-07-04 12:00", "2024-07-11 12:00"])
        assert_close(found["s0"], [9.5, 10], atol=0.1)

    def test_a_period_of_ones_own(self):
        index = pd.date_range("2024-01-01", periods=1500, freq="h")
        truth = pd.Series(np.sin(2 * np.pi * np.arange(1500) / 12.42), index)
        data = noise(index).add(truth, axis=0).iloc[:1000]
        assert baseline_error(tsar(data, 4, 2, periods={"tide": "12.42h"}), truth) < 0.03

    @pytest.mark.parametrize("cells", ["month", "week"])
    def test_calendar_cells_find_sharp_hours_and_smooth_the_empty_axis(self, cells):
        index = pd.date_range("2023-01-01", periods=9000, freq="h")
        truth = pd.Series(4.0 * ((index.hour == 9) & (index.day_of_week < 5)), index)
        model = tsar(noise(index, 0.5).add(truth, axis=0), 4, 2, calendar_cells=cells)
        assert baseline_error(model, truth) < 0.15
        assert model.series.loc["s0", "year"] >= 100 * model.series.loc["s0", "hour"]


class TestAvailability:
    @pytest.fixture
    def driven(self):
        rng = np.random.default_rng(0)
        driver = ar1(rng, 0.5, 3000)
        return frame(np.column_stack([driver + 0.2 * rng.standard_normal(3000), driver])).set_axis(
            ["load", "price"], axis=1
        )

    def test_a_driver_known_ahead_cuts_the_error(self, driven):
        blind, informed = (backtest(driven, 6, 4, predictors=["price"], ahead=ahead) for ahead in (None, {"price": 4}))
        assert set(informed["unique_id"]) == {"load"}
        assert overall(informed) < 0.15 * overall(blind)
        assert overall(informed, measure="coverage-80") == pytest.approx(0.8, abs=0.08)

    def test_live_data_reaches_ahead_for_the_driver_alone(self, driven):
        model = tsar(driven, 6, 4, predictors=["price"], ahead={"price": 4})
        live = driven.copy()
        live.iloc[-4:, 0] = np.nan
        table = model.forecast(live)
        assert table["ds"].tolist() == driven.index[-4:].tolist()
        assert_close(table["tsar"], driven["load"].iloc[-4:], atol=0.7)

    def test_search_and_backtest_hide_what_arrives_late(self):
        data = frame(ar1(np.random.default_rng(0), 0.9, (4000, 1)))
        on_time, late = (tsar(data.iloc[:3000], 6, 1, late=steps) for steps in (None, {"s0": 3}))
        assert late.held_out_error > 2 * on_time.held_out_error
        live = data.iloc[:3501].copy()
        live.iloc[-3:] = np.nan
        error = abs(late.forecast(live)["tsar"].item() - data["s0"].iloc[3501])
        assert overall(backtest(data, model=late, origins=[data.index[3500]]), measure="mae") == pytest.approx(error)


class TestBounds:
    def test_they_hold_for_forecasts_and_intervals(self, data):
        table = tsar(data, 12, 24, lower=19, upper={"s1": 21}).forecast(data, [95]).set_index(["unique_id", "ds"])
        assert finite(table).min() == 19
        assert table.loc["s1"].max().max() == 21 < table.loc["s0"].max().max()

    def test_a_series_that_was_never_negative_stays_so_unless_told_otherwise(self, data):
        counts = (data - 21).clip(lower=0)
        assert finite(tsar(counts, 12, 24).forecast(counts, [95])["tsar-lo-95"]).min() == 0
        assert finite(tsar(counts, 12, 24, lower=-np.inf).forecast(counts, [95])["tsar-lo-95"]).min() < 0

    def test_negative_readings_lift_a_bound_that_was_learned_but_not_one_that_was_given(self, data):
        positive = data - data.min()
        negative = positive - 5
        learned, given = (tsar(positive, 12, 24, lower=lower, **FIXED).forecast(negative) for lower in (None, 0))
        assert finite(learned["tsar"]).min() < 0 == finite(given["tsar"]).min()


class TestBacktest:
    def test_its_errors_are_those_of_forecasts_made_by_hand(self, data):
        origins = [450, 500, 550]
        table = backtest(data, 12, 6, origins=data.index[origins], refit_every=2)
        models = [tsar(data.iloc[: end + 1], 12, 6) for end in (450, 450, 550)]
        actual = np.stack([data.iloc[at + 1 : at + 7] for at in origins])
        forecasts = {
            "tsar": [model.predict(data.iloc[: at + 1]).iloc[-6:] for model, at in zip(models, origins, strict=True)],
            "seasonal_naive": [data.shift(24).fillna(data.shift(48)).iloc[at + 1 : at + 7] for at in origins],
            "baseline": [
                model.baseline(data.index[at + 1 : at + 7]) for model, at in zip(models, origins, strict=True)
            ],
        }
        for name, forecast in forecasts.items():
            rows = table[table["model"] == name]
            assert_close(rows["mse"], np.nanmean((finite(np.stack(forecast)) - actual) ** 2, axis=0).T.ravel())
            np.testing.assert_array_equal(rows["count"], np.isfinite(actual).sum(axis=0).T.ravel())

    def test_pinball_loss_is_that_of_the_intervals_ends(self, data):
        model = tsar(data.iloc[:500], 12, 6)
        ends = finite(model.forecast(data.iloc[:521], [80])[["tsar-lo-80", "tsar-hi-80"]])
        misses = data.iloc[521:527].to_numpy().T.reshape(-1, 1) - ends
        losses = np.maximum(misses * [0.1, 0.9], misses * [-0.9, -0.1]).mean(axis=1)
        table = backtest(data, model=model, origins=[data.index[520]])
        expected = losses / data.iloc[:500].std(ddof=0).repeat(6)
        np.testing.assert_allclose(table["scaled_pinball-80"].iloc[:30], expected)  # NaN where nothing came to pass

    def test_contradictions_are_refused(self, model, data):
        with pytest.raises(TsarError, match="'refit_every' cannot apply"):
            backtest(data, model=model, refit_every=3)
        with pytest.raises(TsarError, match="Give later data"):
            backtest(data, model=model)


def test_impute_fills_every_gap_and_changes_nothing_else(tmp_path):
    truth = planted(1500, 6, gaps=0, tz="Asia/Tokyo")
    data = truth.mask(np.repeat(np.random.default_rng(0).random((63, 6)) < 0.1, 24, axis=0)[:1500])
    model = tsar(data, 24, 24)
    data = data[data.columns[::-1]]
    assert impute(model, data, tmp_path / "filled", edges=True) == data.isna().sum().sum()
    filled, truth = stored_frame(tmp_path / "filled"), truth[data.columns]
    assert_same_panel(filled.where(data.notna()), data)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "filled")["filled"], data.isna())
    assert np.mean((filled - truth).to_numpy() ** 2) < 0.1 * np.nanmean((data.interpolate() - truth).to_numpy() ** 2)
    with pytest.raises(TsarError, match="already exists"):
        impute(model, data, tmp_path / "filled")
    with pytest.raises(TsarError, match="does not know 'new'"):
        impute(model, data.assign(new=1.0), tmp_path / "other")


def test_explanations_follow_the_planted_factor():
    rng = np.random.default_rng(0)
    factor = ar1(rng, 0.95, (2000, 1))
    factor[-10:] = 3
    data = frame(10 + factor + 0.5 * rng.standard_normal((2000, 12)))
    model = tsar(data, 6, 2, rank=1)
    parts = model.explain(data)
    assert_close(parts["tsar"], model.forecast(data)["tsar"])
    assert_close(parts["baseline"], model.baseline(parts["ds"][:2]).T.to_numpy().ravel())
    assert finite(parts["common"]).min() > 2 * np.abs(finite(parts["own"])).max()
    assert model.directions.index.equals(data.columns)
    assert np.corrcoef(model.factors(data)["factor_1"], factor[:, 0])[0, 1] > 0.95
