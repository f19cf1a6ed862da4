"""Delimited text: its separator is detected, and Arrow parses it block by block."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from typing import BinaryIO

import pyarrow as pa
from pyarrow import csv as arrow_csv

from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.tables.encodings import as_utf8, not_a_table
from tsar_dask.data.tables.file_end import TAIL_BYTES, with_clean_end
from tsar_dask.data.tables.header import find_header
from tsar_dask.data.tables.table import Table, flat, split_lines, text_columns
from tsar_dask.errors import TsarError

MOST_LINE_BYTES = 1 << 26
HEAD_LINES = 200
MOST_COLUMNS = 2_000_000
DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma"}


def delimited_table(file: BinaryIO, options: ReadOptions, where: str, notes: Notes) -> Table:
    blocks = _line_blocks(as_utf8(file, options, where, notes), where)
    first = next(blocks, b"")
    lines = [line.decode() for line in islice(_lines(first), HEAD_LINES)]
    if max((line.count(mark) for line in lines for mark in DELIMITERS), default=0) > MOST_COLUMNS:
        raise TsarError(f"{where} has a line of over {MOST_COLUMNS:,} cells, which is the limit. Give a long table.")
    if "\0" in "".join(lines):
        raise not_a_table(where)
    delimiter = _named_delimiter(options.delimiter) if options.delimiter else _detect_delimiter(lines, options)
    notes.habits["delimiter"] = delimiter
    notes.tell(f"Separator: {DELIMITERS.get(delimiter, delimiter)}")
    rows, ends = split_lines(lines, delimiter)
    header, first_data = find_header(rows, options, where, notes)
    rest = first[len("".join(lines[: ends[first_data]]).encode()) :]
    # A separator may trail the rows but not the header.
    width = max(len(row) for row in [rows[header], *rows[first_data : first_data + 1]])
    names = [name.strip() for name in rows[header]] + [""] * (width - len(rows[header]))
    clean_end = partial(with_clean_end, delimiter=delimiter, width=width, where=where, options=options, notes=notes)
    batches = (
        _columns(block, delimiter, width, where, notes)
        for block in _with_last(chain([rest], blocks), clean_end)
        if block and not block.isspace()
    )
    first_row = "".join(lines[ends[first_data] :][:1])
    return Table(where, names, batches, _plain_marks(delimiter, first_row), delimiter=delimiter)


def _with_last(blocks: Iterator[bytes], change: Callable[[bytes], bytes]) -> Iterator[bytes]:
    """Change the last block. A small one is joined to the one before, so that it has rows above the footer."""
    held = next(blocks)
    for block in blocks:
        if len(block) < TAIL_BYTES <= len(held):
            held += block
        else:
            yield held
            held = block
    yield change(held)


def _plain_marks(delimiter: str, first_row: str) -> str:
    """Semicolons and dates with points come from countries that write 1.234 for thousands, though not always."""
    if delimiter == ";" or re.search(r"\d\.\d\d?\.(\d{4}|\d\d)\b", first_row):
        return ""
    return ".," if delimiter == "," else "."


def _line_blocks(pieces: Iterator[bytes], where: str) -> Iterator[bytes]:
    """Recut the stream so that each block ends with a line, outside quotes."""
    held, carried = next(pieces, b""), b""
    for piece in pieces:
        _refuse_long_line(carried, held, where)
        end = (held.rfind(b"\n") + 1) or (held.rfind(b"\r") + 1)
        if b'"' in held and (carried.count(b'"') + held.count(b'"', 0, end)) % 2:
            end = held.rfind(b"\n", 0, max(held.rfind(b'"', 0, end), 0)) + 1
        if end:
            yield b"".join([carried, memoryview(held)[:end]])
        carried, held = held[end:] if end else carried + held, piece
    _refuse_long_line(carried, held, where)
    yield carried + held


def _refuse_long_line(start: bytes, more: bytes, where: str) -> None:
    end = re.search(rb"[\r\n]", more)
    if len(start) + (end.start() if end else len(more)) > MOST_LINE_BYTES:
        raise TsarError(
            f"{where} has a line of over {MOST_LINE_BYTES >> 20} MiB, which is the limit. Check that it is a table, "
            "and that each quote is closed."
        )


def _lines(block: bytes) -> Iterator[bytes]:
    return (line[0] for line in re.finditer(rb"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", block))


def _named_delimiter(name: str) -> str:
    delimiter = {"\\t": "\t", **{word: mark for mark, word in DELIMITERS.items()}}.get(name, name)
    if len(delimiter.encode()) != 1:
        raise TsarError(f"{name!r} cannot be a separator. Give one plain character, or the word tab.")
    return delimiter


def _detect_delimiter(lines: list[str], options: ReadOptions) -> str:
    """Take the separator that cuts the most lines into equally many cells. Commas come last: numbers hold them too."""

    def merit(delimiter: str) -> int:
        widths = Counter(len(row) for row in csv.reader(tabular, delimiter=delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    tabular = [line for line in lines if not line.startswith("#")] or lines
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MOST_LINE_BYTES))
    merits = {delimiter: merit(delimiter) for delimiter in (*DELIMITERS, options.habit("delimiter") or ",")}
    return next(delimiter for delimiter, count in merits.items() if count >= 0.7 * max(merits.values()))


def _columns(block: bytes, delimiter: str, width: int, where: str, notes: Notes) -> list[pa.Array]:
    names = [str(number) for number in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(block),
            arrow_csv.ReadOptions(column_names=names, block_size=max(1 << 20, 4096 * width)),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in block),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
        return [flat(column) for column in table.columns]
    except pa.ArrowInvalid:
        return _ragged_columns(block, delimiter, width, where, notes)


def _ragged_columns(block: bytes, delimiter: str, width: int, where: str, notes: Notes) -> list[pa.Array]:
    """Read rows of uneven length, which Arrow refuses."""
    reader = csv.reader(io.StringIO(block.decode(), newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = [row for row in reader if "".join(row).strip()]
    for row in rows:
        if "".join(row[width:]).strip():
            raise TsarError(
                f"{where} has a row with more cells than its header: {delimiter.join(row)[:120]!r}. Put quotes around "
                f"cells that hold the separator, or name the right one with {option('delimiter', ';')}."
            )
    notes.count("Short rows, whose last cells were read as gaps", sum(len(row) < width for row in rows))
    return text_columns(rows, width)
