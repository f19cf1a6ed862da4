"""Writing results: in the format that the name says, never over an input, and so that text stays text."""

import bz2
import glob
import gzip
import io
import json
import lzma
import mmap
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from itertools import chain
from pathlib import PurePath
from tempfile import TemporaryFile
from typing import IO, cast

import pandas as pd
import pyarrow as pa

from tsar_dask.data.location import Location
from tsar_dask.errors import TsarError

FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
SHEET_ROWS = 1 << 20
SEPARATORS = {"csv": ",", "tsv": "\t"}
TABLE_ENDINGS = (*SEPARATORS, "parquet", "pq", "json", "jsonl", "ndjson", "feather", "arrow", "xlsx")
COMPRESSIONS = {"gz": "gzip", "gzip": "gzip", "bz2": "bz2", "xz": "xz", "zst": "zstd", "zstd": "zstd", "zip": "zip"}
# Endings that promise a format which is not written here. Any other unknown one is just a part of the name.
OTHER_FORMATS = (
    *("zarr", "nc", "nc4", "h5", "hdf5", "npy", "npz", "pkl", "pickle", "orc", "avro", "db", "sqlite", "duckdb"),
    *("xls", "xlsm", "xlsb", "ods", "docx", "html", "htm", "xml", "yaml", "yml", "toml", "md", "pdf", "png", "svg"),
    *("jpg", "tar", "tgz", "7z", "rar", "lz4", "br"),
)


def csv_text(table: pd.DataFrame, separator: str = ",", header: bool = True) -> str:
    """Mark with an apostrophe any text that a spreadsheet would run as a formula."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) and not NUMBER.fullmatch(cell) else cell

    table = table.rename(columns=inert)
    for position, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(position, table.iloc[:, position].map(inert))
    return table.to_csv(index=False, header=header, sep=separator, lineterminator="\n")


def write_tables(pieces: Iterable[pd.DataFrame], location: Location) -> None:
    """Write the format that the name's ending says, or else CSV: the whole file or nothing.

    Plain CSV, TSV and Parquet are written piece by piece.
    """
    ending, compression = _table_format(location)
    with TemporaryFile() as file:
        if ending in ("parquet", "pq"):
            _stream_parquet(iter(pieces), file)
        elif ending in SEPARATORS:
            file.writelines(text.encode() for text in csv_pieces(pieces, SEPARATORS[ending]))
        else:
            file.write(WRITERS[ending](pd.concat(pieces, ignore_index=True)))
        file.flush()
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if file.tell() else nullcontext(b"") as content:
            name, whole = location.name.rpartition(".")[0], cast(bytes, content)
            location.write_output(
                _compressed(bytes(whole), compression, name)
                if compression
                else whole
                if location.is_local
                else bytes(whole)
            )


def csv_pieces(pieces: Iterable[pd.DataFrame], separator: str = ",") -> Iterator[str]:
    return (csv_text(piece, separator, header=number == 0) for number, piece in enumerate(pieces))


def _stream_parquet(pieces: Iterator[pd.DataFrame], file: IO[bytes]) -> None:
    from pyarrow import parquet

    tables = (pa.Table.from_pandas(piece.rename(columns=str), preserve_index=False) for piece in pieces)
    with parquet.ParquetWriter(file, (first := next(tables)).schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


def check_table_output(location: Location, inputs: Sequence[object]) -> None:
    """Refuse, before any work, what `write_tables` should not write."""
    _table_format(location)
    refuse_input(location, inputs)


def refuse_file_ending(location: Location, what: str, allowed: Sequence[str] = ("zarr",)) -> None:
    ending = _endings(location)[-1]
    if ending in (*TABLE_ENDINGS, *COMPRESSIONS, *OTHER_FORMATS) and ending not in allowed:
        raise TsarError(f"{location} would be {what}, which its name denies. End it in .{allowed[0]}.")


def refuse_input(output: Location, inputs: Sequence[object]) -> None:
    """Refuse to replace a file that is one of the inputs, matches one or lies in one."""
    if not output.is_file():
        return
    for source in inputs:
        if isinstance(source, list | tuple):
            refuse_input(output, source)
        elif isinstance(source, str | os.PathLike):
            named = Location.of(source, output.storage_options)
            matches = named.glob() if glob.has_magic(named.url) and named.is_local == output.is_local else []
            if any(_lies_in(output, each) for each in [named, *matches]):
                raise TsarError(f"{output} is an input, and is left as it is. Give the output another name or folder.")


def _lies_in(file: Location, place: Location) -> bool:
    if not (file.is_local and place.is_local):
        return type(file.backend) is type(place.backend) and f"{file.path}/".startswith(f"{place.path}/")
    paths = (PurePath(file.url), PurePath(os.path.realpath(file.url)))
    around = [each for path in paths for each in (path, *path.parents)]
    return os.path.exists(place.url) and any(os.path.samefile(each, place.url) for each in around)


def _endings(location: Location) -> list[str]:
    return ["", "", *location.name.lower().split(".")[1:]]


def _table_format(location: Location) -> tuple[str, str | None]:
    *_, inner, last = _endings(location)
    ending = inner if last in COMPRESSIONS else last
    if ending in OTHER_FORMATS or ending in COMPRESSIONS:
        raise TsarError(
            f"A table cannot be written as .{ending}. End the name in .csv, .tsv, .json, .jsonl, .parquet, .feather or "
            ".xlsx; .gz, .bz2, .xz, .zst or .zip may follow."
        )
    return ending if ending in TABLE_ENDINGS else "csv", COMPRESSIONS.get(last)


def _compressed(content: bytes, compression: str, name: str) -> bytes:
    if compression == "zstd":
        return pa.compress(content, "zstd", asbytes=True)
    if compression == "zip":
        with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(name, content)
        return packed.getvalue()
    return {"gzip": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}[compression](content)  # type: ignore[operator]


def _json_lines(table: pd.DataFrame) -> list[str]:
    """pandas would round the numbers, and turn zones into UTC."""

    def plain(cell: object) -> object:
        return None if pd.isna(cell) is True else cell.isoformat() if isinstance(cell, pd.Timestamp) else cell

    records = table.rename(columns=str).to_dict("records")
    return [json.dumps({name: plain(cell) for name, cell in row.items()}, default=str) for row in records]


def _feather(table: pd.DataFrame) -> bytes:
    table.rename(columns=str).reset_index(drop=True).to_feather(content := io.BytesIO())
    return content.getvalue()


def _workbook(table: pd.DataFrame) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(table) >= SHEET_ROWS:
        raise TsarError(f"A sheet holds {SHEET_ROWS:,} rows, and this table has more. Write .parquet or .csv.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: object) -> object:
        if isinstance(value, tuple) or getattr(value, "tzinfo", None):  # Excel's times have no zone
            value = str(value)
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"
        return text

    for row in [table.columns, *table.itertuples(index=False)]:
        sheet.append([cell(value) for value in row])
    book.save(content := io.BytesIO())
    return content.getvalue()


WRITERS: dict[str, Callable[[pd.DataFrame], bytes]] = {
    "json": lambda table: ("[" + ",\n".join(_json_lines(table)) + "]\n").encode(),
    **dict.fromkeys(("jsonl", "ndjson"), lambda table: "".join(f"{line}\n" for line in _json_lines(table)).encode()),
    **dict.fromkeys(("feather", "arrow"), _feather),
    "xlsx": _workbook,
}
