"""A store of ours, opened to be changed."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import Grid, microseconds
from tsar_dask.data.habits import of_earlier
from tsar_dask.data.location import Location
from tsar_dask.data.notes import warn
from tsar_dask.data.options import Expected
from tsar_dask.data.store.changes import KEPT_CHANGES, Change, Root
from tsar_dask.data.store.documents import (
    ROOT,
    STAMP,
    array_metadata,
    key_separator,
    refuse_newer,
    root_document,
)
from tsar_dask.data.store.draft import COORDINATE_CHUNK, Draft
from tsar_dask.data.store.foreign_arrays import carried_over
from tsar_dask.data.store.reading import FORMAT_VERSION, is_our_store, stored_labels
from tsar_dask.data.store.snapshot import Snapshot
from tsar_dask.data.store.undo import UndoLog
from tsar_dask.data.store.values import open_array
from tsar_dask.data.store.writing import Outline
from tsar_dask.errors import TsarError, listing


class Editor:
    """Reads the store that a change is built on, and commits the change."""

    def __init__(self, change: Change) -> None:
        self.change, self.location, self.attributes = change, change.group, change.base.attributes
        self.metadata = array_metadata(change.base.document)
        self.separator = key_separator(change.base.document)
        self.snapshot = Snapshot.of(self.location, self.attributes)
        values = open_array(self.location, "value", self.metadata["value"])
        masks = ["filled"] if "imputed_by" in self.attributes else []
        self.outline = Outline(
            Grid(**self.attributes["grid"]),
            values.shape,
            values.chunks,
            masks,
            self.attributes.get("covariates", []),
            dict(self.attributes.get("name_parts", ())),
            self.attributes.get("shared", []),
            expected_of(self.attributes).numbers,
            stored_labels(self.attributes),
            self.attributes.get("series_attributes", []),
            any(codec["name"] == "crc32c" for codec in self.metadata["value"]["codecs"]),
            self.attributes.get("bounds", []),
        )
        self.foreign = {name: self.metadata.pop(name) for name in set(self.metadata) - set(self.outline.specs)}

    def refuse_other_times(self) -> None:
        """A change writes the times from the grid, and would move rows that another program has put elsewhere."""
        rows = np.arange(self.outline.shape[0])[-COORDINATE_CHUNK:]
        stored = self.read("time", slice(int(rows[0]), None))
        if not np.array_equal(stored, microseconds(self.outline.grid.times(rows))):
            raise TsarError(
                f"Another program has added rows to {self.location} that do not follow its grid of "
                f"{self.outline.grid} without a break. Copy it once with `tsar-dask ingest OLD NEW`, and use the copy."
            )

    def refuse_unconsolidated(self) -> None:
        """zarr-python grows an array without telling the root, and a change would write over the new cells."""
        own = root_document(self.location / "value").get("shape", self.outline.shape)
        if tuple(own) != tuple(self.outline.shape) and not self.snapshot.killed_append():
            raise TsarError(
                f"The values of {self.location} have the shape {tuple(own)}, and its root says {self.outline.shape}. "
                "If another program has added to them, call zarr.consolidate_metadata on the store. If this is a copy, "
                "copy it again while nothing writes to it."
            )

    @classmethod
    @contextmanager
    def open(cls, location: Location, kind: str) -> Iterator["Editor"]:
        with Change.begin(location, Root.settled(location), kind) as change:
            try:
                (editor := cls(change)).refuse_unconsolidated()
                editor.refuse_other_times()
                yield editor
            except BaseException:
                if not change.may_be_committed:
                    (UndoLog(location).folder / change.name).discard()
                raise

    def read(self, name: str, *region: slice | Array) -> Array:
        """Read a part of an array, as far as it lies within the store."""
        with self.location.explained("read"):
            try:
                array = open_array(self.location, name, self.metadata[name], snapshot=self.snapshot)
                return np.asarray(array.oindex[region])
            except TsarError:
                raise
            except (RuntimeError, ValueError, EOFError) as error:
                raise TsarError(
                    f"A chunk of {name!r} in {self.location} cannot be read: {error}. Restore the store from a copy."
                ) from None

    def names(self, array: str = "series") -> list[str]:
        """Read the series' names, or an attribute."""
        return self.read(array, slice(None)).tolist() if array in self.metadata else [""] * self.outline.shape[1]

    def values(self, name: str, rows: slice, columns: slice | Array) -> Array:
        """Read values, shaped (rows, series), without those of an append that was killed in format 1."""
        if name not in self.metadata:  # a covariate that is new
            return np.full_like(self.read("value", rows, columns), np.nan)
        if name in self.outline.shared:
            return self.read(name, rows)[:, None].repeat(len(np.arange(self.outline.shape[1])[columns]), axis=1)
        values = self.read(name, rows, columns)
        if killed := self.snapshot.killed_append():
            killed.apply(values.T, np.arange(self.outline.shape[1])[columns], rows, layer=0)
        return values

    def commit(self, draft: Draft, outline: Outline, **attributes: Any) -> None:
        draft, warnings = self._with_additions(draft, outline)
        log = UndoLog(self.location)
        logged, history = log.entries(), [*self.attributes.get("history", []), self.change.name][-KEPT_CHANGES:]
        self.change.commit(draft, self.attributes | outline.attributes | attributes)
        # No reader gets past a trim, so the values that it removed need not stay in the log.
        last_trim = max((at for at, name in enumerate(history) if name.startswith("trim")), default=0)
        log.discard(logged, but=history[last_trim:])
        for warning in warnings:
            warn(warning)

    def _with_additions(self, draft: Draft, outline: Outline) -> tuple[Draft, list[str]]:
        """Keep what other programs have added: arrays of their own, and attributes of ours."""
        if taken := set(self.foreign) & set(draft.specs):
            raise TsarError(f"Another program has added {listing(taken)} to {self.location}. Rename the new column.")
        foreign, warnings = carried_over(self.foreign, self.outline, outline, self.attributes["generation"])
        for name in sorted(name for name in foreign if foreign[name] != self.foreign[name]):
            draft.put(f"{name}/{ROOT}", json.dumps(foreign[name], indent=1).encode())
        had = {name: array.get("attributes", {}) for name, array in self.metadata.items()}
        specs = {
            name: spec._replace(attributes={**had.get(name, {}), **(spec.attributes or {})})
            for name, spec in draft.specs.items()
        }
        return replace(draft, specs=specs, foreign=dict(sorted(foreign.items()))), warnings


def expected_of(attributes: dict[str, Any]) -> Expected:
    """Say what a store's root knows of its tables. Before format 3, all covariates were numbers."""
    numbers = attributes.get("numbers", attributes.get("covariates", []))
    habits = of_earlier(attributes.get("habits", {}), list(dict(attributes.get("name_parts", ()))))
    return Expected(attributes.get("series_attributes", []), attributes.get("labels", {}), numbers, habits=habits)


def refuse_foreign(location: Location, verb: str, imputed_too: bool = False) -> None:
    attributes = (root := root_document(location))["attributes"]
    ours = is_our_store(location, root) or (attributes.get(STAMP) == "store" and "pending" in attributes)
    if not ours or (imputed_too and "imputed_by" in attributes):
        raise TsarError(
            f"{location} was not written by `ingest`, so it cannot be {verb} safely. If it holds series, "
            "copy it once with `tsar-dask ingest OLD NEW`, and use the copy."
        )
    refuse_newer(attributes, FORMAT_VERSION, location)
