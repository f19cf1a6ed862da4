"""Which columns name the rows of a table that runs time along its header."""

import re

from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.tables.columns import WHOLE, Columns
from tsar_dask.data.tables.layout import ID_LIKE, SERIES_NAMES
from tsar_dask.data.tables.remarks import LEAST_TOLD_APART, is_headed_as_remarks, remark_columns, told_apart
from tsar_dask.errors import TsarError


def name_columns(
    columns: Columns, leading: list[int], days: list[int], first_value: int, options: ReadOptions
) -> list[int]:
    """Choose among the `leading` columns. `days` are those of the dates, if there is a row for each day."""
    remarks = _remarks(columns, leading, days, first_value, options)
    plain = [at for at in leading if at not in remarks]
    return _naming_days(columns, plain) if days else _naming_rows(columns, plain, first_value, options)


def label_columns(columns: Columns, leading: list[int], first_value: int, options: ReadOptions) -> list[int]:
    """Find the columns that may name the rows, however their blanks are meant."""
    before = [at for at in leading if at < first_value and not is_headed_as_remarks(columns, at, options)]
    remarks = _remarks(columns, leading, [], first_value, options)
    plain = [at for at in before or leading if at not in remarks]
    labels = _naming_rows(columns, plain, first_value, options)
    if any(map(columns.has_blanks, labels)) and columns.distinct(labels) < len(columns.batch[0]):
        # Numbers between the labels, or after an innermost one that has blanks, are levels too.
        last = labels[-1] + columns.has_blanks(labels[-1])
        return [at for at in plain if at in labels or (at <= last and columns.looks(at, WHOLE))]
    return labels


def _remarks(
    columns: Columns, leading: list[int], days: list[int], first_value: int, options: ReadOptions
) -> list[int]:
    """After the values, any column with blanks is one, unless the rows cannot be told apart without it."""
    trailing = [at for at in leading if at > first_value and columns.has_blanks(at)]
    keys = [at for at in [*leading, *days] if at not in trailing]
    spare = [at for at in trailing if not told_apart(columns, at, keys)]
    return remark_columns(columns, leading, keys, options) + spare


def _words_and_ids(columns: Columns, leading: list[int]) -> list[int]:
    """Coordinates, totals and flags only describe a row."""

    def is_id(at: int) -> bool:
        return columns.key(at) in SERIES_NAMES or bool(re.fullmatch(ID_LIKE, str(columns.table.header[at])))

    given = (*columns.table.keys, *columns.table.partitions)
    return [at for at in leading if columns.holds_words(at) or is_id(at) or at in given]


def _naming_rows(columns: Columns, leading: list[int], first_value: int, options: ReadOptions) -> list[int]:
    """Whole numbers before the values name the rows too, if many cannot be told apart without them."""
    rows = len(columns.batch[0])
    parts = _words_and_ids(columns, leading) or [at for at in leading if columns.distinct([at]) == rows][:1]
    numbers = [at for at in leading if at < first_value and at not in parts and columns.looks(at, WHOLE)]
    for at in numbers if not options.duplicates else ():
        # One that differs in each row may be a total, unless the user has said that the table has inner labels.
        may_name = columns.distinct([at]) < rows or (options.blank_labels and at > max(parts, default=at))
        if may_name and told_apart(columns, at, parts) >= LEAST_TOLD_APART:
            parts = sorted([*parts, at])
    if not parts and rows > 1:
        raise TsarError(f"Which column of {columns.table.where} names the rows? Use {option('series_column', 'NAME')}.")
    return parts


def _naming_days(columns: Columns, leading: list[int]) -> list[int]:
    rows, parts = len(columns.batch[0]), _words_and_ids(columns, leading)
    # With dates down the rows, a weekday or a flag changes from row to row, and names nothing.
    dates = [at for at in range(len(columns.batch)) if columns.holds_dates(at)][:1]
    numbers = [at for at in leading if at not in parts and columns.holds_whole_numbers(at)]
    chosen = parts if columns.distinct(dates + parts) == rows else parts + numbers[:1]
    for at in reversed(chosen.copy()):
        rest = [other for other in chosen if other != at]
        if columns.distinct(dates + rest) == columns.distinct(dates + chosen) and columns.distinct(
            rest
        ) < columns.distinct(chosen):
            chosen = rest
    return chosen
