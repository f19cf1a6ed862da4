"""A footer that a blank line, the shortness of its rows or a caption sets apart from the table."""

import re
from collections.abc import Sequence
from functools import cached_property

from tsar_dask.data.evidence import Interpretation, named, settle
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.tables.dates import DATE_LIKE
from tsar_dask.data.tables.footnotes import LABEL, OPENING, is_amount, note_footnotes
from tsar_dask.data.tables.header import date_columns, filled_cells
from tsar_dask.data.tables.numbers import gap_words

TAIL_ROWS = 64
Cells = dict[int, str]  # the filled ones of a row, by their column


def footer_start(rows: Sequence[Sequence[str]], width: int, where: str, options: ReadOptions, notes: Notes) -> int:
    """Return how many of a table's `rows` come before its footer."""
    last = range(len(rows))[-TAIL_ROWS:]
    tail = {at: cells for at in last if (cells := filled_cells(rows[at]))}
    blanks, short = [at for at in last if at not in tail], [at for at in tail if len(rows[at]) < width]
    for start in sorted({*blanks, *short[:1], *_captioned_rows(tail)}):
        above, below = [tail[at] for at in tail if at < start], [tail[at] for at in tail if at >= start]
        if above and _Body(above, width, options).ends_before(below, start in blanks, where):
            note_footnotes(list(map(_label, below)), notes)
            return start
    return len(rows)


def _captioned_rows(tail: dict[int, Cells]) -> list[int]:
    """Unless most rows have a date, a caption may be the name of a series."""
    found = [at for at, cells in tail.items() if len(cells) <= 3 and re.match(OPENING, _label(cells))]
    others = [cells for at, cells in tail.items() if at not in found]
    return found if found and 2 * sum(bool(date_columns(cells)) for cells in others) > len(others) else []


class _Body:
    """The last rows of the table itself."""

    def __init__(self, rows: list[Cells], width: int, options: ReadOptions) -> None:
        self.rows, self.width, self.options = rows, width, options

    def ends_before(self, below: list[Cells], is_spaced: bool, where: str) -> bool:
        others = [cells for cells in below if not _dates_the_export(cells, is_spaced)]
        # A lone cell may be a series without readings, so only its wording can tell.
        if others == below and all(len(cells) == 1 for cells in below):
            return False
        if len({*map(_label, below)}) < len(below) or any(map(self._might_hold, others)):
            return False
        doubtful = list(filter(self._has_reading, below))
        if len(below[0]) > 1 and below[0] not in doubtful:  # since no table goes on after a line of its footer
            return True
        return all(self._is_footnote(cells, is_spaced, where) for cells in doubtful)

    def _is_footnote(self, cells: Cells, is_spaced: bool, where: str) -> bool:
        label = _label(cells)
        is_caption = re.match(LABEL, label)
        # "Records" is told later, by the count of all rows. In a table of few dates, any row looks like this one.
        is_left_to_table = not self._dates and (is_caption or max(cells) >= self.width - 2)
        meant = settle(
            f"The row {label!r} of {where}",
            [
                Interpretation("series", meaning="a series with one reading", cure="that row further up"),
                Interpretation(
                    "footnote", meaning="a footnote", cure="a colon after its label, or the file without it"
                ),
            ],
            named("footnote" if is_caption and (is_spaced or not label.isalpha()) else None),
            named("series" if is_left_to_table else None),
        )
        return meant.name == "footnote"

    def _might_hold(self, cells: Cells) -> bool:
        label = _label(cells)
        if not re.search(r"[^\W\d]", label) or re.match(DATE_LIKE, label):
            return True
        if any(label in row.values() for row in self.rows) or label in self.options.expected.names():
            return True
        if dates := self._dates & date_columns(cells):
            # A caption with a date and a time of day fills a whole row of a long table.
            if len(cells) == 3 and re.match(LABEL, label):
                return any(row.get(at) == cells[at] for row in self.rows for at in dates)
            return len(cells) >= min(3, self.width)
        if not (readings := self._readings(cells)):
            return False
        # A footer's number stands beside its label, or under the first date.
        farthest = min(cells) + 1 if self._dates else min(self._numbers, default=0)
        return len(cells) > 2 or max(readings) > farthest or bool(re.search(r"\d", label))

    def _has_reading(self, cells: Cells) -> bool:
        """A number is none in a column of names, nor without a date where the rows have dates."""
        names = {at for row in self.rows for at in row} - self._numbers
        return self._dates <= date_columns(cells) and bool(self._readings(cells).keys() - names)

    def _readings(self, cells: Cells) -> Cells:
        gaps, first = gap_words(self.options), min(cells)
        return {at: cell for at, cell in cells.items() if at > first and (is_amount(cell) or cell.lower() in gaps)}

    @cached_property
    def _dates(self) -> set[int]:
        return set.intersection(*map(date_columns, self.rows[-2:]))

    @cached_property
    def _numbers(self) -> set[int]:
        return {at for cells in self.rows for at in self._readings(cells)}


def _dates_the_export(cells: Cells, is_spaced: bool) -> bool:
    """Such a date stands alone after a blank line, or beside words such as "Page 1"."""
    dates = date_columns(cells)
    words = [cell for at, cell in cells.items() if at not in dates]
    return len(dates) == 1 and (all(re.match(OPENING, cell) for cell in words) if words else is_spaced)


def _label(cells: Cells) -> str:
    return next(iter(cells.values()))
