"""Tables that run time along their header: a column for each date, or for each hour of a day. Both become long."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, listed
from tsar_dask.data.tables.columns import Columns, columns_to_skip, key
from tsar_dask.data.tables.dates import DATE_LIKE
from tsar_dask.data.tables.footnotes import without_footnotes
from tsar_dask.data.tables.layout import GRAND_TOTAL
from tsar_dask.data.tables.outlines import refuse_compact_form, with_outer_labels
from tsar_dask.data.tables.row_names import label_columns, name_columns
from tsar_dask.data.tables.table import Table
from tsar_dask.data.tables.time_columns import TIME_NAMES, TimeColumns, find_time_columns, period_minutes
from tsar_dask.data.tables.totals import TOTAL, is_total_label
from tsar_dask.errors import TsarError, listing

CLOCK_HEADING = r"(\d\d?:\d\d)(:00)?( ?[-–] ?\d\d?:\d\d(:00)?)?"
NUMBERED_HEADING = r"(h|he|hr|hh|hour|hourending|sp|period)0*(\d+)"
COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])?$"
COLUMNS_IN_A_DAY = {23, 24, 25, 46, 48, 50, 96, 100}
TIME, VALUE = "ds", "y"


def heads_date_columns(cells: Sequence[str], options: ReadOptions) -> bool:
    """Where files have this layout as a rule, one date is enough."""
    if options.layout in ("date-columns", "day-rows"):
        return options.layout == "date-columns"
    dates = sum(bool(re.match(f"{DATE_LIKE}|{COMPACT_DATE}", cell)) for cell in cells)
    if options.habit("layout") == "date-columns":
        dates += sum(bool(re.fullmatch(r"(19|20)\d\d", cell)) for cell in cells)
        return dates > 0
    return dates >= 3 and 2 * dates > sum(not re.fullmatch(GRAND_TOTAL, cell.lower()) for cell in cells)


def reshaped(
    table: Table, first: list[pa.Array], options: ReadOptions, notes: Notes
) -> tuple[Table, ReadOptions] | None:
    """Return the long table, from its first batch on, and the options that read it; None for any other layout."""
    if options.layout == "file-per-series" or len(table.header) < (
        2 if options.layout or options.habit("layout") else 4
    ):
        return None
    columns, header = Columns(table, first), [str(name).strip() for name in table.header]
    if options.habit("layout") == "day-rows" and not options.layout and options.time_column and len(header) > 23:
        options = options.model_copy(update={"layout": "day-rows"})
    if heads_date_columns(header if len(header) < 100 else header[:50] + header[-50:], options):
        has_format = options.time_format or options.habit("time_format")
        spelling = r"[^\d]*\d" if has_format else rf"{DATE_LIKE}|{COMPACT_DATE}|\d{{4}}$"
        stamps = {at: name for at, name in enumerate(header) if re.match(spelling, name) and not is_total_label(name)}
        dates, fact = None, "Layout: a column for each date"
        if options.layout is None and 0 not in stamps and (columns.holds_dates(0) or columns.key(0) in TIME_NAMES):
            return None  # series that are named by dates, such as contracts or cohorts
    elif stamps := _times_of_day(header, options):
        dates, fact = find_time_columns(_without(columns, stamps), options), "Layout: a row for each day"
        has_clock = any(re.search(r"[ T](?!0?0:00)\d\d?:\d\d", cell) for cell in columns.sample(dates.first))
        if options.layout is None and has_clock:
            return None
    elif options.layout is None:
        return None
    if not stamps:
        raise TsarError(f"No column of {table.where} is headed by a date or a time of day. Leave out the layout.")
    notes.tell(fact)
    notes.habits["layout"] = "day-rows" if dates else "date-columns"

    has_values_second = 1 in stamps and not dates
    rows = without_footnotes(chain([first], table.batches), table.where, has_values_second, options, notes)
    columns, rows = _peeked(columns, rows)
    days = list(dates.parts.values()) if dates else []
    unused = {*stamps, *columns_to_skip(header, options), *days}
    leading = [at for at in range(len(header)) if at not in unused]
    parts = [columns.named(name) for name in listed(options.series_column)]
    if not dates and (labels := parts or label_columns(columns, leading, min(stamps), options)):
        if not parts:
            refuse_compact_form(columns, labels[0], list(stamps))
        # Only with its labels filled in does a pivot table show which further columns its names need.
        rows = (_without_totals(batch, labels, header[-1], notes) for batch in rows)
        columns, rows = _peeked(columns, with_outer_labels(rows, columns, labels, options, notes))
    parts = parts or name_columns(columns, leading, days, min(stamps), options)
    skipped = [header[at] for at in leading if at not in parts]
    notes.count(f"Columns skipped ({listing(skipped)})", len(skipped))
    names = [header[at] or f"part {number}" for number, at in enumerate(parts, 1)]
    notes.habits |= {"time_column": [header[at] for at in days]} if dates else {}
    given = {"time_column": TIME, "series_column": names or None, "value_column": VALUE, "skip_columns": []}
    batches = _melted(rows, stamps, parts, dates)
    long = replace(table, header=[*names, TIME, VALUE], batches=batches, keys=(), partitions=(), is_reshaped=True)
    return long, options.model_copy(update=given)


def _peeked(columns: Columns, batches: Iterator[list[pa.Array]]) -> tuple[Columns, Iterator[list[pa.Array]]]:
    """Look at the first batch, and put it back."""
    first = next(batches, columns.batch)
    return replace(columns, batch=first), chain([first], batches)


def _times_of_day(header: list[str], options: ReadOptions) -> dict[int, str]:
    """Return what each column of a day adds to its date; nothing if the header does not divide a day."""
    clocks = {at: found[1] for at, name in enumerate(header) if (found := re.fullmatch(CLOCK_HEADING, name))}
    if len(clocks) >= 12 or (clocks and options.layout):
        # A midnight that follows the latest time ends the day.
        minutes = [int(clock.replace(":", "")) for clock in clocks.values()]
        last = max(clocks) if minutes[-2:-1] == [max(minutes)] else None
        return {
            at: " 24:00" if at == last and not int(clock.replace(":", "")) else f" {clock}"
            for at, clock in clocks.items()
        }
    pattern = r"(\D*?)0*(\d+)" if options.layout else NUMBERED_HEADING
    numbers = {at: int(found[2]) for at, name in enumerate(header) if (found := re.fullmatch(pattern, key(name)))}
    start = min(numbers.values(), default=0)
    if (
        len(numbers) not in COLUMNS_IN_A_DAY
        or start > 1
        or sorted(numbers.values()) != list(range(start, start + len(numbers)))
    ):
        return {}
    return {at: f" #{number - start + 1}x{period_minutes('', len(numbers))}" for at, number in numbers.items()}


def _without(columns: Columns, unwanted: dict[int, str]) -> Columns:
    header = ["" if at in unwanted else name for at, name in enumerate(columns.table.header)]
    batch = [
        pa.nulls(len(column), pa.string()) if at in unwanted else column for at, column in enumerate(columns.batch)
    ]
    return Columns(replace(columns.table, header=header), batch)


def _without_totals(batch: list[pa.Array], parts: list[int], last_heading: str, notes: Notes) -> list[pa.Array]:
    """Drop a pivot table's totals. A word that could name a series counts only in the first or the last row."""
    texts = (pc.utf8_trim_whitespace(batch[at].cast(pa.string())).fill_null("") for at in parts)
    names = pc.binary_join_element_wise(*texts, "\t")
    is_total, is_margin = (
        pc.match_substring_regex(names, each, ignore_case=True).to_numpy(zero_copy_only=False)
        for each in (
            rf"^{GRAND_TOTAL}\t*$|\btotal\t+$",
            rf"^({TOTAL}{'|all' * (last_heading == 'All')})\t*$",
        )
    )
    is_total[[0, -1]] |= is_margin[[0, -1]] & (len(names) > 2)
    notes.count(
        f"Rows of totals skipped ({listing(name.strip() for name in names.filter(is_total).to_pylist())})",
        is_total.sum(),
    )
    return [column.filter(~is_total) for column in batch] if is_total.any() else batch


def _melted(
    batches: Iterator[list[pa.Array]], stamps: dict[int, str], parts: list[int], dates: TimeColumns | None
) -> Iterator[list[pa.Array]]:
    for batch in batches:
        # Row by row, so that the two readings of a repeated hour keep their order.
        rows, places = np.divmod(np.arange(len(batch[0]) * len(stamps)), len(stamps))
        kind = batch[min(stamps)].type if len({batch[at].type for at in stamps}) == 1 else pa.string()
        values = pa.concat_arrays([batch[at].cast(kind) for at in stamps]).take(places * len(batch[0]) + rows)
        times = pa.array(list(stamps.values())).take(places)
        if dates:
            days = pc.replace_substring_regex(dates.stamps(batch).cast(pa.string()), r"[ T]0?0:00(:00(\.0+)?)?$", "")
            times = pc.binary_join_element_wise(days.take(rows), times, "")
        yield [*(batch[at].take(rows) for at in parts), times, values]
