"""The one way in which a result reaches its readers: as one file, which replaces the last in one step.

A folder gets one part too. No storage swaps several files at once, so a reader of several could find some of each.
"""

import json
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tsar_dask.data import disk
from tsar_dask.data.location import Location
from tsar_dask.data.output import encoded
from tsar_dask.errors import TsarError, listing

PART = "part-000000000.parquet"
COMPLETE = "_SUCCESS"  # Hadoop's mark, which readers of Parquet folders pass over, as they do all such names
OURS = re.compile(rf"part-\d{{9}}\.parquet|_staged-[0-9a-f]{{12}}|{COMPLETE}")  # or an earlier release's
ATTEMPTS = 10
LOCK_SECONDS = 600


@dataclass(frozen=True)
class Turn:
    """A run's place among those that publish under one name, which a `record` keeps in order."""

    record: Location
    seen: bytes | None  # the record, before the run opened its data
    rank: tuple[int, ...]  # higher for later data; last of all, when the run began

    @classmethod
    def take(cls, record: Location) -> "Turn":
        return cls(record, record.read(), (time.time_ns(),))

    def claim(self) -> bool:
        """Tell whether this run is the latest, and if so put that on record.

        One that began after the record was written is later whatever its rank, since a trim may have removed rows.
        """
        ours = json.dumps(self.rank).encode()
        while True:
            version, found = self.record.version(), self.record.read()
            if found == ours:
                return True
            if found not in (None, self.seen) and json.loads(found or b"[]") > list(self.rank):
                return False
            self.record.swap(ours, version)


def publish(pieces: Iterable[pd.DataFrame], place: Location, is_folder: bool = False, turn: Turn | None = None) -> bool:
    """Write a table in the format that the name says, or else as CSV. Return False if a later run has been first."""
    file = place / PART if is_folder else place
    if is_folder:
        check_folder(place)
    with encoded(pieces, file) as content:
        if is_folder:
            _remove_other_parts(place)
        if turn:
            is_published = _write_in_turn(file, content, turn, is_folder)
        else:
            is_published = True
            file.write_output(content, is_folder)
    if is_folder and is_published and not (place / COMPLETE).is_file():
        (place / COMPLETE).write(b"")
    return is_published


def names_a_folder(url: str, location: Location) -> bool:
    return url.endswith(("/", "\\")) or location.is_folder()


def check_folder(folder: Location) -> None:
    if folder.is_file():
        raise TsarError(f"{folder} is a file, and cannot hold parts. Drop the slash, or choose another name.")
    if others := [name for name in folder.children() if not OURS.fullmatch(name) and not name.startswith(".")]:
        raise TsarError(
            f"{folder} holds {listing(others)}, and is left as it is. Give the parts a folder of their own."
        )


def _remove_other_parts(folder: Location) -> None:
    """A folder of several parts is not whole while they go, so its mark goes first."""
    others = [name for name in folder.children() if OURS.fullmatch(name) and name not in (PART, COMPLETE)]
    for name in [COMPLETE] * any(name.startswith("part") for name in others) + others:
        (folder / name).delete()


def _write_in_turn(file: Location, content: bytes, turn: Turn, is_part: bool) -> bool:
    if file.is_local:
        output = Location.of(Path(file.url).parent) if is_part else file
        with _locked(turn.record if turn.record.is_local else output):
            if is_latest := turn.claim():
                file.write_output(content, is_part)
        return is_latest
    for _ in range(ATTEMPTS):
        # Read before the claim: a later run claims before it writes, so either the claim or the write fails.
        version = file.version()
        with _locked(turn.record):
            if not turn.claim():
                return False
        if file.swap(bytes(content), version):
            file.check_conditions(bytes(content))
            return True
    raise TsarError(f"Cannot write {file}: others keep changing it. Give each job a name of its own.")


@contextmanager
def _locked(file: Location) -> Iterator[None]:
    if not file.is_local:
        yield
        return
    with file.explained("lock"), disk.locked(Path(file.url).with_name(f".{file.name}.lock"), LOCK_SECONDS):
        yield
