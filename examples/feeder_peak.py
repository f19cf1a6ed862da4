"""Forecasts of meters and their feeders that add up, and the chance that a feeder's peak passes its limit tomorrow."""

from meters import meters

from tsar_dask import tsar

data = meters().drop(columns="temperature")
feeders = {"feeder A": data.columns[:4], "feeder B": data.columns[4:]}
model = tsar(data, future="1D", hierarchy=[feeders])
print(model.forecast(data, level=[80], all_levels=True, h=1).to_string())

# A peak depends on how the hours go together, which paths show and intervals do not.
peaks = model.sample(data, n=1000, seed=0, groups=feeders).max("time")
for feeder, meter_names in feeders.items():
    limit = data[meter_names][-7 * 24 :].sum(axis=1).quantile(0.95)
    chance = (peaks.sel(series=feeder) > limit).mean()
    print(f"The chance that {feeder} passes {limit:.0f} is {chance:.0%}")
