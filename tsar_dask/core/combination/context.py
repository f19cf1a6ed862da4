"""What a combination is given to forecast from, and the rows that it is cut from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tsar_dask.core.arrays import Array, PerSeries, Selection
from tsar_dask.core.baselines.design import Baselines, Design
from tsar_dask.core.covariates.effects import Adjustment
from tsar_dask.core.windows import windows

FEW_READINGS = 3  # below which a history says nothing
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


@dataclass(frozen=True)
class Timeline:
    """The baselines of some series over some rows, shaped (series, rows).

    Simple forecasts know nothing of holidays and covariates. So the effects of those events are taken out of the values
    and the baseline, and put back into the forecast's quantiles.
    """

    baseline: Array  # without the calendar's events
    calendar: Array | float  # what those add
    adjustment: Adjustment
    error_scale: Array  # perhaps of the last rows only
    sigma: Array  # (series,)
    slots: Array  # (rows,)

    @classmethod
    def of(cls, adjustment: Adjustment, baselines: Baselines, design: Design, scaled_rows: int) -> Self:
        calendar = baselines.events(design)
        baseline = baselines.mean(design)
        if isinstance(calendar, np.ndarray):
            baseline -= calendar
        error_scale = baselines.error_scale(design.at(slice(-scaled_rows, None)))
        slots = next(iter(design.clock.slots.values()), design.clock.rows)
        return cls(baseline, calendar, adjustment, error_scale, baselines.sigma, slots)

    def context(
        self, series: Selection, origins: Array | int, steps: int, usual: Array, process_residuals: Array
    ) -> Context:
        """Cut each case, given its history without the adjustment, and the process's mean less the baseline."""
        history = usual.shape[1]
        shape = (len(usual), steps)

        def ahead(lines: Array | float) -> Array:
            return np.broadcast_to(windows(lines, series, origins, 0, steps), shape)

        if isinstance(self.calendar, np.ndarray):
            usual = usual - windows(self.calendar, series, origins, history, 0)
        unscaled_rows = self.baseline.shape[1] - self.error_scale.shape[1]
        baseline = ahead(self.baseline)
        gain = ahead(self.adjustment.gain)
        return Context(
            values=usual,
            past_baseline=windows(self.baseline, series, origins, history, 0),
            sigma=self.sigma[series],
            steps=np.broadcast_to(np.arange(steps), shape),
            baseline=baseline,
            process=baseline + process_residuals[:, :steps],
            error_scale=windows(self.error_scale, series, origins - unscaled_rows, 0, steps),
            events=gain * ahead(self.calendar) + ahead(self.adjustment.shift),
            gain=gain,
            slots=ahead(np.broadcast_to(self.slots, self.baseline.shape)),
            process_level=process_residuals.mean(axis=1),
        )
