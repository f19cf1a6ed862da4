"""Turning exports into a store, and describing a store."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tsar_dask.core.arrays import spans
from tsar_dask.data.grid import Grid
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.panel import Panel
from tsar_dask.data.sources import Source, open_cells
from tsar_dask.data.store.appending import Appender, create_store
from tsar_dask.data.store.lock import writer_lock
from tsar_dask.data.store.reading import is_store
from tsar_dask.data.store.writing import cleared_on_failure, refuse_occupied
from tsar_dask.errors import TsarError


def ingest(
    source: Source,
    store: PathLike,
    *,
    append: bool = False,
    overwrite: bool = False,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> dict[str, Any]:
    """Stream files or tables into a Zarr store, and return what was understood.

    With `append`, add later rows, new series and late values to the store, or create it if there is none.
    Only with `overwrite` too may stored values change.
    """
    if overwrite and not append:
        raise TsarError("overwrite lets an append change stored values. Use it together with append.")
    location, options, notes = Location.of(store, storage_options), ReadOptions.parse(read), Notes()
    if append and is_store(location):
        Appender.refuse_foreign(location)
    else:
        refuse_occupied(location, "To add to a store use --append (in Python, append=True), or choose a new place.")
    with open_cells(source, options, storage_options, notes) as cells, writer_lock(location) as check_lock:
        if append and is_store(location):
            written = Appender(location, check_lock).append(cells, overwrite)
        else:
            with cleared_on_failure(location, check_lock):
                written = create_store(location, cells, check_lock)
    outline = _outline(written.grid, written.rows, written.series, 1 - written.readings / written.extent)
    return outline | {"notes": notes.facts + notes.caution_lines()}


def describe(panel: Panel) -> dict[str, Any]:
    """Outline a panel as `ingest` does, reading a few chunks at a time."""
    (width, height), count = panel.values.chunks, len(panel.names)
    height *= max(1, 4096 // height)
    width *= max(1, (1 << 22) // (height * width))
    pieces = (panel.read(columns, rows) for rows in spans(panel.rows, height) for columns in spans(count, width))
    observed = sum(int(np.isfinite(piece).sum()) for piece in pieces)
    return _outline(panel.grid, panel.rows, count, 1 - observed / (count * panel.rows))


def _outline(grid: Grid, rows: int, series: int, missing: float) -> dict[str, Any]:
    span = {"start": str(grid.time(0)), "end": str(grid.time(rows - 1))}
    return {"rows": rows, "series": series, "step": str(grid), "zone": grid.zone, **span, "missing": missing}
