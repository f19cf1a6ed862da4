"""Which columns of a table hold the times, and how they join into one stamp."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.data.options import ReadOptions, listed, option
from tsar_dask.data.tables.columns import Columns
from tsar_dask.data.tables.table import is_text
from tsar_dask.errors import TsarError, listing

TIME_NAMES = (
    *("ds", "timestamp", "datetime", "date", "time", "ts", "epoch", "unixtime", "timeutc", "utc", "period"),
    *("datum", "zeit", "zeitstempel", "fecha", "month", "settlementdate", "week", "timestep", "step", "elapsed"),
)
CLOCK_NAMES = ("time", "hour", "clock", "timeofday", "hourending", "uhrzeit", "zeit", "heure", "hora")
PERIOD_MINUTES = {"settlementperiod": 30, "tradingperiod": 30, "sp": 30, "halfhour": 30, "quarterhour": 15, "period": 0}
CALENDAR_NAMES = {
    "year": ("year", "yr", "yyyy", "jahr", "fiscalyear"),
    "quarter": ("quarter", "qtr"),
    "week": ("week", "isoweek", "kw"),
    "month": ("month", "mon", "mo", "monat"),
    "number": ("period", "periode", "fiscalperiod"),
    "day": ("day", "dy", "dayofmonth", "tag"),
    "hour": ("hour", "hr", "stunde"),
    "minute": ("minute",),
    "second": ("second",),
}
CLOCK_LIKE = r"(?i)\d{1,2}(:\d\d|\s*[ap]\.?m)"
# A range counts from its start. A dash without a space after it would be an offset.
RANGE = r"^(.*?\d[AaPpMm ]*?)( ?\([A-Z/]+\))?\s+(-|–|to|bis)\s+\d.*$|^(\d{4}-\d\d-\d\d[^/]*)/\d{4}-.*$"


@dataclass(frozen=True)
class TimeColumns:
    """Either "date", with perhaps "clock" or "period", or else "year" and further parts of the calendar."""

    parts: dict[str, int]
    period_minutes: int = 0
    are_ranges: bool = False

    @property
    def first(self) -> int:
        return next(iter(self.parts.values()))

    def stamps(self, batch: list[pa.Array]) -> pa.Array:
        if len(self.parts) == 1 and not self.are_ranges:
            return batch[self.first]
        text = {part: pc.utf8_trim_whitespace(batch[at].cast(pa.string())) for part, at in self.parts.items()}
        if "year" in text:
            return _calendar_stamps(text)
        dates = pc.replace_substring_regex(text["date"], RANGE, r"\1\4") if self.are_ranges else text["date"]
        if len(text) == 1:
            return dates
        dates = pc.replace_substring_regex(dates, r"[ T]00:00(:00(\.0+)?)?$", "")
        if "period" in text:
            return pc.binary_join_element_wise(dates, " #", text["period"].fill_null(""), f"x{self.period_minutes}", "")
        clocks = pc.replace_substring_regex(text["clock"], r"^(\d\d?)$", r"\1:00")
        # A span such as 6:00-6:59 counts from its start. A clock with seconds is followed by an offset instead.
        clocks = pc.replace_substring_regex(clocks, r"^(\d\d?:\d\d) ?[-–] ?\d\d?:\d\d$", r"\1")
        return pc.binary_join_element_wise(dates, clocks.fill_null("0:00"), " ")


def find_time_columns(columns: Columns, options: ReadOptions) -> TimeColumns:
    if named := [columns.named(name) for name in listed(options.time_column)]:
        if len(named) > 1 and "year" in (parts := _calendar_parts(columns, named)):
            if len(parts) == len(named):
                return TimeColumns(parts)
        elif len(named) < 3:
            return _dated(columns, named[0], named[1] if len(named) == 2 else None)
        raise TsarError(
            f"The columns {listing(listed(options.time_column))} do not make a time. Name a date and perhaps a time of "
            "day or a period, or columns called year, month, day, hour and minute."
        )
    every = range(len(columns.batch))
    by_name = [at for at in every if columns.key(at) in TIME_NAMES]
    dated = [at for at in by_name if columns.holds_dates(at)]
    time = columns.first(TIME_NAMES, dated) if dated else next(filter(columns.holds_dates, every), None)
    if time is None and len(parts := _calendar_parts(columns, list(every))) > 1:
        return TimeColumns(parts)
    choices = (
        time,
        columns.first(TIME_NAMES, by_name),
        columns.first(("year",), every),
        next((at for at in every if pa.types.is_duration(columns.batch[at].type)), None),
        0 if options.time_format or _steps_evenly(columns.sample(0)) else None,
    )
    if (time := next((at for at in choices if at is not None), None)) is None:
        raise TsarError(
            f"{columns.table.where} has no time index: no column holds dates. Add one (in pandas, a DatetimeIndex), or "
            f"name a column of times or of step numbers with {option('time_column', 'NAME')}. If dates head the "
            "columns, use --layout date-columns."
        )
    return _dated(columns, time, _time_of_day(columns, time))


def period_minutes(name: str, count: int) -> int:
    """Return the length of a day's numbered periods, by their name or else by how many there are."""
    return PERIOD_MINUTES.get(name) or (60 if count <= 25 else 30 if count <= 50 else 15 if count <= 100 else 5)


def as_numbers(sample: list[str]) -> np.ndarray:
    try:
        return np.array(sample, dtype=float)
    except ValueError:
        return np.zeros(0)


def _dated(columns: Columns, date: int, within_day: int | None) -> TimeColumns:
    are_ranges = is_text(columns.batch[date]) and columns.looks(date, RANGE)
    if within_day is None:
        return TimeColumns({"date": date}, are_ranges=are_ranges)
    if not columns.holds_whole_numbers(within_day):
        return TimeColumns({"date": date, "clock": within_day}, are_ranges=are_ranges)
    name, cells = columns.key(within_day), columns.batch[within_day].unique().drop_null().to_pylist()
    most = max(float(cell) for cell in cells if re.fullmatch(r"\s*\d+(\.0)?\s*", str(cell)))
    if name not in PERIOD_MINUTES and most <= 24:
        return TimeColumns({"date": date, "clock": within_day})
    if not PERIOD_MINUTES.get(name) and most not in (23, 24, 25, 46, 48, 50, 92, 96, 100, 276, 288, 300):
        raise TsarError(
            f"The periods in {columns.table.header[within_day]!r} end at {most:g}, which does not show their length. "
            "Give a whole day, or call the column settlement_period, half_hour or quarter_hour."
        )
    return TimeColumns({"date": date, "period": within_day}, period_minutes(name, int(most)))


def _time_of_day(columns: Columns, date: int) -> int | None:
    if any(re.search(r"[ T](?!00:00(:00)?)\d\d?:\d\d", cell) for cell in columns.sample(date)):
        return None
    others = [at for at in range(len(columns.batch)) if at != date]
    period = columns.first(PERIOD_MINUTES, others)
    # A daily table may have a column of that name too, but then no date repeats.
    if (
        period is not None
        and columns.holds_whole_numbers(period)
        and columns.distinct([date, period]) > columns.distinct([date])
    ):
        return period
    clock = columns.first(CLOCK_NAMES, others)
    if clock is None and date + 1 in others and columns.looks(date + 1, CLOCK_LIKE):
        clock = date + 1
    return clock if clock is not None and columns.looks(clock, rf"{CLOCK_LIKE}|\d\d?$") else None


def _calendar_parts(columns: Columns, among: list[int]) -> dict[str, int]:
    """Find the year, and below it each finer part for as long as the one above is there."""
    found = {part: columns.first(names, among) for part, names in CALENDAR_NAMES.items()}
    middle = next((part for part in ("month", "week", "quarter", "number") if found[part] is not None), "month")
    parts: dict[str, int] = {}
    for part in ["year", middle, *(("day", "hour", "minute", "second") if middle == "month" else ())]:
        if (at := found[part]) is None:
            break
        parts[part] = at
    return parts


def _calendar_stamps(text: dict[str, pa.Array]) -> pa.Array:
    def number(part: str, absent: str) -> pa.Array | str:
        return (
            pc.utf8_lpad(pc.replace_substring_regex(text[part], r"^[QqWw]|\.0$", ""), 2, "0")
            if part in text
            else absent
        )

    if "quarter" in text:
        return pc.binary_join_element_wise(number("year", ""), pc.utf8_ltrim(number("quarter", ""), "0"), "Q")
    if "number" in text:
        return pc.binary_join_element_wise(number("year", ""), pc.utf8_ltrim(number("number", ""), "0"), "-")
    if "week" in text:
        return pc.binary_join_element_wise(number("year", ""), number("week", ""), "-W")
    date = pc.binary_join_element_wise(number("year", ""), number("month", "01"), number("day", "01"), "-")
    clock = (number(part, "00") for part in ("hour", "minute", "second"))
    return pc.binary_join_element_wise(date, pc.binary_join_element_wise(*clock, ":"), " ")


def _steps_evenly(sample: list[str]) -> bool:
    """Tell epoch or Excel times under an unknown name from a series of values."""
    numbers = as_numbers(sample)
    steps = np.diff(np.unique(numbers))
    return len(steps) > 3 and numbers.min() > 10_000 and np.isclose(steps, np.median(steps), rtol=1e-3).mean() > 0.7
