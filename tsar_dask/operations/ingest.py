"""Turning exports into a store, and describing a store."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from tsar_dask.core.arrays import spans
from tsar_dask.data.attributes import refuse_lacking_attributes
from tsar_dask.data.grid import Grid
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.notes import Notes, warn
from tsar_dask.data.options import FurtherColumns, ReadOptions
from tsar_dask.data.output import refuse_file_ending
from tsar_dask.data.panel import Panel, missing_covariates
from tsar_dask.data.sources import Source, open_cells
from tsar_dask.data.store.appending import Diverged, Written, append_cells, create_store
from tsar_dask.data.store.changes import Change, Root
from tsar_dask.data.store.documents import root_document
from tsar_dask.data.store.editing import Editor, expected_of, refuse_foreign
from tsar_dask.data.store.lock import in_turn
from tsar_dask.data.store.reading import is_store, open_store
from tsar_dask.data.store.trimming import clear, unshare
from tsar_dask.data.store.writing import refuse_occupied
from tsar_dask.errors import TsarError, listing


def ingest(
    source: Source,
    store: PathLike,
    *,
    append: bool = False,
    overwrite: bool = False,
    allow_new_series: bool = False,
    covariates: Sequence[str] = (),
    past_covariates: Sequence[str] = (),
    attributes: Sequence[str] = (),
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> dict[str, Any]:
    """Stream files or tables into a Zarr store, and return what was understood.

    With `append`, add later rows, new series and late values to the store, or create it if there is none.
    Only with `overwrite` too may stored values change, and only with `allow_new_series` may most names be new.
    `covariates`, `past_covariates` and `attributes` name further columns to keep, as in `tsar`. An append keeps those
    that the store has without being told, and reads its files as the store's first ones were read.
    """
    if overwrite and not append:
        raise TsarError("overwrite lets an append change stored values. Use it together with append.")
    location, options, notes = Location.of(store, storage_options), ReadOptions.parse(read), Notes()
    cure = "To add to a store use --append (in Python, append=True), or choose a new place."

    def check_place() -> bool:
        """Tell whether there is a store to add to."""
        if exists := append and is_store(location):
            refuse_foreign(location, "appended to", imputed_too=True)
        else:
            refuse_file_ending(location, "a Zarr store")
            refuse_occupied(location, cure)
        return exists

    def attempt() -> Written:
        cells.notes = deepcopy(notes)  # an attempt that is overtaken takes its notes with it
        root = Root.read(location)
        if check_place():
            if root.latest_change.startswith("trim"):  # which was killed before it freed the old chunks' room
                clear(location)
            try:
                with Editor.open(location, "append") as editor:
                    return append_cells(editor, cells, overwrite, allow_new_series)
            except Diverged as diverged:
                unshare(location, *diverged.args)
                notes.tell(f"The series now differ in {listing(*diverged.args)}, so the store was written anew")
                return attempt()
        with Change.begin(location, root, "create") as change:
            return create_store(change, cells)

    further = FurtherColumns.parse(
        {"covariates": covariates, "past_covariates": past_covariates, "attributes": attributes}
    )
    asked = further.varying or options.covariates
    root = root_document(location) if check_place() else {}
    stored = root.get("attributes", {})
    remembered = {"covariates": list(dict.fromkeys([*stored.get("covariates", ()), *asked]))}
    expected = expected_of(stored)
    kept = list(dict.fromkeys([*expected.attributes, *(further.attributes or ())]))
    may_be_empty = [*expected.categories, *expected.habits.get("flags", ())]
    expected = expected._replace(attributes=kept, may_be_empty=may_be_empty)
    if stored:
        arrays = (root.get("consolidated_metadata") or {}).get("metadata", {})
        names = cache(lambda: open_store(location, ReadOptions()).names)
        expected = expected._replace(names=names, rows=arrays["value"]["shape"][0] if arrays else 0)
    # A fit takes each covariate in the role that it was ingested in.
    roles = dict.fromkeys(asked, "ahead") | dict.fromkeys(further.past_covariates or (), "past")
    notes.habits |= {"roles": roles} if roles else {}
    options = options.model_copy(update=remembered).expecting(expected)
    with open_cells(source, options, storage_options, notes) as cells:
        if lacking := [name for name in asked if name not in cells.covariates]:
            raise missing_covariates(lacking)
        refuse_lacking_attributes(further.attributes or (), cells.attributes.all(0), cells.name_parts)
        written = in_turn(location, attempt)
    for line in cells.notes.caution_lines(only_urgent=True):
        warn(line)
    if not (written.readings or append):
        warn(f"The data holds no reading, so {location} has only gaps. Keep the source, and check how it is read.")
    details = {"missing": 1 - written.readings / written.extent}
    return outline_of(written.grid, written.rows, written.series) | details | {"notes": cells.notes.lines()}


def describe(panel: Panel) -> dict[str, Any]:
    """Outline a panel as `ingest` does, reading a few chunks at a time."""
    (width, height), count = panel.values.chunks, len(panel.names)
    height *= max(1, 4096 // height)
    width *= max(1, (1 << 22) // (height * width))
    observed = 0
    for rows, columns in product(spans(panel.rows, height), spans(count, width)):
        observed += int(np.isfinite(panel.read(columns, rows)).sum())
        for name in panel.covariates:  # to find out whether they are whole
            panel.layer(name).read(columns, rows)
    return outline_of(panel.grid, panel.rows, count) | {"missing": 1 - observed / (count * panel.rows)}


def outline_of(grid: Grid, rows: int, series: int) -> dict[str, Any]:
    span = {"start": str(grid.time(0)), "end": str(grid.time(rows - 1))}
    return {"rows": rows, "series": series, "step": str(grid), "zone": grid.zone, **span}
