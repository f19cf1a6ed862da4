"""Reading a registry: immutable versions of a model, and a log whose last entry says which of them is current."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

from tsar_dask.data.location import Location
from tsar_dask.data.store.documents import refuse_newer
from tsar_dask.errors import TsarError, listing
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.saved.format import load

FORMAT_VERSION = 1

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
class Versions:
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

    def load(self, version: int | None = None) -> Parameters:
        while True:
            state = self.existing_state()
            record = self._named(state, state.current if version is None else version)
            try:
                return load(self.location / "versions" / record["folder"])
            except TsarError:
                if self.state().record(record["version"]):  # else it was pruned meanwhile, and another is current
                    raise

    def current_folder(self) -> Location:
        state = self.existing_state()
        return self.location / "versions" / self._named(state, state.current)["folder"]

    def _named(self, state: State, version: int | None) -> Record:
        if (record := state.record(version)) is None:
            kept = listing((each["version"] for each in state.versions), 20)
            raise TsarError(f"{self.location} has no version {version}. Choose from {kept}.")
        return record

    def _entry(self, number: int) -> Location:
        return self.location / "log" / f"{number:09}.json"
