"""What an append must know of a store's last rows, where absent rows are zeros or readings are merged into periods."""

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, spans
from tsar_dask.data.grid import from_microseconds, microseconds
from tsar_dask.data.steps import rows_of
from tsar_dask.data.store.awaiting import Awaiting
from tsar_dask.data.store.editing import Editor
from tsar_dask.data.tables.assembly import NEVER, Earlier, may_imply_zeros
from tsar_dask.data.tables.placing import Placed
from tsar_dask.errors import TsarError

CHUNKS_AT_ONCE = 16
KEY = ["series", "instant"]


def earlier_of(store: Editor, placed: Placed, columns: Array, awaiting: Awaiting, overwrite: bool) -> Earlier | None:
    """`columns` has the store's column for each series of the cells, and then those of its other series."""
    if not (placed.options.resample or placed.options.duplicates == "sum" or may_imply_zeros(placed.options)):
        return None
    first_readings, last_reading = _recent_readings(store, placed.first_row)
    first_readings = np.r_[first_readings, np.full(len(columns) - len(first_readings), NEVER)][columns]
    readings = awaiting.renumbered(np.argsort(columns)).readings if placed.options.resample else {}
    open_row = last_reading + 1
    if readings:
        open_row = int(_rows_at(np.array([awaiting.since]), placed)[0])
        values = readings["value"]
        np.minimum.at(first_readings, values["series"], _rows_at(values["instant"], placed))
    zeros_from = np.where(first_readings < NEVER, np.maximum(first_readings, last_reading + 1), NEVER)
    layers = (layer for layer in readings if layer in placed.cells.layers)
    readings = {layer: _not_sent_again(placed, layer, readings[layer], overwrite) for layer in layers}
    others = pd.Index(store.names())[columns[len(placed.names) :]]
    return Earlier(others, zeros_from, last_reading, open_row, readings)


def _rows_at(instants: Array, placed: Placed) -> Array:
    return rows_of(
        from_microseconds(instants).tz_localize("UTC").tz_convert(placed.grid.zone), placed.grid, placed.options
    )


def _recent_readings(store: Editor, first_row: int) -> tuple[Array, int]:
    """Return each series' first row with a reading among the store's last, and the last such row of any."""
    (rows, count), (height, width) = store.outline.shape, store.outline.chunks
    first_readings, last_reading = np.full(count, NEVER), -1
    for down in reversed(list(spans(rows, height))):
        for across in spans(count, CHUNKS_AT_ONCE * width):
            is_seen = np.isfinite(store.values("value", down, across))
            first_readings[across] = np.where(is_seen.any(0), down.start + is_seen.argmax(0), first_readings[across])
            last_reading = max(last_reading, int((down.start + np.flatnonzero(is_seen.any(1))).max(initial=-1)))
        # A few rows before the last reading count too, since a series may have a gap there.
        if down.start + height // 64 <= last_reading:
            break
    return first_readings, last_reading


def _not_sent_again(placed: Placed, layer: str, readings: Array, overwrite: bool) -> Array:
    """The new file's readings replace those at the same instants, so that an append may run twice."""
    old, instants, sent = pd.DataFrame(readings), microseconds(placed.times), []
    if overwrite and (placed.options.habit("rhythm") or {}).get("are_events"):  # a correction may cancel some
        is_covered = old["instant"].between(instants.min(), instants.max()) & (old["series"] < len(placed.names))
        return readings[~is_covered.to_numpy()]
    is_old = np.isin(instants, readings["instant"])
    for records in placed.readings(placed.cells.layers[layer]):
        records = records[is_old[records["stamp"]]]
        sent.append(pd.DataFrame(records).assign(instant=instants[records["stamp"]]))
    both = old.join(pd.concat(sent).groupby(KEY)["value"].agg(["sum", "min", "max"]), on=KEY)
    is_sent = both["sum"].notna()
    is_same = np.isclose(both["sum"], both["value"]) | both["value"].between(both["min"], both["max"])
    if len(changed := both[is_sent & ~is_same]) and not overwrite:
        time = placed.grid.labels(placed.times[instants == changed["instant"].iloc[0]])[0]
        raise TsarError(
            f"The new data would change what earlier files gave for {str(placed.names[changed['series'].iloc[0]])!r} "
            f"at {time}. Nothing was written. To replace that, use --overwrite (in Python, overwrite=True). To add to "
            "it, give both files together, with --overwrite."
        )
    return readings[~is_sent.to_numpy()]
