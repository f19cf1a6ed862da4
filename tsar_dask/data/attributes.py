"""Attributes: columns with one value for each series, such as its department. They say which series are alike."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from tsar_dask.core.arrays import Array
from tsar_dask.data.categories import coded
from tsar_dask.data.names import NameParts, split
from tsar_dask.data.notes import Notes
from tsar_dask.errors import TsarError, listing

NONE = "(none)"  # the group of the series that lack an attribute


class AttributeBook:
    """Each series' value as text, by its code among the names. The last one read counts."""

    def __init__(self, notes: Notes) -> None:
        self.notes = notes
        self._texts: dict[str, Array] = {}
        self._changed: dict[str, set[int]] = {}

    def add(self, name: str, series: Array, column: pa.Array) -> None:
        encoded = column.dictionary_encode()
        words = np.array([word.strip() for word in encoded.dictionary.cast(pa.string()).to_pylist()] + [""], object)
        places = encoded.indices.fill_null(-1).to_numpy()
        given = ((words != "") & (words != "nan"))[places]
        series, places = series[given], places[given]
        latest = np.full(series.max(initial=-1) + 1, -1)
        latest[series] = places
        texts = self._texts[name] = self.of(name, len(latest))
        present = np.flatnonzero(latest >= 0)
        differs = (texts[present] != "") & (texts[present] != words[latest[present]])
        texts[present] = words[latest[present]]
        changed = self._changed.setdefault(name, set())
        new = {*present[differs].tolist(), *np.unique(series[latest[series] != places]).tolist()} - changed
        self.notes.count(f"Series with several values of the attribute {name!r}, of which the last counts", len(new))
        changed |= new

    def keep(self, codes: Array, count: int) -> None:
        self._texts = {name: texts[codes] for name, texts in self.all(count).items()}

    def of(self, name: str, count: int) -> Array:
        """Return the texts of at least `count` series, empty where there is none."""
        texts = self._texts.get(name, np.zeros(0, object))
        return np.r_[texts, np.full(max(count - len(texts), 0), "", object)]

    def all(self, count: int) -> dict[str, Array]:
        return {name: self.of(name, count) for name in self._texts}


def attribute_codes(attributes: Mapping[str, Array], wanted: Sequence[str], names: pd.Index, parts: NameParts) -> Array:
    """Return numbers and the codes of words, shaped (series, attributes), with NaN where a series has none.

    Parts of the names are left to `part_codes`.
    """
    count, others = len(names), [name for name in wanted if name not in parts]
    columns = (coded(attributes[name])[0] if name in attributes else np.full(count, np.nan) for name in others)
    return np.column_stack([np.zeros((count, 0)), *columns])


def attribute_words(attributes: Mapping[str, Array], wanted: Sequence[str], parts: NameParts) -> dict[str, list[str]]:
    """Return the distinct texts of each column of `attribute_codes`."""
    return {name: sorted(set(attributes.get(name, ())) - {""}) for name in wanted if name not in parts}


def attribute_texts(codes: Array, words: Mapping[str, Sequence[str]]) -> dict[str, Array]:
    """Undo `attribute_codes`."""
    texts = {}
    for column, (name, distinct) in zip(codes.T, words.items(), strict=False):
        known = pd.Series(distinct, coded(np.array(distinct, object))[0], object)
        texts[name] = known[~known.index.duplicated()].reindex(column).fillna(NONE).to_numpy()
    return texts


def part_codes(names: pd.Index, parts: NameParts) -> Array:
    """Return the same for the parts of the names. A part that is a number only names something."""
    table = names.to_frame(index=False) if isinstance(names, pd.MultiIndex) else split(names, parts) if parts else {}
    columns = (coded(("part " + table[part].astype(str)).to_numpy(object))[0] for part in table)
    return np.column_stack([np.zeros((len(names), 0)), *columns])


def refuse_lacking_attributes(wanted: Sequence[str], found: Mapping[str, object], parts: NameParts) -> None:
    if lacking := [name for name in wanted if name not in found and name not in parts]:
        raise TsarError(
            f"The data has no attribute {listing(lacking)}. Give a long table with a column for each, or an xarray "
            "dataset with a variable along the series. `ingest --attribute NAME` puts one into a store."
        )
