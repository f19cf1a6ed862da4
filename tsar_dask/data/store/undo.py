"""The undo log of a store: what each append found in the cells that it changed.

An append writes its entry before it touches a chunk. That lets a reader see the store as it was when opened, and
lets the next writer take back an append that was killed.
"""

import io
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.location import Location
from tsar_dask.data.panel import Columns
from tsar_dask.data.store.documents import PRIVATE
from tsar_dask.errors import TsarError

KEPT_ENTRIES = 500


class Undo(NamedTuple):
    rows: Array
    columns: Array
    values: Array
    shape: Array  # that the append meant the store to reach


@dataclass(frozen=True)
class UndoLog:
    store: Location

    def write(self, generation: int, undo: Undo) -> None:
        np.savez_compressed(content := io.BytesIO(), allow_pickle=False, **undo._asdict())
        self._entry(generation).write(content.getvalue())
        self._entry(generation - KEPT_ENTRIES).delete()

    def read(self, generation: int) -> Undo | None:
        content = self._entry(generation).read()
        return None if content is None else Undo(**np.load(io.BytesIO(content), allow_pickle=False))

    def restore(self, values: Array, generation: int, columns: Columns, rows: slice) -> None:
        """Take later appends out of `values`, shaped (series, rows), which must have been read before this call."""
        numbers = [int(name[:-4]) for name in (self.store / PRIVATE / "undo").children() if name.endswith(".npz")]
        for later in range(max(numbers, default=0), generation, -1):
            if (undo := self.read(later)) is None:
                raise TsarError(f"{self.store} had over {KEPT_ENTRIES} appends while it was being read. Start again.")
            places = np.full(undo.shape[1], -1)
            wanted = np.arange(undo.shape[1])[columns]
            places[wanted] = np.arange(len(wanted))
            inside = (places[undo.columns] >= 0) & (undo.rows >= rows.start) & (undo.rows < rows.stop)
            values[places[undo.columns[inside]], undo.rows[inside] - rows.start] = undo.values[inside]

    def _entry(self, generation: int) -> Location:
        return self.store / PRIVATE / "undo" / f"{generation:09}.npz"
