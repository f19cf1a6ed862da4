"""Looking at a table's columns through its header and its first batch."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.core.arrays import Array
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.tables.dates import DATE_LIKE
from tsar_dask.data.tables.table import Table, is_filled, is_text
from tsar_dask.data.tables.units import KNOWN_AMOUNT
from tsar_dask.errors import TsarError, suggestion

NUMBER_LIKE = r"[+-]?[\d.,]+([eE][+-]?\d+)?$"
WHOLE = r"\d+(\.0)?$"
SAMPLED_CELLS = 50


def key(name: object) -> str:
    """Reduce a column's name to what matters: `Unique ID` is `unique_id`."""
    return re.sub(r"[\s_\-/]", "", str(name)).casefold()


def columns_to_skip(header: Iterable[object], options: ReadOptions) -> list[int]:
    unwanted = set(map(key, options.skip_columns))
    return [at for at, name in enumerate(header) if key(name) in unwanted] if unwanted else []


@dataclass(frozen=True)
class Columns:
    table: Table
    batch: list[pa.Array]

    def find(self, name: str) -> int | None:
        found = (at for same in (str, key) for at, each in enumerate(self.table.header) if same(each) == same(name))
        return next(found, None)

    def named(self, name: str) -> int:
        if (at := self.find(name)) is None:
            raise TsarError(f"{self.table.where} has no column {name!r}. {suggestion(name, self.table.header)}")
        return at

    def key(self, at: int) -> str:
        return key(self.table.header[at])

    def first(self, keys: Iterable[str], among: Iterable[int]) -> int | None:
        places = {self.key(at): at for at in reversed(list(among))}
        return next((places[each] for each in keys if each in places), None)

    def sample(self, at: int) -> list[str]:
        if pa.types.is_nested(self.batch[at].type):
            return []
        # As a rule the first rows are enough, and a batch is long.
        if len(filled := _without_blanks(self.batch[at][:SAMPLED_CELLS])) < SAMPLED_CELLS:
            filled = _without_blanks(self.batch[at])[:SAMPLED_CELLS]
        cells = (str(cell).strip() for cell in filled.cast(pa.string()).to_pylist())
        return [cell for cell in cells if cell]

    def has_blanks(self, at: int) -> bool:
        return not is_filled(self.batch[at]).all()

    def looks(self, at: int, pattern: str) -> bool:
        sample = self.sample(at)
        return 2 * sum(bool(re.match(pattern, cell)) for cell in sample) >= len(sample) > 0

    def holds_dates(self, at: int) -> bool:
        kind = self.batch[at].type
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return True
        return is_text(self.batch[at]) and self.looks(at, DATE_LIKE)

    def holds_words(self, at: int) -> bool:
        return (
            is_text(self.batch[at])
            and self.looks(at, r"(?i)(?!n/?a$|nan$|null$|n/e$).*[^\W\d_]")
            and not self.looks(at, NUMBER_LIKE)
            and not self._holds_amounts(at)
        )

    def _holds_amounts(self, at: int) -> bool:
        """Sizes such as 500 ml may name series. Readings have decimals, or many values."""
        sample = pa.array([cell.lower() for cell in self.sample(at)], pa.string())
        amounts = sample.filter(pc.match_substring_regex(sample, KNOWN_AMOUNT))
        is_varied = len(amounts.unique()) > 10 or pc.any(pc.match_substring_regex(amounts, r"[.,]\d\d")).as_py()
        return 2 * len(amounts) > len(sample) and bool(is_varied)

    def holds_whole_numbers(self, at: int) -> bool:
        sample = self.sample(at)
        return bool(sample) and all(re.match(WHOLE, cell) for cell in sample)

    def distinct(self, columns: Iterable[int]) -> int:
        """Count the different rows that some columns have."""
        codes: Array = np.zeros(len(self.batch[0]), dtype=np.int64)
        for at in columns:
            coded = pc.dictionary_encode(self.batch[at], null_encoding="encode")
            codes = pd.factorize(codes * len(coded.dictionary) + coded.indices.to_numpy())[0]
        return int(codes.max(initial=-1)) + 1


def _without_blanks(column: pa.Array) -> pa.Array:
    return column.filter(is_filled(column))
