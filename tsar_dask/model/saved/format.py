"""A model as a Zarr group: two arrays of numbers, and JSON attributes for the rest.

Each save writes arrays under new names, and then the root, which names them. So a model is replaced in one step.
"""

import json
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from tsar_dask.core.arrays import Array, spans
from tsar_dask.core.baselines.design import Baselines, SeriesStats
from tsar_dask.core.baselines.outliers import Fences
from tsar_dask.core.covariates.basis import Basis
from tsar_dask.core.covariates.effects import Coefficients, Effects
from tsar_dask.core.distribution.copula import Copula
from tsar_dask.core.process.kernel import Kernel, Shapes
from tsar_dask.core.process.smoother import Smoother
from tsar_dask.data.grid import Grid
from tsar_dask.data.location import Location
from tsar_dask.data.notes import warn
from tsar_dask.data.seasons import Findings, Seasons
from tsar_dask.data.store.documents import MARKER, ROOT, STAMP, quiet_zarr, refuse_newer, root_attributes, stamp
from tsar_dask.data.store.draft import Draft, Spec
from tsar_dask.data.store.lock import Overtaken, in_turn
from tsar_dask.data.store.values import open_array
from tsar_dask.data.store.writing import refuse_occupied
from tsar_dask.errors import TsarError
from tsar_dask.model.finite import is_finite
from tsar_dask.model.parameters import Hierarchy, Parameters, SearchResult
from tsar_dask.model.saved import combinations, holidays, supports
from tsar_dask.model.saved.migrations import migrate
from tsar_dask.model.saved.table import TableWriter, Written, checksum
from tsar_dask.model.settings import Settings
from tsar_dask.model.trial import check_numbers
from tsar_dask.version import __version__

FORMAT_VERSION = 4
TOTALS = "totals/"  # before the names of their model's arrays
CHUNK_CELLS = 1 << 20
ARRAYS = {"per_series": ("series", "column"), "shared": ("number",)}
ARRAY_NAME = re.compile(r"(per_series|shared|factor_lags)-[0-9a-f]{12}")


class Blockwise(NamedTuple):
    """Series whose rows are made elsewhere, a chunk at a time."""

    names: pd.Index
    height: int
    chunks: Callable[[TableWriter], Iterable[Written]]


def is_model(location: Location) -> bool:
    return root_attributes(location).get(STAMP) == "model"


def refuse_to_overwrite(location: Location) -> None:
    if not is_model(location):
        refuse_occupied(location, "It is not a model. Save to a new place, or delete it first.")


def save(parameters: Parameters, location: Location, series: Blockwise | None = None) -> None:
    """`series` take the place of the model's own."""

    def attempt() -> None:
        version = (location / ROOT).version()
        refuse_to_overwrite(location)
        if version is None:
            (location / MARKER).create(b"")  # tells what a killed save leaves from a user's files
        # Every array there by now is the old model's, or that of a save which this one is about to overtake.
        unused = [name for name in location.children() if ARRAY_NAME.fullmatch(name)]
        paths = {role: f"{role}-{uuid.uuid4().hex[:12]}" for role in ARRAYS}
        try:
            if not (location / ROOT).swap(_write(parameters, location, paths, series), version):
                raise Overtaken
        except BaseException:
            # On object storage the root may still be on its way, so the arrays are left to the next save.
            if location.is_local and (location / ROOT).version() == version:
                _discard(location, paths.values())
            raise
        _discard(location, unused)

    check_numbers(parameters)
    refuse_to_overwrite(location)
    in_turn(location, attempt)


def load(location: Location) -> Parameters:
    attributes = root_attributes(location)
    if attributes.get(STAMP) != "model":
        found = "something that is not a model" if location.children() or location.is_file() else "no model"
        raise TsarError(f"There is {found} at {location}. Give the place where `fit` or `Model.save` wrote one.")
    refuse_newer(attributes, FORMAT_VERSION, location)
    try:
        with as_damage(location):
            arrays = {role: read_array(location, **entry) for role, entry in attributes["arrays"].items()}
            return _usable(restored(attributes, arrays, names_of(attributes)), location)
    except TsarError:
        if root_attributes(location).get("arrays") != attributes.get("arrays"):  # replaced while it was being read
            return load(location)
        raise


@contextmanager
def as_damage(location: Location) -> Iterator[None]:
    try:
        yield
    except TsarError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError, FileNotFoundError) as error:
        raise TsarError(f"The model at {location} is damaged: {error}. Restore it from a copy, or fit again.") from None


def restored(attributes: dict[str, Any], arrays: dict[str, Array], names: pd.Index) -> Parameters:
    fields = _fields(attributes, arrays)
    migrate(attributes, fields)
    return _parameters(attributes, fields, names)


def names_of(attributes: dict[str, Any]) -> pd.Index:
    names, levels = attributes["names"], attributes["name_levels"]
    if list in set(map(type, names)):
        names = [tuple(name) if isinstance(name, list) else name for name in names]
    return pd.Index(names, tupleize_cols=len(levels) > 1).set_names(levels)


def written_part(writer: TableWriter, part: Parameters, start: int) -> Written:
    return writer.written(np.column_stack(list(_arrays_of(part)[0].values())), start)


def _usable(parameters: Parameters, location: Location) -> Parameters:
    if is_finite(parameters.combination):
        return parameters
    warn(
        f"The learned combination of the model at {location} is not finite, so it forecasts by its baseline and its "
        "Gaussian process alone. Fit it again."
    )
    return replace(parameters, combination=None)


def _write(parameters: Parameters, location: Location, paths: dict[str, str], series: Blockwise | None) -> bytes:
    """Write the arrays, and return the root that names them."""
    by_series, shared = _arrays_of(parameters)
    width = sum(array[0].size for array in by_series.values())

    def own_chunks(writer: TableWriter) -> Iterator[Written]:
        for part in spans(len(parameters.names), writer.height):
            yield writer.written(np.column_stack([array[part] for array in by_series.values()]), part.start)

    names, height, chunks = series or Blockwise(parameters.names, CHUNK_CELLS // width + 1, own_chunks)
    numbers = np.concatenate([*(array.ravel() for array in shared.values()), [0.0]])  # which is never empty
    specs = {
        paths["per_series"]: Spec(ARRAYS["per_series"], (len(names), width), (min(len(names), height), width)),
        paths["shared"]: Spec(ARRAYS["shared"], numbers.shape, (min(len(numbers), CHUNK_CELLS),)),
    }
    draft = Draft(location, specs)
    draft.write(paths["shared"], (0,), numbers)
    writer = TableWriter(draft, paths["per_series"])
    checksums = {"per_series": list(map(writer.stored, chunks(writer))), "shared": checksum(numbers)}
    attributes = stamp(
        "model",
        FORMAT_VERSION,
        written_by=f"tsar-dask {__version__}",
        arrays={role: {"path": paths[role], "crc32": checksums[role]} for role in paths},
        columns=[[name, list(array.shape[1:])] for name, array in by_series.items()],
        shared=[[name, list(array.shape)] for name, array in shared.items()],
        **_attributes_of(replace(parameters, names=names)),
    )
    return draft.describe(attributes)


def _attributes_of(parameters: Parameters) -> dict[str, Any]:
    names = parameters.names
    return {
        "names": names.tolist() if names.inferred_type in ("integer", "string") else list(map(_label, names.tolist())),
        "name_levels": [_label(level) for level in parameters.names.names],
        "name_parts": list(parameters.name_parts.items()),
        "attribute_words": list(parameters.attribute_words.items()),
        # As text, because JSON has no infinity for bounds.
        "settings": parameters.settings.model_dump_json(exclude_none=True),
        "reading": parameters.reading,
        "seasons": asdict(parameters.seasons) | {"counts": list(parameters.seasons.counts.items())},
        "tuning": asdict(parameters.tuning),
        **combinations.attributes_of(parameters.combination),
        "effects": parameters.effects and asdict(parameters.effects.basis),
        "holiday_dates": holidays.dates_of(parameters),
        "stage_seconds": parameters.stage_seconds,
        "totals": parameters.hierarchy and _attributes_of(parameters.hierarchy.totals),
    }


def _arrays_of(parameters: Parameters) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the arrays that have a row for each series, and the others."""
    kernel, smoother, errors = parameters.kernel, parameters.smoother, parameters.errors
    by_series = parameters.stats.arrays() | parameters.fences.arrays() | parameters.baselines.arrays()
    # The kernel's directions are the first of the smoother's.
    by_series |= {"directions": (smoother or kernel).directions, "attributes": parameters.attributes}
    if parameters.effects:
        by_series |= {f"effects/{name}": array for name, array in parameters.effects.own.arrays().items()}
    shared = {"factor_lags": kernel.factor_lags}
    if kernel.shapes:
        by_series |= {"shape_numbers": kernel.shapes.numbers, "shape_scales": kernel.shapes.scales}
    (shared if kernel.shapes else by_series)["own_lags"] = kernel.own_lags
    if smoother:
        by_series["remainder_lags"], shared["smoothing_lags"] = smoother.remainder_lags, smoother.factor_lags
    if errors:
        by_series["error_loadings"] = errors.loadings
        shared["error_gains"] = errors.gains
    if hierarchy := parameters.hierarchy:
        by_series["sizes"], shared["trust"] = hierarchy.sizes, hierarchy.trust
        shared |= {TOTALS + name: array for arrays in _arrays_of(hierarchy.totals) for name, array in arrays.items()}
    traits, hours = supports.arrays_of(parameters.support)
    return by_series | traits, shared | hours | combinations.arrays_of(parameters.combination)


def _label(name: Any) -> Any:
    if isinstance(name, tuple):
        return [_label(part) for part in name]
    return name if name is None or isinstance(name, str | int | float) else str(name)


def _discard(location: Location, names: Iterable[str]) -> None:
    for name in names:
        (location / name).discard()


def read_array(location: Location, path: str, crc32: int | list[int]) -> Array:
    """A table has a checksum for each chunk from format 4 on, and any other array has one in all."""
    with location.explained("read"), quiet_zarr():
        if (metadata := (location / path / ROOT).read()) is None:
            raise ValueError(f"the array {path} is missing")
        stored, found = open_array(location, path, json.loads(metadata)), [0]
        array = np.empty(stored.shape)
        for part in spans(len(array), stored.chunks[0]):
            array[part] = stored[part]
            found.append(checksum(array[part], 0 if isinstance(crc32, list) else found[-1]))
    # Zarr would fill a lost chunk with NaN, and say nothing.
    if crc32 not in (found[1:], found[-1]):
        raise ValueError(f"the array {path} has lost or changed values")
    return array


def _fields(attributes: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Array]:
    """Cut the stored arrays into those of `_arrays_of`. Format 1 has the factors' lags as its only shared array."""
    table, start = arrays["per_series"], 0
    fields = {"factor_lags": arrays["factor_lags"]} if "factor_lags" in arrays else {}
    for name, shape in attributes["columns"]:
        fields[name] = table[:, start : start + shape[0]] if shape else table[:, start].copy()
        start += shape[0] if shape else 1
    start = 0
    for name, shape in attributes.get("shared", ()):
        fields[name] = arrays["shared"][start : start + prod(shape)].reshape(shape)
        start += prod(shape)
    return fields


def _parameters(attributes: dict[str, Any], fields: dict[str, Array], names: pd.Index) -> Parameters:
    def record(kind: Any, prefix: str = "") -> Any:
        return kind(**{name: fields[prefix + name] for name in kind.__dataclass_fields__})

    settings = Settings.model_validate_json(attributes["settings"])
    seasons = attributes["seasons"]
    seasons = seasons | {
        "grid": Grid(**seasons["grid"]),
        "counts": dict(seasons["counts"]),
        "found": Findings(**seasons["found"]),
    }
    directions = fields["directions"]
    effects = shapes = smoother = errors = hierarchy = None
    if basis := attributes.get("effects"):
        effects = Effects(TypeAdapter(Basis).validate_python(basis), record(Coefficients, "effects/"))
    if "shape_numbers" in fields:
        shapes = Shapes(fields["shape_numbers"].astype(np.int64), fields["shape_scales"])
    if "smoothing_lags" in fields:
        smoother = Smoother(directions, fields["smoothing_lags"], fields["remainder_lags"])
    if "error_loadings" in fields:
        errors = Copula(fields["error_loadings"], fields["error_gains"])
    leading = directions[:, : fields["factor_lags"].shape[1]]
    if totals := attributes.get("totals"):
        own = {name.removeprefix(TOTALS): array for name, array in fields.items() if name.startswith(TOTALS)}
        hierarchy = Hierarchy(_parameters(totals, own, names_of(totals)), fields["sizes"], fields["trust"])
    parameters = Parameters(
        settings=settings,
        reading=attributes["reading"],
        names=names,
        name_parts=dict(attributes["name_parts"]),
        seasons=Seasons(**seasons),
        stats=record(SeriesStats),
        fences=record(Fences),
        baselines=record(Baselines),
        effects=effects,
        support=supports.restored(fields, Seasons(**seasons).cycles),
        attributes=fields["attributes"],
        kernel=Kernel(leading, fields["factor_lags"], fields["own_lags"], shapes),
        tuning=SearchResult(**attributes["tuning"]),
        combination=combinations.restored(attributes, fields, settings.future),
        smoother=smoother,
        errors=errors,
        stage_seconds=attributes["stage_seconds"],
        attribute_words=dict(attributes["attribute_words"]),
        hierarchy=hierarchy,
    )
    return holidays.respelled(parameters, attributes.get("holiday_dates", {}))
