"""Times that a user names in a call or a command. They are read as the files of the store or the model are."""

import re
from collections.abc import Mapping
from datetime import date, datetime, tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import Grid, TimeLike, from_microseconds
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import Expected, ReadOptions
from tsar_dask.data.panel import Panel
from tsar_dask.data.tables.dates import MONTH
from tsar_dask.data.tables.times import parse_times
from tsar_dask.data.zones import TICK
from tsar_dask.errors import TsarError, listing

# What a time stands for, by the first of these spellings that it has.
LENGTHS = {
    r".*(\d:\d\d|[T ]\d\d$|T\d{4}|\d ?[ap]\.?m|\d{9}|^\d{5}[.,]\d).*": None,
    r"\d{4}": pd.DateOffset(years=1),
    r".*q.*": pd.DateOffset(months=3),
    r"\d{4}[- ]?w\d\d?": pd.DateOffset(weeks=1),
    rf"\d{{4}}[-/m]\d\d?|(19|20)\d{{4}}|\d\d?[-/]\d{{4}}|{MONTH}[- /,]*\d+": pd.DateOffset(months=1),
    r".*": pd.DateOffset(days=1),
}


class NamedTimes(NamedTuple):
    grid: Grid
    zone: tzinfo | None = None  # of times without one, if not the grid's
    habits: Mapping[str, Any] = {}

    @classmethod
    def of(cls, panel: Panel) -> "NamedTimes":
        return cls(panel.grid, panel.like.tz, panel.habits)

    def first_row_from(self, time: TimeLike) -> int:
        """Return the first row that is not before a time, on the grid or off it."""
        start = self._instants([time])
        return int(self.grid.floor(start)[0] + self.grid.off_grid(start)[0])

    def last_row_until(self, time: TimeLike) -> int:
        """Return the last row that is not after a time. A date stands for its whole day, and a month for all of it."""
        return int(self.grid.floor(self._instants([time], at_end=True))[0])

    def row_of(self, time: TimeLike, last: bool) -> int:
        """Return the row at a time, or the first or the `last` within a day or a month."""
        first_row, last_row = self.first_row_from(time), self.last_row_until(time)
        # A weekend lies between two business days, and a nightly job runs then too.
        if first_row > last_row and self.grid.kind != "business":
            raise self._off_grid(self._instants([time]))
        return last_row if last else first_row

    def rows_at(self, times: Any) -> Array:
        index = self._instants(times)
        if (off := self.grid.off_grid(index)).any():
            raise self._off_grid(index[off])
        return self.grid.floor(index)

    def _off_grid(self, times: pd.DatetimeIndex) -> TsarError:
        grid = self.grid
        nearest = grid.time(grid.floor(times[:1])[0])
        return TsarError(
            f"{listing(grid.labels(times))} lies off the model's grid of {grid}. Use a time on it, like {nearest}."
        )

    def _instants(self, times: Any, at_end: bool = False) -> pd.DatetimeIndex:
        grid = self.grid
        try:
            if grid.counting == "duration":
                return from_microseconds(pd.to_timedelta(list(times)).as_unit("us").asi8)
            if grid.counting:
                return from_microseconds(np.array([int(time) for time in times]))
            is_typed = getattr(times, "dtype", np.dtype(object)).kind == "M"
            index = pd.DatetimeIndex(times) if is_typed else _index_of([self._stamp(time) for time in times])
            length = self._length(times[0]) if at_end else None
            if length:
                index = index + length
            if index.tz is None and grid.zone:
                # A day starts at its first moment, also where clocks change at midnight.
                is_day = (index == index.normalize()).all()
                rules = {"ambiguous": np.ones(len(index), bool), "nonexistent": "shift_forward"} if is_day else {}
                index = index.tz_localize(self.zone or grid.zone, **rules)
        except Exception as error:  # pytz's errors share no base with pandas'
            example = grid.time(0) if grid.counting else "2024-03-01T12:00+01:00" if grid.zone else "2024-03-01"
            raise TsarError(f"That is not one clear time: {error}. Write it like {example}.") from None
        if index.hasnans or (index.tz is not None and grid.zone is None):
            raise TsarError(f"{listing(index)} cannot be used: the data's times are plain ones, without a zone.")
        return index.as_unit("us") - TICK if length else index

    def _stamp(self, time: TimeLike) -> pd.Timestamp:
        if isinstance(time, pd.Period):
            return time.to_timestamp()
        if not isinstance(time, str | int | np.integer) or re.match(r"\d{4}-\d\d-\d\d", str(time)):
            return pd.Timestamp(time)
        options = ReadOptions(timezone=self.grid.zone).expecting(Expected(habits=self.habits))
        try:
            clocks = parse_times(pa.array([str(time)]), options, Notes(), None)
        except TsarError:
            raise ValueError(f"{time!r} is no date, or may be more than one") from None
        if clocks.counting:
            raise ValueError(f"{time!r} is no date")
        (wall,), (offset,) = from_microseconds(clocks.wall), clocks.offsets
        return wall if np.isnan(offset) else (wall - pd.Timedelta(offset, "us")).tz_localize("UTC")

    def _length(self, time: TimeLike) -> pd.DateOffset | pd.Timedelta | None:
        if isinstance(time, pd.Period):
            return (time + 1).to_timestamp() - time.to_timestamp()
        if isinstance(time, datetime) or not isinstance(time, str | int | date | np.datetime64 | np.integer):
            return None
        text, usual = str(time).strip(), self.habits.get("time_numbers", "")
        if re.fullmatch(r"\d{4}[-/]?\d\d?", text) and usual.endswith(("weeks", "quarters")):
            return pd.DateOffset(weeks=1) if usual.endswith("weeks") else pd.DateOffset(months=3)
        return next(length for spelling, length in LENGTHS.items() if re.fullmatch(spelling, text, re.IGNORECASE))


def _index_of(stamps: list[pd.Timestamp]) -> pd.DatetimeIndex:
    """Keep microseconds, since pandas 2 would choose nanoseconds, which end in 2262."""
    zones = [stamp.tz for stamp in stamps if stamp.tz]
    if 0 < len(zones) < len(stamps):
        raise ValueError("only some of the times have a zone")
    return pd.DatetimeIndex(stamps, dtype=pd.DatetimeTZDtype("us", zones[0]) if zones else "M8[us]")
