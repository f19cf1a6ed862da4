"""Numbers that carry their unit, such as $3.20 or 12.5 °C. Each series keeps to one."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.core.arrays import Array
from tsar_dask.errors import TsarError, listing

CURRENCY = r"(?:[a-z]{0,2}\$|[€£¥₹₩₽₺]|eur|usd|gbp|chf|kr\.?|zł|kč)"
MEASURE = (
    r"[kmgtµμ]?(?:w|va|var|v|a|j|pa|hz|g|l|m|t|s|bar)h?[23²³]?(?:/\w+[23²³]?)?|hpa|[°º]? ?(?:deg ?)?[cf]|k|[%‰°]"
    r"|pp[mb]|mph|therms?|m?m?btu|pcs|units?"
)
DIGITS = r"[\d.,'’ \x{a0}\x{202f}\x{2009}]*\d[.,]?"
SPACE = r"[ \x{a0}\x{202f}]"
# As accountants write a loss, and nothing.
ACCOUNTING = {
    rf"^({CURRENCY}?){SPACE}*\((.*\d.*)\)$": r"-\1\2",
    r"^([^-]*\d)-$": r"-\1",
    rf"^({CURRENCY}){SPACE}*-$|^-{SPACE}*({CURRENCY})$": r"\1\2 0",
}


def amount(units: str) -> str:
    """Spell a number in lower case, perhaps with a currency before it or one of these units after it."""
    return (
        rf"^(?P<sign>[+\-]?)(?P<before>{CURRENCY}?){SPACE}?(?P<digits>[+\-]?{DIGITS})"
        rf"{SPACE}?(?P<after>(?:{CURRENCY}(?:/\w+)?|{units})?)$"
    )


KNOWN_AMOUNT = amount(MEASURE)  # where a cell might also be a name or a category, such as "7 Eleven"
ANY_AMOUNT = amount(rf"{MEASURE}|\pL[\pL/²³]{{1,11}}")


def split_units(cells: pa.Array, spelling: str = ANY_AMOUNT) -> tuple[pa.Array, pa.Array]:
    """Return the numbers and their units, from cells in lower case. Any other cell stays, and has no unit."""
    for written, meant in ACCOUNTING.items():
        cells = pc.replace_substring_regex(cells, written, meant)
    parts = pc.extract_regex(cells, spelling)
    sign, before, digits, after = parts.flatten()
    numbers = pc.binary_join_element_wise(sign, pc.utf8_trim_whitespace(digits), "")
    units = pc.binary_join_element_wise(before, after, "")
    return pc.coalesce(numbers, cells), units.fill_null("")


class UnitBook:
    """The unit of each series, in its values or in one covariate."""

    def __init__(self, usual: list[str]) -> None:
        self.usual = usual  # those of a store's earlier files
        self.units: list[str] = []
        self._of_series = np.zeros(0, dtype=int)  # places among the units, or −1

    def add(self, series: Array, units: pa.Array, where: str) -> None:
        """Take the cells' units, null for a cell that any unit would fit."""
        coded = units.dictionary_encode()
        self.units += [unit for unit in coded.dictionary.to_pylist() if unit not in self.units]
        places = pd.Index(self.units).get_indexer(coded.dictionary.to_pylist())
        has_unit = units.is_valid().to_numpy(zero_copy_only=False)
        series, places = series[has_unit], places[coded.indices.drop_null().to_numpy()]
        lacking = max(series.max(initial=-1) + 1 - len(self._of_series), 0)
        known = self._of_series = np.r_[self._of_series, np.full(lacking, -1)]
        known[series] = np.where(known[series] < 0, places, known[series])
        if len(clashes := np.flatnonzero(known[series] != places)):
            both = (self.units[at] or "none" for at in (known[series[clashes[0]]], places[clashes[0]]))
            raise TsarError(f"{where} has numbers of one series in different units: {listing(both)}. Convert them.")

    def checked(self) -> list[str]:
        """Return the units to remember. A new one in place of a usual one would change the size of a series."""
        given = {*self.units} - {""}
        if (new := given - {*self.usual}) and (lacking := {*self.usual} - given):
            raise TsarError(
                f"The numbers are in {listing(sorted(new))}, and those of earlier files in {listing(sorted(lacking))}. "
                "Convert them, or if that is the same unit, leave it out."
            )
        return sorted(given)
