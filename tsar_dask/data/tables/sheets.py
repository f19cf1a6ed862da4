"""Excel and OpenDocument sheets, read as text so that they follow the same rules as CSV."""

import re
import zipfile
from datetime import datetime, timedelta
from functools import reduce
from itertools import count, takewhile
from typing import IO, Any, BinaryIO

from tsar_dask.core.arrays import spans
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.tables.delimited import HEAD_LINES
from tsar_dask.data.tables.frames import rows_per_batch
from tsar_dask.data.tables.header import find_header
from tsar_dask.data.tables.table import Table, text_columns
from tsar_dask.errors import TsarError, listing, suggestion

MOST_CELLS = 10_000_000
MOST_UNPACKED_BYTES = 1 << 30


def sheet_table(file: BinaryIO, options: ReadOptions, where: str, notes: Notes) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    _refuse_too_large(file, where)
    try:
        book = CalamineWorkbook.from_filelike(file)
        if options.sheet and options.sheet not in book.sheet_names:
            raise TsarError(f"{where} has no sheet {options.sheet!r}. {suggestion(options.sheet, book.sheet_names)}")
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names if options.sheet in (None, name)}
    except CalamineError as error:
        raise TsarError(f"{where} is not a readable workbook: {error}. Save it again, as .xlsx or CSV.") from None
    name = max(sheets, key=lambda each: (each == options.habit("sheet"), sheets[each].height * sheets[each].width))
    notes.habits["sheet"] = name
    notes.tell(f"Sheet: {name}")
    if others := [other for other, sheet in sheets.items() if other != name and sheet.height]:
        notes.count(f"Sheets skipped ({listing(others)}); choose one with {option('sheet', 'NAME')}", len(others))
    rows = [[_text(cell) for cell in row] for row in sheets[name].to_python()]
    _spread_merged_labels(sheets[name], rows)
    header, first_data = find_header(rows[:HEAD_LINES], options, where, notes)
    names, data = [cell.strip() for cell in rows[header]], rows[first_data:]
    batches = (text_columns(data[part], len(names)) for part in spans(len(data), rows_per_batch(len(names))))
    return Table(where, names, batches)


def _spread_merged_labels(sheet: Any, rows: list[list[str]]) -> None:
    """In the leading columns, a cell that spans rows labels each of them, as in a pivot table."""
    (top, left), merged = sheet.start or (0, 0), getattr(sheet, "merged_cell_ranges", None) or ()
    spanning = [(start[1] - left, start[0] - top, end[0] - top) for start, end in merged if start[1] == end[1]]
    leading = set(takewhile({column for column, *_ in spanning}.__contains__, count()))
    for column, first, last in spanning:
        for row in rows[first + 1 : last + 1] if column in leading and first >= 0 else ():
            row[column] = rows[first][column]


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
