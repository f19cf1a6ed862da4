"""Finding the header among the first rows of a text file or a sheet."""

import re
from collections.abc import Sequence
from itertools import takewhile

from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, listed, option
from tsar_dask.data.tables.columns import NUMBER_LIKE, key
from tsar_dask.data.tables.dates import DATE_LIKE
from tsar_dask.data.tables.reshaping import heads_date_columns
from tsar_dask.data.tables.time_columns import TIME_NAMES
from tsar_dask.data.tables.units import MEASURE
from tsar_dask.errors import TsarError

LOOK_AHEAD = 3
UNIT = rf"(?i)[\[(].*[\])]|{MEASURE}|-|[€$£].*|(eur|usd|gbp|chf)(/\w+)?|count"


def find_header(rows: Sequence[Sequence[str]], options: ReadOptions, where: str, notes: Notes) -> tuple[int, int]:
    """Return the header's row and the first row after it that may hold data."""
    filled = {number: cells for number, row in enumerate(rows) if (cells := filled_cells(row))}
    # Remarks may hold separators and dates. The last may be the header itself.
    remarks = list(takewhile(lambda number: rows[number][0].startswith("#"), filled))
    notes.count("Lines skipped above the header", len(remarks[:-1]))
    filled = {number: cells for number, cells in filled.items() if number not in remarks[:-1]}
    numbers = [number for number, cells in filled.items() if len(cells) > 1]
    if not numbers:
        raise TsarError(
            f"{where} has no row with two or more cells. Check the file, or name its separator with "
            f"{option('delimiter', ';')}."
        )
    widest = max(numbers, key=lambda number: len(filled[number]))
    for number in numbers[: numbers.index(widest) + 1]:
        is_wide = 2 * len(filled[number]) > len(filled[widest])
        if is_wide and heads_date_columns(list(filled[number].values()), options) and _stands_alone(filled, number):
            notes.count("Lines skipped above the header", sum(other < number for other in filled))
            return number, number + 1
    time_names = {*TIME_NAMES, "year", *map(key, listed(options.time_column or options.habit("time_column")))}
    undated = [number for number in numbers if not date_columns(filled[number])]
    by_name = [number for number in undated if any(key(cell) in time_names for cell in filled[number].values())]
    first_data = _first_dated_run(filled, after=by_name[0] if by_name else -1)
    above = [number for number in filled if number < first_data]
    if not above:
        raise TsarError(f"{where} has no header. Add a first row that names the time column and each series.")
    by_name = [number for number in by_name if number < first_data]
    if first_data > max(filled):  # times that are plain numbers
        header = by_name[0] if by_name else max(numbers, key=lambda number: len(filled[number]))
        later = [number for number in filled if number > header]
        first_data = header + 1 if not later or not _are_units(filled[later[0]]) else later[0] + 1
    else:
        header = max(by_name, key=lambda number: (len(filled[number]), number)) if by_name else above[-1]
        higher = [number for number in above if number < header][-1:]
        if higher and _is_header_over(filled[higher[0]], filled[header], set(TIME_NAMES) - {"utc"}):
            header = higher[0]
    notes.count("Lines skipped above the header", sum(number < header for number in filled))
    notes.count("Lines skipped between the header and the data", sum(header < number < first_data for number in filled))
    return header, first_data


def _stands_alone(filled: dict[int, dict[int, str]], number: int) -> bool:
    """A row of dates heads the table if the next row has none where it has."""
    later = next((cells for other, cells in filled.items() if other > number), {})
    return bool(later) and not date_columns(later) & date_columns(filled[number])


def _are_units(cells: dict[int, str]) -> bool:
    beside_time = [cell for column, cell in cells.items() if column > 0]
    return 2 * sum(bool(re.fullmatch(UNIT, cell)) and cell != "-" for cell in beside_time) > len(beside_time)


def _is_header_over(upper: dict[int, str], lower: dict[int, str], time_names: set[str]) -> bool:
    """Tell a header above its row of units from a title above a header."""
    names = [cell for column, cell in upper.items() if column > 0]
    covers = set(lower) - {0} <= set(upper) and not (len(names) == 1 and re.match(NUMBER_LIKE, names[0]))
    is_named = any(key(cell) in time_names for cell in lower.values()) and len(set(lower.values())) == len(lower)
    return covers and not is_named and (_are_units(lower) or (0 in upper and 0 not in lower and len(names) > 1))


def _first_dated_run(filled: dict[int, dict[int, str]], after: int) -> int:
    """Find the first of several rows in a run that have a date in the same column. A title may hold one too."""
    numbers = [number for number in filled if number > after]
    for at, number in enumerate(numbers):
        run = [date_columns(filled[each]) for each in numbers[at : at + LOOK_AHEAD]]
        if set.intersection(*run) or (after >= 0 and run[0]):
            return number
    return max(filled) + 1


def filled_cells(row: Sequence[str]) -> dict[int, str]:
    return {column: cell.strip() for column, cell in enumerate(row) if cell.strip()}


def date_columns(cells: dict[int, str]) -> set[int]:
    """A wide row is nearly all plain numbers, which are quick to rule out."""
    others = ((column, cell) for column, cell in cells.items() if not cell.replace(".", "", 1).isdigit())
    return {column for column, cell in others if re.match(DATE_LIKE, cell)}
