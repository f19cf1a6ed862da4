"""Which periods the readings cover whole. The sum of a part would pass for a low period."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from itertools import takewhile

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import DAY, microseconds
from tsar_dask.data.panel import as_text
from tsar_dask.data.steps import period_starts
from tsar_dask.data.tables.absent import ask_about_absent
from tsar_dask.data.tables.placing import Placed
from tsar_dask.data.tables.rhythm import Rhythm, rhythm_of
from tsar_dask.data.zones import near_clock_change, wall_clock

SAMPLED_SERIES, SAMPLED_CELLS = 200, 1 << 19
COUNTED_PERIODS, COUNTED_CELLS = 64, 1 << 24
LEAST_PERIODS = 3  # from which a series shows how many readings it usually has
MOSTLY, LEAST_OPEN_DAYS = 0.7, 20
ROUGHLY = 0.07  # by which a series' share of a month varies with the weekdays, and a jittering one's count
LEAST_SHARES = {"sum": 1.0, "mean": 0.5, "min": 0.5, "max": 0.5}  # of its usual readings, for a period to count
# A period of events counts as whole if no more would usually fall outside the data's span: a number, and a share.
UNSEEN_EVENTS, FEW_EVENTS, UNSEEN_SHARE_OF_DAY, UNSEEN_SHARE = 7, 2, 0.3, 0.15


class Periods:
    """From `open_row` on, `placed` has all of a store's readings so far. It is None without a store."""

    def __init__(self, placed: Placed, names: pd.Index, open_row: int | None, own_rows: range) -> None:
        self._placed, self._names, self._rule = placed, names, placed.options.resample
        self._is_summed = self._rule == "sum" or (not self._rule and placed.options.duplicates == "sum")
        valued = np.zeros(len(placed.times), dtype=bool)
        for records in placed.readings(placed.cells.spool):
            valued[records["stamp"]] = True
        self.last_row = int(placed.rows[valued].max(initial=placed.first_row))
        self._is_raw = valued & ~np.isin(placed.rows, self._merged_rows())
        self._times, self._rows = placed.times[self._is_raw], placed.rows[self._is_raw]
        self.rhythm = self._rhythm()
        self.counts_each_line = self.rhythm.are_events and self._is_summed
        self.cut_rows = self._cut_rows(open_row, own_rows)

    def is_partial(self, rows: Array, series: Array, counts: Array, steps: Array) -> Array:
        """Mark the periods in which a series lacks too many of its regular readings.

        `steps` has the shortest and the longest time between two of a period's readings, since a meter's may change.
        """
        if not (self._is_counted and len(self._rows) and self.rhythm.cadence):
            return np.zeros(len(rows), dtype=bool)
        due = self._due_counts.take(rows - self._placed.first_row)
        shortest, longest = steps / round(self.rhythm.cadence.step_days * DAY)
        is_finer = self.rhythm.is_exact & (shortest <= 0.5) & (counts > due)
        least = self._least_counts(due / np.where(is_finer, shortest, 1), self._shares.take(series))
        is_coarser = (shortest == longest) & (counts > LEAST_PERIODS) & (counts * shortest >= due)
        return (counts < least * LEAST_SHARES[str(self._rule)]) & ~is_coarser

    @property
    def _is_counted(self) -> bool:
        """With `absent="zero"`, no reading is lacking from a sum."""
        are_zeros = self._placed.options.absent == "zero" and self._rule == "sum"
        return self.rhythm.cadence is not None and self._rule in LEAST_SHARES and not are_zeros

    def _merged_rows(self) -> Array:
        """Find the rows that are whole periods already: a store's of this step, or totals where finer ones were."""
        placed, habit = self._placed, self._placed.options.habit("rhythm") or {}
        own_times = placed.times[: placed.cells.stamps.count]
        if (
            habit.get("cadence")
            and len(own_times.unique()) > 1
            and not placed.grid.off_grid(own_times.ceil("ms")).any()
        ):
            return np.setdiff1d(placed.rows[: len(own_times)], placed.rows[len(own_times) :])
        starts = ((self._placed.grid.row_of(grid), count) for grid, count in self._placed.cells.stores)
        return np.concatenate([[], *(start + np.arange(count) for start, count in starts if start is not None)])

    def _rhythm(self) -> Rhythm:
        placed = self._placed
        if habit := placed.options.habit("rhythm"):
            return Rhythm.from_habit(habit)
        self.rhythm, is_sure = rhythm_of(self._sample(), placed.times, self._is_summed and not placed.options.absent)
        if self._rule and self.rhythm.are_events:
            self.rhythm = replace(self.rhythm, closed_days=self._closed_days(), margins=self._margins())
        if self._is_counted:
            self.rhythm = self._with_shares()
        if is_sure:
            placed.notes.habits["rhythm"] = self.rhythm.as_habit()
        return self.rhythm

    def _sample(self) -> pd.DataFrame:
        """Take all readings of some series, or their earliest."""
        placed, count = self._placed, len(self._names)
        each = max(placed.cells.spool.count // count, 1)
        picks = np.random.default_rng(0).permutation(count)[: np.clip(SAMPLED_CELLS // each, 8, SAMPLED_SERIES)]
        is_picked = np.isin(np.arange(count), picks)
        is_early = self._is_raw & (placed.times.argsort().argsort() <= len(placed.times) * SAMPLED_CELLS / (8 * each))
        pieces = placed.readings(placed.cells.spool)
        return pd.DataFrame(np.concatenate([p[is_picked[p["series"]] & is_early[p["stamp"]]] for p in pieces]))

    @cached_property
    def _starts(self) -> pd.DatetimeIndex:
        """Those of each period from the first, and the end of the last."""
        return period_starts(self._placed.grid, np.arange(self._placed.first_row, self._placed.last_row + 2))

    @cached_property
    def _due(self) -> pd.DatetimeIndex:
        due = self.rhythm.due(self._starts[:1], self._starts[-1:])
        if due.tz is None:  # local times without a zone skip an hour in spring
            due = due[~(near_clock_change(due) & (due.hour > 0) & ~due.isin(self._times))]
        return due

    @cached_property
    def _due_counts(self) -> Array:
        counts = np.diff(self._due.searchsorted(self._starts))
        return counts * np.isin(np.arange(len(counts)) + self._placed.first_row, self._rows)

    def _least_counts(self, due: Array, shares: Array) -> Array:
        is_rough = (not self.rhythm.is_exact) | ((shares < 1) & (self._placed.grid.step_days > 7))
        return np.floor(due * shares * (1 - ROUGHLY * is_rough) + 1e-6)

    @cached_property
    def _shares(self) -> Array:
        own = pd.Series(self.rhythm.shares, dtype=float)
        return own.reindex(as_text(self._names), fill_value=self.rhythm.share).to_numpy()

    def _with_shares(self) -> Rhythm:
        """Learn which series steadily have fewer readings, as an hourly meter among quarter-hourly ones has."""
        placed, count = self._placed, len(self._names)
        inner = np.unique(self._rows)[1:-1]
        inner = inner[self._due_counts[inner - placed.first_row] > 0]
        if len(inner) < LEAST_PERIODS:
            return self.rhythm
        inner = np.random.default_rng(0).permutation(inner)[: np.clip(COUNTED_CELLS // count, 8, COUNTED_PERIODS)]
        counts, due = self._counts_in(inner), self._due_counts[inner - placed.first_row]
        has_readings = counts > 0
        middles = pd.DataFrame(np.where(has_readings, counts / due, np.nan)).median(axis=1).fillna(1).to_numpy()
        middles = middles.clip(max=1)[:, None]
        least = self._least_counts(due, middles)
        is_usual = (counts >= least) & (counts <= np.ceil(2 * due * middles - least))
        is_steady = is_usual.sum(axis=1) >= np.maximum(MOSTLY * has_readings.sum(axis=1), LEAST_PERIODS)
        shares = np.where(is_steady, middles[:, 0], 1.0)
        partial = has_readings & (counts < self._least_counts(due, shares[:, None]))
        partial &= due % np.maximum(counts, 1) > 0  # or else they may have a longer step
        if self._rule == "sum" and not placed.options.absent and 2 * partial.sum() > has_readings.sum():
            ask_about_absent(
                f"The readings come every {self.rhythm.cadence}, but most periods of {placed.grid} lack some. Those",
                as_zeros="sums of what there is",
                as_gaps="gaps",
            )
        commonest = Counter(shares.tolist()).most_common(1)[0][0]
        others = np.flatnonzero(shares != commonest)
        by_name = dict(zip(as_text(self._names[others]), shares[others].tolist(), strict=True))
        return replace(self.rhythm, share=commonest, shares=by_name)

    def _counts_in(self, rows: Array) -> Array:
        """Count readings; shaped (series, rows)."""
        counts, places = (
            np.zeros((len(self._names), len(rows)), np.int32),
            pd.Index(rows).get_indexer(self._placed.rows),
        )
        for records in self._placed.readings(self._placed.cells.spool):
            records = records[places[records["stamp"]] >= 0]
            np.add.at(counts, (records["series"], places[records["stamp"]]), 1)
        return counts

    def _distances(self, times: pd.DatetimeIndex, rows: Array) -> tuple[Array, Array]:
        """Return how far times lie from the start and from the end of their periods, by the clock."""
        zone, places = self._placed.grid.zone, rows - self._placed.first_row
        clock, starts = (microseconds(wall_clock(each, zone)) for each in (times, self._starts))
        return clock - starts[places], starts[places + 1] - clock

    def _closed_days(self) -> list[int]:
        days = self._times.normalize().unique()
        return sorted(set(range(7)) - set(days.day_of_week)) if len(days) >= LEAST_OPEN_DAYS else []

    def _margins(self) -> list[int] | None:
        """Learn how early and how late in a period events usually come. In periods of many days, only dates count."""
        is_long = self._placed.grid.step_days > 1
        is_inner = (self._rows > self._rows.min()) & (self._rows < self._rows.max())
        times, rows = self._times[is_inner], self._rows[is_inner]
        times = wall_clock(times, self._placed.grid.zone).normalize() if is_long else times
        times, rows = times[is_first := ~times.duplicated()], rows[is_first]
        if not (count := len(np.unique(rows))):
            return None
        # Where nearly each date has events, one that lacks them has not come yet.
        fill = len(times) / (count * self._placed.grid.step_days) if is_long else 0
        most = max((UNSEEN_SHARE if is_long else UNSEEN_SHARE_OF_DAY) * len(times) / count, FEW_EVENTS)
        unseen = max(min(UNSEEN_EVENTS * (1 - fill) ** 2, most), 0.5)
        rank = min(int(unseen * count), len(times) - 1)
        opening, closing = (int(np.sort(each)[rank]) for each in self._distances(times, rows))
        return [opening + is_long * (DAY - 1), closing]

    def _cut_rows(self, open_row: int | None, own_rows: range) -> list[int]:
        """Find the periods that the data's first or last time cuts through."""
        if not len(self._rows) or self._rule in (None, "nearest"):
            return []
        starts, ends = {int(self._rows.min())}, {int(self._rows.max())}
        if open_row is not None:
            starts = {row for row in (0, own_rows[0]) if row == 0 or row < open_row}
            ends |= {row for row in own_rows[-1:] if row < open_row}
        if self._is_counted and self._rule == "sum":  # whose counts tell
            starts, ends = set(), {self.last_row} & ends
        cut = {row for row in starts if self._rule != "last" and self._is_cut(row, at_end=False)}
        return sorted(cut | {row for row in ends if self._rule != "first" and self._is_cut(row, at_end=True)})

    def _is_cut(self, row: int, at_end: bool) -> bool:
        if not len(times := self._times[self._rows == row]):
            return False
        distance = self._distances(times, np.full(len(times), row))[at_end].min()
        if (cadence := self.rhythm.cadence) is None:
            edge, onward = (times.max(), 1) if at_end else (times.min(), -1)
            closed = takewhile(self.rhythm.closed_days.__contains__, (edge.day_of_week + onward * np.arange(1, 7)) % 7)
            distance -= DAY * len(list(closed)) * (self._placed.grid.step_days > 1)
            return distance > (self.rhythm.margins or self._plain_margins)[at_end]
        place = row - self._placed.first_row
        due = self._due[slice(*self._due.searchsorted(self._starts[place : place + 2]))]
        slack = cadence.step_days * DAY * (0.5 if self.rhythm.is_exact else 1.5)
        return len(due) > 0 and distance > self._distances(due, np.full(len(due), row))[at_end].min() + slack

    @property
    def _plain_margins(self) -> list[float]:
        """Without whole periods to learn from, a day counts as whole, and a longer one needs its first and last day."""
        return [DAY - 1, DAY] if self._placed.grid.step_days > 1 else [np.inf, np.inf]
