"""Putting placed cells together, one tile at a time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import groupby, pairwise, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.core.covariates.basis import EMPTY
from tsar_dask.data.agreement import Agreement
from tsar_dask.data.grid import microseconds
from tsar_dask.data.machine import machine_memory
from tsar_dask.data.notes import INFINITE
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.panel import ArrayValues, Panel, match_respelled
from tsar_dask.data.prefetch import prefetched
from tsar_dask.data.steps import period_starts
from tsar_dask.data.tables.absent import refuse_omitted_zeros
from tsar_dask.data.tables.cells import VALUES
from tsar_dask.data.tables.merging import Merged, drop_overlaps, merged
from tsar_dask.data.tables.periods import Periods
from tsar_dask.data.tables.placing import Placed
from tsar_dask.data.tables.spool import Spool
from tsar_dask.errors import TsarError, listing

CELLS_PER_TILE = 1 << 20
MOST_AWAITING = 1 << 18  # the latest readings before the last period, among which a store keeps those that may grow
NEVER = 1 << 62  # a row


class Tile(NamedTuple):
    rows: slice
    columns: slice
    values: Array  # (rows, series), as a store holds them
    are_implied: Array | None = None  # the zeros that stand for absent rows


class Earlier(NamedTuple):
    """What a store or a model knows beyond the cells. Its series are those of the cells, and then the `others`."""

    others: pd.Index
    zeros_from: Array  # for each series: the row from which an absent one is 0, unless it has a reading before
    last_reading: int = -1
    open_row: int | None = None  # from which on a store has kept all readings
    readings: Mapping[str, Array] = {}  # by layer: those of its periods that are not whole, or may yet grow

    @classmethod
    def of_model(cls, placed: Placed) -> "Earlier | None":
        expected = placed.options.expected
        if expected.first_rows is None or not may_imply_zeros(placed.options):
            return None
        known = match_respelled(placed.names, names := expected.names())
        others = np.setdiff1d(np.arange(len(names)), known) if (known >= 0).any() else known[:0]
        first_rows = np.r_[expected.first_rows, NEVER][np.r_[known, others]]
        return cls(names[others], first_rows.clip(placed.first_row, NEVER).astype(np.int64))


def may_imply_zeros(options: ReadOptions) -> bool:
    return options.absent == "zero" or (not options.absent and "sum" in (options.resample, options.duplicates))


class Assembly:
    def __init__(self, placed: Placed, earlier: Earlier | None = None) -> None:
        self.placed, self.cells, self.options, self.notes = placed, placed.cells, placed.options, placed.notes
        earlier = earlier or Earlier(placed.names[:0], np.full(len(placed.names), NEVER))
        own_rows, options = range(placed.first_row, placed.last_row + 1), self.options
        for layer, readings in earlier.readings.items():
            placed.add(self.cells.layers[layer], readings)
        self.names = placed.names.append(earlier.others) if len(earlier.others) else placed.names
        self.first_row, self.last_row = placed.first_row, placed.last_row
        self._awaiting: dict[str, list[Array]] = defaultdict(list)
        self._zeros_from, self._zeros_until = earlier.zeros_from, -NEVER

        self.periods = None
        is_merged = options.resample or options.duplicates == "sum"
        if is_merged and not options.expected.is_plan and self._last_reading > -NEVER:
            self.periods = Periods(placed, self.names, earlier.open_row, own_rows)
            self._note_periods(self.periods, earlier.open_row)
        self._earlier_open_row = earlier.open_row
        are_events = self.periods is not None and self.periods.counts_each_line
        if options.absent == "zero" or (are_events and not options.absent):
            self._imply_zeros(earlier)
        elif not earlier.readings:
            self.names = placed.names
        if placed.is_first and not (options.absent or options.resample or are_events or self.cells.stores):
            records = placed.records(self.cells.spool)
            refuse_omitted_zeros(records, placed.rows, len(self.names), self.cells.are_blanks_absent)

    def _note_periods(self, periods: Periods, open_row: int | None) -> None:
        if periods.counts_each_line:
            self.notes.tell("Rows are events, so equal ones all count")
            self.notes.count("Rows that repeat those of an earlier file, counted once", drop_overlaps(self.cells.spool))
        grid, cut = self.placed.grid, np.array(periods.cut_rows, dtype=int)
        is_stored = (cut > 0) & (cut < (-NEVER if open_row is None else open_row))
        ends, stored = (listing(grid.labels(grid.times(rows))) for rows in (cut[~is_stored], cut[is_stored]))
        if not is_stored.all():
            self.notes.tell(f"Periods that the data covers only in part are gaps: {ends}")
        cure = "To change one, give all its rows"
        self.notes.alert(
            f"Stored periods kept, which the new data covers only in part ({stored}). {cure}", is_stored.sum()
        )

    def _imply_zeros(self, earlier: Earlier) -> None:
        self.notes.tell("Absent rows are zeros, from each series' first reading on")
        self.notes.habits["absent"] = "zero"
        self._zeros_from = earlier.zeros_from.copy()
        for records in self.placed.readings(self.cells.spool):
            np.minimum.at(self._zeros_from, records["series"].astype(np.intp), self.placed.rows.take(records["stamp"]))
        self._zeros_until = max(self._last_reading, earlier.last_reading)
        self.first_row = min(self.first_row, int(self._zeros_from.min()))
        self.last_row = max(self.last_row, self._zeros_until)

    def awaiting(self) -> tuple[dict[str, Array], int | None]:
        """Return the readings that a later file may add to, by layer, and the instant from which those are all.

        They are known once all tiles were taken.
        """
        readings = {layer: np.concatenate(parts) for layer, parts in self._awaiting.items()}
        return readings, self._kept_since[-1] if readings else None

    def in_memory(self) -> Panel:
        count, rows, grid = len(self.names), self.last_row - self.first_row + 1, self.placed.grid
        if (size := 8 * count * rows * len(self.cells.spools)) > machine_memory() / 2:
            raise TsarError(
                f"{rows:,} rows of {count:,} series need {size / 2**30:,.1f} GiB, too much here. "
                "Make a store with `tsar-dask ingest`, and use that."
            )

        def filled(layer: str, spool: Spool) -> ArrayValues:
            if layer != VALUES and (line := self.shared_line(spool)) is not None:
                return ArrayValues(np.broadcast_to(line, (count, rows)))
            values = np.full((count, rows), np.nan)
            if self.options.resample or self._has_zeros(layer) or not self._scatter(spool, values):
                values[:] = np.nan
                for tile in self.tiles(layer, np.arange(count), (1024, 1), self.first_row):
                    values.T[tile.rows, tile.columns] = tile.values
            return ArrayValues(values)

        covariates = {name: filled(name, spool) for name, spool in self.cells.covariates.items()}
        values, like = filled(VALUES, self.cells.spool), self.placed.times[:0]
        details = (self.cells.name_parts, dict(self.cells.categories.labels), self.cells.attributes.all(count))
        return Panel(
            self.names, grid.from_row(self.first_row), rows, values, np.arange(rows), like, None, covariates, *details
        )

    def _scatter(self, spool: Spool, values: Array) -> bool:
        """Put each cell in its place, and tell whether that was all: none met another, and none is infinite."""
        places, written, rows = self.placed.rows - self.first_row, 0, np.int64(values.shape[1])
        for records in self.placed.records(spool):
            values.reshape(-1)[records["series"] * rows + places.take(records["stamp"])] = records["value"]
            written += int(np.count_nonzero(~np.isnan(records["value"])))
        return np.count_nonzero(np.isfinite(values)) == written

    def shared_line(self, spool: Spool) -> Array | None:
        """Return a covariate's value in each row from the first, if one line may stand for all series."""
        found = self.agreement(spool, np.ones(count := len(self.placed.names), dtype=bool))
        return found.values if found and found.is_shared_by(count) else None

    def agreement(self, spool: Spool, voters: Array) -> Agreement | None:
        """Return None if two series differ in a covariate. `voters` marks the series that count as giving a value."""
        if self.options.resample:
            return None
        is_future = np.arange(self.first_row, self.last_row + 1) > self._last_reading
        return Agreement.of(self.placed.records(spool), self.placed.rows - self.first_row, is_future, voters)

    @cached_property
    def _last_reading(self) -> int:
        pieces = self.placed.readings(self.cells.spool)
        return max(int(self.placed.rows.take(records["stamp"]).max(initial=-NEVER)) for records in pieces)

    def _has_zeros(self, layer: str) -> bool:
        return layer == VALUES and self._zeros_until > -NEVER

    def tiles(self, layer: str, columns: Array, chunk: tuple[int, int], first_row: int = 0) -> Iterator[Tile]:
        """Yield the tiles that hold values, aligned to `chunk`. `columns` gives each series' place."""
        spool, columns = self.cells.layers[layer], columns[: len(self.names)]
        rows, last_row, count = self.placed.rows - first_row, self.last_row - first_row, int(columns.max()) + 1
        height, (band, width) = chunk[0], self._tile_shape(spool, chunk, count)
        across, bands = -(-count // width), -(-height // band)
        row_keys, column_keys = rows // height * across * bands + rows % height // band, columns // width * bands
        small = np.min_scalar_type(int(row_keys.max() + across * bands))  # small keys sort in linear time
        with (by_tile := Spool()).file:
            parts = self._sort_into(layer, by_tile, row_keys.astype(small), column_keys.astype(small))
            keys_by_tile = {tile: list(keys) for tile, keys in groupby(sorted(parts), lambda key: key // bands)}
            if has_zeros := self._has_zeros(layer):
                zeros_from = np.full(count, NEVER)
                zeros_from[columns] = self._zeros_from
                downs = range((self.first_row - first_row) // height, last_row // height + 1)
                keys_by_tile = {down * across + at: [] for down, at in product(downs, range(across))} | keys_by_tile
            for tile, keys in keys_by_tile.items():
                top, left = tile // across * height, tile % across * width
                values = np.full((min(height, last_row + 1 - top), min(width, count - left)), np.nan)
                is_given = np.zeros(values.shape, dtype=bool) if has_zeros else None
                for key in keys:
                    records, offset = by_tile.read(*parts[key]), key % bands * band
                    places = ((rows - top - offset) * values.shape[1]).take(records["stamp"])
                    places += (columns - left).take(records["series"])
                    if is_given is not None:
                        is_given[offset : offset + band].reshape(-1)[places] = True
                    self._fill(values[offset : offset + band].reshape(-1), places, records, layer)
                cut = Tile(slice(top, top + len(values)), slice(left, left + values.shape[1]), values)
                own_rows = first_row + top + np.arange(len(values))
                if is_given is not None:
                    is_open = (own_rows[:, None] >= zeros_from[cut.columns]) & (own_rows <= self._zeros_until)[:, None]
                    cut = cut._replace(are_implied=is_open & ~is_given)
                    values[cut.are_implied] = 0
                if self.periods:
                    values[np.isin(own_rows, self._rows_left_out(self.periods, layer))] = np.nan
                yield cut

    def _rows_left_out(self, periods: Periods, layer: str) -> list[int]:
        """The covariates of the last period are needed to forecast it."""
        return [row for row in periods.cut_rows if layer == VALUES or row != periods.last_row]

    def _sort_into(self, layer: str, by_tile: Spool, tile_rows: Array, tile_columns: Array) -> dict[int, list[slice]]:
        """Copy the readings, each piece sorted by tile, and return where each tile's readings went."""
        parts = defaultdict(list)
        with prefetched(self._given(layer)) as pieces:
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

    def _given(self, layer: str) -> Iterator[Array]:
        """Yield the cells that hold a number. Where absent rows are zeros, gaps too, unless the rows are events."""
        keeps_gaps = self._has_zeros(layer) and not (self.periods and self.periods.counts_each_line)
        for piece in self.placed.records(self.cells.layers[layer]):
            if not (finite := np.isfinite(piece["value"])).all():
                self.notes.count(INFINITE, np.isinf(piece["value"]).sum())
                piece = piece if keeps_gaps else piece.compress(finite)
            if len(piece):
                yield piece

    def _fill(self, flat: Array, places: Array, records: Array, layer: str) -> None:
        blanks = places[:0]
        if layer != VALUES or self._has_zeros(layer):
            is_reading = np.isfinite(records["value"]) & (records["value"] != EMPTY)
            blanks = places[records["value"] == EMPTY]
            places, records = places[is_reading], records[is_reading]
        flat[places] = records["value"]
        if len(records) and (self.options.resample or np.count_nonzero(~np.isnan(flat)) < len(records)):
            result = merged(self.placed, self.periods, layer, places, records)
            flat[result.places] = result.values
            if self.periods and self.options.resample not in (None, "nearest"):
                self._keep_awaiting(self.periods, layer, result)
        flat[blanks[np.isnan(flat[blanks])]] = EMPTY  # a blank yields to any word

    def _keep_awaiting(self, periods: Periods, layer: str, result: Merged) -> None:
        (second, recent, since), instants = self._kept_since, result.readings["instant"]
        is_kept = (instants >= since) | (result.are_partial & (instants >= recent))
        is_kept |= (instants < second) & (0 in periods.cut_rows)
        self._awaiting[layer].append(result.readings[is_kept])

    @cached_property
    def _kept_since(self) -> list[int]:
        """Where the second period starts, the recent ones, and those that are kept whole. Any events may come late."""
        assert self.periods
        last, open_row = self.periods.last_row, self._earlier_open_row
        each_row = sum(map(len, self.placed.records(self.cells.spool))) / (last - self.placed.first_row + 1)
        recent = max(last - int(MOST_AWAITING / max(each_row, 1)), 0)
        whole = max(recent if self.periods.rhythm.are_events else last, open_row or 0)
        return microseconds(period_starts(self.placed.grid, np.array([1, recent, whole]))).tolist()
