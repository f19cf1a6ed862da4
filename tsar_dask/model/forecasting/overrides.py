"""Cells that a plan fixes. They are decisions and no readings, so no other cell follows them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.panel import Panel
from tsar_dask.data.plans import plan_columns
from tsar_dask.model.forecasting.inference import Forecast
from tsar_dask.model.forecasting.pieces import Finish


def with_overrides(finish: Finish, plan: Panel, names: pd.Index, rows: slice) -> Finish:
    """Have the plan's values at some of its `rows` replace the forecasts of these series."""
    given = plan.read(rows=rows)
    if not np.isfinite(given).any():
        return finish
    columns = plan_columns(plan, names)
    series = np.flatnonzero(np.isin(columns, np.flatnonzero(np.isfinite(given).any(axis=1))))
    return _Overriding(finish, pd.Index(series), given[columns[series]])


@dataclass(frozen=True)
class _Overriding:
    finish: Finish
    series: pd.Index
    values: Array  # (series, steps), with NaN for the cells that are left to the model

    def __call__(self, piece: Forecast, names: pd.Index) -> Any:
        places = self.series.get_indexer(piece.series)
        values = np.full(piece.predictive.mean.shape, np.nan)
        values[places >= 0] = self.values[places[places >= 0]]
        is_fixed = np.isfinite(values)
        predictive = piece.predictive.fixed(is_fixed, values)
        return self.finish(replace(piece, predictive=predictive, absent=piece.absent & ~is_fixed), names)
