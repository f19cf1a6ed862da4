"""Running totals, such as a meter's register. What was used within a gap is known, and only has to be shared out."""

from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio
from tsar_dask.core.filling.neighbours import Neighbours

PRIOR_CYCLES = 0.5  # in which each phase is taken to have had the mean use


class Registers(NamedTuple):
    series: Array
    running_use: Array  # (registers, phases + 1): what is usually used from the start of a cycle up to each phase

    @classmethod
    def of(cls, series: Array, values: Array, first_row: int, cycle: int) -> Self:
        """Learn when each of some registers moves, from some of its rows."""
        use = np.diff(np.where(np.isfinite(values), values, np.nan), axis=1)
        use[use < 0] = np.nan
        use = np.pad(use, ((0, 0), (first_row % cycle, -(first_row + use.shape[1]) % cycle)), constant_values=np.nan)
        cycles = use.reshape(len(use), use.shape[1] // cycle, cycle)
        totals = np.nansum(cycles, axis=1) + PRIOR_CYCLES * observed_mean(use)[:, None]
        usual = totals / (np.count_nonzero(~np.isnan(cycles), axis=1) + PRIOR_CYCLES)
        return cls(series, np.pad(usual.cumsum(axis=1), ((0, 0), (1, 0))))

    def filled(self, neighbours: Neighbours, rows: Array) -> Array:
        """Beyond its first and last readings, and up to a reset, a register goes on at its usual pace."""
        before, after = neighbours.at(self.series)
        here = self._used(np.broadcast_to(rows, before.row.shape))
        since, until = here - self._used(before.row), self._used(after.row) - here
        with np.errstate(invalid="ignore"):
            evenly = ratio(rows - before.row, after.row - before.row)
        share = np.where(since + until > 0, ratio(since, since + until), evenly)
        between = np.minimum(before.value + share * (after.value - before.value), after.value)
        earlier = np.maximum(after.value - until, np.minimum(after.value, 0))
        return np.select(
            [np.isnan(before.value), ~(after.value >= before.value)], [earlier, before.value + since], between
        )

    def _used(self, rows: Array) -> Array:
        cycles, phases = np.divmod(np.where(np.isfinite(rows), rows, 0).astype(int), self.running_use.shape[1] - 1)
        return cycles * self.running_use[:, -1:] + np.take_along_axis(self.running_use, phases, axis=1)
