"""Parsing the distinct times of a column, all at once, so that one spelling is chosen for all of them."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import DAY, Counting, Grid, microseconds
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.tables.dates import (
    WEEK,
    WEEKDAY,
    first_that_fits,
    parse_dates,
    unreadable,
    unswapped,
    with_century,
)
from tsar_dask.data.tables.numbered_times import excel_dates, from_numbers, from_year_and_number
from tsar_dask.data.tables.table import is_text
from tsar_dask.data.zones import zone_name
from tsar_dask.errors import TsarError, listing

# A date, then perhaps a clock, then perhaps an offset or a zone.
PARTS = (
    r"^(?P<date>.+?)(?:(?:T|[\s,_]+)(?P<clock>\d\d?(?::\d\d){1,2}(?:[.,]\d+)?\s*(?:[AP]M)?|\d\d?\s*[AP]M|(?<=T)\d{2,6})"
    r"(?:\s*(?:Z|UTC|GMT)?(?P<offset>[+-]\d\d?(?::?\d\d)?)|\s*(?P<zone>[A-Z]{1,5}))?)?$"
)
CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S%p", "%I:%M%p", "%I%p", "%I:%M:%S.%f%p", "%H", "%H%M", "%H%M%S")
YEAR_AND_NUMBER = (
    rf"^(?P<year>\d{{4}})(?:[-/.]|[-/ ]?(?P<week>{WEEK}))(?P<number>\d\d?)(?:(?<=W\d\d)-(?P<weekday>[1-7]))?$",
    rf"^(?P<week>{WEEK})?(?P<number>\d\d?)(?:[-/.]|,? )(?P<year>\d{{4}})(?P<weekday>)$",
)
DOTTED_PERIOD = r"\d\d?\.(19|20)\d\d|(19|20)\d\d\.\d\d"
DURATION = r"(\d+ days?,? )?\d+:\d\d(:\d\d(\.\d+)?)?"


@dataclass(frozen=True)
class Clocks:
    """Times as they were written."""

    wall: Array  # microseconds
    offsets: Array  # microseconds ahead of UTC; NaN where none is given
    zone: str | None = None
    counting: Counting | None = None
    elapsed: Array | None = None  # microseconds to add once the wall time is an instant

    @classmethod
    def of(cls, times: pd.DatetimeIndex | pd.Series) -> "Clocks":
        times = pd.DatetimeIndex(times)
        offsets = np.full(len(times), np.nan if times.tz is None else 0.0)
        return cls(microseconds(times), offsets, zone_name(times.tz))


def parse_times(stamps: pa.Array, options: ReadOptions, notes: Notes, grid: Grid | None) -> Clocks:
    if pa.types.is_duration(stamps.type):
        return _counted(stamps.cast(pa.duration("us"), safe=False).cast(pa.int64()).to_numpy(), "duration")
    if pa.types.is_time(stamps.type):
        stamps = stamps.cast(pa.string())
    if pa.types.is_temporal(stamps.type):
        zone = getattr(stamps.type, "tz", None)
        return Clocks.of(stamps.cast(pa.timestamp("us", zone), safe=False).to_pandas())
    text = pd.Series(stamps.cast(pa.string()).to_pylist(), dtype=object).str.strip(' \t\xa0"')
    if text.str.contains(" #", regex=False).any():
        return _from_periods(text, options, notes, grid)
    if options.time_format == "steps":
        return _from_steps(pd.to_numeric(text, errors="coerce"), text)
    if text.str.fullmatch(DURATION).all() and not options.time_format:
        whole = text.str.replace(r"(^|\s)(\d+:\d\d)$", r"\1\2:00", regex=True)
        return _counted(pd.TimedeltaIndex(pd.to_timedelta(whole)).as_unit("us").asi8, "duration")
    if options.time_format:
        return _from_format(text, options.time_format)
    if options.habit("time_format") not in (None, "steps"):
        with suppress(TsarError):
            return _from_format(text, options.habit("time_format"))
    if is_text(stamps) and text.str.fullmatch(DOTTED_PERIOD).all():
        return _from_text(text, options, notes, grid)
    if not is_text(stamps) or text.str.fullmatch(r"-?\d+([.,]\d*)?([eE]\+?\d+)?").all():
        numbers = pd.to_numeric(text.str.replace(",", "."))
        times = from_numbers(numbers, not is_text(stamps), options, notes, grid)
        return _from_steps(numbers, numbers) if times is None else Clocks.of(times)
    try:
        return Clocks.of(unswapped(stamps.cast(pa.timestamp("us")).to_pandas(), options, notes, grid))
    except pa.ArrowInvalid:
        return _from_text(text, options, notes, grid)


def _from_format(text: pd.Series, time_format: str) -> Clocks:
    if time_format == "excel":
        numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
        if not (is_date := numbers.between(1, 1e6)).all():
            raise unreadable(text[~is_date])
        return Clocks.of(excel_dates(numbers))
    if re.search("%[UVW]", time_format) and not re.search("%[aAuw]", time_format):  # a week counts from its first day
        text, time_format = text + (" 7" if "%U" in time_format else " 1"), f"{time_format} %u"
    try:
        times = pd.to_datetime(text, format=time_format, errors="coerce", utc="%z" in time_format.lower())
        times = times.dt.as_unit("us")
    except Exception as error:  # pandas passes on whatever `re`, dateutil or its own arithmetic raise
        raise TsarError(f"{time_format!r} is not a time format: {error}. Use strftime's codes.") from None
    if times.hasnans:
        raise unreadable(text[times.isna()])
    return Clocks.of(with_century(times) if "%y" in time_format else times)


def _from_steps(numbers: pd.Series, written: pd.Series) -> Clocks:
    if not (whole := (numbers % 1 == 0) & (numbers.abs() < 2**53)).all():
        raise TsarError(
            f"There is no time index: the time column holds {listing(written[~whole], 3)}. Give dates, whole step "
            "numbers, elapsed times such as 0:00:05, epoch times or Excel dates."
        )
    return _counted(numbers.to_numpy(np.int64), "integer")


def _counted(counts: Array, counting: Counting) -> Clocks:
    return Clocks(counts, np.full(len(counts), np.nan), counting=counting)


def _from_periods(text: pd.Series, options: ReadOptions, notes: Notes, grid: Grid | None) -> Clocks:
    """Read "DATE #3x30". Periods count elapsed time from midnight, so a day on which clocks change has more or
    fewer.
    """
    parts = text.str.extract(r"^(?P<date>.*) #(?P<number>\d+)(?:\.0)?x(?P<minutes>\d+)$")
    if (unread := parts["date"].isna() | (pd.to_numeric(parts["number"]) < 1)).any():
        raise TsarError(f"A day's periods must be numbered from 1, unlike {listing(text[unread])}. Correct them.")
    codes, dates = pd.factorize(parts["date"])
    days = parse_times(pa.array(list(dates)), options, notes, grid)
    lengths = parts["minutes"].to_numpy(np.int64) * 60_000_000
    notes.tell(f"Periods: {parts['minutes'].iloc[0]} minutes, labelled by their start")
    return Clocks(days.wall[codes], days.offsets[codes], elapsed=(parts["number"].to_numpy(np.int64) - 1) * lengths)


def _from_text(text: pd.Series, options: ReadOptions, notes: Notes, grid: Grid | None) -> Clocks:
    tidy = text.str.replace(rf"(?i)^{WEEKDAY}", "", regex=True).str.upper().str.replace(r"\s+", " ", regex=True)
    parts = tidy.str.replace(r"([AP])\.M\.?", r"\1M", regex=True).str.extract(PARTS)
    clock = parts["clock"].fillna("0:00").str.replace(" ", "").str.replace(",", ".")
    midnight = clock.str.match("24:")
    if midnight.any() and not parts["clock"].str.fullmatch("0?0:00(:00)?").any():
        notes.habits["label_ends"] = True
    clocks = first_that_fits(clock.str.replace("^24:", "00:", regex=True), CLOCKS)
    time_of_day = clocks - clocks.dt.normalize() + pd.to_timedelta(midnight.astype(int), "D")

    codes, distinct = pd.factorize(parts["date"].fillna(""))
    dates = pd.Series(distinct, dtype=object)
    days = _numbered_periods(dates, options, notes, grid)
    if days is None:
        days = parse_dates(dates, time_of_day.nunique() > 1, options, notes, grid)
    times = days.to_numpy()[codes] + time_of_day
    if times.hasnans:
        raise unreadable(text[times.isna()])
    return Clocks(microseconds(pd.DatetimeIndex(times)), _offsets(parts, pd.DatetimeIndex(times), options))


def _numbered_periods(dates: pd.Series, options: ReadOptions, notes: Notes, grid: Grid | None) -> pd.Series | None:
    """Read dates that are all a year with its month, quarter or week."""
    for spelling in YEAR_AND_NUMBER:
        parts = dates.str.extract(spelling)
        if parts["year"].notna().all():
            are_weeks = bool(parts["week"].notna().any())
            starts = from_year_and_number(parts["year"], parts["number"], are_weeks, options, notes, grid)
            weekdays = pd.to_numeric(parts["weekday"], errors="coerce").fillna(1)
            return None if starts is None else starts + pd.to_timedelta(weekdays - 1, "D")
    return None


def _offsets(parts: pd.DataFrame, times: pd.DatetimeIndex, options: ReadOptions) -> Array:
    known = dict.fromkeys(("Z", "UTC", "GMT"), pd.Timedelta(0))
    if options.timezone:  # EST or CEST mean something only within a zone
        for moment in times.to_period("M").unique().to_timestamp().tz_localize("UTC").tz_convert(options.timezone):
            for nearby in (moment, moment + pd.Timedelta(days=31)):
                known.setdefault(nearby.tzname(), nearby.utcoffset())
    for offset in parts["offset"].dropna().unique():
        if pd.notna(moment := pd.to_datetime(f"2000-01-01 00:00{offset}", errors="coerce")):
            known[offset] = moment.utcoffset()
    written = parts["offset"].where(parts["offset"].notna(), parts["zone"])
    if unknown := sorted(set(written.dropna()) - set(known)):
        raise TsarError(f"The times end in {listing(unknown)}. Name their zone with {option('timezone', 'ZONE')}.")
    return (
        written.map({name: offset / pd.Timedelta(days=1) * DAY for name, offset in known.items()})
        .to_numpy(float)
        .round()
    )
