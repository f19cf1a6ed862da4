"""A footer that a blank line, or the shortness of its rows, sets apart from the table."""

import csv
import re
from collections.abc import Sequence

from tsar_dask.data.evidence import Interpretation, named, settle
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.tables.dates import DATE_LIKE
from tsar_dask.data.tables.footnotes import LABEL, is_amount, note_footnotes
from tsar_dask.data.tables.header import date_columns, filled_cells
from tsar_dask.data.tables.numbers import gap_words

TAIL_ROWS, TAIL_BYTES = 64, 1 << 18
LEAST_SIGNS = 2  # of a footer, in a row that may hold a reading
Cells = dict[int, str]  # the filled ones of a row, by their column


def without_footer(block: bytes, delimiter: str, width: int, where: str, options: ReadOptions, notes: Notes) -> bytes:
    """`block` is the end of a text file."""
    lines = block[-TAIL_BYTES:].splitlines(keepends=True)[len(block) > TAIL_BYTES :][-TAIL_ROWS:]
    reader = csv.reader((line.decode() for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], [0]
    for row in reader:
        rows.append(row)
        ends.append(reader.line_num)
    if rows and not block.endswith((b"\n", b"\r")) and all(map(filled_cells, rows[-2:])):
        rows[-1] += [""] * (width - len(rows[-1]))  # it may be short because it was cut off
    footer = lines[ends[footer_start(rows, width, where, options, notes)] :]
    return block[: len(block) - sum(map(len, footer))]


def footer_start(rows: Sequence[Sequence[str]], width: int, where: str, options: ReadOptions, notes: Notes) -> int:
    """Return how many of a table's `rows` come before its footer."""
    last = range(len(rows))[-TAIL_ROWS:]
    tail = {at: cells for at in last if (cells := filled_cells(rows[at]))}
    blanks, short = [at for at in last if at not in tail], [at for at in tail if len(rows[at]) < width]
    for start in sorted([*blanks, *short[:1]]):
        above, below = [tail[at] for at in tail if at < start], [at for at in tail if at >= start]
        # A lone cell may be a series without readings, so only its wording can tell.
        if not above or all(len(tail[at]) == 1 for at in below):
            continue
        body = _Body(above, width, options)
        if any(body.might_hold(tail[at]) for at in below):
            continue
        doubtful = {at: _label(tail[at]) for at in below if body.has_lone_reading(tail[at])}
        if start not in blanks and any(label.isalpha() and re.match(LABEL, label) for label in doubtful.values()):
            continue  # "Records" may name a series. The count of all rows will tell
        follows_a_fact = len(tail[below[0]]) > 1 and below[0] not in doubtful
        for at, label in doubtful.items():
            is_short = at in short and short[0] >= start
            _refuse_unless_footnote(label, [start in blanks, is_short, follows_a_fact], where)
        note_footnotes([_label(tail[at]) for at in below], notes)
        return start
    return len(rows)


class _Body:
    """The last rows of the table itself."""

    def __init__(self, rows: list[Cells], width: int, options: ReadOptions) -> None:
        self.width, self.gaps, self.known_names = width, gap_words(options), options.expected.names
        self.cells = {cell for cells in rows for cell in cells.values()}
        self.dates = set.intersection(*map(date_columns, rows[-2:]))
        self.numbers = {at for cells in rows for at in self._readings(cells)}

    def might_hold(self, cells: Cells) -> bool:
        label = _label(cells)
        is_word = re.search(r"[^\W\d]", label) and not re.match(DATE_LIKE, label)
        if not is_word or label in self.cells or label in self.known_names():
            return True
        if self.dates & date_columns(cells):
            return len(cells) >= min(3, self.width)
        if not (readings := self._readings(cells)):
            return False
        is_far_from_full = bool(self.dates) or max(readings) < self.width - 2
        return len(cells) > 2 or bool(re.search(r"\d", label)) or not is_far_from_full

    def has_lone_reading(self, cells: Cells) -> bool:
        """Where the rows have dates, a number without one is no reading."""
        return not self.dates and bool(self.numbers & self._readings(cells))

    def _readings(self, cells: Cells) -> set[int]:
        return {at for at, cell in cells.items() if at > min(cells) and (is_amount(cell) or cell.lower() in self.gaps)}


def _label(cells: Cells) -> str:
    return next(iter(cells.values()))


def _refuse_unless_footnote(label: str, signs: list[bool], where: str) -> None:
    series_cure = "a row like the others, with no blank line above it and a separator for each empty cell"
    settle(
        f"The row {label!r} of {where}",
        [
            Interpretation("series", meaning="a series with one reading", cure=series_cure),
            Interpretation("footnote", meaning="a footnote", cure="the file without that row"),
        ],
        named("footnote" if sum(signs) + bool(re.match(LABEL, label)) >= LEAST_SIGNS else None),
    )
