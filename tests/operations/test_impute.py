"""Fills that one can bill on."""

import numpy as np
import pandas as pd
import pytest
from panels import FIXED, planted, stored_frame
from scipy.signal import lfilter

from tsar_dask import TsarError, impute, tsar
from tsar_dask.pipeline import filling

HOURS = pd.date_range("2024-01-01", periods=24 * 50, freq="h")


@pytest.fixture(params=[2048, 100], ids=["whole", "in slabs"])
def slabs(request, monkeypatch):
    monkeypatch.setattr(filling, "slab_height", lambda *_: request.param)


def filled(model, data, folder, **options):
    """Return each column of the table as a frame like the data."""
    count = impute(model, data, folder / "filled.parquet", **options)
    table = pd.read_parquet(folder / "filled.parquet")
    assert count == table["filled"].sum()
    return {
        name: table.pivot(index="ds", columns="unique_id", values=name)[data.columns].set_axis(data.index)
        for name in table.columns[2:]
    }


def with_gaps(data, count, longest, seed=0):
    data, rng = data.copy(), np.random.default_rng(seed)
    for column in range(data.shape[1]):
        for start in rng.integers(10, len(data) - longest - 10, count):
            data.iloc[start : start + rng.integers(1, longest), column] = np.nan
    return data


@pytest.mark.parametrize("settings", [{}, FIXED], ids=["default", "plain"])
def test_only_a_series_life_is_filled_and_only_gaps_that_are_short_enough(tmp_path, slabs, settings):
    data = planted(len(HOURS), 4, gaps=0)
    data.iloc[:300, 0] = data.iloc[900:, 1] = data.iloc[-5:, 2] = np.nan
    data.iloc[290:362, 3] = data.iloc[690:763, 3] = np.nan
    model = tsar(data, 12, 6, **settings)
    assert filled(model, data, tmp_path)["filled"].sum().tolist() == [0, 0, 5, 145]
    assert filled(model, data, tmp_path, edges=True)["y"].notna().all(axis=None)
    for max_gap in ("3D", 72):
        assert filled(model, data, tmp_path, max_gap=max_gap)["y"].isna().sum().tolist() == [300, 300, 0, 73]
    assert filled(model, data.iloc[300:], tmp_path)["filled"].sum().tolist() == [0, 0, 5, 135]
    with pytest.raises(TsarError, match="max_gap cannot be 'soon'"):
        impute(model, data, tmp_path / "never", max_gap="soon")


def test_a_register_is_filled_between_its_readings_and_stands_still_by_night(tmp_path, slabs):
    use = np.random.default_rng(0).gamma(8, 2, (len(HOURS), 5)) * ((HOURS.hour > 6) & (HOURS.hour < 22))[:, None]
    truth = pd.DataFrame(900 + use.cumsum(axis=0), HOURS).add_prefix("m")
    data = with_gaps(truth, 8, 40)
    data.iloc[150:700, 0] = data.iloc[-4:, 1] = np.nan
    found = filled(tsar(data, future=24), data, tmp_path, level=[90])
    assert (found["y"].diff().iloc[1:] >= 0).all(axis=None)
    assert not ((found["y-lo-90"] < data.ffill()) | (found["y-hi-90"] > data.bfill())).any(axis=None)
    assert (found["y"] - truth).abs().mean(axis=None) < 0.6 * (data.interpolate() - truth).abs().mean(axis=None)


def test_a_register_may_be_swapped(tmp_path):
    truth = pd.DataFrame({"m": np.random.default_rng(0).gamma(8, 2, len(HOURS)).cumsum()}, HOURS)
    truth.iloc[700:] -= truth.iloc[700]
    data = with_gaps(truth, 10, 20)
    data.iloc[695:700] = np.nan
    found = filled(tsar(data, future=24), data, tmp_path, level=[90])
    assert (found["y"].diff() < 0).sum().item() == 1
    assert (found["y"] - truth).abs()[data.isna()].median().item() < 15
    assert (found["y-lo-90"].iloc[695:700] < 20).all(axis=None)  # it may have been swapped at once


def test_a_register_goes_on_at_its_latest_pace_with_intervals_that_widen(tmp_path, slabs):
    rng = np.random.default_rng(0)
    paces = np.exp(rng.normal(0, 0.006, (len(HOURS), 40)).cumsum(axis=0))
    truth = pd.DataFrame(1e5 + (paces * rng.gamma(8, 2, paces.shape)).cumsum(axis=0), HOURS).add_prefix("m")
    data = truth.copy()
    data.iloc[:200, :20] = data.iloc[-200:, 20:] = np.nan
    found = filled(tsar(data, future=24), data, tmp_path, level=[80], edges=True)
    gaps = data.isna().to_numpy()
    assert 0.7 < ((found["y-lo-80"] <= truth) & (truth <= found["y-hi-80"])).to_numpy()[gaps].mean() < 0.92
    assert ((found["y-hi-80"] - found["y"]).iloc[-200::20, 20:].diff().iloc[1:] > 0).all(axis=None)
    at_mean_pace = data.ffill().iloc[-1] + 200 * data.diff().mean()
    misses = [(each - truth.iloc[-1]).iloc[20:].abs().mean() for each in (found["y"].iloc[-1], at_mean_pace)]
    assert misses[0] < 0.8 * misses[1]


def test_a_twin_fills_a_long_gap(tmp_path):
    rng = np.random.default_rng(1)
    rooms = lfilter([1], [1, -0.98], rng.normal(size=(len(HOURS), 2)), axis=0)
    truth = pd.DataFrame(50 + rooms.repeat(2, axis=1) + rng.normal(0, 0.2, (len(HOURS), 4)), HOURS, list("abcd"))
    data = truth.copy()
    data.iloc[300:470, 0] = data.iloc[800:970, 2] = np.nan
    ours, copied = filled(tsar(data, future=24), data, tmp_path)["y"], data.fillna({"a": data["b"], "c": data["d"]})
    assert (ours - truth).abs().mean(axis=None) < 1.25 * (copied - truth).abs().mean(axis=None)


def test_closed_times_are_filled_with_zero(tmp_path):
    is_open = ((HOURS.hour >= 8) & (HOURS.hour < 18))[:, None]
    data = with_gaps(planted(len(HOURS), 4, gaps=0).set_axis(HOURS) * is_open, 4, 40)
    found = filled(tsar(data, future=24), data, tmp_path, level=[80])
    assert ((found["y"] > 0) == is_open).all(axis=None)
    assert ((found["y-hi-80"] > 0) == is_open).all(axis=None)


@pytest.mark.parametrize("longest", [3, 30])
def test_intervals_hold_their_share_in_a_table_and_a_store(tmp_path, longest, cli):
    truth = planted(len(HOURS), 12, gaps=0) * np.geomspace(1, 1000, 12)
    data = with_gaps(truth, 150 // longest, longest)
    (model := tsar(data, future=24)).save(tmp_path / "model")
    found = filled(model, data, tmp_path, level=[50, 90])
    for level in (50, 90):
        is_held = (found[f"y-lo-{level}"] <= truth) & (truth <= found[f"y-hi-{level}"])
        assert is_held.to_numpy()[data.isna()].mean() == pytest.approx(level / 100, abs=0.06)
    pd.testing.assert_frame_equal(
        found["y-hi-90"].where(data.notna()), data, check_names=False, check_column_type=False
    )
    data.to_parquet(tmp_path / "data.parquet")
    assert (
        cli("impute", tmp_path / "model", tmp_path / "data.parquet", "-o", tmp_path / "store", "--level", 90).code == 0
    )
    np.testing.assert_allclose(stored_frame(tmp_path / "store", "value-lo-90"), found["y-lo-90"])
