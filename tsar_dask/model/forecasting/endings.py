"""Series that have ended. They keep their forecasts, and count in no total."""

from dataclasses import replace

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.model.forecasting.inference import Forecast
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters


def ended(parameters: Parameters, inputs: Inputs, origin: int, series: Array) -> Array:
    """Mark which of some series have long been silent, while the feed went on."""
    end = inputs.panel.last_reading(origin + 1) if parameters.support and len(series) else None
    if parameters.support is None or end is None:
        return np.zeros(len(series), bool)
    patience = parameters.patience[series]
    last = inputs.last_rows(series, end, int(patience.max()))
    # The rows between the fit's and the data's may have had readings.
    unknown_rows = max(inputs.first_row - parameters.seasons.rows, 0)
    last_fitted = parameters.support.own.last_reading[series] - inputs.first_row
    last = np.where((last < 0) & (last_fitted <= end), last_fitted + unknown_rows, last)
    is_ended = end - last >= patience
    unseen = np.flatnonzero(parameters.stats.observed[series] == 0)
    unseen = unseen[inputs.last_rows(series[unseen], end, end + 1) < 0]
    is_ended[unseen] = ~_is_announced(parameters, inputs, origin, series[unseen])
    return is_ended


def _is_announced(parameters: Parameters, inputs: Inputs, origin: int, series: Array) -> Array:
    """A series that has never had a reading is about to launch if it has future covariates."""
    covariates = inputs.read_covariates(slice(origin + 1, origin + 1 + parameters.settings.future), series)
    return np.count_nonzero(np.isfinite(covariates), axis=(0, 2)) > 0


def without_rows(series: Array, piece: Forecast) -> Forecast:
    """Take some series' rows away, on their way to a total."""
    return replace(piece, absent=piece.absent | np.isin(piece.series, series)[:, None])
