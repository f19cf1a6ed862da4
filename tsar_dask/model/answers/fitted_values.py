"""Forecasts of one step, from every row of some data."""

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, spans
from tsar_dask.core.process_settings import reused_memory
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.replay import replayed
from tsar_dask.model.forecasting.request import Request
from tsar_dask.model.inputs.alignment import Inputs

CELLS_AT_ONCE = 1 << 23


@reused_memory
def fitted_values(forecaster: Forecaster, request: Request, series: Array, wanted: Wanted) -> pd.DataFrame:
    ((_, inputs),) = request.models
    panel, rows = inputs.panel, inputs.rows_with_readings()
    before = forecaster.history + forecaster.margins[0]
    after = forecaster.future + forecaster.margins[1]
    by_row = []
    for part in spans(rows, max(64, CELLS_AT_ONCE // len(panel.names))):
        held = slice(part.start - before, part.stop + after)
        layers = panel.read_layers(rows=held)
        slab = Inputs.in_memory(forecaster.parameters, layers, inputs.columns, inputs.first_row + held.start)
        origins = np.arange(part.start, part.stop) - 1 - held.start
        actual = slab.read(slice(0, slab.panel.rows), series)
        forecasts = replayed(forecaster, slab, origins, series, 1, wanted.has_spread)
        for origin, forecast in zip(origins, forecasts, strict=True):
            by_row.append({"y": actual[:, [origin + 1]]} | wanted.columns(forecast.predictive, forecast.absent))
    columns = {name: np.hstack([each[name] for each in by_row]) for name in by_row[0]}
    return request.table(series, panel.times(slice(0, rows)), columns)
