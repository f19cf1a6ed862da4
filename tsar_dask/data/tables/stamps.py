"""A codebook of the distinct times as written, so that each is parsed once however many series share it."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.core.arrays import Array
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.tables.layout import Layout
from tsar_dask.data.tables.times import MONTH, WEEKDAY, Clocks, parse_times


class Stamps:
    PLAUSIBLE = rf'(?i)^[\s\x{{a0}}"]*(-?\d|{WEEKDAY}|{MONTH}[- /,]*\d)'

    def __init__(self) -> None:
        self.count = 0
        self.books: dict[pa.DataType, tuple[pa.Array, Array]] = {}  # by type: the stamps and their codes

    def codes(self, stamps: pa.Array) -> Array:
        known, codes = self.books.get(stamps.type, (stamps[:0], np.zeros(0, dtype=np.int32)))
        places = pc.index_in(stamps, known)
        if places.null_count:
            new = stamps.filter(places.is_null()).unique()
            known, codes = pa.concat_arrays([known, new]), np.r_[codes, np.arange(len(new)) + self.count]
            self.books[stamps.type], self.count = (known, codes), self.count + len(new)
            places = pc.index_in(stamps, known)
        return codes[places.to_numpy()]

    def parse(self, options: ReadOptions, notes: Notes) -> Clocks:
        """Return the time of each code."""
        wall, offsets, zone = np.empty(self.count, dtype=np.int64), np.empty(self.count), None
        for stamps, codes in self.books.values():
            clocks = parse_times(stamps, options, notes)
            wall[codes], offsets[codes], zone = clocks.wall, clocks.offsets, zone or clocks.zone
        return Clocks(wall, offsets, zone)


def stamp_column(batch: list[pa.Array], layout: Layout) -> pa.Array:
    """Return the time column, joined with the clock column if there is one."""
    if layout.clock is None:
        return batch[layout.time]
    dates, clocks = (pc.utf8_trim_whitespace(batch[at].cast(pa.string())) for at in (layout.time, layout.clock))
    dates = pc.replace_substring_regex(dates, r"[ T]00:00(:00(\.0+)?)?$", "")
    clocks = pc.replace_substring_regex(clocks, r"^(\d\d?)$", r"\1:00")
    # A span such as 6:00-6:59 counts from its start. A clock with seconds is followed by an offset instead.
    clocks = pc.replace_substring_regex(clocks, r"^(\d\d?:\d\d) ?[-–] ?\d\d?:\d\d$", r"\1")
    return pc.binary_join_element_wise(dates, clocks.fill_null("0:00"), " ")
