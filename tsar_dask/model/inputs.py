"""Lining up a user's data with a model's series and rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import Grid, TimeLike, listed_times
from tsar_dask.data.location import StorageOptions
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.panel import Panel, match
from tsar_dask.data.sources import Source, open_panel
from tsar_dask.errors import TsarError, listing
from tsar_dask.model.parameters import Parameters

ROWS_PER_LOOK = 256


@dataclass(frozen=True)
class Inputs:
    """A panel on a model's grid. Its series may be reordered, absent or extra."""

    panel: Panel
    columns: Array  # the panel's column for each of the model's series, or -1
    first_row: int  # of the panel, on the model's grid

    @classmethod
    def open(
        cls, parameters: Parameters, data: Source, read: Mapping[str, Any] | None, storage_options: StorageOptions
    ) -> "Inputs":
        options = ReadOptions.parse({**parameters.reading, **(read or {})})
        return cls.lined_up(parameters, open_panel(data, options, storage_options, parameters.seasons.grid))

    @classmethod
    def lined_up(cls, parameters: Parameters, panel: Panel) -> "Inputs":
        grid = parameters.seasons.grid
        if (first_row := grid.row_of(panel.grid)) is None:
            raise TsarError(f"The data has a step of {panel.grid}, off the model's grid of {grid}. Resample it.")
        columns = match(parameters.names, panel.names)
        if (columns < 0).all():
            raise TsarError(
                f"The data has none of the model's series: it has {listing(panel.names)}, and the model has "
                f"{listing(parameters.names)}. Use the same names."
            )
        return cls(panel, columns, first_row)

    @classmethod
    def of(cls, panel: Panel) -> "Inputs":
        """Line a panel up with a model that was fitted on its first rows."""
        return cls(panel, np.arange(len(panel.names)), 0)

    def first_unseen_origin(self, parameters: Parameters) -> int:
        """Return the panel's first row whose future lies wholly after the rows that the model was fitted on."""
        return max(parameters.seasons.rows - 1 - self.first_row, 0)

    def read(self, rows: slice) -> Array:
        """Return the model's series at some rows of the panel, shaped (series, rows)."""
        return align(self.panel.read(rows=rows), self.columns)

    def origin(self, prediction_time: TimeLike | None, available: Array, past: int) -> int:
        """Find the panel's row for a prediction time. By default it is the last, but for values known ahead."""
        if prediction_time is not None:
            return int(rows_at([prediction_time], self.panel.grid, self.panel.like.tz)[0])
        last, steps_ahead = self.panel.rows - 1, available.sum(axis=1) - past
        if steps_ahead.max() > 0:
            current = steps_ahead <= 0
            least_delay = -int(steps_ahead[current].max())
            for stop in range(self.panel.rows, 0, -ROWS_PER_LOOK):
                start = stop - ROWS_PER_LOOK
                seen = np.flatnonzero(np.isfinite(self.read(slice(start, stop))[current]).any(axis=0))
                if len(seen):
                    return min(last, start + int(seen[-1]) + least_delay)
        return last


def align(values: Array, columns: Array) -> Array:
    """Reorder series; a column of -1 gives gaps."""
    aligned = values[columns]
    aligned[columns < 0] = np.nan
    return aligned


def rows_at(times: Any, grid: Grid, zone: tzinfo | None = None) -> Array:
    """Find the rows of times that a user names. Naive ones are read in `zone`, or else in the grid's."""
    index = listed_times(times, grid, zone)
    if (off := grid.off_grid(index)).any():
        nearest = grid.time(grid.floor(index[off][:1])[0])
        raise TsarError(f"{listing(index[off])} lies off the model's grid of {grid}. Use a time on it, like {nearest}.")
    return grid.floor(index)
