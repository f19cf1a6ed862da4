"""Fill numba's cache with the loops that fits, forecasts and jobs use, so that no later process compiles them."""

import numpy as np
import pandas as pd

from tsar_dask import incidents, tsar
from tsar_dask.model.model import Model
from tsar_dask.model.saved.loading import parameters_of

if __name__ == "__main__":
    rng, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=600, freq="h", name="ds")
    data = pd.DataFrame(rng.normal(10, 1, (600, 5)), times).rename_axis(columns="unique_id")
    table = data.stack().rename("y").reset_index()
    table["price"] = rng.uniform(1, 2, len(table))
    model = tsar(data, past=12, future=6)
    Model(parameters_of(model), _compiled=True).forecast(data, [80])
    incidents(model, data)
    tsar(table, past=12, future=6, past_covariates=["price"])
