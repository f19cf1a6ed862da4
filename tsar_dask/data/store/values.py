"""The numbers of a Zarr store, read where they lie."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.location import Location
from tsar_dask.data.options import option
from tsar_dask.data.packing import ANY_VALUE, FILLS, unpacked
from tsar_dask.data.panel import Columns, as_floats
from tsar_dask.data.store.snapshot import Snapshot, unseen_store
from tsar_dask.errors import TsarError


@dataclass(frozen=True)
class Variable:
    """One array of a store, and how its numbers are packed."""

    name: str
    time_axis: int
    packing: Mapping[str, Any] = field(default_factory=dict)  # the attributes of the CF conventions
    valid: tuple[float, float] = ANY_VALUE
    width: int = 1  # the series that an array along time alone stands for
    metadata: dict[str, Any] | None = None  # of our own stores, as the root had it


@dataclass(frozen=True)
class StoredValues:
    """Small enough to travel in a task, so that each worker reads its own block."""

    location: Location
    zarr_format: Any
    variables: tuple[Variable, ...]  # one with both dimensions, or one for each series
    chunks: tuple[int, int]
    sentinels: Sequence[float]
    unwritten: str | None  # the reading option
    snapshot: Snapshot | None = None  # of our own stores: later appends stay unseen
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
        numbers = unpacked(stored, variable.packing) if variable.packing else stored
        values = as_floats(numbers, self.sentinels, variable.valid, is_ours=numbers.flags.writeable)
        if unwritten is not None:
            values[unwritten] = np.nan
        return values

    def _unwritten(self, array: Any, stored: Array, variable: Variable, cut: Any) -> Array | None:
        """Zarr reads an absent chunk as its fill value. Where that is 0, find such cells by filling with 1 instead."""
        is_gap = any(0 in np.ravel(variable.packing.get(name, ())) for name in FILLS)
        if array.fill_value not in (0, None) or is_gap or self.unwritten == "zero":
            return None
        if stored.all():
            return None
        metadata = array.metadata.to_dict() | {"fill_value": True if stored.dtype == bool else 1}
        unwritten = (stored == 0) & (cut(type(array).from_dict(array.store_path, metadata)) != 0)
        if unwritten.any() and self.unwritten is None:
            raise TsarError(
                f"{self.location} lacks some chunks of {variable.name!r}, and its fill value is 0, so they are either "
                f"all zeros or were never written. Say which with {option('unwritten', 'gap')}, or zero."
            )
        return unwritten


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
