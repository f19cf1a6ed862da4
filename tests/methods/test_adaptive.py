"""What the default's additions promise: series that change, calendars, honest distributions and long gaps."""

import numpy as np
import pandas as pd
import pytest
from panels import ar1, frame, planted, stored_frame

from tsar_dask import TsarWarning, cross_validation, impute, load_model, tsar
from tsar_dask.methods import auto
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.pipeline import directions

ROWS = 1200


@pytest.fixture(scope="module")
def panel():
    return planted(ROWS + 600, 12, gaps=0.01)


@pytest.fixture(scope="module")
def fitted(panel):
    return tsar(panel.iloc[:ROWS], 24, 12)


def wide(table, column="tsar"):
    return table.pivot(index="ds", columns="unique_id", values=column)


def error_of(model, data, name, origins):
    misses = [wide(model.forecast(data.iloc[:at]))[name] - data[name].iloc[at : at + model.future] for at in origins]
    return np.nanmean(np.abs(misses))


def naive_error(line, origins, future=12):
    line = line.ffill().to_numpy()
    rules = [[line[at - season + np.arange(future) % season] for at in origins] for season in (1, 24)]
    return min(np.abs(np.array(rule) - [line[at : at + future] for at in origins]).mean() for rule in rules)


def test_past_is_optional_and_thirty_months_forecast_twelve():
    rng, months = np.random.default_rng(0), np.arange(42)[:, None]
    data = frame(100 + 20 * np.sin(months * np.pi / 6 + np.arange(6)) + rng.standard_normal((42, 6)), "MS")
    found = wide(tsar(data.iloc[:30], future=12).forecast(data.iloc[:30]))
    assert (found - data.iloc[30:]).abs().mean().mean() < 2.5


def test_a_forecast_uses_its_stated_history_and_works_from_past_rows(fitted, panel):
    known = panel.iloc[:ROWS]
    whole = fitted.forecast(known, [80])
    assert fitted.past < fitted.history < ROWS
    assert f"{fitted.history:,}" in repr(fitted)
    pd.testing.assert_frame_equal(fitted.forecast(known.iloc[-fitted.history :], [80]), whole)
    assert 0 < (fitted.forecast(known.iloc[-fitted.past :])["tsar"] - whole["tsar"]).abs().mean() < 0.5


def test_quantiles_never_cross_and_cover_their_share(fitted, panel):
    found = cross_validation(panel, model=fitted, level=[80], quantiles=[0.01, 0.1, 0.5, 0.9, 0.999]).dropna()
    quantiles = found.filter(like="-q-")
    assert list(quantiles) == ["tsar-q-1", "tsar-q-10", "tsar-q-50", "tsar-q-90", "tsar-q-99.9"]
    assert (np.diff(quantiles, axis=1) >= 0).all()
    np.testing.assert_allclose(found["tsar-lo-80"], found["tsar-q-10"])
    np.testing.assert_allclose(quantiles.ge(found["y"], axis=0).mean(), [0.01, 0.1, 0.5, 0.9, 0.999], atol=0.07)


def test_counts_that_are_mostly_zero_get_skewed_quantiles():
    data = frame(np.random.default_rng(0).poisson(0.25, (400, 30)), "D")
    found = tsar(data, future=7).forecast(data, quantiles=[0.1, 0.5, 0.9]).mean(numeric_only=True)
    assert found["tsar"] == pytest.approx(0.25, abs=0.06)
    assert found["tsar-q-10"] < 0.02
    assert found["tsar-q-50"] < 0.1
    assert found["tsar-q-90"] == pytest.approx(1, abs=0.3)


def test_intervals_follow_a_series_recent_volatility(fitted, panel):
    calm = panel.iloc[:ROWS]
    stormy = calm.assign(s0=calm["s0"] + 3 * np.random.default_rng(0).standard_normal(ROWS) * (np.arange(ROWS) > 1000))
    before, after = (
        fitted.forecast(each, [80], ids=["s0"]).eval("`tsar-hi-80` - `tsar-lo-80`") for each in (calm, stormy)
    )
    assert after.mean() > 1.5 * before.mean()


@pytest.mark.parametrize("change", [lambda line: line + 40, lambda line: line / 10, lambda line: line * 1000])
def test_a_lasting_change_after_the_fit_is_followed(fitted, panel, change):
    data, origins = panel.copy(), range(ROWS + 150, ROWS + 580, 37)
    data.iloc[ROWS + 100 :, 0] = change(data.iloc[ROWS + 100 :, 0])
    assert error_of(fitted, data, "s0", origins) < 1.1 * naive_error(data["s0"], origins)


def test_running_totals_keep_rising():
    data = frame(np.random.default_rng(0).poisson(np.linspace(2, 40, 10), (240, 10)).cumsum(axis=0), "D")
    found = wide(tsar(data.iloc[:226], future=14).forecast(data.iloc[:226]))
    assert (found - data.iloc[226:]).abs().sum().sum() < 0.25 * (data.iloc[226:] - data.iloc[225]).sum().sum()


def test_a_meter_that_is_switched_on_leaves_the_others_alone():
    panel = planted(3000, 40, factors=4)
    data = panel.assign(odd=np.where(np.arange(len(panel)) < 2000, 0, 50 * panel["s0"]))
    measures = []
    for source in (panel, data):
        found = cross_validation(source, 24, 12, level=[80]).query("unique_id != 'odd'")
        measures.append([(found["tsar"] - found["y"]).abs().mean(), (found["tsar-hi-80"] - found["tsar-lo-80"]).mean()])
    # Any change of the panel draws other rehearsals, which moves the widths a little.
    assert (np.abs(np.divide(*measures) - 1) < [0.04, 0.2]).all()


def test_series_that_were_hardly_seen_get_a_warning_and_no_certainty(panel):
    rows = np.arange(ROWS)
    data = panel.iloc[:ROWS, :4].assign(once=np.where(rows == ROWS - 2, 20, np.nan))
    data["young"] = np.where(rows >= ROWS - 5, 20 + (rows - ROWS) / 2, np.nan)
    with pytest.warns(TsarWarning, match="hardly any readings of 1 series .*once"):
        found = tsar(data, 24, 12).forecast(data, [80]).set_index("unique_id")
    assert (found.loc["once"].eval("`tsar-hi-80` - `tsar-lo-80`") > 3).all()
    assert found.loc["young", "tsar"].between(14, 27).all()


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
    np.testing.assert_allclose(found.mean(axis=1), expected, atol=6)


def test_explain_adds_up_and_predict_agrees_after_a_save(fitted, panel, tmp_path):
    fitted.save(tmp_path / "model")
    known, loaded = panel.iloc[:ROWS], load_model(tmp_path / "model")
    found, parts = fitted.forecast(known, [80]), loaded.explain(known)
    pd.testing.assert_frame_equal(loaded.forecast(known, [80]), found)
    np.testing.assert_allclose(parts[["baseline", "common", "own"]].sum(axis=1), found["tsar"])
    np.testing.assert_allclose(loaded.predict(known).iloc[24:].T.to_numpy().ravel(), found["tsar"])


@pytest.mark.parametrize("plain", [{"adapt": False}, {"rank": 1, "regularization": 0.1}])
def test_the_plain_model_is_one_option_away(panel, plain):
    known = panel.iloc[:ROWS]
    model = tsar(known, 24, 12, **plain)
    found = model.forecast(known, [80])
    assert model.history == 24
    np.testing.assert_allclose(found["tsar-lo-80"] + found["tsar-hi-80"], 2 * found["tsar"])


def test_a_week_long_gap_is_filled_from_the_other_series(tmp_path):
    rng = np.random.default_rng(0)
    truth = frame(10 + ar1(rng, 0.98, (2000, 6)) @ rng.standard_normal((6, 30)) + 0.1 * rng.standard_normal((2000, 30)))
    gappy = truth.copy()
    gappy.iloc[900:1068, 0] = np.nan
    impute(tsar(gappy, 12, 6), gappy, tmp_path / "filled")
    assert (stored_frame(tmp_path / "filled") - truth).iloc[900:1068, 0].abs().mean() < 0.15 * truth["s0"].std()


def test_single_precision_is_safe_for_small_changes_of_huge_values(fitted, panel, monkeypatch):
    known = panel.iloc[:ROWS]
    monkeypatch.setattr(auto, "LARGE_PANEL_CELLS", 0)
    huge = 1e9 + known / 100
    found = 100 * (tsar(huge, 24, 12).forecast(huge, [80]).iloc[:, 2:] - 1e9)
    assert (found - fitted.forecast(known, [80]).iloc[:, 2:]).abs().mean().max() < 0.1


def test_eigsh_finds_the_exact_directions_of_a_wide_panel(monkeypatch):
    data, fixed = planted(300, 120, factors=3), {"rank": 6, "regularization": 0.1}
    exact = tsar(data, 6, 3, **fixed)
    monkeypatch.setattr(directions, "MOST_TILED_SERIES", 10)
    models = [tsar(data, 6, 3, eigensolver=each, **fixed) for each in ("eigsh", "auto")]
    by_eigsh, sketched, truth = (np.trace(parameters_of(each).kernel.factor_lags[0]) for each in (*models, exact))
    np.testing.assert_allclose(np.abs(models[0].directions.T @ exact.directions), np.eye(6), atol=1e-3)
    assert 0.9 * truth < sketched < by_eigsh == pytest.approx(truth)


def test_a_counter_that_rests_and_resets_keeps_its_intervals():
    data = frame(np.random.default_rng(0).poisson(0.15, (6000, 5)).cumsum(axis=0) % 60, "5min")
    found = cross_validation(data, future=48, level=[80])
    assert found.eval("`tsar-lo-80` <= y <= `tsar-hi-80`").mean() == pytest.approx(0.8, abs=0.12)
