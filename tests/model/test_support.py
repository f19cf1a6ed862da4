"""Forecasts take only the values that a series can: closed times, absent rows, counts, ceilings, starts and ends."""

import numpy as np
import pandas as pd
import pytest
from panels import assert_close, assert_same_table, frame, long_form, wide

from tsar_dask import TsarWarning, anomalies, cross_validation, impute, load_model, report, tsar
from tsar_dask.pipeline.blocks import Blocks

ROWS = 210  # from a Monday to a Sunday


def shops(rows=ROWS + 28):
    """s0 is always open, s1 to s5 never on Sundays. s6 opens late, s7 ends, and s8 has no row on Saturdays."""
    rng = np.random.default_rng(0)
    data = frame(rng.poisson(50, (rows, 9)), "D")
    data.loc[data.index.day_of_week == 6, "s1":"s5"] = 0
    data.iloc[: ROWS - 6, 6] = 0
    data.iloc[100:, 7] = np.nan
    data.loc[data.index.day_of_week == 5, "s8"] = np.nan
    return data.drop(columns="s7").assign(s7=data["s7"])


@pytest.fixture(scope="module")
def model():
    return tsar(shops()[:ROWS], future=7)


def live(model, data, **options):
    return model.forecast(data, ids=[name for name in data if name != "s7"], **options)


def test_the_model_says_who_is_closed_new_or_ended(model):
    series = model.series
    assert series["closed"][series["closed"] != ""].to_dict() == {f"s{n}": "Sun" for n in range(1, 6)}
    assert series["status"][series["status"] != "live"].to_dict() == {"s6": "new", "s7": "ended"}
    assert series["no_rows"][series["no_rows"] != ""].to_dict() == {"s8": "Sat"}


def test_closed_times_are_0_absent_ones_have_no_row_and_a_launch_follows_its_readings(model):
    found = live(model, shops()[:ROWS], level=[99])
    means, expected = wide(found), shops()[ROWS : ROWS + 7].drop(columns="s7")
    assert (means.isna() == expected.isna()).all().all()
    assert ((means == 0) == (expected == 0)).all().all()
    assert_close(means[means > 0].mean(), np.full(8, 50), rtol=0.12)
    assert not wide(found, "tsar-hi-99").iloc[6]["s1":"s5"].any()
    assert not model.baseline(means.index).iloc[6]["s1":"s5"].any()


def test_recent_rows_open_and_close_a_time(model):
    data = shops()
    data.iloc[ROWS + 6 :: 7, 1] = 50
    data.iloc[ROWS + 5 :: 7, 7] = 50
    data.iloc[ROWS::7, 0] = 0
    after_one, after_four = (wide(live(model, data[: ROWS + rows])) for rows in (7, 28))
    assert 2 < after_one["s1"].iloc[6] < 25
    assert after_one["s0"].iloc[0] > 30
    assert_close(
        after_four.iloc[[0, 5, 6]][["s0", "s8", "s1"]], [[0, 50, 50], [50, 50, 50], [50, 50, 50]], rtol=0.2, atol=1
    )


def test_a_total_leaves_out_what_has_ended_but_no_outage(model):
    data = shops()[:ROWS].copy()
    data.iloc[-7:, 0] = np.nan
    with pytest.warns(TsarWarning, match=r"leave out 1 series \('s7'\)"):
        total = model.forecast(data, [80], groups={"all": list(data)})
    assert_close(total["tsar"], wide(live(model, data)).sum(axis=1))
    assert (total["tsar-hi-80"] % 1 == 0).all()
    with pytest.warns(TsarWarning, match="no reading of 1 series"):
        assert len(model.forecast(data, ids=["s7"])) == 7
    data.iloc[-3:, -1] = 50
    assert model.forecast(data, groups={"back": ["s7"]})["tsar"].min() > 40


def test_a_plan_s_value_counts_at_any_time(model):
    data, saturday = shops()[:ROWS], shops().index[ROWS + 5]
    plan = pd.DataFrame({"unique_id": ["s7", "s8"], "ds": saturday, "y": [2.5, 4]})
    with pytest.warns(TsarWarning, match="leave out"):
        total = model.forecast(data, [80], groups={"both": ["s7", "s8"]}, plan=plan).set_index("ds")
    assert total.loc[saturday].tolist() == ["both", 6.5, 6.5, 6.5]


def test_replays_saved_models_and_remade_residuals_agree(model, tmp_path, monkeypatch):
    data = shops()
    origins = list(data.index[[ROWS - 1, ROWS + 2, ROWS + 9]])
    replayed = cross_validation(data, model=model, origins=origins, level=[80])
    for origin, rows in replayed.groupby("cutoff"):
        expected = live(model, data, level=[80], prediction_time=origin)
        assert_same_table(rows.drop(columns=["cutoff", "y"]).reset_index(drop=True), expected, rtol=1e-5)
    assert len(cross_validation(data, model=model, origins=origins, groups={"all": list(data)})) == 21

    model.save(tmp_path)
    assert_same_table(load_model(tmp_path).series.fillna(0), model.series.fillna(0))
    monkeypatch.setattr(Blocks, "is_small", lambda *_: False)
    for other in (load_model(tmp_path), tsar(data[:ROWS], future=7)):
        assert_same_table(live(other, data, level=[80]), live(model, data, level=[80]), rtol=1e-5)


def test_closed_times_are_filled_with_0_and_a_sale_in_one_stands_out(model, tmp_path):
    data = shops()[:ROWS].copy()
    data.iloc[69, 1:3] = np.nan, 50
    found = anomalies(model, data, threshold=5)
    assert found[["unique_id", "ds", "y"]].to_numpy().tolist() == [["s2", data.index[69], 50]]
    impute(model, data, tmp_path / "filled")
    assert model.predict(tmp_path / "filled", data.index[69]).loc[data.index[69], "s1"] == 0


@pytest.mark.parametrize(
    ("step", "rows", "is_closed", "words"),
    [
        ("h", 24 * 21, lambda t: (t.hour < 8) | (t.hour >= 20) | (t.day_of_week == 6), "Mon–Sat 20:00–08:00; Sun"),
        ("MS", 60, lambda t: t.month.isin([11, 12, 1]), "Nov–Jan"),
    ],
)
def test_slow_items_learn_the_hours_from_the_panel(step, rows, is_closed, words):
    rng, future = np.random.default_rng(1), 24 if step == "h" else 12
    data = frame(rng.poisson(0.15, (rows, 150)), step)
    data[is_closed(data.index)] = 0
    model = tsar(data, future=future)
    assert model.series["closed"].value_counts().idxmax() == words
    total = model.forecast(data, [95], groups={"all": list(data)}).set_index("ds")
    assert not total.loc[is_closed(total.index), "tsar-hi-95"].any()
    assert_close(total.loc[~is_closed(total.index), "tsar"].mean(), 150 * 0.15, rtol=0.15)

    paths = model.sample(data, 100, seed=0).to_numpy()[:, ~is_closed(total.index)]
    assert (paths % 1 == 0).all()
    assert_close((paths == 0).mean(), np.exp(-0.15), atol=0.05)
    assert_close(paths.sum(axis=2).mean(), total.loc[~is_closed(total.index), "tsar"].mean(), rtol=0.03)


def test_nights_without_rows_get_none():
    data = frame(100 + np.random.default_rng(0).normal(size=(24 * 28, 3)))
    data = data[(data.index.hour >= 9) & (data.index.hour < 17)]
    model = tsar(data, future=48)
    found = model.forecast(data)
    assert set(found["ds"].dt.hour) == set(range(9, 17))
    assert model.sample(data, 2).shape == (2, 16, 3)
    assert len(model.forecast(data, groups={"all": list(data)})) == len(model.explain(data, ids=["s0"])) == 16
    assert_close(model.predict(data), np.full((model.past + 48, 3), 100), atol=5)


def test_future_covariates_announce_a_time_that_never_had_a_row():
    rng, data = np.random.default_rng(0), shops()[["s0", "s8"]][: ROWS + 14]
    table = long_form(data).dropna()
    table = table.assign(price=rng.uniform(1, 2, len(table)), y=table["y"].where(table["ds"] < data.index[ROWS]))
    model, saturday = tsar(table, future=14, covariates=["price"]), data.index[ROWS + 12]
    opening = pd.DataFrame({"unique_id": ["s8"], "ds": saturday, "price": 1.5})
    found = wide(model.forecast(pd.concat([table, opening])))["s8"]
    assert found.isna().tolist() == [step == 5 for step in range(14)]
    assert_close(found[saturday], 50, rtol=0.2)


def test_rows_that_never_have_a_reading_are_forecast_and_count_in_no_sum():
    data = shops()[["s0", "s8"]][: ROWS + 7].copy()
    data.iloc[ROWS:] = np.nan
    table = long_form(data).assign(price=np.random.default_rng(0).uniform(1, 2, data.size))
    model = tsar(table, future=7, covariates=["price"])
    assert_close(wide(model.forecast(table)), np.full((7, 2), 50), rtol=0.2)
    assert_close(model.forecast(table, groups={"all": list(data)})["tsar"], [100] * 5 + [50, 100], rtol=0.2)
    assert_close(model.forecast(table, sum_over=7)["tsar"], [350, 300], rtol=0.1)


def test_a_friday_s_forecast_reaches_monday():
    data = frame(100 + np.random.default_rng(0).normal(size=(24 * 40, 3)))
    data = data[data.index.day_of_week < 5]
    found = tsar(data, future=24).forecast(data, ids=["s0"])
    assert found["ds"].dt.day_name().tolist() == ["Monday"] * 24


def test_the_report_lists_who_is_closed_new_or_ended(model, tmp_path):
    report(model, shops(), tmp_path / "report.html")
    page = " ".join((tmp_path / "report.html").read_text("utf-8").split())
    assert all(words in page for words in ("Closed: Sun", "s1, s2, s3", "No rows: Sat", "Ended"))


def test_a_time_that_has_closed_stays_closed_and_a_launch_is_not_foreseen(model):
    data = shops(ROWS + 70)
    data.iloc[ROWS::7, 0] = 0
    mondays = [model.forecast(data[: ROWS + 7 * weeks], ids=["s0"])["tsar"][0] for weeks in range(4, 11)]
    assert mondays == [0] * 7
    assert not model.forecast(data, prediction_time=data.index[ROWS - 8], ids=["s6"])["tsar"].any()


def test_a_plan_s_fraction_is_a_total_s_floor_and_leaves_other_days_whole(model):
    plan = pd.DataFrame({"unique_id": ["s0"], "ds": shops().index[ROWS], "y": [2.5]})
    lows = model.forecast(shops()[:ROWS], [80], groups={"two": ["s0", "s1"]}, plan=plan)["tsar-lo-80"]
    assert lows[0] > 2.5
    assert not (lows[1:] % 1).any()


def test_paths_stay_under_a_ceiling_and_near_a_record():
    rng = np.random.default_rng(0)
    hours = np.arange(24 * 42)[:, None]
    car_parks = (60 + 60 * np.sin(hours * np.pi / 12) + rng.normal(0, 8, (len(hours), 4))).clip(0, 100)
    heaters = 3 * (rng.random((len(hours), 8)) < 0.2) + rng.uniform(0.2, 0.5, (len(hours), 8))
    data = frame(np.hstack([car_parks, heaters]))
    model = tsar(data, future=24)
    assert model.series["ceiling"].fillna(0).tolist() == [100] * 4 + [0] * 8
    paths = model.sample(data, 500, seed=0).to_numpy()
    assert paths[..., :4].max() == 100
    assert (paths[..., 4:].max(axis=1) > 1.2 * 3.5).mean() < 0.02
    assert_close(paths[..., 4:].mean(), heaters.mean(), rtol=0.15)
    data.iloc[-48:, 0] *= 1.2
    peak = model.forecast(data, [95], ids=["s0"]).iloc[6]
    assert peak["tsar-hi-95"] > 110
    assert peak["tsar-hi-95"] - peak["tsar-lo-95"] > 20  # as far as the ceiling was passed


def test_with_covariates_a_launch_gets_its_peers_effects_and_one_shop_may_open():
    rng = np.random.default_rng(0)
    data = frame(np.zeros((307, 12)), "D")
    cold, is_sunday = rng.normal(size=len(data)), data.index.day_of_week == 6
    truth = (data + np.r_[10, rng.uniform(500, 1500, 11)]).mul(1 + 0.2 * cold, axis=0)
    truth.iloc[is_sunday, 2:] = 0
    truth.iloc[is_sunday & (np.arange(307) < 200), 1] = 0
    data = truth * rng.normal(1, 0.01, truth.shape)
    data.iloc[:260, 0], data.iloc[300:] = 0, np.nan
    table = long_form(data).assign(cold=np.tile(cold, 12), day=np.tile(data.index.day_name(), 12))
    model = tsar(table[table["ds"] < data.index[250]], future=7, covariates=["cold", "day"])
    errors = (wide(model.forecast(table)) - truth[300:]).abs().sum(skipna=False) / truth[300:].sum()
    assert_close(errors, np.zeros(12), atol=0.05)
