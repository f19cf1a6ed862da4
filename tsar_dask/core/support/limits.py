"""How high a series goes, and whether it counts. Values are shaped (series, rows)."""

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean

FIRST_LOOK = 64  # rows, in which most series that do not count show a fraction
LEAST_VISITS, MANY_VISITS = 6, 100  # to the highest value, if readings pile up there and if not
PEAK_BLOCKS, LEAST_BLOCK_ROWS = 16, 8


def are_counts(values: Array) -> Array:
    def are_whole(lines: Array) -> Array:
        return np.count_nonzero(np.floor(lines) < lines, axis=1) == 0

    found = are_whole(values[:, -FIRST_LOOK:])
    found[found] = are_whole(values[found])
    return found


def ceilings(values: Array) -> Array:
    """Return the highest value of a series that keeps coming back to it, and infinity for the others.

    The highest of a few small counts recurs too, but less often than the count below it.
    """
    highest = np.fmax.reduce(values, axis=1, keepdims=True)
    is_highest = values == highest
    some = np.flatnonzero(np.count_nonzero(is_highest, axis=1) >= LEAST_VISITS)
    lines, is_highest = values[some], is_highest[some]
    visits = np.count_nonzero(is_highest[:, 1:] & (lines[:, :-1] < highest[some]), axis=1)
    second = np.fmax.reduce(np.where(is_highest, np.nan, lines), axis=1, keepdims=True)
    piles_up = np.count_nonzero(is_highest, axis=1) > 2 * np.count_nonzero(lines == second, axis=1)
    capped = some[visits >= np.where(piles_up, LEAST_VISITS, MANY_VISITS)]
    found = np.full(len(values), np.inf)
    found[capped] = highest[capped, 0]
    return found


def records(values: Array) -> tuple[Array, Array]:
    """Return each series' highest reading, and how far it may go beyond that; infinity where there is no telling.

    The peaks of some blocks of rows show how widely records scatter, and whether they are still rising.
    """
    rows = values.shape[1] // PEAK_BLOCKS
    if rows < LEAST_BLOCK_ROWS:
        return np.full(len(values), np.inf), np.full(len(values), np.inf)
    peaks = np.fmax.reduce(values[:, -rows * PEAK_BLOCKS :].reshape(len(values), PEAK_BLOCKS, rows), axis=2)
    record = np.fmax.reduce(np.hstack([values[:, : -rows * PEAK_BLOCKS], peaks]), axis=1)
    scatter = np.sqrt(observed_mean((peaks - observed_mean(peaks)[:, None]) ** 2))
    rise = record - np.fmax.reduce(peaks[:, : PEAK_BLOCKS // 2], axis=1)
    is_known = (np.count_nonzero(~np.isnan(peaks), axis=1) > PEAK_BLOCKS // 2) & (scatter > 0)
    return np.where(is_known, record, np.inf), np.where(is_known, np.fmax(scatter, rise), np.inf)
