"""A trend that has slowed slows as much again. Residuals are shaped (series, rows)."""

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio, zero_filled

RECENT_SHARE, LEAST_ROWS = 1 / 8, 6
HALF_SCORE = 2.0  # in standard errors: a change of pace of this size counts half
MOST_PERSISTENCE = 0.95


def recent_rows(rows: int) -> slice:
    return slice(-min(max(int(RECENT_SHARE * rows), LEAST_ROWS), rows), None)


def slowing(slopes: Array, residuals: Array) -> Array:
    """Return what is to be added to each slope, by row, from the end on. It neither speeds up nor turns."""
    rows = np.where(np.isnan(residuals), np.nan, np.arange(residuals.shape[1]))
    rows, centred = (zero_filled(each - observed_mean(each)[:, None]) for each in (rows, residuals))
    spread = np.square(rows).sum(axis=1)
    change = ratio(np.sum(rows * centred, axis=1), spread)

    errors = centred - change[:, None] * rows
    squares, freedom = np.square(errors).sum(axis=1), np.count_nonzero(~np.isnan(residuals), axis=1) - 2
    persistence = ratio(np.sum(errors[:, 1:] * errors[:, :-1], axis=1), squares).clip(0, MOST_PERSISTENCE)
    variance = ratio(squares, spread * freedom, np.inf) * (1 + persistence) / (1 - persistence)
    change *= ratio(change**2, change**2 + HALF_SCORE**2 * variance)
    pace = (1 + ratio(change * slopes, slopes**2)).clip(0, 1)
    return slopes * (pace**2 - 1)
