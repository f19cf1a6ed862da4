"""What is no reading and no series of its own, which only shows once all cells are in."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.marks import find_marks
from tsar_dask.data.names import SPELLINGS, loosely
from tsar_dask.data.panel import match
from tsar_dask.data.prefetch import prefetched
from tsar_dask.data.tables.cells import Cells
from tsar_dask.data.tables.spool import Spool
from tsar_dask.data.tables.totals import subtotals
from tsar_dask.errors import listing

COMPARED_CELLS = 1 << 22


def clean(cells: Cells) -> None:
    cells.note_habits()
    if len(cells.stores) < max(len(cells.spool.tables), 1):  # a store's own values have been settled
        _drop_marks(cells)
        _join_respelled(cells)
    if cells.are_named_by_rows:
        _drop_subtotals(cells)


def _drop_marks(cells: Cells) -> None:
    for layer, spool in cells.layers.items():
        if layer in cells.categories.labels:
            continue
        if marks := find_marks(partial(_pieces, spool), len(cells.names), layer, cells.options, cells.notes):
            spool.rewrite(partial(_with_gaps, marks))


def _pieces(spool: Spool) -> Iterator[tuple[Array, Array]]:
    with prefetched(iter(spool)) as pieces:
        yield from ((piece["series"], piece["value"]) for piece in pieces)


def _with_gaps(marks: list[float], records: Array) -> Array:
    records["value"][np.isin(records["value"], marks)] = np.nan
    return records


def _join_respelled(cells: Cells) -> None:
    """`north` and `NORTH` are one series if one takes over from the other, and two if they run side by side."""
    names = pd.Index(cells.names.names)
    if names.inferred_type != "string" or (keys := loosely(names)).is_unique:
        return
    groups, is_twin = keys.factorize()[0], keys.duplicated(keep=False)
    twins = _readings_of(cells.spool, is_twin).drop_duplicates(["series", "stamp"])
    twins["group"] = groups[twins["series"]]
    side_by_side = twins.loc[twins.duplicated(["group", "stamp"]), "group"]
    are_all_known = pd.Series(match(names, cells.options.expected.names()) >= 0).groupby(groups).transform("all")
    is_joined = np.isin(groups, twins["group"]) & ~np.isin(groups, side_by_side) & ~are_all_known
    codes = np.where(is_joined, np.unique(groups, return_index=True)[1][groups], np.arange(len(names)))
    if moved := np.count_nonzero(codes != np.arange(len(names))):
        cells.notes.count(SPELLINGS, moved)
        cells.renumber(codes)


def _readings_of(spool: Spool, is_wanted: Array) -> pd.DataFrame:
    pieces, count = [spool.read()], 0
    for piece in spool:
        pieces.append(piece[is_wanted[piece["series"]] & ~np.isnan(piece["value"])])
        if (count := count + len(pieces[-1])) > COMPARED_CELLS:
            return pd.DataFrame(pieces[0])  # so many are no slip
    return pd.DataFrame(np.concatenate(pieces))


def _drop_subtotals(cells: Cells) -> None:
    """A total that a store or a model has as a series stays one."""
    names = pd.Index(cells.names.names)
    if (is_total := subtotals(names, cells.name_parts, cells.spool)).any():
        is_total &= match(names, cells.options.expected.names()) < 0
        cells.notes.count(f"Series skipped as totals of others ({listing(names[is_total])})", is_total.sum())
        cells.renumber(np.where(is_total, -1, np.arange(len(names))))
