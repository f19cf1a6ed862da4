"""Opening a Zarr store that another program wrote."""

from typing import Any

import numpy as np

from tsar_dask.data.labelled import arrange, wide_xarray
from tsar_dask.data.location import Location
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.packing import FILLS, PACKING, valid_range
from tsar_dask.data.panel import Wide
from tsar_dask.data.store.values import StoredValues, Variable


def open_foreign(location: Location, options: ReadOptions) -> Wide:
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
        variables = tuple(_variable(dataset[name], group[name], found.time_dimension, width) for name in names)
        first, time_axis = group[names[0]], variables[0].time_axis
        chunks = (first.chunks[1 - time_axis] if first.ndim == 2 else 1, first.chunks[time_axis])
        zarr_format = group.metadata.zarr_format
        return StoredValues(location, zarr_format, variables, chunks, options.sentinels, options.unwritten)

    covariates = {name: stored([name], len(found.names)) for name in found.covariates}
    details = {"attributes": found.attributes, "habits": found.habits}
    return Wide(found.times, found.names, stored(found.variables), None, covariates, **details)


def _variable(variable: Any, array: Any, time_dimension: str, width: int) -> Variable:
    packing = {name: variable.attrs[name] for name in (*PACKING, *FILLS) if name in variable.attrs}
    # In Zarr 2 the array's own fill value is the _FillValue. Its default of 0 must not turn plain zeros into gaps.
    if array.metadata.zarr_format == 2 and array.fill_value == 0 and not packing.keys() & set(PACKING):
        packing.pop("_FillValue", None)
    if array.fill_value:  # an absent chunk is a gap
        packing["missing_value"] = np.append(packing.get("missing_value", ()), array.fill_value).astype(array.dtype)
    packing = {name: value for name, value in packing.items() if name in PACKING or not np.isnan(value).all()}
    return Variable(str(variable.name), variable.dims.index(time_dimension), packing, valid_range(variable), width)
