"""Joint paths, which count the correlation of errors across series and along the horizon."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, zero_filled
from tsar_dask.core.distribution.quantiles import KNOTS
from tsar_dask.data.machine import refuse_beyond_memory
from tsar_dask.data.options import Options
from tsar_dask.model.answers.groups import Groups
from tsar_dask.model.answers.query import refuse_ids_with_groups
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.inference import Forecast
from tsar_dask.model.forecasting.request import Request
from tsar_dask.model.settings import Count, Positive

PATH_COPIES = 2  # that memory holds at once


class Draws(Options):
    n: Positive
    seed: Count | None


def paths(request: Request, ids: Sequence[Any] | None, groups: Groups | None, draws: Draws) -> tuple[pd.Index, Array]:
    """Return the names of the series or totals, and their paths, shaped (n, names, steps), with NaN at absent times."""
    refuse_ids_with_groups(ids, groups)
    if groups is None:
        series, drawn = _drawn(request, request.series(ids), draws, for_totals=False)
        return request.names[series], drawn
    grouping = request.grouping(groups)
    series, drawn = _drawn(request, grouping.series, draws, for_totals=True)
    matrix = grouping.matrix[:, series]
    has_rows = matrix @ ~np.isnan(drawn[0]) > 0
    return grouping.names, np.stack([np.where(has_rows, matrix @ zero_filled(path), np.nan) for path in drawn])


def _drawn(request: Request, series: Array, draws: Draws, for_totals: bool) -> tuple[Array, Array]:
    cells, count = len(series) * request.steps, f"{len(series):,} series"
    of_paths = PATH_COPIES * cells * draws.n
    # Beyond the fitted horizon, it is h that has grown, and the one that a refusal names must hold the paths too.
    is_long = request.steps > request.models[0][0].future
    request.check_memory(len(series), 2 * cells * len(KNOTS) + of_paths * is_long)
    refuse_beyond_memory(f"Paths of {count}", of_paths, "n", draws.n, "pick some with ids")
    forecast = Forecast.join(list(request.forecasts(series, True, for_totals)))
    responses = request.impulse_responses(forecast.series)
    rng = np.random.default_rng(draws.seed)
    drawn = forecast.predictive.paths(request.copula.draw(forecast.series, responses, draws.n, rng), rng)
    require_finite("path", request.names, drawn.swapaxes(0, 1), series=forecast.series)
    drawn[:, forecast.absent] = np.nan
    return forecast.series, drawn
