"""Which cells a backtest scores, from which origins, and in which units."""

import numpy as np
import pandas as pd
import pytest
from panels import FIXED, assert_close, finite, overall, planted

from tsar_dask import backtest, cross_validation, tsar

DATA = planted(400, 3, gaps=0)


@pytest.fixture(scope="module")
def fitted():
    return tsar(DATA.iloc[:300], 12, 6, **FIXED)


@pytest.mark.parametrize("first_row", [0, 200])
def test_origins_run_from_the_last_fitted_row_to_the_last_with_a_whole_horizon(fitted, first_row):
    found = cross_validation(DATA.iloc[first_row:], model=fitted, origins=1000)
    assert found["cutoff"].unique().tolist() == DATA.index[299:-6].tolist()


def test_each_row_holds_the_reading_of_its_time(fitted):
    found = cross_validation(DATA, model=fitted, origins=3)
    assert ((found["ds"] - found["cutoff"]) / pd.Timedelta(hours=1)).tolist() == [1, 2, 3, 4, 5, 6] * 9
    assert found["y"].tolist() == [DATA.at[row.ds, row.unique_id] for row in found.itertuples()]


def test_scaled_errors_are_in_units_of_the_variance_of_the_fitted_rows(fitted):
    table = backtest(DATA, model=fitted, origins=3)
    assert_close(table["scaled_mse"], table["mse"] / table["unique_id"].map(DATA.iloc[:300].var(ddof=0)))


def test_seasonal_naive_repeats_its_last_season_over_a_longer_horizon(fitted):
    table = backtest(DATA, model=fitted, origins=[DATA.index[320]], season=2).query("model == 'seasonal_naive'")
    misses = DATA.to_numpy()[[319, 320] * 3] - DATA.to_numpy()[321:327]
    assert_close(table["mae"], np.abs(misses).T.ravel())


def test_steps_that_are_known_ahead_are_not_scored():
    table = backtest(DATA, 12, 6, origins=4, ahead={"s0": 2}, **FIXED).query("model == 'tsar'")
    assert table["count"].tolist() == [0, 0] + [4] * 16


def test_a_reading_on_the_end_of_an_interval_is_covered():
    counts = (DATA - 21).clip(lower=0)
    found, table = (each(counts, 12, 6, origins=20, level=[80], **FIXED) for each in (cross_validation, backtest))
    low, actual, high = finite(found[["tsar-lo-80", "y", "tsar-hi-80"]]).T
    assert np.mean(low == actual) > 0.2
    assert overall(table, measure="coverage-80") == pytest.approx(np.mean((low <= actual) & (actual <= high)))


def test_days_on_which_all_series_peak_are_scored_and_an_overflow_is_counted_instead():
    data = DATA.copy()
    data.iloc[[340, 370]] *= 8
    forecasts = cross_validation(data, 12, 6, n_windows=12, **FIXED)
    pooled = backtest(data, 12, 6, n_windows=12, by=[], **FIXED).set_index("model").loc["tsar"]
    assert pooled["mae"] == pytest.approx((forecasts["y"] - forecasts["tsar"]).abs().mean())
    data.iloc[350, 1] = 1e9
    flawed = backtest(data, 12, 6, n_windows=12, by=[], **FIXED).set_index("model").loc["tsar"]
    assert (pooled["wild"], flawed["wild"], flawed["count"]) == (0, 1, pooled["count"] - 1)
    assert flawed["mae"] == pytest.approx(pooled["mae"], rel=0.05)


@pytest.mark.parametrize("by", [["horizon"], ["group", "horizon"], ["week", "series"], ["cutoff"]], ids=str)
def test_pooled_errors_are_those_of_the_forecasts(fitted, by):
    groups = {"pair": ["s0", "s2"], "one": ["s1"]}
    cells = cross_validation(DATA, model=fitted, origins=20, level=[80])
    cells = cells.assign(
        group=np.where(cells["unique_id"] == "s1", "one", "pair"),
        horizon=(cells["ds"] - cells["cutoff"]) // pd.Timedelta("1h"),
        week=cells["ds"].dt.to_period("W").dt.start_time,
        error=(cells["tsar"] - cells["y"]).abs(),
        covered=cells["y"].between(cells["tsar-lo-80"], cells["tsar-hi-80"]),
    )
    keys = ["unique_id" if key == "series" else key for key in by]
    expected = cells.groupby(keys)[["error", "y", "covered"]].mean()
    found = backtest(DATA, model=fitted, origins=20, by=by, groups=groups if "group" in by else None)
    found = found.query("model == 'tsar'").set_index(keys).sort_index()
    assert found.index.tolist() == expected.index.tolist()
    assert_close(found["wape"], expected["error"] / expected["y"])
    assert_close(found["coverage-80"], expected["covered"])


def test_without_the_key_group_it_is_the_totals_errors_that_are_pooled(fitted):
    options = {"model": fitted, "origins": 5, "groups": {"all": list(DATA)}}
    assert_close(
        backtest(DATA, by="horizon", **options).query("model == 'tsar'")["mae"], backtest(DATA, **options)["mae"][:6]
    )
