"""Forecasts of one step, from every row of some data."""

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, spans
from tsar_dask.model.inference import Inference
from tsar_dask.model.inputs import Inputs
from tsar_dask.model.request import Request
from tsar_dask.model.wanted import Wanted

CELLS_AT_ONCE = 1 << 23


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
        for row in range(part.start - held.start, part.stop - held.start):
            window = predictor.condition(slab, row - 1, hide_future=True)
            inference = Inference.join(list(predictor.inferences(window, series, wanted.scores, steps=1)))
            by_row.append(
                {"y": slab.read(slice(row, row + 1), series)} | wanted.columns(inference.mean, inference.quantiles)
            )
    columns = {name: np.hstack([each[name] for each in by_row]) for name in by_row[0]}
    return request.table(series, panel.times(slice(0, rows)), columns)
