"""What the default's additions promise: short panels, calendars, explanations and long gaps."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from panels import ar1, assert_close, assert_same_table, finite, frame, planted, stored_frame, wide

from tsar_dask import Model, impute, load_model, tsar
from tsar_dask.methods import auto
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.pipeline import directions

ROWS = 1200


@pytest.fixture(scope="module")
def panel():
    return planted(ROWS, 12, gaps=0.01)


@pytest.fixture(scope="module")
def fitted(panel):
    return tsar(panel, 24, 12)


def test_past_is_optional_and_thirty_months_forecast_twelve():
    rng, months = np.random.default_rng(0), np.arange(42)[:, None]
    data = frame(100 + 20 * np.sin(months * np.pi / 6 + np.arange(6)) + rng.standard_normal((42, 6)), "MS")
    found = wide(tsar(data.iloc[:30], future=12).forecast(data.iloc[:30]))
    assert np.abs(finite(found - data.iloc[30:])).mean() < 2.5


def test_a_forecast_uses_its_stated_history_and_works_from_past_rows(fitted, panel):
    whole = fitted.forecast(panel, [80])
    assert fitted.past < fitted.history < ROWS
    assert f"{fitted.history:,}" in repr(fitted)
    assert_same_table(fitted.forecast(panel.iloc[-fitted.history :], [80]), whole)
    assert 0 < np.abs(finite(fitted.forecast(panel.iloc[-fitted.past :])["tsar"] - whole["tsar"])).mean() < 0.5


def test_a_shop_that_shuts_for_christmas_is_forecast_as_shut():
    data = frame(100 + 3 * np.random.default_rng(0).standard_normal((1815, 3)), "D", "2020-01-01")
    data[(data.index.month == 12) & (data.index.day == 25)] = 0
    found = wide(tsar(data, future=14, holidays="US").forecast(data))
    assert (found.loc["2024-12-25"] < 15).all()
    assert (found.drop(pd.Timestamp("2024-12-25")) > 85).all().all()


def test_the_first_and_last_day_of_the_month_are_learned():
    data = frame(100 + 3 * np.random.default_rng(0).standard_normal((1090, 3)), "D", "2021-01-01")
    data[data.index.is_month_start] += 60
    data[data.index.is_month_end] -= 30
    found = wide(tsar(data, future=14).forecast(data))
    expected = 100 + 60 * found.index.is_month_start - 30 * found.index.is_month_end
    assert_close(finite(found).mean(axis=1), expected, atol=6)


@pytest.mark.parametrize(("logit", "share"), [(50, 1), (-50, 0)])
def test_the_factors_explain_only_as_much_as_the_process_has_weight(fitted, panel, logit, share):
    parameters = parameters_of(fitted)
    network = deepcopy(parameters.combination.network)
    network.bias[0] = logit
    found, plain = (
        Model(replace(parameters, combination=each)).explain(panel)
        for each in (replace(parameters.combination, network=network), None)
    )
    assert np.abs(finite(plain["common"])).mean() > 0.1
    assert_close(found[["baseline", "common"]], plain[["baseline", "common"]] * [1, share], atol=1e-9)


def test_explain_and_predict_agree_with_the_forecast_after_a_save(fitted, panel, tmp_path):
    fitted.save(tmp_path / "model")
    loaded = load_model(tmp_path / "model")
    found, parts = fitted.forecast(panel, [80]), loaded.explain(panel)
    assert_same_table(loaded.forecast(panel, [80]), found)
    assert_close(parts["tsar"], found["tsar"])
    assert_close(loaded.predict(panel).iloc[24:].T.to_numpy().ravel(), found["tsar"])


@pytest.mark.parametrize("plain", [{"adapt": False}, {"rank": 1, "regularization": 0.1}])
def test_the_plain_model_is_one_option_away(panel, plain):
    model = tsar(panel, 24, 12, **plain)
    found = model.forecast(panel, [80])
    assert model.history == 24
    assert_close(found["tsar-lo-80"] + found["tsar-hi-80"], 2 * found["tsar"])


def test_a_week_long_gap_is_filled_from_the_other_series(tmp_path):
    rng = np.random.default_rng(0)
    truth = frame(10 + ar1(rng, 0.98, (2000, 6)) @ rng.standard_normal((6, 30)) + 0.1 * rng.standard_normal((2000, 30)))
    gappy = truth.copy()
    gappy.iloc[900:1068, 0] = np.nan
    impute(tsar(gappy, 12, 6), gappy, tmp_path / "filled", edges=True)
    assert np.abs(finite(stored_frame(tmp_path / "filled") - truth)[900:1068, 0]).mean() < 0.15 * truth["s0"].std()


def test_single_precision_is_safe_for_small_changes_of_huge_values(fitted, panel, monkeypatch):
    monkeypatch.setattr(auto, "LARGE_PANEL_CELLS", 0)
    huge = 1e9 + panel / 100
    found = 100 * (tsar(huge, 24, 12).forecast(huge, [80]).iloc[:, 2:] - 1e9)
    assert np.abs(finite(found - fitted.forecast(panel, [80]).iloc[:, 2:])).mean(axis=0).max() < 0.1


def test_eigsh_finds_the_exact_directions_of_a_wide_panel(monkeypatch):
    data, fixed = planted(300, 120, factors=3), {"rank": 6, "regularization": 0.1}
    exact = tsar(data, 6, 3, **fixed)
    monkeypatch.setattr(directions, "MOST_TILED_SERIES", 10)
    models = [tsar(data, 6, 3, eigensolver=each, **fixed) for each in ("eigsh", "auto")]
    by_eigsh, sketched, truth = (np.trace(parameters_of(each).kernel.factor_lags[0]) for each in (*models, exact))
    assert_close(np.abs(models[0].directions.T @ exact.directions), np.eye(6), atol=1e-3)
    assert 0.9 * truth < sketched < by_eigsh == pytest.approx(truth)
