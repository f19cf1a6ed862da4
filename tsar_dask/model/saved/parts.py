"""A very wide saved model, whose series are read a few at a time."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.location import Location
from tsar_dask.data.store.documents import ROOT, STAMP, root_attributes
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.saved.format import FORMAT_VERSION, as_damage, names_of, read_array, restored
from tsar_dask.model.saved.table import Chunk, Table
from tsar_dask.model.settings import Settings
from tsar_dask.model.widths import is_wide


@dataclass(frozen=True)
class SavedParts:
    location: Location
    names: pd.Index
    settings: Settings
    attributes: dict[str, Any]  # without the names
    shared: Array
    table: Table

    @classmethod
    def open(cls, location: Location) -> Self | None:
        """Return None for any model that is read whole."""
        attributes = root_attributes(location)
        if (attributes.get(STAMP), attributes.get("format_version")) != ("model", FORMAT_VERSION):
            return None
        with as_damage(location):
            arrays = attributes.pop("arrays")
            path, checksums = arrays["per_series"]["path"], arrays["per_series"]["crc32"]
            if not is_wide(len(attributes["names"])) or attributes["totals"] or isinstance(checksums, int):
                return None
            metadata = json.loads((location / path / ROOT).read() or b"")
            height = metadata["chunk_grid"]["configuration"]["chunk_shape"][0]
            table = Table(location / path, checksums, tuple(metadata["shape"]), height)
            names, settings = names_of(attributes), Settings.model_validate_json(attributes["settings"])
            shared = read_array(location, **arrays["shared"])
        return cls(location, names, settings, attributes | {"names": None}, shared, table)

    def part(self, series: Array) -> Callable[[], Parameters]:
        chunks = [(chunk.for_worker(), rows) for chunk, rows in self.table.chunks(series)]
        return partial(_part, self.location, self.attributes, self.shared, chunks, self.names[series])


def _part(
    location: Location, attributes: dict[str, Any], shared: Array, chunks: list[tuple[Chunk, Array]], names: pd.Index
) -> Parameters:
    with as_damage(location):
        table = np.concatenate([chunk.table()[rows] for chunk, rows in chunks])
        return restored(attributes, {"per_series": table, "shared": shared}, names).with_own_settings()
