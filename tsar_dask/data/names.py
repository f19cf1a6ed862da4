"""Names of series: their spellings, and their parts, such as a store and an item."""

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

from tsar_dask.data.notes import Notes
from tsar_dask.errors import listing

NameParts = dict[str, str]  # each part's column, and whether it holds "integer"s or "text"


SPELLINGS = "Names that differ from another only in the kind of space or in Unicode form, taken as that series"
CASE_TWINS = "Names that differ from another only in letter case, and yet are series of their own"


def note_case_twins(names: pd.Index, notes: Notes, among: pd.Index | None = None) -> None:
    """Look for twins within `names`, or else `among` others."""
    if names.inferred_type == "string" and len(names):
        folded = names.str.casefold()
        twins = names[folded.duplicated() if among is None else folded.isin(among.astype(str).str.casefold())]
        notes.doubt(f"{CASE_TWINS} ({listing(twins, 3)})", len(twins))


def canonical(name: object) -> object:
    if not isinstance(name, str) or name.isascii():
        return name
    return re.sub(r"[^\S\t\n\r]", " ", unicodedata.normalize("NFC", name))


def joined(parts: Iterable[object]) -> str:
    """Join with slashes. One within a part gets a backslash, so that different parts never give the same name."""
    return "/".join(re.sub(r"[\\/]", r"\\\g<0>", str(part)) for part in parts)


def split(names: pd.Index, parts: NameParts) -> pd.DataFrame:
    """Return a column for each part, and a row for each name."""
    pieces = (re.findall(r"((?:\\.|[^\\/])*)/", f"{name}/", re.DOTALL) for name in names)
    rows = [[re.sub(r"\\(.)", r"\1", piece) for piece in name][: len(parts)] for name in pieces]
    table = pd.DataFrame(rows).reindex(columns=range(len(parts))).set_axis(list(parts), axis=1)
    whole = [
        part for part, kind in parts.items() if kind == "integer" and table[part].str.fullmatch(r"-?\d{1,18}").all()
    ]
    return table.astype(dict.fromkeys(whole, "int64"))
