"""Placing gathered cells on their grid, one tile at a time, and settling cells that meet."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import chain, groupby, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.core.covariates.basis import EMPTY
from tsar_dask.data.agreement import Agreement
from tsar_dask.data.grid import Grid, microseconds
from tsar_dask.data.local_times import NAME_THE_ZONE, note_skipped_hours
from tsar_dask.data.machine import machine_memory
from tsar_dask.data.names import note_case_twins
from tsar_dask.data.notes import INFINITE, Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.panel import ArrayValues, Panel, refuse_repeated
from tsar_dask.data.prefetch import prefetched
from tsar_dask.data.steps import place
from tsar_dask.data.tables.cells import Cells, refuse_one_reading_each
from tsar_dask.data.tables.instants import instants
from tsar_dask.data.tables.spool import CELL, Spool
from tsar_dask.data.zones import near_clock_change
from tsar_dask.errors import TsarError

CELLS_PER_TILE = 1 << 20


class Tile(NamedTuple):
    rows: slice
    columns: slice
    values: Array  # (rows, series), as a store holds them


class Assembly:
    """Cells with their times resolved. Rows count from the start of `grid`, or else from the first time."""

    def __init__(
        self, cells: Cells, options: ReadOptions, notes: Notes, grid: Grid | None = None, known_leap: int = 1
    ) -> None:
        if not any(spool.count for spool in cells.spools):
            raise TsarError("The data has no rows. Give at least one series, with a row for each time.")
        self.cells, self.options, self.notes = cells, options, notes
        self.names = pd.Index(cells.names.names)
        refuse_repeated(self.names, "the data")
        note_case_twins(self.names, notes)
        before = notes.cautions.copy()
        try:
            self._place(np.ones(cells.stamps.count, dtype=bool), grid, known_leap)
        except TsarError:
            # A row that holds no value is no reason to refuse the others.
            if (valued := self._valued_stamps()).all() or not valued.any():
                raise
            notes.cautions = before
            self._place(valued, grid, known_leap)
            notes.count("Times without any value skipped", np.count_nonzero(~valued))
        self.repeated_hours = {spool: self._split_repeated_hours(spool) for spool in cells.spools}
        later_rows = (
            self.rows[records["stamp"]].max(initial=self.last_row) for records in self.repeated_hours.values()
        )
        self.last_row: int = int(max(later_rows))
        rows = self.last_row - self.first_row + 1
        if len(self.names) > 1000 and (len(self.names) * rows > 1e9 or (grid is None and rows > 20)):
            refuse_one_reading_each(len(self.names), max(spool.count for spool in cells.spools))
        note_skipped_hours(self.grid, self.rows, notes)

    def _place(self, wanted: Array, grid: Grid | None, known_leap: int) -> None:
        options = self.options
        if grid and grid.counting == "integer":  # so that step 2024 is not taken for a year
            options = options.model_copy(update={"time_format": "steps"})
        clocks = self.cells.stamps.parse(options, self.notes, wanted)
        earlier, later = instants(clocks, options, grid, self.notes, self._repeats_at)
        # Each time in a repeated hour gets a second stamp, for its later instant.
        self.twice = np.asarray(earlier != later)
        self.second_stamp = len(earlier) - 1 + np.cumsum(self.twice)
        self.times = earlier.append(later[self.twice])
        self.grid, self.rows = place(self.times, options, grid, known_leap, clocks.counting)
        self.first_row, self.last_row = int(self.rows.min()), int(self.rows[: len(earlier)].max())

    def _valued_stamps(self) -> Array:
        valued = np.zeros(self.cells.stamps.count, dtype=bool)
        for piece in chain(*self.cells.spools):
            valued[piece["stamp"][~np.isnan(piece["value"])]] = True
        return valued

    def in_memory(self) -> Panel:
        count, rows = len(self.names), self.last_row - self.first_row + 1
        if (size := 8 * count * rows * len(self.cells.spools)) > machine_memory() / 2:
            raise TsarError(
                f"{rows:,} rows of {count:,} series need {size / 2**30:,.1f} GiB, too much here. "
                "Make a store with `tsar-dask ingest`, and use that."
            )

        def filled(spool: Spool) -> ArrayValues:
            if spool is not self.cells.spool and (line := self.shared_line(spool)) is not None:
                return ArrayValues(np.broadcast_to(line, (count, rows)))
            values = np.full((count, rows), np.nan)
            if self.options.resample or not self._scatter(spool, values):
                values[:] = np.nan
                for tile in self.tiles(spool, np.arange(count), (1024, 1), self.first_row):
                    values.T[tile.rows, tile.columns] = tile.values
            return ArrayValues(values)

        covariates = {name: filled(spool) for name, spool in self.cells.covariates.items()}
        placed = (self.grid.from_row(self.first_row), rows, filled(self.cells.spool), np.arange(rows), self.times[:0])
        details = (self.cells.name_parts, dict(self.cells.categories.labels), self.cells.attributes.all(count))
        return Panel(self.names, *placed, None, covariates, *details)

    def _scatter(self, spool: Spool, values: Array) -> bool:
        """Put each cell in its place, and tell whether that was all: none met another, and none is infinite."""
        places, written, rows = self.rows - self.first_row, 0, np.int64(values.shape[1])
        for records in self._records(spool):
            values.reshape(-1)[records["series"] * rows + places.take(records["stamp"])] = records["value"]
            written += int(np.count_nonzero(~np.isnan(records["value"])))
        return np.count_nonzero(np.isfinite(values)) == written

    def shared_line(self, spool: Spool) -> Array | None:
        """Return a covariate's value in each row from the first, if one line may stand for all series."""
        found = self.agreement(spool, np.ones(count := len(self.names), dtype=bool))
        return found.values if found and found.is_shared_by(count) else None

    def agreement(self, spool: Spool, voters: Array) -> Agreement | None:
        """Return None if two series differ in a covariate. `voters` marks the series that count as giving a value."""
        if self.options.resample:
            return None
        rows, count = self.rows - self.first_row, self.last_row - self.first_row + 1
        return Agreement.of(self._records(spool), rows, np.arange(count) > self._last_reading, voters)

    @cached_property
    def _last_reading(self) -> int:
        stamps = (records["stamp"][np.isfinite(records["value"])] for records in self._records(self.cells.spool))
        return max(int((self.rows.take(each) - self.first_row).max(initial=-1)) for each in stamps)

    def tiles(self, spool: Spool, columns: Array, chunk: tuple[int, int], first_row: int = 0) -> Iterator[Tile]:
        """Yield the tiles that hold values, aligned to `chunk`. `columns` gives each series' place."""
        rows, last_row, count = self.rows - first_row, self.last_row - first_row, int(columns.max()) + 1
        height, (band, width) = chunk[0], self._tile_shape(spool, chunk, count)
        across, bands = -(-count // width), -(-height // band)
        row_keys, column_keys = rows // height * across * bands + rows % height // band, columns // width * bands
        small = np.min_scalar_type(int(row_keys.max() + across * bands))  # small keys sort in linear time
        covariate = next((name for name, each in self.cells.covariates.items() if each is spool), None)
        with (by_tile := Spool()).file:
            parts = self._sort_into(spool, by_tile, row_keys.astype(small), column_keys.astype(small))
            for tile, keys in groupby(sorted(parts), lambda key: key // bands):
                top, left = tile // across * height, tile % across * width
                values = np.full((min(height, last_row + 1 - top), min(width, count - left)), np.nan)
                for key in keys:
                    records, offset = by_tile.read(*parts[key]), key % bands * band
                    places = ((rows - top - offset) * values.shape[1]).take(records["stamp"])
                    places += (columns - left).take(records["series"])
                    flat = values[offset : offset + band].reshape(-1)
                    if covariate and (is_blank := records["value"] == EMPTY).any():  # which yields to any word
                        blanks, places, records = places[is_blank], places[~is_blank], records[~is_blank]
                        self._fill(flat, places, records, covariate)
                        flat[blanks[np.isnan(flat[blanks])]] = EMPTY
                    else:
                        self._fill(flat, places, records, covariate)
                yield Tile(slice(top, top + len(values)), slice(left, left + values.shape[1]), values)

    def _sort_into(self, spool: Spool, by_tile: Spool, tile_rows: Array, tile_columns: Array) -> dict[int, list[slice]]:
        """Copy the readings, each piece sorted by tile, and return where each tile's readings went."""
        parts = defaultdict(list)
        with prefetched(self._readings(spool)) as pieces:
            for records in pieces:
                keys = tile_rows.take(records["stamp"]) + tile_columns.take(records["series"])
                order = np.argsort(keys, kind="stable")
                keys = keys.take(order)
                starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
                bounds = pairwise((np.r_[starts, len(keys)] + by_tile.count).tolist())
                for key, (start, stop) in zip(keys[starts].tolist(), bounds, strict=True):
                    parts[key].append(slice(start, stop))
                by_tile.append(records.take(order))
        return parts

    def _tile_shape(self, spool: Spool, chunk: tuple[int, int], count: int) -> tuple[int, int]:
        """Return the rows to fill at once and a tile's width, by their readings, which resampling multiplies."""
        density = spool.count / (len(self.names) * (self.last_row - self.first_row + 1))
        area, (height, width) = int(CELLS_PER_TILE / max(density, 1)), chunk
        width *= max(1, min(area // (height * width), -(-count // width)))
        while height > 1 and height * width > 2 * area:
            height //= 2
        return height, width

    def _records(self, spool: Spool) -> Iterator[Array]:
        yield self.repeated_hours[spool]
        yield from (piece[~self.twice[piece["stamp"]]] for piece in spool) if self.twice.any() else spool

    def _readings(self, spool: Spool) -> Iterator[Array]:
        """Yield the cells that hold a number."""
        for piece in self._records(spool):
            if not (finite := np.isfinite(piece["value"])).all():
                self.notes.count(INFINITE, np.isinf(piece["value"]).sum())
                piece = piece.compress(finite)
            if len(piece):
                yield piece

    def _cells_at(self, spool: Spool, stamps: Array) -> pd.DataFrame:
        return pd.DataFrame(
            np.concatenate([np.zeros(0, CELL), *(piece[np.isin(piece["stamp"], stamps)] for piece in spool)])
        )

    def _repeats_at(self, stamps: Array) -> int:
        return int(self._cells_at(self.cells.spool, stamps).duplicated(["series", "stamp"]).sum())

    def _split_repeated_hours(self, spool: Spool) -> Array:
        """Give each series' first reading of a repeated time to the earlier instant, and its next to the later."""
        if not self.twice.any():
            return np.zeros(0, CELL)
        cells = self._cells_at(spool, np.flatnonzero(self.twice))
        # Stamps are numbered as first met, so they show whether the rows run backward.
        steps = np.diff(microseconds(self.times[: len(self.twice)]))
        if (steps < 0).mean() > 0.9:
            cells = cells[::-1]
        elif (steps < 0).mean() > 0.25:
            self.notes.count("Repeated clock times told apart by their order, though rows are unsorted", len(cells))
        same_time = cells.groupby(["series", "stamp"])["value"]
        first, size = same_time.transform("first", skipna=False), same_time.transform("size")
        differs = (cells["value"] != first) & (cells["value"].notna() | first.notna())
        any_differs = differs.groupby([cells["series"], cells["stamp"]]).transform("any")
        is_later = differs | (~any_differs & (same_time.cumcount() > 0))
        self.notes.count("Readings in a repeated hour that came once, taken as the earlier", (size == 1).sum())
        self.notes.tell("Readings in a repeated hour were placed in the order of the rows")
        records = cells.to_records(index=False).astype(CELL)
        records["stamp"] = np.where(is_later, self.second_stamp[cells["stamp"]], cells["stamp"])
        return np.asarray(records)

    def _fill(self, flat: Array, places: Array, records: Array, covariate: str | None) -> None:
        flat[places] = records["value"]
        if np.count_nonzero(~np.isnan(flat)) == len(records) and not self.options.resample:
            return
        instant = microseconds(self.times)[records["stamp"]]
        readings = pd.DataFrame(records).assign(place=places, instant=instant)
        rule, resample, same = self.options.duplicates, self.options.resample, ["place", "instant"]
        if covariate in self.cells.categories.labels:  # words have no mean
            rule, resample = rule and ("first" if rule == "first" else "last"), resample and "last"
        elif covariate:  # a price or a temperature does not add up
            rule, resample = ("mean" if rule == "sum" else rule), ("mean" if resample == "sum" else resample)
        # Under "sum" each row is its own event, and under "last" a value may come back.
        distinct = readings if rule == "sum" else readings.drop_duplicates([*same, "value"])
        self.notes.count("Identical repeated readings merged", len(readings) - len(distinct))
        if (conflicts := distinct.duplicated(same)).any():
            if rule is None:
                raise self._conflict(distinct[distinct.duplicated(same, keep=False)], len(readings), covariate)
            self.notes.count(f"Conflicting readings merged by the rule {rule!r}", conflicts.sum())
        settled = (readings if rule == "last" else distinct).groupby(same)["value"].agg(rule or "first")
        if resample:
            self.notes.count(f"Readings resampled by the rule {resample!r}", len(settled))
        settled = settled.groupby("place").agg("mean" if resample in (None, "nearest") else resample)
        flat[settled.index] = settled.to_numpy()

    def _conflict(self, readings: pd.DataFrame, total: int, covariate: str | None) -> TsarError:
        labels = self.cells.categories.labels.get(covariate or "", {})
        times = self.times[readings["stamp"]]
        shown = [
            f"{str(self.names[group['series'].iloc[0]])!r} at {self.grid.labels(self.times)[group['stamp'].iloc[0]]} "
            f"has " + " and ".join(str(labels.get(value, value)) for value in group["value"][:4])
            for _, group in readings.nsmallest(12, ["instant", "place"]).groupby(["instant", "place"])
            if len(group) > 1
        ]
        merging = f"{option('duplicates', 'mean')}: first, last, mean, sum, min or max"
        within_hours = self.grid.zone is None and self.grid.step_days < 1 and not self.grid.counting
        if within_hours and near_clock_change(times).all():
            cure = f"That is the hour that a clock change repeats. {NAME_THE_ZONE}."
        elif len(readings) > max(0.2 * total, 8):
            cure = (
                "So many repeat that the rows seem to be of several series. Name each column that tells them apart "
                f"with {option('series_column', 'NAME')}, and the values with --value-column. Only rows that truly are "
                "of one series should be merged, with --duplicates."
            )
        else:
            zone = f"{NAME_THE_ZONE}. " if within_hours and near_clock_change(times).any() else ""
            cure = f"{zone}Remove the wrong rows, or pick a rule with {merging}."
        what = f"values of the covariate {covariate!r}" if covariate else "values"
        return TsarError(f"Repeated times have conflicting {what}: {'; '.join(shown[:3])}. {cure}")
