"""A covariate: each item's promotions, which are planned ahead, as a further column of a long table."""

import numpy as np
import pandas as pd

from tsar_dask import backtest, tsar

rng = np.random.default_rng(0)
index = pd.MultiIndex.from_product(
    [["tea", "rice"], pd.date_range("2024-01-01", periods=400)], names=["unique_id", "ds"]
)
table = pd.DataFrame({"promotion": 1 * (rng.random(len(index)) < 0.15)}, index).reset_index()
table["y"] = rng.poisson(20 + 25 * table["promotion"])
# The last week is still to come: its promotions are known, and its sales are not.
table["y"] = table["y"].mask(table["ds"] > "2025-01-27")

print(tsar(table, future=7, covariates=["promotion"]).forecast(table, ids=["tea"]))
for label, covariates in {"without promotions": None, "with promotions": ["promotion"]}.items():
    errors = backtest(table, future=7, covariates=covariates)
    print(f"{label}: MSE {errors.loc[errors['model'] == 'tsar', 'mse'].mean():.1f}")
