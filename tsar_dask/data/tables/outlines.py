"""A pivot table's outer labels, which it writes once, in the first of their rows."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions

HABIT = "is_outline"


def with_outer_labels(
    batches: Iterator[list[pa.Array]], parts: list[int], options: ReadOptions, notes: Notes
) -> Iterator[list[pa.Array]]:
    """`parts` are the columns of the names."""
    above: dict[int, pa.Array] | None = None
    for batch in batches:
        if above is None:
            is_outline = len(parts) > 1 and _is_outline(batch[parts[0]], batch[parts[-1]], options, notes)
            above = {at: batch[at][:0] for at in parts[:-1] if is_outline}
        for at, last in above.items():
            batch[at] = pc.fill_null_forward(pa.concat_arrays([last, batch[at]]))[len(last) :]
            above[at] = batch[at][-1:]
        yield batch


def _is_outline(outer: pa.Array, inner: pa.Array, options: ReadOptions, notes: Notes) -> bool:
    """A table that repeats an outer label means its blanks. So do all later files, once the first has."""
    given = outer.drop_null()
    if not 0 < len(given) < len(outer):
        return False
    is_written_once = outer[0].is_valid and len(given.unique()) == len(given)
    notes.habits[HABIT] = is_written_once and options.habit(HABIT) is not False and not _subdivides(outer, inner)
    if notes.habits[HABIT]:
        notes.tell("Blank labels were taken from the row above, as in a pivot table")
    return bool(notes.habits[HABIT])


def _subdivides(outer: pa.Array, inner: pa.Array) -> bool:
    """Provinces stand before their country: labelled neighbours share it, and a country without any comes once."""
    is_labelled = outer.is_valid()
    are_siblings = pc.and_(pc.and_(is_labelled[1:], is_labelled[:-1]), pc.equal(inner[1:], inner[:-1]))
    whole = inner.filter(outer.is_null())
    is_each_alone = len(inner.filter(pc.is_in(inner, whole))) == len(whole.unique())
    return bool(pc.any(are_siblings).as_py()) and is_each_alone
