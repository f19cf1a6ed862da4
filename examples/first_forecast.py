"""Fit a model on a DataFrame, and forecast the next day with intervals."""

from meters import meters

from tsar_dask import tsar

data = meters()
model = tsar(data, past=24, future=24)
print(model)
print(model.forecast(data, level=[80, 95]).head())
