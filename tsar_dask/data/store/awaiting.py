"""The readings of periods that are not whole yet. A store keeps them, so that an append can complete their sums."""

import io
from collections.abc import Mapping
from typing import NamedTuple, Self
from zipfile import BadZipFile

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import Grid, microseconds
from tsar_dask.data.location import Location
from tsar_dask.data.steps import period_starts
from tsar_dask.data.store.documents import PRIVATE
from tsar_dask.data.store.draft import Draft
from tsar_dask.errors import TsarError

FILE = f"{PRIVATE}/awaiting.npz"


class Awaiting(NamedTuple):
    readings: Mapping[str, Array]  # by layer, with the store's columns for series
    since: int | None = None  # the instant from which on all readings are kept

    @classmethod
    def of(cls, store: Location) -> Self:
        if (content := (store / FILE).read()) is None:
            return cls({})
        try:
            arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
        except (BadZipFile, ValueError, EOFError):
            raise TsarError(
                f"{store / FILE} is damaged. Restore it; or delete it, and give all rows of the last period."
            ) from None
        return cls({str(layer): arrays[f"arr_{at}"] for at, layer in enumerate(arrays["layers"])}, int(arrays["since"]))

    def stage(self, draft: Draft) -> None:
        """They are installed with the change. Its mark makes each version of the file another."""
        content, layers = io.BytesIO(), np.array(list(self.readings), dtype=str)
        np.savez(content, *self.readings.values(), layers=layers, since=self.since or 0, mark=np.array(draft.mark))
        draft.put(FILE, content.getvalue())

    def update(self, later: "Awaiting", draft: Draft) -> bool:
        """Stage the layers that an append has seen, beside the others. Tell whether that changes anything."""
        is_same = later.since == self.since and all(
            np.array_equal(_in_order(readings), _in_order(self.readings.get(layer, readings[:0])))
            for layer, readings in later.readings.items()
        )
        if has_changed := bool(later.readings) and not is_same:
            Awaiting({**self.readings, **later.readings}, later.since).stage(draft)
        return has_changed

    def renumbered(self, codes: Array) -> "Awaiting":
        """Give each series a new code, or −1 to drop it."""
        kept = {}
        for layer, readings in self.readings.items():
            kept[layer] = readings[codes[readings["series"]] >= 0]
            kept[layer]["series"] = codes[kept[layer]["series"]]
        return self._replace(readings=kept)

    def within(self, grid: Grid, rows: range) -> "Awaiting":
        start, stop = microseconds(period_starts(grid, np.array([rows.start, rows.stop])))
        kept = {
            name: each[(each["instant"] >= start) & (each["instant"] < stop)] for name, each in self.readings.items()
        }
        return Awaiting(kept, int(np.clip(self.since or 0, start, stop)))


def _in_order(readings: Array) -> Array:
    return readings[np.lexsort((readings["series"], readings["instant"]))]
