"""The columns that a series is regressed on: its covariates' curves, delays and products, holidays and weeks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array

FIRST_LABEL = 2.0**52  # from which on a covariate's value is the code of a word
EMPTY = FIRST_LABEL  # the code of no word at all
EXTRAPOLATION = 0.4  # a curve levels off within this share of a covariate's range, beyond it
WILD = 10.0  # and this many ranges beyond it, a value counts as a gap
ENDLESS = 1e100  # a range that takes in any value; JSON has no infinity
LEAST_CARRIED_ROWS = 3
CALENDAR_KINDS = ("wave", "holiday", "stretch", "weekday", "days", "week")
PROFILE_CYCLES, LEAST_PROFILE_ROWS = 4, 16  # from which a past covariate is continued


class Calendar(NamedTuple):
    """What effects may depend on, apart from covariates. The last axis runs over rows."""

    waves: Array  # (waves, rows), such as the day's harmonics
    holidays: Array  # (holidays, distances, rows): how many of each lie that far back
    stretches: Array  # (holidays, stretches, rows): how much of some days around each a long row holds
    weekdays: Array  # (1, rows), where a holiday may fall on a weekend
    days: Array  # (kinds, rows): the workdays and the like that a month has beyond the usual
    weeks: Array  # (weeks of the year, rows): 1 in the middle of each, and 0 from the next one's middle on

    def at(self, rows: slice | Array) -> "Calendar":
        return Calendar(*(each[..., rows] for each in self))

    def line(self, factor: "Factor") -> Array:
        if factor.kind in ("holiday", "stretch"):
            return (self.holidays if factor.kind == "holiday" else self.stretches)[factor.source, factor.lag]
        lines = {"wave": self.waves, "weekday": self.weekdays, "days": self.days, "week": self.weeks}
        return lines[factor.kind][factor.source]


@dataclass(frozen=True)
class Covariate:
    """How the values of one are read. A number x becomes u = (x − centre) / unit, or the same of its logarithm."""

    name: str
    is_past: bool  # known only up to the origin
    is_number: bool  # or else a flag or a category, whose values stay as they are
    usual: float  # of a flag or a category, the most frequent value; of a number, the centre
    is_logged: bool = False
    is_relative: bool = False  # each series has its own centre, as items have their prices
    unit: float = 1.0
    low: float = 0.0  # the range of u in the fit
    high: float = 0.0
    persistence: float = 0.0  # of what the seasons leave of it, from row to row
    levels: tuple[float, ...] = ()  # of a flag or a category: all that the fit saw
    labels: tuple[str, ...] = ()  # and their names
    may_be_empty: bool = False  # a flag or a category that is left empty where none applies
    lacking: float = 0.0  # the share of readings that it had no value for
    merged: tuple[float, ...] = ()  # rarer words, in order
    merged_into: tuple[float, ...] = ()  # the level that each of those counts as
    merged_labels: tuple[str, ...] = ()

    @property
    def words(self) -> tuple[str, ...]:
        return self.labels + self.merged_labels

    @property
    def is_flag(self) -> bool:
        return not self.is_number and set(self.levels) <= {0, 1}

    @property
    def has_gaps(self) -> bool:
        """Whether values that should be known ahead were lacking in the fit."""
        return self.lacking > 0 and not (self.is_past or self.may_be_empty)

    @property
    def has_words(self) -> bool:
        return max(self.levels, default=0) >= FIRST_LABEL

    def standardized(self, values: Array, centres: Array) -> Array:
        """Return u, with gaps where `values` have them. `centres` are shaped (series, 1)."""
        values = np.where(np.isfinite(values), values, np.nan)
        if self.is_logged:
            values = np.log(np.maximum(values, np.finfo(float).tiny))
        return (values - (centres if self.is_relative else self.usual)) / self.unit

    def line(self, values: Array, centres: Array, carried_rows: int) -> Array:
        """Return what columns are made of. A gap holds the last known number for a while, or else the usual value."""
        if not self.is_relative and is_shared(values):
            values = values[:1]
        if not self.is_number:
            blank = self.usual if not self.may_be_empty else 0.0 if self.is_flag else EMPTY
            return np.where(np.isfinite(values) & (values != EMPTY), self._as_levels(values), blank)
        line, wild = self.standardized(values, centres), WILD * (self.high - self.low)
        line = carried(np.where((line < self.low - wild) | (line > self.high + wild), np.nan, line), carried_rows)
        inside, reach = line.clip(self.low, self.high), EXTRAPOLATION * (self.high - self.low)
        return inside + reach * np.tanh((line - inside) / reach) if reach and (line != inside).any() else inside

    def excess(self, values: Array, centres: Array) -> Array:
        """Return how far u lies beyond its range in the fit."""
        line = np.nan_to_num(self.standardized(values, centres))
        return np.abs(line - line.clip(self.low, self.high))

    def unheard_of(self, values: Array, centres: Array, reach: float) -> Array:
        """Mark the words that the fit did not see, and the numbers beyond a `reach`, in ranges, from those it saw."""
        if self.is_number:
            return self.excess(values, centres) > reach * (self.high - self.low) + 1e-6
        return np.isfinite(values) & ~np.isin(values, [*self.levels, *self.merged, EMPTY])

    def _as_levels(self, values: Array) -> Array:
        if not self.merged:
            return values
        places = np.searchsorted(self.merged, values).clip(max=len(self.merged) - 1)
        return np.where(np.take(self.merged, places) == values, np.take(self.merged_into, places), values)


class Factor(NamedTuple):
    kind: Literal["line", "above", "below", "level", "wave", "holiday", "stretch", "weekday", "days", "week"]
    source: int  # the covariate, or else the place in the calendar
    value: float = 0.0  # the knot of a hinge, or the level
    lag: int = 0  # rows back; for a holiday, the place among the calendar's distances or stretches
    width: int = 1  # the rows of a moving mean

    @property
    def line(self) -> "Factor":
        """What a hinge or a level is taken of."""
        return self._replace(kind="line", value=0.0)


class Column(NamedTuple):
    group: str  # whose columns have one prior variance
    factors: tuple[Factor, ...]  # which are multiplied

    @property
    def is_main(self) -> bool:
        return self.group.endswith("main")

    @property
    def covariates(self) -> list[int]:
        return [each.source for each in self.factors if each.kind not in CALENDAR_KINDS]


class Closure(NamedTuple):
    """A value of a covariate at which nothing is sold."""

    covariate: int
    value: float


@dataclass(frozen=True)
class Basis:
    covariates: tuple[Covariate, ...]
    columns: tuple[Column, ...]
    closures: tuple[Closure, ...]
    holidays: tuple[str, ...]  # those of the calendar
    season: int  # rows
    multiplies: bool = False  # for the series that are never negative
    starts_late: bool = False  # whether an effect's error at a short lead counts from the last few rows alone

    @cached_property
    def margins(self) -> tuple[int, int]:
        """The rows before and after a row whose covariates bear on it."""
        factors = [each for column in self.columns for each in column.factors if each.kind not in CALENDAR_KINDS]
        back = [each.lag + each.width - 1 for each in factors]
        back += [self.profile_rows for each in factors if self.covariates[each.source].is_past]
        carrying = any(self.covariates[each.source].is_number for each in factors)
        return max([0, *back]) + carrying * self.carried_rows, max([0, *(-each.lag for each in factors)])

    @property
    def has_ranges(self) -> bool:
        """Whether it is known what the fit saw of each covariate. A model of format 2 has not kept that."""
        return all(each.high < ENDLESS for each in self.covariates)

    def within(self, calendar: Calendar) -> "Basis":
        """Drop the columns of seasons that a calendar is too short to have."""
        lacking = {kind for kind, lines in (("wave", calendar.waves), ("week", calendar.weeks)) if not len(lines)}
        kept = (column for column in self.columns if not any(factor.kind in lacking for factor in column.factors))
        return replace(self, columns=tuple(kept))

    @property
    def looks_back(self) -> bool:
        """Whether a past covariate has an effect."""
        return any(self.covariates[at].is_past for column in self.columns for at in column.covariates)

    @property
    def carried_rows(self) -> int:
        return max(self.season, LEAST_CARRIED_ROWS)

    @property
    def profile_rows(self) -> int:
        return self.season * max(PROFILE_CYCLES, LEAST_PROFILE_ROWS // self.season)

    def closed(self, covariates: Array, closes: Array) -> Array:
        """Mark the cells in which a closure holds that the series follows."""
        closed = np.zeros(covariates.shape[1:], dtype=bool)
        for (covariate, value), follows in zip(self.closures, closes.T, strict=True):
            closed |= (covariates[covariate] == value) & (follows[:, None] > 0)
        return closed

    def lines(self, covariates: Array, centres: Array, known: int | None = None) -> list[Array]:
        """Read `covariates`, shaped (covariates, series, rows). Past ones are continued after the `known` rows."""
        lines = []
        for covariate, values, centre in zip(self.covariates, covariates, centres.T, strict=True):
            hidden = len(values.T) - known if covariate.is_past and known is not None else 0
            line = covariate.line(values[:, : len(values.T) - max(hidden, 0)], centre[:, None], self.carried_rows)
            lines.append(np.hstack([line, self.continued(covariate, line, hidden)]) if hidden > 0 else line)
        return lines

    def continued(self, covariate: Covariate, line: Array, steps: int) -> Array:
        """Forecast a past covariate by its profile, and a departure from that which fades."""
        if not covariate.is_number or not line.size:
            return np.full((len(line), steps), 0.0 if covariate.is_number else covariate.usual)
        recent = line[:, np.arange(-self.profile_rows, 0).clip(-line.shape[1])]
        profile, leads = recent.reshape(len(line), -1, self.season).mean(axis=1), np.arange(1, steps + 1)
        return profile[:, (leads - 1) % self.season] + (line[:, -1:] - profile[:, -1:]) * covariate.persistence**leads

    def expanded(self, lines: list[Array], calendar: Calendar, rows: slice) -> Iterator[Array]:
        """Yield each column at some rows of the lines, which are the calendar's; shaped (series or 1, rows)."""
        made: dict[Factor, Array] = {}

        def value_of(factor: Factor) -> Array:
            kind, source, value, lag, width = factor
            if factor in made:
                return made[factor]
            if kind in CALENDAR_KINDS:
                return calendar.line(factor)[None]
            if kind == "line":
                return made.setdefault(factor, _moving_mean(lines[source], rows.start - lag, rows.stop - lag, width))
            line = value_of(factor.line)
            if kind == "level":
                return made.setdefault(factor, line == value)
            return made.setdefault(factor, np.maximum(line - value if kind == "above" else value - line, 0))

        for first, *others in (column.factors for column in self.columns):
            yield value_of(first) * value_of(others[0]) if others else value_of(first)


def is_shared(values: Array) -> bool:
    """Tell whether all series have the same values and gaps."""
    return all(
        np.array_equal(some, np.broadcast_to(values[0], some.shape), equal_nan=True) for some in (values[-1], values)
    )


def carried(lines: Array, most: int) -> Array:
    """Fill the first `most` rows of each gap with the value before it, and the others with 0."""
    if not (gaps := np.isnan(lines)).any():
        return lines
    latest = np.maximum.accumulate(~gaps * np.arange(lines.shape[1]), axis=1)
    is_recent = np.arange(lines.shape[1]) - latest <= most
    return np.nan_to_num(np.take_along_axis(lines, latest, axis=1), copy=False) * is_recent


def _moving_mean(lines: Array, start: int, stop: int, width: int) -> Array:
    """Rows beyond the ends of the lines repeat those ends."""
    start -= width - 1
    inside = start >= 0 and stop <= lines.shape[1]
    lines = lines[:, start:stop] if inside else lines[:, np.arange(start, stop).clip(0, lines.shape[1] - 1)]
    if width == 1:
        return lines
    sums = np.cumsum(np.pad(lines, ((0, 0), (1, 0))), axis=1)
    return (sums[:, width:] - sums[:, :-width]) / width
