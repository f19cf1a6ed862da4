"""Reading a Zarr store where it lies, whoever wrote it."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.categories import code_of
from tsar_dask.data.grid import Grid, from_microseconds
from tsar_dask.data.labelled import arrange, wide_xarray
from tsar_dask.data.location import Location
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.panel import Columns, SharedValues, Values, Wide, as_floats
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
from tsar_dask.data.store.manifest import UNMARKED, tag_of
from tsar_dask.data.store.snapshot import Snapshot, unseen_store
from tsar_dask.data.store.twins import refuse_merged
from tsar_dask.errors import TsarError

FORMAT_VERSION = 3


@dataclass(frozen=True)
class Variable:
    """One array of a store, and how its numbers are packed."""

    name: str
    time_axis: int
    gap_marks: tuple[float, ...]
    scale: float
    offset: float
    width: int = 1  # the series that an array along time alone stands for
    metadata: dict[str, Any] | None = None  # of our own stores, as the root had it


@dataclass(frozen=True)
class StoredValues:
    """Small enough to travel in a task, so that each worker reads its own block."""

    location: Location
    zarr_format: Any
    variables: tuple[Variable, ...]  # one with both dimensions, or one for each series
    chunks: tuple[int, int]
    options: ReadOptions
    snapshot: Snapshot | None  # of our own stores: later appends stay unseen
    layer: int = 0  # of our own stores: from 1 for the covariates

    def read(self, columns: Columns, rows: slice) -> Array:
        if len(self.variables) > 1:
            chosen = np.arange(len(self.variables))[columns]
            lines = [self._read(self.variables[series], slice(None), rows) for series in chosen]
            return np.concatenate(lines) if lines else np.zeros((0, rows.stop - rows.start))
        values = self._read(self.variables[0], columns, rows)
        if self.snapshot:
            self.snapshot.restore(values, columns, rows, self.layer)
        return values

    def _read(self, variable: Variable, columns: Columns, rows: slice) -> Array:
        def cut(array: Any) -> Array:
            if array.ndim == 1:
                return np.broadcast_to(array[rows], (variable.width, rows.stop - rows.start))[columns]
            indexed = array if isinstance(columns, slice) else array.oindex
            return indexed[rows, columns].T if variable.time_axis == 0 else indexed[columns, rows]

        with self.location.explained("read"):
            array = open_array(self.location, variable.name, variable.metadata, self.zarr_format, self.snapshot)
            try:
                stored = cut(array)
                unwritten = self._unwritten(array, stored, variable, cut)
            except (RuntimeError, ValueError, EOFError) as error:
                if isinstance(error, TsarError):
                    raise
                if self.snapshot:
                    self.snapshot.later_changes()  # a trim empties the old chunks
                raise TsarError(
                    f"A chunk of {variable.name!r} in {self.location} cannot be read: {error}. "
                    "Restore the store from a copy, or ingest its data again."
                ) from None
        values = as_floats(stored, variable.gap_marks, is_ours=stored.flags.writeable)
        if unwritten is not None:
            values[unwritten] = np.nan
        if (variable.scale, variable.offset) != (1, 0):
            values = values * variable.scale + variable.offset
        return as_floats(values, self.options.sentinels) if self.options.missing else values

    def _unwritten(self, array: Any, stored: Array, variable: Variable, cut: Any) -> Array | None:
        """Zarr reads an absent chunk as its fill value. Where that is 0, find such cells by filling with 1 instead."""
        if array.fill_value not in (0, None) or 0 in variable.gap_marks or self.options.unwritten == "zero":
            return None
        if stored.all():
            return None
        metadata = array.metadata.to_dict() | {"fill_value": True if stored.dtype == bool else 1}
        unwritten = (stored == 0) & (cut(type(array).from_dict(array.store_path, metadata)) != 0)
        if unwritten.any() and self.options.unwritten is None:
            raise TsarError(
                f"{self.location} lacks some chunks of {variable.name!r}, and its fill value is 0, so they are either "
                f"all zeros or were never written. Say which with {option('unwritten', 'gap')}, or zero."
            )
        return unwritten


def is_store(location: Location) -> bool:
    return any((location / name).read() is not None for name in (ROOT, ".zgroup", ".zarray"))


def is_our_store(location: Location, root: dict[str, Any]) -> bool:
    """A copy may lack the private folder. Its chunks then tell it from a store that xarray has written anew."""
    if root["attributes"].get(STAMP) != "store":
        return False
    if (location / MARKER).read() is not None:
        return True
    with suppress(KeyError, TypeError):
        return tag_of((location / f"time/c{key_separator(root)}0").read() or b"") != UNMARKED
    return False


def open_array(
    location: Location,
    name: str,
    metadata: dict[str, Any] | None,
    zarr_format: Any = 3,
    snapshot: Snapshot | None = None,
) -> Any:
    import zarr
    from zarr.storage import StorePath

    from tsar_dask.data.store.remote import zarr_store

    if location.is_local and not os.path.isdir(location.url):
        raise unseen_store(location)
    store = zarr_store(location, snapshot.holds if snapshot else None)
    try:
        if metadata:
            return zarr.Array.from_dict(StorePath(store, name), metadata)
        return zarr.open_array(store, path=name, mode="r", zarr_format=zarr_format)
    except (FileNotFoundError, ValueError):
        raise unseen_store(location) from None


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
            return _open_foreign(location, options)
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
            location, 3, (Variable(name, 0, (), 1, 0, metadata=metadata[name]),), chunks, options, snapshot, layer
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


def _open_foreign(location: Location, options: ReadOptions) -> Wide:
    import xarray
    import zarr

    from tsar_dask.data.store.remote import zarr_store

    dataset = xarray.open_zarr(zarr_store(location), chunks=None, mask_and_scale=False, decode_timedelta=False)
    group: Any = zarr.open_group(zarr_store(location), mode="r")
    found = arrange(dataset, options, str(location))
    # xarray and Dask fold several dimensions into one, and read words.
    if found.name_parts or any(dataset[name].dtype.kind not in "fiub" for name in found.covariates):
        return wide_xarray(xarray.open_zarr(zarr_store(location), decode_timedelta=False), options, str(location))

    def stored(names: list[str], width: int = 1) -> StoredValues:
        variables = tuple(
            replace(_variable(dataset[name], group[name], found.time_dimension), width=width) for name in names
        )
        first, time_axis = group[names[0]], variables[0].time_axis
        chunks = (first.chunks[1 - time_axis] if first.ndim == 2 else 1, first.chunks[time_axis])
        return StoredValues(location, group.metadata.zarr_format, variables, chunks, options, snapshot=None)

    covariates = {name: stored([name], len(found.names)) for name in found.covariates}
    return Wide(found.times, found.names, stored(found.variables), None, covariates, attributes=found.attributes)


def _variable(variable: Any, array: Any, time_dimension: str) -> Variable:
    attributes = variable.attrs
    scale, offset = float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0))
    marks = np.ravel(attributes.get("missing_value", [])).tolist()
    if array.metadata.zarr_format == 3 and "_FillValue" in attributes:
        marks.append(attributes["_FillValue"])
    # Zarr's default fill value is 0, which must not turn real zeros into gaps.
    if array.fill_value or (array.fill_value == 0 and offset != 0 and array.metadata.zarr_format == 2):
        marks.append(array.fill_value)
    gap_marks = tuple(float(mark) for mark in marks if not np.isnan(mark))
    return Variable(str(variable.name), variable.dims.index(time_dimension), gap_marks, scale, offset)
