"""A codebook of the series' names, in the order in which they are first met."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tsar_dask.core.arrays import Array
from tsar_dask.data.names import SPELLINGS, canonical, joined
from tsar_dask.data.notes import Notes
from tsar_dask.errors import TsarError

MOST_SERIES = 10_000_000


class NameBook:
    def __init__(self, notes: Notes) -> None:
        self.notes = notes
        self.names: list[Any] = []
        self._codes: dict[Any, int] = {}  # by canonical spelling
        self._variants: set[str] = set()

    def __len__(self) -> int:
        return len(self.names)

    def codes(self, names: Iterable[Any]) -> Array:
        codes = np.array([self._code(name) for name in names], dtype=np.int32)
        if len(self.names) > MOST_SERIES:
            raise TsarError(f"There are over {MOST_SERIES:,} series. Check that the right column names them.")
        return codes

    def codes_of_rows(self, coded: list[pa.DictionaryArray]) -> Array:
        labels = [[_label(label) for label in each.dictionary.to_pylist()] for each in coded]
        if len(coded) == 1:
            return self.codes(labels[0]).take(coded[0].indices.to_numpy())
        rows, distinct = pd.MultiIndex.from_arrays([each.indices.to_numpy() for each in coded]).factorize()
        names = (joined(part[at] for part, at in zip(labels, places, strict=True)) for places in distinct)
        return self.codes(names).take(rows)

    def keep(self, codes: Array) -> None:
        self.names = [self.names[code] for code in codes]
        self._codes = {canonical(name): code for code, name in enumerate(self.names)}

    def _code(self, name: Any) -> int:
        code = self._codes.setdefault(canonical(name), len(self.names))
        if code == len(self.names):
            self.names.append(name)
        elif self.names[code] != name and name not in self._variants:
            self._variants.add(name)
            self.notes.count(SPELLINGS)
        return code


def _label(label: Any) -> Any:
    return "" if label is None else label.strip() if isinstance(label, str) else label
