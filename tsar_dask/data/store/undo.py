"""The undo log of a store: what each append found in the cells that it changed.

An append writes its entry before it commits. That lets a reader see the store as it was when it was opened.
"""

import io
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.location import Location
from tsar_dask.data.panel import Columns
from tsar_dask.data.store.changes import KEPT_CHANGES
from tsar_dask.data.store.documents import PRIVATE, root_attributes
from tsar_dask.errors import TsarError


class Undo(NamedTuple):
    rows: Array
    columns: Array
    values: Array
    layers: Array  # 0 for the values, and from 1 for the covariates
    shape: Array  # that the append meant the store to reach

    def apply(self, values: Array, columns: Columns, rows: slice, layer: int) -> None:
        """Put the old values back into a part of the store, shaped (series, rows)."""
        places = np.full(self.shape[1], -1)
        wanted = np.arange(self.shape[1])[columns]
        places[wanted] = np.arange(len(wanted))
        inside = (places[self.columns] >= 0) & (self.rows >= rows.start) & (self.rows < rows.stop)
        inside &= self.layers == layer
        values[places[self.columns[inside]], self.rows[inside] - rows.start] = self.values[inside]


@dataclass(frozen=True)
class UndoLog:
    store: Location

    def write(self, change: str, undo: Undo) -> None:
        np.savez_compressed(content := io.BytesIO(), **undo._asdict())
        (self._folder / f"{change}.npz").create(content.getvalue())

    def read(self, change: str) -> Undo | None:
        if (content := (self._folder / f"{change}.npz").read()) is None:
            return None
        arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
        arrays.setdefault("layers", np.zeros_like(arrays["rows"]))  # format 1 has no covariates
        return Undo(*(arrays[name] for name in Undo._fields))

    def changes(self) -> list[str]:
        return [name.removesuffix(".npz") for name in self._folder.children() if name.startswith("append")]

    def discard(self, change: str) -> None:
        (self._folder / f"{change}.npz").discard()

    @property
    def _folder(self) -> Location:
        return self.store / PRIVATE / "undo"


@dataclass(frozen=True)
class Snapshot:
    """A store of ours, as it was when a reader opened it."""

    store: Location
    generation: int
    last_change: str | None  # None in format 1

    @classmethod
    def of(cls, store: Location, attributes: dict[str, Any]) -> "Snapshot":
        return cls(store, attributes["generation"], attributes.get("history", [None])[-1])

    def later_changes(self) -> list[str]:
        """List the changes since, oldest first, or raise if they cannot be undone."""
        now = root_attributes(self.store)
        if not now:
            raise unseen_store(self.store)
        history: list[Any] = [None, *now.get("history", [])]
        count = now.get("generation", -1) - self.generation
        later = history[len(history) - count :]
        known = 0 <= count < len(history) and history[-count - 1] == self.last_change
        if not known or any(name.startswith("trim") for name in later):
            raise self._outdated()
        return later + ([now["pending"]] if "pending" in now else [])

    def restore(self, values: Array, columns: Columns, rows: slice, layer: int) -> None:
        """Take later appends out of `values`, shaped (series, rows), which must have been read before this call."""
        log = UndoLog(self.store)
        for change in reversed(self.later_changes()):
            if change.startswith("append"):
                if (undo := log.read(change)) is None:
                    raise self._outdated()
                undo.apply(values, columns, rows, layer)
        if killed := self.killed_append():
            killed.apply(values, columns, rows, layer)

    def killed_append(self) -> Undo | None:
        """Format 1 wrote its entry, then the chunks in place, and committed last."""
        return None if self.last_change else UndoLog(self.store).read(f"{self.generation + 1:09}")

    def _outdated(self) -> TsarError:
        return TsarError(
            f"{self.store} was trimmed, replaced or appended to {KEPT_CHANGES} times while it was being read. "
            "Start again."
        )


def unseen_store(location: Location) -> TsarError:
    return TsarError(
        f"A worker cannot see the store at {location}. Put it on a disk that all workers share or on object storage, "
        "or pass the data as a DataFrame."
    )
