"""Refusing the names in an append that are more likely old series, or none at all, than new ones."""

import re

import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.names import NameParts, loosely, split
from tsar_dask.data.options import option
from tsar_dask.data.panel import as_text
from tsar_dask.data.tables.remarks import REMARKS
from tsar_dask.data.tables.totals import TOTAL
from tsar_dask.errors import TsarError, listing

ALLOW_NEW = "use --allow-new-series (in Python, allow_new_series=True)"
UNLIKELY_NAME = rf"(?i)({TOTAL}|{REMARKS})(/.*)?"


def refuse_mostly_new(new: pd.Index, stored: pd.Index, given: int, adds_rows: bool) -> None:
    """Such names are most often the old ones, misread or respelled. The past of a few series is no such case."""
    if 2 * len(new) > given and (adds_rows or 2 * len(new) > len(stored)):
        raise TsarError(
            f"{len(new):,} of the {given:,} series in the new data are not in the store: it has {listing(new, 3)}, and "
            f"the store has {listing(stored, 3)}. Nothing was written. If they are the same series, correct the names "
            f"or choose their columns with {option('series_column', 'NAME')}. If they are new, {ALLOW_NEW}."
        )


def refuse_unlikely(new: pd.Index, stored: pd.Index) -> None:
    """One night's file shows too little to tell a series from a total, from remarks, or from a slip in a name."""
    if not len(new := as_text(new)):
        return
    if unlikely := [name for name in new if re.fullmatch(UNLIKELY_NAME, name.strip())]:
        raise TsarError(
            f"The new data has {listing(unlikely)}, which is not in the store, and may be a total or remarks. Nothing "
            f"was written. Remove it, or leave out a column with --skip-column. If it is a series, {ALLOW_NEW}."
        )
    if (is_twin := loosely(new).isin(keys := loosely(stored))).any():
        raise TsarError(
            f"The new data has {listing(new[is_twin])}, and the store {listing(stored[keys.isin(loosely(new))])}. "
            f"Nothing was written. If they are the same series, correct the names. If they are new, {ALLOW_NEW}."
        )


def refuse_changed_parts(new: pd.Index, stored: pd.Index, given: Array, parts: NameParts) -> None:
    """A part that only describes a series, such as its status, may change. `given` are the stored series with rows."""
    if len(parts) < 2 or not len(new) or len(given) == len(stored):
        return
    old_parts, new_parts = (split(each, parts).astype(str) for each in (stored, new))
    for part in parts:
        old_keys, new_keys = (pd.MultiIndex.from_frame(each.drop(columns=part)) for each in (old_parts, new_parts))
        if old_keys.is_unique and (is_successor := new_keys.isin(old_keys.delete(given))).any():
            raise TsarError(
                f"The new data has {listing(new[is_successor])} in place of the store's "
                f"{listing(stored[old_keys.isin(new_keys[is_successor])])}. Nothing was written. If they are the same "
                f"series, give them their old {part!r}, or ingest all files anew with --skip-column for it. If they "
                f"are new, {ALLOW_NEW}."
            )
