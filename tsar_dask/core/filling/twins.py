"""Series that move almost as one. A gap in either cannot lie far from what the other read."""

import numpy as np

from tsar_dask.core.arrays import Array, evenly, observed_mean, ratio, spans
from tsar_dask.core.filling.neighbours import Neighbours

SERIES_AT_ONCE = 2048  # neighbours in the model's order, among which a twin is looked for
SEARCHED_ROWS, LEAST_SHARED_ROWS = 256, 24
LEAST_CORRELATION = 0.95
LEEWAY = 3.0  # further variances, by which a difference that lasts may stray


def drawn_to_twins(readings: Array, filled: Array) -> Array:
    """Take from each fill what it departs from the twin's, beyond what the two have been seen to differ by."""
    filled = filled.copy()
    for part in spans(len(readings), SERIES_AT_ONCE):
        series, twins = (part.start + each for each in _twins(readings[part]))
        if len(series):
            implied, variance = _implied(readings[series], readings[twins])
            departures = np.where(np.isnan(readings[series]), filled[series] - implied, np.nan)
            kept = ratio(variance, _gap_means(departures**2, np.isnan(readings[series])), 1.0).clip(max=1)
            filled[series] -= np.nan_to_num(departures) * (1 - kept**2)
    return filled


def _twins(readings: Array) -> tuple[Array, Array]:
    """Return the series with gaps that have a twin, and those."""
    gappy, sample = (
        np.flatnonzero(np.isnan(readings).any(axis=1)),
        readings[:, evenly(0, readings.shape[1], SEARCHED_ROWS)],
    )
    centred = np.nan_to_num(sample - observed_mean(sample)[:, None])
    scores = ratio(centred, np.abs(centred).max(axis=1, keepdims=True)).astype(np.float32)
    seen = (~np.isnan(sample)).astype(np.float32)
    # Each pair's moments are those of the rows that both have.
    counts = seen[gappy] @ seen.T
    own, other = (ratio(each, counts) for each in (scores[gappy] @ seen.T, seen[gappy] @ scores.T))
    covariances = scores[gappy] @ scores.T - counts * own * other
    variances = (scores[gappy] ** 2 @ seen.T - counts * own**2) * (seen[gappy] @ scores.T**2 - counts * other**2)
    likeness = ratio(covariances**2, variances) * (counts >= LEAST_SHARED_ROWS)
    likeness[np.arange(len(gappy)), gappy] = 0
    is_close = likeness.max(axis=1) > LEAST_CORRELATION**2
    return gappy[is_close], likeness.argmax(axis=1)[is_close]


def _implied(own: Array, twin: Array) -> tuple[Array, Array]:
    """Regress each series on its twin, and carry what is left into the gaps as an AR(1). Also give its variance."""
    own_mean, twin_mean = (observed_mean(np.where(np.isnan(own + twin), np.nan, each))[:, None] for each in (own, twin))
    own, twin = own - own_mean, twin - twin_mean
    slopes = ratio(observed_mean(own * twin), observed_mean(twin**2 + 0 * own))[:, None]
    left = own - slopes * twin
    variance = observed_mean(left**2)[:, None]
    memory = ratio(observed_mean(left[:, 1:] * left[:, :-1])[:, None], variance).clip(0, 0.999)
    (before, after), rows = Neighbours.of(left, 0), np.arange(own.shape[1])
    back, ahead = memory ** (rows - before.row), memory ** (after.row - rows)
    pulls = back * (1 - ahead**2) * np.nan_to_num(before.value) + ahead * (1 - back**2) * np.nan_to_num(after.value)
    return own_mean + slopes * twin + ratio(pulls, 1 - (back * ahead) ** 2), variance * (1 + LEEWAY * memory)


def _gap_means(values: Array, gaps: Array) -> Array:
    """Give each cell the mean of its gap."""
    numbers = np.cumsum(np.diff(gaps, axis=1, prepend=~gaps[:, :1]))
    sums, counts = (np.bincount(numbers, each.ravel()) for each in (np.nan_to_num(values), ~np.isnan(values)))
    return ratio(sums, counts)[numbers].reshape(gaps.shape)
