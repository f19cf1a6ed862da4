"""What a combination is given to forecast from, and the rows that it is cut from."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsar_dask.core.arrays import Array, PerSeries
from tsar_dask.core.baselines.design import Baselines, Design
from tsar_dask.core.covariates.effects import Adjustment

FEW_READINGS = 3  # below which a history says nothing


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


@dataclass(frozen=True)
class Timeline:
    """Rows of some series beside their baselines, shaped (series, rows).

    Simple forecasts know nothing of holidays and covariates. So the effects of those events are taken out of the values
    and the baseline here, and put back into the forecast's quantiles.
    """

    values: Array
    baseline: Array
    events: Array
    gain: Array
    error_scale: Array  # perhaps of the last rows only
    sigma: Array  # (series,)
    has_events: bool

    @classmethod
    def of(cls, values: Array, adjustment: Adjustment, baselines: Baselines, design: Design, scaled_rows: int) -> Self:
        """`values` are without the `adjustment` already."""
        calendar = baselines.events(design)
        error_scale = baselines.error_scale(design.at(slice(-scaled_rows, None)))
        events, gain = (np.broadcast_to(each, values.shape) for each in (adjustment.applied(calendar), adjustment.gain))
        baseline, has_events = baselines.mean(design), isinstance(calendar, np.ndarray) or not adjustment.is_none
        if isinstance(calendar, np.ndarray):
            values, baseline = values - calendar, baseline - calendar
        return cls(values, baseline, events, gain, error_scale, baselines.sigma, has_events)

    def last_context(self, series: Array, history: int, process_residuals: Array) -> Context:
        """Cut a case at the end of some series' first `history` rows, without a copy if they are all."""
        chosen = slice(None) if len(series) == len(self.values) else series
        past, future, steps = np.s_[chosen, :history], np.s_[chosen, history:], np.arange(process_residuals.shape[1])
        baseline, steps = self.baseline[future], np.broadcast_to(steps, process_residuals.shape)
        ahead = (
            baseline,
            baseline + process_residuals,
            self.error_scale[chosen],
            self.events[future],
            self.gain[future],
        )
        return Context(self.values[past], self.baseline[past], self.sigma[chosen], steps, *ahead)

    def context(self, series: Array, origins: Array, history: int, steps: Array, process_residuals: Array) -> Context:
        """Cut a case at each series and origin. `process_residuals` are those at the `steps`."""
        values, past_baseline = (
            sliding_window_view(each, history, axis=1)[series, origins + 1 - history]
            for each in (self.values, self.baseline)
        )
        future = (series[:, None], origins[:, None] + 1 + steps - self.values.shape[1])  # counted from the end
        baseline, steps = self.baseline[future], np.broadcast_to(steps, process_residuals.shape)
        ahead = (
            baseline,
            baseline + process_residuals,
            self.error_scale[future],
            self.events[future],
            self.gain[future],
        )
        return Context(values, past_baseline, self.sigma[series], steps, *ahead)
