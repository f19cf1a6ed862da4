"""Cells that a plan fixes, or that the data asks for. They are no readings, so no other cell follows them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.panel import Panel, SharedValues
from tsar_dask.data.plans import plan_columns
from tsar_dask.model.forecasting.inference import Forecast
from tsar_dask.model.forecasting.pieces import Amendment
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters


def overrides(plan: Panel, names: pd.Index, rows: slice) -> Amendment | None:
    """Have the plan's values at some of its `rows` replace the forecasts of these series."""
    given = plan.read(rows=rows)
    if not np.isfinite(given).any():
        return None
    columns = plan_columns(plan, names)
    series = np.flatnonzero(np.isin(columns, np.flatnonzero(np.isfinite(given).any(axis=1))))
    return _Overriding(pd.Index(series), given[columns[series]])


@dataclass(frozen=True)
class _Overriding:
    series: pd.Index
    values: Array  # (series, steps), with NaN for the cells that are left to the model

    def __call__(self, piece: Forecast) -> Forecast:
        places = self.series.get_indexer(piece.series)
        values = np.full(piece.predictive.mean.shape, np.nan)
        values[places >= 0] = self.values[places[places >= 0]]
        is_fixed = np.isfinite(values)
        predictive = piece.predictive.fixed(is_fixed, values)
        return replace(piece, predictive=predictive, absent=piece.absent & ~is_fixed)


def listed_rows(parameters: Parameters, inputs: Inputs, rows: slice) -> Amendment | None:
    """A row that has its series' own covariates gets a forecast, though its time has never had a reading."""
    known_ahead = parameters.settings.covariates or ()
    own = [at for at, name in enumerate(known_ahead) if not isinstance(inputs.panel.covariates[name], SharedValues)]
    if not own or parameters.support is None or not parameters.support.own.absent.any():
        return None
    series = np.flatnonzero(parameters.support.own.absent.any(axis=1))
    given = np.count_nonzero(np.isfinite(inputs.read_covariates(rows, series)[own]), axis=0)
    return _Listing(pd.Index(series), given > 0)


@dataclass(frozen=True)
class _Listing:
    series: pd.Index
    is_listed: Array  # (series, steps)

    def __call__(self, piece: Forecast) -> Forecast:
        places = self.series.get_indexer(piece.series)
        is_listed = self.is_listed[places] & (places >= 0)[:, None]
        return replace(piece, absent=piece.absent & ~is_listed)
