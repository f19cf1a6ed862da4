"""Whether one line may stand for a covariate of all series, as for a weather station's."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, padded
from tsar_dask.core.covariates.basis import EMPTY

LEAST_VALUES = 20  # with fewer, as of a flag, the series may agree by chance


class Agreement(NamedTuple):
    """A covariate in which no two series differ. An empty cell differs from a value, and a lacking row does not."""

    values: Array  # (rows,)
    givers: Array  # (rows,): the series that have the value
    is_future: Array  # (rows,): after the last reading

    @classmethod
    def of(cls, cells: Iterable[Array], rows: Array, is_future: Array, voters: Array) -> Self | None:
        """`cells` yields records, and `rows` places their stamps."""
        line, givers = np.full(count := len(is_future), np.nan), np.zeros(count, dtype=np.int64)
        for records in cells:
            places, values = rows.take(records["stamp"]), np.where(np.isnan(records["value"]), np.inf, records["value"])
            line[places] = np.where(np.isnan(line[places]), values, line[places])
            if (line[places] != values).any() or np.isinf(records["value"]).any():
                return None
            givers += np.bincount(places[voters.take(records["series"])], minlength=count)
        return cls(np.where(np.isinf(line), np.nan, line), givers, is_future)

    def is_shared_by(self, count: int) -> bool:
        is_varied = len(np.unique(self.values[~np.isnan(self.values)])) >= LEAST_VALUES
        return count > 1 and is_varied and self.extends(np.zeros(0), count)

    def extends(self, stored: Array, count: int) -> bool:
        """It takes all of `count` series to change a stored value, and most to add a future one.

        One shop's next price is not that of all, even if they have always had the same.
        """
        stored = padded(stored[None], len(self.values))[0]
        changes = np.abs(self.values - stored) > 0
        adds = np.isnan(stored) & ~np.isnan(self.values) & (self.values != EMPTY) & self.is_future
        return bool((self.givers[changes] >= count).all() and (2 * self.givers[adds] > count).all())
