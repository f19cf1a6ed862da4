"""The compiled pass that takes drift out of a regression's columns."""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.compiling import compiled


@compiled
def detrend(columns: Array, weights: Array, share: float, rate: float) -> Array:
    """Turn `columns`, shaped (series, columns, rows), into √w (x − x̄ − share · m) in place. Return the means x̄.

    m is an exponential moving mean of x − x̄ over the earlier rows. Rows whose weight w is 0 are passed over.
    """
    count, width, rows = columns.shape
    means, steps, roots = np.zeros((count, width)), np.empty(rows), np.empty(rows)
    for series in range(count):
        shares, seen = weights[series] / max(weights[series].sum(), 1e-300), 0
        for row in range(rows):
            # The first rows have few earlier ones to tell their level, so they count for less.
            roots[row] = np.sqrt(weights[series, row] * seen / (seen + 1))
            seen += weights[series, row] > 0
            steps[row] = max(rate, 1 / seen) if weights[series, row] > 0 else 0.0
        for column in range(width):
            line, mean, moving = columns[series, column], 0.0, 0.0
            for row in range(rows):
                mean += shares[row] * line[row]
            for row in range(rows):
                centred = line[row] - mean
                line[row] = roots[row] * (centred - share * moving)
                moving = (1 - steps[row]) * moving + steps[row] * centred
            means[series, column] = mean
    return means
