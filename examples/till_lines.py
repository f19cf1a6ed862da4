"""From till lines to next week's forecast. Nobody says that the shops close, or which items are new."""

import tempfile

import numpy as np
import pandas as pd

from tsar_dask import ingest, tsar

rng = np.random.default_rng(0)
days = pd.date_range("2025-01-06", "2025-06-29")
sold_a_day = {"bread": 20, "jam": 0.7, "picnic box": 6}

lines = []
for shop, open_days in {"High Street": days[days.day_of_week < 6], "Station": days}.items():
    for item, rate in sold_a_day.items():
        on_sale = open_days[-10:] if item == "picnic box" else open_days
        dates = on_sale.repeat(rng.poisson(rate, len(on_sale)))
        times = dates + pd.to_timedelta(rng.integers(8 * 3600, 20 * 3600, len(dates)), unit="s")
        lines.append(pd.DataFrame({"time": times, "shop": shop, "item": item, "units": 1}))

with tempfile.TemporaryDirectory() as folder:
    store = f"{folder}/sales.zarr"
    # A day without a line sums to 0.
    ingest(pd.concat(lines), store, read={"series_column": ["shop", "item"], "step": "1D", "resample": "sum"})
    model = tsar(store, future=7)
    print(model.series[["status", "closed"]])

    forecast = model.forecast(store)
    print(
        forecast.pivot(index="unique_id", columns="ds", values="tsar")
        .rename(columns=pd.Timestamp.day_name)
        .round(1)
        .to_string()
    )

    # Paths are whole numbers, so they can drive an order: this much lasts the week 19 times in 20.
    weekly = model.sample(store, n=1000, seed=0).sum("time")
    print(weekly.quantile(0.95, "sample", method="higher").to_series().rename("order"))
