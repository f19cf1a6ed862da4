"""The forecasts that a job has published, as it keeps them in its registry.

Each is a folder of Parquet parts and, written last, a record. Its name starts with its cutoff, so one listing is
enough to choose among them.
"""

import hashlib
import io
import json
import re
import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, spans
from tsar_dask.data.location import Location
from tsar_dask.data.publishing import publish
from tsar_dask.data.store.documents import refuse_newer, stamp
from tsar_dask.errors import TsarError

FOLDER, FORMAT_VERSION = "forecasts", 1
NAME = re.compile(r"(?P<cutoff>-?\d+)_(?P<begun>\d+)_[0-9a-f]{8}")
PART_SERIES = 4096
UPLOAD_SECONDS = 86_400  # after which parts without a record are those of a run that died


class Part(NamedTuple):
    file: str
    series: str  # a digest of its names, which parts of other nights may share
    first: int  # of its times, in microseconds
    last: int


@dataclass(frozen=True)
class Kept:
    name: str
    version: int
    steps: int
    levels: list[float]
    parts: list[Part]
    members: Mapping[str, Sequence[str]] | None  # of each total, if the forecast is of totals

    @property
    def cutoff(self) -> int:
        return _cutoff(self.name)


def instants(times: pd.Series) -> Array:
    """Count a `ds` column in microseconds, as grids do. Step numbers count as themselves."""
    return times.to_numpy(np.int64) if times.dtype.kind in "iu" else times.dt.as_unit("us").array.asi8


@dataclass(frozen=True)
class Upload:
    """Writes the pieces of one forecast, wherever they are made."""

    folder: Location

    def __call__(self, table: pd.DataFrame, number: int) -> list[Part]:
        parts, table = [], table.astype({"unique_id": str})
        lines, all_names = pd.factorize(table["unique_id"])
        for series in spans(len(all_names), PART_SERIES):
            rows = table.iloc[slice(*np.searchsorted(lines, [series.start, series.stop]))]
            publish([rows], self.folder / (file := f"part-{number + series.start:09}.parquet"))
            names, times = json.dumps(all_names[series].tolist()), instants(rows["ds"])
            parts.append(
                Part(file, hashlib.sha256(names.encode()).hexdigest()[:16], int(times.min()), int(times.max()))
            )
        return parts


@dataclass(frozen=True)
class Archive:
    registry: Location

    @property
    def folder(self) -> Location:
        return self.registry / FOLDER

    def begin(self, cutoff: int) -> Upload:
        return Upload(self.folder / f"{cutoff}_{time.time_ns()}_{uuid.uuid4().hex[:8]}")

    def add(self, kept: Kept) -> None:
        document = stamp("forecast", FORMAT_VERSION, **asdict(kept))
        (self.folder / f"{kept.name}.json").create(json.dumps(document).encode())

    def names(self) -> list[str]:
        return _whole(self.folder.children())

    def cutoffs(self) -> list[int]:
        return list(map(_cutoff, self.names()))

    def records(self, names: Sequence[str], first: int | None) -> list[Kept]:
        """Read the records of the forecasts that reach a time, going back from the latest."""
        found = []
        for name in reversed(names):
            kept = self._record(name)
            if first is not None and max(part.last for part in kept.parts) < first:
                break
            found.append(kept)
        return found[::-1]

    def table(self, kept: Kept, part: Part, columns: Sequence[str]) -> pd.DataFrame:
        file = self.folder / kept.name / part.file
        try:
            return pd.read_parquet(io.BytesIO(file.read() or b""), columns=list(columns))
        except ValueError as error:
            raise error if isinstance(error, TsarError) else self._damaged(kept.name, file) from None

    def prune(self, kept: int | pd.Timedelta, cutoff: int) -> None:
        """Keep a number of forecasts, or those from that long before a cutoff, and nothing else."""
        names = _whole(listed := self.folder.children())
        if isinstance(kept, int):
            wanted = set([name for name in names if _cutoff(name) <= cutoff][-kept:])
            wanted |= {name for name in names if _cutoff(name) > cutoff}
        else:
            wanted = {name for name in names if _cutoff(name) >= cutoff - kept // pd.Timedelta(microseconds=1)}
        for name in sorted(set(filter(NAME.fullmatch, (each.removesuffix(".json") for each in listed))) - wanted):
            if f"{name}.json" in listed or _begun(name) < (time.time() - UPLOAD_SECONDS) * 1e9:
                (self.folder / f"{name}.json").discard()
                (self.folder / name).discard()

    def _record(self, name: str) -> Kept:
        file = self.folder / f"{name}.json"
        try:
            document: dict[str, Any] = json.loads(file.read() or b"")
            refuse_newer(document, FORMAT_VERSION, file)
            details = {key: document[key] for key in ("version", "steps", "levels", "members")}
            return Kept(name, parts=[Part(*each) for each in document["parts"]], **details)
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError, AttributeError):
            raise self._damaged(name, file) from None

    def _damaged(self, name: str, file: Location) -> TsarError:
        return TsarError(f"{file} is missing or damaged. Delete {self.folder / name}.json to go on without it.")


def _whole(listed: Sequence[str]) -> list[str]:
    """Order the forecasts that have a record by their cutoff. Of several with the same, the last one counts."""
    recorded = (name.removesuffix(".json") for name in listed if name.endswith(".json"))
    in_order = sorted(filter(NAME.fullmatch, recorded), key=lambda name: (_cutoff(name), _begun(name)))
    return list({_cutoff(name): name for name in in_order}.values())


def _cutoff(name: str) -> int:
    return int(name.split("_")[0])


def _begun(name: str) -> int:
    return int(name.split("_")[1])
