"""The regression and its prior, against plain arithmetic."""

import numpy as np
from panels import assert_close

from tsar_dask.core.covariates.config import Learning
from tsar_dask.core.covariates.filter_loop import detrend
from tsar_dask.core.covariates.pooling import Prior
from tsar_dask.core.covariates.regression import Sums


def test_the_drift_filter_follows_its_formula_and_passes_over_gaps():
    rng, share, rate = np.random.default_rng(0), 0.9, 0.2
    line, weights = rng.normal(size=40).cumsum(), rng.random(40) * (rng.random(40) < 0.8)
    centred, seen = line - np.average(line, weights=weights), np.flatnonzero(weights)
    expected, moving = np.zeros(40), 0.0
    for earlier, row in enumerate(seen):
        expected[row] = np.sqrt(weights[row] * earlier / (earlier + 1)) * (centred[row] - share * moving)
        moving += max(rate, 1 / (earlier + 1)) * (centred[row] - moving)
    means = detrend(found := line[None, None].copy(), weights[None], share, rate)
    assert_close(found[0, 0], expected, atol=1e-12)
    assert_close(means, np.average(line, weights=weights))


def test_the_prior_finds_the_mean_and_variety_of_coefficients_and_drops_an_idle_column():
    rng, count = np.random.default_rng(0), 400
    truth, precisions = np.column_stack([rng.normal(2, 0.5, count), np.zeros(count)]), np.full((count, 2), 25.0)
    precisions[0] = 0
    estimates, kinds = truth + rng.normal(0, 0.2, (count, 2)), np.zeros((count, 0))
    sums = Sums(precisions[..., None] * np.eye(2), precisions * estimates, 0 * truth, precisions, np.ones(count))
    values, variances = Prior.learn(sums, kinds, np.arange(2), Learning()).posterior(sums, kinds)
    assert_close([values[0, 0], variances[0, 0] ** 0.5], [2, 0.5], atol=0.06)
    assert_close(values[1:, 0], 2 + (estimates[1:, 0] - 2) * 0.25 / (0.25 + 0.04), atol=0.04)
    assert np.abs(values[:, 1]).max() < 0.2 * np.abs(estimates[:, 1]).max()
