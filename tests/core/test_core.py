"""Each fast path against a plain one."""

import dense_paper
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from panels import ar1, assert_close

from tsar_dask.core.arrays import has_variation, observed_mean
from tsar_dask.core.baselines.calendar_cells import smooth_cells
from tsar_dask.core.baselines.design import HarmonicRules, SeriesTerms, Term
from tsar_dask.core.baselines.harmonic import HarmonicFitter
from tsar_dask.core.naive import seasonal_naive
from tsar_dask.core.process.autocovariance import lag_correlations
from tsar_dask.core.process.directions import leading_eigenvectors
from tsar_dask.core.process.kernel import Kernel
from tsar_dask.core.process.posterior import Posterior
from tsar_dask.core.process.residual_loops import bridge_gaps
from tsar_dask.core.process.woodbury import Conditioner
from tsar_dask.core.sampling import lowest
from tsar_dask.core.search import greedy_search

seeds = st.integers(0, 10_000)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.integers(1, 4), seeds)
def test_the_search_follows_the_paper_through_ties_and_scores_nothing_twice(sizes, width, seed):
    table, asked = np.random.default_rng(seed).integers(0, 4, sizes), []

    def score_round(candidates):
        asked.extend(points := [tuple(candidate.values()) for candidate in candidates])
        return [table[point] for point in points]

    found = greedy_search({str(axis): range(size) for axis, size in enumerate(sizes)}, score_round, width)
    assert tuple(found.values()) == dense_paper.greedy(sizes, table.__getitem__, width)
    assert len(asked) == len(set(asked))


def test_a_warm_search_stays_in_the_valley_that_it_starts_in():
    def score_round(candidates):
        return [{1: 0, 2: 5, 4: 9, 8: 3, 16: 1}[each["rank"]] for each in candidates]

    ranges = {"rank": [1, 2, 4, 8, 16]}
    assert greedy_search(ranges, score_round) == {"rank": 1}
    assert greedy_search(ranges, score_round, start={"rank": 7}) == {"rank": 16}


def test_gaps_count_neither_in_a_mean_nor_as_variation():
    values = np.array([[1, np.nan, 5], [2, 2, np.nan], [np.nan] * 3])
    assert observed_mean(values).tolist() == [3, 2, 0]
    assert has_variation(values).tolist() == [True, False, False]


@pytest.mark.parametrize(("most", "places"), [(0, []), (2, [1, 3]), (3, [0, 1, 3]), (9, [0, 1, 2, 3])])
def test_a_sample_is_the_lowest_draws_in_their_order(most, places):
    assert lowest(np.array([0.5, 0.2, 0.9, 0.1]), most).tolist() == places


@given(st.integers(1, 300), st.integers(1, 30), st.sampled_from([0, 0.2, 0.9]), seeds)
def test_lag_correlations_by_fft_match_the_definition(rows, lags, gaps, seed):
    rng, lags = np.random.default_rng(seed), min(lags, rows)
    z = np.where(rng.random((rows, 3)) < gaps, np.nan, rng.standard_normal((rows, 3)))
    expected = [[[dense_paper.correlation(z, i, 2, lag)] for i in range(2)] for lag in range(1 - lags, lags)]
    assert_close(lag_correlations(z.T[:2], z.T[2:], lags), expected, atol=1e-10)


@given(st.integers(0, 4), st.sampled_from([0, 0.05, 0.5, 1]), st.integers(0, 2), seeds)
def test_conditional_means_and_variances_match_the_schur_complement(rank, gaps, stopped, seed):
    rng = np.random.default_rng(seed)
    factors = ar1(rng, 0.8, (50, rank))
    factor_lags = np.stack([factors[: 50 - lag].T @ factors[lag:] / 50 for lag in range(7)])
    kernel = Kernel(rng.standard_normal((5, rank)), factor_lags, rng.uniform(0, 0.9, (5, 1)) ** np.arange(7))
    shown = np.arange(7) < rng.integers(2, 7, (5, 1))
    window = np.where(shown & (rng.random((5, 7)) >= gaps), rng.standard_normal((5, 7)), np.nan)
    shown[:stopped, :6], window[:stopped] = True, np.nan
    posterior, unseen = Posterior(Conditioner(kernel, 0.1, shown), ~np.isnan(window)), np.isnan(window)
    mean, variance = dense_paper.schur(kernel.dense(np.arange(5)), 0.1, window.T)
    assert_close(sum(posterior.mean(window))[unseen], mean.T[unseen], atol=1e-9)
    assert_close(posterior.variance()[unseen], variance.T[unseen] + 0.1, atol=1e-9)


def test_the_sparse_eigensolver_takes_the_largest_values_not_the_largest_magnitudes():
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((250, 250)))[0]
    values = np.r_[9, 7, 5, np.linspace(1, 0, 246), -20]
    found = leading_eigenvectors(basis * values @ basis.T, 3)
    assert_close(np.abs(np.sum(found * basis[:, :3], axis=0)), 1)


def test_rows_after_the_split_cannot_change_training_coefficients():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(90), rng.standard_normal((90, 4))])
    fitter = HarmonicFitter(design, HarmonicRules(60, 1e-8, 50.0, 1, 1, own_splits=True), np.r_[0, np.ones(4)])
    values = np.where(rng.random((2, 90)) < 0.1, np.nan, rng.standard_normal((2, 90)))
    changed = values + 100 * (np.arange(90) >= 60)
    before, after = (
        fitter.fit(each, SeriesTerms([(Term("all", (4,), 1, (4,)),)], np.zeros(2, int))) for each in (values, changed)
    )
    assert_close(after.training, before.training, atol=1e-9)
    assert np.abs(after.final - before.final).max() > 1


def test_smoothed_cells_solve_the_penalized_least_squares():
    rng, shape, penalties = np.random.default_rng(0), (4, 3, 5), (2.0, 0.1, 30.0)
    counts = rng.integers(0, 3, shape).astype(float)
    sums, cells = counts * rng.standard_normal(shape), np.eye(60).reshape(60, *shape)
    differences = [(cells - np.roll(cells, 1, axis + 1)).reshape(60, 60) for axis in range(3)]
    system = np.diag(counts.ravel()) + sum(p * d @ d.T for p, d in zip(penalties, differences, strict=True))
    found = smooth_cells(np.stack([counts, sums]), penalties, 1e-12)
    assert_close(found.ravel(), np.linalg.solve(system, sums.ravel()), atol=1e-9)


@pytest.mark.parametrize("rho", [0.0, 0.6, 0.99])
def test_bridged_gaps_are_the_conditional_means_of_an_ar1_process(rho):
    line = np.array([[np.nan, 1, np.nan, np.nan, -2, 0.5, np.nan, np.nan]])
    kernel = rho ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    expected = dense_paper.schur(kernel, 0, line.T)[0].T
    bridge_gaps(line, np.array([rho]))
    assert_close(line, expected, atol=1e-10)


def test_seasonal_naive_steps_back_over_gaps_and_then_takes_the_last_value():
    nan = np.nan
    known = np.array([[1, 2, 3, 4, nan, 6, *[nan] * 4], [nan, nan, nan, 7, nan, nan, *[nan] * 4], [nan] * 10])
    np.testing.assert_array_equal(seasonal_naive(known, 4, 3), [[4, 2, 6, 4], [7] * 4, [nan] * 4])
