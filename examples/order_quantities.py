"""How much to order so that stock lasts through a lead time of a week, 19 times in 20."""

import numpy as np
import pandas as pd

from tsar_dask import tsar

rng = np.random.default_rng(0)
days = pd.date_range("2025-01-06", periods=364 + 7)
rates = rng.lognormal(0.5, 0.8, 200) * np.where(days.day_of_week >= 5, 1.4, 0.84)[:, None]
sales = pd.DataFrame(rng.poisson(rates), days).add_prefix("item ")
history, demand = sales[:-7], sales[-7:].sum()

model = tsar(history, future=7)
over_the_week = model.forecast(history, quantiles=[0.95], sum_over=7)
day_by_day = model.forecast(history, quantiles=[0.95])

for way, table in {"The week's quantile": over_the_week, "Daily quantiles added up": day_by_day}.items():
    orders = table.groupby("unique_id")["tsar-q-95"].sum()
    print(f"{way}: order {orders.sum():.0f} units, enough for {(demand <= orders[demand.index]).mean():.0%} of items")
