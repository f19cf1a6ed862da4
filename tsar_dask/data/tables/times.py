"""Parsing the distinct times of a column, all at once, so that one spelling is chosen for all of them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import DAY, Counting, from_microseconds, microseconds
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.steps import infer_grid
from tsar_dask.data.tables.table import is_text
from tsar_dask.data.zones import zone_name
from tsar_dask.errors import TsarError, listing

MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
WEEKDAY = r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+"
QUARTER = r"(\d{4}[-/. ]*q[1-4]|(q[1-4]|[1-4]q)[-/. ']*(19|2\d)\d\d|q[1-4][-/ ']+\d\d)"
DATE_LIKE = (
    rf"(?i)^({WEEKDAY})?(\d{{4}}[-/.]\d\d?[-/.]\d\d?(\D|$)|\d\d?[-/.] ?\d\d?[-/.] ?(\d{{4}}|\d\d)(\D|$)|\d{{8}}[T ]\d"
    rf"|\d{{4}}[-/]\d\d$|\d\d?[-/]\d{{4}}$|\d{{4}}[- ]?(w\d\d?(-\d)?|m\d\d)$|{QUARTER}$"
    rf"|(\d{{1,4}}(st|nd|rd|th|\.)?[- /]?)?{MONTH}[- /,]*\d\d?\b"
    rf"|(\d\d?(st|nd|rd|th|\.)?[- /]?)?{MONTH}[- /,]*\d{{4}})"
)
# A date, then perhaps a clock, then perhaps an offset or a zone.
PARTS = (
    r"^(?P<date>.+?)(?:(?:T|[\s,_]+)(?P<clock>\d\d?(?::\d\d){1,2}(?:[.,]\d+)?\s*(?:[AP]M)?|\d\d?\s*[AP]M|(?<=T)\d{2,6})"
    r"(?:\s*(?:Z|UTC|GMT)?(?P<offset>[+-]\d\d?(?::?\d\d)?)|\s*(?P<zone>[A-Z]{1,5}))?)?$"
)
CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S%p", "%I:%M%p", "%I%p", "%I:%M:%S.%f%p", "%H", "%H%M", "%H%M%S")
DATES = ("%Y-%m-%d", "%Y%m%d", "%Y-%m", "%m-%Y", "%b-%y", "%b %y", "%G-W%V-%u", "%YM%m", "%Y-%b-%d", "%Y-%B-%d")
ORDERS = {"day-first": ("%d-%m-%Y", "%d-%m-%y"), "month-first": ("%m-%d-%Y", "%m-%d-%y")}
COMPACT = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
EPOCH_UNITS = {"seconds": 1e6, "milliseconds": 1e3, "microseconds": 1.0, "nanoseconds": 1e-3}
DURATION = r"(\d+ days?,? )?\d+:\d\d(:\d\d(\.\d+)?)?"
EXCEL_DAYS_TO_1970 = 25_569


@dataclass(frozen=True)
class Clocks:
    """Times as they were written."""

    wall: Array  # microseconds
    offsets: Array  # microseconds ahead of UTC; NaN where none is given
    zone: str | None = None
    counting: Counting | None = None
    elapsed: Array | None = None  # microseconds to add once the wall time is an instant

    @classmethod
    def of(cls, times: pd.DatetimeIndex) -> "Clocks":
        offsets = np.full(len(times), np.nan if times.tz is None else 0.0)
        return cls(microseconds(times), offsets, zone_name(times.tz))


def parse_times(stamps: pa.Array, options: ReadOptions, notes: Notes) -> Clocks:
    if pa.types.is_duration(stamps.type):
        return _counted(stamps.cast(pa.duration("us"), safe=False).cast(pa.int64()).to_numpy(), "duration")
    if pa.types.is_time(stamps.type):
        stamps = stamps.cast(pa.string())
    if pa.types.is_temporal(stamps.type):
        zone = getattr(stamps.type, "tz", None)
        return Clocks.of(pd.DatetimeIndex(stamps.cast(pa.timestamp("us", zone), safe=False).to_pandas()))
    text = pd.Series(stamps.cast(pa.string()).to_pylist(), dtype=object).str.strip(' \t\xa0"')
    if text.str.contains(" #", regex=False).any():
        return _from_periods(text, options, notes)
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
    if not is_text(stamps) or text.str.fullmatch(r"-?\d+([.,]\d*)?([eE]\+?\d+)?").all():
        return _from_numbers(pd.to_numeric(text.str.replace(",", ".")), notes)
    try:
        return Clocks.of(pd.DatetimeIndex(stamps.cast(pa.timestamp("us")).to_pandas()))
    except pa.ArrowInvalid:
        return _from_text(text, options, notes)


def _unreadable(text: pd.Series) -> TsarError:
    return TsarError(
        f"These cannot be read as times: {listing(text)}. Correct them, or give their spelling with "
        f"{option('time_format', '%d/%m/%Y')}."
    )


def _from_format(text: pd.Series, time_format: str) -> Clocks:
    try:
        times = pd.to_datetime(text, format=time_format, errors="coerce", utc="%z" in time_format.lower())
        index = pd.DatetimeIndex(times).as_unit("us")
    except Exception as error:  # pandas passes on whatever `re`, dateutil or its own arithmetic raise
        raise TsarError(f"{time_format!r} is not a time format: {error}. Use strftime's codes.") from None
    if times.hasnans:
        raise _unreadable(text[times.isna()])
    return Clocks.of(index)


def _from_numbers(numbers: pd.Series, notes: Notes) -> Clocks:
    middle = abs(numbers.median())
    digits = len(str(int(middle)))
    if digits in COMPACT and (numbers % 1 == 0).all() and 1700 <= middle // 10 ** (digits - 4) < 2200:
        text = numbers.astype(np.int64).astype(str)
        times = _first_that_fits(text, (COMPACT[digits],))
        # Epoch seconds can pass for ten such digits, but not when they also step by whole minutes.
        if not times.hasnans and not (digits == 10 and (numbers.diff().dropna() % 60 == 0).all()):
            return Clocks.of(pd.DatetimeIndex(times))
    if 10_000 <= middle < 100_000 and numbers.min() > 1000:
        notes.tell("Times: Excel dates")
        seconds = np.round((numbers.to_numpy() - EXCEL_DAYS_TO_1970) * 86_400)
        return Clocks.of(from_microseconds(seconds * 1e6))
    for unit, size in EPOCH_UNITS.items():
        if 1e13 <= middle * size < 1e16 and numbers.abs().max() * size < 1e18:
            notes.tell(f"Times: {unit} since 1970, in UTC")
            return Clocks.of(from_microseconds(np.round(numbers.to_numpy() * size)).tz_localize("UTC"))
    notes.tell("Times: step numbers")
    return _from_steps(numbers, numbers)


def _from_steps(numbers: pd.Series, written: pd.Series) -> Clocks:
    if not (whole := (numbers % 1 == 0) & (numbers.abs() < 2**53)).all():
        raise TsarError(
            f"There is no time index: the time column holds {listing(written[~whole], 3)}. Give dates, whole step "
            "numbers, elapsed times such as 0:00:05, epoch times or Excel dates."
        )
    return _counted(numbers.to_numpy(np.int64), "integer")


def _counted(counts: Array, counting: Counting) -> Clocks:
    return Clocks(counts, np.full(len(counts), np.nan), counting=counting)


def _from_periods(text: pd.Series, options: ReadOptions, notes: Notes) -> Clocks:
    """Read "DATE #3x30". Periods count elapsed time from midnight, so a day on which clocks change has more or
    fewer.
    """
    parts = text.str.extract(r"^(?P<date>.*) #(?P<number>\d+)(?:\.0)?x(?P<minutes>\d+)$")
    if (unread := parts["date"].isna() | (pd.to_numeric(parts["number"]) < 1)).any():
        raise TsarError(f"A day's periods must be numbered from 1, unlike {listing(text[unread])}. Correct them.")
    codes, dates = pd.factorize(parts["date"])
    days, lengths = parse_times(pa.array(list(dates)), options, notes), parts["minutes"].to_numpy(np.int64) * 60_000_000
    notes.tell(f"Periods: {parts['minutes'].iloc[0]} minutes, labelled by their start")
    return Clocks(days.wall[codes], days.offsets[codes], elapsed=(parts["number"].to_numpy(np.int64) - 1) * lengths)


def _from_text(text: pd.Series, options: ReadOptions, notes: Notes) -> Clocks:
    tidy = text.str.replace(rf"(?i)^{WEEKDAY}", "", regex=True).str.upper().str.replace(r"\s+", " ", regex=True)
    parts = tidy.str.replace(r"([AP])\.M\.?", r"\1M", regex=True).str.extract(PARTS)
    clock = parts["clock"].fillna("0:00").str.replace(" ", "").str.replace(",", ".")
    midnight = clock.str.match("24:")
    clocks = _first_that_fits(clock.str.replace("^24:", "00:", regex=True), CLOCKS)
    time_of_day = clocks - clocks.dt.normalize() + pd.to_timedelta(midnight.astype(int), "D")

    dates = parts["date"].fillna("").str.replace(r"[-/.] ?", "-", regex=True).str.rstrip("-,")
    numeric = dates.str.fullmatch(r"\d\d?-\d\d?-\d{2,4}")
    dates = dates.str.replace(r"^(\d{4})[- ]?W(\d\d?)$", r"\1-W\2-1", regex=True)
    days = _first_that_fits(dates.mask(numeric, ""), DATES)
    worded = (
        days.isna()
        & dates.str.contains("[A-Z]")
        & ~dates.str.contains(r"-W\d")
        & parts["date"].str.match(DATE_LIKE, na=False)
    )
    days[worded] = _first_that_fits(dates[worded].map(_quarter_as_month), ("mixed",))
    if numeric.any():
        readings = {
            order: _first_that_fits(dates[numeric], formats)
            for order, formats in ORDERS.items()
            if options.date_order in (None, order)
        }
        timed = {order: read + time_of_day[numeric] for order, read in readings.items()}
        order = _date_order(timed, text[numeric], usual := options.habit("date_order"))
        notes.tell(f"Dates: {order}")
        notes.count(f"Sources whose dates are {order}, unlike the earlier ones", usual not in (None, order))
        if len(timed) == 1 or not timed["day-first"].equals(timed["month-first"]):  # 01/01 shows no order
            notes.habits["date_order"] = order
        days[numeric] = readings[order]
    times = days + time_of_day
    if times.hasnans:
        raise _unreadable(text[times.isna()])
    return Clocks(microseconds(pd.DatetimeIndex(times)), _offsets(parts, pd.DatetimeIndex(times), options))


def _quarter_as_month(date: str) -> str:
    """pandas is giving up reading quarters as times."""
    if not re.fullmatch(f"(?i){QUARTER}", date) or not (found := re.search(r"^[1-4]Q|Q[1-4]", date)):
        return date
    year = re.sub(r"\D", "", date.replace(found[0], "", 1))
    return f"{datetime.strptime(year, '%y' if len(year) == 2 else '%Y').year}-{3 * int(found[0].strip('Q')) - 2:02}"


def _first_that_fits(text: pd.Series, formats: tuple[str, ...]) -> pd.Series:
    codes, distinct = pd.factorize(text)
    times = np.full(len(distinct), np.datetime64("NaT", "us"))
    for each in formats:
        if (unread := np.isnat(times)).any():
            times[unread] = pd.to_datetime(distinct[unread], format=each, errors="coerce").to_numpy("M8[us]")
    return pd.Series(times[codes], text.index)


def _date_order(readings: dict[str, pd.Series], text: pd.Series, usual: str | None) -> str:
    """Choose the order that reads every date; if both do, the one that alone fills a grid well, or the usual one."""
    possible = [order for order, times in readings.items() if not times.hasnans]
    if not possible:
        raise _unreadable(text[min(readings.values(), key=lambda times: times.isna().sum()).isna()])
    if len(possible) == 1 or readings["day-first"].equals(readings["month-first"]) or "." in text.iloc[0][:3]:
        return usual if usual in possible else possible[0]
    filled = {order: _filled_share(times) for order, times in readings.items()}
    best = max(filled, key=filled.__getitem__)
    if filled[best] >= max(0.5, 3 * min(filled.values())):
        return best
    if usual is None:
        raise TsarError(
            f"Dates like {text.iloc[-1]!r} can be read with the day or the month first. Say which with "
            f"{option('date_order', 'day-first')}, or month-first."
        )
    return usual


def _filled_share(times: pd.Series) -> float:
    distinct = pd.DatetimeIndex(times.unique()).sort_values()
    return 1.0 if len(distinct) < 2 else len(distinct) / (np.ptp(infer_grid(distinct).floor(distinct)) + 1)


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
