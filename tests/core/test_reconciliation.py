"""How series move toward their totals, how far they should, and what the copula and slow items learn of totals."""

import numpy as np
import pytest
from panels import assert_close
from scipy.sparse import csr_array

from tsar_dask.core.combination.process_errors import ProcessErrors
from tsar_dask.core.combination.sparse_means import Outcomes, learned_excess
from tsar_dask.core.distribution.copula import Copula, HeldOutErrors
from tsar_dask.core.distribution.quantiles import QuantileFunction
from tsar_dask.core.distribution.reconciliation import Bottom, Level, learned_trust


def bottom_of(means, deviation=10.0):
    return Bottom(*np.broadcast_arrays(means, deviation, 0.0, np.inf))


def test_series_move_in_proportion_and_zeros_stay():
    level = Level(csr_array([[1.0, 1, 1, 0], [0, 0, 0, 1]]), np.array([[6.0], [np.nan]]))
    means = np.array([[0.0], [1], [3], [5]])
    assert_close(bottom_of(means, 1e3).moved(level, 0.5).means[:, 0], [0, 1.25, 3.75, 5])
    assert_close(bottom_of(means, 1e-3).moved(level, 0.5).means, means)  # a total that is out of their reach


@pytest.mark.parametrize(("own_error", "bottom_error", "least", "most"), [(0.1, 3, 0.7, 1), (3, 0.1, 0, 0.05)])
def test_a_level_is_trusted_as_far_as_it_has_been_right(own_error, bottom_error, least, most):
    noise = np.random.default_rng(0).normal(size=(3, 20, 80))
    level = Level(csr_array(np.eye(20)), 50 + own_error * noise[0])
    (trust,) = learned_trust(bottom_of(50 + bottom_error * noise[1]), [level], [50 + noise[2]], 8, 1.0)
    assert least <= trust <= most


@pytest.mark.parametrize(("before", "correlation"), [(0.0, 0.3), (0.5, 0.1)])
def test_the_copula_takes_on_the_correlation_of_held_out_errors(before, correlation):
    rng = np.random.default_rng(0)
    series, origins = (each.ravel() for each in np.mgrid[:30, :2000])
    errors = correlation**0.5 * rng.normal(size=2000)[origins] + (1 - correlation) ** 0.5 * rng.normal(size=len(series))
    held_out = HeldOutErrors(errors, np.ones(len(series)), series, origins, 0 * origins, 0 * errors, 0 * errors)
    loadings = Copula(np.full((30, 1), before**0.5), np.ones(1)).calibrated(held_out).loadings
    assert_close(loadings[0] @ loadings[1], correlation, rtol=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_series_at_each_origin_tell_a_small_correlation_of_many(seed):
    rng, count, rows, correlation = np.random.default_rng(seed), 1000, 2000, 0.004
    residuals = rng.normal(size=(count, rows + 1)) + correlation**0.5 * rng.normal(size=rows + 1)
    ones, origins = np.ones(count), np.arange(rows).repeat(4)
    series = np.concatenate([rng.choice(count, 4, replace=False) for _ in range(rows)])
    process = ProcessErrors(residuals, np.zeros((count, 1, rows)), np.arange(rows), ones[:, None] > 0, ones)
    controls = process.own_and_others(series[:, None], origins[:, None], 0 * origins[:, None])
    errors = residuals[series, origins + 1] + 0.1 * rng.normal(size=len(series))
    held_out = HeldOutErrors(errors, ones[series], series, origins, 0 * origins, *map(np.ravel, controls))
    loadings = Copula(np.zeros((count, 1)), np.ones(1)).calibrated(held_out).loadings
    assert abs(loadings[0] @ loadings[1] - correlation) < 0.002  # the pairs alone have a standard error of 0.009


@pytest.mark.parametrize(("own", "trust", "expected"), [(900, 0.5, 900), (140, 0.5, 270), (140, 0.0, 400), (0, 1, 40)])
def test_a_total_s_variance_follows_its_own_forecast_s(own, trust, expected):
    knots, series = tuple(np.linspace(-5, 5, 101)), np.arange(40)
    curve = QuantileFunction(knots, np.multiply.outer(knots, np.ones((40, 1))))
    copula = Copula(np.full((41, 1), (360 / 40 / 39) ** 0.5), np.ones(1))  # the total's variance is 400
    loadings = copula.amended(np.tile(copula.amendment(series, curve, np.array([own]), trust), (40, 1))).loadings
    assert_close(40 + 40 * 39 * loadings[0] @ loadings[1], expected, rtol=1e-3)
    assert loadings[40] @ loadings[40] == copula.loadings[40] @ copula.loadings[40]


def test_a_total_of_skewed_series_gets_its_own_variance_too():
    knots, series, spread = tuple(np.linspace(-5, 5, 101)), np.arange(200), 0.8
    curve = QuantileFunction(knots, np.multiply.outer(np.exp(spread * np.array(knots)), np.ones((200, 1))))
    copula = Copula(np.resize(0.5 * np.vstack([np.eye(4), -np.eye(4)]), (200, 4)), np.ones(1))
    loadings = copula.amended(np.tile(copula.amendment(series, curve, np.array([900.0]), 0.5), (200, 1))).loadings
    correlations = np.where(np.eye(200), 1, loadings @ loadings.T)
    assert_close(np.exp(spread**2) * np.expm1(spread**2 * correlations).sum(), 900, rtol=0.05)


@pytest.mark.parametrize("swing", [0.0, 0.3])
def test_slow_items_share_a_season_only_if_they_have_one(swing):
    slots, week = np.arange(140).repeat(300), swing * np.cos(np.arange(7) * 2 * np.pi / 7)
    actual = np.random.default_rng(0).poisson(0.5 * (1 + week[slots % 7]))
    found = learned_excess(Outcomes(actual, np.full(len(slots), 0.5), np.ones(len(slots)), slots, slots), (7,))
    assert_close(found, week, atol=0.01 + swing / 6)


def test_young_series_that_miss_together_do_not_correlate_the_others():
    residuals = np.array([[0.0, 1, 1], [0, -1, -1], [np.nan, 5, 5], [np.nan, 5, 5]])
    errors = ProcessErrors(residuals, np.zeros((4, 1, 2)), np.arange(2), np.ones((4, 1), bool), np.ones(4))
    _, others = errors.own_and_others(np.arange(4)[:, None], np.zeros((4, 1), int), np.zeros((4, 1), int))
    assert others.ravel().tolist() == [-1, 1, 0, 0]

    series, origins = np.array([0, 1, 0, 1, 0, 1, 2, 3]), np.array([0, 0, 1, 1, 2, 2, 2, 2])
    misses, zeros = np.array([1.0, 0, 0, 1, 0, 0, 5, 5]), np.zeros(8)
    held_out = HeldOutErrors(misses, np.ones(8), series, origins, 0 * origins, zeros, zeros)
    assert not Copula(np.zeros((4, 1)), np.ones(1)).calibrated(held_out).loadings.any()
