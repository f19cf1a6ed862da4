"""Covariates that hold words. A word's code is a hash of it, so it is the same in every table, store and model."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from hashlib import blake2b

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.core.arrays import Array
from tsar_dask.core.covariates.basis import EMPTY, FIRST_LABEL
from tsar_dask.data.names import canonical, loosely
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import Expected
from tsar_dask.data.tables.units import KNOWN_AMOUNT, split_units
from tsar_dask.errors import TsarError

Labels = Mapping[str, Mapping[float, str]]  # each covariate's words, by code

TRUTH = {"true": 1.0, "false": 0.0}
NUMBER = r"^\"?[+\-−]?([\d.,'’\s\x{a0}\x{202f}\x{2009}]*\d[.,]?(e[+-]?\d+)?|inf|infinity)\"?$"
NAMES_OF_NOTHING = ("none", "nil")  # gaps among numbers, and categories among words
AMBIGUOUS = ("na", "n/a", "null", "missing", "unknown")  # gaps, which might have been meant as categories
MOST_CODES, MOST_WORDS = 24, 1000
OFTEN_EMPTY = 0.3


def code_of(word: str) -> float:
    if word.lower() in TRUTH:
        return TRUTH[word.lower()]
    digest = blake2b(str(canonical(word)).encode(errors="replace"), digest_size=6).digest()
    return FIRST_LABEL + 1 + int.from_bytes(digest)


class Categories:
    """The words that the covariates of some tables have held so far."""

    def __init__(self, expected: Expected, notes: Notes) -> None:
        self.labels: dict[str, dict[float, str]] = defaultdict(dict)
        self.numbers = set(expected.numbers)  # those that are plainly no codes
        self._expected, self._notes = expected, notes
        self._are_all_ones: dict[str, bool] = {}

    @property
    def flags(self) -> list[str]:
        """The covariates that hold nothing but 1 and blanks."""
        return [name for name, are_ones in self._are_all_ones.items() if are_ones]

    def parse(self, name: str, column: pa.Array, gap_words: pa.Array, as_numbers: Callable[[pa.Array], Array]) -> Array:
        """Read a covariate's cells. Among numbers a word is a fault, which `as_numbers` refuses."""
        words, places = self._words(name, column, gap_words)
        is_word = np.array([word is not None for word in (*words, None)])[places] if any(words) else None
        numbers = as_numbers(column if is_word is None else pc.if_else(is_word, None, column))
        some = numbers[np.isfinite(numbers)][:4096]
        if len(np.unique(some)) > MOST_CODES or (some % 1).any():
            self.numbers.add(name)
        if is_word is not None:
            words = self._as_known(name, words)
            codes = np.array([np.nan if word is None else code_of(word) for word in (*words, None)])
            self.learn(name, {code: word for code, word in zip(codes.tolist(), words, strict=False) if word})
            numbers = np.where(is_word, codes[places], numbers)
        if name in self.numbers and name in self.labels:
            as_numbers(column)
            raise TsarError(
                f"The covariate {name!r} holds numbers, and also the text {next(iter(self.labels[name].values()))!r}. "
                "Correct that, or if it marks a gap, name it with the reading option `missing` (--missing)."
            )
        if self._are_all_ones.get(name, True) and not np.isnan(numbers).all():
            self._are_all_ones[name] = bool(np.nanmin(numbers) == np.nanmax(numbers) == 1)
        if name in self._expected.may_be_empty:  # so that a plan or an append can call an event off
            return np.where(np.isnan(numbers), EMPTY, numbers)
        return numbers

    def learn(self, name: str, labels: Mapping[float, str]) -> None:
        if words := {code: word for code, word in labels.items() if code > FIRST_LABEL}:
            self.labels[name] |= words
            if len(self.labels[name]) > MOST_WORDS:
                raise TsarError(
                    f"The covariate {name!r} holds over {MOST_WORDS:,} different texts, such as "
                    f"{next(iter(words.values()))!r}, which is too many for a category. Give plain numbers, or "
                    "group them."
                )

    def _words(self, name: str, column: pa.Array, gap_words: pa.Array) -> tuple[list[str | None], Array]:
        """Return the distinct cells, with None for numbers and gaps, and each cell's place among them."""
        if not pa.types.is_string(column.type):
            return [], np.zeros(0, dtype=int)
        encoded = column.dictionary_encode()
        texts = pc.utf8_trim_whitespace(encoded.dictionary)
        lowered = pc.utf8_lower(texts)
        is_word = pc.invert(pc.or_(pc.is_in(lowered, gap_words), pc.match_substring_regex(lowered, NUMBER)))
        if self._are_amounts(name, lowered, is_word, column):
            return [], np.zeros(0, dtype=int)
        has_words = pc.any(pc.and_not(is_word, pc.is_in(lowered, pa.array(TRUTH)))).as_py()
        if has_words or name in self.labels or name in self._expected.categories:
            is_word = pc.or_(is_word, pc.is_in(lowered, pa.array(NAMES_OF_NOTHING)))
            for word in texts.filter(pc.and_not(pc.is_in(lowered, pa.array(AMBIGUOUS)), is_word)).to_pylist():
                caution = f"Cells {word!r} of the covariate {name!r} taken as empty. If it is a category, rename it"
                self._notes.count(caution, pc.sum(pc.equal(pc.utf8_trim_whitespace(column), word)).as_py())
        words = pc.if_else(is_word, texts, None).to_pylist() if pc.any(is_word).as_py() else []
        return words, encoded.indices.fill_null(-1).to_numpy()

    def _are_amounts(self, name: str, cells: pa.Array, is_word: pa.Array, column: pa.Array) -> bool:
        """Tell prices such as $2.05 from categories such as the sizes 500ml and 1l."""
        if name in self.labels or name in self._expected.categories or not pc.any(is_word).as_py():
            return False
        units = set(split_units(cells.filter(is_word), KNOWN_AMOUNT)[1].to_pylist())
        if "" in units or name in self.numbers:
            return "" not in units
        if pc.sum(is_word).as_py() > MOST_CODES:
            return True
        # A few rates of discount are words if their other cells say that there is none.
        says_none = pc.any(pc.is_in(cells, pa.array(NAMES_OF_NOTHING))).as_py()
        is_often_empty = units == {"%"} and column.null_count > OFTEN_EMPTY * len(column)
        if are_amounts := len(units) == 1 and not (says_none or is_often_empty):
            self.numbers.add(name)
        return are_amounts

    def _as_known(self, name: str, words: list[str | None]) -> list[str | None]:
        """Spell `Flyer` as `flyer`, if that came first."""
        known = [*self._expected.categories.get(name, ()), *self.labels.get(name, {}).values()]
        spellings = [*known, *filter(None, words)]
        keys = dict(zip(spellings, loosely(pd.Index(spellings, dtype=object)), strict=True))
        first = {key: word for word, key in reversed(keys.items())}
        return [word if word is None or word in known else first[keys[word]] for word in words]


def coded(texts: Array) -> tuple[Array, dict[float, str]]:
    """Read an array of text, such as a variable of xarray or an attribute. Numbers stand for themselves."""
    cells = pa.array(np.ravel(texts), from_pandas=True).cast(pa.string()).fill_null("").dictionary_encode()
    words = [word.strip() for word in cells.dictionary.to_pylist()]
    codes = np.array([_number_or_code(word) for word in words])
    labels = {code: word for code, word in zip(codes.tolist(), words, strict=True) if code > FIRST_LABEL}
    return codes[cells.indices.to_numpy()].reshape(np.shape(texts)), labels


def _number_or_code(word: str) -> float:
    try:
        return float(word or "nan")
    except ValueError:
        return code_of(word)
