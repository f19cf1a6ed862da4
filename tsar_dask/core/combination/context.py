"""What a combination is given to forecast from, and the rows that it is cut from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, Selection, ratio
from tsar_dask.core.baselines.design import Baselines, Design
from tsar_dask.core.covariates.effects import Adjustment
from tsar_dask.core.support.cycles import Clock
from tsar_dask.core.windows import windows

FEW_READINGS = 3  # below which a history says nothing
SEASON_RANGE = (0.5, 2.0)  # of the year's factor. Beyond it the season adds, since a deep trough is ill known
BY_STEP = ("steps", "baseline", "process", "error_scale", "events", "gain", "slots")


@dataclass(frozen=True)
class Context(PerSeries):
    """A case is one series at one origin. All is in the series' own units, and without `gain` and `events`."""

    values: Array  # (cases, rows) up to the origin
    past_baseline: Array  # (cases, rows)
    sigma: Array  # (cases,): the size of the residuals in the fit
    steps: Array  # (cases, steps), from 0
    baseline: Array  # (cases, steps)
    process: Array  # (cases, steps): the Gaussian process's forecast; NaN where it has left the series out
    error_scale: Array  # (cases, steps): `sigma` in that season
    events: Array  # (cases, steps): what holidays and covariates add
    gain: Array  # (cases, steps): and what they multiply by, before that
    slots: Array  # (cases, steps): in the week, or else the year
    process_level: Array  # (cases,): the process less the baseline, on average over at least the fitted horizon

    def at(self, steps: Array) -> Self:
        """Keep some of each case's steps."""
        return replace(self, **{name: np.take_along_axis(getattr(self, name), steps, axis=1) for name in BY_STEP})

    def realigned(self, ahead: Array) -> Self:
        """Count the history and the steps on a clock that is `ahead` by some rows. An hour that it skips is a gap."""
        history = self.values.shape[1]
        before, after = np.hsplit(ahead - ahead[:, history - 1 : history], [history])
        sources = (np.arange(history) - before).clip(0, history - 1)
        is_there = sources + np.take_along_axis(before, sources, axis=1) == np.arange(history)
        values, baseline = (np.take_along_axis(each, sources, axis=1) for each in (self.values, self.past_baseline))
        steps = (self.steps + after).clip(0)
        return replace(self, values=np.where(is_there, values, np.nan), past_baseline=baseline, steps=steps)


@dataclass(frozen=True)
class Timeline:
    """The baselines of some series over some rows, shaped (series, rows).

    Simple forecasts know nothing of holidays and covariates, and too little of the year. So those are taken out of the
    values and the baseline, and put back into the forecast's quantiles: usual values are `season` · z + `calendar`.
    """

    baseline: Array  # of z
    calendar: Array | float
    season: Array | float
    adjustment: Adjustment
    error_scale: Array  # perhaps of the last rows only
    sigma: Array  # (series,)
    slots: Array  # (rows,)
    ahead: Array | None = None  # the rows by which each series' clock is ahead, if that changes within these

    @classmethod
    def of(
        cls, adjustment: Adjustment, baselines: Baselines, never_negative: Array, design: Design, scaled_rows: int
    ) -> Self:
        """The year's season multiplies a series that is never negative, so that its zeros stay."""
        baseline, calendar = baselines.mean(design), baselines.part(design, design.event_columns)
        annual = baselines.part(design, design.annual_columns)
        season: Array | float = 1.0
        if isinstance(annual, np.ndarray):
            level = baselines.part(design, design.level_columns) * never_negative[:, None]
            factors = 1 + ratio(annual, level)
            season = factors.clip(*SEASON_RANGE)
            calendar = calendar + np.where(level > 0, (factors - season) * level, annual)
        baseline = _without(baseline, calendar, season)
        error_scale = baselines.error_scale(design.at(slice(-scaled_rows, None)))
        slots = next(iter(design.clock.slots.values()), design.clock.rows)
        return cls(baseline, calendar, season, adjustment, error_scale, baselines.sigma, slots)

    def on_wall_clock(self, clock: Clock, follows: Array, season: int) -> Self:
        """Let some series' cycles follow the clocks when they change, if the short cycle is one of days."""
        if clock.summer is None or season % clock.summer.day_rows or not np.ptp(clock.summer.ahead):
            return self
        return replace(self, ahead=follows[:, None] * clock.summer.ahead)

    @property
    def usual_baseline(self) -> Array:
        return self.season * self.baseline + self.calendar

    def removed(self, usual: Array) -> Array:
        """Return z for all rows."""
        return _without(usual, self.calendar, self.season)

    def context(
        self, series: Selection, origins: Array | int, steps: int, usual: Array, process_residuals: Array
    ) -> Context:
        """Cut each case, given its history without the adjustment, and the process's mean less the baseline."""
        history = usual.shape[1]
        shape = (len(usual), steps)

        def ahead(lines: Array | float) -> Array:
            return np.broadcast_to(windows(lines, series, origins, 0, steps), shape)

        before = (windows(each, series, origins, history, 0) for each in (self.calendar, self.season))
        unscaled_rows = self.baseline.shape[1] - self.error_scale.shape[1]
        baseline = ahead(self.baseline)
        gain = ahead(self.adjustment.gain)
        season = ahead(self.season)
        context = Context(
            values=_without(usual, *before),
            past_baseline=windows(self.baseline, series, origins, history, 0),
            sigma=self.sigma[series],
            steps=np.broadcast_to(np.arange(steps), shape),
            baseline=baseline,
            process=baseline + process_residuals[:, :steps] / season,
            error_scale=windows(self.error_scale, series, origins - unscaled_rows, 0, steps) / season,
            events=gain * ahead(self.calendar) + ahead(self.adjustment.shift),
            gain=gain * season,
            slots=ahead(np.broadcast_to(self.slots, self.baseline.shape)),
            process_level=process_residuals.mean(axis=1),
        )
        return (
            context if self.ahead is None else context.realigned(windows(self.ahead, series, origins, history, steps))
        )


def _without(usual: Array, calendar: Array | float, season: Array | float) -> Array:
    shifted = usual - calendar if isinstance(calendar, np.ndarray) else usual
    return shifted / season if isinstance(season, np.ndarray) else shifted
