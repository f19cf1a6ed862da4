"""Blanks in the first of several columns of names. A pivot table writes an outer label once, in the first of its rows.
In other tables a blank is meant, as for a country without provinces.
"""

from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.data.evidence import Interpretation, named, settle
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.data.tables.table import Table

OPTION, ABOVE, EMPTY = "blank_labels", "above", "empty"
DIGITS = 20  # to which the numbers in labels are padded, so that 9 sorts before 10


def with_outer_labels(
    batches: Iterator[list[pa.Array]], table: Table, parts: list[int], options: ReadOptions, notes: Notes
) -> Iterator[list[pa.Array]]:
    """`parts` are the columns of the names."""
    above: dict[int, pa.Array] | None = None
    for batch in batches:
        if above is None:
            is_outline = len(parts) > 1 and _meaning(batch, table, parts, options, notes) == ABOVE
            above = {at: batch[at][:0] for at in parts[:-1] if is_outline}
        for at, last in above.items():
            batch[at] = pc.fill_null_forward(pa.concat_arrays([last, batch[at]]))[len(last) :]
            above[at] = batch[at][-1:]
        yield batch


def _meaning(batch: list[pa.Array], table: Table, parts: list[int], options: ReadOptions, notes: Notes) -> str | None:
    if options.blank_labels or not 0 < batch[parts[0]].null_count < len(batch[0]):
        return options.blank_labels
    labels = pd.DataFrame({at: batch[at].cast(pa.string()).to_pandas() for at in parts})
    outer, inner = labels[parts[0]], labels[parts[-1]]
    is_written_once = pd.notna(outer[0]) and outer.dropna().is_unique
    headings = [str(table.header[at]).casefold() for at in parts]
    are_provinces = "country" in headings[-1] and any(word in headings[0] for word in ("province", "state"))
    meaning = settle(
        f"The blanks in the column {table.header[parts[0]]!r} of {table.where}",
        [
            Interpretation(ABOVE, meaning="the label above, as in a pivot table", cure=option(OPTION, ABOVE)),
            Interpretation(EMPTY, meaning="rows that have no such label", cure=option(OPTION, EMPTY)),
        ],
        named(None if is_written_once else EMPTY),
        named(options.habit(OPTION)),
        named(EMPTY if are_provinces else None),
        named(ABOVE if labels.duplicated().any() or _is_sorted_by_group(labels) else None),
        named(EMPTY if _subdivides(outer, inner) else None),
    ).name
    notes.habits[OPTION] = meaning
    if meaning == ABOVE:
        notes.tell("Blank labels were taken from the row above, as in a pivot table")
    return meaning


def _is_sorted_by_group(labels: pd.DataFrame) -> bool:
    """A pivot table sorts its outer labels, and starts the inner ones afresh under each."""

    def keys(column: pd.Series) -> pd.Series:
        return column.fillna("").str.casefold().str.replace(r"\d+", lambda found: found[0].zfill(DIGITS), regex=True)

    filled = labels.ffill().apply(keys)
    return pd.MultiIndex.from_frame(filled).is_monotonic_increasing and not filled.iloc[:, -1].is_monotonic_increasing


def _subdivides(outer: pd.Series, inner: pd.Series) -> bool:
    """Sizes stand before their item: most labelled rows share it with a neighbour, and no blank row has it."""
    divided = inner.where(outer.notna())
    has_sibling = divided.eq(divided.shift(1)) | divided.eq(divided.shift(-1))
    are_several = divided.nunique() > 1  # since many shops may sell one and the same item alone
    return bool(are_several and 2 * has_sibling.sum() > outer.count() and not inner[outer.isna()].isin(divided).any())
