"""Telling a file's format from its first bytes, and handing it to the right reader."""

import csv
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO
from urllib.parse import unquote

import pyarrow as pa
from fsspec.compression import compr

from tsar_dask.data.labelled import wide_xarray
from tsar_dask.data.location import Location
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.tables.cells import Cells
from tsar_dask.data.tables.columns import Columns
from tsar_dask.data.tables.delimited import delimited_table
from tsar_dask.data.tables.frames import arrow_batches, rows_per_batch
from tsar_dask.data.tables.sheets import sheet_tables
from tsar_dask.data.tables.table import Table, with_partitions
from tsar_dask.errors import TsarError

COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
ENDINGS = r"(?i)(\.(csv|tsv|txt|dat|parquet|pq|xls[xmb]?|ods|gz|bz2|xz|zst|zip))+$"
DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, csv.Error, pa.ArrowException)


def read_file(location: Location, cells: Cells, depth: int = 0) -> None:
    """Read a file that lies `depth` folders below the place that the user has named."""
    cells.with_any_decimal(partial(_read, location, cells, depth))


def _read(location: Location, cells: Cells, depth: int, decimal: str | None) -> None:
    folders = (re.fullmatch(r"(\w+)=(.*)", unquote(name)) for name in str(location).split("/")[:-1][-depth:] if depth)
    partitions = {found[1]: found[2] for found in folders if found}
    try:
        with location.explained("read"), location.fs.open(location.path, "rb") as stored:
            for file, where in _unpacked(stored, str(location)):
                for table in _tables(file, where, cells):
                    path = str(location).split("/")[-1 - depth :] if where == str(location) else [file.name]
                    named = replace(table, file=table.file or re.sub(ENDINGS, "", "/".join(path)))
                    cells.add_table(with_partitions(named, partitions), decimal)
    except DAMAGE as error:
        raise TsarError(f"{location} is damaged or cut short: {error}. Export or copy it again.") from None


def _tables(file: Any, where: str, cells: Cells) -> list[Table]:
    """Open a file's tables. NetCDF holds a panel already, which goes straight to `cells`."""
    start = _peek(file) if file.seekable() else b""
    if start.startswith(b"PAR1"):
        return [_parquet_table(file, where)]
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return sheet_tables(file, cells.options, where, cells.notes)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"\x89HDF")):
        with _netcdf(file, "scipy" if start.startswith(b"CDF") else "h5netcdf", where) as dataset:
            cells.add_wide(wide_xarray(dataset, cells.options, where))
        return []
    return [delimited_table(file, cells.options, where, cells.notes)]


def _peek(file: BinaryIO) -> bytes:
    start = file.read(8)
    file.seek(0)
    return start


def _unpacked(file: Any, where: str) -> Iterator[tuple[Any, str]]:
    """Yield the file itself, or what is compressed or archived in it."""
    start = _peek(file)
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(file)
        names = archive.namelist()
        if not {"[Content_Types].xml", "mimetype"} & set(names):  # these mark a workbook
            for name in sorted(name for name in names if not name.endswith("/") and not name.startswith("__MACOSX")):
                yield archive.open(name), f"{name} in {where}"
            return
        file.seek(0)
    compression = next((name for magic, name in COMPRESSIONS.items() if start.startswith(magic)), None)
    if compression == "zstd":
        yield pa.CompressedInputStream(file, "zstd"), where
    else:
        yield compr[compression](file, mode="rb"), where


def _parquet_table(file: BinaryIO, where: str) -> Table:
    from pyarrow import parquet

    reader = parquet.ParquetFile(file)
    names = ["" if name.startswith("__index_level_") else name for name in reader.schema_arrow.names]
    index = (reader.schema_arrow.pandas_metadata or {}).get("index_columns", ())
    keys = [at for at, name in enumerate(names) if name in index]
    return Table(where, names, arrow_batches(reader.iter_batches(rows_per_batch(len(names)))), keys=keys)


@contextmanager
def _netcdf(file: BinaryIO, engine: Any, where: str) -> Iterator[Any]:
    import xarray

    try:
        dataset = xarray.open_dataset(file, engine=engine, cache=False, decode_timedelta=False)
    except (ValueError, IndexError) as error:
        raise TsarError(f"{where} is not readable as NetCDF: {error}. Export or copy it again.") from None
    with dataset:
        yield dataset


def read_pairs(location: Location, left: str, right: str) -> list[tuple[str, str]]:
    """Read two named columns of a small text table."""
    if (content := location.read()) is None:
        raise TsarError(f"There is no file at {location}. Check the path.")
    options = ReadOptions(layout="date-columns")  # whose header is the first full row, with no units below it
    table = delimited_table(io.BytesIO(content), options, str(location), Notes())
    pairs = []
    for batch in table.batches:
        columns = (batch[Columns(table, batch).named(name)].fill_null("").to_pylist() for name in (left, right))
        pairs += [(one.strip(), other.strip()) for one, other in zip(*columns, strict=True) if (one + other).strip()]
    if half := next((pair for pair in pairs if not all(pair)), None):
        raise TsarError(f"{location} has {''.join(half)!r} without a {right if half[0] else left}. Fill in every row.")
    return pairs
