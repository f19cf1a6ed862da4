"""Holidays, dates that come every year, and each day's place in its month. Days are NumPy dates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from dateutil.easter import easter

from tsar_dask.core.arrays import Array
from tsar_dask.data.holidays import Holidays, holiday_names, weekend_of

MONTHS = np.array(["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"], dtype=object)
WEEKDAY_NAMES = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"], dtype=object)
ORDINALS = np.array(["1st", "2nd", "3rd", "4th", ""], dtype=object)
EPOCH_WEEKDAY = 3
ONE_YEAR = np.timedelta64(1, "Y")
AROUND_EASTER = (-48, -47, -3, -2, 0, 1, 39, 49, 50, 60)  # the feasts from Carnival to Corpus Christi


@dataclass(frozen=True)
class Almanac:
    holidays: Holidays
    dates: Sequence[str]  # that a fit has found, named as by `yearly_names`
    is_business: bool  # whether the rows are business days

    @property
    def weekend(self) -> list[int]:
        return weekend_of(self.holidays)

    def holiday_names(self, days: Array) -> Array:
        """Name each day that is a given holiday or a found date; the others get ""."""
        names = holiday_names(days, self.holidays)
        if not (self.dates and len(days)):
            return names
        return np.where(names == "", _date_names(days, self.dates), names)

    def is_weekday(self, days: Array) -> Array:
        return ~np.isin(weekdays_of(days), self.weekend)

    def is_off(self, days: Array) -> Array:
        """A found date may as well be a busy day, so only given holidays are off."""
        return holiday_names(days, self.holidays) != ""

    def is_workday(self, days: Array) -> Array:
        return self.is_weekday(days) & ~self.is_off(days)

    def places_in_month(self, days: Array, workdays: bool = False) -> Array:
        """Count from 1 at the month's start, and from −1 at its end; shaped (2, days).

        A grid of business days counts those.
        """
        if not len(days):
            return np.zeros((2, 0), int)
        months = _whole_months(days)
        is_on_grid = weekdays_of(months) < (5 if self.is_business else 7)
        places = _places(months, self.is_workday(months) if workdays else is_on_grid)
        return places[:, (days - months[0]).astype(int)]


def weekdays_of(days: Array) -> Array:
    """Monday is 0."""
    return (days.astype(np.int64) + EPOCH_WEEKDAY) % 7


def yearly_names(days: Array) -> Array:
    """Name each day in five ways, or by "". Where two fit the same days, the earlier is the likelier rule.

    Examples are `26 May`, `4th Thu of Nov +1`, `4th Mon of May`, `last Mon of May` and `Easter +50`.
    """
    calendar = pd.DatetimeIndex(days.astype("M8[s]"))
    numbers, months = calendar.day.to_numpy(), MONTHS[calendar.month - 1]
    of_month = " " + WEEKDAY_NAMES[weekdays_of(days)] + " of " + months
    years, places = np.unique(calendar.year, return_inverse=True)
    since_easter = (days - np.array([easter(int(year)) for year in years.clip(1583, 4099)], "M8[D]")[places]).astype(
        int
    )
    # The days after Thanksgiving are often, and not always, the 4th or the last of their kind.
    thanksgivings = np.busday_offset(days.astype("M8[Y]") + np.timedelta64(10, "M"), 3, "forward", "Thu")
    return np.array(
        [
            numbers.astype(str).astype(object) + " " + months,
            [f"4th Thu of Nov {each:+}" if 0 < each <= 4 else "" for each in (days - thanksgivings).astype(int)],
            np.where(numbers <= 28, ORDINALS[(numbers - 1) // 7] + of_month, ""),
            np.where(numbers + 7 > calendar.days_in_month, "last" + of_month, ""),
            [f"Easter {each:+}".removesuffix(" +0") if each in AROUND_EASTER else "" for each in since_easter],
        ],
        dtype=object,
    )


def _date_names(days: Array, dates: Sequence[str]) -> Array:
    """Give each day its name among the `dates`, or ""."""
    first, last = (end(days).astype("M8[Y]") for end in (np.min, np.max))
    names = np.concatenate([_date_names_in(year, tuple(dates)) for year in np.arange(first, last + ONE_YEAR)])
    return names[(days - first).astype(int)]


@lru_cache(maxsize=1024)
def _date_names_in(year: np.datetime64, dates: tuple[str, ...]) -> Array:
    days = np.arange(year, year + ONE_YEAR, dtype="M8[D]")
    found = np.full(len(days), "", dtype=object)
    for names in yearly_names(days):
        found = np.where(np.isin(names, dates) & (found == ""), names, found)
    return found


def _whole_months(days: Array) -> Array:
    """Return all days from the start of the first month to the end of the last."""
    first, last = (end(days).astype("M8[M]") for end in (np.min, np.max))
    return np.arange(first.astype("M8[D]"), (last + np.timedelta64(1, "M")).astype("M8[D]"))


def _places(days: Array, counts: Array) -> Array:
    """Among the days that count, number each from 1 at its month's start and from −1 at its end; others get 0.

    `days` are whole months. The result is shaped (2, days).
    """
    months = (days.astype("M8[M]") - days[0].astype("M8[M]")).astype(int)
    totals = np.bincount(months, counts).astype(int)
    so_far = np.cumsum(counts) - (np.cumsum(totals) - totals)[months]
    return np.stack([so_far, so_far - totals[months] - 1]) * counts
