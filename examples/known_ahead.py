"""A temperature that is known a day ahead, as from a weather forecast, cuts the error of the loads."""

from meters import meters

from tsar_dask import backtest

for label, ahead in {"temperature up to now": None, "temperature a day ahead": {"temperature": 24}}.items():
    table = backtest(meters(), past=24, future=24, predictors=["temperature"], ahead=ahead)
    print(f"{label}: MSE {table.loc[table['model'] == 'tsar', 'mse'].mean():.2f}")
