"""What is learned of closed times, absent rows, lifetimes and limits, and what is not mistaken for them."""

from itertools import product

import numpy as np
import pytest
from panels import assert_close

from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.distribution.quantiles import KNOTS, QuantileFunction
from tsar_dask.core.support.cycles import Clock, Cycle, states_of
from tsar_dask.core.support.lifetimes import launches, longest_runs
from tsar_dask.core.support.limits import ceilings
from tsar_dask.core.support.markov import forward_backward
from tsar_dask.core.support.support import Hours, Support, traits_of

WEEK, YEAR = Cycle("week", 7), Cycle("year", 372)


def clock_of(rows):
    return Clock(np.arange(rows), {"week": np.arange(rows), "year": np.arange(rows)})


def learned(values, cycles=(WEEK,)):
    clock, is_seen = clock_of(values.shape[1]), ~np.isnan(values)
    hours = Hours.of_sample(cycles, values, clock, None)
    schedule = hours.schedule(values, clock, None).schedule
    return Support(hours, traits_of(schedule, hours.absences(is_seen, clock), is_seen, clock, values, values))


def test_the_chain_agrees_with_a_sum_over_all_paths():
    ratios, closing, opening = np.random.default_rng(0).uniform([[0.1], [0], [0]], [[5], [0.5], [0.5]], (3, 5))
    paths = np.array(list(product([0, 1], repeat=5)))
    changes = np.where(paths[:, :-1], opening[1:], closing[1:])
    steps = np.where(paths[:, 1:] != paths[:, :-1], changes, 1 - changes)
    weights = np.where(paths[:, 0], 0.3, 0.7) * steps.prod(axis=1) * (ratios**paths).prod(axis=1)
    assert_close(forward_backward(ratios, np.array(0.3), closing, opening)[1], weights @ paths / weights.sum())


@pytest.mark.parametrize("rate", [0.03, 0.3, 3, 30])
def test_chance_zeros_gaps_and_stock_outs_are_no_habits(rate):
    rng = np.random.default_rng(0)
    values = rng.poisson(rate, (300, 800)).astype(float)
    values[(np.arange(800) - rng.integers(100, 800, (300, 1))) // 40 == 0] = 0
    values[rng.random(values.shape) < 0.1] = np.nan
    support = learned(values, (WEEK, YEAR))
    assert support.usually_closed(clock_of(800)).mean() < 0.002
    assert not support.own.absent.any()
    assert (support.own.schedule.launch > 10).mean() < 0.01


def test_slow_items_close_with_the_panel_from_when_it_does():
    values = np.random.default_rng(0).poisson(0.1, (200, 280)).astype(float)
    values[:, 210 + 2 :: 7] = 0
    values[:, 4:140:7] = 0
    assert_close(learned(values).closed_phases()[0].mean(axis=0), [0, 0, 1, 0, 0, 0, 0], atol=0.02)


def test_a_shut_sunday_closes_no_hour_of_a_slow_item_s_other_days():
    hours = np.arange(168 * 11)
    is_open = (hours % 24 >= 8) & (hours % 24 < 20) & (hours % 168 < 144)
    values = np.random.default_rng(0).poisson(np.r_[[0.05] * 20, 5, 20][:, None] * is_open).astype(float)
    assert (learned(values, (Cycle("week", 168),)).closed_phases()[0] == ~is_open[:168]).all()


def test_a_short_season_is_found_beside_series_that_never_close():
    days = np.arange(3 * 372 + 280)
    values = np.vstack([np.full((5, len(days)), 50.0), 80 * (days % 372 >= 341)])
    assert (learned(values, (YEAR,)).closed_phases()[0][-1] == (days[:372] < 341)).all()


def test_a_closed_season_is_called_off_when_it_opens_early():
    values = np.tile(np.where(np.arange(372) < 150, 0.0, 9), (1, 4))[:, 200:]
    values = np.hstack([np.full((1, 200), np.nan), values])
    support, clock = learned(values, (YEAR,)), clock_of(4 * 372 + 120)
    ahead = np.hstack([values, np.zeros((1, 100)), np.full((1, 20), np.nan)])
    assert support.open_chances(ahead, clock, None)[0, -20:].max() < 0.02
    ahead[0, -23:-20] = 9
    assert support.open_chances(ahead, clock, None)[0, -20:].min() == 1


def test_a_launch_is_told_from_a_rest():
    sales = np.arange(100) >= 90
    values = np.array(
        [sales, np.arange(100) == 99, np.arange(100) % 50 >= 40, np.zeros(100), np.where(sales, 1, np.nan)]
    )
    assert launches(states_of(values)).tolist() == [90, 0, 0, 100, 90]
    assert longest_runs(values == 0).tolist() == [0, 0, 40, 0, 0]


def test_a_ceiling_is_no_plateau_and_no_count_that_happens_to_be_highest():
    rng = np.random.default_rng(0)
    values = [rng.normal(size=500).clip(max=1), np.arange(500.0).clip(max=300), *rng.poisson([[0.05], [2]], (2, 500))]
    assert ceilings(np.array(values)).tolist() == [1, np.inf, np.inf, np.inf]


def test_a_time_that_may_be_closed_is_a_mixture():
    curve = QuantileFunction(KNOTS, np.multiply.outer(50 + 5 * np.array(KNOTS), np.ones((1, 3))))
    found = Predictive.of(curve, np.zeros((1, 1)), np.full((1, 1), np.inf)).zero_inflated(np.array([[0, 0.25, 1]]))
    assert_close(found.mean, [[0, 12.5, 50]])
    assert_close(found.curve.mean, found.mean)
    assert_close(found.quantiles([0, 1.2816])[:, 0], [[0, 0, 50], [0, 51.3, 56.4]], rtol=0.05)
