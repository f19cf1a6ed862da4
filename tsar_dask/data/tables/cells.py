"""Cells gathered from any number of tables into scratch space, before their grid is known."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from tempfile import SpooledTemporaryFile
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.core.arrays import Array, spans
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.panel import Wide
from tsar_dask.data.prefetch import prefetched
from tsar_dask.data.tables.layout import Layout, find_layout
from tsar_dask.data.tables.numbers import Numbers
from tsar_dask.data.tables.stamps import Stamps, stamp_column
from tsar_dask.data.tables.table import CELLS_PER_BATCH, Table, is_text
from tsar_dask.errors import TsarError

CELL = np.dtype([("series", np.int32), ("stamp", np.int32), ("value", np.float64)])
SPOOL_BYTES = 1 << 25
MOST_SERIES = 10_000_000
SUMMARY_ROW = r"(?i)(grand )?(total|sum|summe|gesamt|average|mean|min|max)"


class Spool:
    """Records that spill from memory to a nameless file, which the system removes even after a kill."""

    def __init__(self) -> None:
        self.file = SpooledTemporaryFile(SPOOL_BYTES)  # noqa: SIM115
        self.count = 0

    def append(self, records: Array) -> None:
        try:
            self.file.seek(self.count * CELL.itemsize)
            self.file.write(records.data)
        except OSError as error:
            raise TsarError(f"Cannot write scratch data: {error}. Set TMPDIR to a disk with more room.") from None
        self.count += len(records)

    def read(self, *parts: slice) -> Array:
        records, filled = np.empty(sum(part.stop - part.start for part in parts), CELL), 0
        for part in parts:
            self.file.seek(part.start * CELL.itemsize)
            filled += self.file.readinto(records[filled : filled + part.stop - part.start].data) // CELL.itemsize
        return records

    def __iter__(self) -> Iterator[Array]:
        return (self.read(part) for part in spans(self.count, CELLS_PER_BATCH))


class Cells:
    """(series, stamp, value) records in the order read. Memory holds only the distinct names and stamps."""

    def __init__(self, options: ReadOptions, notes: Notes) -> None:
        self.options, self.notes = options, notes
        self.names: dict[Any, int] = {}
        self.stamps = Stamps()
        self.spool = Spool()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.spool.file.close()

    def checkpoint(self) -> tuple[int, Counter[str]]:
        return self.spool.count, self.notes.cautions.copy()

    def rewind(self, checkpoint: tuple[int, Counter[str]]) -> None:
        self.spool.count, self.notes.cautions = checkpoint

    def add_wide(self, wide: Wide) -> None:
        series, stamps = self._series_codes(wide.names), self.stamps.codes(pa.array(wide.times))
        chunk_series, chunk_rows = wide.values.chunks
        height = chunk_rows * max(1, 1024 // chunk_rows)
        width = chunk_series * max(1, CELLS_PER_BATCH // height // chunk_series)
        for rows in spans(len(stamps), height):
            for columns in spans(len(series), width):
                self._append(series[columns, None], stamps[rows], wide.values.read(columns, rows))

    def add_table(self, table: Table, decimal: str | None = None) -> None:
        first = next(table.batches, None)
        if first is None:
            self.notes.count("Tables without rows skipped", 1)
            return
        layout = find_layout(table, first, self.options, self.notes)
        numbers = Numbers(table, self.options, decimal or self.options.decimal, self.notes)
        with prefetched(table.batches) as later:
            for batch in chain([first], later):
                self._add_batch(table, layout, numbers, batch)
        numbers.finish()

    def _add_batch(self, table: Table, layout: Layout, numbers: Numbers, batch: list[pa.Array]) -> None:
        times = stamp_column(batch, layout).dictionary_encode(null_encoding="encode")
        if not (timed := self._timed_rows(table, layout, batch, times)).all():
            batch = [column.filter(timed) for column in batch]
            times = stamp_column(batch, layout).dictionary_encode()
        for at in layout.unnamed:
            if _filled(batch[at]).any():
                raise TsarError(f"Column {at + 1} of {table.where} has values but no name. Name it, or remove it.")
        if (count := len(times)) == 0:
            return
        stamps = self.stamps.codes(times.dictionary).take(times.indices.to_numpy())

        # Columns of one type are parsed in one piece, since a wide table has many short ones.
        values = np.empty((len(layout.values), count))
        for kind in {batch[at].type for at in layout.values}:
            places = [place for place, at in enumerate(layout.values) if batch[at].type == kind]
            columns = [layout.values[place] for place in places]

            def describe(cell: int, columns: list[int] = columns) -> str:
                return f"column {table.header[columns[cell // count]]!r} at {times[cell % count]}"

            text = pa.concat_arrays([batch[at] for at in columns]) if len(columns) > 1 else batch[columns[0]]
            values[places] = numbers.parse(text, describe).reshape(-1, count)

        if layout.series is None:
            self._append(self._series_codes([table.header[at] for at in layout.values])[:, None], stamps, values)
            return
        names = batch[layout.series].dictionary_encode(null_encoding="encode")
        labels = [name.strip() if isinstance(name, str) else name for name in names.dictionary.to_pylist()]
        if None in labels or "" in labels:
            raise TsarError(f"{table.where} has rows without a series name. Fill in {table.header[layout.series]!r}.")
        self._append(self._series_codes(labels).take(names.indices.to_numpy()), stamps, values)

    def _timed_rows(self, table: Table, layout: Layout, batch: list[pa.Array], times: pa.DictionaryArray) -> Array:
        """Mark the rows that have a time. The others must be empty, remarks, totals or the header again."""
        distinct = times.dictionary
        usable = distinct.is_valid()
        if is_text(distinct):
            usable = pc.match_substring_regex(distinct, r"\d" if self.options.time_format else Stamps.PLAUSIBLE)
        timed = usable.fill_null(False).to_numpy(zero_copy_only=False).take(times.indices.to_numpy())
        if timed.all():
            return timed
        untimed = np.flatnonzero(~timed)
        has_values = np.any([_filled(batch[at].take(untimed)) for at in layout.values], axis=0)
        labels = [str(label or "").strip() for label in times.take(untimed).to_pylist()]
        names = labels if layout.series is None else batch[layout.series].take(untimed).to_pylist()
        for label, name, valued in zip(labels, names, has_values, strict=True):
            heading = str(table.header[layout.time])
            is_summary = re.match(SUMMARY_ROW, label) or (not label and re.fullmatch(SUMMARY_ROW, str(name).strip()))
            if valued and not is_summary and not (heading and label.startswith(heading)):
                raise TsarError(
                    f"{table.where} has a row with values, but {repr(label) if label else 'nothing'} for its time. "
                    f"Correct or remove it, or give the times' spelling with {option('time_format', '%d/%m/%Y')}."
                )
            self.notes.count(
                "Remarks, totals and repeated headers skipped" if label or valued else "Empty rows skipped"
            )
        return timed

    def _series_codes(self, names: Any) -> Array:
        codes = np.array([self.names.setdefault(name, len(self.names)) for name in names], dtype=np.int32)
        if len(self.names) > MOST_SERIES:
            raise TsarError(f"There are over {MOST_SERIES:,} series. Check that the right column names them.")
        return codes

    def _append(self, series: Array, stamps: Array, values: Array) -> None:
        records = np.empty(values.shape, CELL)
        records["series"], records["stamp"], records["value"] = series, stamps, values
        self.spool.append(records.ravel())


def _filled(column: pa.Array) -> Array:
    filled = pc.not_equal(pc.utf8_trim_whitespace(column), "") if is_text(column) else column.is_valid()
    return filled.fill_null(False).to_numpy(zero_copy_only=False)
