"""Creating a store from cells, and adding cells to one in time that follows the cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tsar_dask.core.arrays import Array, spans
from tsar_dask.data.grid import Grid
from tsar_dask.data.location import Location
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.panel import match
from tsar_dask.data.prefetch import prefetched
from tsar_dask.data.steps import refuse_strays
from tsar_dask.data.store.documents import root_attributes
from tsar_dask.data.store.reading import is_our_store, open_store
from tsar_dask.data.store.undo import Undo, UndoLog
from tsar_dask.data.store.writing import Draft, store_chunks, store_draft
from tsar_dask.data.tables.assembly import Assembly, Tile
from tsar_dask.data.tables.cells import Cells
from tsar_dask.errors import TsarError


@dataclass(frozen=True)
class Written:
    """The store as it now is, and what the new data held."""

    grid: Grid
    rows: int
    series: int
    readings: int  # observed cells in the new data
    extent: int  # cells within the new data's span and series


def create_store(location: Location, cells: Cells, check_lock: Callable[[], None]) -> Written:
    assembly = Assembly(cells, cells.options, cells.notes)
    shape = (assembly.last_row + 1, len(assembly.names))
    chunks = store_chunks(shape[1])
    draft, readings = store_draft(location, assembly.grid, shape, chunks), 0
    with prefetched(assembly.tiles(np.arange(shape[1]), chunks)) as tiles:
        for tile in tiles:
            check_lock()
            draft.write("value", (tile.rows, tile.columns), tile.values)
            readings += int(np.count_nonzero(~np.isnan(tile.values)))
    draft.write_times(assembly.grid, slice(0, shape[0]))
    draft.write_names("series", assembly.names)
    check_lock()
    draft.commit()
    return Written(assembly.grid, *shape, readings, shape[0] * shape[1])


class Appender:
    """A store of ours, opened under its lock."""

    def __init__(self, location: Location, check_lock: Callable[[], None]) -> None:
        self.location, self.check_lock, self.log = location, check_lock, UndoLog(location)
        stored, self.attributes = open_store(location, ReadOptions()), root_attributes(location)
        self.grid, self.names, self.generation = (
            Grid(**self.attributes["grid"]),
            stored.names,
            self.attributes["generation"],
        )
        self.shape, self.chunks = (len(stored.times), len(stored.names)), stored.values.chunks[::-1]
        if unfinished := self.log.read(self.generation + 1):
            self._take_back(unfinished)

    @staticmethod
    def refuse_foreign(location: Location) -> None:
        attributes = root_attributes(location)
        if not is_our_store(location, attributes) or "imputed_by" in attributes:
            raise TsarError(
                f"{location} was not written by `ingest`, so it cannot be appended to safely. If it holds series, "
                "copy it once with `tsar-dask ingest OLD NEW`, and append to the copy."
            )

    def append(self, cells: Cells, overwrite: bool) -> Written:
        assembly, notes = Assembly(cells, cells.options, cells.notes, self.grid), cells.notes
        if assembly.first_row < 0:
            raise TsarError(
                f"The new data starts at {self.grid.time(assembly.first_row)}, before the store's {self.grid.time(0)}. "
                "Remove those rows, or ingest the store and the new data together into a new store."
            )
        refuse_strays(np.union1d(np.arange(self.shape[0]), assembly.rows), self.grid)
        columns = match(assembly.names, self.names)
        new_names = assembly.names[columns < 0]
        columns[columns < 0] = self.shape[1] + np.arange(len(new_names))
        shape = (max(self.shape[0], assembly.last_row + 1), self.shape[1] + len(new_names))
        draft = self._draft(shape)

        # A first pass only looks, so that a refusal changes nothing.
        changes, readings = [], 0
        for tile, stored in self._beside_stored(assembly.tiles(columns, self.chunks), draft):
            readings += int(np.count_nonzero(~np.isnan(tile.values)))
            changes.append(self._changes(tile, stored, overwrite))
        rows, changed_columns, old = (np.concatenate(part) for part in zip(_NO_CHANGES, *changes, strict=True))
        late = int(np.isnan(old).sum())
        notes.tell(f"Added {shape[0] - self.shape[0]:,} rows, {len(new_names):,} series and {late:,} late values")
        notes.count("Stored values overwritten", len(old) - late)

        if shape != self.shape or len(old):
            self.log.write(self.generation + 1, Undo(rows, changed_columns, old, np.array(shape)))
            cautions = notes.cautions.copy()
            for tile, stored in self._beside_stored(assembly.tiles(columns, self.chunks), draft):
                merged = np.where(np.isnan(tile.values), stored, tile.values)
                if not np.array_equal(merged, stored, equal_nan=True):
                    self._write(draft, (tile.rows, tile.columns), merged)
            notes.cautions = cautions
            draft.write_times(self.grid, slice(self.shape[0], shape[0]))
            draft.write_names("series", new_names, self.shape[1])
            self._commit(draft)
        return Written(self.grid, *shape, readings, len(columns) * (assembly.last_row - assembly.first_row + 1))

    def _beside_stored(self, tiles: Iterator[Tile], draft: Draft) -> Iterator[tuple[Tile, Array]]:
        """Trim each tile to its readings, and read what the store has there."""
        for rows, columns, values in tiles:
            down, across = (np.flatnonzero((~np.isnan(values)).any(axis=axis)) for axis in (1, 0))
            tile = Tile(
                slice(rows.start + down[0], rows.start + down[-1] + 1),
                slice(columns.start + across[0], columns.start + across[-1] + 1),
                values[down[0] : down[-1] + 1, across[0] : across[-1] + 1],
            )
            with self.location.explained("read"):
                stored = draft.array("value")[tile.rows, tile.columns]
            yield tile, stored

    def _changes(self, tile: Tile, stored: Array, overwrite: bool) -> tuple[Array, Array, Array]:
        """Return the rows, columns and old values of the visible cells that this tile would change."""
        visible = np.s_[: max(self.shape[0] - tile.rows.start, 0), : max(self.shape[1] - tile.columns.start, 0)]
        new, old = tile.values[visible], stored[visible]
        differs = ~np.isnan(new) & (new != old)
        rows, columns = np.nonzero(differs)
        rows, columns, new, old = rows + tile.rows.start, columns + tile.columns.start, new[differs], old[differs]
        if len(clashes := np.flatnonzero(~np.isnan(old))) and not overwrite:
            shown = (
                f"{self.names[columns[at]]!r} at {self.grid.time(rows[at])}, {old[at]} to {new[at]}"
                for at in clashes[:3]
            )
            raise TsarError(
                f"The new data would change stored values: {'; '.join(shown)}. Nothing was written. "
                "To replace them, use --overwrite (in Python, overwrite=True)."
            )
        return rows, columns, old

    def _take_back(self, undo: Undo) -> None:
        """Undo an append that never committed. Its generation is spent, so that readers' entries stay true."""
        draft = self._draft(tuple(undo.shape.tolist()))
        self.check_lock()
        with self.location.explained("write"):
            if len(undo.values):
                draft.array("value").vindex[undo.rows, undo.columns] = undo.values
        for rows in spans(undo.shape[0], self.chunks[0]):
            self._write(draft, (rows, slice(self.shape[1], None)), np.nan)
            if rows.stop > self.shape[0]:
                for columns in spans(self.shape[1], 64 * self.chunks[1]):
                    self._write(draft, (slice(max(rows.start, self.shape[0]), rows.stop), columns), np.nan)
        self._commit(self._draft(self.shape))

    def _draft(self, shape: tuple[int, int]) -> Draft:
        attributes = self.attributes | {"generation": self.generation + 1}
        return store_draft(self.location, self.grid, shape, self.chunks, attributes)

    def _write(self, draft: Draft, region: tuple[slice, slice], values: Array | float) -> None:
        self.check_lock()
        draft.write("value", region, values)

    def _commit(self, draft: Draft) -> None:
        self.check_lock()
        draft.commit()
        self.generation += 1


_NO_CHANGES = (np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0))
