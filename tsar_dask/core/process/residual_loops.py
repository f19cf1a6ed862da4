"""Compiled loops along single series of normalized residuals."""

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.compiling import borrowing, compiled


@compiled
def persistence(residuals: Array) -> Array:
    """Estimate each series' lag-1 correlation from its observed neighbours, within [0, 1)."""
    result = np.zeros(len(residuals))
    for series in range(len(residuals)):
        line, products, squares = residuals[series], 0.0, 0.0
        later = line[1:]
        for row in range(len(later)):
            product = line[row] * later[row]
            products += 2 * product if product == product else 0.0
            squares += line[row] ** 2 + later[row] ** 2 if product == product else 0.0
        if squares > 0:
            result[series] = min(max(products / squares, 0.0), 0.999)
    return result


@compiled
def bridge_gaps(residuals: Array, correlations: Array) -> None:
    """Fill each gap, in place, with its mean under an AR(1) process, given the readings on either side."""
    gaps, before = np.empty(residuals.shape[1], np.int64), -1
    for series in range(len(residuals)):
        line, rho = residuals[series], correlations[series]
        rows, count = len(line), 0
        for row in range(rows):
            gaps[np.uint64(count)] = row
            count += line[row] != line[row]
        after = 0
        for row in gaps[:count]:
            if row >= after:
                before = after = row - 1
                while after < rows and (after == before or line[after] != line[after]):
                    after += 1
            left, left_pull = (line[before], rho ** (row - before)) if before >= 0 else (0.0, 0.0)
            right, right_pull = (line[after], rho ** (after - row)) if after < rows else (0.0, 0.0)
            pulled = left * left_pull * (1 - right_pull**2) + right * right_pull * (1 - left_pull**2)
            line[row] = pulled / (1 - (left_pull * right_pull) ** 2)


@compiled
def _own_lag_sums(series: Array, lags: int) -> Array:
    count, rows = series.shape
    sums, padded = np.zeros((count, lags + 3)), np.zeros(rows + lags + 3, series.dtype)
    for index in range(count):
        for row in range(rows):  # assigning a slice would compile the text of its errors too
            padded[row] = series[index, row]
        # A short piece stays in the first-level cache for all its lags, and is short enough to be summed in float32.
        for start in range(0, rows, 2048):
            line = padded[start : min(start + 2048, rows)]
            for lag in range(0, min(lags, rows - start), 4):
                _add_four_lags(line, padded[start + lag :], sums[index, lag:])
    return sums


def own_lag_means(series: Array, lags: int) -> Array:
    """Return Σ_t x[t] x[t + τ] / T of each complete series, shaped (series, lags)."""
    return (_own_lag_sums(series, lags)[:, :lags] / series.shape[1]).astype(series.dtype)


@borrowing
def _add_four_lags(line: Array, later: Array, sums: Array) -> None:
    first = second = third = fourth = line.dtype.type(0)
    by_one, by_two, by_three = later[1:], later[2:], later[3:]
    for row in range(len(line)):
        first += line[row] * later[row]
        second += line[row] * by_one[row]
        third += line[row] * by_two[row]
        fourth += line[row] * by_three[row]
    for lag, total in enumerate((first, second, third, fourth)):
        sums[lag] += total


def completed(residuals: Array) -> Array:
    """Fill the gaps and restore unit variance, in place.

    Zeros would look like noise in a smooth series, so gaps are bridged; in a rough one the bridge is zero anyway.
    """
    bridge_gaps(residuals, persistence(residuals))
    squares = np.einsum("st,st->s", residuals, residuals)
    residuals *= np.sqrt(ratio(np.array(residuals.shape[1]), squares))[:, None]
    return residuals


def bridged_windows(windows: Array, residuals: Array) -> Array:
    """Fill the gaps of windows, shaped (series, length, origins), that were cut from `residuals`."""
    count, length, origins = windows.shape
    lines = windows.transpose(0, 2, 1).reshape(-1, length).copy()
    bridge_gaps(lines, np.repeat(persistence(residuals), origins))
    return np.ascontiguousarray(lines.reshape(count, origins, length).transpose(0, 2, 1))
