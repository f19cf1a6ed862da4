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
