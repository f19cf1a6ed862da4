"""Small synthetic panels with known structure."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from tsar_dask.data.location import Location
from tsar_dask.data.store.remote import zarr_store

FIXED_BASELINE = {"trend": 0, "daily": 2, "weekly": 0, "annual": 0}
FIXED = {"rank": 1, "regularization": 0.05, "baseline": FIXED_BASELINE}


def ar1(rng, rho, shape):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal(shape), axis=0)


def frame(values, freq="h", start="2024-01-01", tz=None):
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    times = pd.date_range(start, periods=len(values), freq=freq, tz=tz)
    return pd.DataFrame(values, times, [f"s{number}" for number in range(values.shape[1])])


def planted(rows=600, series=5, gaps=0.03, seed=0, factors=1, **calendar):
    """A cycle of 24 rows, common factors and each series' own AR(1) noise."""
    rng = np.random.default_rng(seed)
    cycle = np.sin(2 * np.pi * np.arange(rows)[:, None] / 24 + rng.uniform(0, 6, series))
    common = ar1(rng, 0.95, (rows, factors)) @ rng.uniform(0.5, 1.5, (factors, series))
    values = 20 + 3 * cycle + common + 0.5 * ar1(rng, 0.6, (rows, series))
    values[rng.random(values.shape) < gaps] = np.nan
    return frame(values, **calendar)


def leading(rows=400, series=4, gaps=0.1, seed=1):
    """s0 runs two steps ahead of s1."""
    data = planted(rows, series, gaps, seed)
    lead = 3 * np.random.default_rng(seed).standard_normal(rows + 2)
    data["s0"] += lead[2:]
    data["s1"] += lead[:-2]
    return data


def long_form(data):
    return data.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")


def dataset(data):
    return xr.Dataset({"value": (("time", "series"), data.to_numpy())}, {"time": data.index, "series": list(data)})


def stored_frame(store, name="value"):
    """Read a store as any xarray user would."""
    opened = xr.open_zarr(zarr_store(Location.of(store)) if str(store).startswith("az") else str(store))
    times = opened["time"].to_index()
    if zone := opened["time"].attrs.get("timezone"):
        times = times.tz_localize("UTC").tz_convert(zone)
    return pd.DataFrame(opened[name].values, times, opened["series"].values.tolist())


def assert_same_panel(found, expected, tolerance=0.0):
    """Gaps must match too. Forecasts have none, and so take `assert_same_forecast`."""
    assert found.size
    assert list(found.columns) == list(expected.columns)
    assert [time.isoformat() for time in found.index] == [time.isoformat() for time in expected.index]
    np.testing.assert_allclose(found.to_numpy(), expected.to_numpy(), rtol=0, atol=tolerance)


def finite(values):
    """Return numbers as an array, if there are some and all are finite. pandas would skip NaN, and NumPy match it."""
    values = np.asarray(values, dtype=float)
    assert values.size
    assert np.isfinite(values).all()
    return values


def assert_close(found, expected, **tolerances):
    np.testing.assert_allclose(finite(found), expected, **tolerances)


def assert_same_forecast(found, expected, tolerance=0.0):
    finite(found)
    assert_same_panel(found, expected, tolerance)


def assert_same_table(found, expected, **tolerances):
    finite(found.select_dtypes("number"))
    pd.testing.assert_frame_equal(_in_microseconds(found), _in_microseconds(expected), **tolerances)


def _in_microseconds(table):
    """A table keeps the unit of its data's times, and that of pandas 2 is not a store's."""
    times = table.select_dtypes(["datetime", "datetimetz"])
    return table.assign(**{name: times[name].dt.as_unit("us") for name in times})


def overall(table, forecaster="tsar", measure="mse"):
    rows = table[(table["model"] == forecaster) & (table["count"] > 0)]
    return np.average(finite(rows[measure]), weights=rows["count"])


def wide(table, column="tsar"):
    return table.pivot(index="ds", columns="unique_id", values=column)
