"""The calendar behind the baselines: which regressors exist, and their values at any time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, starmap
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines.design import Design
from tsar_dask.core.baselines.outliers import Timetable
from tsar_dask.core.support.cycles import WEEKDAYS, Clock, Cycle
from tsar_dask.data.grid import DAY, HALF_MONTHS, MONTH_KINDS, YEAR_DAYS, Grid, microseconds
from tsar_dask.data.holidays import Holidays, holiday_names, is_holiday
from tsar_dask.data.zones import wall_clock

BUILT_IN_TERMS = ("trend", "daily", "weekly", "annual", "daily_annual", "holiday", "each_holiday", "day_of_month")
EVENT_TERMS = ("holiday", "each_holiday", "day_of_month")
# From the first and the last day, which most often stand out, to all of them.
MONTH_DAYS = (
    1,
    -1,
    2,
    -2,
    15,
    3,
    -3,
    16,
    14,
    25,
    20,
    10,
    5,
    4,
    6,
    7,
    8,
    9,
    11,
    12,
    13,
    17,
    18,
    19,
    21,
    22,
    23,
    24,
    26,
    27,
)
MOST_NAMED_HOLIDAYS = 24
HOLIDAY_COUNTS = (1, 2, 3, 5)
OWN_PERIOD_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12)
PERIOD_DAYS = {"daily": 1.0, "weekly": 7.0, "annual": YEAR_DAYS}
MOST_HARMONICS = {"annual": 51}  # the next would be the week's own
MOST_DAY_PHASES = 288  # opening hours change on the five minutes
YEAR_PHASES = 12 * 31  # so that a date keeps its phase in a leap year
EPOCH_WEEKDAY = 3
MODULATING_HARMONICS = 2  # annual ones, which change the day's shape in the term "daily_annual"


@dataclass(frozen=True)
class Seasons:
    """Each term of a harmonic baseline has a count, and a higher count only adds columns to those of a lower."""

    grid: Grid
    rows: int  # that were fitted; the trend runs from 0 to 1 over them
    zone: str | None  # whose wall clock the seasons follow; None for elapsed time
    periods: dict[str, float] = field(default_factory=dict)  # the user's own, in days
    holidays: Holidays | None = None
    cells: str | None = None  # "month" or "week" for the non-parametric baseline
    counts: dict[str, int] = field(default_factory=dict)  # the highest of each term, in the design's order
    seasonal_scale: bool = False  # whether the size of the residuals follows the seasons
    named_holidays: list[str] | None = None  # those that recur in the fitted rows; None where holidays are screened

    def with_named_holidays(self) -> "Seasons":
        """Give each holiday that recurs a column of its own, and spare all holidays from screening."""
        if not self.has_holiday_rows:
            return self
        wall = self.wall(np.arange(self.rows)).normalize().unique()
        names = Counter(holiday_names(wall, self.holidays or []))
        recurring = [name for name, days in names.most_common() if name and days > 1]
        return replace(self, named_holidays=recurring[:MOST_NAMED_HOLIDAYS])

    @property
    def has_holiday_rows(self) -> bool:
        """Whether whole rows are holidays. At a longer step only effects count them."""
        return bool(self.holidays) and self.grid.step_days < 7

    @property
    def recent_rows(self) -> int:
        """The rows that show a series' seasons: eight weeks, or at a daily or longer step three years."""
        return min(round((56 if self.grid.step_days < 1 else 3 * YEAR_DAYS) / self.grid.step_days), 3000)

    @property
    def timetable(self) -> Timetable:
        by_month = (
            np.abs(self._days_of_month(self.wall(np.arange(self.rows)))) if self.counts.get("day_of_month") else ()
        )
        return Timetable(self.grid.season_rows, list(by_month))

    @property
    def cycles(self) -> tuple[Cycle, ...]:
        """Those that opening hours may follow: the week, and the year once it has come round."""
        days = self.grid.step_days
        if self.grid.counting == "integer":
            return ()
        week = Cycle("week", WEEKDAYS * int(np.clip(1 / days + 1e-9, 1, MOST_DAY_PHASES)))
        year = Cycle("year", YEAR_PHASES if days < 2 else min(round(YEAR_DAYS / days), 52))
        return (week,) * (days < WEEKDAYS) + (year,) * (self.rows * days > YEAR_DAYS and year.phases > 1)

    def period(self, term: str) -> float:
        """Return the days that it takes to see a term, which for most is its period; 0 if it has none."""
        return (PERIOD_DAYS | {"daily_annual": YEAR_DAYS, "day_of_month": 3 * YEAR_DAYS / 12} | self.periods).get(
            term, 0.0
        )

    def limit(self, term: str) -> int:
        """Return the highest count of a term. Harmonics stay below the step's Nyquist limit."""
        if term == "trend":
            return 1
        if term == "holiday":  # a change of level, then changes of the day's shape
            return 1 + self.limit("daily")
        if term == "each_holiday":
            return int(bool(self.named_holidays))
        if term == "day_of_month":
            return len(MONTH_DAYS) * (self.grid.step_days < 2)
        if term == "daily_annual":
            return self.limit("daily")
        below_nyquist = max(ceil(self.period(term) / self.grid.step_days / 2 - 1e-9) - 1, 0)
        return min(below_nyquist, MOST_HARMONICS.get(term, below_nyquist))

    def width(self, term: str, count: int) -> int:
        """Return the columns that a term takes at this count."""
        widths = {"trend": count, "holiday": max(2 * count - 1, 0), "daily_annual": 4 * MODULATING_HARMONICS * count}
        widths |= {"each_holiday": count * len(self.named_holidays or ()), "day_of_month": count}
        return widths.get(term, 2 * len(_orders(term, count)))

    @property
    def requested_counts(self) -> dict[str, Sequence[int]]:
        """The counts to try for the terms that the user has added, under any method."""
        counts: dict[str, Sequence[int]] = dict.fromkeys(self.periods, OWN_PERIOD_COUNTS)
        return counts | ({"holiday": HOLIDAY_COUNTS} if self.has_holiday_rows else {})

    @property
    def ridge_weights(self) -> Array:
        """The share of a ridge that each column bears. The trend's is t / T, but the penalty is on that of t."""
        weights = np.ones(1 + sum(self.width(term, count) for term, count in self.counts.items()))
        weights[0] = 0
        if self.counts["trend"]:
            weights[1] /= self.rows**2
        return weights

    @property
    def cell_axes(self) -> dict[str, int]:
        """The axes of the non-parametric baseline that this step can tell apart, and their lengths."""
        days = self.grid.step_days
        axes = {"hour": min(24, round(1 / days)), "weekday": 7 if days < 7 else 1}
        axes["year"] = 52 if self.cells == "week" and days <= 7 else 12
        return {axis: length for axis, length in axes.items() if length > 1}

    def cell_numbers(self, rows: Array) -> Array:
        wall, axes = self.wall(rows), self.cell_axes
        # A holiday has no cells of its own, and counts as a Sunday.
        weekday = np.where(is_holiday(wall, self.holidays or []), 6, wall.day_of_week)
        year = wall.month - 1 if axes["year"] == 12 else np.minimum((wall.day_of_year - 1) // 7, 51)
        places = {"hour": wall.hour * axes.get("hour", 1) // 24, "weekday": weekday, "year": year}
        return np.ravel_multi_index([np.asarray(places[axis]) for axis in axes], tuple(axes.values()))

    def design(self, rows: Array) -> Design:
        wall = self.wall(rows)
        days = self._days(wall)
        mean = self._cell_design(rows) if self.cells else self._harmonic_design(rows, wall, days)
        spared = None if self.named_holidays is None else is_holiday(wall, self.holidays or [])
        events = (column for term in EVENT_TERMS for column in self.columns.get(term, ()))
        return Design(mean, self._scale_design(days), self._clock(rows, wall), spared, tuple(events))

    def harmonics(self, rows: Array) -> Array:
        return self._harmonic_design(rows, wall := self.wall(rows), self._days(wall))

    @cached_property
    def columns(self) -> dict[str, range]:
        """The columns of the design that each term has. The constant has the first."""
        stops = np.cumsum([1, *(self.width(term, count) for term, count in self.counts.items())]).tolist()
        return dict(zip(self.counts, starmap(range, pairwise(stops)), strict=True))

    def wall(self, rows: Array) -> pd.DatetimeIndex:
        return wall_clock(self.grid.times(rows), self.zone)

    def clock(self, rows: Array) -> Clock:
        return self._clock(rows, self.wall(rows))

    def _clock(self, rows: Array, wall: pd.DatetimeIndex) -> Clock:
        slots = {}
        for name, phases in self.cycles:
            if name == "week":
                slots[name] = (microseconds(wall) + EPOCH_WEEKDAY * DAY) * (phases // WEEKDAYS) // DAY
            else:
                dates = np.asarray((wall.year * 12 + wall.month - 1) * 31 + wall.day - 1, dtype=np.int64)
                slots[name] = dates * phases // YEAR_PHASES
        return Clock(rows, slots)

    def _days_of_month(self, wall: pd.DatetimeIndex) -> Array:
        """Count from 1 at the month's start, and from −1 at its end; in business days on a grid of those."""
        days = wall.to_numpy().astype("M8[D]")
        edges = np.stack([days.astype("M8[M]") + months for months in (0, 1)]).astype("M8[D]")
        counts = (
            np.stack([np.busday_count(edges[0], days), -np.busday_count(days, edges[1])])
            if self.grid.kind == "business"
            else (days - edges).astype(int)
        )
        return counts + np.array([[1], [0]])

    def _days(self, wall: pd.DatetimeIndex) -> Array:
        if self.grid.kind in HALF_MONTHS:
            return self.grid.units(microseconds(wall)) * YEAR_DAYS / 24
        if self.grid.kind in MONTH_KINDS:  # months count as equally long
            return np.asarray(wall.year * 12 + wall.month) * YEAR_DAYS / 12
        return microseconds(wall) / DAY

    def _harmonic_design(self, rows: Array, wall: pd.DatetimeIndex, days: Array) -> Array:
        constant = np.ones((len(rows), 1))
        columns = [constant]
        for term, count in self.counts.items():
            if count == 0:
                continue
            if term == "trend":
                columns.append(rows[:, None] / self.rows)
            elif term == "holiday":
                shapes = np.hstack([constant, self._waves(days, "daily", count - 1)])
                columns.append(is_holiday(wall, self.holidays or [])[:, None] * shapes)
            elif term == "each_holiday":
                names = holiday_names(wall, self.holidays or [])
                columns.append(names[:, None] == np.array(self.named_holidays, dtype=object))
            elif term == "day_of_month":
                columns.append((self._days_of_month(wall)[:, :, None] == MONTH_DAYS[:count]).any(axis=0))
            elif term == "daily_annual":
                daily, annual = self._waves(days, "daily", count), self._waves(days, "annual", MODULATING_HARMONICS)
                columns.append(_modulated(daily, annual))
            else:
                columns.append(self._waves(days, term, count))
        return np.hstack(columns)

    def _cell_design(self, rows: Array) -> Any:
        from scipy.sparse import csr_array

        shape = (len(rows), int(np.prod(list(self.cell_axes.values()))))
        return csr_array((np.ones(len(rows)), self.cell_numbers(rows), np.arange(len(rows) + 1)), shape=shape)

    def _scale_design(self, days: Array) -> Array:
        short = "daily" if self.limit("daily") else "weekly"
        span = self.rows * self.grid.step_days * self.seasonal_scale
        fast = self._waves(days, short, min(3, self.limit(short)) * (span >= 3 * self.period(short)))
        slow = self._waves(days, "annual", min(2, self.limit("annual")) * (span >= 1.5 * YEAR_DAYS))
        return np.hstack([fast, slow, _modulated(fast[:, :4], slow[:, :2])])

    def _waves(self, days: Array, term: str, count: int) -> Array:
        """Return the cosine and the sine of each harmonic, side by side."""
        turn = np.exp(2j * np.pi * (days / self.period(term) % 1))
        # Powers of one turn are far cheaper than a sine for each harmonic.
        powers = np.cumprod(np.broadcast_to(turn[:, None], (len(days), count)), axis=1)
        return powers.take(_orders(term, count) - 1, axis=1).view(float)


def _modulated(fast: Array, slow: Array) -> Array:
    return (fast[:, :, None] * slow[:, None, :]).reshape(len(fast), fast.shape[1] * slow.shape[1])


def _orders(term: str, count: int) -> Array:
    """Every seventh weekly harmonic is a daily one."""
    orders = np.arange(1, count + 1)
    return orders[orders % 7 != 0] if term == "weekly" else orders
