"""Readings laid out by the week or the year, so that each time of the cycle can be compared with itself."""

from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array

GAP, ZERO, SALE = 0, 1, 2  # a sale is any reading but 0
WEEKDAYS = 7


class SummerTime(NamedTuple):
    """Of some rows, in a zone whose clocks change."""

    ahead: Array  # the rows by which the wall clock is ahead of standard time
    day_rows: int
    first_phase: int  # of the grid's row 0 in the week, by standard time


class Clock(NamedTuple):
    """Where some rows lie. A slot is a cycle's number times its phases, plus the phase."""

    rows: Array  # on the model's grid
    slots: dict[str, Array]  # by the name of the cycle
    summer: SummerTime | None = None

    def at(self, rows: slice | Array) -> "Clock":
        summer = self.summer and self.summer._replace(ahead=self.summer.ahead[rows])
        return Clock(self.rows[rows], {name: slots[rows] for name, slots in self.slots.items()}, summer)


class Cycle(NamedTuple):
    name: str  # "week" or "year"
    phases: int

    @property
    def periods(self) -> tuple[int, ...]:
        """Its phases, and those of a day within it."""
        has_hours = self.name == "week" and self.phases > WEEKDAYS
        return (self.phases, self.phases // WEEKDAYS) if has_hours else (self.phases,)

    def phases_of(self, clock: Clock) -> Array:
        return clock.slots[self.name] % self.phases


class Folding(NamedTuple):
    """Some rows within whole cycles, of which the last lies beyond them."""

    first: int  # slot
    slots: int
    places: Array  # of the rows among those

    @classmethod
    def of(cls, cycle: Cycle, clock: Clock) -> Self:
        slots = np.maximum.accumulate(clock.slots[cycle.name])  # a wall clock goes back once a year
        first = int(slots[0]) // cycle.phases * cycle.phases
        return cls(first, (int(slots[-1] - first) // cycle.phases + 2) * cycle.phases, slots - first)

    def folded(self, states: Array) -> Array:
        """Turn states shaped (series, rows) into (slots, series). A slot of several rows takes their highest."""
        starts = np.flatnonzero(np.diff(self.places, prepend=-1))
        if len(starts) < len(self.places):
            states = np.maximum.reduceat(states, starts, axis=1)
        folded = np.zeros((self.slots, len(states)), states.dtype)
        folded[self.places[starts]] = states.T
        return folded


def states_of(values: Array) -> Array:
    return np.isfinite(values).view(np.int8) << (values != 0).view(np.int8)


def by_cycle(slots: Array, period: int) -> Array:
    """Reshape (slots, series) to (cycles, phases, series)."""
    return slots.reshape(len(slots) // period, period, slots.shape[1])
