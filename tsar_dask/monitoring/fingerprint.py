"""What a version records of a few series' latest rows, by which a later run knows that those have changed."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, observed_median
from tsar_dask.data.panel import Panel, match
from tsar_dask.monitoring.mishaps import EARLIER, Finding
from tsar_dask.monitoring.set_aside import digest_of

SAMPLED_SERIES = 32
REWRITTEN = 1.5  # the factor by which half of their sizes must change


@dataclass(frozen=True)
class Fingerprint:
    """`whole` is the feed as it is, and `sound` has gaps in the rows that are set aside."""

    sizes: dict[str, float]  # by name
    digests: list[str]  # of each window, up to the version's last row

    @classmethod
    def of(cls, whole: Panel, sound: Panel, end: int) -> Self:
        names = list(map(str, whole.names[:: -(-len(whole.names) // SAMPLED_SERIES)].to_flat_index()))
        sizes = {name: size for name, size in zip(names, _sizes(sound, names, end).tolist(), strict=True) if size > 0}
        return cls(sizes, _digests(whole, list(sizes), end))

    @classmethod
    def recorded(cls, record: dict[str, Any]) -> Self:
        return cls(record.get("sizes", {}), record.get("digests", []))

    def rewritten(self, sound: Panel, end: int) -> str | None:
        """A source that is exported whole each night changes its past too, and so shows no step."""
        if not (names := list(self.sizes)):
            return None
        ratios = _sizes(sound, names, end) / np.array(list(self.sizes.values()))
        has_changed = np.fmax(ratios, 1 / ratios) > REWRITTEN
        if has_changed.sum() < max(np.isfinite(ratios).sum() / 2, 1):
            return None
        finding = Finding(np.flatnonzero(has_changed), "have other sizes in the rows that the last version saw")
        return finding.described(pd.Index(names))

    def first_revised(self, whole: Panel, end: int) -> int:
        """Return the first row of the first window that has late or overwritten values, or else `end`."""
        now = _digests(whole, list(self.sizes), end) if self.digests else []
        revised = (at for at, (one, other) in enumerate(zip(self.digests, now, strict=False)) if one != other)
        return end - (EARLIER - next(revised, EARLIER)) * whole.grid.day_rows


def _latest(panel: Panel, names: list[str], end: int) -> Array:
    columns = match(pd.Index(names, dtype=object), panel.names)
    return panel.read_or_gaps(columns, slice(end - EARLIER * panel.grid.day_rows, end))


def _sizes(panel: Panel, names: list[str], end: int) -> Array:
    values = np.abs(_latest(panel, names, end))
    return observed_median(np.where((values > 0) & np.isfinite(values), values, np.nan))


def _digests(panel: Panel, names: list[str], end: int) -> list[str]:
    return [digest_of(window) for window in np.hsplit(_latest(panel, names, end), EARLIER)]
