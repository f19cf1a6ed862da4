"""A store of ours, as it was when a reader opened it."""

from dataclasses import dataclass, field
from typing import Any

from tsar_dask.core.arrays import Array
from tsar_dask.data.location import Location
from tsar_dask.data.panel import Columns
from tsar_dask.data.store.changes import AS_IT_IS, KEPT_CHANGES
from tsar_dask.data.store.documents import PRIVATE, root_attributes
from tsar_dask.data.store.manifest import ABSENT, UNMARKED, Manifest, tag_of
from tsar_dask.data.store.undo import Undo, UndoLog
from tsar_dask.errors import TsarError


@dataclass(frozen=True)
class Snapshot:
    store: Location
    generation: int
    last_change: str | None  # None in format 1
    manifest: Manifest | None
    may_be_torn: bool = False
    # Of the changes since, as far as they have been seen.
    _later_tags: set[int] = field(default_factory=set, init=False, compare=False)

    @classmethod
    def of(cls, store: Location, attributes: dict[str, Any]) -> "Snapshot":
        return cls(store, attributes["generation"], attributes.get("history", [None])[-1], Manifest.of(attributes))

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

    def holds(self, key: str, ending: bytes | None) -> bool:
        """Tell whether a chunk with this ending counts, or else is all gaps. Raise if it does not belong here."""
        if self.manifest is None or self.may_be_torn:
            return ending is not None
        expected, found = self.manifest.expected(key), ABSENT if ending is None else tag_of(ending)
        if found == expected or (found == UNMARKED and ending):  # other programs may write cells too
            return found != ABSENT
        if found not in self._later_tags:
            self._later_tags.update(tag_of(change.encode()) for change in self.later_changes())
        is_later = found in self._later_tags
        if not is_later and expected != ABSENT:
            raise self._torn(f"the chunk {key} is {'of another change than its root' if ending else 'missing'}")
        return is_later

    def restore(self, values: Array, columns: Columns, rows: slice, layer: int) -> None:
        """Take later appends out of `values`, shaped (series, rows), which must have been read before this call."""
        log = UndoLog(self.store)
        for change in reversed(self.later_changes()):
            for undo in log.parts(change, columns, rows, layer) if change.startswith("append") else ():
                if undo is not None:
                    undo.apply(values, columns, rows, layer)
                    continue
                self.later_changes()  # a trim empties the log
                if not self.may_be_torn:
                    raise self._torn(f"{PRIVATE}/undo lacks what its last change has replaced")
        if killed := self.killed_append():
            killed.apply(values, columns, rows, layer)

    def killed_append(self) -> Undo | None:
        """Format 1 wrote its entry, then the chunks in place, and committed last."""
        return None if self.last_change else UndoLog(self.store).read(f"{self.generation + 1:09}")

    def _torn(self, sign: str) -> TsarError:
        return TsarError(
            f"{self.store} is not whole: {sign}. It seems to have been copied in part, or during a change. Copy it "
            f"again, with its folder {PRIVATE}, while nothing writes to it. If another program has emptied a "
            f"chunk, or this is all that is left, {AS_IT_IS}"
        )

    def _outdated(self) -> TsarError:
        return TsarError(
            f"While it was being read, {self.store} was trimmed, written anew, or appended to {KEPT_CHANGES} times. "
            "Start again."
        )


def unseen_store(location: Location) -> TsarError:
    return TsarError(
        f"A worker cannot see the store at {location}. Put it on a disk that all workers share or on object storage, "
        "or pass the data as a DataFrame."
    )
