"""Stretches of a feed that contradicted the model and then ended. They count as gaps until they are corrected."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import as_written
from tsar_dask.data.named_times import NamedTimes
from tsar_dask.data.panel import Panel
from tsar_dask.model.saved.versions import State, Versions

DIGESTED_SERIES = 256
UNPUBLISHED = "log/set-aside.json"


@dataclass(frozen=True)
class SetAside:
    rows: range
    reason: str
    digest: str  # of its values, so that it is judged again only once they change

    @classmethod
    def of(cls, panel: Panel, rows: range, reason: str) -> Self:
        return cls(rows, reason, _digest(panel, rows))

    @classmethod
    def recorded(cls, state: State, panel: Panel) -> list[Self]:
        """Return those of the newest version that the panel still reaches."""
        return cls._read(state.versions[-1].get("set_aside", ()) if state.versions else (), panel)

    @classmethod
    def known(cls, versions: Versions, panel: Panel) -> list[Self]:
        """Return those that still hold: of the newest version, and of runs since that have published none."""
        since = cls._read(json.loads((versions.location / UNPUBLISHED).read() or b"[]"), panel)
        return [each for each in (*cls.recorded(versions.state(), panel), *since) if each.is_unchanged(panel)]

    @classmethod
    def _read(cls, records: Sequence[dict[str, Any]], panel: Panel) -> list[Self]:
        found = []
        for each in records:
            first, last = (row_at(each[end], panel) for end in ("start", "end"))
            if last >= 0:
                found.append(cls(range(first, last + 1), each["reason"], each["digest"]))
        return found

    @classmethod
    def unchanged(cls, state: State, panel: Panel) -> list[Self]:
        return [each for each in cls.recorded(state, panel) if each.is_unchanged(panel)]

    def is_unchanged(self, panel: Panel) -> bool:
        return self.digest == _digest(panel, self.rows)

    def outline(self, panel: Panel) -> dict[str, Any]:
        start, end = (as_written(panel.grid.time(self.rows[at])) for at in (0, -1))
        return {"start": start, "end": end, "reason": self.reason}

    def record(self, panel: Panel) -> dict[str, Any]:
        return self.outline(panel) | {"digest": self.digest}


def note_unpublished(versions: Versions, stretches: Sequence[SetAside], panel: Panel) -> None:
    """Tell `monitor` and `report` what a run has set aside. A rewritten past would leave them nothing."""
    recorded, file = SetAside.recorded(versions.state(), panel), versions.location / UNPUBLISHED
    content = json.dumps([each.record(panel) for each in stretches if each not in recorded and each.rows.start > 0])
    if content.encode() != (file.read() or b"[]"):
        file.write(content.encode())


def row_at(time: str, panel: Panel) -> int:
    return NamedTimes(panel.grid).last_row_until(time)


def without(panel: Panel, stretches: Sequence[SetAside]) -> Panel:
    """Return the panel with gaps for all series in these rows."""
    if not stretches:
        return panel
    is_gone = np.isin(panel.places, np.concatenate([each.rows for each in stretches]))
    return replace(panel, places=np.where(is_gone, -(2**62), panel.places))


def _digest(panel: Panel, rows: range) -> str:
    series = np.arange(0, len(panel.names), -(-len(panel.names) // DIGESTED_SERIES))
    return digest_of(panel.read(series, slice(rows.start, rows.stop)))


def digest_of(values: Array) -> str:
    """A NaN has many forms in memory, so a gap counts as one number."""
    return hashlib.sha256(np.nan_to_num(values, nan=-1.5).tobytes()).hexdigest()[:16]
