"""Made-up meter readings for the other examples. Run as a script, it writes the meters.csv that the docs use."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def meters(count: int = 12, days: int = 60) -> pd.DataFrame:
    """Hourly loads with a daily cycle and 2% gaps. All follow the last column, the temperature."""
    rng, times = np.random.default_rng(0), pd.date_range("2025-01-01", periods=24 * days, freq="h")
    temperature = 8 + lfilter([1], [1, -0.95], rng.standard_normal(len(times)))
    cycle = np.sin(2 * np.pi * (times.hour.to_numpy()[:, None] - rng.uniform(6, 12, count)) / 24)
    loads = 50 + 10 * cycle - np.outer(temperature, rng.uniform(0.5, 1.5, count)) + rng.standard_normal(cycle.shape)
    loads[rng.random(loads.shape) < 0.02] = np.nan
    return pd.DataFrame(loads, times).add_prefix("meter ").assign(temperature=temperature)


if __name__ == "__main__":
    meters().round(2).to_csv("meters.csv", index_label="time")
