"""Columns and rows in which people write remarks. They hold no readings, and name no series."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, listed
from tsar_dask.data.tables.columns import Columns
from tsar_dask.data.tables.table import is_text

REMARKS = r"(remark|comment|note|bemerkung|anmerkung|kommentar|commentaire|remarque)(s|e|en)?"
FOOTNOTE = (
    r"(?i)^\s*([*©`]|(sources?|quelle|stand|notes?|remarks?|(applied )?filters?) ?:"
    r"|(exported|generated|printed|created|erstellt|as of|confidential|copyright)\b|page \d)"
)


def headed_as_remarks(columns: Columns, options: ReadOptions) -> list[int]:
    """Find those of words and the blank ones, unless an option or a store has a use for them."""
    found = [at for at in range(len(columns.batch)) if _looks_like_remarks(columns, at, options)]
    given = [*listed(options.series_column), *options.covariates, *options.expected.attributes]
    given += [*options.expected.name_parts, *listed(options.value_column)]
    return [at for at in found if at not in map(columns.find, given)]


def needless(columns: Columns, remarks: list[int], keys: list[int]) -> list[int]:
    """What looks like remarks is a part of the name after all, if it tells apart rows that agree in the `keys`."""
    return [at for at in remarks if keys and columns.distinct([*keys, at]) == columns.distinct(keys)]


def without_footnotes(batch: list[pa.Array], notes: Notes) -> list[pa.Array]:
    """Where each row is a series, drop those that hold nothing but a line such as "Source: ERP"."""
    if not is_text(batch[0]):
        return batch
    is_kept = ~pc.match_substring_regex(batch[0], FOOTNOTE).fill_null(False).to_numpy(zero_copy_only=False)
    for row in np.flatnonzero(~is_kept):
        is_kept[row] = any(column[row].as_py() not in (None, "") for column in batch[1:])
    notes.count("Footnotes skipped", np.count_nonzero(~is_kept))
    return batch if is_kept.all() else [column.filter(is_kept) for column in batch]


def _looks_like_remarks(columns: Columns, at: int, options: ReadOptions) -> bool:
    heading = str(columns.table.header[at]).strip()
    *before, last = re.split(r"[\s_-]+", heading)
    if not re.fullmatch(REMARKS, last, re.IGNORECASE):
        return False
    # Without a cell to go by, "Credit notes" is more likely a series.
    return columns.holds_words(at) or not (before or columns.sample(at) or heading in options.expected.names())
