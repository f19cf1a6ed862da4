"""What the CF conventions say of a variable's numbers. xarray unpacks them, but does not apply the valid range."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from tsar_dask.core.arrays import Array

PACKING = ("scale_factor", "add_offset", "_Unsigned")
FILLS = ("_FillValue", "missing_value")
# What NetCDF leaves in cells that were never written, unless the variable names another fill value.
DEFAULT_FILLS = {"int16": -32767, "uint16": 65535, "int32": -2147483647, "float32": 9.969209968386869e36}
DEFAULT_FILLS["float64"] = DEFAULT_FILLS["float32"]
ANY_VALUE = (-np.inf, np.inf)


def unpacked(stored: Array, attributes: Mapping[str, Any]) -> Array:
    import xarray

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)  # that several fill values all count
        variable = xarray.Variable([f"axis {axis}" for axis in range(stored.ndim)], stored, dict(attributes))
        return xarray.decode_cf(xarray.Dataset({"numbers": variable}))["numbers"].values


def valid_range(variable: Any) -> tuple[float, float]:
    """Return the least and the greatest reading, unpacked. `variable` may have been decoded, or not."""
    attributes = {**variable.encoding, **variable.attrs}
    limits = np.ravel(attributes.get("valid_range", [attributes.get(f"valid_{end}") for end in ("min", "max")]))
    if len(limits) != 2 or limits.dtype.kind in "SU":
        return ANY_VALUE
    # Whole limits are those of the packed numbers.
    packed = [each is not None and np.asarray(each).dtype.kind in "iu" for each in limits]
    low, high = (
        default if limit is None else _like(variable, limit) if is_packed else float(limit)
        for limit, is_packed, default in zip(limits, packed, ANY_VALUE, strict=True)
    )
    return (low, high) if low <= high else (high, low)


def default_fill(variable: Any) -> list[float]:
    """Return NetCDF's own mark for a gap, unpacked, if it applies to a variable that was read from a file."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype)).name
    is_from_netcdf = "source" in variable.encoding and "chunks" not in variable.encoding
    if "_FillValue" in variable.encoding or stored not in DEFAULT_FILLS or (stored[0] != "f" and not is_from_netcdf):
        return []
    return [_like(variable, DEFAULT_FILLS[stored])]


def _like(variable: Any, number: float) -> float:
    """Unpack one number as the variable's own are, so that it is rounded alike."""
    attributes = {**variable.encoding, **variable.attrs}
    packing = {name: attributes[name] for name in PACKING if name in attributes}
    if not packing:
        return float(number)
    return float(unpacked(np.array([number]).astype(attributes.get("dtype", variable.dtype)), packing)[0])
