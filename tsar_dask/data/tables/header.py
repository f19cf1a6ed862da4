"""Finding the header among the first rows of a text file or a sheet."""

import re
from collections.abc import Sequence

from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.tables.layout import TIME_NAMES, key
from tsar_dask.data.tables.times import DATE_LIKE
from tsar_dask.errors import TsarError

LOOK_AHEAD = 3


def find_header(rows: Sequence[Sequence[str]], options: ReadOptions, where: str, notes: Notes) -> tuple[int, int]:
    """Return the header's row and the first row after it that may hold data."""
    filled = {number: cells for number, row in enumerate(rows) if (cells := _filled_cells(row))}
    numbers = [number for number, cells in filled.items() if len(cells) > 1]
    if not numbers:
        raise TsarError(
            f"{where} has no row with both a time and a value. Check the file, or name its separator with "
            f"{option('delimiter', ';')}."
        )
    named = [options.time_column] if isinstance(options.time_column, str) else options.time_column or []
    time_names = {*TIME_NAMES, *map(key, named)}
    undated = [number for number in numbers if not _date_columns(filled[number])]
    by_name = [number for number in undated if any(key(cell) in time_names for cell in filled[number].values())]
    first_data = _first_dated_run(filled, after=by_name[0] if by_name else -1)
    above = [number for number in filled if number < first_data]
    if not above:
        raise TsarError(f"{where} has no header. Add a first row that names the time column and each series.")
    by_name = [number for number in by_name if number < first_data]
    if first_data > max(filled):  # times that are plain numbers
        header = by_name[0] if by_name else max(numbers, key=lambda number: len(filled[number]))
        first_data = header + 1
    else:
        header = max(by_name, key=lambda number: (len(filled[number]), number)) if by_name else above[-1]
    notes.count("Lines skipped above the header", sum(number < header for number in filled))
    notes.count("Lines skipped between the header and the data", sum(header < number < first_data for number in filled))
    return header, first_data


def _first_dated_run(filled: dict[int, dict[int, str]], after: int) -> int:
    """Find the first of several rows in a run that have a date in the same column. A title may hold one too."""
    numbers = [number for number in filled if number > after]
    for at, number in enumerate(numbers):
        run = [_date_columns(filled[each]) for each in numbers[at : at + LOOK_AHEAD]]
        if set.intersection(*run) or (after >= 0 and run[0]):
            return number
    return max(filled) + 1


def _filled_cells(row: Sequence[str]) -> dict[int, str]:
    return {column: cell.strip() for column, cell in enumerate(row) if cell.strip()}


def _date_columns(cells: dict[int, str]) -> set[int]:
    return {column for column, cell in cells.items() if re.match(DATE_LIKE, cell)}
