"""Loads that rise in the cold and in the heat, a weather forecast as a plan, and the curve that was learned."""

import sys

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tsar_dask import backtest, plot, tsar

rng, times = np.random.default_rng(0), pd.date_range("2025-03-01", periods=24 * 150, freq="h")
daylight = -np.cos(2 * np.pi * times.hour.to_numpy() / 24)
temperature = 17 + 4 * daylight + lfilter([1], [1, -0.99], rng.standard_normal(len(times)))
heating, cooling = np.maximum(14 - temperature, 0), np.maximum(temperature - 21, 0) * (1.5 + daylight)
loads = (50 + 10 * daylight)[:, None] + np.outer(heating, [3, 1, 2]) + np.outer(cooling, [1, 3, 2])
data = pd.DataFrame(loads + rng.standard_normal(loads.shape), times).add_prefix("feeder ").assign(temp=temperature)
history, weather_forecast = data[:-24], data[-24:][["temp"]]

model = tsar(history, future=24, covariates=["temp"])
print(model.explain(history, plan=weather_forecast, ids=["feeder 0"], detail=True).head())
if len(sys.argv) > 1:
    plot.effect(model, "temp", "feeder 1").savefig(sys.argv[1])

for label, table, covariates in [("without", history.drop(columns="temp"), None), ("with", history, ["temp"])]:
    errors = backtest(table, future=24, covariates=covariates)
    print(f"{label} temperature: MSE {errors.loc[errors['model'] == 'tsar', 'mse'].mean():.1f}")
