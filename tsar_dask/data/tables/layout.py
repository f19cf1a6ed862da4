"""Which columns of a table hold the series' names, the values and the covariates."""

import re
from collections.abc import Sequence, Set
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tsar_dask.data.habits import ANY_VALUES
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, listed, option
from tsar_dask.data.panel import refuse_repeated
from tsar_dask.data.tables.columns import NUMBER_LIKE, Columns, columns_to_skip
from tsar_dask.data.tables.remarks import remark_columns
from tsar_dask.data.tables.table import Table
from tsar_dask.data.tables.time_columns import TimeColumns, as_numbers, find_time_columns
from tsar_dask.errors import TsarError, listing

SERIES_NAMES = ("uniqueid", "series", "seriesid", "itemid", "id", "name", "variable", "meter", "sensor", "station")
ID_LIKE = (
    r"(?i:.*[\s_-](id|no|nr|nbr|number|code)|(meter|sensor|station|store|site|item|customer)id|mpan|sku)|.*[a-z]I[Dd]"
)
# Folders that divide a table by time or by size, and not by series.
NOT_NAMING = r"(year|quarter|month|week|day|date|dt|ds|hour|part|partition|batch|chunk|bucket|shard|version|run).*"
GRAND_TOTAL = r"(grand total|gesamtergebnis|gesamtsumme|total général|total general)"
MOST_NAME_PARTS = 8


@dataclass(frozen=True)
class Layout:
    time: TimeColumns
    series: list[int]  # the parts of each row's name; none in a wide table
    values: list[int]
    covariates: dict[str, int]
    unnamed: list[int]  # columns without a header, which must be empty
    attributes: dict[str, int]
    skipped: Sequence[str] = ()


def find_layout(table: Table, batch: list[pa.Array], options: ReadOptions, notes: Notes, unused: Set[str]) -> Layout:
    """Decide from the header and the first batch. `unused` names the columns that earlier tables had beside values."""
    refuse_repeated((name for name in table.header if name != ""), table.where)
    columns = Columns(table, batch)
    time, dropped = find_time_columns(columns, options), columns_to_skip(table.header, options)
    dropped += [
        at for at, name in enumerate(table.header[-1:], len(batch) - 1) if re.fullmatch(GRAND_TOTAL, str(name).lower())
    ]
    dropped += [at for at in _remarks(columns, time, options) if at not in dropped]
    _note_skipped(table, dropped, notes)
    covariates = {name: at for name in options.covariates if (at := columns.find(name)) is not None}
    attributes = {name: at for name in options.expected.attributes if (at := columns.find(name)) is not None}
    taken = {*time.parts.values(), *dropped, *covariates.values()}
    rest = [at for at in range(len(batch)) if at not in taken]
    keys = [at for at in rest if at in table.keys]
    named = [at for at in rest if table.header[at] != "" and at not in table.partitions]
    unnamed = [at for at in rest if table.header[at] == "" and at not in keys]
    if unnamed and _holds_row_numbers(columns.sample(unnamed[0]), is_first=unnamed[0] == 0):
        notes.count("Unnamed columns of row numbers skipped", 1)
        unnamed.pop(0)

    series, is_plan = _named_series(columns, options), options.expected.is_plan
    value = _named_value(columns, options, bool(covariates) or is_plan)
    partitions = [at for at in rest if at in table.partitions and not re.fullmatch(NOT_NAMING, columns.key(at))]
    plain, times = [at for at in named if at not in attributes.values()], list(time.parts.values())
    for among in (plain, named)[: 1 + bool(attributes)] if not series else ():
        # An attribute is a part of the name only if the rows cannot be told apart without it.
        if among is plain or columns.distinct(times + series) < 0.95 * len(batch[0]):
            series = _series_columns(columns, time, among, keys, partitions, value, bool(covariates)) or series
    others = [at for at in plain if at not in series]
    value = columns.first(ANY_VALUES, others) if value is None else value
    if is_plan:
        if not series and (unclear := [table.header[at] for at in others if at != value]):
            raise TsarError(
                f"Does {listing(unclear)} name the series of the plan? If so, use {option('series_column', 'NAME')}. "
                "A plan that holds for every series has only times and covariates."
            )
        _note_skipped(table, [at for at in others if at != value], notes)
        return Layout(time, series, [] if value is None else [value], covariates, [], attributes if series else {})
    if not series and not options.value_column:
        if not plain:
            raise TsarError(f"{table.where} has times but no series. Add a named column of values.")
        if len(plain) > 2 and columns.key(plain[-1]) in ("total", "all", "sum"):
            notes.tell(f"The column {table.header[plain[-1]]!r} is read as a series; --skip-column leaves it out")
        # In a wide table, a covariate holds for every series.
        return Layout(time, [], plain, covariates, unnamed, {})
    could_be = [] if options.value_column else [at for at in others if not covariates or table.header[at] not in unused]
    if value is None and not could_be and not covariates:
        raise TsarError(f"{table.where} has times and names but no values. Add a column of values.")
    if value is None and len(could_be) > 1:
        raise TsarError(
            f"Which column of {table.where} holds the values: {listing(table.header[at] for at in others)}? Use "
            f"{option('value_column', 'NAME')}."
        )
    values = could_be[:1] if value is None else [value]
    _note_skipped(table, skipped := [at for at in others if at not in values], notes)
    if len(series) > 1:
        notes.tell(f"Series are named by {listing((table.header[at] for at in series), MOST_NAME_PARTS)}")
    return Layout(time, series, values, covariates, [], attributes, [table.header[at] for at in skipped])


def _remarks(columns: Columns, time: TimeColumns, options: ReadOptions) -> list[int]:
    times = list(time.parts.values())
    others = [at for at in range(len(columns.batch)) if at not in times]

    def may_name(at: int) -> bool:
        return columns.holds_words(at) or (columns.holds_whole_numbers(at) and _keeps_to_few(columns, at))

    # No name has so many parts, so a wide table's further columns need no look.
    return remark_columns(columns, others, [*times, *filter(may_name, others[: 4 * MOST_NAME_PARTS])], options)


def _named_series(columns: Columns, options: ReadOptions) -> list[int]:
    """A plan may be too short to show what names its series, and may have no names at all."""
    names = listed(options.series_column)
    if options.expected.is_plan:
        found = [columns.find(name) for name in names or options.expected.name_parts]
        return [] if None in found else [at for at in found if at is not None]
    return [columns.named(name) for name in names]


def _named_value(columns: Columns, options: ReadOptions, may_lack: bool) -> int | None:
    """A further table of covariates may lack the values."""
    find = columns.find if may_lack else columns.named
    return find(options.value_column) if options.value_column else None


def _series_columns(
    columns: Columns,
    time: TimeColumns,
    named: list[int],
    keys: list[int],
    partitions: list[int],
    value: int | None,
    has_covariates: bool,
) -> list[int]:
    """Go by the columns' names, then by the index or the folders, and last by what tells apart rows of one time."""
    times, rows = list(time.parts.values()), len(columns.batch[0])
    usual = columns.first(SERIES_NAMES, named + partitions)
    others = [at for at in named if at != usual]
    value = columns.first(ANY_VALUES, others) if value is None else value
    if (
        keys
        and (usual is None or usual in keys)
        and (len(keys) > 1 or usual is not None or columns.distinct(times) < rows)
    ):
        return keys
    if usual is not None and (
        columns.key(usual) == "uniqueid"
        or not columns.looks(usual, NUMBER_LIKE)
        or (value is not None and len(others) == 1)
    ):
        # A name that does not tell the rows apart may be one part of several.
        if columns.distinct([*times, usual]) > 0.75 * rows or columns.key(usual) == "uniqueid":
            return [usual]
        return _telling_columns(columns, times, named, value) or [usual]
    if partitions and (value is not None or len(named) <= 1):
        return partitions
    if len(named) > 4 * MOST_NAME_PARTS:
        return []
    if columns.distinct(times) <= 0.75 * rows and (
        telling := _telling_columns(columns, times, named, value, has_covariates)
    ):
        return telling
    return [at for at in named if _is_numeric_id(columns, at) and at != value and len(named) > 1]


def _telling_columns(
    columns: Columns, times: list[int], named: list[int], value: int | None, may_lack_value: bool = False
) -> list[int]:
    """Find the columns that tell the rows of each time apart, and stay the same along each series; else none."""
    words = [at for at in named if at != value and columns.holds_words(at)]
    numbers = [at for at in named if at != value and at not in words]
    ids = [at for at in numbers if _is_numeric_id(columns, at)]
    # The values stand last, unless they are named.
    last_is_value = value is None and not may_lack_value
    leading = [at for at in numbers[: len(numbers) - last_is_value] if columns.holds_whole_numbers(at)]
    for parts in (sorted({*words, *ids}), sorted({*words, *ids, *leading})):
        if not 0 < len(parts) <= MOST_NAME_PARTS:
            continue
        series, cells = columns.distinct(parts), columns.distinct(times + parts)
        if cells < 0.95 * len(columns.batch[0]) or series > 0.75 * cells:
            continue
        # A flag changes within a series: leaving it out joins series, and yet no two rows meet.
        without = ([other for other in parts if other != at] for at in parts)
        if not any(
            columns.distinct(rest) < series and columns.distinct(times + rest) > 0.95 * cells for rest in without
        ):
            return parts
    return []


def _is_numeric_id(columns: Columns, at: int) -> bool:
    is_named_so = re.fullmatch(ID_LIKE, str(columns.table.header[at])) or columns.key(at) in SERIES_NAMES
    return bool(is_named_so) and columns.holds_whole_numbers(at) and _keeps_to_few(columns, at)


def _keeps_to_few(columns: Columns, at: int) -> bool:
    """An id stays for many rows, or comes round again in the same order. A count that is named like one does not."""
    codes = columns.batch[at].dictionary_encode(null_encoding="encode").indices.to_numpy()
    steps = np.diff(codes)
    return (
        bool(np.isin(steps, (0, 1, -codes.max())).mean() > 0.9 and codes.max() < len(codes) / 2)
        if len(steps)
        else False
    )


def _note_skipped(table: Table, columns: list[int], notes: Notes) -> None:
    notes.count(f"Columns skipped ({listing(table.header[at] for at in columns)})", len(columns))


def _holds_row_numbers(sample: list[str], is_first: bool) -> bool:
    """An index stands first, and may have been sorted or filtered. Elsewhere such numbers would be readings."""
    numbers = as_numbers(sample)
    is_index = is_first and (numbers % 1 == 0).all() and len(np.unique(numbers)) > len(numbers) / 2
    return bool(is_index or (len(numbers) > 2 and (np.diff(numbers) == 1).all()))
