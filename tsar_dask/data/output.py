"""Writing results: in the format that the name says, never over an input, and so that text stays text."""

import bz2
import csv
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
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import chain
from pathlib import PurePosixPath
from tempfile import TemporaryFile
from typing import IO, cast

import pandas as pd
import pyarrow as pa
from fsspec.utils import glob_translate

from tsar_dask.data.location import HIDDEN, Location
from tsar_dask.data.zones import zone_name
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
ZONES_BY_OFFSET = {
    "+03:30": "Asia/Tehran",
    "+04:30": "Asia/Kabul",
    "+05:30": "Asia/Kolkata",
    "+05:45": "Asia/Kathmandu",
    "+06:30": "Asia/Yangon",
    "+09:30": "Australia/Darwin",
}


def csv_text(table: pd.DataFrame, separator: str = ",", header: bool = True) -> str:
    """Mark with an apostrophe any text that a spreadsheet would run as a formula."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) and not NUMBER.fullmatch(cell) else cell

    table = table.rename(columns=inert)
    for position, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(position, table.iloc[:, position].map(inert))
    text = partial(table.to_csv, index=False, header=header, sep=separator, lineterminator="\n")
    # Python quotes only the line break that it writes itself, while readers end a row at either.
    return plain if "\r" not in (plain := text()) else text(quoting=csv.QUOTE_NONNUMERIC)


@contextmanager
def encoded(pieces: Iterable[pd.DataFrame], location: Location) -> Iterator[bytes]:
    """Yield the content of a file of this name. Plain CSV, TSV and Parquet go to scratch space piece by piece."""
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
            yield _compressed(bytes(whole), compression, name) if compression else whole


def arrow_table(table: pd.DataFrame) -> pa.Table:
    """Polars reads no offset but of whole hours, so the others get a zone that has had them for long, or else UTC."""
    table = table.rename(columns=str)
    for name, kind in table.dtypes.items():
        if re.fullmatch(r"[+-]\d\d:(?!00)\d\d", offset := zone_name(getattr(kind, "tz", None)) or ""):
            table[name] = table[name].dt.tz_convert(ZONES_BY_OFFSET.get(offset, "UTC"))
        elif kind.kind == "O" and pd.api.types.infer_dtype(table[name]).startswith("mixed"):  # names of several kinds
            table[name] = table[name].map(str)
    return pa.Table.from_pandas(table, preserve_index=False)


def csv_pieces(pieces: Iterable[pd.DataFrame], separator: str = ",") -> Iterator[str]:
    return (csv_text(piece, separator, header=number == 0) for number, piece in enumerate(pieces))


def _stream_parquet(pieces: Iterator[pd.DataFrame], file: IO[bytes]) -> None:
    from pyarrow import parquet

    tables = map(arrow_table, pieces)
    with parquet.ParquetWriter(file, (first := next(tables)).schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


def check_table_output(location: Location, sources: Sequence[object], others: Sequence[object]) -> None:
    """Refuse, before any work, what should not be written."""
    _table_format(location)
    refuse_input(location, sources, others)


def names_a_table(location: Location) -> bool:
    return _endings(location)[-1] in (*TABLE_ENDINGS, *COMPRESSIONS)


def refuse_file_ending(location: Location, what: str, allowed: Sequence[str] = ("zarr",)) -> None:
    ending = _endings(location)[-1]
    if ending in (*TABLE_ENDINGS, *COMPRESSIONS, *OTHER_FORMATS) and ending not in allowed:
        raise TsarError(f"{location} would be {what}, which its name denies. End it in .{allowed[0]}.")


def refuse_input(output: Location, sources: Sequence[object], others: Sequence[object] = ()) -> None:
    """Refuse an output that would replace a file of any input, or that the `sources` would take in the next time."""
    inputs = [*sources, *others] if output.is_file() else sources
    for source in inputs:
        if isinstance(source, list | tuple):
            refuse_input(output, source)
        elif isinstance(source, str | os.PathLike) and _would_read(Location.of(source, output.storage_options), output):
            raise TsarError(
                f"{output} is an input or lies among them, and is not written. Give the output another name or folder."
            )


def _would_read(source: Location, output: Location) -> bool:
    if type(source.backend) is not type(output.backend) or source.is_local != output.is_local or output.is_stream():
        return False
    paths = {output.path, Location.of(os.path.realpath(output.url)).path} if output.is_local else {output.path}
    is_glob = glob.has_magic(source.url)
    patterns = {source.path, source.path.replace("[", "[[]")}
    patterns |= {os.path.realpath(each) for each in patterns if source.is_local}
    places = [source, *(source.glob() if is_glob else ())]
    for path in map(PurePosixPath, paths):
        for around in (path, *path.parents):
            is_matched = is_glob and any(re.match(glob_translate(each), str(around)) for each in patterns)
            if not (is_matched or any(_is_same(str(around), place) for place in places)):
                continue
            is_passed_over = any(part.startswith(HIDDEN) for part in path.relative_to(around).parts)
            if not is_passed_over:
                return True
    return False


def _is_same(path: str, place: Location) -> bool:
    if not place.is_local or path == place.path:
        return path == place.path
    return os.path.exists(path) and os.path.exists(place.url) and os.path.samefile(path, place.url)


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
    from pyarrow import feather

    feather.write_feather(arrow_table(table), content := io.BytesIO())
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
