"""The process's errors in all of a sample's series, where the combination's are known in a few.

They are a control variate: with them, a few series tell how large a miss all of them share.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tsar_dask.core.arrays import Array, ratio, zero_filled
from tsar_dask.core.distribution.copula import FARTHEST_ERROR, LARGEST_SHARE


@dataclass(frozen=True)
class ProcessErrors:
    residuals: Array  # (series, rows): the values less the baselines
    forecasts: Array  # (series, F, origins) of those; NaN where the process has left a series out
    origins: Array
    is_forecast: Array  # (series, F)
    sigma: Array

    def own_and_others(self, series: Array, places: Array, steps: Array) -> tuple[Array, Array]:
        """Return some cells' errors, and the mean error of the other series there. `places` are among the origins."""
        own = self._at(series, places, steps)
        sums, counts = self._sums_and_counts[places, :, steps].transpose(2, 0, 1)
        is_counted = self._has_history[series]
        return own, ratio(sums - is_counted * own, counts - is_counted)

    @cached_property
    def _has_history(self) -> Array:
        """Series without one miss together, which says nothing of the others."""
        return np.isfinite(self.residuals[:, : self.origins.min() + 1]).sum(axis=1) > 0

    @cached_property
    def _weights(self) -> Array:
        """The largest series count for less, as in `Copula.calibrated`."""
        return ratio(np.minimum(self.sigma, np.quantile(self.sigma, LARGEST_SHARE)), self.sigma)

    @cached_property
    def _sums_and_counts(self) -> Array:
        """Shaped (origins, 2, F)."""
        series, steps = np.flatnonzero(self._has_history)[:, None], np.arange(self.is_forecast.shape[1])
        by_origin = (self._at(series, place, steps) for place in range(len(self.origins)))
        return np.array([(np.nansum(errors, axis=0), np.isfinite(errors).sum(axis=0)) for errors in by_origin])

    def _at(self, series: Array, places: Array | int, steps: Array) -> Array:
        actual = self.residuals[series, self.origins[places] + 1 + steps]
        errors = actual - zero_filled(self.forecasts[series, steps, places])
        limit = FARTHEST_ERROR * self.sigma[series]
        return np.where(self.is_forecast[series, steps], self._weights[series] * errors.clip(-limit, limit), np.nan)
