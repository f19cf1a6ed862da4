"""Columns in which people write remarks. They hold no readings, and name no series."""

import re
from dataclasses import replace

import pyarrow.compute as pc

from tsar_dask.data.options import ReadOptions, listed
from tsar_dask.data.tables.columns import Columns
from tsar_dask.data.tables.table import is_text

REMARKS = (
    r"(remark|comment|commentary|note|memo|explanation|bemerkung|anmerkung|kommentar|commentaire|remarque"
    r"|opmerking|observacion|comentario)(s|e|en|es)?"
)
NO_REMARK = r"(?i)^\s*([-–—.]*|n/?a)\s*$"
LEAST_TOLD_APART = 0.25  # of the rows. A few that come twice are corrections, whatever their remarks say


def remark_columns(columns: Columns, among: list[int], keys: list[int], options: ReadOptions) -> list[int]:
    """Find those that are headed so, or hold a word here and there.

    One is a part of the name after all, if it tells apart rows that agree in the other `keys`.
    """
    given = [*listed(options.series_column), *options.covariates, *options.expected.attributes]
    given += [*options.expected.name_parts, *listed(options.value_column)]
    used = set(map(columns.find, given))
    headed = [at for at in among if at not in used and is_headed_as_remarks(columns, at, options)]
    keys = [at for at in keys if at not in headed]
    # Events differ in time anyway, so their rows cannot show what a column is needed for.
    patchy = [at for at in keys if at in among and at not in used and not options.resample and _is_patchy(columns, at)]
    keys = [at for at in keys if at not in patchy]
    names = [at for at in keys if at in among]
    found = [at for at in headed if told_apart(columns, at, keys) < LEAST_TOLD_APART]
    # An outline's outer labels are patchy too, but come before the inner ones.
    trailing = [at for at in patchy if names and at > max(names)]
    return found + [at for at in trailing if not told_apart(columns, at, keys) and _comes_and_goes(columns, at, names)]


def told_apart(columns: Columns, at: int, keys: list[int]) -> float:
    """Return the share of the rows that only this column tells from others with the same `keys`."""
    return 1 - columns.distinct(keys) / columns.distinct([*keys, at]) if keys else 1.0


def is_headed_as_remarks(columns: Columns, at: int, options: ReadOptions) -> bool:
    heading = str(columns.table.header[at]).strip()
    if not re.search(rf"(?i)(\b|_){REMARKS}(\b|_)", heading):
        return False
    if (written := _written(columns, at)).sample(0):
        return written.holds_words(0)
    # Without a cell to go by, "Credit notes" is more likely a series.
    return bool(re.match(rf"(?i){REMARKS}\b", heading)) and heading not in options.expected.names()


def _is_patchy(columns: Columns, at: int) -> bool:
    column = columns.batch[at]
    return columns.has_blanks(at) and 2 * len(_written(columns, at).batch[0]) < len(column) and columns.holds_words(at)


def _comes_and_goes(columns: Columns, at: int, names: list[int]) -> bool:
    """A series has a remark in some of its rows. An item that has sizes has one in all."""
    is_blank = pc.match_substring_regex(columns.batch[at], NO_REMARK).fill_null(True)
    return replace(columns, batch=[*columns.batch, is_blank]).distinct([*names, -1]) > columns.distinct(names)


def _written(columns: Columns, at: int) -> Columns:
    """Return one column alone, without its blanks and dashes."""
    column = columns.batch[at]
    if is_text(column):
        column = column.filter(pc.invert(pc.match_substring_regex(column, NO_REMARK)))
    return replace(columns, batch=[column.drop_null()])
