"""The seasonal naive forecast, which every model has to beat."""

import numpy as np

from tsar_dask.core.arrays import Array


def seasonal_naive(known: Array, future: int, season: int) -> Array:
    """Forecast the last `future` rows of `known` by the latest value a whole number of seasons earlier.

    Where there is none, take the series' last value, or else NaN.
    """
    rows = np.arange(known.shape[1] - future, known.shape[1])
    forecast = np.full((len(known), future), np.nan)
    for back in range(season, known.shape[1], season):
        earlier = np.where(rows >= back, known[:, np.maximum(rows - back, 0)], np.nan)
        forecast = np.where(np.isnan(forecast), earlier, forecast)
    last = known[np.arange(len(known)), -1 - np.isnan(known[:, ::-1]).argmin(axis=1)]
    return np.where(np.isnan(forecast), last[:, None], forecast)
