"""The readings on either side of each gap, which may lie in other slabs."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array

LEAST_RISES = 8  # of a series that has never fallen, before it counts as a register
RISES_FOR_A_RESET, RISES_PER_RESET = 24, 200  # a meter may be swapped, or roll over


class Reading(NamedTuple):
    """Rows are the panel's. Where there is none, the row is infinite and the value NaN."""

    row: Array
    value: Array

    @classmethod
    def none(cls, count: int, side: float) -> Self:
        return cls(np.full((count, 1), side * np.inf), np.full((count, 1), np.nan))

    def otherwise(self, other: "Reading") -> "Reading":
        return Reading(*(np.where(np.isnan(self.value), *pair) for pair in zip(other, self, strict=True)))

    def at(self, cells: object) -> "Reading":
        return Reading(self.row[cells], self.value[cells])  # type: ignore[call-overload]


class Neighbours(NamedTuple):
    """A reading is its own neighbour."""

    before: Reading
    after: Reading

    @classmethod
    def of(cls, values: Array, first_row: int, outside: "Neighbours | None" = None) -> Self:
        """Find those of each cell of (series, rows), given those of the whole slab."""
        rows, is_seen = np.arange(values.shape[1]), np.isfinite(values)
        outside = outside or Neighbours(Reading.none(len(values), -1), Reading.none(len(values), 1))
        last = np.maximum.accumulate(np.where(is_seen, rows, 0), axis=1)
        following = np.flip(np.minimum.accumulate(np.flip(np.where(is_seen, rows, rows[-1]), 1), axis=1), 1)
        values = np.where(is_seen, values, np.nan)
        before, after = (Reading(first_row + at, np.take_along_axis(values, at, axis=1)) for at in (last, following))
        return cls(before.otherwise(outside.before), after.otherwise(outside.after))

    def at(self, cells: object) -> "Neighbours":
        return Neighbours(self.before.at(cells), self.after.at(cells))

    def distances(self, rows: Array) -> Array:
        return np.minimum(rows - self.before.row, self.after.row - rows)


class Extent(NamedTuple):
    """What some rows hold of each series."""

    first: Reading
    last: Reading
    rises: Array
    falls: Array

    @classmethod
    def of(cls, values: Array, first_row: int) -> Self:
        before, after = Neighbours.of(values, first_row)
        steps = np.diff(before.value, axis=1)
        first, last = after.at(np.s_[:, [0]]), before.at(np.s_[:, [-1]])
        return cls(first, last, np.sum(steps > 0, axis=1), np.sum(steps < 0, axis=1))

    def followed_by(self, later: "Extent") -> "Extent":
        step = (later.first.value - self.last.value)[:, 0]
        rises, falls = self.rises + later.rises + (step > 0), self.falls + later.falls + (step < 0)
        return Extent(self.first.otherwise(later.first), later.last.otherwise(self.last), rises, falls)

    @property
    def is_register(self) -> Array:
        resets = (self.rises >= RISES_FOR_A_RESET) + self.rises // RISES_PER_RESET
        return (self.rises >= LEAST_RISES) & (self.falls <= resets)


def outsides(extents: Sequence[Extent]) -> list[Neighbours]:
    """Return the readings before and after each of the slabs."""
    count = len(extents[0].rises)
    before, after = [Reading.none(count, -1)], [Reading.none(count, 1)]
    for earlier, later in zip(extents[:-1], extents[:0:-1], strict=True):
        before.append(earlier.last.otherwise(before[-1]))
        after.append(later.first.otherwise(after[-1]))
    return list(map(Neighbours, before, after[::-1]))
