"""Creating a store from cells, and adding cells to one in time that follows the cells."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, ordered_set, spans
from tsar_dask.core.covariates.basis import EMPTY
from tsar_dask.data.grid import Grid
from tsar_dask.data.habits import learned
from tsar_dask.data.names import SPELLINGS
from tsar_dask.data.panel import as_text, match_respelled
from tsar_dask.data.prefetch import prefetched
from tsar_dask.data.steps import refuse_strays
from tsar_dask.data.store.awaiting import Awaiting
from tsar_dask.data.store.changes import Change
from tsar_dask.data.store.draft import Draft
from tsar_dask.data.store.editing import Editor
from tsar_dask.data.store.new_names import refuse_changed_parts, refuse_mostly_new, refuse_unlikely
from tsar_dask.data.store.resuming import earlier_of
from tsar_dask.data.store.undo import Entry, UndoLog
from tsar_dask.data.store.writing import Outline, blank_leftovers, commit_new, store_chunks
from tsar_dask.data.tables.assembly import Assembly, Earlier, Tile
from tsar_dask.data.tables.cells import VALUES, Cells
from tsar_dask.data.tables.placing import Placed
from tsar_dask.data.uneven import may_be_whole_day, refuse_day_sums
from tsar_dask.errors import TsarError, listing

COMPARED_DAYS = 14
SINGLE_ROWS = "single_rows"  # the habit of a store that has been given one row at a time


@dataclass(frozen=True)
class Written:
    """The store as it now is, and what the new data held."""

    grid: Grid
    rows: int
    series: int
    readings: int  # observed cells in the new data
    extent: int  # cells within the new data's span and series


class Diverged(Exception):
    """The series no longer agree in covariates that the store holds as one line for all. Its argument lists them."""


def create_store(change: Change, cells: Cells) -> Written:
    assembly = Assembly(placed := Placed(cells))
    shape, lines = (assembly.last_row + 1, len(assembly.names)), {}
    for name, spool in cells.covariates.items():
        if (line := assembly.shared_line(spool)) is not None:
            lines[name] = line
    bare = Outline(placed.grid, shape, store_chunks(shape[1]), name_parts=cells.name_parts, shared=list(lines))
    outline = _with_columns(bare, cells)
    draft, readings = change.draft(outline.specs), 0
    for name in outline.layers:
        if name in lines:
            draft.write(name, (0,), lines[name])
            continue
        with prefetched(assembly.tiles(name, np.arange(shape[1]), outline.chunks)) as tiles:
            for tile in tiles:
                draft.write(name, (tile.rows.start, tile.columns.start), tile.values)
                readings += int(np.count_nonzero(~np.isnan(tile.values))) if name == VALUES else 0
    for name, texts in cells.attributes.all(shape[1]).items():
        draft.write_names(name, texts.tolist())
    outline.write_coordinates(draft, assembly.names)
    if (awaiting := Awaiting(*assembly.awaiting())).readings:
        awaiting.stage(draft)
    details = {"longest_leap": _longest_leap(placed.rows), "habits": learned(cells.options, cells.notes.habits)}
    commit_new(change, draft, outline.attributes | details)
    return Written(placed.grid, *shape, readings, shape[0] * shape[1])


def append_cells(store: Editor, cells: Cells, overwrite: bool, allow_new_series: bool) -> Written:
    before, names, notes = store.outline, pd.Index(store.names()), cells.notes
    placed = Placed(cells, before.grid, _longest_known(store))
    longest_leap = _checked_times(placed, store)
    columns = match_respelled(placed.names, names)
    new_names = placed.names[columns < 0]
    if not allow_new_series:
        refuse_mostly_new(new_names, names, len(columns), placed.last_row >= before.shape[0])
        refuse_unlikely(new_names, names)
        refuse_changed_parts(new_names, names, columns[columns >= 0], before.name_parts)
    columns[columns < 0] = len(names) + np.arange(len(new_names))
    notes.count(SPELLINGS, np.count_nonzero(~as_text(placed.names).isin([*names, *as_text(new_names)])))
    all_columns = np.r_[columns, np.setdiff1d(np.arange(len(names)), columns)]
    awaiting = Awaiting.of(store.location) if cells.options.resample else Awaiting({})
    assembly = Assembly(placed, earlier := earlier_of(store, placed, all_columns, awaiting, overwrite))
    if may_be_whole_day(before.grid, placed.rows, cells.options):
        _refuse_day_sums(store, assembly, all_columns)
    if not np.ptp(placed.rows):
        notes.habits[SINGLE_ROWS] = True
    lines = _shared_lines(store, assembly, all_columns, overwrite)
    shape = (max(before.shape[0], assembly.last_row + 1), len(names) + len(new_names))
    after = _with_columns(replace(before, shape=shape), cells)
    draft = store.change.draft(after.specs, store.separator)
    lacking = [name for name in before.covariates if name not in cells.covariates]
    notes.count(f"Covariates of the store that the new data lacks ({listing(lacking)})", len(lacking))

    undo, readings = Entry(UndoLog(store.location), store.change.name, shape), 0
    for name in cells.layers:
        tiles = lines[name] if name in lines else assembly.tiles(name, all_columns, before.chunks)
        for tile in _chunks_with_readings(tiles, (before.chunks[0], 1) if name in lines else before.chunks):
            readings += int(np.count_nonzero(~np.isnan(tile.values))) if name == VALUES else 0
            stored = store.values(name, tile.rows, tile.columns)
            _keep_stored(tile, stored)
            may_change = overwrite | _are_provisional(tile, stored, name, earlier)
            undo.add(*_revisions(tile, stored, after, names, name, may_change), after.layers.index(name))
            _merge(draft, name, tile, stored)
    late = undo.gaps
    notes.tell(f"Added {after.shape[0] - before.shape[0]:,} rows, {len(new_names):,} series and {late:,} late values")
    if overwrite:
        notes.count("Stored values overwritten", undo.cells - late)
    elif undo.cells > late:
        notes.tell(f"Added to {undo.cells - late:,} zeros or sums of recent periods")
    awaits_others = awaiting.update(Awaiting(*assembly.awaiting()).renumbered(all_columns), draft)
    changed_attributes = [_merge_attribute(store, draft, cells, name, columns) for name in after.series_attributes]

    has_new_content = undo.cells or any(changed_attributes) or awaits_others
    if has_new_content or replace(after, numbers=()) != replace(before, numbers=()):
        if store.snapshot.killed_append():
            _restage_the_rest(store, draft)
        after.write_coordinates(draft, [*names, *new_names], before.shape)
        undo.finish()
        store.commit(draft, after, longest_leap=longest_leap, habits=learned(cells.options, notes.habits, False))
    extent = len(assembly.names) * (assembly.last_row - assembly.first_row + 1)
    return Written(before.grid, *after.shape, readings, extent)


def _refuse_day_sums(store: Editor, assembly: Assembly, columns: Array) -> None:
    """Judge a lone row by the first chunk of series that has a value in it."""
    grid, (stored_rows, _), row = store.outline.grid, store.outline.shape, assembly.last_row
    tiles = _chunks_with_readings(assembly.tiles(VALUES, columns, store.outline.chunks), store.outline.chunks)
    if (tile := next(tiles, None)) is None:
        return
    # Whole days, up to the last that the store has begun.
    stop = row - max(row - stored_rows, 0) // grid.day_rows * grid.day_rows
    start = stop - COMPARED_DAYS * grid.day_rows
    stored = store.values(VALUES, slice(max(start, 0), max(min(stop, stored_rows), 0)), tile.columns).T
    days = np.full((len(stored), stop - start), np.nan)
    days[:, max(-start, 0) :][:, : stored.shape[1]] = stored
    values, cells = tile.values[row - tile.rows.start, : len(stored)], assembly.cells
    is_usual = bool(cells.options.habit(SINGLE_ROWS)) and row - stored_rows < grid.day_rows / 2
    refuse_day_sums(grid, row, values, days.reshape(len(days), COMPARED_DAYS, -1), cells.stamps.are_dates, is_usual)


def _with_columns(outline: Outline, cells: Cells) -> Outline:
    """Add the covariates, words and attributes that the cells bring."""
    labels = {name: {**outline.labels.get(name, {}), **words} for name, words in cells.categories.labels.items()}
    return replace(
        outline,
        covariates=list(dict.fromkeys([*outline.covariates, *cells.covariates])),
        numbers=sorted({*outline.numbers, *cells.categories.numbers}),
        labels={**outline.labels, **labels},
        series_attributes=list(dict.fromkeys([*outline.series_attributes, *cells.attributes.all(0)])),
    )


def _shared_lines(store: Editor, assembly: Assembly, columns: Array, overwrite: bool) -> dict[str, list[Tile]]:
    """Return the new values of the shared covariates. Some of the series cannot change those of the others."""
    (height, _), count, tiles, diverged = store.outline.chunks, store.outline.shape[1], {}, []
    for name in (name for name in store.outline.shared if name in assembly.cells.covariates):
        found = assembly.agreement(assembly.cells.covariates[name], columns < count)
        if not (found and found.extends(store.read(name, slice(assembly.first_row, assembly.last_row + 1)), count)):
            diverged.append(name)
            continue
        top = assembly.first_row // height * height
        line = np.r_[np.full(assembly.first_row - top, np.nan), found.values][:, None]
        tiles[name] = [
            Tile(slice(top + each.start, None), slice(0, 1), line[each]) for each in spans(len(line), height)
        ]
    for name in () if overwrite else diverged:
        _refuse_changes(store, assembly, columns, name)
    if diverged:
        raise Diverged(diverged)
    return tiles


def _refuse_changes(store: Editor, assembly: Assembly, columns: Array, name: str) -> None:
    """Look ahead, so that the store is not written anew for an append that is then refused."""
    outline, names = store.outline, pd.Index(store.names())
    for tile in assembly.tiles(name, columns, outline.chunks):
        width = len(range(len(names))[tile.columns])
        _keep_stored(tile, stored := store.read(name, tile.rows)[:, None].repeat(width, axis=1))
        _revisions(tile, stored, outline, names, name, False)


def _keep_stored(tile: Tile, stored: Array) -> None:
    """An absent row changes no stored value. An empty cell does, since it calls off an event; elsewhere it is a gap."""
    is_stored = np.zeros(tile.values.shape, dtype=bool)
    is_stored[: stored.shape[0], : stored.shape[1]] = ~np.isnan(stored)
    tile.values[(tile.values == EMPTY) & ~is_stored] = np.nan
    if tile.are_implied is not None:
        tile.values[tile.are_implied & is_stored] = np.nan


def _are_provisional(tile: Tile, stored: Array, layer: str, earlier: Earlier | None) -> Array:
    """Mark the stored cells that more rows may come for: zeros for absent ones, and periods whose readings are kept."""
    are_provisional = (stored == 0) & (tile.are_implied is not None)
    if earlier and earlier.open_row is not None and layer in earlier.readings:
        are_provisional[max(earlier.open_row - tile.rows.start, 0) :] = True
    return are_provisional


def _merge_attribute(store: Editor, draft: Draft, cells: Cells, name: str, columns: Array) -> bool:
    """Stage the chunks from the first change on, and tell whether there is one. The latest value counts."""
    stored, given = np.array(store.names(name), object), cells.attributes.of(name, len(columns))
    merged = np.r_[stored, np.full(draft.specs[name].shape[0] - len(stored), "", object)]
    merged[columns[given != ""]] = given[given != ""]
    changed = np.flatnonzero(merged[: len(stored)] != stored)
    cells.notes.count(f"Series whose attribute {name!r} has changed", np.count_nonzero(stored[changed] != ""))
    if len(changed) or len(merged) > len(stored):
        draft.write_names(name, merged.tolist(), int(changed.min(initial=len(stored))))
    return len(changed) > 0


def _merge(draft: Draft, name: str, tile: Tile, stored: Array) -> None:
    """Stage a chunk with the tile's readings over the stored ones, if that changes it."""
    merged, given = np.full(tile.values.shape, np.nan), ~np.isnan(tile.values)
    merged[: stored.shape[0], : stored.shape[1]] = stored
    if (merged[given] != tile.values[given]).any():
        merged[given] = np.where(tile.values[given] == EMPTY, np.nan, tile.values[given])
        if len(draft.specs[name].shape) == 1:
            draft.write(name, (tile.rows.start,), merged[:, 0], keep_empty=True)
        else:
            draft.write(name, (tile.rows.start, tile.columns.start), merged, keep_empty=True)


def _longest_known(store: Editor) -> int:
    return store.attributes.get("longest_leap", 1)


def _longest_leap(rows: Array) -> int:
    return int(np.diff(ordered_set(rows)).max(initial=1))


def _checked_times(placed: Placed, store: Editor) -> int:
    """Refuse times that do not belong after the store's. Return the longest leap between rows, old or new."""
    grid = store.outline.grid
    if placed.first_row < 0:
        raise TsarError(
            f"The new data starts at {grid.time(placed.first_row)}, before the store's {grid.time(0)}. "
            "Remove those rows, or ingest the store and the new data together into a new store."
        )
    rows = ordered_set(np.r_[np.arange(store.outline.shape[0]), placed.rows])
    refuse_strays(rows, grid, placed.options, _longest_known(store))
    return max(_longest_known(store), _longest_leap(rows))


def _chunks_with_readings(tiles: Iterable[Tile], chunk: tuple[int, int]) -> Iterator[Tile]:
    """Cut tiles, which are one chunk high, into whole chunks."""
    for rows, columns, values, are_implied in tiles:
        for part in spans(values.shape[1], chunk[1]):
            if not np.isnan(values[:, part]).all():
                left, margins = (
                    columns.start + part.start,
                    [(0, chunk[0] - len(values)), (0, chunk[1] - part.stop + part.start)],
                )
                yield Tile(
                    slice(rows.start, rows.start + chunk[0]),
                    slice(left, left + chunk[1]),
                    np.pad(values[:, part], margins, constant_values=np.nan),
                    None if are_implied is None else np.pad(are_implied[:, part], margins),
                )


def _revisions(
    tile: Tile, stored: Array, outline: Outline, names: pd.Index, layer: str, may_change: Array | bool
) -> tuple[Array, Array, Array]:
    """Return the rows, columns and old values of the stored cells that this tile would change."""
    given = tile.values[: stored.shape[0], : stored.shape[1]]
    differs = ~np.isnan(given) & (given != stored)
    rows, columns = np.nonzero(differs)
    rows, columns, new, old = rows + tile.rows.start, columns + tile.columns.start, given[differs], stored[differs]
    if len(clashes := np.flatnonzero(~(np.isnan(stored) | may_change)[differs])):
        words = {EMPTY: "an empty cell", **outline.labels.get(layer, {})}
        shown = (
            f"{names[columns[at]]!r} at {outline.grid.time(rows[at])}, "
            + " to ".join(str(words.get(each[at], each[at])) for each in (old, new))
            for at in clashes[:3]
        )
        raise TsarError(
            f"The new data would change stored values{'' if layer == 'value' else f' of {layer}'}: "
            f"{'; '.join(shown)}. Nothing was written. "
            "To replace them, use --overwrite (in Python, overwrite=True)."
        )
    return rows, columns, old


def _restage_the_rest(store: Editor, draft: Draft) -> None:
    """An append that was killed in format 1 may have left cells in any chunk, so all are written anew, once."""
    (height, width), staged = store.outline.chunks, draft.chunk_keys()
    for rows in spans(store.outline.shape[0], height):
        for columns in spans(store.outline.shape[1], width):
            if f"value/c/{rows.start // height}/{columns.start // width}" not in staged:
                draft.write("value", (rows.start, columns.start), store.values("value", rows, columns))
    blank_leftovers(store.location, replace(draft, specs={"value": draft.specs["value"]}))
