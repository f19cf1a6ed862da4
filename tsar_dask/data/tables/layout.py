"""Which columns of a table hold the times, the series' names and the values."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.panel import refuse_repeated
from tsar_dask.data.tables.table import Table, is_text
from tsar_dask.data.tables.times import DATE_LIKE
from tsar_dask.errors import TsarError, listing, suggestion

TIME_NAMES = (
    *("ds", "timestamp", "datetime", "date", "time", "ts", "epoch", "unixtime", "timeutc", "utc", "period"),
    *("datum", "zeit", "zeitstempel", "fecha", "month"),
)
CLOCK_NAMES = ("time", "hour", "clock", "timeofday", "hourending", "uhrzeit", "zeit", "heure", "hora")
SERIES_NAMES = ("uniqueid", "series", "seriesid", "itemid", "id", "name", "variable", "meter", "sensor", "station")
VALUE_NAMES = ("y", "value", "target")
CLOCK_LIKE = r"(?i)\d{1,2}(:\d\d|\s*[ap]\.?m)"
NUMBER_LIKE = r"[+-]?[\d.,]+([eE][+-]?\d+)?$"


@dataclass(frozen=True)
class Layout:
    time: int
    clock: int | None  # where the date and the time of day stand apart
    series: int | None  # None in a wide table
    values: list[int]
    unnamed: list[int]  # columns without a header, which must be empty


def key(name: object) -> str:
    """Reduce a column's name to what matters: `Unique ID` is `unique_id`."""
    return re.sub(r"[\s_\-/]", "", str(name)).casefold()


def columns_to_skip(header: Iterable[object], options: ReadOptions) -> list[int]:
    unwanted = set(map(key, options.skip_columns))
    return [at for at, name in enumerate(header) if key(name) in unwanted] if unwanted else []


def find_layout(table: Table, batch: list[pa.Array], options: ReadOptions, notes: Notes) -> Layout:
    """Decide from the header and the first batch."""
    refuse_repeated((name for name in table.header if name != ""), table.where)
    columns = _Columns(table, batch)
    time, clock = _time_columns(columns, options)
    dropped = columns_to_skip(table.header, options)
    _note_skipped([table.header[at] for at in dropped], notes)
    rest = [at for at in range(len(batch)) if at not in (time, clock, *dropped)]
    named = [at for at in rest if table.header[at] != ""]
    unnamed = [at for at in rest if table.header[at] == ""]
    if unnamed and _holds_row_numbers(columns.sample(unnamed[0])):
        notes.count("Unnamed columns of row numbers skipped", 1)
        unnamed.pop(0)

    series = columns.named(options.series_column) if options.series_column else columns.first(SERIES_NAMES, named)
    others = [at for at in named if at != series]
    value = columns.named(options.value_column) if options.value_column else columns.first(VALUE_NAMES, others)
    if series is not None:
        certain = options.series_column or key(table.header[series]) == "uniqueid"
        certain = certain or not columns.looks(series, NUMBER_LIKE) or (value is not None and len(others) == 1)
        if certain and value is None and len(others) != 1:
            raise TsarError(f"Which column of {table.where} holds the values? Use {option('value_column', 'NAME')}.")
        series = series if certain else None
    if series is None and not options.value_column:
        if not named:
            raise TsarError(f"{table.where} has times but no series. Add a named column of values.")
        return Layout(time, clock, None, named, unnamed)
    value = others[0] if value is None else value
    _note_skipped([table.header[at] for at in named if at not in (series, value)], notes)
    return Layout(time, clock, series, [value], [])


def _note_skipped(names: list[object], notes: Notes) -> None:
    notes.count(f"Columns skipped ({listing(names)})", len(names))


@dataclass(frozen=True)
class _Columns:
    table: Table
    batch: list[pa.Array]

    def named(self, name: str) -> int:
        header = self.table.header
        for same in (str, key):
            if found := [at for at, each in enumerate(header) if same(each) == same(name)]:
                return found[0]
        raise TsarError(f"{self.table.where} has no column {name!r}. {suggestion(name, header)}")

    def first(self, keys: tuple[str, ...], among: list[int]) -> int | None:
        places = {key(self.table.header[at]): at for at in reversed(among)}
        return next((places[each] for each in keys if each in places), None)

    def sample(self, at: int) -> list[str]:
        cells = (str(cell).strip() for cell in self.batch[at].drop_null()[:50].cast(pa.string()).to_pylist())
        return [cell for cell in cells if cell]

    def looks(self, at: int, pattern: str) -> bool:
        sample = self.sample(at)
        return 2 * sum(bool(re.match(pattern, cell)) for cell in sample) >= len(sample) > 0

    def holds_dates(self, at: int) -> bool:
        kind = self.batch[at].type
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return True
        return is_text(self.batch[at]) and self.looks(at, DATE_LIKE)


def _time_columns(columns: _Columns, options: ReadOptions) -> tuple[int, int | None]:
    if options.time_column:
        names = [options.time_column] if isinstance(options.time_column, str) else options.time_column
        if len(names) > 2:
            raise TsarError("At most two columns can hold the times. Name one, or a date and a time of day.")
        return columns.named(names[0]), columns.named(names[1]) if len(names) == 2 else None
    every = list(range(len(columns.batch)))
    by_name = [at for at in every if key(columns.table.header[at]) in TIME_NAMES]
    dated = [at for at in by_name if columns.holds_dates(at)]
    choices = (
        columns.first(TIME_NAMES, dated),
        None if dated else next((at for at in every if columns.holds_dates(at)), None),
        columns.first(TIME_NAMES, by_name),
        columns.first(("year",), every),
        0 if options.time_format or _steps_evenly(columns.sample(0)) else None,
    )
    time = next((at for at in choices if at is not None), None)
    if time is None:
        raise TsarError(
            f"{columns.table.where} has no time index: no column holds dates. Add one (in pandas, a DatetimeIndex), or "
            f"name it with {option('time_column', 'NAME')}."
        )
    if any(re.search(r"[ T](?!00:00(:00)?)\d\d?:\d\d", cell) for cell in columns.sample(time)):
        return time, None
    clock = columns.first(CLOCK_NAMES, [at for at in every if at != time])
    if clock is None and time + 1 in every and columns.looks(time + 1, CLOCK_LIKE):
        clock = time + 1
    return time, clock if clock is not None and columns.looks(clock, rf"{CLOCK_LIKE}|\d\d?$") else None


def _numbers(sample: list[str]) -> np.ndarray:
    try:
        return np.array(sample, dtype=float)
    except ValueError:
        return np.zeros(0)


def _steps_evenly(sample: list[str]) -> bool:
    """Tell epoch or Excel times under an unknown name from a series of values."""
    numbers = _numbers(sample)
    steps = np.diff(np.unique(numbers))
    return len(steps) > 3 and numbers.min() > 10_000 and np.isclose(steps, np.median(steps), rtol=1e-3).mean() > 0.7


def _holds_row_numbers(sample: list[str]) -> bool:
    numbers = _numbers(sample)
    return len(numbers) > 0 and (numbers % 1 == 0).all() and len(np.unique(numbers)) > len(numbers) / 2
