"""Removing rows or series from a store."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.data.grid import TimeLike
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.named_times import NamedTimes
from tsar_dask.data.panel import find_series
from tsar_dask.data.store.editing import Editor, refuse_foreign
from tsar_dask.data.store.lock import in_turn
from tsar_dask.data.store.reading import is_store
from tsar_dask.data.store.trimming import clear, keep_only
from tsar_dask.errors import TsarError
from tsar_dask.operations.ingest import outline_of


def trim(
    store: PathLike,
    before: TimeLike | None = None,
    after: TimeLike | None = None,
    series: Sequence[Any] | None = None,
    *,
    storage_options: StorageOptions = None,
) -> dict[str, Any]:
    """Remove the rows earlier than `before`, those later than `after`, and `series`. Return what is left, in outline.

    A date without a time stands for its whole day. The store changes all at once or not at all, as in an append.
    Everything that is kept is written anew.
    """
    location, unwanted = Location.of(store, storage_options), [series] if isinstance(series, str) else series
    if before is None and after is None and unwanted is None:
        raise TsarError("Nothing is named to be removed. Give before, after or series.")
    if not is_store(location):
        raise TsarError(f"There is no store at {location}. Check the path.")
    refuse_foreign(location, "trimmed")

    def attempt() -> dict[str, Any]:
        with Editor.open(location, "trim") as editor:
            old, names = editor.outline, pd.Index(editor.names())
            times = NamedTimes(old.grid, habits=editor.attributes.get("habits", {}))
            rows = _kept_rows(times, old.shape[0], before, after)
            removed = find_series(() if unwanted is None else unwanted, names, "series")
            columns = np.setdiff1d(np.arange(len(names)), removed)
            if not len(rows) or not len(columns):
                raise TsarError(
                    f"That would remove all of {location}, which runs from {old.grid.time(0)} to "
                    f"{old.grid.time(old.shape[0] - 1)}. before, after and series name what goes, not what stays."
                )
            new = old if old.shape == (len(rows), len(columns)) else keep_only(editor, rows, columns)
        note = f"Removed {old.shape[0] - len(rows):,} rows and {len(names) - len(columns):,} series"
        return outline_of(new.grid, *new.shape) | {"notes": [note]}

    in_turn(location, partial(clear, location))  # in case that a trim was killed before it did
    outline = in_turn(location, attempt)
    in_turn(location, partial(clear, location))
    return outline


def _kept_rows(times: NamedTimes, count: int, before: TimeLike | None, after: TimeLike | None) -> range:
    start = 0 if before is None else times.first_row_from(before)
    stop = count if after is None else times.last_row_until(after) + 1
    return range(max(start, 0), min(stop, count))
