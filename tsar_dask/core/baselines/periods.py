"""Cycles that nobody has named. A peak of the spectrum proposes one, and held-out rows must bear it out."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, has_variation, observed_mean, observed_median, ratio, zero_filled

MOST_PERIODS, PEAKS = 2, 3
LEAST_CYCLES, LEAST_ROWS = 5, 24
LEAST_PEAK, NEIGHBOURS = 15.0, 20  # a peak's power, over the median of that many frequencies on each side
LEAST_GAIN, RULING_GAIN = 0.05, 0.6
TRAINING_SHARE = 2 / 3
HARMONICS = (1, 4, 24)
MOST_ORDER = 7  # of the harmonic that a peak may be
PADDING = 16
FARTHEST = 12.0  # in mean distances from the median. One wild reading has every frequency


class Known(NamedTuple):
    """A cycle that the baseline has."""

    rows: float
    harmonics: int
    blur: float = 0.0  # in cycles per row: how far from those its power reaches, as its shape changes with the year

    def covers(self, frequencies: Array, resolution: float) -> Array:
        orders = np.rint(frequencies * self.rows).clip(1, self.harmonics)
        return np.abs(frequencies - orders / self.rows) < resolution / 2 + self.blur


class Period(NamedTuple):
    rows: float
    gain: float  # the share of held-out variance within a cycle that it explains, on average over the series


def found_periods(values: Array, known: Sequence[Known], folds: Sequence[Array] = ()) -> list[Period]:
    """`values` are shaped (series, rows), and the known harmonics are out of them. The strongest period comes first.

    `folds` are the rows' phases in those known cycles whose sharp edges are still in the values.
    """
    values, known = _standardized(values[has_variation(values)]), list(known)
    found: list[Period] = []
    while values.size and values.shape[1] >= LEAST_ROWS and len(found) < MOST_PERIODS:
        if not (proposed := dict.fromkeys(_proposals(values, known))):
            break
        rest = reduce(without_profile, folds, values)
        tried = [Period(rows, _gain(values, rest, rows)) for rows in proposed]
        if (best := max(each.gain for each in tried)) < LEAST_GAIN:
            break
        # Any multiple of a period explains as much.
        found.append(min(each for each in tried if each.gain > 0.95 * best))
        waves = _waves(values.shape[1], found[-1].rows, HARMONICS[-1])
        values = values - _fitted(_detrended(values, found[-1].rows), waves, values.shape[1])
        known.append(Known(found[-1].rows, int(found[-1].rows)))
    return sorted(found, key=lambda each: -each.gain)


def without_profile(values: Array, phases: Array, harmonics: int = 1 << 30) -> Array:
    """Take out each series' mean by phase, as far as that many harmonics hold it."""
    order = np.argsort(phases, kind="stable")
    present, starts = np.unique(phases[order], return_index=True)
    centred = _detrended(values, len(present)).take(order, axis=1)  # or a trend would leave a sawtooth
    sums, counts = (np.add.reduceat(each, starts, axis=1) for each in (zero_filled(centred), 1.0 * ~np.isnan(centred)))
    profiles = np.fft.irfft(np.fft.rfft(ratio(sums, counts))[:, : harmonics + 1], len(present))
    return values - profiles.take(np.searchsorted(present, phases), axis=1)


def _standardized(values: Array) -> Array:
    centred = values - observed_median(values)[:, None]
    return ratio(centred, observed_mean(np.abs(centred))[:, None], np.nan).clip(-FARTHEST, FARTHEST)


def _proposals(values: Array, known: Sequence[Known]) -> Iterator[float]:
    """Yield the periods, in rows, that the highest peaks may be harmonics of."""
    from scipy.ndimage import median_filter

    def is_new(frequencies: Array, known: Sequence[Known]) -> Array:
        is_covered = [each.covers(frequencies, 1 / rows) for each in known]
        return ~np.any([frequencies * rows < LEAST_CYCLES, *is_covered], axis=0)

    steps, rows = zero_filled(np.diff(values)), values.shape[1]
    steps = ratio(steps, np.linalg.norm(steps, axis=1, keepdims=True))
    power = _power(steps, 2 * rows)
    background = median_filter(power, 4 * NEIGHBOURS + 1, mode="mirror")
    frequencies, heights = np.fft.rfftfreq(2 * rows), ratio(power, background)
    around = np.pad(power, 1)
    is_peak = (heights > LEAST_PEAK) & (power >= np.maximum(around[:-2], around[2:])) & is_new(frequencies, known)
    if not is_peak.any():
        return
    # The highest are those of the values, and not of their steps.
    peaks = frequencies[is_peak][np.argsort(-power[is_peak] / np.sin(np.pi * frequencies[is_peak]) ** 2)[:PEAKS]]
    fine = _power(steps, PADDING * rows)
    themselves = [each._replace(harmonics=1) for each in known]
    for peak in peaks:
        fundamentals = peak / np.arange(1, MOST_ORDER + 1)
        for order in 1 + np.flatnonzero(is_new(fundamentals, themselves)):
            yield _refined(fine, peak / order, 0.5 / rows / order)


def _power(steps: Array, length: int) -> Array:
    return sum((np.abs(np.fft.rfft(line, length)) ** 2 for line in steps), np.zeros(length // 2 + 1))


def _refined(power: Array, frequency: float, reach: float) -> float:
    """Find the period nearby whose harmonics have most power. A whole number of rows wins if it is nearly as good."""
    periods = np.r_[round(1 / frequency), 1 / np.linspace(frequency - reach, min(frequency + reach, 0.5), 201)]
    orders = np.arange(1, int(np.clip(0.5 / frequency, 1, HARMONICS[-1])) + 1)
    sums = np.interp(orders / periods[:, None], np.linspace(0, 0.5, len(power)), power) @ orders**-1.0
    return float(periods[0] if sums[0] > 0.9 * sums.max() else periods[sums.argmax()])


def _gain(values: Array, rest: Array, period: float) -> float:
    """Any period catches a little of a known cycle's edges. So it must show without those too, unless it rules."""
    gains = _held_out_gains(values, period)
    if rest is not values:
        gains = np.where(gains > RULING_GAIN, gains, np.minimum(gains, _held_out_gains(rest, period)))
    return float(gains.mean())


def _held_out_gains(values: Array, period: float) -> Array:
    """Series that lack the cycle count as 0, since their baselines will do without it."""
    detrended, split = _detrended(values, period), int(TRAINING_SHARE * values.shape[1])
    held_out, gains = detrended[:, split:], [np.zeros(len(values))]
    waves = _waves(values.shape[1], period, HARMONICS[-1])
    for harmonics in HARMONICS:
        errors = held_out - _fitted(detrended, waves[: 2 * harmonics], split)[:, split:]
        gains.append(1 - ratio(observed_mean(errors**2), observed_mean(held_out**2), 1.0))
    return np.max(gains, axis=0)


def _detrended(values: Array, period: float) -> Array:
    """Take out a moving mean over one cycle."""
    from scipy.ndimage import uniform_filter1d

    sums, counts = (uniform_filter1d(each, round(period)) for each in (zero_filled(values), 1.0 * ~np.isnan(values)))
    return values - ratio(sums, counts.round(9))


def _waves(rows: int, period: float, harmonics: int) -> Array:
    turn = np.exp(2j * np.pi * np.arange(rows) / period)
    return np.cumprod(np.broadcast_to(turn[:, None], (rows, min(harmonics, int(period / 2)))), axis=1).view(float).T


def _fitted(values: Array, waves: Array, split: int) -> Array:
    """Fit the waves to the rows before the split. Gaps count as 0, and the fit is scaled up for them."""
    known, training = waves[:, :split], values[:, :split]
    coefficients = np.linalg.solve(known @ known.T + 1e-3 * np.eye(len(waves)), known @ zero_filled(training).T)
    return ratio(coefficients, np.mean(~np.isnan(training), axis=1)).T @ waves
