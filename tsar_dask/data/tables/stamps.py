"""A codebook of the distinct times as written, so that each is parsed once however many series share it."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsar_dask.core.arrays import Array
from tsar_dask.data.grid import Grid
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.tables.dates import MONTH, WEEK, WEEKDAY
from tsar_dask.data.tables.times import Clocks, parse_times
from tsar_dask.errors import TsarError

TIME_OF_DAY = r"(?i)[:#]|\dT\d|[ap]\.?m\b|\d{9}"  # a clock, a numbered period or an epoch time


class Stamps:
    PLAUSIBLE = rf'(?i)^[\s\x{{a0}}"]*(-?\d|q[1-4]|{WEEK}\d|{WEEKDAY}|{MONTH}[- /,]*\d)'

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

    @property
    def are_dates(self) -> bool:
        """Whether all are written without a time of day."""
        texts = (stamps.cast(pa.string()) for stamps, _ in self.books.values())
        return not any(pc.any(pc.match_substring_regex(each, TIME_OF_DAY)).as_py() for each in texts)

    def parse(self, options: ReadOptions, notes: Notes, grid: Grid | None, wanted: Array) -> Clocks:
        """Return the time of each code. One that is not `wanted` is not read, and gets the time of one that is."""
        wall, offsets, elapsed = np.empty(self.count, np.int64), np.empty(self.count), np.zeros(self.count, np.int64)
        zone, countings = None, set()
        for stamps, codes in self.books.values():
            if (kept := wanted[codes]).any():
                clocks, codes = parse_times(stamps.filter(kept), options, notes, grid), codes[kept]
                wall[codes], offsets[codes], zone = clocks.wall, clocks.offsets, zone or clocks.zone
                elapsed[codes] = 0 if clocks.elapsed is None else clocks.elapsed
                countings.add(clocks.counting)
        if len(countings) > 1:
            raise TsarError("Some times are dates, and others step numbers or elapsed times. Give one kind.")
        source = np.where(wanted, np.arange(self.count), wanted.argmax())
        return Clocks(wall[source], offsets[source], zone, countings.pop(), elapsed[source] if elapsed.any() else None)
