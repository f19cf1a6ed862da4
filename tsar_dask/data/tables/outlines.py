"""Blanks in the outer columns of names. A pivot table writes an outer label once, in the first of its rows.
In other tables a blank is meant, as for a country without provinces.
"""

import re
from collections.abc import Iterator
from math import lgamma, log

import numpy as np
import pandas as pd
import pyarrow as pa

from tsar_dask.core.arrays import Array
from tsar_dask.data.evidence import Interpretation, named, settle
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.tables.columns import Columns
from tsar_dask.data.tables.table import is_filled
from tsar_dask.data.tables.totals import TOTAL_OF
from tsar_dask.errors import TsarError

OPTION, ABOVE, EMPTY = "blank_labels", "above", "empty"
LEAST_ORDERS = 30  # that the rows could have within their groups, so that the sorted one is no accident
COMPACT_HEADINGS = ("rowlabels", "zeilenbeschriftungen", "étiquettesdelignes", "etiquetasdefila", "rijlabels")
LEAST_DATES, COMPARED_DATES, MOST_LEVELS = 3, 64, 5
DIGITS = 20  # to which the numbers in labels are padded, so that 9 sorts before 10


def with_outer_labels(
    batches: Iterator[list[pa.Array]], columns: Columns, parts: list[int], options: ReadOptions, notes: Notes
) -> Iterator[list[pa.Array]]:
    """`parts` are the columns of the names. The `batches` have lost their totals, which `columns` still show."""
    is_outline, last_row = None, None
    for batch in batches:
        if is_outline is False:
            yield batch
            continue
        labels = [_blank_unless(is_filled(batch[at]), batch[at]) for at in parts]
        if is_outline is None:
            is_outline = _meaning(labels, columns, parts, options, notes) == ABOVE
        if is_outline and len(batch[0]):
            joined = [pa.concat_arrays(pair) for pair in zip(last_row, labels, strict=True)] if last_row else labels
            filled = _filled_down(joined)
            last_row = [column[-1:] for column in filled]
            # A row without any label is more likely a total.
            is_named = np.any([is_filled(column) for column in labels], axis=0)
            for at, column in zip(parts, filled, strict=True):
                batch[at] = _blank_unless(is_named, column[-len(is_named) :])
        yield batch


def refuse_compact_form(columns: Columns, labels: int, values: list[int]) -> None:
    """A pivot table in compact form has all its levels in one column, and each group's sum above its members."""
    if columns.key(labels) not in COMPACT_HEADINGS:
        return
    cells = _as_frame([columns.batch[at] for at in values[:COMPARED_DATES]]).replace(r"[^\d.-]", "", regex=True)
    rows = cells.apply(pd.to_numeric, errors="coerce").fillna(0).to_numpy(float)
    # The first row is a group of the next few, or the last is a grand total that the others exceed.
    if _are_multiples(rows[1:-1].cumsum(axis=0)[1:], rows[0], 1) or _are_multiples(rows[:-1].sum(axis=0), rows[-1], 2):
        raise TsarError(
            f"{columns.table.where} is a pivot table in compact form, whose groups would count again beside their "
            "members. In Excel, choose Design, Report Layout, Show in Tabular Form. To read each row as a series, use "
            f"{option('series_column', str(columns.table.header[labels]))}."
        )


def _are_multiples(sums: Array, row: Array, least: int) -> bool:
    """Tell whether any of the sums counts the row several times over, as each further level does."""
    multiples = np.arange(least, MOST_LEVELS + 1)[:, None, None] * row
    return bool(np.count_nonzero(row) >= LEAST_DATES and np.isclose(sums, multiples, rtol=1e-4).all(axis=2).any())


def _blank_unless(is_kept: Array, column: pa.Array) -> pa.Array:
    return column.take(pa.array(np.arange(len(column)), mask=~is_kept))


def _filled_down(labels: list[pa.Array]) -> list[pa.Array]:
    """A label holds until the next, or until one further out changes."""
    rows = np.arange(len(labels[0]))
    starts_group, filled = rows == 0, []
    for column in labels[:-1]:
        filled.append(column.take(np.maximum.accumulate(rows * (is_filled(column) | starts_group))))
        codes = filled[-1].dictionary_encode(null_encoding="encode").indices.to_numpy()
        starts_group[1:] |= codes[1:] != codes[:-1]
    return [*filled, labels[-1]]


def _meaning(
    columns: list[pa.Array], whole: Columns, parts: list[int], options: ReadOptions, notes: Notes
) -> str | None:
    if options.blank_labels or not any(column.null_count for column in columns[:-1]):
        return options.blank_labels
    labels, filled = _as_frame(columns), _as_frame(_filled_down(columns))
    if labels.equals(filled):
        return None
    level = next(at for at, column in enumerate(columns) if column.null_count)
    outer, inner = labels[level], labels.iloc[:, -1]
    headings = [str(whole.table.header[at]) for at in parts]
    is_written_once = filled[level].notna().all() and not labels.loc[outer.notna(), :level].duplicated().any()
    are_provinces = re.search("(?i)province|state", headings[level]) and re.search("(?i)country", headings[-1])
    is_pivot = (
        labels.duplicated().any() or _has_subtotals(whole.batch[parts[level]]) or _is_sorted_by_group(filled, outer)
    )
    meaning = settle(
        f"The blanks in the column {headings[level]!r} of {whole.table.where}",
        [
            Interpretation(ABOVE, meaning="the label above, as in a pivot table", cure=option(OPTION, ABOVE)),
            Interpretation(EMPTY, meaning="rows that have no such label", cure=option(OPTION, EMPTY)),
        ],
        named(None if is_written_once else EMPTY),
        named(options.habit(OPTION)),
        named(EMPTY if are_provinces else None),
        named(ABOVE if is_pivot else None),
        named(EMPTY if _subdivides(outer, inner) else None),
    ).name
    notes.habits[OPTION] = meaning
    if meaning == ABOVE:
        notes.tell("Blank labels were taken from the row above, as in a pivot table")
    return meaning


def _as_frame(columns: list[pa.Array]) -> pd.DataFrame:
    return pd.DataFrame({at: column.cast(pa.string()).to_pandas() for at, column in enumerate(columns)})


def _has_subtotals(column: pa.Array) -> bool:
    """Tell whether a label, blanks and that label's total follow each other."""
    labels = _as_frame([_blank_unless(is_filled(column), column)])[0]
    totalled = labels.str.extract(TOTAL_OF, expand=False)
    return bool((labels.shift().isna() & totalled.notna() & totalled.eq(labels.ffill().shift())).any())


def _is_sorted_by_group(filled: pd.DataFrame, outer: pd.Series) -> bool:
    """A pivot table sorts its outer labels, and starts the inner ones afresh under each."""

    def keys(column: pd.Series) -> pd.Series:
        return column.fillna("").str.casefold().str.replace(r"\d+", lambda found: found[0].zfill(DIGITS), regex=True)

    if outer.isna().is_monotonic_increasing:  # any sorted table has its blanks last
        return False
    group_sizes = outer.notna().cumsum().value_counts()
    if sum(lgamma(size + 1) for size in group_sizes) < log(LEAST_ORDERS):
        return False
    rows = filled.apply(keys)
    return pd.MultiIndex.from_frame(rows).is_monotonic_increasing and not rows.iloc[:, -1].is_monotonic_increasing


def _subdivides(outer: pd.Series, inner: pd.Series) -> bool:
    """Sizes stand before their item: most labelled rows share it with a neighbour, and no blank row has it."""
    divided = inner.where(outer.notna())
    has_sibling = divided.eq(divided.shift(1)) | divided.eq(divided.shift(-1))
    are_several = divided.nunique() > 1  # since many shops may sell one and the same item alone
    return bool(are_several and 2 * has_sibling.sum() > outer.count() and not inner[outer.isna()].isin(divided).any())
