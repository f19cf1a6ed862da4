"""Numbers in text. The decimal mark is decided once for a whole table."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.core.arrays import Array
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.panel import as_floats
from tsar_dask.data.tables.table import Table, is_text
from tsar_dask.errors import TsarError

MISSING_WORDS = (
    *("", "-", "--", "---", "–", "—", ".", "..", "...", "?", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "nat"),
    *("null", "(null)", "\\n", "none", "nil", "missing", "no data", "nd", "n/d", "n/e", "#n/a", "#na", "#nv", "#null!"),
    *("#value!", "#div/0!", "#num!", "#ref!"),
)
SKIP_IT = '--skip-column NAME (in Python, read={"skip_columns": ["NAME"]})'


class OtherDecimal(Exception):
    """A table turned out to use this decimal mark after some of it was read with the other."""


def _spelling(decimal: str) -> str:
    grouping = "," if decimal == "." else "."
    whole = rf"[1-9]\d{{0,2}}([{grouping}]\d\d\d?)*[{grouping}]\d\d\d|\d+"
    return rf"^[+-]?((({whole})([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?|inf|infinity)$"


class Numbers:
    """Parses the value columns of one table."""

    def __init__(self, table: Table, options: ReadOptions, decimal: str | None, notes: Notes) -> None:
        self.table, self.notes, self.sentinels = table, notes, options.sentinels
        self.words = pa.array([*MISSING_WORDS, *(str(word).strip().lower() for word in options.missing)])
        is_as_usual = table.delimiter is not None and table.delimiter == options.habit("delimiter")
        self.is_habit = decimal is None and is_as_usual and bool(options.habit("decimal"))
        self.decimal = options.habit("decimal") if self.is_habit else decimal
        self.assumed_point = False
        self.doubtful: str | None = None

    def parse(self, column: pa.Array, describe: Callable[[int], str]) -> Array:
        """Return floats with NaN for gaps. `describe` says where a cell stands, for an error."""
        if is_text(column):
            column = self._from_text(column, describe)
        elif pa.types.is_temporal(column.type) or pa.types.is_nested(column.type):
            raise TsarError(
                f"{self.table.where} has {column.type} values in {describe(0)}, where numbers belong. Leave that "
                f"column out with {SKIP_IT}."
            )
        elif column.type != pa.float32():
            column = column.cast(pa.float64(), safe=False)
        return as_floats(column.to_numpy(zero_copy_only=False), self.sentinels)

    def filled(self, column: pa.Array) -> Array:
        """Mark the cells that are not gaps."""
        if not is_text(column):
            return ~column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        is_gap = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(column.fill_null(""))), self.words)
        return ~is_gap.to_numpy(zero_copy_only=False)

    def finish(self) -> None:
        if self.decimal is None and self.doubtful:
            raise TsarError(
                f"{self.table.where} has numbers like {self.doubtful!r}, and nothing tells decimals from thousands. "
                f"Name the decimal mark with {option('decimal', ',')}."
            )
        if self.decimal == ",":
            self.notes.tell("Decimal mark: comma")
        if self.decimal and self.table.delimiter:
            self.notes.habits["decimal"] = self.decimal

    def _from_text(self, text: pa.Array, describe: Callable[[int], str]) -> pa.Array:
        if self.decimal == "." or (self.decimal is None and "." in self.table.plain_marks):
            try:
                # A failed cast is slow, so a few cells go first.
                text[:256].cast(pa.float64())
                numbers = text.cast(pa.float64())
                self.assumed_point = True
                return numbers
            except pa.ArrowInvalid:
                pass
        encoded = text.dictionary_encode()
        cells = pc.utf8_lower(pc.utf8_trim(pc.utf8_trim_whitespace(encoded.dictionary), '"'))
        cells = pc.if_else(pc.is_in(cells, self.words), None, pc.replace_substring(cells, "−", "-"))
        cells = pc.replace_substring_regex(cells, r"[ '’\x{a0}\x{202f}\x{2009}](\d\d\d)", r"\1")
        fits = {mark: pc.match_substring_regex(cells, _spelling(mark)).fill_null(True) for mark in ".,"}
        fits = {mark: fit.to_numpy(zero_copy_only=False) for mark, fit in fits.items()}
        decimal = self.decimal or self._weigh(cells, fits)
        if not fits[decimal].all():
            if self.is_habit and fits[other := ",."[decimal == ","]].all():
                raise OtherDecimal(other)
            wrong = encoded.dictionary[int(np.argmin(fits[decimal]))]
            raise TsarError(
                f"{self.table.where} has the text {wrong.as_py()!r} in {describe(text.index(wrong).as_py())}, where a "
                f"number belongs (with {decimal!r} as the decimal mark). Correct it; if it marks a gap, use "
                f"{option('missing', 'TEXT')}; if the column names series, use {option('series_column', 'NAME')}; "
                f"to leave it out, use {SKIP_IT}."
            )
        cells = pc.replace_substring(pc.replace_substring(cells, "," if decimal == "." else ".", ""), decimal, ".")
        return pc.utf8_ltrim(cells, "+").cast(pa.float64()).take(encoded.indices)

    def _weigh(self, cells: pa.Array, fits: dict[str, Array]) -> str:
        """Settle the mark if some cells can be read in only one way; until then, go on with the point."""
        points, commas = (fits["."] & ~fits[","]).sum(), (fits[","] & ~fits["."]).sum()
        if points or commas:
            self.decimal = "." if points >= commas else ","
            if self.decimal == "," and self.assumed_point:
                raise OtherDecimal(",")
            return self.decimal
        for mark in ".,":
            marked = cells.filter(pc.match_substring(cells, mark))
            self.assumed_point |= len(marked) > 0
            if len(marked) and mark not in self.table.plain_marks:
                self.doubtful = marked[0].as_py()
        return "."
