"""Removing rows or series from a store.

All that is kept moves, so it is written beside the old chunks, under Zarr's other spelling of their keys: `c.0.0` for
`c/0/0`, or back. Readers see the old chunks until the new root names the new spelling.

A reader that keeps an older root must fail, where Zarr would give it gaps or other times' values. So the old chunks are
emptied and not deleted, and the new ones are a row shorter, too small for any older root's shape.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, spans
from tsar_dask.data.location import Location
from tsar_dask.data.store.awaiting import Awaiting
from tsar_dask.data.store.editing import Editor
from tsar_dask.data.store.writing import Outline, blank_leftovers

OTHER_SEPARATOR = {"/": ".", ".": "/"}


def keep_only(store: Editor, rows: range, columns: Array, unshared: Collection[str] = ()) -> Outline:
    """The `unshared` covariates get a column for each series."""
    before = store.outline
    before = replace(before, shared=[name for name in before.shared if name not in unshared])
    after = replace(before, grid=before.grid.from_row(rows.start), shape=(len(rows), len(columns))).with_other_chunks()
    draft = store.change.draft(after.specs, OTHER_SEPARATOR[store.separator])
    for down in spans(len(rows), after.chunks[0]):
        old_rows = slice(rows.start + down.start, rows.start + down.stop)
        for name in after.shared:
            draft.write(name, (down.start,), store.read(name, old_rows))
        for across in spans(len(columns), 16 * after.chunks[1]):
            corner = (down.start, across.start)
            for name in (name for name in after.layers if name not in after.shared):
                draft.write(name, corner, store.values(name, old_rows, columns[across]))
            for mask in (*after.masks, *after.bounds):
                draft.write(mask, corner, store.read(mask, old_rows, columns[across]))
    names = store.names()
    after.write_coordinates(draft, [names[column] for column in columns])
    for name in after.series_attributes:
        draft.write_names(name, np.array(store.names(name), object)[columns].tolist())
    if (awaiting := Awaiting.of(store.location)).readings:
        codes = pd.Index(columns).get_indexer(np.arange(len(names)))
        awaiting.renumbered(codes).within(before.grid, rows).stage(draft)
    blank_leftovers(store.location, draft)
    store.commit(draft, after, **({} if unshared else {"longest_leap": 1}))
    return after


def unshare(location: Location, covariates: Collection[str]) -> None:
    """Give covariates that were one line a column for each series. To readers, that is a trim."""
    clear(location)
    with Editor.open(location, "trim") as editor:
        rows, count = editor.outline.shape
        keep_only(editor, range(rows), np.arange(count), covariates)
    clear(location)


def clear(location: Location) -> None:
    with Editor.open(location, "clear") as editor:
        clear_old_chunks(editor)


def clear_old_chunks(store: Editor) -> None:
    """Empty the chunks that a trim has left behind. A delete could arrive after the next trim has used their keys."""
    draft = store.change.draft(store.outline.specs, store.separator)
    unused = replace(draft, separator=OTHER_SEPARATOR[store.separator]).chunk_keys(store.location)
    if full := [key for key, size in unused.items() if size]:
        for key in full:
            draft.put(key, b"")
        store.commit(draft, store.outline)
