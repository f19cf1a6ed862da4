"""Lines of text below a table, such as "Source: ERP" or "Rows exported:,120". They hold no readings."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.data.evidence import Interpretation, named, settle
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.tables.dates import DATE_LIKE
from tsar_dask.data.tables.table import is_text
from tsar_dask.data.tables.totals import TOTAL_LABEL
from tsar_dask.errors import listing

KEYWORD = (
    r"(?i)^\s*([*©`]|(sources?|quelle|stand|notes?|remarks?|(applied )?filters?) ?:"
    r"|(exported|generated|printed|created|erstellt|as of|confidential|copyright)\b|page \d|\d+ (rows|records)\b)"
)
CAPTION = (  # which needs no colon
    r"(?i)^\s*((total|number of) (rows|records|lines)|(rows?|records?|lines?) (count|exported)"
    r"|rows|records|count|anzahl|(exported|generated|printed|created)( by| on| at)?)\s*$|:\s*$"
)
OPENING = rf"{KEYWORD}|{CAPTION.removeprefix('(?i)')}"
TALLY = r"(?i)\b(rows?|records|lines|count|number of|pages?|zeilen|anzahl)\b"
AMOUNT = r"\W*\d[^:]*"  # with any sign or unit
FACT = rf"{DATE_LIKE}|(?!(?i:n/?a|nan|null|none)$)[^\W\d]\D*$"
PROSE = r"\b(of|by|in|is|are|as|on|at|rows)\b"
LEAST_PROSE_WORDS = 3


def is_footnote(batch: list[pa.Array], row: int) -> bool:
    """Such a row is one line of text, or a label with what it labels right beside it."""
    cells = _first_cells(batch, row)
    if len(cells) == 1:
        return bool(re.search(OPENING, cells[0]))
    return len(cells) == 2 and bool(re.search(CAPTION, cells[0])) and _first_cells(batch[:2], row) == cells


def without_footnotes(
    batches: Iterable[list[pa.Array]], where: str, has_values_second: bool, options: ReadOptions, notes: Notes
) -> Iterator[list[pa.Array]]:
    """Where rows begin with a name, a footnote would pass for a series."""
    for batch in batches:
        facts = _closing_facts(batch) if has_values_second else ()
        rows = sorted({*_marked_rows(batch), *_closing_prose(batch), *facts})
        known = options.expected.names() if rows else ()
        rows = [row for row in rows if _first_cells(batch, row)[0] not in known]
        rows = [row for row in rows if not (has_values_second and _is_lone_reading(batch, row, where))]
        notes.count(f"Footnotes skipped ({listing(_first_cells(batch, row)[0] for row in rows)})", len(rows))
        if len(kept := np.delete(np.arange(len(batch[0])), rows)):
            yield [column.take(kept) for column in batch] if rows else batch


def _is_lone_reading(batch: list[pa.Array], row: int, where: str) -> bool:
    """A label with a number beside it may as well be a series that has a reading on the first date alone."""
    label, *beside = _first_cells(batch, row)
    if not beside or not re.fullmatch(AMOUNT, beside[0]) or re.match(DATE_LIKE, beside[0]):
        return False
    first_row = _first_cells(batch, 0)
    have_names_colons = len(first_row) > 2 and first_row[0].endswith(":")
    is_worded_so = any(re.search(each, label) for each in (KEYWORD, TALLY, TOTAL_LABEL)) and not label.isalpha()
    is_among_series = row + 1 < len(batch[0]) and len(_first_cells(batch, row + 1)) > 2
    meant = settle(
        f"The row {label!r} of {where}",
        [
            Interpretation("series", meaning="a series with one reading", cure="another name for it, without a colon"),
            Interpretation("footnote", meaning="a footnote", cure="the file without that row"),
        ],
        named("footnote" if is_worded_so or (re.search(TALLY, label) and beside[0] == str(row)) else None),
        named("series" if have_names_colons or is_among_series else None),
    )
    return meant.name == "series"


def _marked_rows(batch: list[pa.Array]) -> list[int]:
    openings = (pc.match_substring_regex(column, OPENING) for column in filter(is_text, batch[:2]))
    return [row for each in openings for row in pc.indices_nonzero(each).to_pylist() if is_footnote(batch, row)]


def _closing_prose(batch: list[pa.Array]) -> list[int]:
    """Find the lone cells after the last reading that read as a sentence, and not as the name of a new series."""
    end = len(batch[0])
    while end and (len(_first_cells(batch, end - 1)) < 2 or is_footnote(batch, end - 1)):
        end -= 1
    if end in (0, len(batch[0])) or not is_text(batch[0]):
        return []
    longest_name = pc.max(pc.count_substring_regex(batch[0][:end], r"\S+")).as_py() or 0

    def is_prose(text: str) -> bool:
        words = len(text.split())
        return words >= LEAST_PROSE_WORDS and (words > longest_name or bool(re.search(PROSE, text)))

    return [row for row in range(end, len(batch[0])) if is_prose("".join(_first_cells(batch, row)))]


def _closing_facts(batch: list[pa.Array]) -> Iterator[int]:
    """Find the last rows that have a word or a date in place of their first reading, and nothing else."""
    for row in reversed(range(1, len(batch[0]))):
        if len(cells := _first_cells(batch, row)) > 2:
            return
        if len(cells) == 2 and _first_cells(batch[:2], row) == cells:
            if re.match(FACT, cells[1]):
                yield row
            elif not is_footnote(batch, row):
                return


def _first_cells(batch: list[pa.Array], row: int) -> list[str]:
    """Return up to three that are filled, which is enough to tell."""
    cells = (column[row].as_py() for column in batch)
    texts = (str(cell).strip() for cell in cells if cell is not None)
    return list(islice(filter(None, texts), 3))
