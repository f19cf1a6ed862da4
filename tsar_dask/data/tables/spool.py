"""Scratch space for cells."""

from collections.abc import Iterator
from tempfile import SpooledTemporaryFile

import numpy as np

from tsar_dask.core.arrays import Array, spans
from tsar_dask.data.tables.table import CELLS_PER_BATCH
from tsar_dask.errors import TsarError

CELL = np.dtype([("series", np.int32), ("stamp", np.int32), ("value", np.float64)])
SPOOL_BYTES = 1 << 25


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
