"""When the clocks change, people follow them and the sun does not. Values are shaped (series, rows)."""

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio, zero_filled
from tsar_dask.core.support.cycles import GAP, WEEKDAYS, Clock

CHANGE_DAYS, MOST_CHANGES = 14, 4  # that are compared on each side of a change
SUN_MISFIT, WALL_MISFIT = 2.0, 1.3  # of one clock over the other's, from which the other holds
SHAPE_WEEKS = 8
FIRST_HARMONIC, THREE_HARMONICS = 0.6, 0.97  # the least shares of a daily profile that the sun drives
PEAK_HOURS = (9, 17)
WEEKEND_SCORE = 3.0  # in standard errors


def follows_sun(values: Array, clock: Clock) -> Array:
    """Judge by the changes that the rows hold. Without such evidence, the sun's series are those of its shape."""
    if clock.summer is None:
        return np.zeros(len(values), bool)
    day = clock.summer.day_rows
    wall = (clock.rows + clock.summer.first_phase + clock.summer.ahead) % (WEEKDAYS * day)
    solar = wall - clock.summer.ahead
    on_wall, on_sun = np.zeros((2, len(values)))
    for change in 1 + np.flatnonzero(np.diff(clock.summer.ahead))[-MOST_CHANGES:]:
        sides = (slice(max(change - CHANGE_DAYS * day, 0), change), slice(change, change + CHANGE_DAYS * day))
        for misfit, phases in ((on_wall, wall), (on_sun, solar)):
            before, after = (_shape(values[:, side], phases[side], day) for side in sides)
            misfit += zero_filled(np.square(before - after).sum(axis=1))
    recent = slice(-SHAPE_WEEKS * WEEKDAYS * day, None)
    looks_solar = _has_solar_shape(values[:, recent], solar[recent], day) & (on_sun <= WALL_MISFIT * on_wall)
    return looks_solar | (on_wall > SUN_MISFIT * on_sun + 1e-9)


def to_wall_clock(states: Array, is_solar: Array, clock: Clock) -> Array:
    """Move the solar series' states, in place, to the rows whose wall time is their standard time."""
    if clock.summer and is_solar.any():
        sources = np.arange(states.shape[1]) + clock.summer.ahead
        inside = sources.clip(0, states.shape[1] - 1)
        states[is_solar] = np.where(sources == inside, states[is_solar].take(inside, axis=1), GAP)
    return states


def from_wall_clock(marks: Array, is_solar: Array, clock: Clock) -> Array:
    """Move what was found there back, in place."""
    if clock.summer and is_solar.any():
        marks[is_solar] = marks[is_solar].take(np.arange(marks.shape[1]) - clock.summer.ahead, axis=1, mode="clip")
    return marks


def _by_day(values: Array, phases: Array, day: int) -> Array:
    """Shaped (series, days, rows of a day)."""
    days = np.cumsum(np.diff(phases % day, prepend=0) < -day // 2)
    table = np.full((len(values), days[-1] + 1, day), np.nan)
    table[:, days, phases % day] = np.where(np.isfinite(values), values, np.nan)
    return table


def _shape(values: Array, phases: Array, day: int) -> Array:
    """Return the daily profile, around 0 and of length 1; NaN without three days' readings."""
    table = _by_day(values, phases, day)
    profiles = observed_mean((table - observed_mean(table)[..., None]).swapaxes(1, 2))
    is_known = np.count_nonzero(~np.isnan(table), axis=1).max(axis=1, keepdims=True) >= 3
    return ratio(profiles, np.linalg.norm(profiles, axis=1, keepdims=True) * is_known, np.nan)


def _has_solar_shape(values: Array, phases: Array, day: int) -> Array:
    """That is one smooth hump by day, which weekends have too."""
    shapes = zero_filled(_shape(values, phases, day))
    shares = 2 * np.abs(np.fft.rfft(shapes)[:, 1:4]) ** 2 / day
    peaks = shapes.argmax(axis=1) * 24 / day
    is_hump = (shares[:, 0] > FIRST_HARMONIC) & (shares.sum(axis=1) > THREE_HARMONICS)

    table = _by_day(values, phases, day)
    means = np.where(np.isnan(table).any(axis=2), np.nan, observed_mean(table))
    is_weekend = (phases[0] // day + np.arange(means.shape[1])) % WEEKDAYS >= 5
    sides = (means[:, is_weekend], means[:, ~is_weekend])
    squares = (observed_mean((each - observed_mean(each)[:, None]) ** 2) for each in sides)
    variance = sum(ratio(square, np.isfinite(each).sum(axis=1)) for square, each in zip(squares, sides, strict=True))
    rests = np.abs(observed_mean(sides[0]) - observed_mean(sides[1])) > WEEKEND_SCORE * np.sqrt(variance) + 1e-9
    return is_hump & (peaks >= PEAK_HOURS[0]) & (peaks < PEAK_HOURS[1]) & ~rests
