"""Lining up a user's data with a model's series and rows."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, Selection
from tsar_dask.data.grid import Grid, TimeLike, listed_times
from tsar_dask.data.location import StorageOptions
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.panel import ArrayValues, Panel, match
from tsar_dask.data.sources import Source, open_panel
from tsar_dask.errors import TsarError, listing
from tsar_dask.model.parameters import Parameters

ROWS_PER_LOOK = 256
# Reading options that say what the values mean, and so hold for any later data, however it is laid out.
ESSENTIAL_OPTIONS = ("timezone", "missing", "skip_columns", "allow_jumps", "covariates")


@dataclass(frozen=True)
class Inputs:
    """A panel on a model's grid. Its series may be reordered, absent or extra."""

    panel: Panel
    columns: Array  # the panel's column for each of the model's series, or -1
    first_row: int  # of the panel, on the model's grid

    @classmethod
    def open(
        cls,
        parameters: Parameters,
        data: Source,
        read: Mapping[str, Any] | None,
        storage_options: StorageOptions,
        takes_new_series: bool = False,
    ) -> "Inputs":
        """Read `data` as the model's own was read, or if it is spelled otherwise, as it presents itself."""

        def opened(kept: Mapping[str, Any]) -> Inputs:
            options = ReadOptions.parse({**kept, **(read or {})})
            panel = open_panel(data, options, storage_options, parameters.seasons.grid)
            return cls.lined_up(parameters, panel, takes_new_series)

        essential = {name: value for name, value in parameters.reading.items() if name in ESSENTIAL_OPTIONS}
        try:
            return opened(parameters.reading)
        except TsarError:
            if essential == parameters.reading:
                raise
            with suppress(TsarError):
                return opened(essential)
            raise

    @classmethod
    def lined_up(cls, parameters: Parameters, panel: Panel, takes_new_series: bool = False) -> "Inputs":
        grid = parameters.seasons.grid
        if (first_row := grid.row_of(panel.grid)) is None:
            raise TsarError(f"The data has a step of {panel.grid}, off the model's grid of {grid}. Resample it.")
        columns = match(parameters.names, panel.names)
        if (columns < 0).all() and not takes_new_series:
            raise TsarError(
                f"The data has none of the model's series: it has {listing(panel.names)}, and the model has "
                f"{listing(parameters.names)}. Use the same names."
            )
        return cls(panel.with_covariates(parameters.settings.covariates or []), columns, first_row)

    @classmethod
    def in_memory(cls, parameters: Parameters, layers: Array, columns: Array, first_row: int) -> "Inputs":
        """Wrap what `Panel.read_layers` has returned."""
        (_, count, rows), grid = layers.shape, parameters.seasons.grid.from_row(first_row)
        covariates = dict(zip(parameters.settings.covariates or [], map(ArrayValues, layers[1:]), strict=True))
        panel = Panel(
            pd.RangeIndex(count), grid, rows, ArrayValues(layers[0]), np.arange(rows), grid.times(np.arange(0))
        )
        return cls(replace(panel, covariates=covariates), columns, first_row)

    @classmethod
    def of(cls, panel: Panel) -> "Inputs":
        """Line a panel up with a model that was fitted on its first rows."""
        return cls(panel, np.arange(len(panel.names)), 0)

    def first_unseen_origin(self, parameters: Parameters) -> int:
        """Return the panel's first row whose future lies wholly after the rows that the model was fitted on."""
        return max(parameters.seasons.rows - 1 - self.first_row, 0)

    @property
    def unknown_columns(self) -> Array:
        """Those of the panel that the model has no series for."""
        is_known = np.zeros(len(self.panel.names), dtype=bool)
        is_known[self.columns[self.columns >= 0]] = True
        return np.flatnonzero(~is_known)

    def read_layers(self, rows: slice, series: Selection = slice(None)) -> Array:
        """Return some of the model's series at some rows of the panel, shaped (1 + covariates, series, rows)."""
        columns = self.columns[series]
        if len(columns) and columns[0] >= 0 and (np.diff(columns) == 1).all():
            return self.panel.read_layers(slice(int(columns[0]), int(columns[-1]) + 1), rows)
        layers = np.full((1 + len(self.panel.covariates), len(columns), rows.stop - rows.start), np.nan)
        if (present := columns >= 0).any():
            layers[:, present] = self.panel.read_layers(columns[present], rows)
        return layers

    def read(self, rows: slice, series: Selection = slice(None)) -> Array:
        return self.read_layers(rows, series)[0]

    def rows_with_readings(self) -> int:
        """Count the panel's rows without those at its end that hold nothing but covariates."""
        return self._last_reading(slice(None)) + 1 if self.panel.covariates else self.panel.rows

    def origin(self, prediction_time: TimeLike | None, available: Array, past: int) -> int:
        """Find the panel's row for a prediction time. By default it is the last, but for what is known ahead."""
        if prediction_time is not None:
            return int(rows_at([prediction_time], self.panel.grid, self.panel.like.tz)[0])
        last, steps_ahead = self.panel.rows - 1, available.sum(axis=1) - past
        if steps_ahead.max() <= 0 and not self.panel.covariates:
            return last
        current = np.flatnonzero(steps_ahead <= 0)
        least_delay = -int(steps_ahead[current].max())
        return min(last, self._last_reading(current) + least_delay)

    def _last_reading(self, series: Selection) -> int:
        """Return the last row in which one of these series has a value, or else the very last."""
        for stop in range(self.panel.rows, 0, -ROWS_PER_LOOK):
            rows = slice(stop - ROWS_PER_LOOK, stop)
            values = self.read(rows, series) if (self.columns >= 0).any() else self.panel.read(rows=rows)
            if len(seen := np.flatnonzero(np.isfinite(values).any(axis=0))):
                return rows.start + int(seen[-1])
        return self.panel.rows - 1


def rows_at(times: Any, grid: Grid, zone: tzinfo | None = None) -> Array:
    """Find the rows of times that a user names. Naive ones are read in `zone`, or else in the grid's."""
    index = listed_times(times, grid, zone)
    if (off := grid.off_grid(index)).any():
        nearest = grid.time(grid.floor(index[off][:1])[0])
        raise TsarError(
            f"{listing(grid.labels(index[off]))} lies off the model's grid of {grid}. Use a time on it, like {nearest}."
        )
    return grid.floor(index)
