"""The undo log of a store: what each append found in the cells that it changed.

An append writes its entry before it commits. That lets a reader see the store as it was when it was opened. A small
entry is one file. A large one is a folder of parts with an index, so that neither writer nor reader holds it all.
"""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.location import Location
from tsar_dask.data.panel import Columns
from tsar_dask.data.store.documents import PRIVATE

CELLS_PER_PART = 1 << 18


class Undo(NamedTuple):
    rows: Array
    columns: Array
    values: Array
    layers: Array  # 0 for the values, and from 1 for the covariates
    shape: Array  # that the append meant the store to reach

    def apply(self, values: Array, columns: Columns, rows: slice, layer: int) -> None:
        """Put the old values back into a part of the store, shaped (series, rows)."""
        places = np.full(self.shape[1], -1)
        wanted = np.arange(self.shape[1])[columns]
        places[wanted] = np.arange(len(wanted))
        inside = (places[self.columns] >= 0) & (self.rows >= rows.start) & (self.rows < rows.stop)
        inside &= self.layers == layer
        values[places[self.columns[inside]], self.rows[inside] - rows.start] = self.values[inside]


class Entry:
    """One append's, while it is written."""

    def __init__(self, log: "UndoLog", change: str, shape: tuple[int, int]) -> None:
        self.log, self.change, self.shape = log, change, np.array(shape)
        self.cells = self.gaps = self._written_cells = 0
        self._held: list[tuple[Array, ...]] = []
        self._extents: list[Array] = []  # of each part: its least and its greatest row, column and layer

    def add(self, rows: Array, columns: Array, values: Array, layer: int) -> None:
        if self.cells - self._written_cells >= CELLS_PER_PART:
            self._write_part()
        if len(rows):
            self._held.append((rows, columns, values, np.full(len(rows), layer)))
        self.cells, self.gaps = self.cells + len(rows), self.gaps + int(np.isnan(values).sum())

    def finish(self) -> None:
        if not self._extents:
            _save(self.log.folder / f"{self.change}.npz", **self._taken()._asdict())
            return
        if self._held:
            self._write_part()
        _save(self.log.folder / self.change / "index.npz", extents=np.array(self._extents), shape=self.shape)

    def _write_part(self) -> None:
        undo, self._written_cells = self._taken(), self.cells
        _save(self.log.folder / self.change / f"{len(self._extents)}.npz", **undo._asdict())
        self._extents.append(np.array([(each.min(), each.max()) for each in (undo.rows, undo.columns, undo.layers)]))

    def _taken(self) -> Undo:
        held, self._held = self._held or [(np.zeros(0, np.int64),) * 4], []
        return Undo._make([*map(np.concatenate, zip(*held, strict=True)), self.shape])


@dataclass(frozen=True)
class UndoLog:
    store: Location

    def read(self, name: str) -> Undo | None:
        if (arrays := _load(self.folder / f"{name}.npz")) is None:
            return None
        arrays.setdefault("layers", np.zeros_like(arrays["rows"]))  # format 1 has no covariates
        return Undo(*(arrays[field] for field in Undo._fields))

    def parts(self, change: str, columns: Columns, rows: slice, layer: int) -> Iterator[Undo | None]:
        """Yield the parts of an entry that may bear on some cells, with None for one that is missing."""
        if (whole := self.read(change)) or not (index := _load(self.folder / change / "index.npz")):
            yield whole
            return
        wanted = np.arange(index["shape"][1])[columns]
        for number, ((top, bottom), (left, right), (first, last)) in enumerate(index["extents"]):
            is_near = top < rows.stop and bottom >= rows.start and ((wanted >= left) & (wanted <= right)).any()
            if is_near and first <= layer <= last:
                yield self.read(f"{change}/{number}")

    def entries(self) -> list[str]:
        return [name for name in self.folder.children() if name.startswith("append")]

    def discard(self, entries: list[str], but: list[str]) -> None:
        """Delete those of some entries that belong to none of some changes."""
        for name in entries:
            if name.removesuffix(".npz") not in but:
                (self.folder / name).discard()

    @property
    def folder(self) -> Location:
        return self.store / PRIVATE / "undo"


def _save(file: Location, **arrays: Array) -> None:
    np.savez_compressed(content := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    file.create(content.getvalue())


def _load(file: Location) -> dict[str, Array] | None:
    return None if (content := file.read()) is None else dict(np.load(io.BytesIO(content), allow_pickle=False))
