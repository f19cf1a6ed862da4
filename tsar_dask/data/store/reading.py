"""Reading a Zarr store where it lies, whoever wrote it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import Grid, from_microseconds
from tsar_dask.data.labelled import arrange
from tsar_dask.data.location import Location
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.panel import Columns, Wide, as_floats
from tsar_dask.data.store.documents import MARKER, ROOT, STAMP, quiet_zarr, refuse_newer, root_attributes
from tsar_dask.data.store.undo import UndoLog
from tsar_dask.errors import TsarError

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Variable:
    """One array of a store, and how its numbers are packed."""

    name: str
    time_axis: int
    gap_marks: tuple[float, ...]
    scale: float
    offset: float


@dataclass(frozen=True)
class StoredValues:
    """Small enough to travel in a task, so that each worker reads its own block."""

    location: Location
    zarr_format: Any
    variables: tuple[Variable, ...]  # one with both dimensions, or one for each series
    chunks: tuple[int, int]
    options: ReadOptions
    generation: int | None  # of our own stores: later appends stay unseen

    def read(self, columns: Columns, rows: slice) -> Array:
        if len(self.variables) > 1:
            chosen = np.arange(len(self.variables))[columns]
            lines = [self._read(self.variables[series], slice(None), rows) for series in chosen]
            return np.concatenate(lines) if lines else np.zeros((0, rows.stop - rows.start))
        values = self._read(self.variables[0], columns, rows)
        if self.generation is not None:
            UndoLog(self.location).restore(values, self.generation, columns, rows)
        return values

    def _read(self, variable: Variable, columns: Columns, rows: slice) -> Array:
        import zarr

        def cut(array: Any) -> Array:
            if array.ndim == 1:
                return array[rows][None][columns]
            return array.oindex[rows, columns].T if variable.time_axis == 0 else array.oindex[columns, rows]

        with self.location.explained("read"):
            store = self.location.zarr_store()
            try:
                array = zarr.open_array(store, path=variable.name, zarr_format=self.zarr_format)
            except (FileNotFoundError, ValueError):
                raise TsarError(
                    f"A worker cannot see the store at {self.location}. Put it on a disk that all workers share or on "
                    "object storage, or pass the data as a DataFrame."
                ) from None
            try:
                stored = cut(array)
                unwritten = self._unwritten(array, stored, variable, cut)
            except (RuntimeError, ValueError, EOFError) as error:
                if isinstance(error, TsarError):
                    raise
                raise TsarError(
                    f"A chunk of {variable.name!r} in {self.location} cannot be read: {error}. "
                    "Restore the store from a copy, or ingest its data again."
                ) from None
        values = as_floats(stored, variable.gap_marks)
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


def is_our_store(location: Location, attributes: dict[str, Any]) -> bool:
    return attributes.get(STAMP) == "store" and (location / MARKER).read() is not None


def open_store(location: Location, options: ReadOptions) -> Wide:
    attributes = root_attributes(location)
    if kind := attributes.get(STAMP):
        if kind != "store":
            raise TsarError(f"{location} holds a {kind}, not a store of series. Check the order of the arguments.")
        refuse_newer(attributes, FORMAT_VERSION, location)
    with location.explained("read"), quiet_zarr():
        try:
            return (_open_ours if is_our_store(location, attributes) else _open_foreign)(location, options)
        except TsarError:
            raise
        except (KeyError, ValueError, TypeError, RuntimeError) as error:
            raise TsarError(
                f"{location} is not a readable store of series: {error}. It needs named dimensions and a time "
                "coordinate, as xarray and `tsar-dask ingest` write them."
            ) from None


def _open_ours(location: Location, options: ReadOptions) -> Wide:
    """Take shapes and generation from one reading of the root, and do without xarray, which imports Dask."""
    import zarr

    group: Any = zarr.open_group(location.zarr_store(), mode="r", zarr_format=3)
    grid, times, names = Grid(**group.attrs["grid"]), from_microseconds(group["time"][:]), group["series"][:].tolist()
    if not times.is_monotonic_increasing or not times.is_unique or len(set(names)) < len(names):
        raise ValueError("its coordinates are damaged")
    variable, chunks = Variable("value", 0, (), 1, 0), group["value"].chunks[::-1]
    values = StoredValues(location, 3, (variable,), chunks, options, group.attrs["generation"])
    return Wide(times.tz_localize("UTC").tz_convert(grid.zone), pd.Index(names), values, grid)


def _open_foreign(location: Location, options: ReadOptions) -> Wide:
    import xarray
    import zarr

    dataset = xarray.open_zarr(location.zarr_store(), chunks=None, mask_and_scale=False, decode_timedelta=False)
    group: Any = zarr.open_group(location.zarr_store(), mode="r")
    found = arrange(dataset, options, str(location))
    variables = tuple(_variable(dataset[name], group[name], found.time_dimension) for name in found.variables)
    first, time_axis = group[found.variables[0]], variables[0].time_axis
    chunks = (first.chunks[1 - time_axis] if first.ndim == 2 else 1, first.chunks[time_axis])
    values = StoredValues(location, group.metadata.zarr_format, variables, chunks, options, generation=None)
    return Wide(found.times, found.names, values)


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
