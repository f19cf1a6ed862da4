"""Wild readings: values far outside a series' usual range that arrive abruptly and do not last."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries
from tsar_dask.core.sampling import hashed, lowest

SAMPLED_ROWS = 4096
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
        from tsar_dask.core.baselines.fence_loops import fences_of  # forecasts do without numba

        values, rows = np.ascontiguousarray(values), _sampled_rows(values.shape[1])
        ordered = values[:, :-1].copy() if len(rows) == values.shape[1] - 1 else values.take(rows, axis=1)
        ordered.sort(axis=1)
        fences = cls(*fences_of(values, rows, ordered, ABSURD))
        return fences._admitting_recurrent(values, timetable)

    def absurd(self, values: Array) -> Array:
        """Mark the cells that no event explains, such as an overflow's 1e9."""
        return np.abs(values) > ABSURD * np.maximum(np.abs(self.low), np.abs(self.high))[:, None]

    def wild(self, values: Array, spared_rows: Array | None = None) -> tuple[Array, Array]:
        """Return the series and the row of each wild cell. Spared rows are marked for all series, or for each."""
        suspects = self._suspects(values)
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

    def _suspects(self, values: Array) -> Array:
        """Find the series that pass a fence, and have room for a jump or lie absurdly far out."""
        least, most = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        beyond = np.fmax(self.low - least, most - self.high)
        may_be_wild = (most - least > self.jump) | (beyond > ABSURD * (self.high - self.low))
        return np.flatnonzero((beyond > 0) & may_be_wild)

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
