"""What every file format is reduced to: a header and batches of columns."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.core.arrays import Array

CELLS_PER_BATCH = 1 << 20


@dataclass(frozen=True)
class Table:
    where: str  # names the source in messages
    header: Sequence[Any]
    batches: Iterator[list[pa.Array]]
    # The marks that need no further evidence in "1.234" and "1,234". A comma-separated file settles both.
    plain_marks: str = "."
    keys: Sequence[int] = ()  # the columns that were levels of an index
    partitions: Sequence[int] = ()  # the columns that come from folders named KEY=VALUE
    delimiter: str | None = None  # of a text file
    file: str | None = None  # the name of its file, without endings
    is_reshaped: bool = False  # so its header is not the file's


def is_text(column: pa.Array) -> bool:
    return pa.types.is_string(column.type)


def is_filled(column: pa.Array) -> Array:
    """Mark the cells that hold more than spaces."""
    if not is_text(column):
        return column.is_valid().to_numpy(zero_copy_only=False)
    has_text = pc.and_not(pc.greater(pc.binary_length(column), 0), pc.utf8_is_space(column))
    return has_text.fill_null(False).to_numpy(zero_copy_only=False)


def flat(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Bring a column into one piece, with one type for all kinds of text."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.cast(pa.dictionary(pa.int32(), _usual(column.type.value_type))).dictionary_decode()
    return column.cast(_usual(column.type))


def _usual(kind: pa.DataType) -> pa.DataType:
    texts = (pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.null())
    return pa.string() if kind in texts else kind


def split_lines(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Return the rows, and the line at which each begins, with the end of the last. A quoted cell may span lines."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], [0]
    for row in reader:
        rows.append(row)
        ends.append(reader.line_num)
    return rows, ends


def text_columns(rows: Sequence[Sequence[str]], width: int) -> list[pa.Array]:
    """Turn rows of text into columns, with null for empty and absent cells."""
    return [pa.array([row[at] or None if at < len(row) else None for row in rows], pa.string()) for at in range(width)]


def with_partitions(table: Table, partitions: Mapping[str, str]) -> Table:
    """Add a constant column for each KEY=VALUE folder that a file lies in."""
    added = {name: value for name, value in partitions.items() if name not in table.header}
    batches = ([*batch, *(pa.repeat(value, len(batch[0])) for value in added.values())] for batch in table.batches)
    places = range(len(table.header), len(table.header) + len(added))
    return replace(table, header=[*table.header, *added], batches=batches, partitions=places) if added else table
