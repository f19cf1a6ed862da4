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
from tsar_dask.core.baselines.annual import Bins
from tsar_dask.core.baselines.design import Design
from tsar_dask.core.baselines.outliers import Timetable
from tsar_dask.core.support.cycles import WEEKDAYS, Clock, Cycle
from tsar_dask.data.almanac import Almanac
from tsar_dask.data.clocks import cycles_of, slots_of, summer_time
from tsar_dask.data.grid import DAY, HALF_MONTHS, MONTH_KINDS, YEAR_DAYS, Grid, microseconds
from tsar_dask.data.holidays import Holidays
from tsar_dask.data.zones import wall_clock

HOLIDAY_TERMS = ("holiday", "each_holiday")
EVENT_TERMS = (*HOLIDAY_TERMS, "day_of_month", "workday_of_month")
SOLAR_TERMS = {"solar_daily": "daily", "solar_daily_annual": "daily_annual"}  # each is another's, by standard time
BUILT_IN_TERMS = ("trend", "daily", "weekly", "annual", "daily_annual", *EVENT_TERMS, *SOLAR_TERMS)
# From the first and the last day, which most often stand out, to all of them.
FIRST_MONTH_DAYS = (1, -1, 2, -2, 15, 3, -3, 16, 14, 25, 20, 10, 5, 4)
MONTH_DAYS = (*FIRST_MONTH_DAYS, *(day for day in range(6, 28) if day not in FIRST_MONTH_DAYS))
MONTH_WORKDAYS = (-1, 1, -2, 2, 3, -3)
MOST_NAMED_HOLIDAYS = 24
HOLIDAY_COUNTS = (1, 2, 3, 5)
OWN_PERIOD_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12)
FOUND_PERIOD_COUNTS = (*OWN_PERIOD_COUNTS, 16, 24)
TERM_DAYS = {"daily_annual": YEAR_DAYS}
TERM_DAYS |= dict.fromkeys(["day_of_month", "workday_of_month"], 3 * YEAR_DAYS / 12)
PERIOD_DAYS = {"daily": 1.0, "weekly": 7.0, "annual": YEAR_DAYS}
MOST_HARMONICS = {"annual": 51}  # the next would be the week's own
MODULATING_HARMONICS = 2  # annual ones, which change the day's shape in the term "daily_annual"


@dataclass(frozen=True)
class Findings:
    """What a fit has found of the calendar that its series follow."""

    periods: dict[str, float] = field(default_factory=dict)  # in rows, with the strongest first
    gains: dict[str, float] = field(default_factory=dict)  # the share of variance that each explains
    dates: list[str] = field(default_factory=list)  # which count as holidays; named as by `yearly_names`
    has_workdays: bool = False  # whether months follow their numbers of those
    has_solar: bool = False  # series that keep to standard time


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
    found: Findings = field(default_factory=Findings)
    shrinks_annual: bool = False  # whether that season comes from the panel's prior, and is taken out as events are
    damps_trend: bool = False  # whether it has a second column, for its change of pace after the fitted rows
    is_civil: bool = False  # whether holidays' terms skip weekends, and simple forecasts follow clock changes

    def with_named_holidays(self) -> "Seasons":
        """Give each holiday that recurs a column of its own, and spare all holidays from screening."""
        if not self.has_holiday_rows:
            return self
        names = Counter(self.almanac.holiday_names(np.unique(self.days(np.arange(self.rows)))))
        recurring = [name for name, days in names.most_common() if name and days > 1]
        return replace(self, named_holidays=recurring[:MOST_NAMED_HOLIDAYS])

    @property
    def has_holidays(self) -> bool:
        return bool(self.holidays or self.found.dates)

    @property
    def has_holiday_rows(self) -> bool:
        """Whether whole rows are holidays. At a longer step only effects count them."""
        return self.has_holidays and self.grid.step_days < 7

    @cached_property
    def almanac(self) -> Almanac:
        return Almanac(self.holidays or [], self.found.dates, self.grid.kind == "business")

    @property
    def recent_rows(self) -> int:
        """The rows that show a series' seasons: eight weeks, or at a daily or longer step three years."""
        return min(round((56 if self.grid.step_days < 1 else 3 * YEAR_DAYS) / self.grid.step_days), 3000)

    @property
    def timetable(self) -> Timetable:
        terms = [term for term in ("day_of_month", "workday_of_month") if self.counts.get(term)]
        days = self.days(np.arange(self.rows))
        by_month = [each for term in terms for each in self.almanac.places_in_month(days, term == "workday_of_month")]
        found = [round(rows) for rows in self.found.periods.values()]
        return Timetable([*self.grid.season_rows, *found], [np.abs(each) for each in by_month])

    @property
    def cycles(self) -> tuple[Cycle, ...]:
        return cycles_of(self.grid, self.rows)

    @property
    def annual_bins(self) -> Bins:
        rows = max(round(WEEKDAYS / self.grid.step_days), 1)
        return Bins(rows, rows * self.grid.step_days / YEAR_DAYS)

    def period(self, term: str) -> float:
        """Return the days that it takes to see a term, which for most is its period; 0 if it has none."""
        found = {name: rows * self.grid.step_days for name, rows in self.found.periods.items()}
        return (PERIOD_DAYS | TERM_DAYS | self.periods | found).get(SOLAR_TERMS.get(term, term), 0.0)

    def limit(self, term: str) -> int:
        """Return the highest count of a term. Harmonics stay within the step's Nyquist limit."""
        if term == "trend":
            return 1
        if term == "holiday":  # a change of level, then changes of the day's shape
            return 1 + self.limit("daily")
        if term == "each_holiday":
            return int(bool(self.named_holidays))
        if term == "day_of_month":
            return len(MONTH_DAYS) * (self.grid.step_days < 2)
        if term == "workday_of_month":
            return len(MONTH_WORKDAYS) * (self.grid.step_days < 2 and not self.grid.counting)
        if term == "daily_annual" or term in SOLAR_TERMS:
            return self.limit("daily")
        if term in self.found.periods:
            return int(self.found.periods[term] / 2)
        if term == "annual" and self.shrinks_annual:
            return int(YEAR_DAYS / self.grid.step_days / self.annual_bins.rows / 2 + 1e-9)
        below_nyquist = max(ceil(self.period(term) / self.grid.step_days / 2 - 1e-9) - 1, 0)
        return min(below_nyquist, MOST_HARMONICS.get(term, below_nyquist))

    def width(self, term: str, count: int) -> int:
        """Return the columns that a term takes at this count."""
        widths = {"trend": count * (1 + self.damps_trend), "day_of_month": count, "workday_of_month": count}
        widths |= {"holiday": max(2 * count - 1, 0), "each_holiday": count * len(self.named_holidays or ())}
        widths["daily_annual"] = 4 * MODULATING_HARMONICS * count
        return widths.get(SOLAR_TERMS.get(term, term), 2 * len(_orders(term, count)))

    @property
    def requested_counts(self) -> dict[str, Sequence[int]]:
        """The counts to try for the terms that the user has added or the fit has found."""
        counts: dict[str, Sequence[int]] = dict.fromkeys(self.periods, OWN_PERIOD_COUNTS)
        counts |= dict.fromkeys(self.found.periods, FOUND_PERIOD_COUNTS)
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
        weekday = np.where(self.almanac.holiday_names(_days_of(wall)) != "", 6, wall.day_of_week)
        year = wall.month - 1 if axes["year"] == 12 else np.minimum((wall.day_of_year - 1) // 7, 51)
        places = {"hour": wall.hour * axes.get("hour", 1) // 24, "weekday": weekday, "year": year}
        return np.ravel_multi_index([np.asarray(places[axis]) for axis in axes], tuple(axes.values()))

    def design(self, rows: Array) -> Design:
        wall = self.wall(rows)
        days = self._days(wall)
        mean = self._cell_design(rows) if self.cells else self._harmonic_design(rows, wall, days)
        spared = None if self.named_holidays is None else self.almanac.holiday_names(_days_of(wall)) != ""
        events, level = self._columns_of(*EVENT_TERMS), (0, *self._columns_of("trend"))
        annual = self._columns_of("annual") if self.shrinks_annual else ()
        return Design(mean, self._scale_design(days), self._clock(rows, wall), spared, events, level, annual)

    def harmonics(self, rows: Array) -> Array:
        return self._harmonic_design(rows, wall := self.wall(rows), self._days(wall))

    @cached_property
    def columns(self) -> dict[str, range]:
        """The columns of the design that each term has. The constant has the first."""
        stops = np.cumsum([1, *(self.width(term, count) for term, count in self.counts.items())]).tolist()
        return dict(zip(self.counts, starmap(range, pairwise(stops)), strict=True))

    def wall(self, rows: Array) -> pd.DatetimeIndex:
        return wall_clock(self.grid.times(rows), self.zone)

    def days(self, rows: Array) -> Array:
        return _days_of(self.wall(rows))

    def spans(self, rows: Array) -> tuple[Array, Array]:
        """Return each row's first day, and the day after its last. A month's end stands for the month before it."""
        if self.grid.step_days < 2:
            return self.days(rows), self.days(rows) + 1
        if self.grid.kind.startswith("business month"):
            first = self.days(rows).astype("M8[M]") - (self.grid.step - 1) * self.grid.kind.endswith("end")
            return first.astype("M8[D]"), (first + self.grid.step).astype("M8[D]")
        if self.grid.kind.endswith("end"):
            return self.days(rows - 1) + 1, self.days(rows) + 1
        return self.days(rows), self.days(rows + 1)

    def clock(self, rows: Array) -> Clock:
        return self._clock(rows, self.wall(rows))

    def _columns_of(self, *terms: str) -> tuple[int, ...]:
        return tuple(column for term in terms for column in self.columns.get(term, ()))

    def _clock(self, rows: Array, wall: pd.DatetimeIndex) -> Clock:
        summer = summer_time(self.grid, self.rows, self.zone, rows, wall) if self.is_civil and self.zone else None
        return Clock(rows, slots_of(self.cycles, wall), summer)

    def _days(self, wall: pd.DatetimeIndex) -> Array:
        if self.grid.kind in HALF_MONTHS:
            return self.grid.units(microseconds(wall)) * YEAR_DAYS / 24
        if self.grid.kind in MONTH_KINDS:  # months count as equally long
            return np.asarray(wall.year * 12 + wall.month) * YEAR_DAYS / 12
        return microseconds(wall) / DAY

    def _harmonic_design(self, rows: Array, wall: pd.DatetimeIndex, days: Array) -> Array:
        columns = [np.ones((len(rows), 1))]
        for term, count in self.counts.items():
            if count == 0:
                continue
            if term == "trend":
                lines = np.column_stack([rows, (rows + 1 - self.rows).clip(0)]) / self.rows
                columns.append(lines[:, : self.width(term, count)])
            elif term in HOLIDAY_TERMS:
                columns.append(self._holiday_columns(term, count, _days_of(wall), days))
            elif term in ("day_of_month", "workday_of_month"):
                places = self.almanac.places_in_month(_days_of(wall), term == "workday_of_month")
                wanted = MONTH_DAYS if term == "day_of_month" else MONTH_WORKDAYS
                columns.append((places[:, :, None] == wanted[:count]).any(axis=0))
            elif term in SOLAR_TERMS:  # the phases are fitted, so any clock that never changes will do
                columns.append(self._seasonal(microseconds(self.grid.times(rows)) / DAY, SOLAR_TERMS[term], count))
            elif term in self.found.periods:  # which were found in rows, whatever the clocks did
                columns.append(self._waves(rows * self.grid.step_days, term, count))
            else:
                columns.append(self._seasonal(days, term, count))
        return np.hstack(columns)

    def _seasonal(self, days: Array, term: str, count: int) -> Array:
        if term == "daily_annual":
            return _modulated(self._waves(days, "daily", count), self._waves(days, "annual", MODULATING_HARMONICS))
        return self._waves(days, term, count)

    def _holiday_columns(self, term: str, count: int, dates: Array, days: Array) -> Array:
        names = self.almanac.holiday_names(dates)
        if self.is_civil:
            names[~self.almanac.is_weekday(dates)] = ""
        if term == "each_holiday":
            return names[:, None] == np.array(self.named_holidays, dtype=object)
        return (names != "")[:, None] * np.hstack([np.ones((len(days), 1)), self._waves(days, "daily", count - 1)])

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


def _days_of(wall: pd.DatetimeIndex) -> Array:
    return wall.to_numpy().astype("M8[D]")


def _modulated(fast: Array, slow: Array) -> Array:
    return (fast[:, :, None] * slow[:, None, :]).reshape(len(fast), fast.shape[1] * slow.shape[1])


def _orders(term: str, count: int) -> Array:
    """Every seventh weekly harmonic is a daily one."""
    orders = np.arange(1, count + 1)
    return orders[orders % 7 != 0] if term == "weekly" else orders
