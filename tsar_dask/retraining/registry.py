"""Publishing to a registry, and rolling it back.

A change is one new entry, created only if no other writer has taken its number. So there is no lock to go stale,
and a writer that dies leaves at most a folder that no entry names.
"""

import json
import re
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

import pandas as pd

from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.store.documents import stamp
from tsar_dask.errors import TsarError
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.saved.format import save
from tsar_dask.model.saved.versions import FORMAT_VERSION, Record, State, Versions

FOLDERS = ("log", "versions", "reports", "forecasts")
GRACE_SECONDS = 3600  # that a pruned version stays on, for readers who are loading it
KEPT_ENTRIES = 100  # older ones are emptied, but keep their numbers taken
# Only the newest record keeps these, since each entry repeats all records.
FOR_THE_NEXT_RUN = ("set_aside", "sizes", "digests", "blank_rows")


@dataclass(frozen=True)
class Registry(Versions):
    def refuse_foreign(self) -> None:
        if self.location.is_file() or (not self.state().entry and set(self.location.children()) - set(FOLDERS)):
            raise TsarError(
                f"{self.location} exists and is not a registry, so it is left as it is. Choose a new place."
            )

    @staticmethod
    def new_folder() -> str:
        return f"{int(time.time())}-{uuid.uuid4().hex[:12]}"

    def add_report(self, folder: str, page: str) -> str:
        """Write the report of a version to come, and return its place within the registry."""
        (self.location / (path := f"reports/{folder}.html")).create(page.encode())
        return path

    def add(self, parameters: Parameters, folder: str, record: Record, seen: State, keep: int) -> int | None:
        """Make a model current and return its number, unless the registry has changed since it was `seen`."""
        try:
            save(parameters, self.location / "versions" / folder)  # which nobody reads until `publish` names it
        except TsarError:
            if self.state().entry == seen.entry:
                raise
            return None  # the writer who came first has swept this upload away
        return self.publish({"folder": folder} | record, seen, keep)

    def publish(self, record: Record, seen: State, keep: int) -> int | None:
        """Make an upload current and return its number, unless the registry has changed since it was `seen`."""
        number = max((each["version"] for each in seen.versions), default=0) + 1
        older = ({key: value for key, value in each.items() if key not in FOR_THE_NEXT_RUN} for each in seen.versions)
        listed, now = [*older, {"version": number, **record}], time.time()
        pruned = {folder: when for folder, when in seen.pruned.items() if now - when < GRACE_SECONDS}
        pruned |= {each["folder"]: now for each in listed[:-keep]}
        state = State(seen.entry + 1, number, listed[-keep:], pruned)
        # Any other upload that is there by now was made on `seen` or before, and this entry dooms it.
        reports = (name.removesuffix(".html") for name in (self.location / "reports").children())
        uploads = sorted({*(self.location / "versions").children(), *reports})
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

    def _append(self, state: State) -> bool:
        document = stamp("registry", FORMAT_VERSION, writer=uuid.uuid4().hex, state=asdict(state))
        return self._entry(state.entry).create(json.dumps(document, indent=1).encode())


def versions(registry: PathLike, storage_options: StorageOptions = None) -> pd.DataFrame:
    """List a registry's versions, oldest first, with all that each one records."""
    state = Registry(Location.of(registry, storage_options)).existing_state()
    table = pd.DataFrame(state.versions)
    table.insert(1, "current", table["version"] == state.current)
    return table


def rollback(registry: PathLike, version: int | None = None, storage_options: StorageOptions = None) -> int:
    """Make `version` current, by default the one before the current one, and return its number."""
    return Registry(Location.of(registry, storage_options)).rollback(version)
