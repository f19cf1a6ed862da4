"""Patterns of the calendar that a person sees at once, forecast with default settings."""

import numpy as np
import pandas as pd
import pytest
from panels import assert_close

from tsar_dask import cross_validation, load_model, tsar


def noisy(usual, times, noise, series=4):
    """`noise` is a share of the mean."""
    usual = np.asarray(usual, float)
    values = usual[:, None] + noise * usual.mean() * np.random.default_rng(0).normal(size=(len(usual), series))
    return pd.DataFrame(values, times).add_prefix("s")


def means(model, data):
    return model.forecast(data).groupby("ds")["tsar"].mean().to_numpy()


def forecast_of(usual, times, noise, future, **options):
    data = noisy(usual, times, noise)[:-future]
    model = tsar(data, future=future, **options)
    return model, data, means(model, data)


def test_a_job_that_nobody_named_is_foreseen_and_saved(tmp_path):
    usual = 20 + 50 * (np.arange(1500) % 35 < 6)
    model, data, found = forecast_of(usual, pd.date_range("2025-02-03", periods=1500, freq="min"), 0.03, 40)
    assert_close(found, usual[-40:], atol=1.5)
    assert "35min" in str(model)
    model.save(tmp_path / "model")
    assert_close(means(load_model(tmp_path / "model"), data), found)
    assert "35min" not in str(tsar(data, future=40, baseline=dict.fromkeys(["trend", "daily", "weekly", "annual"], 0)))


def test_a_date_and_its_eve_are_learned_and_saved(tmp_path):
    days = pd.date_range("2021-01-01", "2025-02-20")
    dates = days.strftime("%m-%d")
    usual = 100 * (1 + 0.2 * (days.day_of_week == 5)) * (1 + 2 * (dates == "02-14") + 0.6 * (dates == "02-13"))
    model, data, found = forecast_of(usual, days, 0.03, 10)
    assert_close(found, usual[-10:], rtol=0.08)
    model.save(tmp_path / "model")
    assert_close(means(load_model(tmp_path / "model"), data), found)


def test_the_first_workday_of_a_month_waits_for_the_weekend():
    days = pd.date_range("2022-01-01", "2025-03-10")
    usual = 50 + 70 * days.isin(pd.date_range(days[0], days[-1], freq="BMS"))
    assert_close(forecast_of(usual, days, 0.04, 14)[2], usual[-14:], atol=6)


@pytest.mark.parametrize("stamp", ["ME", "BMS"])
def test_months_follow_their_workdays(stamp):
    workdays = pd.Series(1, pd.bdate_range("2017-01-01", "2024-12-31")).resample(stamp).sum()
    model, _, found = forecast_of(workdays, workdays.index, 0.01, 12)
    assert_close(found, workdays[-12:], rtol=0.02)
    assert "workdays" in str(model)
    assert "Cycles" not in str(model)


def test_sharp_edges_are_no_cycles_but_a_quarter_of_weeks_is_one():
    times = pd.date_range("2025-01-06", periods=96 * 42, freq="15min")
    office = 10 + 80 * ((times.hour >= 8) & (times.hour < 17) & (times.day_of_week < 5))
    assert "Cycles" not in str(tsar(noisy(office, times, 0.03, 2), future=4))
    weeks = pd.date_range("2021-01-03", periods=210, freq="W")
    assert "Cycles" not in str(tsar(noisy(50 + 60 * (weeks.isocalendar().week == 51), weeks, 0.03), future=4))
    assert "91D" in str(tsar(noisy(50 + 60 * (np.arange(210) % 13 == 2), weeks, 0.03), future=4))


def test_a_shut_holiday_is_explained_as_one():
    days = pd.date_range("2021-01-01", "2024-12-20")
    is_open = (days.day_of_week < 6) & (days.strftime("%m-%d") != "12-25")
    data = noisy(np.full(len(days), 200), days, 0.03).mul(is_open, axis=0)
    parts = tsar(data, future=7).explain(data, ids=["s0"], detail=True).set_index("ds")
    assert_close(parts.loc[["2024-12-22", "2024-12-25"], ["seasons", "holidays"]], [[-200, 0], [0, -200]], atol=15)


def test_a_holiday_on_a_weekend_closes_no_office():
    days = pd.date_range("2016-01-01", "2023-01-06")
    off = [f"{year}-{day}" for year in range(2016, 2024) for day in ("01-01", "05-01", "10-03")]
    usual = 30 + 70 * ((days.day_of_week < 5) & ~days.isin(pd.to_datetime(off)))
    assert_close(forecast_of(usual, days, 0.02, 8, holidays=off)[2], usual[-8:], atol=4)


def test_a_moving_feast_is_shared_between_months():
    feasts = pd.to_datetime([f"{2010 + year}-03-20" for year in range(14)]) + pd.to_timedelta(
        np.arange(14) * 9 % 23, "D"
    )
    by_day = pd.Series(1.0, pd.date_range("2010-01-01", "2023-05-31"))
    for feast in feasts:
        by_day[feast : feast + pd.Timedelta(days=10)] = 0.2
    usual = by_day.resample("MS").sum()
    found = forecast_of(usual, usual.index, 0.01, 3, holidays={"feast": list(feasts.strftime("%F"))})[2]
    assert_close(found, usual[-3:], rtol=0.05)


@pytest.mark.parametrize(("first", "last"), [("2024-01-08", "2024-03-11"), ("2024-02-01", "2024-11-04")])
def test_offices_follow_the_clocks_and_panels_the_sun(first, last):
    times = pd.date_range(first, f"{last} 23:00", freq="h", tz="America/Chicago")
    office = 10 + 90 * ((times.hour >= 7) & (times.hour < 16))
    sun = 100 * np.cos((times.tz_convert("UTC").hour.to_numpy() - 18) * np.pi / 12).clip(0).round(9)
    true = pd.DataFrame({"office": office, "shop": office - 10, "roof": sun, "field": 2 * sun}, times)
    data = true * np.random.default_rng(0).normal(1, 0.02, true.shape)
    model = tsar(data[:-60], future=24)
    rows = cross_validation(data, model=model, origins=list(times[[-60, -52, -44, -36, -28]]))
    expected = true.stack().loc[list(zip(rows["ds"], rows["unique_id"], strict=True))]
    assert_close(rows["tsar"], expected, rtol=0.05, atol=3)
    assert_close(rows[rows["cutoff"] == times[-52]]["tsar"], model.forecast(data[:-51])["tsar"], atol=1e-6)
    assert (model.series["solar_daily"] > 0).tolist() == [False, False, True, True]


@pytest.mark.parametrize("rows", [370, 400])
def test_a_little_over_a_year_shows_a_plain_season(rows):
    days = pd.date_range("2023-01-01", periods=rows + 150)
    usual = 100 + 50 * np.cos(2 * np.pi * np.arange(len(days)) / 365.25)
    assert np.abs(forecast_of(usual, days, 0.04, 150)[2] - usual[-150:]).max() < 0.25 * np.ptp(usual)


def test_three_years_of_quarters_show_theirs():
    usual = np.tile([60, 110, 70, 120], 4)
    assert_close(forecast_of(usual, pd.date_range("2020", periods=16, freq="QS"), 0.02, 4)[2], usual[-4:], rtol=0.06)


def test_a_few_years_on_a_line_go_on():
    usual = 50 + 8 * np.arange(15)
    assert_close(forecast_of(usual, pd.date_range("2005", periods=15, freq="YS"), 0.015, 4)[2], usual[-4:], rtol=0.07)


def test_growth_that_has_stopped_does_not_restart():
    usual = 100 + np.arange(420).clip(max=270)
    assert_close(forecast_of(usual, pd.date_range("2024", periods=420), 0.005, 90)[2], usual[-90:], rtol=0.03)
