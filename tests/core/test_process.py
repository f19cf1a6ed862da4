"""The default kernel, its held-out score and the smoother, against their definitions."""

import numpy as np
import pytest
from panels import ar1, assert_close, finite
from scipy.linalg import toeplitz

from tsar_dask.core.process.anomaly_scores import Habits, anomaly_scores
from tsar_dask.core.process.holdout import HeldOutRows, Holdout
from tsar_dask.core.process.kernel import Kernel, ProjectedEstimate
from tsar_dask.core.process.many_windows import completed
from tsar_dask.core.process.residual_loops import bridged_windows
from tsar_dask.core.process.shapes import with_shared_shapes
from tsar_dask.core.process.smoother import Bands, Smoother
from tsar_dask.core.process.toeplitz import toeplitz_inverses
from tsar_dask.core.process.woodbury import Conditioner

LAGS = np.arange(6)


def independent(own_lags):
    return Kernel(np.zeros((len(own_lags), 0)), np.zeros((own_lags.shape[1], 0, 0)), own_lags)


@pytest.mark.parametrize("shrinkage", [0, 0.25, 1])
def test_shrinkage_leads_from_the_estimate_to_independent_series(shrinkage):
    directions, factor_lags = np.array([[0.6], [0.8]]), 0.9 ** LAGS[:, None, None]
    whole, remainders = np.array([[0.8], [0.7]]) ** LAGS, 0.4 * np.array([[0.5], [0.2]]) ** LAGS
    estimate = ProjectedEstimate(directions, factor_lags, {0: whole, 1: remainders})
    found = estimate.kernel({"rank": 1, "shrinkage": shrinkage, "pooling": 0, "level": 0})
    joint, apart = (
        each.dense(np.arange(2)) for each in (Kernel(directions, factor_lags, remainders), independent(whole))
    )
    assert_close(found.dense(np.arange(2)), (1 - shrinkage) * joint + shrinkage * apart)


def test_series_that_share_a_shape_keep_their_own_scales():
    lags = np.array([[1.0], [4], [0.5], [9]]) * np.array([[0.9], [0.9], [0.3], [0.3]]) ** LAGS
    shared = with_shared_shapes(independent(lags), 2)
    assert len(shared.own_lags) == 2
    assert_close(shared.lags_of(slice(None)), lags)


def test_a_gap_at_the_origin_is_bridged_without_the_rows_that_are_scored():
    residuals = ar1(np.random.default_rng(0), 0.9, (200, 1)).T
    residuals[0, 98:101] = 0, np.nan, np.nan
    rows = HeldOutRows(residuals, np.ones((1, 200)), np.ones((1, 200)), LAGS[None] < 3)
    # The only reading in the window is 0, and so is any honest forecast.
    found = Holdout(rows, np.array([100]), 3, bridged_windows).score(independent(0.9 ** LAGS[None]), 0.01)
    assert found == pytest.approx(np.mean(residuals[0, 101:104] ** 2))


def test_the_bands_are_those_of_the_inverse_covariance_of_an_ar2_process():
    lags = [2.0, 2 * 0.5 / (1 - 0.3)]
    while len(lags) < 20:
        lags.append(0.5 * lags[-1] + 0.3 * lags[-2])
    assert_close(Bands.of(np.array([lags[:3]])).diagonals[0], np.linalg.inv(toeplitz(lags))[10, 10:13])


def test_a_slow_drift_scores_its_distance_from_the_other_series():
    rng = np.random.default_rng(0)
    residuals = (ar1(rng, 0.99, (3000, 1)) + 0.3 * ar1(rng, 0.99, (3000, 8))).T
    factor = residuals.mean(axis=0, keepdims=True)
    lags = (
        np.column_stack([np.mean(lines[:, lag:] * lines[:, : 3000 - lag], axis=1) for lag in range(3)])
        for lines in (factor * 8**0.5, residuals - factor)
    )
    smoother = Smoother(np.full((8, 1), 8**-0.5), *lags)
    # Too small to be doubted, and with no step that its neighbours in time would not explain.
    residuals[2] = np.delete(residuals, 2, axis=0).mean(axis=0)
    residuals[2, 1000:1600] += np.hanning(600)
    habits = Habits.of(smoother, residuals, 0)
    scores = finite(anomaly_scores(smoother, residuals, np.zeros(residuals.shape, bool), habits, 0)[1])
    assert scores[2, 1300] == pytest.approx(1 / (0.3 * np.sqrt(8 / 7)), rel=0.15)


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("pattern", ["a silent series and a few gaps", "scattered", "an outage of all"])
def test_the_gaps_of_many_windows_get_their_conditional_means(pattern, rank, monkeypatch):
    monkeypatch.setattr("tsar_dask.core.process.many_windows.MOST_DENSE_GAPS", 6)
    rng, available, decay = np.random.default_rng(0), np.tile(np.arange(8) < 6, (5, 1)), 0.8 ** np.arange(8)
    kernel = Kernel(rng.normal(size=(5, rank)), decay[:, None, None] * np.eye(rank), rng.uniform(1, 2, (5, 1)) * decay)
    windows = rng.normal(size=(5, 8, 6))
    if pattern == "scattered":
        windows[rng.random(windows.shape) < 0.1] = np.nan
    elif pattern == "an outage of all":
        windows[:, :4, 0] = windows[:, :, 1] = windows[2, 5, 0] = np.nan
    else:
        windows[1] = windows[3, 2, :3] = windows[4, 4:, 5] = np.nan
    windows = np.where(available[..., None], windows, 0.0)
    found, covariance = completed(Conditioner(kernel, 0.1, available), windows), kernel.dense(np.arange(5))
    for given, filled in zip(windows.reshape(40, -1).T, found.reshape(40, -1).T, strict=True):
        gaps, seen = np.isnan(given), available.ravel() & ~np.isnan(given)
        weights = np.linalg.solve(covariance[seen][:, seen] + 0.1 * np.eye(seen.sum()), given[seen])
        assert_close(filled, np.where(gaps, covariance[:, seen] @ weights, given), atol=1e-10)


def test_toeplitz_inverses_agree_with_dense_ones():
    lags = np.array([[0.99], [0.5], [-0.3]]) ** np.arange(120) + 0.3
    np.testing.assert_allclose(toeplitz_inverses(lags), [np.linalg.inv(toeplitz(each)) for each in lags], atol=1e-9)
    assert toeplitz_inverses(np.array([[1, 0.9, -0.9]])) is None
