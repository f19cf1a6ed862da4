"""Wild readings: values far outside a series' usual range that arrive abruptly and do not last."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries
from tsar_dask.core.sampling import hashed, lowest

SAMPLED_ROWS = 4096
LEAST_EVIDENCE = 20  # values that a series needs before any of them is doubted
LEAST_EVENTS = 3  # among those, in a sparse series, whose fences stand far out
TAIL_MARGIN = 3.0  # the fence stands this many (q99 − q90) beyond q99, so heavy tails get more room
JUMP_MARGIN = 3.0  # times the 98th percentile of steps
ABSURD = 50.0  # usual ranges beyond the usual range
# The most rows that a wild stretch can last: if it is over, if it runs to the edge, and if it does so on one value.
CLOSED_ROWS, OPEN_ROWS, STUCK_ROWS = 12, 3, 24
LASTING_ROWS = 100


class Timetable(NamedTuple):
    """When spikes may recur without being wild."""

    periods: Sequence[int]  # in rows
    days_of_month: Sequence[Array] = ()  # of each row, counted from the start and from the end


@dataclass(frozen=True)
class Fences(PerSeries):
    low: Array
    high: Array
    jump: Array  # the largest believable step between neighbouring readings

    @classmethod
    def none(cls, count: int) -> "Fences":
        return cls(np.full(count, -np.inf), np.full(count, np.inf), np.full(count, np.inf))

    @classmethod
    def learn(cls, values: Array, timetable: Timetable) -> "Fences":
        """Set fences around `values`, shaped (series, rows). Spikes that keep a timetable are let in."""
        from tsar_dask.core.baselines.block_loops import readings_and_steps  # forecasts do without numba

        sample, steps = pairs = np.empty((2, len(values), len(rows := _sampled_rows(values.shape[1]))))
        readings_and_steps(np.ascontiguousarray(values), rows, pairs)
        sample.sort(axis=1)
        (median,) = _quantiles(sample, [0.5])
        resting = sample == median[:, None]
        sparse = 2 * np.count_nonzero(resting, axis=1) > (readings := _counts(sample))

        # The range is that of the events in a sparse series, and it ignores zeros, which may be dropouts.
        _drop(sample, (sample == 0) | (resting & sparse[:, None]))
        q10, q90 = _quantiles(sample, [0.1, 0.9])
        reach = ABSURD * (np.fmax(q90, median) - np.fmin(q10, median))
        _drop(sample, (sample < (q10 - reach)[:, None]) | (sample > (q90 + reach)[:, None]))
        steps[steps > reach[:, None]] = np.nan
        steps.sort(axis=1)
        q01, q10, q90, q99 = _quantiles(sample, [0.01, 0.1, 0.9, 0.99])
        low = np.fmin(q01 - TAIL_MARGIN * (q10 - q01), median) - np.where(sparse, reach, 0)
        high = np.fmax(q99 + TAIL_MARGIN * (q99 - q90), median) + np.where(sparse, reach, 0)
        jump = JUMP_MARGIN * _quantiles(steps, [0.98])[0]
        jump = np.where(np.isnan(jump), high - low, jump)

        enough = np.where(sparse & (readings >= LEAST_EVIDENCE), LEAST_EVENTS, LEAST_EVIDENCE)
        known = (_counts(sample) >= enough) & (high > low)
        fences = cls(np.where(known, low, -np.inf), np.where(known, high, np.inf), np.where(known, jump, np.inf))
        return fences._admitting_recurrent(values, timetable)

    def absurd(self, values: Array) -> Array:
        """Mark the cells that no event explains, such as an overflow's 1e9."""
        return np.abs(values) > ABSURD * np.maximum(np.abs(self.low), np.abs(self.high))[:, None]

    def wild(self, values: Array, spared_rows: Array | None = None) -> tuple[Array, Array]:
        """Return the series and the row of each wild cell. Spared rows are marked for all series, or for each."""
        suspects = np.flatnonzero(
            (np.fmin.reduce(values, axis=1) < self.low) | (np.fmax.reduce(values, axis=1) > self.high)
        )
        if len(suspects) == 0:
            return suspects, suspects
        values, fences = values[suspects], self.take(suspects)
        outside = (values < fences.low[:, None]) | (values > fences.high[:, None])
        if spared_rows is not None:
            spared = spared_rows[suspects] if spared_rows.ndim > 1 else spared_rows
            outside = np.where(spared, fences.absurd(values), outside)
        # All observed cells of the suspects in one line, cut into stretches at each jump, fence and new series.
        observed = ~np.isnan(values)
        series, cells = suspects.repeat(np.count_nonzero(observed, axis=1)), np.flatnonzero(observed)
        line, outside, is_usual_now = values[observed], outside[observed], _usual_now(values, outside)[observed]
        edge = np.r_[True, series[1:] != series[:-1], True]
        jumps = np.r_[False, np.abs(np.diff(line)) > self.jump[series[1:]], False]
        cuts = np.flatnonzero(edge | jumps | np.r_[False, outside[1:] != outside[:-1], False])
        starts, stops = cuts[:-1], cuts[1:]

        lengths, owners = stops - starts, series[starts]
        least, most = np.minimum.reduceat(line, starts), np.maximum.reduceat(line, starts)
        stuck = (least == most) & (lengths > 1)
        open_ends = edge[starts].astype(int) + edge[stops]
        abrupt = (jumps | edge)[starts] & (jumps | edge)[stops] & (open_ends < 2)
        brief = np.where(open_ends, lengths <= np.where(stuck, STUCK_ROWS, OPEN_ROWS), stuck | (lengths <= CLOSED_ROWS))
        reach = ABSURD * (self.high - self.low)[owners]
        absurd = (least > self.high[owners] + reach) | (most < self.low[owners] - reach)
        wild = outside[starts] & ((abrupt & brief) | (absurd & (stuck | (lengths <= CLOSED_ROWS))))
        found = np.repeat(wild, lengths)
        if found.any():
            found &= ~_lasting(outside, edge, np.repeat(stuck, lengths)) & ~is_usual_now
        return series[found], cells[found] % values.shape[1]

    def _admitting_recurrent(self, values: Array, timetable: Timetable) -> "Fences":
        """Widen the fences of a series whose spikes keep a timetable."""
        series, rows = self.wild(values)
        low, high = self.low.copy(), self.high.copy()
        owners, starts = np.unique(series, return_index=True)
        for owner, spikes in zip(owners, np.split(rows, starts[1:]), strict=False):
            if len(spikes) < 3:
                continue
            for on_time in _recurrent(spikes, timetable):
                if 3 * len(on_time) >= len(spikes):
                    peaks, margin = values[owner, on_time], np.ptp(values[owner, on_time]) + self.jump[owner]
                    low[owner] = min(low[owner], peaks.min() - margin)
                    high[owner] = max(high[owner], peaks.max() + margin)
        return replace(self, low=low, high=high)


def _lasting(outside: Array, edge: Array, stuck: Array) -> Array:
    """Mark the runs outside the fences that go on and keep moving, as after a change of unit, however they jump."""
    cuts = np.flatnonzero(edge | np.r_[False, outside[1:] != outside[:-1], False])
    lengths, moving = np.diff(cuts), np.add.reduceat(~stuck, cuts[:-1], dtype=int)
    return np.repeat(moving > np.where(edge[cuts[1:]], 2 * OPEN_ROWS, LASTING_ROWS), lengths)


def _usual_now(values: Array, outside: Array) -> Array:
    """Mark the last rows, if new values outside the fences rule them. Zeros may lie between, as in lumpy demand."""
    marks, rows = np.zeros(values.shape, dtype=bool), np.arange(values.shape[1])
    some = np.flatnonzero(np.count_nonzero(outside, axis=1) > 2 * OPEN_ROWS)
    values, outside = values[some], outside[some]
    before = np.take_along_axis(values, np.roll(np.maximum.accumulate(outside * rows, axis=1), 1, axis=1), axis=1)
    votes = (outside & (values != before)) - 0.5 * (~outside & (np.abs(values) > 0))
    leads = np.cumsum(votes[:, ::-1], axis=1)[:, ::-1]
    marks[some] = (rows >= leads.argmax(axis=1)[:, None]) & (leads.max(axis=1) > 2 * OPEN_ROWS)[:, None]
    return marks


def _recurrent(spikes: Array, timetable: Timetable) -> Iterator[Array]:
    """Yield the rows of those spikes that each part of the timetable explains."""
    for period in timetable.periods:
        repeats = np.isin(spikes - period, spikes) & np.isin(spikes + period, spikes)
        yield spikes[repeats & ~np.isin(spikes + period // 2, spikes)]
    for days in timetable.days_of_month:
        day = np.bincount(days[spikes]).argmax()
        on_that_day = spikes[days[spikes] == day]
        months = np.count_nonzero(np.diff(on_that_day) > 1) + 1
        if months >= 3 and 2 * len(on_that_day) >= np.count_nonzero(days == day):
            yield on_that_day


@lru_cache(maxsize=4)
def _sampled_rows(total: int) -> Array:
    return lowest(hashed(np.arange(total - 1)), SAMPLED_ROWS)


def _drop(ordered: Array, cells: Array) -> None:
    """Turn cells into gaps, and sort the series that had any again."""
    changed = np.flatnonzero(cells.any(axis=1))
    ordered[changed] = np.sort(np.where(cells[changed], np.nan, ordered[changed]), axis=1)


def _counts(ordered: Array) -> Array:
    """Count the readings of sorted series, whose gaps stand last."""
    counts, series, length = np.zeros(len(ordered), dtype=int), np.arange(len(ordered)), ordered.shape[1]
    for step in 1 << np.arange(length.bit_length())[::-1]:  # by bisection
        tried = np.minimum(counts + step, length)
        counts = np.where(np.isnan(ordered[series, tried - 1]), counts, tried)
    return counts


def _quantiles(ordered: Array, shares: list[float]) -> Array:
    """Take each sorted series' quantiles, far faster than np.nanquantile; shaped (shares, series)."""
    last = np.maximum(_counts(ordered) - 1, 0)
    return ordered[np.arange(len(ordered)), np.round(np.outer(shares, last)).astype(int)]
