"""Anomalies: a meter that reads a third too little for six hours stands out from the others."""

from meters import meters

from tsar_dask import anomalies, tsar

data = meters()
model = tsar(data.iloc[:-168], future=24)
data.loc[data.index[-30:-24], "meter 3"] *= 2 / 3
print(anomalies(model, data, start=data.index[-168], threshold=5))
