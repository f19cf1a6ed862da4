"""The one way in: any source of series becomes a Panel, or cells for a store."""

import glob
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from tsar_dask.data.grid import Grid
from tsar_dask.data.habits import learned, with_meanings
from tsar_dask.data.labelled import wide_frame, wide_xarray
from tsar_dask.data.local_times import note_skipped_hours, zone_for
from tsar_dask.data.location import HIDDEN, Location, PathLike, StorageOptions
from tsar_dask.data.marks import without_marks
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.panel import ArrayValues, Panel, Wide
from tsar_dask.data.publishing import PART
from tsar_dask.data.steps import place
from tsar_dask.data.store.documents import STAMP, root_attributes
from tsar_dask.data.store.reading import is_store, open_store
from tsar_dask.data.store.values import StoredValues
from tsar_dask.data.tables.assembly import Assembly, Earlier
from tsar_dask.data.tables.cells import FILE_PER_SERIES, Cells
from tsar_dask.data.tables.cleaning import clean
from tsar_dask.data.tables.files import read_file
from tsar_dask.data.tables.frames import frame_table, is_read_once
from tsar_dask.data.tables.placing import Placed
from tsar_dask.data.tables.spool import Spool
from tsar_dask.data.uneven import refuse_uneven
from tsar_dask.data.zones import localize
from tsar_dask.errors import TsarError

if TYPE_CHECKING:
    import xarray

COMPARED_CELLS, CELL_KEY = 1 << 16, ["series", "stamp"]


class ArrowStream(Protocol):
    """A table of Arrow, Polars or any other library that exports one."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


class LazyFrame(Protocol):
    """A frame of Dask or Polars that is yet to be computed."""

    def head(self, n: int) -> Any: ...


OneSource: TypeAlias = (
    "PathLike | pd.DataFrame | pd.Series | xarray.Dataset | xarray.DataArray | ArrowStream | LazyFrame"
)
Source: TypeAlias = "OneSource | Panel | Sequence[OneSource]"  # a path may be a URL or a glob


def open_panel(
    source: Source, options: ReadOptions, storage_options: StorageOptions = None, grid: Grid | None = None
) -> Panel:
    """Open a source on `grid`, or on its own. A wide source stays where it is; tables are read into memory."""
    if isinstance(source, Panel):
        return source
    notes, (parts, options) = Notes(), _opened(source, options, storage_options)
    panel = _in_place(parts[0], options, grid, notes) if len(parts) == 1 and isinstance(parts[0], Wide) else None
    if panel is None:
        if len(parts) == 1 and isinstance(parts[0], Wide) and isinstance(parts[0].values, StoredValues):
            raise TsarError(
                "This store's times repeat, need resampling or zeros, or are not on that zone's clock, so it "
                "cannot be read in place. Copy it with `tsar-dask ingest`, or if they are in UTC use "
                f"{option('timezone', 'UTC')}."
            )
        with _gathered(parts, options, notes) as cells:
            placed = Placed(cells, grid)
            panel = Assembly(placed, Earlier.of_model(placed)).in_memory()
    notes.announce()
    return replace(panel, habits=learned(options, {**panel.habits, **notes.habits}))


@contextmanager
def open_cells(source: Source, options: ReadOptions, storage_options: StorageOptions, notes: Notes) -> Iterator[Cells]:
    """Stream a source of any size into scratch space."""
    with _gathered(*_opened(source, options, storage_options), notes) as cells:
        yield cells


def _opened(source: Source, options: ReadOptions, storage_options: StorageOptions) -> tuple[list[Any], ReadOptions]:
    """Return the parts of a source, and the options to read them with. A store's values have been settled already."""
    parts = list(_parts(source, storage_options))
    if not all(isinstance(part, _File) and is_store(part.location) for part in parts):
        options = with_meanings(options)
    return [_open(part, options) for part in parts], options


class _File(NamedTuple):
    location: Location
    depth: int  # in folders below the place that the user has named


def _parts(source: Source, storage_options: StorageOptions) -> Iterator[Any]:
    """Expand lists, globs and folders."""
    if isinstance(source, list | tuple):
        for part in source:
            yield from _parts(part, storage_options)
    elif isinstance(source, str | os.PathLike):
        named = Location.of(source, storage_options)
        fixed_part = re.split(r"[*?[]", named.url)[0] if glob.has_magic(named.url) else f"{named.url}/"
        yield from (_File(file, file.url.count("/") - fixed_part.count("/")) for file in _locations(named))
    else:
        yield source


def _locations(named: Location) -> list[Location]:
    """Our own results in a folder are no readings, unless there is nothing else."""
    found = list(_below(named))
    return [location for location, is_result in found if not is_result] or [location for location, _ in found]


def _below(location: Location, is_result: bool = False, is_named: bool = True) -> Iterator[tuple[Location, bool]]:
    if is_store(location):
        attributes = {} if is_named else root_attributes(location)
        yield location, is_result or attributes.get(STAMP, "store") != "store" or "imputed_by" in attributes
        return
    if location.is_file():
        yield location, is_result or location.name == PART
        return
    names = location.children()
    inside = [location / name for name in names if not name.startswith(HIDDEN)]
    found = inside or (location.glob() if glob.has_magic(location.url) else [])
    is_registry = {"log", "versions"} <= {*names}
    if not found and not is_result:
        raise TsarError(f"There is no store or file at {location}. Check the path, or make a store with `ingest`.")
    for each in found:
        yield from _below(each, is_result or is_registry, is_named=False)


def _open(part: Any, options: ReadOptions) -> Any:
    """Open what is already wide, and leave the rest for `_gathered`."""
    if isinstance(part, _File):
        return open_store(part.location, options) if is_store(part.location) else part
    if isinstance(part, pd.Series):
        part = part.to_frame("y" if part.name is None else part.name)
    if isinstance(part, pd.DataFrame):
        return wide_frame(part, options) or part
    library = sys.modules.get("xarray")
    if library and isinstance(part, library.DataArray | library.Dataset):
        return wide_xarray(part, options, "The xarray object")
    return part


def _in_place(wide: Wide, options: ReadOptions, grid: Grid | None, notes: Notes) -> Panel | None:
    """Use the values where they lie, unless rows must be merged or told apart."""
    times, counting, is_first = wide.times, wide.grid and wide.grid.counting, grid is None
    if len(times) == 0 or len(wide.names) == 0:
        raise TsarError("The data has no rows or no series. Give at least one series, with a row for each time.")
    if options.resample or not times.is_unique:
        return None
    is_ours = wide.grid is not None
    zone = zone_for(times.tz is None, options, grid, notes)
    if zone and times.tz is None:
        times, later = localize(times, zone)
        if not times.equals(later) or times.hasnans:
            return None
    elif options.timezone and grid is None:
        times = times.tz_convert(options.timezone)
    if grid is None and wide.grid and not options.step and not options.timezone:
        grid = None if wide.grid.off_grid(times).any() else wide.grid
    try:
        grid, rows = place(times, options, grid, counting=counting or None)
    except TsarError:
        if isinstance(wide.values, ArrayValues) and np.isnan(wide.values.read(slice(1), slice(None))).any():
            return None  # the rows at fault may be empty ones, which the table reader passes over
        raise
    first = int(np.min(rows))
    if options.absent == "zero" and np.ptp(rows) >= len(rows):
        return None
    refuse_uneven(grid, rows, is_first, options, notes)
    note_skipped_hours(grid, rows, notes)
    if not is_ours:  # whose values have been settled
        wide = without_marks(wide, is_first, options, notes)
    placed = (grid.from_row(first), int(np.max(rows)) - first + 1, wide.values, rows - first, times[:0])
    return Panel(wide.names, *placed, None, wide.covariates, wide.name_parts, wide.labels, wide.attributes, wide.habits)


@contextmanager
def _gathered(parts: list[Any], options: ReadOptions, notes: Notes) -> Iterator[Cells]:
    with Cells(options, notes) as cells:
        if _gather(parts, cells):
            clean(cells)
            yield cells
            return
    notes.cautions.clear()
    with Cells(options.model_copy(update={"layout": FILE_PER_SERIES}), notes) as cells:
        _gather(parts, cells)
        clean(cells)
        yield cells


def _gather(parts: list[Any], cells: Cells) -> bool:
    """Add all parts, unless they turn out to be files that each hold a series of their own under the same header."""
    options, spool = cells.options, cells.spool
    may_be_apart = not (options.layout or options.duplicates) and all(isinstance(part, _File) for part in parts)
    for part in parts:
        compared = max(len(spool.tables) - 1, 0)
        if isinstance(part, Wide):
            cells.add_wide(part)
        elif isinstance(part, _File):
            read_file(part.location, cells, max(part.depth, 0))
        else:
            cells.with_any_decimal(partial(_add_frame, part, cells))
        neighbours = pairwise(spool.tables[compared:]) if may_be_apart and cells.are_named_by_header else ()
        if any(_contradict(spool, *pair) for pair in neighbours):
            return False
    return True


def _add_frame(frame: Any, cells: Cells, decimal: str | None) -> None:
    if decimal != cells.options.decimal and is_read_once(frame):
        raise TsarError(f"A stream cannot be read twice, so name its decimal mark with {option('decimal', ',')}.")
    cells.add_table(frame_table(frame), decimal)


def _contradict(spool: Spool, *files: slice) -> bool:
    """Tell whether two files mostly cover the same cells, with other values. A later export revises only a few."""
    first, second = (
        pd.DataFrame(spool.read(slice(each.start, min(each.stop, each.start + COMPARED_CELLS)))) for each in files
    )
    both = first.drop_duplicates(CELL_KEY).merge(second.drop_duplicates(CELL_KEY), on=CELL_KEY)
    telling = both.dropna().query("value_x != 0 or value_y != 0")
    return 2 * len(both) > min(len(first), len(second)) and (telling["value_x"] != telling["value_y"]).mean() > 0.75
