"""Cells gathered from any number of tables into scratch space, before their grid is known."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, product
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.core.arrays import Array, spans
from tsar_dask.data.attributes import AttributeBook
from tsar_dask.data.categories import Categories
from tsar_dask.data.grid import Grid
from tsar_dask.data.habits import refuse_other_values, usual_columns, with_columns
from tsar_dask.data.names import NameParts, joined
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.panel import Wide
from tsar_dask.data.plans import EVERY_SERIES
from tsar_dask.data.prefetch import prefetched
from tsar_dask.data.tables.columns import Columns
from tsar_dask.data.tables.footnotes import is_footnote
from tsar_dask.data.tables.layout import Layout, find_layout
from tsar_dask.data.tables.name_book import NameBook
from tsar_dask.data.tables.numbers import Numbers, Origin, OtherDecimal
from tsar_dask.data.tables.reshaping import reshaped
from tsar_dask.data.tables.spool import CELL, Spool
from tsar_dask.data.tables.stamps import Stamps
from tsar_dask.data.tables.table import CELLS_PER_BATCH, Table, is_filled, is_text
from tsar_dask.data.tables.totals import TOTAL_LABEL, is_total_label
from tsar_dask.data.tables.units import UnitBook
from tsar_dask.errors import TsarError, listing

LEAST_READINGS = 1.5  # for each series, in a table of many series and times
FILE_PER_SERIES = "file-per-series"
SIZED_CELLS, SMALLEST_PERCENT_RATIO = 1 << 16, 10
FORECAST = "tsar"
VALUES = "value"  # the name of the first layer, beside those of the covariates
SUMMARY_ROW = r"(?i)(grand )?(total|sum|summe|gesamt|average|mean|min|max|all$)"


class Cells:
    """(series, stamp, value) records in the order read. Memory holds only the distinct names and stamps."""

    def __init__(self, options: ReadOptions, notes: Notes) -> None:
        self.options, self.notes = options, notes
        self.names, self.stamps = NameBook(notes), Stamps()
        self.name_parts: NameParts = {}
        self.spool = Spool()
        self.covariates: dict[str, Spool] = {}
        self.categories, self.attributes = Categories(options.expected, notes), AttributeBook(notes)
        self._value_columns: set[str] = set()  # of the long tables so far
        self._are_forecasts: set[bool] = set()  # of any table so far
        self._unused_columns: set[str] = set()
        self._units: dict[str, UnitBook] = {}  # by layer
        self.are_named_by_header = True  # the series of all tables so far
        self.are_named_by_rows = False  # those of any table
        self.are_blanks_absent = True  # as in a wide table, which cannot leave out the row of one series
        self.stores: list[tuple[Grid, int]] = []  # the grid and the rows of each of ours among the sources

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for spool in self.spools:
            spool.file.close()

    @property
    def spools(self) -> list[Spool]:
        return [self.spool, *self.covariates.values()]

    @property
    def layers(self) -> dict[str, Spool]:
        return {VALUES: self.spool, **self.covariates}

    def with_any_decimal(self, read: Callable[[str | None], None]) -> None:
        """Have one source added, and again if its decimal mark shows only after numbers were read with the other."""
        counts, cautions = {spool: spool.count for spool in self.spools}, self.notes.cautions.copy()
        try:
            read(self.options.decimal)
        except OtherDecimal as other:
            self.notes.cautions = cautions
            for spool in self.spools:
                spool.rewind(counts.get(spool, 0))
            read(*other.args)

    def note_habits(self) -> None:
        if units := {layer: used for layer, book in self._units.items() if (used := book.checked())}:
            self.notes.habits["units"] = units
        values = np.abs(self.spool.read(slice(0, min(self.spool.count, SIZED_CELLS)))["value"])
        if len(values := values[np.isfinite(values) & (values > 0)]):
            self.notes.habits["size"] = float(np.median(values))
            self._refuse_fractions_beside_percentages(units.get(VALUES, []))
        if flags := self.categories.flags:
            self.notes.habits["flags"] = flags

    def _refuse_fractions_beside_percentages(self, units: list[str]) -> None:
        """A workbook holds 0.69 where it shows 69%, and its export as text does not."""
        size, usual_size = self.notes.habits["size"], self.options.habit("size")
        usual_units = (self.options.habit("units") or {}).get(VALUES, [])
        if usual_size and ("%" in units) != ("%" in usual_units):
            percent, plain = (size, usual_size) if "%" in units else (usual_size, size)
            if percent > SMALLEST_PERCENT_RATIO * plain:
                raise TsarError(
                    f"The values are about {size:g}{'%' * ('%' in units)}, and those of earlier files about "
                    f"{usual_size:g}{'%' * ('%' in usual_units)}. Give them in the same way: 69% is read as 69."
                )

    def renumber(self, codes: Array) -> None:
        """Give each series the code of an earlier one, to join them, or −1 to drop it. The others keep theirs."""
        kept = np.flatnonzero(codes == np.arange(len(codes)))
        new_codes = np.where(codes < 0, -1, np.searchsorted(kept, codes))

        def renumbered(records: Array) -> Array:
            records["series"] = new_codes.take(records["series"])
            return records[records["series"] >= 0]

        for spool in self.spools:
            spool.rewrite(renumbered)
        self.attributes.keep(kept, len(codes))
        self.names.keep(kept)

    def add_wide(self, wide: Wide) -> None:
        times = wide.grid.labels(wide.times) if wide.grid else wide.times
        series, stamps = self.names.codes(wide.names), self.stamps.codes(pa.array(times))
        self.name_parts = self.name_parts or wide.name_parts
        self.notes.habits |= {
            **wide.habits,
            **{name: self.notes.habits[name] for name in {"roles"} & {*self.notes.habits}},
        }
        self.are_named_by_header = self.are_blanks_absent = False
        self.stores += [(wide.grid, len(times))] if wide.grid else []
        for name, labels in wide.labels.items():
            self.categories.learn(name, labels)
        for name, texts in wide.attributes.items():
            self.attributes.add(name, series, pa.array(texts, pa.string()))
        chunk_series, chunk_rows = wide.values.chunks
        height = chunk_rows * max(1, 1024 // chunk_rows)
        width = chunk_series * max(1, CELLS_PER_BATCH // height // chunk_series)
        layers = [(self.spool, wide.values), *((self._spool_of(name), each) for name, each in wide.covariates.items())]
        for (spool, values), rows, columns in product(layers, spans(len(stamps), height), spans(len(series), width)):
            spool.append(_records(series[columns, None], stamps[rows], values.read(columns, rows)))
        self.spool.end_table()

    def add_table(self, table: Table, decimal: str | None) -> None:
        if (first := next(table.batches, None)) is None:
            self.notes.count("Tables without rows skipped", 1)
            return
        places = map(Columns(table, first).find, usual_columns(self.options))
        options = with_columns(self.options, [None if at is None else str(table.header[at]) for at in places])
        if long := reshaped(table, first, options, self.notes):
            table, options = long
            first = next(table.batches)
        layout = find_layout(table, first, options, self.notes, self._unused_columns)
        self._value_columns |= {table.header[at] for at in layout.values if layout.series}
        self._unused_columns |= set(layout.skipped)
        if both := self._value_columns & self._unused_columns:
            raise TsarError(
                f"The column {listing(both)} would hold the values of one table, and stands beside the values in "
                f"another. Name those with {option('value_column', 'NAME')}."
            )
        self._are_forecasts |= {bool(layout.series) and table.header[at] == FORECAST for at in layout.values[:1]}
        if len(self._are_forecasts) > 1:
            raise TsarError(
                f"Some tables hold readings, and others forecasts in a column {FORECAST!r}, as far as {table.where}. "
                "Move the forecasts out of the source."
            )
        table = self._settled(table, layout)
        if len(layout.series) > 1:
            kinds = ("integer" if pa.types.is_integer(first[at].type) else "text" for at in layout.series)
            names = (str(table.header[at]) or f"part {number}" for number, at in enumerate(layout.series, 1))
            self.name_parts = self.name_parts or dict(zip(names, kinds, strict=True))
        numbers = Numbers(table, options, decimal, self.notes)
        with prefetched(table.batches) as later:
            for batch in chain([first], later):
                self._add_batch(table, layout, numbers, batch)
        numbers.finish()
        self.spool.end_table()

    def _settled(self, table: Table, layout: Layout) -> Table:
        """Note the table's habits. If its file names the series, put that name into the header."""
        roles = {"series_column": layout.series} if layout.values else {}
        if not table.is_reshaped and layout.values:
            roles |= {
                "time_column": list(layout.time.parts.values()),
                "value_column": layout.values * bool(layout.series),
            }
        named = {role: [str(table.header[at]) for at in columns] for role, columns in roles.items()}
        for taken in named.get("value_column", ()):
            refuse_other_values(taken, self.options, table.where)
        self.notes.habits |= {role: names for role, names in named.items() if names and all(names)}
        self.are_named_by_header &= not layout.series and not table.is_reshaped
        self.are_named_by_rows |= bool(layout.series)
        self.are_blanks_absent &= table.is_reshaped or not layout.series
        headings = sorted(str(table.header[at]) for at in layout.values)
        if (
            layout.series
            or not table.file
            or (self.options.layout != FILE_PER_SERIES and headings != self.options.habit("headings"))
        ):
            return table
        self.notes.tell("Layout: a file for each series")
        self.notes.habits["headings"] = headings
        names = {
            at: joined([table.file, table.header[at]]) if len(headings) > 1 else table.file for at in layout.values
        }
        return replace(table, header=[names.get(at, name) for at, name in enumerate(table.header)])

    def _spool_of(self, covariate: str) -> Spool:
        return self.covariates.get(covariate) or self.covariates.setdefault(covariate, Spool())

    def _units_of(self, layer: str) -> UnitBook:
        usual = (self.options.habit("units") or {}).get(layer, [])
        return self._units.setdefault(layer, UnitBook(usual))

    def _add_batch(self, table: Table, layout: Layout, numbers: Numbers, batch: list[pa.Array]) -> None:
        times = layout.time.stamps(batch).dictionary_encode(null_encoding="encode")
        parts = _coded(batch, layout.series)
        if not (usable := self._usable_rows(table, layout, numbers, batch, times, _has_name(parts))).all():
            batch = [column.filter(usable) for column in batch]
            times, parts = layout.time.stamps(batch).dictionary_encode(), _coded(batch, layout.series)
        for at in layout.unnamed:
            if numbers.filled(batch[at]).any():
                raise TsarError(f"Column {at + 1} of {table.where} has values but no name. Name it, or remove it.")
        if len(times) == 0:
            return
        stamps = self.stamps.codes(times.dictionary).take(times.indices.to_numpy())
        if layout.series:
            series = self.names.codes_of_rows(parts)
        else:
            headings = [] if self.options.expected.is_plan else [table.header[at] for at in layout.values]
            series = self.names.codes(headings or [EVERY_SERIES])[:, None]

        def origin(layer: str, columns: list[int], places: list[int]) -> Origin:
            codes = series if layout.series else series[places]
            by_cell = partial(_spread, codes, (len(columns), len(times)))
            return Origin(partial(_cell_name, table, columns, times), by_cell, self._units_of(layer))

        if layout.values:
            records = _records(series, stamps, _parsed(layout.values, numbers, batch, partial(origin, VALUES)))
            if self.options.absent == "zero" and (table.is_reshaped or not layout.series):
                records = records[np.concatenate([is_filled(batch[at]) for at in layout.values])]
            self.spool.append(records)
        for name, at in layout.covariates.items():
            as_numbers = partial(numbers.parse, origin=origin(name, [at], [0]))
            values = self.categories.parse(name, batch[at], numbers.words, as_numbers)
            self._spool_of(name).append(_records(series, stamps, values))
        for name, at in layout.attributes.items() if layout.series and self.options.expected.reads_attributes else ():
            self.attributes.add(name, series, batch[at])
        if len(self.names) > 1_000_000 and self.stamps.count > 10_000:
            refuse_one_reading_each(len(self.names), self.spool.count)

    def _usable_rows(
        self,
        table: Table,
        layout: Layout,
        numbers: Numbers,
        batch: list[pa.Array],
        times: pa.DictionaryArray,
        named: Array,
    ) -> Array:
        """Mark the rows that have a time and a name. The others must be empty, remarks, totals or the header again."""
        distinct = times.dictionary
        plausible = distinct.is_valid()
        if is_text(distinct):
            has_format = self.options.time_format or self.options.habit("time_format")
            plausible = pc.match_substring_regex(distinct, r"\d" if has_format else Stamps.PLAUSIBLE)
            plausible = pc.and_not(plausible, pc.match_substring_regex(distinct, TOTAL_LABEL))
        timed = plausible.fill_null(False).to_numpy(zero_copy_only=False).take(times.indices.to_numpy())
        if (usable := timed & named).all():
            return usable
        rows, heading = np.flatnonzero(~usable), str(table.header[layout.time.first])
        has_values = np.any(
            [numbers.filled(batch[at].take(rows)) for at in (*layout.values, *layout.covariates.values())], axis=0
        )
        self.notes.count("Empty rows skipped", np.count_nonzero(~has_values & timed[rows]))
        if (has_values & timed[rows]).any():
            raise TsarError(
                f"{table.where} has rows without a series name. Fill in {table.header[layout.series[0]]!r}, or remove "
                "those rows."
            )
        rows, has_values = rows[~timed[rows]], has_values[~timed[rows]]
        labels = [str(label or "").strip() for label in batch[layout.time.first].take(rows).to_pylist()]
        names = batch[layout.series[0]].take(rows).to_pylist() if layout.series else labels
        for row, label, name, valued in zip(rows, labels, names, has_values, strict=True):
            _refuse_other_header(table, [column[row].as_py() for column in batch] if valued else [])
            is_summary = re.match(SUMMARY_ROW, label) or (not label and re.fullmatch(SUMMARY_ROW, str(name).strip()))
            is_heading = heading and label.startswith(heading)
            if valued and not (is_summary or is_total_label(label) or is_heading or is_footnote(batch, row)):
                raise TsarError(
                    f"{table.where} has a row with values, but {repr(label) if label else 'nothing'} for its time. "
                    f"Correct or remove it, or give the times' spelling with {option('time_format', '%d/%m/%Y')}."
                )
            self.notes.count(
                "Remarks, totals and repeated headers skipped" if label or valued else "Empty rows skipped"
            )
        return usable


def refuse_one_reading_each(series: int, readings: int) -> None:
    if readings < LEAST_READINGS * series:
        raise TsarError(
            f"Nearly every row names a new series: there are {series:,} in {readings:,} rows, and the limit is two for "
            f"every three rows. That column may number the readings. Name the one for the series with "
            f"{option('series_column', 'NAME')}."
        )


def _refuse_other_header(table: Table, row: list[object]) -> None:
    """Exports that were pasted below one another repeat their header, and may have changed it."""
    cells, header = ([str(cell or "").strip().casefold() for cell in each] for each in (row, table.header))
    is_header = 2 * len({*cells} & {*header} - {""}) >= len({*header}) > 1
    if is_header and any(cell and cell != heading for cell, heading in zip(cells, header, strict=True)):
        raise TsarError(
            f"{table.where} has a second header with other columns, or in another order: {listing(row)}. Give each "
            "table a file of its own."
        )


def _parsed(
    columns: list[int], numbers: Numbers, batch: list[pa.Array], origin: Callable[[list[int], list[int]], Origin]
) -> Array:
    """Columns of one type are parsed in one piece, since a wide table has many short ones."""
    values = np.empty((len(columns), len(batch[0])))
    for kind in {batch[at].type for at in columns}:
        places = [place for place, at in enumerate(columns) if batch[at].type == kind]
        alike = [columns[place] for place in places]
        text = pa.concat_arrays([batch[at] for at in alike]) if len(alike) > 1 else batch[alike[0]]
        values[places] = numbers.parse(text, origin(alike, places)).reshape(len(alike), -1)
    return values


def _spread(codes: Array, shape: tuple[int, int]) -> Array:
    return np.broadcast_to(codes, shape).ravel()


def _cell_name(table: Table, columns: list[int], times: pa.Array, cell: int) -> str:
    column = "a cell" if table.is_reshaped else f"column {table.header[columns[cell // len(times)]]!r}"
    return f"{column} at {times[cell % len(times)]}"


def _records(series: Array, stamps: Array, values: Array) -> Array:
    records = np.empty(np.broadcast_shapes(series.shape, values.shape), CELL)
    records["series"], records["stamp"], records["value"] = series, stamps, values
    return records.ravel()


def _coded(batch: list[pa.Array], columns: list[int]) -> list[pa.DictionaryArray]:
    return [batch[at].dictionary_encode(null_encoding="encode") for at in columns]


def _has_name(parts: list[pa.DictionaryArray]) -> Array:
    """As a rule a part has no blank among its few labels, which spares a look at the rows."""
    filled = [is_filled(each.dictionary) for each in parts]
    if not parts or any(each.all() for each in filled):
        return np.ones(1, bool)
    return np.any([marks.take(each.indices.to_numpy()) for marks, each in zip(filled, parts, strict=True)], axis=0)
