"""The paper's pairwise lag correlations, for one tile of series against another."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from tsar_dask.core.arrays import Array, ratio, spans, zero_filled
from tsar_dask.core.process.residual_loops import own_lag_means

SEGMENTS_AT_ONCE = 256


def lag_correlations(left: Array, right: Array, lags: int) -> Array:
    """Average left[i, t] · right[j, t + τ] over the t where both are observed, or give 0 if there is none.

    The result is shaped (2 lags − 1, left series, right series), for τ = 1 − lags … lags − 1.
    """
    sums = lag_sums(zero_filled(left), zero_filled(right), lags)
    left_seen, right_seen = ~np.isnan(left), ~np.isnan(right)
    if left_seen.all() and right_seen.all():
        return ratio(sums, (left.shape[1] - np.abs(np.arange(1 - lags, lags)))[:, None, None])
    return ratio(sums, np.rint(lag_sums(left_seen.astype(float), right_seen.astype(float), lags)))


def own_correlations(series: Array, lags: int) -> Array:
    """Return each series' correlations with itself, for τ = 0 … lags − 1; shaped (series, lags)."""
    sums, counts = (own_lag_means(each, lags) for each in (zero_filled(series), 1.0 - np.isnan(series)))
    return ratio(sums, counts)


def lag_sums(left: Array, right: Array, lags: int) -> Array:
    """Sum left[i, t] · right[j, t + τ] over t, for arrays without gaps.

    Transforming short segments turns all lags into one small matrix product per frequency.
    """
    if lags == 1:
        return (left @ right.T)[None]
    margin, rows = lags - 1, left.shape[1]
    size = fft.next_fast_len(max(5 * lags, 64), real=True)
    stride = size - 2 * margin
    count = -(-rows // stride)
    tail = count * stride - rows
    left_segments = np.pad(left, ((0, 0), (0, tail))).reshape(len(left), count, stride)
    right_segments = sliding_window_view(np.pad(right, ((0, 0), (margin, tail + margin))), size, axis=1)[:, ::stride]
    spectrum = np.zeros((size // 2 + 1, len(left), len(right)), dtype=complex)
    for part in spans(count, SEGMENTS_AT_ONCE):
        left_spectra, right_spectra = (
            _spectra(segments[:, part], size) for segments in (left_segments, right_segments)
        )
        spectrum += np.conj(left_spectra, out=left_spectra) @ right_spectra.transpose(0, 2, 1)
    return fft.irfft(spectrum, size, axis=0)[: 2 * lags - 1]


def _spectra(segments: Array, size: int) -> Array:
    """Shaped (frequency, series, segment)."""
    return np.ascontiguousarray(fft.rfft(segments, size).transpose(2, 0, 1))
