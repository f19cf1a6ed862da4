"""Opening a Zarr store where it lies, whoever wrote it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from tsar_dask.data.categories import code_of
from tsar_dask.data.grid import Grid, from_microseconds
from tsar_dask.data.location import Location
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.panel import SharedValues, Values, Wide
from tsar_dask.data.store.documents import (
    MARKER,
    ROOT,
    STAMP,
    array_metadata,
    key_separator,
    quiet_zarr,
    refuse_newer,
    root_document,
)
from tsar_dask.data.store.foreign import open_foreign
from tsar_dask.data.store.manifest import UNMARKED, tag_of
from tsar_dask.data.store.snapshot import Snapshot
from tsar_dask.data.store.twins import refuse_merged
from tsar_dask.data.store.values import StoredValues, Variable, open_array
from tsar_dask.errors import TsarError

FORMAT_VERSION = 4


def is_store(location: Location) -> bool:
    with location.unless_a_file():
        return any((location / name).read() is not None for name in (ROOT, ".zgroup", ".zarray"))
    return False


def is_our_store(location: Location, root: dict[str, Any]) -> bool:
    """A copy may lack the private folder. Its chunks then tell it from a store that xarray has written anew."""
    if root["attributes"].get(STAMP) != "store":
        return False
    if (location / MARKER).read() is not None:
        return True
    with suppress(KeyError, TypeError):
        return tag_of((location / f"time/c{key_separator(root)}0").read() or b"") != UNMARKED
    return False


def open_store(location: Location, options: ReadOptions) -> Wide:
    root = root_document(location)
    attributes = root["attributes"]
    if kind := attributes.get(STAMP):
        if kind != "store":
            raise TsarError(f"{location} holds a {kind}, not a store of series. Check the order of the arguments.")
        refuse_newer(attributes, FORMAT_VERSION, location)
        if "grid" not in attributes:
            raise TsarError(f"{location} is still being written. Wait, or if its command was killed, run it again.")
    with location.explained("read"), quiet_zarr():
        try:
            if is_our_store(location, root):
                return _open_ours(location, root, options)
            return open_foreign(location, options)
        except TsarError:
            raise
        except (KeyError, ValueError, TypeError, RuntimeError) as error:
            raise TsarError(
                f"{location} is not a readable store of series: {error}. It needs named dimensions and a time "
                "coordinate, as xarray and `tsar-dask ingest` write them."
            ) from None


def _open_ours(location: Location, root: dict[str, Any], options: ReadOptions) -> Wide:
    """Take everything from one reading of the root, and do without xarray, which imports Dask."""
    metadata, snapshot = array_metadata(root), Snapshot.of(location, root["attributes"])
    if options.unwritten == "gap" and not options.expected.recalls_unwritten:
        snapshot = replace(snapshot, may_be_torn=True)
    refuse_merged(location, metadata)
    wanted = root["attributes"].get("series_attributes", ()) if options.expected.reads_attributes else ()
    arrays = {
        name: open_array(location, name, metadata[name], 3, snapshot) for name in ("time", "series", "value", *wanted)
    }
    try:
        times, names = from_microseconds(arrays["time"][:]), pd.Index(arrays["series"][:].tolist())
        texts = {name: arrays[name][:].astype(object) for name in wanted}
    finally:
        snapshot.later_changes()
    if not times.is_monotonic_increasing or not times.is_unique or not names.is_unique:
        raise ValueError("its coordinates are damaged")
    attributes, chunks = root["attributes"], arrays["value"].chunks[::-1]
    layers: dict[str, Values] = {
        name: StoredValues(
            location, 3, (Variable(name, 0, metadata=metadata[name]),), chunks, options.sentinels, None, snapshot, layer
        )
        for layer, name in enumerate(["value", *attributes.get("covariates", ())])
    }
    layers |= {name: SharedValues(layers[name], len(names)) for name in attributes.get("shared", ())}
    grid, parts = Grid(**attributes["grid"]), dict(attributes.get("name_parts", ()))
    times = times.tz_localize("UTC").tz_convert(grid.zone)
    details = (parts, stored_labels(attributes), texts, attributes.get("habits", {}))
    return Wide(times, names, layers.pop("value"), grid, layers, *details)


def stored_labels(attributes: dict[str, Any]) -> dict[str, dict[float, str]]:
    return {name: {code_of(word): word for word in words} for name, words in attributes.get("labels", {}).items()}
