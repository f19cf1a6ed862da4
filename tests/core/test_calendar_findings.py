"""Cycles, dates and seasons that a sample shows, and the noise that must not pass for them."""

import numpy as np
import pytest
from panels import ar1, assert_close

from tsar_dask.core.baselines.annual import AnnualPrior, Bins
from tsar_dask.core.baselines.annual_models import DRIFTS, Algebra, Family
from tsar_dask.core.baselines.damping import slowing
from tsar_dask.core.baselines.dates import follows, found_dates
from tsar_dask.core.baselines.periods import Known, found_periods, without_profile
from tsar_dask.data.almanac import Almanac, yearly_names

WEEKS = Bins(1, 7 / 365.25)
NOISES = {
    "white": lambda rng, shape: rng.normal(size=shape),
    "walk": lambda rng, shape: rng.normal(size=shape).cumsum(axis=1),
    "weather": lambda rng, shape: ar1(rng, 0.8, shape[1]) + 0.1 * rng.normal(size=shape),
    "spikes": lambda rng, shape: rng.standard_t(1.5, shape),
    "counts": lambda rng, shape: 1.0 * rng.poisson(0.1, shape),
}


def waves_of(weeks):
    return np.exp(2j * np.pi * WEEKS.years * np.outer(np.arange(weeks), np.arange(1, 13))).view(float).T


def season_of(values):
    waves = waves_of(values.shape[1])
    return AnnualPrior.learn(values, waves, WEEKS).coefficients(values, waves) @ waves_of(values.shape[1] + 52)


def dates_in(values, first="2019-01-01"):
    days = np.datetime64(first) + np.arange(values.shape[1])
    rules = {name: np.flatnonzero(each == name) for each in yearly_names(days) for name in set(each) if name}
    almanac = Almanac([], [], False)
    routines = [*almanac.places_in_month(days), *almanac.places_in_month(days, workdays=True)]
    return found_dates(values, rules, routines, np.zeros(len(days), bool))


@pytest.mark.parametrize("period", [2, 7, 12.42, 50, 133.3])
def test_a_period_is_found_through_drift_and_gaps(period):
    rng, rows = np.random.default_rng(0), np.arange(2000)
    values = 4 * (rows % period < period / 4) + rng.normal(size=(3, 2000)) + 0.1 * NOISES["walk"](rng, (3, 2000))
    values[rng.random(values.shape) < 0.05] = np.nan
    assert found_periods(values, [])[0].rows == pytest.approx(period, rel=2e-3)


def test_two_periods_are_found_and_a_known_one_is_not():
    rows = np.arange(1500)
    values = 3 * np.sin(2 * np.pi * rows / 31) + 2 * (rows % 9 == 0) + np.random.default_rng(0).normal(size=(4, 1500))
    assert [each.rows for each in found_periods(values, [])] == pytest.approx([31, 9], rel=1e-3)
    assert [each.rows for each in found_periods(values, [Known(31, 15)])] == [9]


@pytest.mark.parametrize("noise", NOISES)
def test_noise_has_no_periods_dates_or_workdays(noise):
    rng = np.random.default_rng(0)
    for count in (1, 1, 3, 30):
        assert not found_periods(NOISES[noise](rng, (count, rng.integers(30, 2000))), [])
        # Two spikes may fall on one date, and nothing tells those from an event.
        assert len(dates_in(NOISES[noise](rng, (count, rng.integers(500, 2000))))) <= (noise == "spikes")
        assert not follows(NOISES[noise](rng, (count, 90)), rng.normal(size=90), 12)


def test_dates_are_told_by_their_rule_and_month_ends_are_none():
    days = np.datetime64("2019-01-01") + np.arange(1500)
    wanted = ["14 Feb", "4th Thu of Nov", "Easter -2"]
    values = np.random.default_rng(0).normal(size=(6, 1500)) + 8 * (
        Almanac([], wanted, False).holiday_names(days) != ""
    )
    values += 9 * (Almanac([], [], False).places_in_month(days, workdays=True)[1] == -1)
    values[:, 200] += 50
    found = Almanac([], dates_in(values), False).holiday_names(days) != ""
    assert (found == (Almanac([], wanted, False).holiday_names(days) != "")).all()


def test_days_have_their_names_and_places():
    days = np.array(["2024-03-28", "2024-03-29", "2024-03-31", "2024-04-02"], "M8[D]")
    assert yearly_names(days)[:, 1].tolist() == ["29 Mar", "", "", "last Fri of Mar", "Easter -2"]
    assert Almanac([], [], False).places_in_month(days).tolist() == [[28, 29, 31, 2], [-4, -3, -1, -29]]
    assert Almanac("DE", [], False).places_in_month(days, workdays=True).tolist() == [[20, 0, 0, 1], [-1, 0, 0, -21]]
    assert Almanac("SA", [], False).is_weekday(days).tolist() == [True, False, True, True]


def test_the_models_algebra_agrees_with_dense_matrices():
    algebra, rng = Algebra.of(Family(DRIFTS[4], 10.0, 1), 60, WEEKS.years, 12), np.random.default_rng(0)
    waves = np.exp(2j * np.pi * WEEKS.years * np.outer(np.arange(-59, 1), np.arange(1, 13))).view(float)
    prior = 3 * np.repeat(1 / np.arange(1, 13), 2) / np.sum(1 / np.arange(1, 13))
    seen, values = algebra.whitening.T @ waves, rng.normal(size=(1, 60))
    covariance, whitened = np.eye(59) + seen * prior @ seen.T, values[0] @ algebra.whitening
    solved = np.linalg.solve(covariance, whitened)
    assert_close(algebra.products(values, values, [3.0])[0].item(), whitened @ solved)
    assert_close(algebra.log_determinants([3.0]) - algebra.log_determinant, [np.linalg.slogdet(covariance)[1]])
    assert_close(values @ algebra.projection * algebra.damping([3.0]) @ algebra.to_waves, [prior * (solved @ seen)])


def test_slow_series_borrow_the_panels_season_wherever_they_begin_and_end():
    rng, true = np.random.default_rng(0), 0.5 * np.cos(2 * np.pi * WEEKS.years * (np.arange(156) - 9))
    values = 1.0 * rng.poisson(2 * (1 + true[:104]), (200, 104))
    values[0, :40] = values[1, 70:] = np.nan
    errors = np.abs(season_of(values) - 2 * true).mean(axis=1)
    assert errors.mean() < 0.15
    assert errors[:2].max() < 0.25


def test_a_series_that_ended_early_keeps_its_phase():
    true = 10 * np.sin(2 * np.pi * WEEKS.years * np.arange(208)) + 4 * np.cos(4 * np.pi * WEEKS.years * np.arange(208))
    values = true[None, :156] + np.random.default_rng(0).normal(0, 0.5, (1, 156))
    values[:, 121:] = np.nan
    assert np.abs(season_of(values) - true).max() < 1.5


def test_a_walk_and_a_growth_curve_have_next_to_no_season():
    rng = np.random.default_rng(0)
    walks = NOISES["walk"](rng, (100, 70))
    assert season_of(walks).std(axis=1).mean() < 0.15 * walks.std(axis=1).mean()
    curves = 100 / (1 + np.exp((45 - np.arange(70)) / 9)) + rng.normal(0, 0.3, (4, 70))
    assert season_of(curves).std() < 1


def test_a_trend_slows_but_neither_turns_nor_speeds_up():
    residuals = np.outer([-1, -5, 3, 0], np.arange(60)) + np.random.default_rng(0).normal(0, 0.1, (4, 60))
    assert_close(2 + slowing(np.full(4, 2.0), residuals), [0.5, 0, 2, 2], atol=0.01)


def test_black_friday_follows_thanksgiving_into_a_year_with_five_fridays():
    days = np.datetime64("2020-01-01") + np.arange(1461)
    is_black_friday = np.isin(days, np.array(["2020-11-27", "2021-11-26", "2022-11-25", "2023-11-24"], "M8[D]"))
    values = np.random.default_rng(0).normal(size=(6, 1461)) + 8 * is_black_friday
    later = np.datetime64("2024-11-01") + np.arange(40)
    assert later[Almanac([], dates_in(values, days[0]), False).holiday_names(later) != ""].astype(str) == ["2024-11-29"]


def test_a_trend_leaves_no_profile():
    line = np.arange(700.0)[None]
    assert np.abs(without_profile(line, np.arange(700) % 7) - line).max() < 0.05
