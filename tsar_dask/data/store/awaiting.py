"""The readings of periods that are not whole yet. A store keeps them, so that an append can complete their sums."""

import io
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import Grid, microseconds
from tsar_dask.data.location import Location
from tsar_dask.data.steps import period_starts
from tsar_dask.data.store.documents import PRIVATE
from tsar_dask.data.store.draft import Draft

FILE = f"{PRIVATE}/awaiting.npz"


class Awaiting(NamedTuple):
    readings: Mapping[str, Array]  # by layer, with the store's columns for series

    @classmethod
    def of(cls, store: Location) -> Self:
        if (content := (store / FILE).read()) is None:
            return cls({})
        arrays = np.load(io.BytesIO(content), allow_pickle=False)
        return cls({str(layer): arrays[f"arr_{at}"] for at, layer in enumerate(arrays["layers"])})

    def stage(self, draft: Draft) -> None:
        """They are installed with the change. Its mark makes each version of the file another."""
        content, layers = io.BytesIO(), np.array(list(self.readings), dtype=str)
        np.savez(content, *self.readings.values(), layers=layers, mark=np.array(draft.mark))
        draft.put(FILE, content.getvalue())

    def is_like(self, other: "Awaiting") -> bool:
        ours, theirs = (
            {layer: np.sort(each).tobytes() for layer, each in side.readings.items()} for side in (self, other)
        )
        return ours == theirs

    def renumbered(self, codes: Array) -> "Awaiting":
        """Give each series a new code, or −1 to drop it."""
        kept = {}
        for layer, readings in self.readings.items():
            kept[layer] = readings[codes[readings["series"]] >= 0]
            kept[layer]["series"] = codes[kept[layer]["series"]]
        return Awaiting(kept)

    def within(self, grid: Grid, rows: range) -> "Awaiting":
        """If the last period is not among the rows, none is kept, since the latest would be taken for whole."""
        start, stop = microseconds(period_starts(grid, np.array([rows.start, rows.stop])))
        if "value" in self.readings and (self.readings["value"]["instant"] >= stop).any():
            return Awaiting({})
        return Awaiting(
            {
                layer: each[(each["instant"] >= start) & (each["instant"] < stop)]
                for layer, each in self.readings.items()
            }
        )
