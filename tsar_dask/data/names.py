"""Names of series: their spellings, and their parts, such as a store and an item."""

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

NameParts = dict[str, str]  # each part's column, and whether it holds "integer"s or "text"


SPELLINGS = (
    "Names that differ from another only in spacing, letter case, leading zeros or Unicode form, taken as that series"
)


def loosely(names: pd.Index) -> pd.Index:
    """Reduce text to what a spreadsheet or a typist leaves alone: not letter case, spacing, or the zeros of 007.0."""
    text = pc.utf8_lower(pc.utf8_normalize(pa.array(names, pa.string()), "NFC"))
    text = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, r"[\s\pZ]+", " "))
    for _ in range(2):  # neighbouring parts share their slash, so one pass reaches every second
        text = pc.replace_substring_regex(text, r"(^|/)0*(\d+)(?:\.0)?($|/)", r"\1\2\3")
    return pd.Index(text.to_pandas())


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
