"""How far each residual lies from what the others imply, without letting a faulty one taint its neighbours."""

from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import convolve1d, maximum_filter1d, median_filter
from scipy.special import ndtri

from tsar_dask.core.arrays import Array, observed_mean, observed_median, observed_quantile, ratio
from tsar_dask.core.process.smoother import Smoother

SETTLING_ROWS = 192  # on either side of a slab, beyond which rows hardly matter
SUSPECT = 5.0
ROUNDS = 3
STRETCHES, LEAST_STRETCH = 8, 8  # of the rows that tell a series' habits
BULK, LEAST_POWER = 0.8, 0.25
LARGEST_PEAK = 50.0  # that can be a habit
LEVEL_ROWS, LEVELS = 24, 13  # a wandering series' level is the median of that many stretches of that many rows
PERSISTENT = 0.5  # the correlation of signs over such a stretch, from which a series wanders


def with_margins(rows: slice | range, total: int) -> slice:
    """Return the rows that a smoother needs for some, of a panel's `total`."""
    return slice(max(rows.start - SETTLING_ROWS, 0), min(rows.stop + SETTLING_ROWS, total))


class Tail(NamedTuple):
    """Maps each series' distances to those that a normal one passes as rarely. Arrays are shaped (series, 1)."""

    factor: Array
    power: Array

    @classmethod
    def of(cls, distances: Array) -> Self:
        """Match a quantile of the bulk, and the peak of a typical stretch, which a few faults do not move."""
        rows = distances.shape[1] // STRETCHES
        if rows < LEAST_STRETCH:
            return cls(*np.ones((2, len(distances), 1)))
        stretches = distances[:, -STRETCHES * rows :].reshape(len(distances), STRETCHES, rows)
        peak = observed_median(np.fmax.reduce(stretches, axis=2))
        counts = np.count_nonzero(~np.isnan(stretches), axis=2).max(axis=1).clip(LEAST_STRETCH)
        normal_peak, normal_bulk = ndtri((1 + 0.5 ** (1 / counts)) / 2), ndtri((1 + BULK) / 2)
        peak = np.fmax(peak, normal_peak).clip(max=LARGEST_PEAK)
        spread = np.log(ratio(peak, observed_quantile(distances, BULK), np.inf))
        power = ratio(np.log(normal_peak / normal_bulk), spread, 1.0).clip(LEAST_POWER, 1)
        power[peak == normal_peak] = 1
        return cls((normal_peak / peak**power)[:, None], power[:, None])

    def scores(self, distances: Array) -> Array:
        return (self.factor * distances**self.power).clip(distances / LARGEST_PEAK, distances)


class Habits(NamedTuple):
    """What is usual for each series, so that a score means the same for all."""

    sudden: Tail
    lasting: Tail
    wanders: Array

    @classmethod
    def of(cls, smoother: Smoother, residuals: Array, first_row: int) -> Self:
        """`residuals` have gaps where they are wild."""
        believed, signs = smoother.filled(residuals), np.sign(residuals - observed_median(residuals)[:, None])
        persistence = observed_mean(signs[:, LEVEL_ROWS:] * signs[:, :-LEVEL_ROWS])
        # One that has stayed put by chance goes by the panel.
        wanders = np.maximum(persistence, (persistence + np.median(persistence)) / 2) > PERSISTENT
        views = _views(smoother, believed)
        views[1][0][wanders] = _levels(believed[wanders], first_row)
        sudden, lasting = (Tail.of(np.abs(residuals - expected) * precision) for expected, precision in views)
        return cls(sudden, lasting, wanders)


def anomaly_scores(
    smoother: Smoother, residuals: Array, wild: Array, habits: Habits, first_row: int
) -> tuple[Array, Array]:
    """Return each cell's expectation and score; the score is NaN in a gap. `wild` cells are scored but not believed.

    A spike is far from its neighbours in time. A lasting fault is not, but is far from the other series.
    """
    suspect, wanders = wild | np.isnan(residuals), habits.wanders
    for last in np.arange(ROUNDS) == ROUNDS - 1:
        believed = smoother.filled(np.where(suspect, np.nan, residuals))
        views = _views(smoother, believed)
        # Series that wander seem related by chance, so there the others can only excuse a departure.
        lines, own = believed[wanders], residuals[wanders]
        alone = convolve1d(lines, [0.5, 0, 0.5], mode="mirror"), _levels(lines, first_row)
        for (expected, _), usual in zip(views, alone, strict=True):
            expected[wanders] = np.where(
                np.abs(own - usual) < np.abs(own - expected[wanders]), usual, expected[wanders]
            )
        sudden, lasting = (np.nan_to_num(np.abs(residuals - expected) * precision) for expected, precision in views)
        # A fault raises the scores around it too, so each round suspects only the highest of a time and of its
        # neighbours.
        sudden_now, lasting_now = sudden * ~suspect, lasting * ~suspect
        spikes = (sudden_now > SUSPECT) & (sudden_now == maximum_filter1d(sudden_now, 5, axis=1))
        spikes &= sudden_now > 0.7 * sudden_now.max(axis=0)
        faults = (lasting_now > SUSPECT) & (lasting_now > 0.7 * lasting_now.max(axis=0)) & (len(residuals) > 1)
        if last or not (spikes | faults).any():
            break
        suspect = suspect | spikes | (faults & (habits.lasting.scores(lasting) > SUSPECT))
    sudden, lasting = habits.sudden.scores(sudden), habits.lasting.scores(lasting)
    scores = np.where(np.isnan(residuals), np.nan, np.maximum(sudden, lasting))
    return np.where(sudden >= lasting, views[0][0], views[1][0]), scores


def _views(smoother: Smoother, believed: Array) -> list[tuple[Array, Array]]:
    """Return the expectations and their precision: given all other cells, and given the other series alone."""
    both = (smoother, smoother.without_time())
    return [(believed - each.surprise(believed), np.sqrt(each.own_bands[:, :1])) for each in both]


def _levels(lines: Array, first_row: int) -> Array:
    """The stretches begin at the same rows however the work is cut."""
    stretches = (first_row + np.arange(lines.shape[1])) // LEVEL_ROWS - first_row // LEVEL_ROWS
    starts = np.flatnonzero(np.diff(stretches, prepend=-1))
    means = np.add.reduceat(lines, starts, axis=1) / np.bincount(stretches)
    return median_filter(means, (1, LEVELS), mode="reflect")[:, stretches]
