"""The end of a text file: its footer, or a last row without a line break, which may have been cut off."""

import re

from tsar_dask.data.evidence import Interpretation, named, settle
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.tables.dates import DATE_LIKE
from tsar_dask.data.tables.footers import TAIL_ROWS, footer_start
from tsar_dask.data.tables.footnotes import LABEL, is_amount
from tsar_dask.data.tables.header import filled_cells
from tsar_dask.data.tables.table import split_lines

TAIL_BYTES = 1 << 18
LEAST_FOR_SIZES, LEAST_FOR_DECIMALS = 5, 10  # earlier cells, from which their digits are a habit
NUMBER = r"[+-]?(\d*)(?:[.,](\d*))?"


def with_clean_end(block: bytes, delimiter: str, width: int, where: str, options: ReadOptions, notes: Notes) -> bytes:
    """`block` is the file's last."""
    whole = max(block.rfind(b"\n"), block.rfind(b"\r")) + 1
    lines = block[max(whole - TAIL_BYTES, 0) :].splitlines(keepends=True)[whole > TAIL_BYTES :]
    lines = lines if block[whole:] else lines[-TAIL_ROWS:]
    rows, ends = split_lines([line.decode() for line in lines], delimiter)
    may_be_cut = block[whole:] and not _ends_in_remark(rows, width)
    # A cut would explain a short row, so only a blank line can set it apart.
    padded = [*rows[:-1], rows[-1] + [""] * width] if may_be_cut and all(map(filled_cells, rows[-2:])) else rows
    if footer := b"".join(lines[ends[footer_start(padded, width, where, options, notes)] :]):
        return block.removesuffix(footer)
    is_in_quotes = _ends_in_quotes(block, whole, delimiter)
    if may_be_cut and _is_cut(rows, is_in_quotes, block.endswith(b'"'), width, where):
        notes.count("Last rows that were cut off, whose unfinished cells were read as gaps")
        mark = b'"' if is_in_quotes else delimiter.encode()
        # Without a number, the row may have been cut within its name.
        return block[: block.rfind(mark)] + b"\n" if any(map(is_amount, rows[-1][1:-1])) else block[:whole]
    return block


def _ends_in_remark(rows: list[list[str]], width: int) -> bool:
    """A row that was cut off begins as the others do, and not with a caption or with a word in place of their date."""
    first, before = rows[-1][0], [row[0] for row in rows[-3:-1] if row]
    lacks_date = before and all(re.match(DATE_LIKE, cell) for cell in before) and not re.search(r"\d", first)
    return len(rows[-1]) == 2 < width and bool(lacks_date or re.match(LABEL, first))


def _is_cut(rows: list[list[str]], is_in_quotes: bool, ends_with_quote: bool, width: int, where: str) -> bool:
    *earlier, last = rows
    cell, at = last[-1].strip(), len(last) - 1
    above = [filled for row in earlier if len(row) > at and (filled := row[at].strip())]
    begins_a_name = re.match(r"[^\W\d]", cell) and cell not in above and any(each.startswith(cell) for each in above)
    if not at and not cell[:1].isdigit() and not begins_a_name:  # a remark
        return False
    if is_in_quotes:
        meant: str | None = "cut"
    elif ends_with_quote:
        meant = "whole"
    elif len(last) < min((len(row) for row in earlier if len(row) > 1), default=width):
        meant = _end_of_short_row(cell, at, above)
    else:
        meant = None if begins_a_name or _is_too_short(last, earlier, cell in above) else "whole"
    ending = settle(
        f"The last cell of {where}, {cell!r}, looks unfinished, and has no line break after it. It",
        [
            Interpretation("whole", meaning="a whole cell", cure="a line break at the file's end"),
            Interpretation("cut", meaning="one that was cut off", cure="a new export or copy of the file"),
        ],
        named(meant),
    )
    return ending.name == "cut"


def _ends_in_quotes(block: bytes, last_line: int, delimiter: str) -> bool:
    """An open cell takes in a line break. A mark within a cell, as for inches, opens none."""
    (row,), _ = split_lines([block[last_line:].decode() + "\n"], delimiter)
    return "".join(row).endswith("\n") and block.count(b'"') % 2 == 1


def _end_of_short_row(cell: str, at: int, above: list[str]) -> str | None:
    """Some exports leave out the empty cells at a row's end. Then its last number is as long as those above it."""
    if not at:
        return "cut"
    if not is_amount(cell):
        if re.search(r"\d", cell) and above and all(map(is_amount, above)):
            return "whole"  # since no number begins so
        return None if cell in above else "cut"
    return "whole" if above and len(cell) >= max(map(len, above)) else None


def _is_too_short(last: list[str], earlier: list[list[str]], is_seen_above: bool) -> bool:
    """Compare the last number's digits with those above it, of its own series where the rows name one."""
    if not last[-1].strip() or last[-1].strip() == "0" or not (number := re.fullmatch(NUMBER, last[-1].strip())):
        return False
    names = [at for at, cell in enumerate(last) if re.search(r"[^\W\d]", cell) and not re.match(DATE_LIKE, cell)]
    rows = (row for row in earlier if len(row) == len(last) and all(row[at] == last[at] for at in names))
    cells = [row[-1] for row in rows]
    if not cells and not is_seen_above:  # the series may have a column for each date
        cells = last[:-1]
    above = [found for cell in cells if (found := re.fullmatch(NUMBER, cell.strip())) and found[1]]
    decimals = {len(each[2] or "") for each in above}
    if len(above) >= LEAST_FOR_DECIMALS and len(decimals) == 1 and len(number[2] or "") < max(decimals):
        return True
    # A refund is not the size of a sale.
    sizes = [int(each[1]) for each in above if each[0].startswith("-") == number[0].startswith("-")]
    if len(above) < LEAST_FOR_SIZES or not sizes or number[2]:
        return False
    # A cut takes a whole digit, so what is left lies far below the others.
    return 3 * int(number[1] or 0) < min(sizes)
