"""Numbers in text. The decimal mark is decided once for a whole table."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.core.arrays import Array
from tsar_dask.data.evidence import Interpretation, named, settle
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.panel import as_floats
from tsar_dask.data.tables.table import Table, is_text
from tsar_dask.data.tables.units import CURRENCY, UnitBook, split_units
from tsar_dask.errors import TsarError

MISSING_WORDS = (
    *("", "-", "--", "---", "–", "—", ".", "..", "...", "?", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "nat"),
    *("null", "(null)", "\\n", "none", "nil", "missing", "no data", "nd", "n/d", "n/e", "#n/a", "#na", "#nv", "#null!"),
    *("#value!", "#div/0!", "#num!", "#ref!"),
)
SKIP_IT = '--skip-column NAME (in Python, read={"skip_columns": ["NAME"]})'
OTHER_MARK = {".": ",", ",": "."}
FIRST_CELLS, HUNDREDS = 256, 100


class OtherDecimal(Exception):
    """A table turned out to use this decimal mark after some of it was read with the other."""


class Origin(NamedTuple):
    """Where some cells come from."""

    describe: Callable[[int], str]  # one of them, for an error
    series: Callable[[], Array]  # the code of each one's series
    units: UnitBook


def gap_words(options: ReadOptions) -> list[str]:
    """Return the cells, in lower case, that stand for no reading."""
    return [*MISSING_WORDS, *(str(word).strip().lower() for word in options.missing)]


def _spelling(decimal: str) -> str:
    grouping = OTHER_MARK[decimal]
    whole = rf"[1-9]\d{{0,2}}([{grouping}]\d\d\d?)*[{grouping}]\d\d\d|\d+"
    return rf"^[+-]?((({whole})([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?|inf|infinity)$"


class Numbers:
    """Parses the value columns of one table. Until a cell shows the decimal mark, it goes on with the point."""

    def __init__(self, table: Table, options: ReadOptions, decimal: str | None, notes: Notes) -> None:
        self.table, self.options, self.notes, self.decimal = table, options, notes, decimal
        self.words = pa.array(gap_words(options))
        self._unclear: dict[str, str] = {}  # a cell such as 1.234, by its mark
        self._by_sizes: set[str | None] = set()  # the decimal marks that the series point to; None for neither

    def parse(self, column: pa.Array, origin: Origin) -> Array:
        """Return floats with NaN for gaps."""
        if is_text(column):
            column = self._from_text(column, origin)
        elif pa.types.is_temporal(column.type) or pa.types.is_nested(column.type):
            raise TsarError(
                f"{self.table.where} has {column.type} values in {origin.describe(0)}, where numbers belong. Leave "
                f"that column out with {SKIP_IT}."
            )
        elif column.type != pa.float32():
            column = column.cast(pa.float64(), safe=False)
        return as_floats(column.to_numpy(zero_copy_only=False), self.options.sentinels)

    def filled(self, column: pa.Array) -> Array:
        """Mark the cells that are not gaps."""
        if not is_text(column):
            return ~column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        is_gap = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(column.fill_null(""))), self.words)
        return ~is_gap.to_numpy(zero_copy_only=False)

    def finish(self) -> None:
        if self.decimal is None and self._unclear:
            self._settle(self._weighed())
        if self.decimal == ",":
            self.notes.tell("Decimal mark: comma")
        if self.table.delimiter and self.decimal:
            self.notes.habits["decimal"] = self.decimal
        elif self.table.delimiter:
            self.notes.habits["whole_numbers"] = True

    def _weighed(self) -> str:
        """Choose the decimal mark of a table in which each mark has three digits after it."""
        mark, example = next(iter(self._unclear.items()))
        is_as_usual = self.table.delimiter is not None and self.table.delimiter == self.options.habit("delimiter")
        by_sizes = self._by_sizes - {None}
        # A store that has only had whole numbers may be meeting its first thousand.
        had_whole_numbers = self.options.habit("whole_numbers") and not self.options.habit("decimal")
        is_plain = {*self._unclear} <= {*self.table.plain_marks} and not (had_whole_numbers and mark == ".")
        return settle(
            f"Numbers like {example!r} in {self.table.where}",
            [
                Interpretation(mark, meaning="decimals", cure=option("decimal", mark)),
                Interpretation(OTHER_MARK[mark], meaning="thousands", cure=option("decimal", OTHER_MARK[mark])),
            ],
            named(*by_sizes),
            named(self.options.habit("decimal") if is_as_usual else None),
            named(OTHER_MARK[mark] if had_whole_numbers and (self.options.habit("size") or 0) >= HUNDREDS else None),
            named("." if is_plain and not self._by_sizes else None),
        ).name

    def _settle(self, decimal: str) -> None:
        self.decimal = decimal
        if decimal == "," and self._unclear:
            raise OtherDecimal(decimal)

    def _from_text(self, text: pa.Array, origin: Origin) -> pa.Array:
        if not origin.units.units and (numbers := self._from_plain_text(text)) is not None:
            return numbers
        encoded = text.dictionary_encode()
        cells, units = self._tidied(encoded.dictionary)
        fits = {mark: pc.match_substring_regex(cells, _spelling(mark)).fill_null(True) for mark in ".,"}
        fits = {mark: fit.to_numpy(zero_copy_only=False) for mark, fit in fits.items()}
        points, commas = (fits["."] & ~fits[","]).sum(), (fits[","] & ~fits["."]).sum()
        if self.decimal is None and (points or commas):
            self._settle("." if points >= commas else ",")
        decimal = self.decimal or "."
        if not fits[decimal].all():
            wrong = encoded.dictionary[int(np.argmin(fits[decimal]))]
            raise TsarError(
                f"{self.table.where} has the text {wrong.as_py()!r} in {origin.describe(text.index(wrong).as_py())}, "
                f"where a number belongs (with {decimal!r} as the decimal mark). Correct it; if it marks a gap, use "
                f"{option('missing', 'TEXT')}; if the column names series, use {option('series_column', 'NAME')}; "
                f"to leave it out, use {SKIP_IT}."
            )
        numbers = _read_with(cells, decimal)
        if origin.units.units or pc.any(pc.not_equal(units, "")).as_py():
            telling = _telling_units(units, numbers, self.options.sentinels)
            origin.units.add(origin.series(), telling.take(encoded.indices), self.table.where)
        if self.decimal is None:
            self._compare_sizes(cells, encoded.indices, origin)
        return numbers.take(encoded.indices)

    def _from_plain_text(self, text: pa.Array) -> pa.Array | None:
        """Take the quick way for cells that Arrow reads, if a point among them cannot stand for thousands."""
        if self.decimal == ",":
            return None
        try:
            # A failed cast is slow, so a few cells go first.
            text[:FIRST_CELLS].cast(pa.float64())
            numbers = text.cast(pa.float64())
        except pa.ArrowInvalid:
            return None
        if self.decimal is None and b"." in (text.buffers()[2] or pa.py_buffer(b"")).to_pybytes():
            if not any(
                pc.all(pc.match_substring_regex(some, _spelling(","))).as_py() is False
                for some in (text[:FIRST_CELLS], text)
            ):
                return None
            self.decimal = "."
        return numbers

    def _tidied(self, cells: pa.Array) -> tuple[pa.Array, pa.Array]:
        """Return the numbers alone, null for a gap, and their units."""
        cells = pc.utf8_lower(pc.utf8_trim(pc.utf8_trim_whitespace(cells), '"'))
        cells = pc.if_else(pc.is_in(cells, self.words), None, pc.replace_substring(cells, "−", "-"))
        units = pa.repeat("", len(cells))
        if pc.any(pc.match_substring_regex(cells, r"[^\d.,+\- ]|\d-$")).as_py():
            cells, units = split_units(cells)
        return pc.replace_substring_regex(cells, r"[ '’\x{a0}\x{202f}\x{2009}](\d\d\d)", r"\1"), units

    def _compare_sizes(self, cells: pa.Array, places: pa.Array, origin: Origin) -> None:
        """Within one series, 1.081 beside 904 and 977 is over a thousand, and beside 1 and 2 it is not."""
        for mark in ".,":
            is_marked = pc.match_substring(cells, mark)
            if not pc.any(is_marked).as_py():
                continue
            self._unclear.setdefault(mark, cells.filter(is_marked)[0].as_py())
            sizes = as_floats(_read_with(cells, mark).take(places).to_numpy(False), self.options.sentinels)
            table = pd.DataFrame({"series": origin.series(), "size": sizes, "is_marked": is_marked.take(places)})
            table = table[table["size"] > 0].astype({"is_marked": bool})
            marked = table[table["is_marked"]].groupby("series")["size"].median()
            plain = table[~table["is_marked"]].groupby("series")["size"].agg(["median", "max", "nunique"])
            both = plain.join(marked, how="inner")
            is_decimal = (both["median"] < 10 * both["size"]) | (both["max"] >= 1000)
            # One plain number alone may be a mark for a gap, such as 999.
            is_thousands = ~is_decimal & (both["median"] > 30 * both["size"]) & (both["nunique"] > 1)
            verdicts = {mark: is_decimal, OTHER_MARK[mark]: is_thousands, None: ~is_decimal & ~is_thousands}
            self._by_sizes |= {verdict for verdict, series in verdicts.items() if series.any()}


def _read_with(cells: pa.Array, decimal: str) -> pa.Array:
    cells = pc.replace_substring(pc.replace_substring(cells, OTHER_MARK[decimal], ""), decimal, ".")
    return pc.utf8_ltrim(cells, "+").cast(pa.float64())


def _telling_units(units: pa.Array, numbers: pa.Array, sentinels: list[float]) -> pa.Array:
    """Gaps and zeros fit any unit, and a currency is often left out."""
    values = as_floats(numbers.to_numpy(zero_copy_only=False), sentinels)
    fits_any = np.isnan(values) | (values == 0)
    if pc.all(pc.match_substring_regex(units, f"^{CURRENCY}?$")).as_py():
        fits_any |= pc.equal(units, "").to_numpy(zero_copy_only=False)
    return pc.if_else(fits_any, None, units)
