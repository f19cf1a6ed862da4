"""The shocks of residuals, and the copula that they complete."""

import numpy as np
from panels import assert_close

from tsar_dask.core.distribution.completion import Shocks, completed
from tsar_dask.core.distribution.copula import MOST_FACTORS, Copula
from tsar_dask.core.process.shocks import shock_basis, shock_loadings


def mean_correlation(loadings):
    products = loadings @ loadings.T
    return products[~np.eye(len(products), dtype=bool)].mean()


def test_shocks_are_correlated_only_where_they_are_shared_however_long_they_last():
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(60, 1000))
    shocks[:20] += rng.normal(size=1000)
    shocks[10:40] = shocks[10:40].cumsum(axis=1)
    residuals = (shocks - shocks.mean(axis=1, keepdims=True)) / shocks.std(axis=1, keepdims=True)
    factors = np.linalg.svd(residuals, full_matrices=False)[2][:8]
    loadings = shock_loadings(residuals, shock_basis(factors))
    assert_close([mean_correlation(part) for part in np.split(loadings, 3)], np.array([0.5, 0, 0]), atol=0.06)


def test_one_day_of_promotion_hardly_correlates_young_series():
    residuals = np.random.default_rng(0).normal(size=(20, 250))
    residuals[:, :190] = 0
    for size in (5, 10):
        promoted = residuals + size * (np.arange(250) == 200)
        assert mean_correlation(promoted / np.linalg.norm(promoted, axis=1, keepdims=True)) > 0.25
        assert mean_correlation(shock_loadings(promoted, shock_basis(promoted))) < 0.1


def test_slow_items_that_sell_independently_are_not_correlated():
    sales = np.random.default_rng(0).poisson(0.1, (30, 200)).astype(float)
    residuals = (sales - sales.mean(axis=1, keepdims=True)) / sales.std(axis=1, keepdims=True)
    assert abs(mean_correlation(shock_loadings(residuals, shock_basis(residuals)))) < 0.02


def test_refit_after_refit_adds_no_factors_and_no_correlation():
    rng, groups = np.random.default_rng(0), np.repeat(np.eye(5), 60, axis=0)
    shocks, everyone = Shocks(0.7 * groups, np.full(300, 1000)), np.arange(300)
    noise = rng.normal(0, 0.1, (300, MOST_FACTORS - 1))
    errors = Copula(np.column_stack([noise - noise.mean(axis=0), np.full(300, 0.05)]), np.ones(1))
    for _ in range(10):
        errors = completed(errors, everyone, shocks)
        assert errors.loadings.shape[1] == MOST_FACTORS
        assert_close([mean_correlation(part) for part in np.split(errors.loadings, 5)], np.full(5, 0.49), atol=0.03)


def test_making_room_keeps_a_weak_factor_that_all_series_share():
    noise = np.random.default_rng(0).normal(0, 0.1, (300, 2 * MOST_FACTORS))
    errors = Copula(np.full((300, 1), 0.01), np.ones(1)).with_factors(noise - noise.mean(axis=0))
    assert_close(np.linalg.norm(errors.loadings.sum(axis=0)), 3)
