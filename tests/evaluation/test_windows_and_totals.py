"""Evenly spaced windows, backtests of totals, and errors as shares of the volume."""

import io

import numpy as np
import pandas as pd
import pytest
from panels import FIXED, assert_close, finite, planted

from tsar_dask import TsarError, backtest, cross_validation, tsar

DATA = planted(400, 4, gaps=0)
GROUPS = {"pair": ["s0", "s1"], "all": list(DATA)}


@pytest.fixture(scope="module")
def fitted():
    return tsar(DATA.iloc[:300], 12, 6)


@pytest.mark.parametrize(
    ("spacing", "rows"),
    [
        ({"n_windows": 3}, [381, 387, 393]),
        ({"n_windows": 3, "step_size": 1, "h": 2}, [395, 396, 397]),
        ({"step_size": 40}, [313, 353, 393]),
        ({"step_size": 40, "start": DATA.index[353]}, [353, 393]),
    ],
)
def test_windows_are_evenly_spaced_and_the_last_ends_with_the_data(fitted, spacing, rows):
    found = cross_validation(DATA, model=fitted, **spacing)
    assert found["cutoff"].unique().tolist() == DATA.index[rows].tolist()
    assert found["ds"].max() == DATA.index[-1]


@pytest.mark.parametrize(
    ("spacing", "message"),
    [
        ({"n_windows": 3, "origins": 3}, "origins contradicts"),
        ({"n_windows": 3, "start": DATA.index[320]}, "start contradicts n_windows"),
        ({"n_windows": 100}, "Lower n_windows"),
        ({"step_size": 0}, "step_size cannot be 0"),
    ],
)
def test_windows_that_cannot_be_placed_are_refused(fitted, spacing, message):
    with pytest.raises(TsarError, match=message):
        backtest(DATA, model=fitted, **spacing)


def test_totals_are_those_that_forecast_gives(fitted):
    found = cross_validation(DATA, model=fitted, n_windows=2, level=[80], groups=GROUPS)
    for cutoff, rows in found.groupby("cutoff"):
        live = fitted.forecast(DATA.loc[:cutoff], [80], groups=GROUPS)
        np.testing.assert_allclose(finite(rows.filter(like="tsar")), live.filter(like="tsar"), rtol=1e-5)
    assert_close(found.query("unique_id == 'pair'")["y"], (DATA["s0"] + DATA["s1"]).iloc[-12:])


def test_a_totals_errors_are_in_its_own_units(fitted):
    options = {"model": fitted, "origins": DATA.index[[320, 340]], "groups": GROUPS, "level": [80]}
    found = cross_validation(DATA, **options).query("unique_id == 'all'")
    table = backtest(DATA, **options).query("unique_id == 'all' and model == 'tsar'")
    errors, total = (found["tsar"] - found["y"]).to_numpy().reshape(2, 6), DATA.iloc[:321].sum(axis=1)
    assert_close(table["mase"], np.abs(errors).mean(axis=0) / total.diff(24).abs().mean())
    assert_close(table["scaled_mse"], np.square(errors).mean(axis=0) / total.var(ddof=0))
    covered = found["y"].between(found["tsar-lo-80"], found["tsar-hi-80"]).to_numpy().reshape(2, 6)
    assert_close(table["coverage-80"], covered.mean(axis=0))


def test_a_gap_leaves_a_total_unknown_and_the_other_members_are_scored(fitted):
    data = DATA.copy()
    data.iloc[-1, 1] = np.nan
    found = cross_validation(data, model=fitted, n_windows=1, groups=GROUPS)
    assert found["ds"].tolist() == data.index[-6:-1].tolist() * 2
    of_pair, of_series = (
        backtest(data, model=fitted, n_windows=1, groups=each).query("horizon == 6") for each in (GROUPS, None)
    )
    assert_close(of_pair.query("unique_id == 'pair'")["mae"], of_series.query("unique_id == 's0'")["mae"])


def test_wape_and_bias_are_shares_of_the_readings(fitted):
    found, table = (each(DATA, model=fitted, n_windows=5) for each in (cross_validation, backtest))
    errors, volume = (finite(each).reshape(4, 5, 6) for each in (found["tsar"] - found["y"], found["y"]))
    ours = table.query("model == 'tsar'")
    assert_close(ours["wape"], (np.abs(errors).sum(axis=1) / volume.sum(axis=1)).ravel())
    assert_close(ours["bias"], (errors.sum(axis=1) / volume.sum(axis=1)).ravel())


def test_the_command_takes_windows_and_groups(cli, tmp_path):
    DATA.to_csv(tmp_path / "data.csv")
    flags = [
        "--future=6",
        "--rank=1",
        "--n-windows=2",
        "--step-size=3",
        "--group",
        "pair",
        "s0",
        "--group",
        "pair",
        "s1",
    ]
    table = pd.read_csv(io.StringIO(cli("cross-validation", tmp_path / "data.csv", *flags).out))
    assert table["unique_id"].tolist() == ["pair"] * 12
    assert table["cutoff"].unique().tolist() == DATA.index[[390, 393]].astype(str).tolist()


def test_a_predictor_has_no_part_in_a_total():
    with pytest.raises(TsarError, match="Predictors have no forecast: 's1'"):
        backtest(DATA, 12, 6, n_windows=1, groups=GROUPS, predictors=["s1"], **FIXED)
