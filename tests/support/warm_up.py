"""Fill numba's cache with the loops that a fit and a forecast use."""

import numpy as np
from panels import long_form, planted

from tsar_dask import tsar

if __name__ == "__main__":
    table = long_form(planted())
    table["price"] = np.random.default_rng(0).uniform(1, 2, len(table))
    tsar(planted(), past=12, future=6).forecast(planted(), [80])
    tsar(table, past=12, future=6, past_covariates=["price"])
