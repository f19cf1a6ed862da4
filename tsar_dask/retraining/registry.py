"""A registry: immutable versions of a model, and a log whose last entry says which of them is current.

A change is one new entry, created only if no other writer has taken its number. So there is no lock to go stale,
and a writer that dies leaves at most a folder that no entry names.
"""

import json
import re
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pandas as pd

from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.store.documents import refuse_newer, stamp
from tsar_dask.errors import TsarError, listing
from tsar_dask.model.format import is_model, load, save
from tsar_dask.model.model import Model
from tsar_dask.model.parameters import Parameters

FORMAT_VERSION = 1
FOLDERS = ("log", "versions", "reports")
GRACE_SECONDS = 3600  # that a pruned version stays on, for readers who are loading it
KEPT_ENTRIES = 100  # older ones are emptied, but keep their numbers taken

Record = dict[str, Any]


@dataclass(frozen=True)
class State:
    entry: int = 0
    current: int | None = None
    versions: list[Record] = field(default_factory=list)  # oldest first
    pruned: dict[str, float] = field(default_factory=dict)  # folder → when

    def record(self, version: int | None) -> Record | None:
        return next((record for record in self.versions if record["version"] == version), None)


@dataclass(frozen=True)
class Registry:
    location: Location

    def state(self) -> State:
        entries = [name for name in (self.location / "log").children() if re.fullmatch(r"\d{9}\.json", name)]
        if not entries:
            return State()
        entry = self.location / "log" / entries[-1]
        try:
            document = json.loads(entry.read() or b"")
            refuse_newer(document, FORMAT_VERSION, self.location)
            return State(**document["state"])
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError):
            if self._entry(int(entries[-1][:9]) + 1).is_file():  # emptied meanwhile, after many more changes
                return self.state()
            raise TsarError(f"{entry} is damaged. Delete it to return to the entry before it.") from None

    def existing_state(self) -> State:
        if not (state := self.state()).versions:
            raise TsarError(f"There is no registry with versions at {self.location}. Run `tsar-dask retrain` first.")
        return state

    def refuse_foreign(self) -> None:
        if self.location.is_file() or (not self.state().entry and set(self.location.children()) - set(FOLDERS)):
            raise TsarError(
                f"{self.location} exists and is not a registry, so it is left as it is. Choose a new place."
            )

    def load(self, version: int | None = None) -> Parameters:
        while True:
            state = self.existing_state()
            record = self._named(state, state.current if version is None else version)
            try:
                return load(self.location / "versions" / record["folder"])
            except TsarError:
                if self.state().record(record["version"]):  # else it was pruned meanwhile, and another is current
                    raise

    def add(self, parameters: Parameters, report: str | None, record: Record, seen: State, keep: int) -> int | None:
        """Make a model current and return its number, unless the registry has changed since it was `seen`."""
        try:
            upload = self._upload(parameters, report)
        except TsarError:
            if self.state().entry == seen.entry:
                raise
            return None  # the writer who came first has swept this upload away
        return self.publish(upload | record, seen, keep)

    def _upload(self, parameters: Parameters, report: str | None) -> Record:
        """Write a version's files, which nobody reads until `publish` names them."""
        folder = f"{int(time.time())}-{uuid.uuid4().hex[:12]}"
        save(parameters, self.location / "versions" / folder)
        if report is not None:
            (self.location / "reports" / f"{folder}.html").create(report.encode())
        return {"folder": folder, "report": None if report is None else f"reports/{folder}.html"}

    def publish(self, record: Record, seen: State, keep: int) -> int | None:
        """Make an upload current and return its number, unless the registry has changed since it was `seen`."""
        number = max((each["version"] for each in seen.versions), default=0) + 1
        listed, now = [*seen.versions, {"version": number, **record}], time.time()
        pruned = {folder: when for folder, when in seen.pruned.items() if now - when < GRACE_SECONDS}
        pruned |= {each["folder"]: now for each in listed[:-keep]}
        state = State(seen.entry + 1, number, listed[-keep:], pruned)
        # Any other upload that is there by now was made on `seen` or before, and this entry dooms it.
        uploads = (self.location / "versions").children()
        if not self._append(state):
            return None
        with suppress(TsarError):  # the version is out, and the next one sweeps again
            self._sweep(uploads, state)
        return number

    def change(self, edit: Callable[[State], State]) -> State:
        while True:
            state = self.existing_state()
            if self._append(changed := replace(edit(state), entry=state.entry + 1)):
                return changed

    def rollback(self, version: int | None) -> int:
        def to_earlier(state: State) -> State:
            earlier = [each["version"] for each in state.versions if each["version"] < (state.current or 0)]
            if version is None and not earlier:
                raise TsarError(f"No version before {state.current} is kept. Raise `keep` in the job, for next time.")
            chosen = self._named(state, earlier[-1] if version is None else version)["version"]
            self.load(chosen)  # what does not load must not become current
            return replace(state, current=chosen)

        return self.change(to_earlier).current or 0

    def _sweep(self, uploads: list[str], state: State) -> None:
        named = {each["folder"] for each in state.versions} | set(state.pruned)
        for folder in uploads:
            if re.fullmatch(r"\d+-[0-9a-f]{12}", folder) and folder not in named:
                (self.location / "reports" / f"{folder}.html").discard()
                (self.location / "versions" / folder).discard()
        if state.entry > KEPT_ENTRIES:
            self._entry(state.entry - KEPT_ENTRIES).write(b"")

    def _named(self, state: State, version: int | None) -> Record:
        if (record := state.record(version)) is None:
            kept = listing((each["version"] for each in state.versions), 20)
            raise TsarError(f"{self.location} has no version {version}. Choose from {kept}.")
        return record

    def _append(self, state: State) -> bool:
        document = stamp("registry", FORMAT_VERSION, writer=uuid.uuid4().hex, state=asdict(state))
        return self._entry(state.entry).create(json.dumps(document, indent=1).encode())

    def _entry(self, number: int) -> Location:
        return self.location / "log" / f"{number:09}.json"


def load_model(url: PathLike, storage_options: StorageOptions = None, *, version: int | None = None) -> Model:
    """Load a saved model, or a registry's current version or the one given."""
    registry = Registry(Location.of(url, storage_options))
    if version is not None or registry.state().entry:
        return Model(registry.load(version))
    return Model(load(registry.location))


def holds_model(location: Location) -> bool:
    return is_model(location) or Registry(location).state().entry > 0


def parameters_of(model: Model | PathLike, storage_options: StorageOptions) -> Parameters:
    return (model if isinstance(model, Model) else load_model(model, storage_options))._parameters


def versions(registry: PathLike, storage_options: StorageOptions = None) -> pd.DataFrame:
    """List a registry's versions, oldest first, with all that each one records."""
    state = Registry(Location.of(registry, storage_options)).existing_state()
    table = pd.DataFrame(state.versions)
    table.insert(1, "current", table["version"] == state.current)
    return table


def rollback(registry: PathLike, version: int | None = None, storage_options: StorageOptions = None) -> int:
    """Make `version` current, by default the one before the current one, and return its number."""
    return Registry(Location.of(registry, storage_options)).rollback(version)
