"""What only a joint model gives: totals, paths and anomalies."""

import numpy as np
import pandas as pd
import pytest
from panels import assert_close, assert_same_table, long_form, planted

from tsar_dask import TsarError, TsarWarning, anomalies, ingest, tsar
from tsar_dask.core.arrays import spans
from tsar_dask.model.answers import totals
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.operations import anomalies as scoring

NAMES = [f"s{number}" for number in range(20)]


@pytest.fixture(scope="module")
def panel():
    return planted(2400, 20, gaps=0)


@pytest.fixture(scope="module")
def fitted(panel):
    return tsar(panel.iloc[:1500], 12, 6)


def test_totals_add_up_and_may_overlap(fitted, panel):
    groups = {"all": NAMES, "some": NAMES[3:9], "one": ["s4"]}
    singles, sums = (fitted.forecast(panel, [80], groups=each).set_index("unique_id") for each in (None, groups))
    for group, names in groups.items():
        assert_close(sums.loc[group, "tsar"], singles.loc[names].groupby("ds")["tsar"].sum())
    assert_close(sums.loc["one"].iloc[:, 1:], singles.loc["s4"].iloc[:, 1:])


def test_a_totals_interval_counts_the_correlation(fitted, panel):
    covered = []
    for at in range(1500, 2390, 9):
        found = fitted.forecast(panel.iloc[:at], [80], groups={"all": NAMES})
        actual = panel.iloc[at : at + 6].to_numpy().sum(axis=1)
        covered.append((found["tsar-lo-80"] <= actual) & (actual <= found["tsar-hi-80"]))
    assert np.mean(covered) == pytest.approx(0.8, abs=0.08)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"a": ["s0", "s0"]}, "named twice"),
        ({"a": []}, "nothing to add up"),
        ({"a": ["x"]}, "'x'"),
        ("store", "no part"),
    ],
)
def test_bad_groups_are_refused(fitted, panel, groups, message):
    with pytest.raises(TsarError, match=message):
        fitted.forecast(panel, groups=groups)


def test_parts_of_names_survive_a_store_and_name_groups(data, tmp_path):
    table = long_form(data.iloc[:, :4])
    number = table.pop("unique_id").str[1].astype(int)
    ingest(
        table.assign(store=number // 2, item=np.where(number % 2, "tea", "rice")),
        store := tmp_path / "store",
        read={"series_column": ["store", "item"]},
    )
    model = tsar(store, 12, 6, rank=1, regularization=0.1)
    singles, sums = model.forecast(store), model.forecast(store, groups="item")
    assert singles.iloc[0][["unique_id", "store", "item"]].tolist() == ["0/rice", 0, "rice"]
    assert_close(sums["tsar"], singles.groupby(["item", "ds"])["tsar"].sum())


def test_paths_agree_with_the_forecast_and_move_together(fitted, panel):
    paths = fitted.sample(panel, n=4000, seed=0)
    assert paths.dims == ("sample", "time", "series")
    for drawn, groups in ((paths.sel(series="s3"), {"one": ["s3"]}), (paths.sum("series"), {"all": NAMES})):
        expected = fitted.forecast(panel, quantiles=[0.1, 0.5, 0.9], groups=groups).filter(like="-q-").to_numpy().T
        assert_close(drawn.quantile([0.1, 0.5, 0.9], "sample"), expected, atol=0.08 * np.ptp(expected, axis=0).max())
    assert np.corrcoef(paths[:, -1, 0], paths[:, -2, 0])[0, 1] > 0.5
    assert paths.equals(fitted.sample(panel, n=4000, seed=0))


@pytest.mark.parametrize("future", [1, 14])
def test_each_series_errors_last_as_its_own_do(future):
    shocks = np.random.default_rng(0).normal(size=(700, 8))
    data = pd.DataFrame(
        100 + np.hstack([shocks[:, :4], shocks[:, 4:].cumsum(axis=0)]), pd.date_range("2020", periods=700)
    )
    paths = tsar(data, future=future).sample(data, 2000, seed=0, h=14)
    of_sum = paths.sum("time").std("sample") / paths.std("sample").sum("time")
    steps = np.arange(1, 15)
    assert_close(of_sum, np.repeat([14**-0.5, np.sum(steps**2) ** 0.5 / np.sum(steps**0.5)], 4), atol=0.12)


@pytest.mark.parametrize("adapt", [True, False])
def test_paths_near_a_bound_average_to_the_forecast_also_of_a_silent_series(adapt):
    data = pd.DataFrame(
        np.random.default_rng(0).normal(0, 3, (2000, 3)).clip(0), pd.date_range("2024", periods=2000, freq="h")
    )
    data.iloc[400:, 0] = np.nan
    model = tsar(data, future=6, adapt=adapt)
    with pytest.warns(TsarWarning, match="no reading of 1 series"):
        mean, paths = model.forecast(data)["tsar"].to_numpy().reshape(3, 6), model.sample(data, 20_000, seed=0)
    assert_close(paths.mean(["sample", "time"]), mean.mean(axis=1), rtol=0.02)


def test_a_total_does_not_depend_on_its_pieces_and_lets_them_go(fitted, panel, monkeypatch):
    groups = {"all": NAMES, "odd": NAMES[1::2], "first": NAMES[:2]}
    monkeypatch.setattr(totals, "BLOCK", 4)
    expected = fitted.forecast(panel, [80], groups=groups)
    monkeypatch.setattr(Predictor, "pieces", staticmethod(lambda _, count, __: list(spans(count, 3))))
    held, gathered = [], totals._gathered
    monkeypatch.setattr(totals, "_gathered", lambda pieces, *rest: held.append(len(pieces)) or gathered(pieces, *rest))
    assert_same_table(fitted.forecast(panel, [80], groups=groups), expected, rtol=1e-6)
    assert max(held) <= 4


def test_a_faulty_meter_stands_out_and_a_heat_wave_does_not(fitted, panel, tmp_path, monkeypatch):
    data, loadings = panel.copy(), fitted.directions["factor_1"] * fitted.series["sigma"]
    data.iloc[1600:1700] += np.outer(np.hanning(100), 6 * loadings / loadings.mean())
    data.iloc[1900, 2] += 5
    data.iloc[2100:2140, 7] -= 5
    ingest(data, tmp_path / "store")
    found = anomalies(fitted, tmp_path / "store", threshold=5.5)
    faults = {("s2", data.index[1900]), *(("s7", time) for time in data.index[2100:2140])}
    flagged = set(zip(found["unique_id"], found["ds"], strict=True))
    assert ("s2", data.index[1900]) in flagged
    assert len(flagged & faults) > 35
    assert len(flagged - faults) <= 2
    monkeypatch.setattr(scoring, "slab_height", lambda *_: 530)
    assert_same_table(anomalies(fitted, data, threshold=5.5), found, rtol=0.02)


def test_the_total_of_many_series_is_as_wide_as_its_errors():
    rng, count, shared = np.random.default_rng(1), 400, 0.07
    sizes = rng.lognormal(0, 1, count)
    values = sizes * (10 + rng.standard_normal((1000, count)) + shared * rng.standard_normal((1000, 1)))
    data = pd.DataFrame(values, pd.date_range("2024-01-01", periods=1000, freq="15min"))
    total = tsar(data, future=96).forecast(data, [80], groups={"all": list(data)})
    deviation = np.sqrt(sizes @ sizes + (shared * sizes.sum()) ** 2)
    assert_close((total["tsar-hi-80"] - total["tsar-lo-80"]).mean(), 2 * 1.2816 * deviation, rtol=0.12)


def test_the_total_of_series_that_offset_each_other_is_far_narrower_than_one_of_independent_series():
    rng = np.random.default_rng(0)
    swings = rng.normal(0, 10, (500, 30))
    values = 100 + swings - swings.mean(axis=1, keepdims=True) + rng.normal(0, 2, swings.shape)
    data = pd.DataFrame(values, pd.date_range("2022", periods=500)).add_prefix("s")
    model = tsar(data, future=3)
    # Independent series would give 5 and 1.4 times the true deviations.
    assert 0.8 < deviation_of_total(model, data, data) / (2 * 30**0.5) < 1.6
    assert 0.8 < deviation_of_total(model, data, data.columns[:15]) / (100 * 7.5 + 4 * 15) ** 0.5 < 1.2

    new = pd.concat([data.add_suffix(f"/{copy}") for copy in range(18)], axis=1)
    total = model.forecast(data.join(new), level=[80], groups={"all": [*data, *new]})
    assert_close(total["tsar"] / (19 * 3000), np.ones(3), atol=0.02)


def moving_together(count, rows=400, since=0):
    rng = np.random.default_rng(0)
    common = rng.normal(0, 4, (rows, 1)) * (np.arange(rows)[:, None] >= since)
    return pd.DataFrame(100 + common + rng.normal(0, 2, (rows, count)), pd.date_range("2022", periods=rows))


def deviation_of_total(model, data, members):
    table = model.forecast(data, level=[80], groups={"total": list(members)})
    return (table["tsar-hi-80"] - table["tsar-lo-80"]).mean() / (2 * 1.28)


@pytest.mark.parametrize("age", [30, 400])
def test_young_series_and_those_that_a_refit_adds_err_together_as_the_others_do(age):
    data = moving_together(20)
    data.iloc[:-age, 12:] = np.nan
    for model in (tsar(data, future=3), tsar(data.iloc[:-10, :12], future=3).refit(data)):
        assert deviation_of_total(model, data, range(12, 20)) == pytest.approx((32**2 + 8 * 4) ** 0.5, rel=0.25)


@pytest.mark.parametrize(("among_old", "among_new"), [(0, 0.6), (0.4, 0.6), (0.4, 0)])
def test_a_new_line_of_series_errs_together_as_its_own_readings_show(among_old, among_new):
    rng, rows = np.random.default_rng(0), 400
    lines = [
        correlation**0.5 * rng.normal(size=(rows, 1)) + (1 - correlation) ** 0.5 * rng.normal(size=(rows, count))
        for correlation, count in ((among_old, 160), (among_new, 40))
    ]
    data = pd.DataFrame(100 + np.hstack(lines), pd.date_range("2022", periods=rows))
    data.iloc[:-100, 160:] = np.nan
    for model in (tsar(data, future=3), tsar(data.iloc[:-100, :160], future=3).refit(data)):
        expected = (40 + 40 * 39 * among_new) ** 0.5
        assert deviation_of_total(model, data, range(160, 200)) == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("count", [20, 400])
def test_a_refit_notices_that_series_have_begun_to_move_together(count):
    data = moving_together(count, since=220)
    refitted = tsar(data[:220], future=3).refit(data)
    assert deviation_of_total(refitted, data, data) == pytest.approx(4 * count, rel=0.3)


@pytest.mark.parametrize("lacking", [slice(0, 320), slice(250, 400)], ids=["young", "silent"])
def test_what_one_group_shares_is_not_spread_over_the_others(lacking):
    data = moving_together(30, rows=420).join(moving_together(80, rows=420, since=420).iloc[:, 30:])
    data.iloc[lacking, :30] = np.nan
    model = tsar(data[:400], future=3)
    # After a silence each series is less certain, so their total is measured against one of them.
    relative = deviation_of_total(model, data, range(30)) / deviation_of_total(model, data, [0])
    assert relative == pytest.approx((30 + 30 * 29 * 0.8) ** 0.5, rel=0.15)
    assert deviation_of_total(model, data, range(30, 80)) == pytest.approx(2 * 50**0.5, rel=0.3)
