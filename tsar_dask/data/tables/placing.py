"""Gathered cells with their times resolved to rows of a grid."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import Grid, from_microseconds, microseconds
from tsar_dask.data.local_times import note_skipped_hours
from tsar_dask.data.options import option
from tsar_dask.data.panel import refuse_repeated
from tsar_dask.data.steps import place, rows_of
from tsar_dask.data.tables.cells import Cells, refuse_one_reading_each
from tsar_dask.data.tables.instants import instants
from tsar_dask.data.tables.spool import CELL, Spool
from tsar_dask.data.uneven import refuse_uneven
from tsar_dask.data.zones import TICK
from tsar_dask.errors import TsarError

READING = np.dtype([("series", np.int32), ("instant", np.int64), ("value", np.float64)])  # a cell, apart from its table
MOSTLY_BACKWARD, SHUFFLED = 0.9, 0.25  # the share of steps back in time


class Placed:
    """Rows count from the start of `grid`, or else from the first time. `times` and `rows` are those of each stamp."""

    grid: Grid
    times: pd.DatetimeIndex
    rows: Array

    def __init__(self, cells: Cells, grid: Grid | None = None, known_leap: int = 1) -> None:
        if not any(spool.count for spool in cells.spools):
            raise TsarError("The data has no rows. Give at least one series, with a row for each time.")
        self.cells, self.options, self.notes = cells, cells.options, cells.notes
        self.is_first = grid is None  # and not for a store or a model that there is already
        self.names = pd.Index(cells.names.names)
        refuse_repeated(self.names, "the data")
        before = self.notes.cautions.copy()
        try:
            self._place(np.ones(cells.stamps.count, dtype=bool), grid, known_leap)
        except TsarError:
            # A row that holds no value is no reason to refuse the others.
            if (valued := self._valued_stamps()).all() or not valued.any():
                raise
            self.notes.cautions = before
            self._place(valued, grid, known_leap)
            self.notes.count("Times without any value skipped", np.count_nonzero(~valued))
        self._apart = {spool: self._split_repeated_hours(spool) for spool in cells.spools}
        self._include_apart()
        rows = self.last_row - self.first_row + 1
        if len(self.names) > 1000 and (len(self.names) * rows > 1e9 or (grid is None and rows > 20)):
            refuse_one_reading_each(len(self.names), max(spool.count for spool in cells.spools))
        # Covariates alone may come at any step.
        if any(np.isfinite(piece["value"]).any() for piece in cells.spool):
            refuse_uneven(self.grid, self.rows, self.is_first, self.options, self.notes)
        note_skipped_hours(self.grid, self.rows, self.notes)

    def records(self, spool: Spool) -> Iterator[Array]:
        yield self._apart[spool]
        yield from (piece[~self._twice[piece["stamp"]]] for piece in spool) if self._twice.any() else spool

    def readings(self, spool: Spool) -> Iterator[Array]:
        """Yield the cells that hold a number."""
        return (piece[np.isfinite(piece["value"])] for piece in self.records(spool))

    def add(self, spool: Spool, readings: Array) -> None:
        """Take in the readings of earlier files."""
        instants, stamps = np.unique(readings["instant"], return_inverse=True)
        times = from_microseconds(instants)
        times = times.tz_localize("UTC").tz_convert(self.times.tz) if self.times.tz else times
        records = np.empty(len(readings), CELL)
        records["series"], records["stamp"] = readings["series"], stamps + len(self.times)
        records["value"] = readings["value"]
        self._apart[spool] = np.concatenate([self._apart[spool], records])
        self.times, self.rows = self.times.append(times), np.r_[self.rows, rows_of(times, self.grid, self.options)]
        self._include_apart()

    def _include_apart(self) -> None:
        rows = np.concatenate([self.rows[records["stamp"]] for records in self._apart.values()])
        self.first_row: int = int(rows.min(initial=self.first_row))
        self.last_row: int = int(rows.max(initial=self.last_row))

    def _place(self, wanted: Array, grid: Grid | None, known_leap: int) -> None:
        options = self.options
        if grid and grid.counting == "integer":  # so that step 2024 is not taken for a year
            options = options.model_copy(update={"time_format": "steps"})
        clocks = self.cells.stamps.parse(options, self.notes, grid, wanted)
        earlier, later = instants(clocks, options, grid, self.notes, self._repeats_at)
        label_ends = options.habit("label_ends") if grid else self.notes.habits.get("label_ends")
        if not options.resample or options.resample == "nearest" or not label_ends:
            self.notes.habits.pop("label_ends", None)
        else:  # the reading at 24:00 is the last of its day
            earlier, later = earlier - TICK, later - TICK
        # Each time in a repeated hour gets a second stamp, for its later instant.
        self._twice = np.asarray(earlier != later)
        self._second_stamp = len(earlier) - 1 + np.cumsum(self._twice)
        self.times = earlier.append(later[self._twice])
        self.grid, self.rows = place(self.times, options, grid, known_leap, clocks.counting)
        self.first_row, self.last_row = int(self.rows.min()), int(self.rows[: len(earlier)].max())

    def _valued_stamps(self) -> Array:
        valued = np.zeros(self.cells.stamps.count, dtype=bool)
        for piece in chain(*self.cells.spools):
            valued[piece["stamp"][~np.isnan(piece["value"])]] = True
        return valued

    def _repeats_at(self, stamps: Array) -> int:
        return int(_cells_at(self.cells.spool, stamps).duplicated(["series", "stamp"]).sum())

    def _split_repeated_hours(self, spool: Spool) -> Array:
        """Give each series' first reading of a repeated time to the earlier instant, and its next to the later."""
        if not self._twice.any():
            return np.zeros(0, CELL)
        cells = _cells_at(spool, np.flatnonzero(self._twice))
        # Stamps are numbered as first met, so they show whether the rows run backward.
        backward = (np.diff(microseconds(self.times[: len(self._twice)])) < 0).mean() if len(self._twice) > 1 else 0
        cells = cells[::-1] if backward > MOSTLY_BACKWARD else cells
        same_time = cells.groupby(["series", "stamp"])["value"]
        first, size = same_time.transform("first", skipna=False), same_time.transform("size")
        differs = (cells["value"] != first) & (cells["value"].notna() | first.notna())
        any_differs = differs.groupby([cells["series"], cells["stamp"]]).transform("any")
        is_later = differs | (~any_differs & (same_time.cumcount() > 0))
        if SHUFFLED < backward <= MOSTLY_BACKWARD and differs.any() and not self.options.resample:
            if not self.options.duplicates:
                raise TsarError(
                    f"The clock shows {self.times[cells['stamp'].iloc[0]].tz_localize(None)} twice, and the rows are "
                    "in no order that tells the two readings apart. Keep the rows in the order of time, give times "
                    f"with their UTC offset, or merge the two with {option('duplicates', 'mean')}."
                )
            is_later &= ~any_differs
        self.notes.count("Readings in a repeated hour that came once, taken as the earlier", (size == 1).sum())
        self.notes.tell("Readings in a repeated hour were placed in the order of the rows")
        records = cells.to_records(index=False).astype(CELL)
        records["stamp"] = np.where(is_later, self._second_stamp[cells["stamp"]], cells["stamp"])
        return np.asarray(records)


def _cells_at(spool: Spool, stamps: Array) -> pd.DataFrame:
    return pd.DataFrame(np.concatenate([spool.read(), *(piece[np.isin(piece["stamp"], stamps)] for piece in spool)]))
