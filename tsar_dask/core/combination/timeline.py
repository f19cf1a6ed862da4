"""Some rows of some series beside their baselines, from which a blend's contexts are cut."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsar_dask.core.arrays import Array
from tsar_dask.core.baselines.design import Baselines, Design
from tsar_dask.core.combination.context import Context

# A window whose residuals are this many times their usual size, and the panel's typical window's, is left out of the
# Gaussian process: its baseline no longer holds, and it would move the factors of all series.
ODD_SIZE = 6.0


@dataclass(frozen=True)
class Timeline:
    """Arrays are shaped (series, rows). Rules of thumb know nothing of holidays and covariates, so the effects of
    those events are taken out of the values and the baseline, and put back into the forecast.
    """

    values: Array
    baseline: Array
    events: Array
    error_scale: Array  # perhaps of the last rows only
    sigma: Array  # (series,)

    @classmethod
    def of(cls, values: Array, effects: Array | float, baselines: Baselines, design: Design, scaled_rows: int) -> Self:
        """`values` are without the covariates' `effects` already."""
        calendar = baselines.events(design)
        error_scale = baselines.error_scale(design.at(slice(-scaled_rows, None)))
        events = np.broadcast_to(calendar + effects, values.shape)
        return cls(values - calendar, baselines.mean(design) - calendar, events, error_scale, baselines.sigma)

    def context(
        self, series: Array, origins: Array, history: int, steps: Array, departures: Array, lower: Array
    ) -> Context:
        """Cut a case at each series and origin. `departures`, shaped (cases, F), are the process's from the
        baseline.
        """
        values, past_baseline = (
            sliding_window_view(each, history, axis=1)[series, origins + 1 - history]
            for each in (self.values, self.baseline)
        )
        future = (series[:, None], origins[:, None] + 1 + steps - self.values.shape[1])  # counted from the end
        baseline, events = self.baseline[future], self.events[future]
        process, typical = baseline + departures[:, steps], departures.mean(axis=1)
        fitted = (self.error_scale[future], self.sigma[series])
        return Context(
            values, past_baseline, baseline, process, typical, *fitted, events, lower[:, None] - events, steps
        )


def odd_windows(residuals: Array) -> Array:
    """Mark the windows, shaped (series, rows, ...), whose baseline has stopped holding."""
    observed = ~np.isnan(residuals)
    sizes = np.sqrt(np.square(np.where(observed, residuals, 0)).sum(axis=1) / np.maximum(observed.sum(axis=1), 1))
    # Half of the series may be odd at once, since the lower median is taken.
    return sizes > ODD_SIZE * np.maximum(np.quantile(sizes, 0.5, axis=0, method="lower"), 1)
