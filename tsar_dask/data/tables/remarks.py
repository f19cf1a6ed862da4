"""Columns in which people write remarks. They hold no readings, and name no series."""

import re

from tsar_dask.data.options import ReadOptions, listed
from tsar_dask.data.tables.columns import Columns

REMARKS = r"(?i)(remark|comment|note|bemerkung|anmerkung|kommentar|commentaire|remarque)(s|e|en)?"


def headed_as_remarks(columns: Columns, options: ReadOptions) -> list[int]:
    """Find those of words and the blank ones, unless an option or a store has a use for them."""
    found = [at for at in range(len(columns.batch)) if _looks_like_remarks(columns, at, options)]
    given = [*listed(options.series_column), *options.covariates, *options.expected.attributes]
    given += [*options.expected.name_parts, *listed(options.value_column)]
    return [at for at in found if at not in map(columns.find, given)]


def _looks_like_remarks(columns: Columns, at: int, options: ReadOptions) -> bool:
    heading = str(columns.table.header[at]).strip()
    *before, last = re.split(r"[\s_-]+", heading)
    if not re.fullmatch(REMARKS, last):
        return False
    # Without a cell to go by, "Credit notes" is more likely a series.
    return columns.holds_words(at) or not (before or columns.sample(at) or heading in options.expected.names())
