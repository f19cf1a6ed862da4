"""Regular time grids: the mapping between times and row numbers, in both directions and without end."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any, Literal

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.zones import wall_clock

DAY = 86_400_000_000  # in microseconds, the unit of all integer times here
YEAR_DAYS = 365.25

TimeLike = str | int | date | timedelta | np.datetime64 | pd.Period
Kind = Literal[
    "elapsed",
    "clock",
    "business",
    "month",
    "month end",
    "business month start",
    "business month end",
    "1st and 15th",
    "1st and 16th",
    "15th and last",
]
Counting = Literal["integer", "duration"]
MONTH_KINDS: tuple[Kind, ...] = ("month end", "month", "business month start", "business month end")
# The two days of each month, counted from its first; −1 is the last.
HALF_MONTHS: dict[Kind, tuple[int, int]] = {"1st and 15th": (0, 14), "1st and 16th": (0, 15), "15th and last": (14, -1)}


def microseconds(times: pd.DatetimeIndex) -> Array:
    return times.as_unit("us").asi8


def from_microseconds(counts: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.asarray(counts, dtype=np.int64).view("M8[us]"))


@dataclass(frozen=True)
class Grid:
    """Row r lies `origin + r × step` units after 1970 began.

    The unit is the microsecond for "elapsed" time and for the wall "clock", else the business day or the month.
    """

    kind: Kind
    origin: int
    step: int
    zone: str | None = None
    offset: int = 0  # microseconds into the business day, or into the month
    counting: Counting | None = None  # where times are no dates. An integer is held as that many microseconds

    @classmethod
    def through(cls, time: pd.DatetimeIndex, kind: Kind, step: int, zone: str | None) -> "Grid":
        """Return the grid of this kind and step whose row 0 lies in the same unit as the one time given."""
        grid = cls(kind, 0, step, zone)
        count = grid.counts(time)
        origin = int(grid.units(count)[0])
        return replace(grid, origin=origin, offset=int(count[0] - grid._starts(np.array([origin]))[0]))

    def times(self, rows: Array) -> pd.DatetimeIndex:
        times = from_microseconds(self._counts_at(np.asarray(rows, dtype=np.int64)))
        if self.zone is None:
            return times
        if self.kind == "elapsed":
            return times.tz_localize("UTC").tz_convert(self.zone)
        return times.tz_localize(self.zone, ambiguous=np.ones(len(times), dtype=bool), nonexistent="shift_forward")

    def labels(self, times: pd.DatetimeIndex) -> pd.Index:
        """Return times as users know them."""
        if self.counting is None:
            return times
        return pd.Index(microseconds(times).view("m8[us]") if self.counting == "duration" else microseconds(times))

    def time(self, row: int) -> Any:
        return self.labels(self.times(np.array([row])))[0]

    def floor(self, times: pd.DatetimeIndex) -> Array:
        """Return the last row at or before each time."""
        counts = self.counts(times)
        rows = (self.units(counts) - self.origin) // self.step
        return rows - (self._counts_at(rows) > counts)

    def off_grid(self, times: pd.DatetimeIndex) -> Array:
        if self.kind == "elapsed":
            return (microseconds(times) - self.origin) % self.step != 0
        return microseconds(self.times(self.floor(times))) != microseconds(times)

    def from_row(self, row: int) -> "Grid":
        return replace(self, origin=self.origin + int(row) * self.step)

    def row_of(self, other: "Grid") -> int | None:
        """Return the row at which another grid starts, or None if its rows are not this one's."""
        if replace(other, origin=self.origin) == self and (other.origin - self.origin) % self.step == 0:
            return (other.origin - self.origin) // self.step
        times = other.times(np.arange(2))
        first, second = self.floor(times).tolist()
        same = second - first == 1 and (other.zone is None) == (self.zone is None) and not self.off_grid(times).any()
        return first if same else None

    def counts(self, times: pd.DatetimeIndex) -> Array:
        """Count microseconds since 1970 on this grid's clock."""
        return microseconds(times if self.kind == "elapsed" else wall_clock(times, self.zone))

    def units(self, counts: Array) -> Array:
        if self.kind == "business":
            return np.busday_count("1970-01-01", (counts // DAY).astype("M8[D]"))
        if self.kind in HALF_MONTHS:
            firsts = 2 * counts.view("M8[us]").astype("M8[M]").astype(np.int64)
            return firsts - 1 + (counts >= self._starts(firsts)) + (counts >= self._starts(firsts + 1))
        if self.kind in MONTH_KINDS:
            return counts.view("M8[us]").astype("M8[M]").astype(np.int64)
        return counts

    @property
    def step_days(self) -> float:
        """The average length of a step."""
        unit = 7 / 5 if self.kind == "business" else YEAR_DAYS / 12 if self.kind in MONTH_KINDS else 1 / DAY
        return self.step * (YEAR_DAYS / 24 if self.kind in HALF_MONTHS else unit)

    @property
    def day_rows(self) -> int:
        """The rows of a day; 1 at a coarser step, and where times are no dates."""
        return 1 if self.counting else max(round(1 / self.step_days), 1)

    @property
    def season_rows(self) -> list[int]:
        """The day, the week and the year, where they are a whole number of rows above one."""
        if self.counting == "integer":
            return []
        rows = [days / self.step_days for days in (1, 7, YEAR_DAYS)]
        whole = [round(count) for count in rows if count > 1.5 and abs(count - round(count)) < 1e-6]
        return whole or ([round(rows[-1])] if rows[-1] > 1.5 and self.step_days >= 7 else [])

    def __str__(self) -> str:
        if self.kind in HALF_MONTHS:
            return f"half a month, on the {self.kind}"
        count, unit = self.step, {"business": "business day"}.get(self.kind, str(self.kind))
        if self.counting == "integer":
            unit = "step"
        elif self.kind in ("elapsed", "clock"):
            sizes = {"day": DAY, "hour": DAY // 24, "minute": 60_000_000, "second": 1_000_000, "microsecond": 1}
            count, unit = next((count // size, name) for name, size in sizes.items() if count % size == 0)
        return f"{count} {unit}{'s' * (count != 1)}"

    @property
    def step_name(self) -> str:
        """The step as the reading option spells it."""
        if self.counting == "integer":
            return str(self.step)
        if self.kind in ("elapsed", "clock"):
            sizes = {"D": DAY, "h": DAY // 24, "min": 60_000_000, "s": 1_000_000, "us": 1}
            return next(f"{self.step // size}{name}" for name, size in sizes.items() if self.step % size == 0)
        names = {"business": "B", "month end": "ME", "1st and 15th": "SMS", "15th and last": "SME"}
        return f"{self.step}{names.get(self.kind, 'MS')}"

    def _counts_at(self, rows: Array) -> Array:
        units = self.origin + rows * self.step
        counts = self._starts(units) + self.offset
        if self.kind == "month":  # a grid on the 30th falls on the last day of February
            return np.minimum(counts, self._starts(units + 1) - DAY + self.offset % DAY)
        return counts

    def _starts(self, units: Array) -> Array:
        if self.kind in ("elapsed", "clock"):
            return units
        if self.kind == "business":
            days = np.busday_offset(np.datetime64("1970-01-01"), units)
        elif self.kind in HALF_MONTHS:
            day = np.take(HALF_MONTHS[self.kind], units % 2)
            days = (units // 2 + (day < 0)).astype("M8[M]").astype("M8[D]") + day
        else:
            at_end = self.kind.endswith("end")
            days = (units + at_end).astype("M8[M]").astype("M8[D]") - np.timedelta64(int(at_end), "D")
            if self.kind.startswith("business"):
                days = np.busday_offset(days, 0, roll="backward" if at_end else "forward")
        return days.astype(np.int64) * DAY


def as_written(time: object) -> str:
    """Spell a time so that `NamedTimes` reads it back."""
    return time.isoformat() if isinstance(time, pd.Timestamp) else str(time)
