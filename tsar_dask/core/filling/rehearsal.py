"""Intervals of fills, from the errors on readings that are hidden and filled in the same way."""

from collections.abc import Callable, Sequence

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio
from tsar_dask.core.filling.neighbours import Neighbours

HIDDEN_SHARE = 0.1
WANTED_GAPS, LEAST_ROUNDS, MOST_ROUNDS = 2000, 2, 16
PRIOR_CELLS = 8.0  # in which a series is taken to have had the panel's errors
LEAST_ERRORS = 200  # of a class of distances, for quantiles of its own


def error_quantiles(
    fill: Callable[[Array], Array], readings: Array, scale: Array, distances: Array, shares: Sequence[float]
) -> Array:
    """Return those of reading less fill, shaped (shares, series, rows). `distances` are to the nearest reading.

    An error's size is the product of the series' scale, of a factor for the series and of one for the distance.
    """
    rng, rows = np.random.default_rng(0), np.arange(readings.shape[1])
    lengths = _lengths(np.isnan(readings))
    count = max(HIDDEN_SHARE * readings.size / lengths.mean(), 1)
    trials = []
    for _ in range(int(np.clip(WANTED_GAPS / count, LEAST_ROUNDS, MOST_ROUNDS))):
        left = np.where(_hidden(readings.shape, rng.choice(lengths, round(count)), rng), np.nan, readings)
        errors = ratio(readings - fill(left), scale, np.nan)
        is_scored = np.isnan(left) & ~np.isnan(errors)
        reach = Neighbours.of(left, 0).distances(rows)
        trials.append((np.nonzero(is_scored)[0], _classes(reach[is_scored], len(rows)), errors[is_scored]))
    series, classes, errors = map(np.concatenate, zip(*trials, strict=True))
    if not errors.any():
        return np.zeros((len(shares), *readings.shape))
    wanted = _classes(distances, len(rows))
    by_series, by_class = _factors(series, classes, np.abs(errors), len(readings), int(wanted.max()) + 1)
    errors = ratio(errors, by_series[series] * by_class[classes])
    quantiles = np.array([np.quantile(_nearest(errors, classes, each), shares) for each in range(len(by_class))])
    return (quantiles.T * by_class)[:, wanted] * by_series[:, None] * scale


def _lengths(gaps: Array) -> Array:
    """Those of the real gaps, as far as the rows can spare them."""
    edges = np.flatnonzero(np.diff(gaps, axis=1, prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    return lengths.clip(max=max(gaps.shape[1] // 4, 1)) if len(lengths) else np.ones(1, int)


def _hidden(shape: tuple[int, ...], lengths: Array, rng: np.random.Generator) -> Array:
    """Each series gets its turn."""
    series = np.resize(rng.permutation(shape[0]), len(lengths))
    starts, changes = rng.integers(0, shape[1] + 1 - lengths), np.zeros((shape[0], shape[1] + 1), int)
    np.add.at(changes, (series, starts), 1)
    np.add.at(changes, (series, starts + lengths), -1)
    return changes.cumsum(axis=1)[:, :-1] > 0


def _classes(distances: Array, rows: int) -> Array:
    return np.log2(distances.clip(1, rows)).astype(int)


def _factors(series: Array, classes: Array, sizes: Array, count: int, least_classes: int) -> tuple[Array, Array]:
    """Return the mean sizes by series and by class. A farther cell is never known better."""
    cells = np.bincount(classes, minlength=least_classes)
    by_series = np.ones(count)
    for _ in range(2):
        by_class = np.maximum.accumulate(ratio(np.bincount(classes, sizes / by_series[series], len(cells)), cells))
        relative = ratio(sizes, by_class[classes])
        totals = np.bincount(series, relative, count) + PRIOR_CELLS * observed_mean(relative)
        by_series = totals / (np.bincount(series, minlength=count) + PRIOR_CELLS)
    return by_series, by_class


def _nearest(errors: Array, classes: Array, wanted: int) -> Array:
    apart = np.abs(classes - wanted)
    return errors[apart <= np.sort(apart)[:LEAST_ERRORS][-1]]
