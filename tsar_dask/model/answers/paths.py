"""Joint paths, which count the correlation of errors across series and along the horizon."""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.distribution.quantiles import KNOTS
from tsar_dask.data.machine import refuse_beyond_memory
from tsar_dask.data.options import Options
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.inference import Forecast
from tsar_dask.model.forecasting.request import Request
from tsar_dask.model.settings import Count, Positive

PATH_COPIES = 2  # that memory holds at once


class Draws(Options):
    n: Positive
    seed: Count | None


def paths(request: Request, series: Array, draws: Draws) -> tuple[Array, Array]:
    """Return the series in the order drawn, and their paths, shaped (n, series, steps), with NaN at absent times."""
    cells, count = len(series) * request.steps, f"{len(series):,} series"
    refuse_beyond_memory(f"The quantiles of {count}", 2 * cells * len(KNOTS), "h", request.steps)
    refuse_beyond_memory(f"Paths of {count}", PATH_COPIES * cells * draws.n, "n", draws.n, "pick some with ids")
    forecast = Forecast.join(list(request.forecasts(series, has_spread=True)))
    responses = request.impulse_responses(forecast.series)
    rng = np.random.default_rng(draws.seed)
    drawn = forecast.predictive.paths(request.copula.draw(forecast.series, responses, draws.n, rng), rng)
    require_finite("path", request.names, drawn.swapaxes(0, 1), series=forecast.series)
    drawn[:, forecast.absent] = np.nan
    return forecast.series, drawn
