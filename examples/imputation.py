"""Fill a lost day from the hours around it and from the other meters."""

from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from meters import meters

from tsar_dask import impute, tsar

truth = meters()
data = truth.copy()
data.loc["2025-02-10", "meter 0"] = np.nan

with TemporaryDirectory() as folder:
    count = impute(tsar(data, past=24, future=24), data, f"{folder}/filled.zarr")
    filled = xr.open_zarr(f"{folder}/filled.zarr")["value"].to_pandas()

print(f"Filled {count} cells.")
for label, guess in {"impute": filled, "linear interpolation": data.interpolate()}.items():
    print(f"{label}: MSE {((guess - truth).loc['2025-02-10', 'meter 0'] ** 2).mean():.2f}")
