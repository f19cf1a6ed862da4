"""Dates in text. One order of day, month and year is chosen for a whole column."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime
from functools import cache

import numpy as np
import pandas as pd

from tsar_dask.data.evidence import Evidence, Interpretation, named, other_than, settle, such_that
from tsar_dask.data.grid import MONTH_KINDS, Grid
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.steps import infer_grid
from tsar_dask.errors import TsarError, listing

MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
WEEKDAY = r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+"
WEEK = r"(?:WEEK|WK|KW|CW|W)\.? ?"
QUARTER = r"(\d{4}[-/. ]*q[1-4]|(q[1-4]|[1-4]q)[-/. ']*(19|2\d)\d\d|q[1-4][-/ ']+\d\d)"
DATE_LIKE = (
    rf"(?i)^({WEEKDAY})?(\d{{4}}[-/.]\d\d?[-/.]\d\d?(\D|$)|\d\d?[-/.] ?\d\d?[-/.] ?(\d{{4}}|\d\d)(\D|$)|\d{{8}}[T ]\d"
    rf"|\d{{4}}[-/]\d\d$|\d\d?[-/]\d{{4}}$|\d{{4}}[- ]?(w\d\d?(-\d)?|m\d\d)$|{QUARTER}$"
    rf"|{WEEK}\d\d?[-/., ]+\d{{4}}$"
    rf"|(\d{{1,4}}(st|nd|rd|th|\.)?[- /]?)?{MONTH}[- /,]*\d\d?\b"
    rf"|(\d\d?(st|nd|rd|th|\.)?[- /]?)?{MONTH}[- /,]*\d{{4}})"
)
PLAIN_FORMATS = ("%Y-%m-%d", "%Y%m%d", "%Y-%m", "%m-%Y", "%b-%y", "%b %y", "%YM%m", "%Y-%b-%d", "%Y-%B-%d")
ORDERS = {
    "day-first": ("%d-%m-%Y", "%d-%m-%y", "%d-%b-%y"),
    "month-first": ("%m-%d-%Y", "%m-%d-%y", "%d-%b-%y"),
    "year-first": ("%y-%m-%d", "%y-%b-%d"),
}
YEARS_AHEAD = 10  # data that starts later than this is of the century before
FEW_DAYS = 4  # fewer may fill a grid by chance
DAY = pd.Timedelta(days=1)


def parse_dates(
    written: pd.Series, has_clocks: bool, options: ReadOptions, notes: Notes, grid: Grid | None
) -> pd.Series:
    """Return the midnight of each date, or NaT where it is none."""
    dates = written.str.replace(r"[-/.] ?", "-", regex=True).str.rstrip("-,")
    is_unordered = dates.str.fullmatch(r"\d\d?-\d\d?-\d{2,4}|\d\d-[A-Z]{3}-\d\d")
    days = first_that_fits(dates.mask(is_unordered, ""), PLAIN_FORMATS)
    is_worded = days.isna() & ~is_unordered & dates.str.contains("[A-Z]") & written.str.match(DATE_LIKE, na=False)
    days[is_worded] = first_that_fits(dates[is_worded].map(_quarter_as_month), ("mixed",))
    has_short_year = ~dates.str.contains(r"\d{4}")
    if not is_unordered.any():
        return with_century(days, has_short_year)

    def interpretations() -> Iterator[Interpretation]:
        for order, formats in ORDERS.items():
            if options.date_order in (None, order):
                found = days.mask(is_unordered, first_that_fits(dates.where(is_unordered, ""), formats))
                found = with_century(found, has_short_year)
                if _may_be_swapped(found, is_unordered):
                    found = _mended(found, ~is_unordered, has_clocks, notes)
                yield Interpretation(order, found, f"{order} dates, {span_of(found)}", option("date_order", order))

    listed = list(interpretations())
    if not (possible := [each for each in listed if not each.result.hasnans]):
        return min((each.result for each in listed), key=lambda found: found.isna().sum())
    return _ordered(possible, written[is_unordered].iloc[-1], has_clocks, options, notes, grid)


def _ordered(
    possible: list[Interpretation],
    example: str,
    has_clocks: bool,
    options: ReadOptions,
    notes: Notes,
    grid: Grid | None,
) -> pd.Series:
    usual = options.habit("date_order")
    known_grid = None if options.resample else grid
    fuller = fuller_grid(has_clocks, known_grid)
    if usual in (each.name for each in possible):
        evidence = [_usual_unless_contradicted(usual, fuller)]
    else:
        has_points = "." in example[:3]  # which nobody writes with the month first
        evidence = [fuller, _year_first_only_if_plainer, other_than("month-first" if has_points else None)]
    chosen = settle(f"Dates like {example!r}", possible, on_grid(known_grid), *evidence, alike=pd.Series.equals)
    # 01/01 and 05-Jan-24 show no order.
    if not any(each is not chosen and each.result.equals(chosen.result) for each in possible):
        notes.tell(f"Dates: {chosen.name}")
        notes.count(f"Sources whose dates are {chosen.name}, unlike the earlier ones", usual not in (None, chosen.name))
        notes.habits["date_order"] = chosen.name
    return chosen.result


def fuller_grid(has_clocks: bool, grid: Grid | None) -> Evidence:
    """Keep the interpretations whose days fill a grid, unless all do or none does."""

    def narrow(left: list[Interpretation]) -> list[Interpretation]:
        shares = [filled_share(each.result, has_clocks, grid) for each in left]
        least = max(shares) / (3 if max(shares) >= 0.5 else 10)
        return [each for each, share in zip(left, shares, strict=True) if share > least]

    return narrow


def on_grid(grid: Grid | None) -> Evidence:
    """Keep the interpretations whose days are those of a store's weeks or months."""

    def is_on_grid(each: Interpretation) -> bool:
        if grid is None or grid.step_days <= 1 or each.result is None:
            return True
        days, wall = _distinct_days(each.result), replace(grid, zone=None)
        return days.equals(wall.times(wall.floor(days + DAY - pd.Timedelta(1, "us"))).normalize())

    return such_that(is_on_grid)


def filled_share(times: pd.Series, has_clocks: bool = False, grid: Grid | None = None) -> float:
    """Return the share of their grid that some days fill. Days that have several times can only be daily."""
    days = _distinct_days(times)
    if len(days) < 2:
        return 1.0
    step = max(grid.step_days, 1) if grid else 1
    if grid is None and not has_clocks and not (own := infer_grid(days)).off_grid(days).any():
        return len(days) / (np.ptp(own.floor(days)) + 1)
    return min(len(days) / ((days[-1] - days[0]).days / step + 1), 1.0)


def with_century(days: pd.Series, has_short_year: pd.Series | bool = True) -> pd.Series:
    """Give years of two digits the centuries in which they lie closest together, and start no later than soon."""
    short = days[days.notna() & has_short_year]
    if short.empty:
        return days
    present = np.unique(short.dt.year % 100)
    first = present[np.argmax(np.diff(present, prepend=present[-1] - 100))]
    latest = latest_year()
    years = latest - (latest - first) % 100 + (short.dt.year - first) % 100
    days = days.copy()
    for shift, rows in short.groupby(years - short.dt.year).groups.items():
        days[rows] = short[rows] + pd.DateOffset(years=int(shift))
    return days


@cache
def latest_year() -> int:
    return date.today().year + YEARS_AHEAD


def first_that_fits(text: pd.Series, formats: tuple[str, ...]) -> pd.Series:
    codes, distinct = pd.factorize(text)
    times = np.full(len(distinct), np.datetime64("NaT", "us"))
    for each in formats:
        if (unread := np.isnat(times)).any():
            times[unread] = pd.to_datetime(distinct[unread], format=each, errors="coerce").to_numpy("M8[us]")
    return pd.Series(times[codes], text.index)


def span_of(times: pd.Series) -> str:
    return "" if times.isna().all() else f"from {times.min().date()} to {times.max().date()}"


def unreadable(text: pd.Series) -> TsarError:
    return TsarError(
        f"These cannot be read as times: {listing(text)}. Correct them, or give their spelling with "
        f"{option('time_format', '%d/%m/%Y')}."
    )


def unswapped(times: pd.Series, options: ReadOptions, notes: Notes, grid: Grid | None) -> pd.Series:
    """Mend a column of which a spreadsheet has converted every date, with the day for the month."""
    if times.dt.day.max() > 12:
        return times
    days, has_clocks = _distinct_days(times), bool((times != times.dt.normalize()).any())
    if options.habit("swapped") and not (days.day == days.month).all():
        swapped = _swapped(times) + (times - times.dt.normalize())
        interpretations = [
            Interpretation(
                "as is", times, f"the dates as they stand, {span_of(times)}", option("date_order", "year-first")
            ),
            Interpretation(
                "swapped", swapped, f"swapped ones, as before, {span_of(swapped)}", option("date_order", "day-first")
            ),
        ]
        chosen = named({None: None, "year-first": "as is"}.get(options.date_order, "swapped"))
        evidence = (chosen, fuller_grid(has_clocks, grid), _continues(grid, options.expected.rows))
        return settle("Dates before the 13th", interpretations, *evidence).result
    # The firsts of all months have become 1 to 12 January.
    is_january = (days.month == 1).all() and days.year.nunique() > 1 and len(days) >= 2 * FEW_DAYS
    return (
        _mended(times, times.notna(), False, notes) if is_january and days.day.max() >= 10 and not has_clocks else times
    )


def _continues(grid: Grid | None, rows: int) -> Evidence:
    """Keep the interpretations that start within a week of a store's end."""
    if grid is None or not rows:
        return named()
    end = grid.time(rows - 1).tz_localize(None)
    return such_that(lambda each: abs(each.result.min() - end) <= 7 * DAY)


def _may_be_swapped(days: pd.Series, is_text: pd.Series) -> bool:
    """Such a spreadsheet converts the dates that it can, wrongly, and leaves those after the twelfth as text."""
    converted, left_as_text = days[~is_text].dt.day, days[is_text].dt.day
    return len(converted) > 0 and not days.hasnans and converted.max() <= 12 < left_as_text.min()


def _swapped(days: pd.Series) -> pd.Series:
    return first_that_fits(days.dt.strftime("%Y-%d-%m"), ("%Y-%m-%d",))


def _mended(days: pd.Series, converted: pd.Series, has_clocks: bool, notes: Notes) -> pd.Series:
    swapped = days.mask(converted, _swapped(days[converted]))
    as_is, mended = (filled_share(each, has_clocks) for each in (days, swapped))
    if mended <= as_is:
        return days
    notes.tell("Dates: a spreadsheet had swapped the day and the month of some, which was undone")
    notes.habits["swapped"] = True
    return swapped


def _usual_unless_contradicted(usual: str, fuller: Evidence) -> Evidence:
    def narrow(left: list[Interpretation]) -> list[Interpretation]:
        rivals = fuller(left) if left[0].result.nunique() >= FEW_DAYS else left
        return named(usual)(rivals) or named(usual)(left) + rivals

    return narrow


def _year_first_only_if_plainer(left: list[Interpretation]) -> list[Interpretation]:
    """24/01/01 to 24/01/31 are the days of one month, and not the 24th of January in 31 years."""
    plain = [each for each in left if not _falls_in_mid_month(each.result)]
    return plain if [each.name for each in plain] == ["year-first"] else other_than("year-first")(left)


def _falls_in_mid_month(times: pd.Series) -> bool:
    days = _distinct_days(times)
    is_monthly = len(days) > 1 and infer_grid(days).kind in MONTH_KINDS
    return is_monthly and days.day.nunique() == 1 and 1 < days.day[0] < 31


def _distinct_days(times: pd.Series) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times.dt.normalize().unique()).sort_values()


def _quarter_as_month(written: str) -> str:
    """pandas is giving up reading quarters as times."""
    if not re.fullmatch(f"(?i){QUARTER}", written) or not (found := re.search(r"^[1-4]Q|Q[1-4]", written)):
        return written
    year = re.sub(r"\D", "", written.replace(found[0], "", 1))
    return f"{datetime.strptime(year, '%y' if len(year) == 2 else '%Y').year}-{3 * int(found[0].strip('Q')) - 2:02}"
