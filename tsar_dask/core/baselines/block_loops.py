"""Compiled passes over a block of values, shaped (series, rows). Each does at once what NumPy would in many."""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.compiling import borrowing, compiled

TILE = 16


@compiled
def copy_finite(by_row: Array, start: int, values: Array) -> Array:
    """Copy series from `start` on out of (rows, series), with gaps for infinite cells. Count those of each series."""
    count, rows = values.shape
    infinite = np.zeros(count, np.int64)
    for top in range(0, rows, TILE):
        tile = by_row[top : top + TILE, start:]
        for series in range(count):
            piece = values[series, top : top + TILE]
            for row in range(len(piece)):
                piece[row] = tile[row, series]
    for series in range(count):
        line = values[series]
        for row in range(rows):
            infinite[series] += abs(line[row]) == np.inf
        if infinite[series]:
            for row in range(rows):
                line[row] = np.nan if abs(line[row]) == np.inf else line[row]
    return infinite


@borrowing
def _count_and_mean(line: Array) -> tuple[int, float]:
    count, total = 0, 0.0
    for row in range(len(line)):
        seen = line[row] == line[row]
        count += seen
        total += line[row] if seen else 0.0
    return count, total / max(count, 1)


@borrowing
def _mean_square(line: Array, centre: float, count: int) -> float:
    total = 0.0
    for row in range(len(line)):
        square = (line[row] - centre) ** 2
        total += square if square == square else 0.0
    return total / max(count, 1)


@compiled
def described(values: Array) -> tuple[Array, Array, Array]:
    """Return each series' number of readings; their standard deviation; and 1 if it has some, and none is negative."""
    counts, spreads, never_negative = np.empty(len(values)), np.empty(len(values)), np.empty(len(values))
    for series in range(len(values)):
        line, first, same, negative = values[series], 0, 0, 0
        count, mean = _count_and_mean(line)
        while count and np.isnan(line[first]):
            first += 1
        for row in range(len(line)):
            same, negative = same + (line[row] == line[first]), negative + (line[row] < 0)
        counts[series], never_negative[series] = count, count > 0 and negative == 0
        spreads[series] = np.sqrt(_mean_square(line, mean, count)) if same < count else 0.0
    return counts, spreads, never_negative


@compiled
def centred(values: Array, weights: Array, weighted: Array, gaps: Array) -> Array:
    """Write the weighted deviations from each series' mean, with 0 in its gaps, and those gaps. Return the means."""
    centres = np.empty(len(values))
    for series in range(len(values)):
        line, out, missing = values[series], weighted[series], gaps[series]
        centres[series] = centre = _count_and_mean(line)[1]
        for row in range(len(line)):
            missing[row] = line[row] != line[row]
            out[row] = 0.0 if line[row] != line[row] else (line[row] - centre) * weights[row]
    return centres


@compiled
def subtract_and_measure(values: Array, baselines: Array, excess: Array) -> None:
    """Turn `baselines` into residuals. Write how far the size of each exceeds the usual one; a gap's does not."""
    for series in range(len(values)):
        line, residuals, sizes = values[series], baselines[series], excess[series]
        for row in range(len(line)):
            residuals[row] = line[row] - residuals[row]
            sizes[row] = abs(residuals[row])
        usual = _count_and_mean(sizes)[1]
        inverse = 1 / usual if usual > 0 else 0.0
        for row in range(len(line)):
            sizes[row] = (sizes[row] - usual) * inverse if sizes[row] == sizes[row] else 0.0


@compiled
def damp(residuals: Array, excess: Array, least_scale: float) -> Array:
    """Divide by the root of the seasonal scale, in place. Return each series' root mean square; NaN if it is empty."""
    sizes = np.empty(len(residuals))
    for series in range(len(residuals)):
        line, seasonal = residuals[series], excess[series]
        for row in range(len(line)):
            line[row] /= np.sqrt(max(1 + seasonal[row], least_scale))
        count = _count_and_mean(line)[0]
        sizes[series] = np.sqrt(_mean_square(line, 0.0, count)) if count else np.nan
    return sizes
