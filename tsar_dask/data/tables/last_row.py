"""A text file that ends without a line break, and so may have been cut off in its last row."""

import csv
import re

from tsar_dask.data.evidence import Interpretation, named, settle
from tsar_dask.data.notes import Notes
from tsar_dask.data.tables.dates import DATE_LIKE
from tsar_dask.data.tables.footnotes import LABEL, is_amount

LOOK_BACK_BYTES = 1 << 18
LEAST_FOR_SIZES, LEAST_FOR_DECIMALS = 5, 10  # earlier cells, from which their digits are a habit
NUMBER = r"[+-]?(\d*)(?:[.,](\d*))?"


def without_cut_cell(block: bytes, delimiter: str, width: int, where: str, notes: Notes) -> bytes:
    """Drop what there is of a cell that the file's end has cut. All blocks but the last end with a line break."""
    if block.endswith((b"\n", b"\r")):
        return block
    start = max(block.rfind(b"\n"), block.rfind(b"\r")) + 1
    line = block[start:].decode()
    lines_before = block[max(start - LOOK_BACK_BYTES, 0) : start].decode(errors="ignore").splitlines()
    *earlier, last = csv.reader([*lines_before[start > LOOK_BACK_BYTES :], line], delimiter=delimiter)
    is_name_begun = _begins_a_name(last, earlier)
    if len(last) < 2 and not line[:1].isdigit() and not is_name_begun:  # a remark
        return block
    if len(last) == 2 < width and re.match(LABEL, last[0]):  # a footnote
        return block
    is_in_quotes = line.count('"') % 2 == 1 and block.count(b'"') % 2 == 1
    shortest = min((len(row) for row in earlier if len(row) > 1), default=width)
    if is_in_quotes:
        meant: str | None = "cut"
    elif line.endswith('"'):
        meant = "whole"
    elif len(last) < shortest:
        meant = _end_of_short_row(last, earlier)
    else:
        meant = None if is_name_begun or _is_too_short(last, earlier) else "whole"
    if meant == "cut":
        notes.count("Last rows that were cut off, whose unfinished cells were read as gaps")
        kept = line[: line.rfind('"')] if is_in_quotes else line[: line.rfind(delimiter) + 1]
        # Without a number, the row may have been cut within its name.
        return block[:start] + (kept.encode() + b"\n" if any(map(is_amount, last[1:-1])) else b"")
    settle(
        f"The last cell of {where}, {last[-1]!r}, looks unfinished, and has no line break after it. It",
        [
            Interpretation("whole", meaning="a whole cell", cure="a line break at the file's end"),
            Interpretation("cut", meaning="one that was cut off", cure="a new export or copy of the file"),
        ],
        named(meant),
    )
    return block


def _above(last: list[str], earlier: list[list[str]]) -> list[str]:
    """Return the filled cells above the last one."""
    return [cell for row in earlier if len(row) >= len(last) and (cell := row[len(last) - 1].strip())]


def _begins_a_name(last: list[str], earlier: list[list[str]]) -> bool:
    cell, above = last[-1].strip(), _above(last, earlier)
    return bool(re.match(r"[^\W\d]", cell)) and cell not in above and any(each.startswith(cell) for each in above)


def _end_of_short_row(last: list[str], earlier: list[list[str]]) -> str | None:
    """Some exports leave out the empty cells at a row's end. Then its last number is as long as those above it."""
    cell, at = last[-1].strip(), len(last) - 1
    above = _above(last, earlier)
    if not at or not is_amount(cell):
        return None if at and cell in above else "cut"
    return "whole" if above and len(cell) >= max(map(len, above)) else None


def _is_too_short(last: list[str], earlier: list[list[str]]) -> bool:
    """Compare the last number's digits with those above it, of its own series where the rows name one."""
    if not last[-1].strip() or last[-1].strip() == "0" or not (number := re.fullmatch(NUMBER, last[-1].strip())):
        return False
    names = [at for at, cell in enumerate(last) if re.search(r"[^\W\d]", cell) and not re.match(DATE_LIKE, cell)]
    rows = (row for row in earlier if len(row) == len(last) and all(row[at] == last[at] for at in names))
    cells = [row[-1] for row in rows]
    if not cells and last[-1].strip() not in _above(last, earlier):  # the series may have a column for each date
        cells = last[:-1]
    above = [found for cell in cells if (found := re.fullmatch(NUMBER, cell.strip())) and found[1]]
    decimals = {len(each[2] or "") for each in above}
    if len(above) >= LEAST_FOR_DECIMALS and len(decimals) == 1 and len(number[2] or "") < max(decimals):
        return True
    if len(above) < LEAST_FOR_SIZES or number[2]:
        return False
    # A cut takes a whole digit, so what is left lies far below the others.
    return 3 * int(number[1] or 0) < min(int(each[1]) for each in above)
