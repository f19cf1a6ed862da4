"""What a fit has learned of the values that its series can take, and what that says of some rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, Selection
from tsar_dask.core.support.absences import absent_in_panel, absent_in_series
from tsar_dask.core.support.closures import Closures
from tsar_dask.core.support.cycles import GAP, SALE, ZERO, Clock, Cycle, states_of
from tsar_dask.core.support.lifetimes import last_rows, launches, longest_runs
from tsar_dask.core.support.limits import are_counts, ceilings, records
from tsar_dask.core.support.sunlight import follows_sun, from_wall_clock, to_wall_clock

RECENT_SHARE = 1 / 26  # of a year, within which a sale calls a closed season off


@dataclass(frozen=True)
class Schedule(PerSeries):
    """When each series is open. Phases are packed into bytes."""

    launch: Array  # the row at which its history begins
    closed: Array  # the phases of each cycle in turn
    sale_rates: Array  # (series, cycles)
    is_solar: Array  # whether it keeps to standard time when the clocks change


@dataclass(frozen=True)
class Traits(PerSeries):
    schedule: Schedule
    absent: Array  # the phases of the first cycle that have no row, packed likewise
    last_reading: Array  # its row, or −1
    longest_gap: Array  # in rows
    is_count: Array
    ceiling: Array
    record: Array  # without the covariates' effects
    room: Array  # above the record


class Scheduled(NamedTuple):
    schedule: Schedule
    is_closed: Array | None  # (series, rows): the zeros that it explains, if any


@dataclass(frozen=True)
class Hours:
    """The opening hours of a panel, which are the prior for each series'. Values are shaped (series, rows)."""

    closures: tuple[Closures, ...]  # of the week and then the year, as far as the grid has them
    absent: Array  # the phases of the first at which no series has a row

    @classmethod
    def of_sample(cls, cycles: tuple[Cycle, ...], values: Array, clock: Clock, explained: Array | None) -> Self:
        """`explained` marks the cells that a covariate closes."""
        states = states_of(values)
        absent = absent_in_panel(cycles[0], states != GAP, clock) if cycles else np.zeros(0, bool)
        _hide(states, launches(states), clock, explained)
        to_wall_clock(states, follows_sun(values, clock), clock)
        found = []
        for cycle in cycles:
            found.append(Closures.of_sample(cycle, states, clock))
            _closed_zeros(states, found[-1].learn(states, clock).chances)
        return cls(tuple(found), absent)

    @property
    def cycles(self) -> list[Cycle]:
        return [each.cycle for each in self.closures]

    def schedule(self, values: Array, clock: Clock, explained: Array | None) -> Scheduled:
        states = states_of(values)
        launch = clock.rows[0] + launches(states)
        is_early, is_solar = _hide(states, launch, clock, explained), follows_sun(values, clock)
        to_wall_clock(states, is_solar, clock)
        is_closed = np.zeros(values.shape, bool)
        phases, rates = [np.zeros((len(values), 0), bool)], np.empty((len(values), len(self.closures)))
        for at, closures in enumerate(self.closures):
            closed, rates[:, at], chances = closures.learn(states, clock)
            phases.append(closed)
            is_closed |= _closed_zeros(states, chances)
        schedule = Schedule(launch, np.packbits(np.hstack(phases), axis=1), rates, is_solar)
        is_closed = is_early | (from_wall_clock(is_closed, is_solar, clock) & (values == 0))
        return Scheduled(schedule, is_closed if is_closed.any() else None)

    def absences(self, is_seen: Array, clock: Clock) -> Array:
        if not self.closures:
            return np.zeros((len(is_seen), 0), np.uint8)
        return np.packbits(absent_in_series(self.cycles[0], is_seen, clock, self.absent), axis=1)

    def absent_cells(self, absent: Array, clock: Clock) -> Array:
        if not absent.any():
            return np.zeros((len(absent), len(clock.rows)), bool)
        return np.unpackbits(absent, axis=1).view(bool)[:, self.cycles[0].phases_of(clock)]


def traits_of(schedule: Schedule, absent: Array, is_seen: Array, clock: Clock, given: Array, usual: Array) -> Traits:
    """`given` are the readings but for wild ones, and `usual` the same without the covariates' effects."""
    last = last_rows(is_seen)
    last_reading = np.where(last < 0, -1, clock.rows[last])
    is_count = are_counts(given) & (last >= 0)
    return Traits(schedule, absent, last_reading, longest_runs(~is_seen), is_count, ceilings(given), *records(usual))


@dataclass(frozen=True)
class Support:
    hours: Hours
    own: Traits

    def take(self, series: Selection) -> Self:
        return replace(self, own=self.own.take(series))

    def closed_phases(self) -> list[Array]:
        """Return those of each cycle, shaped (series, phases)."""
        stops = np.cumsum([cycle.phases for cycle in self.hours.cycles], dtype=int)
        return np.split(np.unpackbits(self.own.schedule.closed, axis=1).view(bool), stops, axis=1)[:-1]

    def usually_closed(self, clock: Clock) -> Array:
        is_closed = np.zeros((len(self.own.absent), len(clock.rows)), bool)
        for cycle, phases in zip(self.hours.cycles, self.closed_phases(), strict=True):
            is_closed |= phases[:, cycle.phases_of(clock)]
        return from_wall_clock(is_closed, self.own.schedule.is_solar, clock)

    def absent_cells(self, values: Array, clock: Clock) -> Array:
        """Mark the cells at times that have never had a row, in these readings either."""
        absent = self.hours.absent_cells(self.own.absent, clock)
        series, rows = np.nonzero(absent & np.isfinite(values)) if absent.any() else ((), ())
        if not len(series):
            return absent
        phases = np.unpackbits(self.own.absent, axis=1)
        phases[series, self.hours.cycles[0].phases_of(clock)[rows]] = 0
        return self.hours.absent_cells(np.packbits(phases, axis=1), clock)

    def open_chances(self, values: Array, clock: Clock, explained: Array | None) -> Array | None:
        """Return each cell's chance of being open, given these readings: 1 unless closed is the likelier.

        Where open is the likelier, the zeros stay in the history and lower the forecast by themselves.
        """
        schedule = self.own.schedule
        if not schedule.closed.any() and values.all():
            return None
        states = states_of(values)
        # One that has yet to sell has only its zeros to go by.
        launch = np.where(schedule.launch > self.own.last_reading, -np.inf, schedule.launch)
        last_reading = last_rows(states != GAP)
        is_early = _hide(states, launch, clock, explained)
        is_yet_to_launch = (last_reading >= 0) & (clock.rows[last_reading] < launch) & (values == 0).any(axis=1)
        found = self._by_cycles(to_wall_clock(states, schedule.is_solar, clock), clock)
        found = from_wall_clock(found, schedule.is_solar, clock)
        found[is_early] = found[is_yet_to_launch] = 0
        return found if (found < 1).any() else None

    def _by_cycles(self, states: Array, clock: Clock) -> Array:
        found = np.ones(states.shape)
        by_cycle = zip(self.hours.closures, self.closed_phases(), self.own.schedule.sale_rates.T, strict=True)
        for closures, closed, rates in by_cycle:
            chances = closures.chances(states, clock, closed, rates)
            if chances is None:
                continue
            if closures.cycle.name == "year":
                chances[_opened_early(closures.cycle, states, clock, closed)] = 0
            found *= 1 - chances * (chances > 0.5)
            _closed_zeros(states, chances)
        return found


def _hide(states: Array, launch: Array, clock: Clock, explained: Array | None) -> Array:
    """Make gaps of the zeros that say nothing of opening hours. Return those before a launch."""
    is_zero = states == ZERO
    is_early = is_zero & (clock.rows < launch[:, None])
    states[is_early if explained is None else is_early | (is_zero & explained)] = GAP
    return is_early & (launch <= clock.rows[-1])[:, None]


def _closed_zeros(states: Array, chances: Array | None) -> Array | bool:
    """Make gaps of the zeros that one cycle explains, so that the next learns from the others. Return them."""
    if chances is None:
        return False
    is_closed = (states == ZERO) & (chances > 0.5)
    states[is_closed] = GAP
    return is_closed


def _opened_early(year: Cycle, states: Array, clock: Clock, closed: Array) -> Array:
    """Mark the rows that follow soon on a sale in a closed season. Waiting a year for each would be too slow."""
    slots = clock.slots[year.name]
    is_broken = (states == SALE) & closed.take(year.phases_of(clock), axis=1)
    last_sale, last_reading = last_rows(is_broken), last_rows(states != GAP)
    is_recent = (last_sale >= 0) & (slots[last_reading] - slots[last_sale] <= RECENT_SHARE * year.phases)
    is_soon = (slots > slots[last_sale, None]) & (slots < slots[last_sale, None] + year.phases // 2)
    return is_recent[:, None] & is_soon
