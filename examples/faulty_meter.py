"""Incidents: find the meters that broke last week, and fill a silent one's gap for its bill."""

from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from meters import meters

from tsar_dask import impute, incidents, tsar

data = meters()
week = data.index[-168:]
model = tsar(data.drop(week), future=24)

used = data.loc[week[20:68], "meter 1"].sum()
data.loc[week[20:68], "meter 1"] = np.nan
data.loc[week[90:], "meter 2"] = data.loc[week[90], "meter 2"]
data.loc[week[120:132], "meter 3"] *= 3
print(incidents(model, data, start=week[0]).to_string(index=False))

with TemporaryDirectory() as folder:
    impute(model, data, f"{folder}/filled.parquet", level=[80], max_gap="3D")
    table = pd.read_parquet(f"{folder}/filled.parquet")
gap = table[(table["unique_id"] == "meter 1") & table["ds"].isin(week[20:68])]
print(f"\nThe gap of meter 1 is filled with {gap['y'].sum():.1f} in all. It used {used:.1f}.")
print(gap.head(3).to_string(index=False))
