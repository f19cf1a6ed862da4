"""How long a series' forecast errors last: as the shocks of an autoregression of its residuals.

Its partial autocorrelations are the kernel's, moved toward those of the series' recent rows as far as these differ by
more than chance. The kernel alone would not do, since a search may pool it over series of different kinds.
"""

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio, zero_filled

MOST_ORDER = 32
MOST_PARTIAL = 0.9999  # which keeps the autoregression stable where an estimate is indefinite
CHANCE = 6.0  # a difference counts for half if its square is this many times the sampling variance


def impulse_responses(kernel_lags: Array, residuals: Array, steps: int) -> Array:
    """Return what is left of a shock of 1 after 0, 1, ... steps. All arrays have a row for each series."""
    order = min(MOST_ORDER, max(kernel_lags.shape[1] - 1, residuals.shape[1] // 4))
    prior = _partial_autocorrelations(kernel_lags, order)
    difference = _partial_autocorrelations(_autocovariances(residuals), order) - prior
    evidence = difference**2 * (np.count_nonzero(~np.isnan(residuals), axis=1)[:, None] - np.arange(order)).clip(0)
    coefficients = np.zeros((len(prior), 0))
    for partial in (prior + difference * evidence / (evidence + CHANCE)).T:
        coefficients = _extended(coefficients, partial)

    responses = np.zeros((len(coefficients), order + steps))
    responses[:, order] = 1
    for step in range(1, steps):
        responses[:, order + step] = np.vecdot(coefficients[:, ::-1], responses[:, step : step + order])
    return responses[:, order:]


def _autocovariances(residuals: Array) -> Array:
    """Average over the pairs that gaps leave, and taper as a sum over whole rows would."""

    def lag_sums(lines: Array) -> Array:
        rows = lines.shape[1]
        return np.fft.irfft(np.abs(np.fft.rfft(lines, 2 * rows)) ** 2)[:, : min(rows, MOST_ORDER + 1)]

    is_seen = ~np.isnan(residuals)
    pairs = lag_sums(is_seen).round()
    taper = (1 - ratio(np.arange(pairs.shape[1]), pairs[:, :1])).clip(0)
    return ratio(lag_sums(zero_filled(residuals - observed_mean(residuals)[:, None])), pairs) * taper


def _partial_autocorrelations(autocovariances: Array, order: int) -> Array:
    """Levinson and Durbin's recursion, for all series at once. Those beyond the given lags are 0."""
    partials = np.zeros((len(autocovariances), order))
    coefficients = partials[:, :0]
    variance = autocovariances[:, 0]
    for lag in range(1, min(order + 1, autocovariances.shape[1])):
        unexplained = autocovariances[:, lag] - np.vecdot(coefficients[:, ::-1], autocovariances[:, 1:lag])
        partials[:, lag - 1] = ratio(unexplained, variance).clip(-MOST_PARTIAL, MOST_PARTIAL)
        coefficients = _extended(coefficients, partials[:, lag - 1])
        variance = variance * (1 - partials[:, lag - 1] ** 2)
    return partials


def _extended(coefficients: Array, partial: Array) -> Array:
    return np.column_stack([coefficients - partial[:, None] * coefficients[:, ::-1], partial])
