"""What covariates and holidays do to a series: y = gain · z + shift, where z is the series under its usual conditions.

Baselines, the process and the combination see z alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, Selection, observed_mean, observed_median, ratio, spans
from tsar_dask.core.covariates.basis import Basis, Calendar

CACHED_CELLS = 1 << 15
MOST_LOG_GAIN = 3.5
MOST_ERROR = 0.7  # of η
MOST_EXCESS = 2.0  # in ranges of a covariate; further out, its effect is no less certain


class Adjustment(NamedTuple):
    """Each is shaped (series, rows), or is one number for all. The gain is 0 where a shop is closed."""

    gain: Array | float = 1.0
    shift: Array | float = 0.0

    @property
    def is_none(self) -> bool:
        return not isinstance(self.shift, np.ndarray)

    def removed(self, values: Array) -> Array:
        """Return z, which is unknown while closed."""
        shifted = values - self.shift
        return ratio(shifted, self.gain, np.nan) if isinstance(self.gain, np.ndarray) else shifted

    def applied(self, usual: Array | float) -> Array:
        return np.asarray(usual if self.is_none else self.gain * usual + self.shift)

    def closing(self, is_closed: Array | None) -> "Adjustment":
        return self if is_closed is None else Adjustment(self.gain * ~is_closed, self.shift * ~is_closed)

    @property
    def is_closed(self) -> Array | None:
        return self.gain == 0 if isinstance(self.gain, np.ndarray) else None

    @classmethod
    def join(cls, parts: Sequence["Adjustment"], axis: int = 0) -> "Adjustment":
        return cls(*(np.concatenate(each, axis) if np.ndim(each[0]) else each[0] for each in zip(*parts, strict=True)))

    def at(self, cells: Any) -> "Adjustment":
        return Adjustment(*(each[cells] if isinstance(each, np.ndarray) else each for each in self))


class Conditions(NamedTuple):
    """What effects depend on, at some rows."""

    covariates: Array  # (covariates, series, rows with margins)
    calendar: Calendar  # of the rows alone
    rows: slice  # within the margins
    known: int | None = None  # past covariates count only before this place

    @classmethod
    def of_all(cls, covariates: Array, calendar: Calendar) -> "Conditions":
        return cls(covariates, calendar.at(rows := slice(0, covariates.shape[2])), rows)


@dataclass(frozen=True)
class Coefficients(PerSeries):
    """A series' effect is η = values · (columns − means). It adds unit · η, or with a unit of 0 multiplies by exp η."""

    values: Array  # (series, columns)
    variances: Array  # (series, columns)
    means: Array  # (series, columns)
    units: Array  # (series,)
    centres: Array  # (series, covariates)
    closes: Array  # (series, closures): 1 where the series follows one
    slopes: Array  # (series, covariates): the average change of y with each, in their own units


@dataclass(frozen=True)
class Effects:
    basis: Basis
    own: Coefficients

    @property
    def slopes(self) -> Array:
        return self.own.slopes

    def take(self, series: Selection) -> Self:
        return replace(self, own=self.own.take(series))

    def of_covariate(self, covariate: int) -> Self:
        """Keep the columns that a covariate has a part in."""
        return self._keeping([at for at, each in enumerate(self.basis.columns) if covariate in each.covariates])

    def of_calendar(self, *kinds: str) -> Self:
        return self._keeping([at for at, each in enumerate(self.basis.columns) if each.factors[0].kind in kinds])

    def _keeping(self, kept: list[int]) -> Self:
        own = replace(self.own, **{name: getattr(self.own, name)[:, kept] for name in ("values", "variances", "means")})
        return type(self)(replace(self.basis, columns=tuple(self.basis.columns[at] for at in kept)), own)

    def adjustment(self, conditions: Conditions) -> Adjustment:
        return self.adjusting(self.effect(conditions), conditions.covariates[..., conditions.rows])

    def effect(self, conditions: Conditions) -> Array:
        """Return η."""
        covariates, calendar, rows, known = conditions
        return self.total(self.basis.lines(covariates, self.own.centres, known), calendar, rows)

    def total(
        self, lines: list[Array], calendar: Calendar, rows: slice, add_own: Callable[..., None] | None = None
    ) -> Array:
        """Return η, from `Basis.lines`. The columns that all series share take one product; `add_own` has the rest."""
        values, totals = self.own.values, np.empty((len(self.own.values), rows.stop - rows.start))
        totals[:] = -np.sum(values * self.own.means, axis=1, keepdims=True)
        is_own = np.array([any(len(lines[at]) > 1 for at in each.covariates) for each in self.basis.columns], bool)
        own, shared = (self._keeping(np.flatnonzero(each).tolist()) for each in (is_own, ~is_own))
        if shared.basis.columns:
            totals += shared.own.values @ np.vstack(list(shared.basis.expanded(lines, calendar, rows)), dtype=float)
        if own.basis.columns:
            (add_own or Effects._add_columns)(own, lines, calendar, rows, totals)
        return totals

    def _add_columns(self, lines: list[Array], calendar: Calendar, rows: slice, totals: Array) -> None:
        for series in spans(len(totals), max(CACHED_CELLS // max(totals.shape[1], 1), 1)):
            own_lines = [line[series] if len(line) > 1 else line for line in lines]
            for at, column in enumerate(self.basis.expanded(own_lines, calendar, rows)):
                totals[series] += self.own.values[series, at, None] * column

    def adjusting(self, effect: Array, covariates: Array) -> Adjustment:
        """Turn η into a gain and a shift, and close what is to be closed."""
        units, is_open = self.own.units[:, None], ~self.basis.closed(covariates, self.own.closes)
        gain = np.exp(effect.clip(-MOST_LOG_GAIN, MOST_LOG_GAIN) * (units == 0)) if (units == 0).any() else 1.0
        return Adjustment(gain * is_open, units * effect * is_open)

    def unforeseen(self, lines: list[Array], series: Array, origins: Array, steps: Array) -> Adjustment:
        """Return what must be added to the effects in hindsight, to get those foreseen at each case's origin.

        `lines` are from `Basis.lines`, and `steps` are shaped (cases, steps). Only past covariates make a difference.
        """
        basis, cases, effect = self.basis, np.arange(len(series))[:, None], np.zeros(steps.shape)
        for at, ((kind, source, value, lag, _), *_) in enumerate(column.factors for column in basis.columns):
            if kind in ("line", "level") and basis.covariates[source].is_past and lag <= steps.max():
                line, line_rows = lines[source], series[:, None] * (len(lines[source]) > 1)
                recent = line[line_rows, (origins[:, None] + 1 + np.arange(-basis.profile_rows, 0)).clip(0)]
                guessed = basis.continued(basis.covariates[source], recent, steps.max() + 1)[
                    cases, (steps - lag).clip(0)
                ]
                actual = line[line_rows, (origins[:, None] + 1 + steps - lag).clip(0, line.shape[1] - 1)]
                change = guessed - actual if kind == "line" else 1.0 * (guessed == value) - (actual == value)
                effect += self.own.values[series, at, None] * change * (steps >= lag)
        units = self.own.units[series, None]
        return Adjustment(np.exp(effect.clip(-MOST_LOG_GAIN, MOST_LOG_GAIN) * (units == 0)), units * effect)

    def standard_error(self, conditions: Conditions, recent: int) -> Array:
        """Return the standard deviation of η after the first few rows, which are `recent`, against its mean in those.

        A forecast starts from about as many of the latest readings as it has steps, and they hold whatever error η had
        there. The error is that of the coefficients, of numbers that have left their range, and of guesses in a gap.
        """

        def squared_change(lines: Array) -> Array:
            latest_means = np.cumsum(lines[:, recent - 1 :: -1], axis=1) / np.arange(1, recent + 1)
            return np.square(lines[:, recent:] - latest_means.take(starts, axis=1, mode="clip"))

        basis, own = self.basis, self.own
        covariates, calendar, rows, known = conditions
        variance = np.zeros((len(own.units), rows.stop - rows.start - recent))
        starts = np.arange(variance.shape[1]) if basis.starts_late else np.array([recent])
        for at, column in enumerate(basis.expanded(basis.lines(covariates, own.centres, known), calendar, rows)):
            variance += own.variances[:, at, None] * squared_change(column)
            kind, source, *_ = basis.columns[at].factors[0]
            if kind not in ("line", "level") or not basis.columns[at].is_main:
                continue
            covariate, values = basis.covariates[source], covariates[source, :, rows]
            squared_effect = own.values[:, at, None] ** 2 + own.variances[:, at, None]
            if kind == "line":
                excess = covariate.excess(values, own.centres[:, source, None])
                unfollowed = np.minimum(excess, MOST_EXCESS * (covariate.high - covariate.low)) / 2
                variance += squared_effect * squared_change(unfollowed)
            if covariate.has_gaps:
                share = own.means[:, at, None]
                usual_variance = 1.0 if kind == "line" else share * (1 - share)
                variance += squared_effect * usual_variance * np.isnan(values[:, recent:])
        return np.minimum(np.sqrt(variance), MOST_ERROR)


def usual_sizes(values: Array) -> Array:
    """Return the unit of effects that add: the median size, which promotions hardly move, or half of the mean."""
    return np.fmax(observed_median(np.abs(values)), observed_mean(np.abs(values)) / 2)
