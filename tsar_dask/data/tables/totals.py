"""Series that are only the total of others, as a report's subtotals are."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.core.arrays import Array
from tsar_dask.data.names import NameParts, split
from tsar_dask.data.tables.spool import Spool

TOTAL = (
    r"(?:grand |sub-? ?)?totals?|total g[ée]n[ée]ral|sum|summe|zwischensumme|gesamt(?:ergebnis|summe)?|totaal|totale"
)
RESULT = r"(?:overall )?result|ergebnis|résultat"  # as SAP has it
ALL_OF_THEM = rf"(?i)\(?(?:{TOTAL}|{RESULT}|all)(?: \w+)?\)?|"  # a part of a name, such as "All items"; or none
TOTAL_OF = rf"(?i)^(.+) (?:{TOTAL}|{RESULT})$"  # such as "North Total"
TOTAL_LABEL = rf"(?i)\b(?:{TOTAL}|ergebnis)\b"
COMPARED_CELLS = 1 << 22
TOLERANCE, LEAST_AGREEING = 0.005, 0.9  # for rounding; of the times


def subtotals(names: pd.Index, parts: NameParts, spool: Spool) -> Array:
    """Mark the series that are named like a total, and equal the sum of those that their name stands for."""
    is_total = np.zeros(len(names), dtype=bool)
    if names.inferred_type != "string" or not _mentions_totals(names):
        return is_total
    table = split(names, parts).astype(str).reset_index(drop=True) if parts else pd.DataFrame({"name": names})
    is_open = table.apply(lambda part: part.str.fullmatch(ALL_OF_THEM)).to_numpy(bool, copy=True)
    labelled = table.apply(lambda part: part.str.replace(TOTAL_OF, r"\1", regex=True))
    if not parts:
        is_open |= (labelled != table).to_numpy(bool)
    is_named_so = is_open.any(axis=1)
    for opening in np.unique(is_open[is_named_so], axis=0):
        candidates = np.flatnonzero((is_open == opening).all(axis=1))
        fixed = labelled.loc[:, ~opening]
        groups = fixed.groupby(list(fixed)).ngroup().to_numpy() if fixed.shape[1] else np.zeros(len(names), dtype=int)
        is_total[candidates] = _equal_their_sums(candidates, np.where(is_named_so, -1, groups), groups, spool)
    return is_total


def _mentions_totals(names: pd.Index) -> bool:
    found = pc.match_substring_regex(pa.array(names), r"tota|sum|gesamt|ergebnis|sult|\ball\b|/$", ignore_case=True)
    return bool(pc.any(found).as_py())


def _equal_their_sums(candidates: Array, member_of: Array, groups: Array, spool: Spool) -> Array:
    """Compare at the first times of the table. `member_of` has each series' group, or −1."""
    wanted, places = np.unique(groups[candidates], return_inverse=True)
    member_of = pd.Index(wanted).get_indexer(member_of)
    own_place = pd.Index(candidates).get_indexer(np.arange(len(groups)))
    stamps = int(np.clip(COMPARED_CELLS // len(candidates), 8, 1024))
    sums, own = np.zeros((len(wanted), stamps)), np.zeros((len(candidates), stamps))
    for piece in spool:
        piece = piece[(piece["stamp"] < stamps) & np.isfinite(piece["value"])]
        for totals, rows in ((sums, member_of[piece["series"]]), (own, own_place[piece["series"]])):
            np.add.at(totals, (rows[rows >= 0], piece["stamp"][rows >= 0]), piece["value"][rows >= 0])
    is_given = own != 0
    agrees = is_given & (np.abs(own - sums[places]) <= TOLERANCE * np.abs(own))
    return (agrees.sum(axis=1) >= LEAST_AGREEING * is_given.sum(axis=1)) & (
        is_given.any(axis=1) | ~sums[places].any(axis=1)
    )


def is_total_label(label: str) -> bool:
    """Tell whether a row's or a column's time is none, as "2024 Total" is."""
    return bool(re.search(TOTAL_LABEL, label))
