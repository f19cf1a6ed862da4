"""A footer that a blank line, or the shortness of its rows, sets apart from the table."""

import csv
import re
from collections.abc import Sequence
from functools import cached_property

from tsar_dask.data.evidence import Interpretation, settle
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.tables.dates import DATE_LIKE
from tsar_dask.data.tables.footnotes import LABEL, is_amount, note_footnotes
from tsar_dask.data.tables.header import date_columns, filled_cells
from tsar_dask.data.tables.numbers import gap_words

TAIL_ROWS, TAIL_BYTES = 64, 1 << 18
FURTHER_DIGITS = 3  # by which a number such as 20240502 exceeds all readings
DECIMALS = r"[.,](\d\d?|\d{4,})$"  # three digits may be thousands
Cells = dict[int, str]  # the filled ones of a row, by their column


def without_footer(block: bytes, delimiter: str, width: int, where: str, options: ReadOptions, notes: Notes) -> bytes:
    """`block` is the end of a text file."""
    lines = block[-TAIL_BYTES:].splitlines(keepends=True)[len(block) > TAIL_BYTES :][-TAIL_ROWS:]
    reader = csv.reader((line.decode() for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], [0]
    for row in reader:
        rows.append(row)
        ends.append(reader.line_num)
    is_unfinished = rows and not block.endswith((b"\n", b"\r")) and all(map(filled_cells, rows[-2:]))
    if is_unfinished and not re.match(LABEL, rows[-1][0]):
        rows[-1] += [""] * (width - len(rows[-1]))  # it may be short because it was cut off
    footer = lines[ends[footer_start(rows, width, where, options, notes)] :]
    return block[: len(block) - sum(map(len, footer))]


def footer_start(rows: Sequence[Sequence[str]], width: int, where: str, options: ReadOptions, notes: Notes) -> int:
    """Return how many of a table's `rows` come before its footer."""
    last = range(len(rows))[-TAIL_ROWS:]
    tail = {at: cells for at in last if (cells := filled_cells(rows[at]))}
    blanks, short = [at for at in last if at not in tail], [at for at in tail if len(rows[at]) < width]
    for start in sorted([*blanks, *short[:1]]):
        above, below = [tail[at] for at in tail if at < start], [tail[at] for at in tail if at >= start]
        if above and _Body(above, width, options).ends_before(below, start in blanks, where):
            note_footnotes(list(map(_label, below)), notes)
            return start
    return len(rows)


class _Body:
    """The last rows of the table itself."""

    def __init__(self, rows: list[Cells], width: int, options: ReadOptions) -> None:
        self.rows, self.width, self.options = rows, width, options

    def ends_before(self, below: list[Cells], is_spaced: bool, where: str) -> bool:
        # A lone cell may be a series without readings, so only its wording can tell.
        if all(len(cells) == 1 for cells in below) or len({*map(_label, below)}) < len(below):
            return False
        if any(map(self._might_hold, below)):
            return False
        doubtful = list(filter(self._has_reading, below))
        if len(below[0]) > 1 and below[0] not in doubtful:  # since no table goes on after a line of its footer
            return True
        for cells in doubtful:
            (_, label), (at, number) = cells.items()
            is_caption = bool(re.match(LABEL, label))
            if (is_caption and (is_spaced or not label.isalpha())) or self._is_far_too_large(number):
                continue
            # "Records" is told by the count of all rows. In a table of few dates, any row looks like this one.
            if is_caption or at >= self.width - 2:
                return False
            _refuse(label, where)
        return True

    def _might_hold(self, cells: Cells) -> bool:
        label = _label(cells)
        if not re.search(r"[^\W\d]", label) or re.match(DATE_LIKE, label):
            return True
        if any(label in row.values() for row in self.rows) or label in self.options.expected.names():
            return True
        if self._dates & date_columns(cells):
            return len(cells) >= min(3, self.width)
        if not (readings := self._readings(cells)):
            return False
        # A footer's number stands beside its label, or under the first date.
        farthest = min(cells) + 1 if self._dates else min(self._numbers, default=0)
        return len(cells) > 2 or max(readings) > farthest or bool(re.search(r"\d", label))

    def _has_reading(self, cells: Cells) -> bool:
        """A number is none in a column of names, nor without a date where the rows have dates."""
        names = {at for row in self.rows for at in row} - self._numbers
        return not self._dates and bool(self._readings(cells).keys() - names)

    def _is_far_too_large(self, number: str) -> bool:
        lengths = [len(re.sub(DECIMALS, "", cell)) for row in self.rows for cell in self._readings(row).values()]
        return number.isdigit() and len(number) >= max(lengths, default=len(number)) + FURTHER_DIGITS

    def _readings(self, cells: Cells) -> Cells:
        gaps, first = gap_words(self.options), min(cells)
        return {at: cell for at, cell in cells.items() if at > first and (is_amount(cell) or cell.lower() in gaps)}

    @cached_property
    def _dates(self) -> set[int]:
        return set.intersection(*map(date_columns, self.rows[-2:]))

    @cached_property
    def _numbers(self) -> set[int]:
        return {at for cells in self.rows for at in self._readings(cells)}


def _label(cells: Cells) -> str:
    return next(iter(cells.values()))


def _refuse(label: str, where: str) -> None:
    settle(
        f"The row {label!r} of {where}",
        [
            Interpretation("series", meaning="a series with one reading", cure="that row further up, among the others"),
            Interpretation("footnote", meaning="a footnote", cure="a colon after its label, or the file without it"),
        ],
    )
