"""Totals of meters, with intervals that count how their errors move together, and joint paths for other questions."""

from meters import meters

from tsar_dask import tsar

data = meters().drop(columns="temperature")
model = tsar(data, future=24)
groups = {"feeder A": data.columns[:4], "all": data.columns}
print(model.forecast(data, level=[80], groups=groups, h=3))

peaks = model.sample(data, n=500, seed=0).sum("series").max("time")
print(f"With 95% chance, tomorrow's peak of the total stays below {peaks.quantile(0.95):.0f}")
