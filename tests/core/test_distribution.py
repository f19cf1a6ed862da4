"""A distribution that is held as quantiles, and sums of several, against formulas and against draws."""

import numpy as np
import pytest
from panels import ar1, assert_close
from scipy.stats import norm

from tsar_dask.core.distribution.calibration import extended_variance
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.distribution.persistence import impulse_responses
from tsar_dask.core.distribution.predictive import Predictive
from tsar_dask.core.distribution.quantiles import KNOTS, QuantileFunction
from tsar_dask.core.distribution.sums import PartialSum, Summands

SCORES = np.array(KNOTS)[:, None]


def skewed(series, steps=2):
    """Sales that are mostly 0, beside some with a long upper tail."""
    rng = np.random.default_rng(0)
    values = rng.uniform(1, 3, (series, steps)) * (np.exp(0.7 * SCORES[..., None]) - rng.uniform(0, 1.5, (series, 1)))
    return QuantileFunction(KNOTS, values.clip(0))


def total_of(parts, copula, blocks=1):
    whole = Predictive.of(parts, *np.full((2, len(parts.median), 1), [[[-np.inf]], [[np.inf]]]))
    series = np.arange(len(parts.median))
    summands = Summands.of(whole, series, copula)
    first, *others = (PartialSum.of(summands[some[None]]) for some in np.array_split(series, blocks))
    return QuantileFunction(KNOTS, sum(others, first).predictive(KNOTS).curve.values[:, 0])


def test_a_gaussian_has_its_own_mean_quantiles_and_moments_within_and_beyond_the_knots():
    found = QuantileFunction(KNOTS, 3 + 2 * SCORES)
    assert_close(found.quantiles([-5, 0.1, 4])[:, 0], [-7, 3.2, 11])
    assert_close(np.vstack(found.moments()).ravel(), [3, 2, 0, 0, 4, 0], atol=1e-8)


def test_the_mean_of_a_gaussian_that_is_cut_at_a_knot_is_the_textbook_one():
    cut = KNOTS[9]
    assert_close(QuantileFunction(KNOTS, (SCORES - cut).clip(0)).mean, norm.pdf(cut) - cut * norm.sf(cut), rtol=1e-4)


def test_a_distribution_without_spread_gives_its_one_value_exactly():
    found = QuantileFunction(KNOTS, np.full((len(KNOTS), 1), 0.1))
    assert found.mean.tolist() == found.quantiles([1.7])[0].tolist() == [0.1]


def test_draws_have_the_mean_variance_and_quantiles_that_are_stated():
    parts, scores = skewed(3), norm.ppf((np.arange(20_001) + 0.5) / 20_001)
    drawn = QuantileFunction(KNOTS, parts.values[..., None]).transform(np.broadcast_to(scores, (3, 2, len(scores))))
    assert_close(drawn.mean(axis=-1), parts.mean, rtol=1e-3)
    assert_close(drawn.var(axis=-1), parts.moments().variance, rtol=2e-3)
    assert_close(np.quantile(drawn, 0.93, axis=-1), parts.quantiles([norm.ppf(0.93)])[0], rtol=1e-3)


@pytest.mark.parametrize(("series", "loading"), [(1, 0.5), (40, 0.0), (40, 0.5), (8, 0.95)])
def test_a_total_has_the_distribution_of_summed_draws(series, loading):
    parts, everyone = skewed(series), np.arange(series)
    loadings = loading * np.column_stack([np.cos(everyone / 30), np.sin(everyone / 30)])
    copula, shares = Copula(loadings, np.array([0.8, 1.0])), np.array([0.1, 0.5, 0.9])
    scores = copula.draw(everyone, np.ones((series, 2)), 40_000, np.random.default_rng(0))
    sums = QuantileFunction(KNOTS, parts.values[:, None]).transform(scores).sum(axis=1)
    total = total_of(parts, copula)
    assert_close(total.mean, parts.mean.sum(axis=0))
    assert_close(total.moments().variance ** 0.5, sums.std(axis=0), rtol=0.03)
    assert_close(
        (total.quantiles(norm.ppf(shares)) - np.quantile(sums, shares, axis=0)) / sums.std(axis=0), 0, atol=0.08
    )


@pytest.mark.parametrize("loading", [0.0, 0.5])
def test_a_total_is_the_same_if_it_is_added_up_in_blocks(loading):
    turns = np.random.default_rng(0).uniform(0, 1, 400)
    copula = Copula(loading * np.column_stack([np.cos(turns), np.sin(turns)]), np.ones(2))
    at_once, in_blocks = (total_of(skewed(400), copula, blocks) for blocks in (1, 5))
    assert_close(in_blocks.moments().variance, at_once.moments().variance)
    assert_close((in_blocks.values - at_once.values) / at_once.moments().variance ** 0.5, 0, atol=0.01)


@pytest.mark.parametrize("upper", [1.0, np.inf])
def test_errors_that_a_bound_cuts_keep_their_mean(upper):
    mean, sizes = np.meshgrid([0, 1e-4, 0.1, 0.5, 0.97, 1], [0, 0.01, 0.3, 1, 50])
    errors = QuantileFunction(KNOTS, np.multiply.outer(KNOTS, sizes))
    found = Predictive.around(mean, errors, np.zeros((5, 1)), np.full((5, 1), upper)).curve
    assert_close(found.mean, mean, atol=1e-12)
    assert 0 <= found.values.min() <= found.values.max() <= upper
    assert np.diff(found.values, axis=0).min() >= 0
    assert_close(found.values[:, 1, 3], 0.5 + errors.values[:, 1, 3])


def test_shocks_last_as_the_autocovariances_say():
    lags = np.arange(10)
    moving_average = np.r_[1.25, 0.5, np.zeros(8)]
    found = impulse_responses(np.array([lags == 0, 0.8**lags, moving_average, 0 * lags]), np.full((4, 8), np.nan), 30)
    steps = np.arange(30)
    assert_close(found, [steps == 0, 0.8**steps, np.r_[1, 0.5, np.zeros(28)], steps == 0], atol=2e-3)


def test_a_series_own_rows_overrule_a_kernel_that_is_not_its_own():
    rng = np.random.default_rng(0)
    residuals = np.array([ar1(rng, each, (3000,)) for each in (0.0, 0.9)])
    residuals[rng.random(residuals.shape) < 0.1] = np.nan
    found = impulse_responses(0.5 ** np.arange(6) * np.ones((2, 1)), residuals, 6)
    assert_close(found, np.array([[0.0], [0.9]]) ** np.arange(6), atol=0.08)


def test_heavy_tails_that_offset_each_other_cancel_in_a_total_as_in_draws():
    parts, both = QuantileFunction(KNOTS, np.sinh(SCORES)[..., None].repeat(2, axis=1)), np.arange(2)
    copula = Copula(np.array([[0.99], [-0.99]]), np.ones(1))
    scores = copula.draw(both, np.ones((2, 1)), 100_000, np.random.default_rng(0))
    sums = QuantileFunction(KNOTS, parts.values[:, None]).transform(scores).sum(axis=1)
    assert_close(total_of(parts, copula).moments().variance ** 0.5, sums.std(axis=0), rtol=0.05)


def test_the_copula_learns_how_errors_move_together_and_draws_them_so():
    rng = np.random.default_rng(0)
    common, own = (ar1(rng, 0.6, (24, series, 3000))[20:].swapaxes(0, 1) for series in (1, 6))
    signs = np.array([1, 1, 1, -1, 0, 0])
    errors = 5 * (signs[:, None, None] * common + own)
    drawn = Copula.of_errors(errors).draw(np.arange(6), np.ones((6, 4)), 20_000, rng)
    expected = np.outer(signs, signs) / 2
    np.fill_diagonal(expected, 1)
    assert_close(np.corrcoef(drawn[:, :, 2].T), expected, atol=0.05)
    assert_close(np.corrcoef(drawn[:, 0].T)[0], np.arange(1, 5) ** -0.5, atol=0.04)
    assert_close(drawn.std(axis=0), 1, atol=0.02)


def test_correlations_that_are_only_noise_are_shrunk_away():
    loadings = Copula.of_errors(np.random.default_rng(0).standard_normal((30, 2, 20))).loadings
    assert (loadings @ loadings.T)[np.triu_indices(30, 1)].std() < 0.25 / 40**0.5


def test_the_variance_of_an_ar1_process_is_extended_exactly():
    variance = 1 - np.array([[0.0], [0.5], [0.95]]) ** (2 * np.arange(1, 21))
    assert_close(extended_variance(variance[:, :3], 20), variance)
