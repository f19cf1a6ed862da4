"""Excel and OpenDocument sheets, read as text so that they follow the same rules as CSV."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from functools import reduce
from itertools import count, takewhile
from typing import IO, Any, BinaryIO, NamedTuple

import pyarrow as pa

from tsar_dask.core.arrays import spans
from tsar_dask.data.evidence import Interpretation, settle, such_that
from tsar_dask.data.habits import usual_columns
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.tables.columns import NUMBER_LIKE, key
from tsar_dask.data.tables.dates import DATE_LIKE
from tsar_dask.data.tables.delimited import HEAD_LINES
from tsar_dask.data.tables.footers import footer_start
from tsar_dask.data.tables.frames import rows_per_batch
from tsar_dask.data.tables.header import find_header
from tsar_dask.data.tables.reshaping import COMPACT_DATE, heads_date_columns
from tsar_dask.data.tables.table import Table, text_columns
from tsar_dask.data.tables.time_columns import TIME_NAMES
from tsar_dask.errors import TsarError, listing, suggestion

Rows = list[list[str]]
MOST_CELLS = 10_000_000
MOST_UNPACKED_BYTES = 1 << 30


def sheet_tables(file: BinaryIO, options: ReadOptions, where: str, notes: Notes) -> list[Table]:
    """Return the sheet that is asked for, or else the visible ones that hold series, if they have one header."""
    sheets, tables, failure = _sheets(file, options, where), {}, None
    for name, sheet in sorted(sheets.items(), key=lambda each: sum(map(len, each[1]))):
        try:
            tables[name] = _Sheet.of(sheet, options, where, notes)
        except TsarError as error:
            failure = error
    if not tables:
        raise failure or TsarError(f"{where} has no visible sheet. Name a hidden one with {option('sheet', 'NAME')}.")
    by_header: dict[frozenset[str], list[str]] = defaultdict(list)
    for name in (name for name in sheets if name in tables):
        by_header[tables[name].kind].append(name)
    usual = {key(name) for name in usual_columns(options)}
    chosen: list[str] = settle(
        where,
        (
            Interpretation(names[0], names, f"the sheet {listing(names)}", option("sheet", names[0]))
            for names in by_header.values()
        ),
        such_that(lambda each: tables[each.name].has_times),
        such_that(lambda each: len(usual) > 1 and usual <= tables[each.name].kind),
    ).result
    notes.tell(f"Sheet: {', '.join(chosen)}")
    skipped = [name for name, sheet in sheets.items() if name not in chosen and sheet]
    notes.count(f"Sheets skipped ({listing(skipped)}); choose one with {option('sheet', 'NAME')}", len(skipped))
    for name in chosen:
        notes.cautions += tables[name].notes.cautions
    if len(chosen) == 1:
        return [tables[chosen[0]].table]
    return [replace(tables[name].table, where=f"the sheet {name!r} of {where}", file=name) for name in chosen]


class _Sheet(NamedTuple):
    table: Table
    kind: frozenset[str]  # its headings, apart from dates
    has_times: bool  # unlike a sheet of notes, or a list of the series
    notes: Notes

    @classmethod
    def of(cls, rows: Rows, options: ReadOptions, where: str, book_notes: Notes) -> "_Sheet":
        notes = Notes()
        header, first_data = find_header(rows[:HEAD_LINES], options, where, notes)
        names, data = [cell.strip() for cell in rows[header]], rows[first_data:]
        batches = _batches(data, len(names), where, options, book_notes)
        dates = [name for name in names if re.match(f"{DATE_LIKE}|{COMPACT_DATE}", name)]
        kind = frozenset(key(name) for name in names if name and name not in dates)
        dated_rows = sum(any(re.match(DATE_LIKE, cell) for cell in row) for row in data[:HEAD_LINES])
        has_time_column = 2 * dated_rows > min(len(data), HEAD_LINES) or bool(kind & {*TIME_NAMES, "year"})
        has_numbers = any(re.match(NUMBER_LIKE, cell) for row in data[:HEAD_LINES] for cell in row)
        has_times = has_numbers and (has_time_column or heads_date_columns(names, options))
        return cls(Table(where, names, batches), kind, has_times, notes)


def _batches(rows: Rows, width: int, where: str, options: ReadOptions, notes: Notes) -> Iterator[list[pa.Array]]:
    """This runs only for the chosen sheets, so a doubtful footer is refused and does not just rule its sheet out."""
    rows = list(filter(any, rows[: footer_start(rows, width, where, options, notes)]))
    for part in spans(len(rows), rows_per_batch(width)):
        yield text_columns(rows[part], width)


def _sheets(file: BinaryIO, options: ReadOptions, where: str) -> dict[str, Rows]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    _refuse_too_large(file, where)
    try:
        book = CalamineWorkbook.from_filelike(file)
        if options.sheet and options.sheet not in book.sheet_names:
            raise TsarError(f"{where} has no sheet {options.sheet!r}. {suggestion(options.sheet, book.sheet_names)}")
        visible = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
        named = options.sheet or options.habit("sheet")
        return {name: _rows(book, name) for name in ([named] if named in book.sheet_names else visible)}
    except CalamineError as error:
        raise TsarError(f"{where} is not a readable workbook: {error}. Save it again, as .xlsx or CSV.") from None


def _rows(book: Any, name: str) -> Rows:
    from python_calamine import MergedCellsNotSupported

    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        merged = sheet.merged_cell_ranges
    except MergedCellsNotSupported:  # in OpenDocument
        sheet, merged = book.get_sheet_by_name(name, load_merged_cells=False), []
    rows = [[_text(cell) for cell in row] for row in sheet.to_python()]
    _spread_merged_labels(rows, merged, *(sheet.start or (0, 0)))
    return rows


def _spread_merged_labels(rows: Rows, merged: list[Any], top: int, left: int) -> None:
    """In the leading columns, a cell that spans rows labels each of them, as in a pivot table."""
    spanning = [(start[1] - left, start[0] - top, end[0] - top) for start, end in merged if start[1] == end[1]]
    leading = set(takewhile({column for column, *_ in spanning}.__contains__, count()))
    for column, first, last in spanning:
        for row in rows[first + 1 : last + 1] if column in leading and first >= 0 else ():
            row[column] = rows[first][column] if any(row) else ""


def _refuse_too_large(file: BinaryIO, where: str) -> None:
    """Measure a zipped workbook as it streams by, since it is then read whole, and each sheet as a full rectangle."""
    if zipfile.is_zipfile(file):
        archive, cure = zipfile.ZipFile(file), "which is the limit for a workbook. Save it as CSV or Parquet"
        if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise TsarError(f"{where} unpacks to over {MOST_UNPACKED_BYTES >> 20:,} MiB, {cure}.")
        sheets = (name for name in archive.namelist() if re.search(r"worksheets/[^/]*xml$|^content.xml$", name))
        if sum(_cells(archive.open(name)) for name in sheets) > MOST_CELLS:
            raise TsarError(f"{where} has over {MOST_CELLS:,} cells, {cure}, or delete far-off cells.")
    file.seek(0)


def _cells(sheet: IO[bytes]) -> int:
    written, rows, columns = 0, 0, 1
    while written <= MOST_CELLS and (piece := sheet.read(1 << 22)):
        written += sum(map(piece.count, (b"</c>", b":c>", b"</table:table-cell>")))
        rows = max([rows, *map(int, re.findall(rb'row r="(\d+)"[^>]*[^/]>', piece)[-1:])])
        for letters in set(re.findall(rb'c r="([A-Z]{2,3})\d+"[^>]*[^/]>', piece)):
            columns = max(columns, reduce(lambda number, letter: 26 * number + letter - 64, letters, 0))
    return max(written, rows * columns // 4)  # an empty cell costs less than a full one


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, timedelta):  # a clock that reads 24:00
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, datetime) and not 2000 < cell.microsecond < 998_000:
        # Sheets keep times as fractions of a day, which miss the second by a little.
        cell = (cell + timedelta(milliseconds=500)).replace(microsecond=0)
    return str(cell)
