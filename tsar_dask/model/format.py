"""A model as a Zarr group: two arrays of numbers, and JSON attributes for the rest.

Each save writes arrays under new names, and then the root, which names them. So a model is replaced in one step.
"""

import uuid
import zlib
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines import Baselines, SeriesStats
from tsar_dask.core.kernel import Kernel
from tsar_dask.core.screening import Fences
from tsar_dask.data.grid import Grid
from tsar_dask.data.location import Location
from tsar_dask.data.seasons import Seasons
from tsar_dask.data.store.documents import MARKER, ROOT, STAMP, quiet_zarr, refuse_newer, root_attributes, stamp
from tsar_dask.data.store.draft import Draft, Spec
from tsar_dask.data.store.lock import Overtaken, in_turn
from tsar_dask.data.store.writing import refuse_occupied
from tsar_dask.errors import TsarError
from tsar_dask.model.parameters import Parameters, SearchResult
from tsar_dask.model.settings import Settings
from tsar_dask.version import __version__

FORMAT_VERSION = 1
CHUNK_CELLS = 1 << 24
ARRAYS = {"per_series": ("series", "column"), "factor_lags": ("lag", "factor", "later_factor")}
# The names that some fields were released under.
STORED_NAMES = {
    "scale_coefficients": "swing_coefficients",
    "seasonal_scale": "swings",
    "interval_multipliers": "stretches",
}
FIELD_NAMES = {stored: field for field, stored in STORED_NAMES.items()}


def is_model(location: Location) -> bool:
    return root_attributes(location).get(STAMP) == "model"


def refuse_to_overwrite(location: Location) -> None:
    if not is_model(location):
        refuse_occupied(location, "It is not a model. Save to a new place, or delete it first.")


def save(parameters: Parameters, location: Location) -> None:
    def attempt() -> None:
        version = (location / ROOT).version()
        refuse_to_overwrite(location)
        if version is None:
            (location / MARKER).create(b"")  # tells what a killed save leaves from a user's files
        # Every array there by now is the old model's, or that of a save which this one is about to overtake.
        unused = [name for name in location.children() if name.rpartition("-")[0] in ARRAYS]
        paths = {role: f"{role}-{uuid.uuid4().hex[:12]}" for role in ARRAYS}
        try:
            if not (location / ROOT).swap(_write(parameters, location, paths), version):
                raise Overtaken
        except BaseException:
            # On object storage the root may still be on its way, so the arrays are left to the next save.
            if location.is_local and (location / ROOT).version() == version:
                _discard(location, paths.values())
            raise
        _discard(location, unused)

    refuse_to_overwrite(location)
    in_turn(location, attempt)


def load(location: Location) -> Parameters:
    attributes = root_attributes(location)
    if attributes.get(STAMP) != "model":
        found = "something that is not a model" if location.children() or location.is_file() else "no model"
        raise TsarError(f"There is {found} at {location}. Give the place where `fit` or `Model.save` wrote one.")
    refuse_newer(attributes, FORMAT_VERSION, location)
    try:
        return _parameters(attributes, {role: _read(location, **attributes["arrays"][role]) for role in ARRAYS})
    except (KeyError, TypeError, ValueError, RuntimeError, FileNotFoundError) as error:
        if root_attributes(location).get("arrays") != attributes.get("arrays"):  # replaced while it was being read
            return load(location)
        if isinstance(error, TsarError):
            raise
        raise TsarError(f"The model at {location} is damaged: {error}. Restore it from a copy, or fit again.") from None


def _write(parameters: Parameters, location: Location, paths: dict[str, str]) -> bytes:
    """Write the arrays, and return the root that names them."""
    kernel = parameters.kernel
    fields = parameters.stats.arrays() | parameters.fences.arrays() | parameters.baselines.arrays()
    fields |= {"directions": kernel.directions, "own_lags": kernel.own_lags}
    arrays = {
        "per_series": np.column_stack(list(fields.values())),
        "factor_lags": np.ascontiguousarray(kernel.factor_lags),
    }
    attributes = stamp(
        "model",
        FORMAT_VERSION,
        written_by=f"tsar-dask {__version__}",
        arrays={role: {"path": paths[role], "crc32": _checksum(arrays[role])} for role in ARRAYS},
        columns=[[name, list(array.shape[1:])] for name, array in _renamed(fields, STORED_NAMES).items()],
        names=[_label(name) for name in parameters.names.tolist()],
        name_levels=[_label(level) for level in parameters.names.names],
        # As text, because JSON has no infinity for bounds.
        settings=parameters.settings.model_dump_json(exclude_none=True),
        reading=parameters.reading,
        seasons=_renamed(asdict(parameters.seasons), STORED_NAMES)
        | {"counts": list(parameters.seasons.counts.items())},
        tuning=_renamed(asdict(parameters.tuning), STORED_NAMES),
        stage_seconds=parameters.stage_seconds,
    )
    specs = {paths[role]: Spec(ARRAYS[role], array.shape, _chunks(array.shape)) for role, array in arrays.items()}
    draft = Draft(location, specs)
    for role, array in arrays.items():
        draft.write(paths[role], [0] * array.ndim, array)
    return draft.describe(attributes)


def _renamed(fields: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {names.get(name, name): value for name, value in fields.items()}


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    rest = tuple(max(size, 1) for size in shape[1:])
    return min(shape[0], max(1, CHUNK_CELLS // int(np.prod(rest)))), *rest


def _checksum(array: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(array, dtype="<f8").ravel().data)


def _label(name: Any) -> Any:
    if isinstance(name, tuple):
        return [_label(part) for part in name]
    return name if name is None or isinstance(name, str | int | float) else str(name)


def _discard(location: Location, names: Iterable[str]) -> None:
    for name in names:
        (location / name).discard()


def _read(location: Location, path: str, crc32: int) -> Array:
    import zarr

    from tsar_dask.data.store.remote import zarr_store

    with location.explained("read"), quiet_zarr():
        array = np.asarray(zarr.open_group(zarr_store(location), mode="r", zarr_format=3)[path][...])  # type: ignore[index]
    # Zarr would fill a lost chunk with NaN, and say nothing.
    if _checksum(array) != crc32:
        raise ValueError(f"the array {path} has lost or changed values")
    return array


def _parameters(attributes: dict[str, Any], arrays: dict[str, Array]) -> Parameters:
    table, fields, start = arrays["per_series"], {}, 0
    for name, shape in attributes["columns"]:
        fields[name] = table[:, start : start + shape[0]].copy() if shape else table[:, start].copy()
        start += shape[0] if shape else 1

    fields = _renamed(fields, FIELD_NAMES)

    def record(kind: Any) -> Any:
        return kind(**{name: fields[name] for name in kind.__dataclass_fields__})

    names = [tuple(name) if isinstance(name, list) else name for name in attributes["names"]]
    levels, seasons = attributes["name_levels"], _renamed(attributes["seasons"], FIELD_NAMES)
    seasons |= {"grid": Grid(**seasons["grid"]), "counts": dict(seasons["counts"])}
    return Parameters(
        settings=Settings.model_validate_json(attributes["settings"]),
        reading=attributes["reading"],
        names=pd.Index(names, tupleize_cols=len(levels) > 1).set_names(levels),
        seasons=Seasons(**seasons),
        stats=record(SeriesStats),
        fences=record(Fences),
        baselines=record(Baselines),
        kernel=Kernel(fields["directions"], arrays["factor_lags"], fields["own_lags"]),
        tuning=SearchResult(**_renamed(attributes["tuning"], FIELD_NAMES)),
        stage_seconds=attributes["stage_seconds"],
    )
