"""The forecasts of a hierarchy's totals, and the series' forecasts moved toward those."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.distribution.copula import UNAMENDED
from tsar_dask.core.distribution.reconciliation import Level, reconciled
from tsar_dask.data.prefetch import mapped_ahead
from tsar_dask.model.forecasting.forecaster import CELLS_AT_ONCE, Forecaster
from tsar_dask.model.forecasting.inference import Forecast
from tsar_dask.model.hierarchy import Screen, Summing, Sums, by_level, stacked
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import LEAST_SILENT_ROWS
from tsar_dask.model.settings import GRAND_TOTAL

if TYPE_CHECKING:
    from scipy.sparse import csr_array

BULK_SCORE = 1.28

Adding = Callable[[Array], Sums]  # takes the layers of some series
# Reads some rows of all series, part by part. It is given what makes the `Adding` of a part.
Reader = Callable[[Inputs, slice, Callable[[Array], Adding]], Iterator[Sums]]


def sums_here(inputs: Inputs, rows: slice, adding: Callable[[Array], Adding], threads: int) -> Iterator[Sums]:
    everyone = np.arange(len(inputs.columns))
    cells = (rows.stop - rows.start) * len(inputs.panel.layers())

    def added(part: slice) -> Sums:
        layers = np.concatenate([inputs.read(rows, part)[None], inputs.read_covariates(rows, part)])
        return adding(everyone[part])(layers)

    return mapped_ahead(added, Forecaster.pieces(inputs, len(everyone), CELLS_AT_ONCE // cells), threads)


def reconciled_forecast(
    forecaster: Forecaster, inputs: Inputs, origin: int, hide_future: bool, forecast: Forecast, read: Reader
) -> Forecast:
    """`forecast` is of all the model's series, in order."""
    parameters, steps = forecaster.parameters, forecast.predictive.mean.shape[1]
    assert parameters.hierarchy
    levels, is_member = list(parameters.fitted_levels.values()), ~np.isnan(parameters.hierarchy.sizes)
    means, variance = _forecast_totals(forecaster, inputs, origin, hide_future, steps, read)
    matrices = (each.matrix.multiply(is_member).tocsr() for each in levels)
    by_totals = list(map(Level, matrices, by_level(means, levels)))
    predictive = reconciled(forecast.predictive, by_totals, parameters.hierarchy.trust)
    # The grand total's own record shows when its series begin to miss together, and how much reconciling takes away.
    members = np.flatnonzero(is_member & forecaster.targets)
    trust = 1 - np.prod(1 - parameters.hierarchy.trust)
    amendment = parameters.copula.amendment(members, predictive.curve, variance, trust)
    return replace(forecast, predictive=predictive, amendments=np.where(is_member[:, None], amendment, UNAMENDED))


def _forecast_totals(
    forecaster: Forecaster, inputs: Inputs, origin: int, hide_future: bool, steps: int, read: Reader
) -> tuple[Array, Array]:
    """Return their means and the grand total's variance, with NaN where a total has nothing to say."""
    parameters = forecaster.parameters
    assert parameters.hierarchy
    totals, sizes = Forecaster(parameters.hierarchy.totals, compiled=forecaster.compiled), parameters.hierarchy.sizes
    before = max(totals.history, totals.recent_rows) + totals.margins[0]
    after = totals.future * -(-steps // totals.future) + totals.margins[1]
    rows = slice(origin + 1 - before, origin + 1 + after)
    summing = Summing(stacked(parameters.fitted_levels.values()), parameters.stats.never_negative > 0)
    by_series, screen = summing.matrix.tocsc(), parameters.screen(inputs.first_row + rows.start)

    def adding(series: Array) -> Adding:
        hidden = ~forecaster.available[series, : forecaster.past] & hide_future
        return partial(
            _known_sums, before - 1, hidden, screen.take(series), by_series[:, series].tocsr(), sizes[series]
        )

    layers = summing.layers(read(inputs, rows, adding), sizes)
    everyone = np.arange(layers.shape[1])
    summed = Inputs.in_memory(totals.parameters, layers, everyone, inputs.first_row + rows.start)
    window = totals.condition(summed, before - 1, hide_future=True)
    forecast = Forecast.join(list(totals.forecasts(window, everyone, steps, has_spread=True)))
    # Without recent readings, as when the data lacks most of its series, a total knows less than they do.
    recent = layers[0, :, :before][:, -max(totals.past, LEAST_SILENT_ROWS) :]
    is_silent = np.isnan(recent).all(axis=1, keepdims=True)
    means = np.where(is_silent | forecast.absent, np.nan, forecast.predictive.mean)
    grand = totals.parameters.names.get_loc(f"{GRAND_TOTAL}={GRAND_TOTAL}")
    # Its bulk, since the tails of a single series are mostly the prior's.
    low, high = forecast.predictive.curve.quantiles([-BULK_SCORE, BULK_SCORE])[:, grand]
    return means, np.where(np.isnan(means[grand]), np.nan, ((high - low) / (2 * BULK_SCORE)) ** 2)


def _known_sums(origin: int, hidden: Array, screen: Screen, matrix: "csr_array", sizes: Array, layers: Array) -> Sums:
    """`hidden` marks the cells up to the origin that arrive late."""
    values = screen(layers[0])
    values[:, origin + 1 :] = np.nan
    values[:, : origin + 1][:, -hidden.shape[1] :][hidden[:, -origin - 1 :]] = np.nan
    return Sums.of(values, layers[1:], matrix, sizes)
