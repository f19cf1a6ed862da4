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
from tsar_dask.data.tables.numbers import gap_words
from tsar_dask.data.tables.table import is_text
from tsar_dask.data.tables.totals import TOTAL
from tsar_dask.data.tables.units import CURRENCY
from tsar_dask.errors import listing

TOPIC = r"(sources?|quelle|stand|notes?|remarks?|(applied )?filters?) ?:"
STAMP = r"((exported|generated|printed|created|erstellt)( by| on| at)?|(run|report|export|print) date)"
COUNT = r"(rows|records|lines|zeilen|count|anzahl)"
TALLY = rf"((total|number of|anzahl) {COUNT}|(row|record|line)s? (count|exported)|({TOTAL}) ?:)"
LABEL = rf"(?i)^\s*({STAMP}|{COUNT}|{TALLY}|.*:)\s*$"  # of what stands in the next cell
OPENING = rf"{LABEL}|^\s*([*©`]|{TOPIC}|({STAMP}|as of|confidential|copyright|\(?\d+ {COUNT})\b|page \d)"
AMOUNT = rf"\W*((?i:{CURRENCY})\W*|[A-Z]{{3}} )?\d[^:]*"  # with any sign or unit
CITED = r"[^\W\d]{4}|^20\d\d[01]\d[0-3]\d$"  # such as "2024 census", or a date in digits
PROSE = r"\b(of|by|in|is|are|as|on|at|rows)\b"
LEAST_PROSE_WORDS = 3


def is_footnote(batch: list[pa.Array], row: int) -> bool:
    """Such a row is one line of text, or a label with what it labels right beside it."""
    if pair := _pair(batch, row):
        return bool(re.match(LABEL, pair[0]))
    return len(cells := _first_cells(batch, row)) == 1 and bool(re.match(OPENING, cells[0]))


def without_footnotes(
    batches: Iterable[list[pa.Array]], where: str, has_values_second: bool, options: ReadOptions, notes: Notes
) -> Iterator[list[pa.Array]]:
    """Where rows begin with a name, a footnote would pass for a series."""
    rows_before = 0
    for batch in batches:
        facts = _closing_facts(batch, options) if has_values_second else ()
        found, rows = sorted({*_marked_rows(batch), *_closing_prose(batch), *facts}), list[int]()
        known = options.expected.names() if found else ()
        for row in found:
            if _first_cells(batch, row)[0] in known:
                continue
            if not (has_values_second and _is_lone_reading(batch, row, rows_before + row - len(rows), where)):
                rows.append(row)
        note_footnotes([_first_cells(batch, row)[0] for row in rows], notes)
        if len(kept := np.delete(np.arange(len(batch[0])), rows)):
            rows_before += len(kept)
            yield [column.take(kept) for column in batch] if rows else batch


def note_footnotes(labels: list[str], notes: Notes) -> None:
    notes.count(f"Footnotes skipped ({listing(labels)})", len(labels))


def is_amount(cell: str) -> bool:
    return bool(re.fullmatch(AMOUNT, cell)) and not re.match(DATE_LIKE, cell)


def _is_lone_reading(batch: list[pa.Array], row: int, rows_above: int, where: str) -> bool:
    """A label with a number beside it may as well be a series that has a reading on the first date alone.

    So it is skipped only if the whole label says what else the number is. A word within a label says nothing.
    """
    label, beside = _pair(batch, row) or ("", "")
    if not is_amount(beside):
        return False

    def says(wording: str) -> bool:
        return bool(re.fullmatch(rf"(?i)({wording}) ?:?", label))

    counts_the_rows = says(f"{COUNT}|{TALLY}") and beside == str(rows_above)
    is_citation = says(f"{TOPIC}|{STAMP}") and re.search(CITED, beside)
    first_row = _first_cells(batch, 0)
    have_names_colons = len(first_row) > 2 and first_row[0].endswith(":")
    is_among_series = row + 1 < len(batch[0]) and len(_first_cells(batch, row + 1)) > 2
    meant = settle(
        f"The row {label!r} of {where}",
        [
            Interpretation(
                "series", meaning="a series with one reading", cure="another name for it, without a colon, further up"
            ),
            Interpretation("footnote", meaning="a footnote", cure="the file without that row"),
        ],
        named("footnote" if counts_the_rows else None),
        named(
            "footnote" if says(TALLY) or is_citation else None,
            "series" if have_names_colons or is_among_series else None,
        ),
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
        words = text.split()
        is_sentence = len(words) >= LEAST_PROSE_WORDS and 2 * sum(map(str.istitle, words[1:])) < len(words[1:])
        return is_sentence and (len(words) > longest_name or bool(re.search(PROSE, text)))

    return [row for row in range(end, len(batch[0])) if is_prose("".join(_first_cells(batch, row)))]


def _closing_facts(batch: list[pa.Array], options: ReadOptions) -> Iterator[int]:
    """Find the last rows that have a word or a date in place of their first reading, and nothing else."""
    for row in reversed(range(1, len(batch[0]))):
        if len(_first_cells(batch, row)) > 2:
            return
        if pair := _pair(batch, row):
            is_word = re.fullmatch(r"[^\W\d]\D+", pair[1]) and pair[1].lower() not in gap_words(options)
            if is_word or re.match(DATE_LIKE, pair[1]):
                yield row
            elif not is_footnote(batch, row):
                return


def _pair(batch: list[pa.Array], row: int) -> list[str] | None:
    """Return a row's first two cells, if they alone are filled."""
    cells = _first_cells(batch, row)
    return cells if len(cells) == 2 and _first_cells(batch[:2], row) == cells else None


def _first_cells(batch: list[pa.Array], row: int) -> list[str]:
    """Return up to three that are filled, which is enough to tell."""
    cells = (column[row].as_py() for column in batch)
    texts = (str(cell).strip() for cell in cells if cell is not None)
    return list(islice(filter(None, texts), 3))
