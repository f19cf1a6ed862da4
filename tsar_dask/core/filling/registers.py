"""Running totals, such as a meter's register. What was used within a gap is known, and only has to be shared out."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, ratio
from tsar_dask.core.filling.neighbours import Neighbours

PRIOR_CYCLES = 0.5  # in which each phase is taken to have had the mean use
PACE_ROWS = 8  # at least, or a cycle: those that give a register's pace at either end
MEASURED_SHARE = 1 / 4  # of the rows: the longest distance whose misses they can show


class Registers(NamedTuple):
    series: Array
    running_use: Array  # (registers, phases + 1): what is usually used from the start of a cycle up to each phase
    first_pace: Array  # (registers, 1): the use in the first readings, against the usual
    last_pace: Array
    miss_rates: Array  # (registers, lags): how far the latest pace misses over 1, 2, 4, … rows, for each of those rows

    @classmethod
    def of(cls, series: Array, values: Array, first_row: int, cycle: int) -> Self:
        """Learn when each of some registers moves, from some of its rows."""
        values = np.where(np.isfinite(values), values, np.nan)
        use = _use(values, 1)
        running_use = _running_use(use, first_row, cycle)
        usual = _used(running_use, np.broadcast_to(first_row + np.arange(values.shape[1]), values.shape))
        usual_use, rows = np.diff(usual), max(cycle, PACE_ROWS)
        paces = _first_pace(use, usual_use, rows), _first_pace(use[:, ::-1], usual_use[:, ::-1], rows)
        return cls(series, running_use, *paces, _miss_rates(values, usual, rows))

    def filled(self, neighbours: Neighbours, rows: Array) -> Array:
        """Beyond its first and last readings, a register goes on at its pace there. Up to a reset, at its usual one."""
        before, after = neighbours.at(self.series)
        since, until = self._used_around(neighbours, rows)
        with np.errstate(invalid="ignore"):
            evenly = ratio(rows - before.row, after.row - before.row)
        share = np.where(since + until > 0, ratio(since, since + until), evenly)
        between = np.minimum(before.value + share * (after.value - before.value), after.value)
        return np.select(
            [np.isnan(before.value), np.isnan(after.value), after.value < before.value],
            [_less(after.value, self.first_pace * until), before.value + self.last_pace * since, before.value + since],
            between,
        )

    def after_resets(self, neighbours: Neighbours, rows: Array) -> Array:
        """Return what each cell would read, had the reset come as early as it can; NaN in a gap without one."""
        before, after = neighbours.at(self.series)
        _, until = self._used_around(neighbours, rows)
        return np.where(after.value < before.value, _less(after.value, until), np.nan)

    def open_ended_errors(self, distances: Array, shares: Sequence[float]) -> Array:
        """Return the errors' quantiles at some distances from a reading, shaped (shares, registers, rows).

        Beyond the longest lag they grow in proportion, as those of a wrong pace do.
        """
        lags = 2 ** np.arange(self.miss_rates.shape[1])
        sizes = [each * np.interp(each, lags, rates) for each, rates in zip(distances, self.miss_rates, strict=True)]
        return np.multiply.outer([NormalDist().inv_cdf(share) for share in shares], np.reshape(sizes, distances.shape))

    def _used_around(self, neighbours: Neighbours, rows: Array) -> tuple[Array, Array]:
        """Return the usual use since the reading before each cell, and until the one after it."""
        before, after = neighbours.at(self.series)
        here = _used(self.running_use, np.broadcast_to(rows, before.row.shape))
        return here - _used(self.running_use, before.row), _used(self.running_use, after.row) - here


def _use(values: Array, lag: int) -> Array:
    """A reset hides what was used."""
    use = values[:, lag:] - values[:, :-lag]
    return np.where(use >= 0, use, np.nan)


def _running_use(use: Array, first_row: int, cycle: int) -> Array:
    use = np.pad(use, ((0, 0), (first_row % cycle, -(first_row + use.shape[1]) % cycle)), constant_values=np.nan)
    cycles = use.reshape(len(use), use.shape[1] // cycle, cycle)
    totals = np.nansum(cycles, axis=1) + PRIOR_CYCLES * observed_mean(use)[:, None]
    usual = totals / (np.count_nonzero(~np.isnan(cycles), axis=1) + PRIOR_CYCLES)
    return np.pad(usual.cumsum(axis=1), ((0, 0), (1, 0)))


def _used(running_use: Array, rows: Array) -> Array:
    cycles, phases = np.divmod(np.where(np.isfinite(rows), rows, 0).astype(int), running_use.shape[1] - 1)
    return cycles * running_use[:, -1:] + np.take_along_axis(running_use, phases, axis=1)


def _first_pace(use: Array, usual_use: Array, rows: int) -> Array:
    is_early = ~np.isnan(use) & (np.cumsum(~np.isnan(use), axis=1) <= rows)
    used, usual = (np.sum(each, axis=1, where=is_early, keepdims=True) for each in (use, usual_use))
    return ratio(used, usual, 1.0)


def _miss_rates(values: Array, usual: Array, pace_rows: int) -> Array:
    paces = np.ones(values.shape)
    paces[:, pace_rows:] = np.nan_to_num(ratio(_use(values, pace_rows), _use(usual, pace_rows), 1.0), nan=1.0)
    rates = []
    for power in range(int(np.log2(max(MEASURED_SHARE * values.shape[1], 1))) + 1):
        lag = 2**power
        misses = _use(values, lag) - paces[:, :-lag] * _use(usual, lag)
        rates.append(np.sqrt(observed_mean(misses**2)) / lag)
    return np.column_stack(rates)


def _less(readings: Array, use: Array) -> Array:
    """A register begins at 0."""
    return np.maximum(readings - use, np.minimum(readings, 0))
