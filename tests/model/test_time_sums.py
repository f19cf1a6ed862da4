"""Sums over time have true quantiles, and cover whole periods alone."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from panels import FIXED, assert_close, frame, planted, wide
from scipy import stats

from tsar_dask import TsarError, tsar
from tsar_dask.data import machine

ROWS = 364  # from a Monday


@pytest.fixture(scope="module")
def days():
    noise = np.random.default_rng(0).normal(size=(ROWS, 60))
    slow = np.random.default_rng(1).poisson(0.5, (ROWS, 30))
    return frame(np.hstack([100 + 10 * noise[:, :30], 300 + 3 * noise[:, 30:].cumsum(axis=0), slow]), "D")


@pytest.fixture(scope="module")
def model(days):
    return tsar(days, future=14)


def deviations(table):
    return (wide(table, "tsar-hi-80") - wide(table, "tsar-lo-80")) / (2 * stats.norm.ppf(0.9))


def test_noise_cancels_over_a_week_and_a_walk_adds_up(model, days):
    weekly = model.forecast(days, [80], sum_over="W", quantiles=[0.95])
    assert_close(wide(weekly), wide(model.forecast(days)).resample("W").sum())
    assert wide(weekly).index.day_name().tolist() == ["Sunday"] * 2
    first = deviations(weekly).iloc[0][list(days)].to_numpy().reshape(3, 30).mean(axis=1)
    level_errors = wide(weekly).iloc[0][list(days)[:30]] - 700
    assert_close(first[:2], [np.sqrt(7 * 10**2 + (level_errors**2).mean()), 3 * 140**0.5], rtol=0.2)
    orders = wide(weekly, "tsar-q-95")[list(days)[60:]]
    assert (orders % 1 == 0).all().all()
    assert_close(orders.mean().mean(), stats.poisson.ppf(0.95, 3.5), atol=1)


def test_the_sums_of_totals_and_of_paths_agree(model, days):
    groups = {"noisy": list(days)[:30], "wandering": list(days)[30:60], "both": list(days)[:60]}
    running = model.forecast(days, [80], groups=groups, cumulative=True)
    paths = model.sample(days, 2000, seed=0, groups=groups).to_numpy().cumsum(axis=1)
    assert_close(wide(running)[list(groups)], paths.mean(axis=0), rtol=0.01)
    assert_close(deviations(running)[list(groups)].iloc[[0, 6, 13]], paths.std(axis=0)[[0, 6, 13]], rtol=0.25)


def test_a_sum_does_not_depend_on_which_others_are_asked_for(model, days):
    alone, among = (model.forecast(days, [80], ids=ids, sum_over=7) for ids in (["s70"], None))
    assert_close(alone.filter(like="tsar"), among[among["unique_id"] == "s70"].filter(like="tsar"))


@pytest.mark.parametrize(
    ("options", "labels", "lengths"),
    [
        ({"sum_over": "W"}, ["12-29"], [7]),
        ({"sum_over": "W", "cumulative": True}, ["12-29"], [11]),
        ({"sum_over": "W-WED"}, ["12-25", "01-01"], [7, 7]),
        ({"sum_over": 5}, ["12-23", "12-28"], [5, 5]),
        ({"sum_over": "MS"}, ["01-01"], [31]),
        ({"sum_over": "M", "h": 80}, ["01-31", "02-28"], [31, 28]),
    ],
)
def test_only_whole_periods_are_given(model, days, options, labels, lengths):
    found = model.forecast(days, prediction_time="2024-12-18", ids=["s0"], **options)  # a Wednesday
    assert found["ds"].dt.strftime("%m-%d").tolist() == labels
    assert_close(found["tsar"], 100 * np.array(lengths), rtol=0.04)


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"sum_over": "W", "h": 6}, "Raise h to 7"),
        ({"sum_over": "h"}, "whole rows"),
        ({"sum_over": "weekly"}, "such as h, D, W"),
        ({"sum_over": "2W"}, "sum_over=14"),
        ({"cumulative": True, "own_ends": True}, "Drop own_ends"),
    ],
)
def test_what_has_no_whole_periods_is_refused(model, days, options, cure):
    with pytest.raises(TsarError, match=cure):
        model.forecast(days, **options)


def test_a_day_follows_the_clock_and_a_plan_s_values_count():
    times = pd.date_range("2024-03-01", "2024-03-30 23:00", freq="h", tz="UTC")[:-1]
    data = pd.DataFrame({"a": 10 + np.random.default_rng(0).normal(0, 0.01, len(times))}, times)
    model = tsar(data, 24, 48, timezone="Europe/Berlin", adapt=False)
    plan = pd.DataFrame({"unique_id": ["a"], "ds": pd.Timestamp("2024-04-01 12:00", tz="UTC"), "y": [110]})
    assert_close(model.forecast(data, [80], sum_over="D", plan=plan)["tsar-lo-80"], [230, 340], rtol=0.01)


@pytest.mark.parametrize(
    "asked", [{"ids": "s0"}, {"ids": "s0", "cumulative": True}, {"groups": {"all": [f"s{at}" for at in range(50)]}}]
)
def test_a_horizon_beyond_memory_is_refused_with_one_that_fits(monkeypatch, asked):
    data = planted(120, 50)
    model = tsar(data, 4, 24, **FIXED)
    monkeypatch.setattr(machine, "machine_memory", lambda: 40 << 20)
    with pytest.raises(TsarError, match="would need") as refusal:
        model.forecast(data, [80], h=8000, **asked)
    most = int(re.search(r"h up to ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    tracemalloc.start()
    found = model.forecast(data, [80], h=most, **asked)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(found) == most
    assert peak < 40 << 20


def test_the_sums_of_one_series_are_not_refused_for_the_others(monkeypatch):
    data = planted(120, 50)
    model = tsar(data, 4, 24, **FIXED)
    monkeypatch.setattr(machine, "machine_memory", lambda: 40 << 20)

    def longest(**asked):
        with pytest.raises(TsarError, match="would need") as refusal:
            model.forecast(data, [80], h=3000, cumulative=True, **asked)
        return int(re.search(r"h up to ([\d,]+)", str(refusal.value))[1].replace(",", ""))

    assert longest(ids="s0") > longest()
