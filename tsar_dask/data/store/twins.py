"""Arrays such as `Value` and `value`, which the disks of macOS and Windows keep in one folder."""

import unicodedata
from collections import Counter
from collections.abc import Iterable

from tsar_dask.data.location import Location
from tsar_dask.errors import TsarError, listing


def twins(arrays: Iterable[str]) -> list[str]:
    folded = {name: unicodedata.normalize("NFD", name).casefold().rstrip() for name in arrays}
    counts = Counter(folded.values())
    return [name for name in folded if counts[folded[name]] > 1]


def refuse_merged(folder: Location, arrays: Iterable[str]) -> None:
    if (alike := twins(arrays)) and not set(alike) <= set(folder.children()):
        raise TsarError(
            f"This disk takes {listing(alike)} for one name, so it cannot hold an attribute or a covariate named so. "
            "Rename the column and ingest the data again, or use storage that heeds letter case."
        )
