"""Forecasts of one step, from every row of some data."""

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, spans
from tsar_dask.core.process_settings import reused_memory
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.forecasting.replay import replayed
from tsar_dask.model.forecasting.request import Request
from tsar_dask.model.inputs.alignment import Inputs

CELLS_AT_ONCE = 1 << 23


@reused_memory
def fitted_values(request: Request, series: Array, wanted: Wanted) -> pd.DataFrame:
    ((predictor, inputs),) = request.models
    rows, panel, by_row = inputs.rows_with_readings(), inputs.panel, []
    for part in spans(rows, max(64, CELLS_AT_ONCE // len(panel.names))):
        held = slice(
            part.start - predictor.history - predictor.margins[0], part.stop + predictor.future + predictor.margins[1]
        )
        slab = Inputs.in_memory(
            predictor.parameters, panel.read_layers(rows=held), inputs.columns, inputs.first_row + held.start
        )
        origins = np.arange(part.start, part.stop) - 1 - held.start
        actual = slab.read(slice(0, slab.panel.rows), series)
        for origin, inference in zip(
            origins, replayed(predictor, slab, origins, series, wanted.scores, 1), strict=True
        ):
            by_row.append({"y": actual[:, [origin + 1]]} | wanted.columns(inference.mean, inference.quantiles))
    columns = {name: np.hstack([each[name] for each in by_row]) for name in by_row[0]}
    return request.table(series, panel.times(slice(0, rows)), columns)
