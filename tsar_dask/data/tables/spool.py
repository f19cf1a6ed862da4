"""Scratch space for cells."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from tempfile import SpooledTemporaryFile

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.tables.table import CELLS_PER_BATCH
from tsar_dask.errors import TsarError

CELL = np.dtype([("series", np.int32), ("stamp", np.int32), ("value", np.float64)])
SPOOL_BYTES = 1 << 25


class Spool:
    """Records that spill from memory to a nameless file, which the system removes even after a kill."""

    def __init__(self) -> None:
        self.file = SpooledTemporaryFile(SPOOL_BYTES)  # noqa: SIM115
        self.count = 0
        self._ends: list[int] = []

    @property
    def tables(self) -> list[slice]:
        """The records of each table that has ended."""
        return [slice(*bounds) for bounds in pairwise([0, *self._ends])]

    def end_table(self) -> None:
        self._ends.append(self.count)

    def rewind(self, count: int) -> None:
        self.count, self._ends = count, [end for end in self._ends if end <= count]

    def rewrite(self, change: Callable[[Array], Array]) -> None:
        """Replace each piece with as many records or fewer, in place."""
        tables = self.tables or [slice(0, self.count)]
        self.rewind(0)
        for table in tables:
            for piece in self.pieces(table):
                self.append(change(piece))
            self.end_table()

    def blank(self, table: slice, stamps: Array) -> None:
        """Turn a table's cells at some stamps into gaps."""
        count, self.count = self.count, table.start
        for piece in self.pieces(table) if len(stamps) else ():
            piece["value"][np.isin(piece["stamp"], stamps)] = np.nan
            self.append(piece)
        self.count = count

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

    def pieces(self, part: slice) -> Iterator[Array]:
        for start in range(part.start, part.stop, CELLS_PER_BATCH):
            yield self.read(slice(start, min(start + CELLS_PER_BATCH, part.stop)))

    def __iter__(self) -> Iterator[Array]:
        return self.pieces(slice(0, self.count))
