"""The standard synthetic panel, and the protocol for real ones."""

from dataclasses import dataclass
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

ROWS = 17_520
CHUNK_ROWS, LEAST_CHUNK_CELLS = 4000, 1_000_000  # smaller chunks make a read slow, and so flatter every ratio to it
FACTORS = 4


def _ar1(rng: np.random.Generator, rho: float, rows: int) -> np.ndarray:
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal(rows))


def standard_values(first: int, count: int, rows: int) -> np.ndarray:
    """A daily cycle, common factors, each series' own AR(1) noise and 2% scattered gaps; shaped (rows, count)."""
    shared, rng = np.random.default_rng(0), np.random.default_rng([1, first])
    factors = np.column_stack([_ar1(shared, 0.97, rows) for _ in range(FACTORS)])
    cycle = rng.uniform(1, 3, count) * np.sin(2 * np.pi * np.arange(rows)[:, None] / 24 + rng.uniform(0, 6, count))
    own = np.column_stack([_ar1(rng, rho, rows) for rho in rng.uniform(0.5, 0.9, count)])
    values = 20 + cycle + factors @ rng.normal(0, 0.5, (FACTORS, count)) + own
    values[rng.random(values.shape) < 0.02] = np.nan
    return values


def _labels(count: int, rows: int) -> tuple[pd.DatetimeIndex, list[str]]:
    return pd.date_range("2000-01-01", periods=rows, freq="h"), [f"meter {number}" for number in range(count)]


def standard_frame(count: int, rows: int = ROWS) -> pd.DataFrame:
    return pd.DataFrame(standard_values(0, count, rows), *_labels(count, rows))


def standard_store(folder: Path, count: int, rows: int = ROWS, dtype: str = "float64") -> Path:
    """Write the panel with xarray and its default compression, a strip of series at a time."""

    def strip(block_info: dict) -> np.ndarray:
        start, stop = block_info[None]["array-location"][1]
        return standard_values(start, stop - start, rows).astype(dtype)

    if (path := folder / f"{count}x{rows}.zarr").exists():
        return path
    height = min(rows, CHUNK_ROWS)
    width = 250 * 2 ** int(np.ceil(np.log2(LEAST_CHUNK_CELLS / height / 250)))
    chunks = da.core.normalize_chunks((rows, width), (rows, count))
    values = da.map_blocks(strip, chunks=chunks, meta=np.zeros((0, 0), dtype))
    times, names = _labels(count, rows)
    dataset = xr.Dataset({"value": (("time", "series"), values)}, {"time": times, "series": names})
    dataset.to_zarr(path, encoding={"value": {"chunks": (height, width)}})
    return path


@dataclass(frozen=True)
class Task:
    """A real panel. Models are fitted once on its head, and forecast from origins in its tail."""

    data: pd.DataFrame
    truth: pd.DataFrame
    past: int
    future: int
    cut: int
    origins: np.ndarray

    @property
    def head(self) -> pd.DataFrame:
        return self.data.iloc[: self.cut]

    @property
    def actual(self) -> np.ndarray:
        """Shaped (origin, step, series), like all forecasts here."""
        return self.truth.to_numpy()[self.origins[:, None] + np.arange(1, self.future + 1)]

    def known(self, origin: int, rows: int) -> pd.DataFrame:
        return self.data.iloc[max(origin + 1 - rows, 0) : origin + 1]

    def scaled(self, errors: np.ndarray) -> np.ndarray:
        spread = self.truth.iloc[: self.cut].std(ddof=0).to_numpy()
        return errors / np.where(spread > 0, spread, np.nan)

    def mse(self, forecasts: np.ndarray) -> float:
        assert np.isfinite(forecasts).all()
        return float(np.nanmean(self.scaled(forecasts - self.actual) ** 2))


WINDOWS = {"eia": (48, 24), "eia_raw": (48, 24), "air": (24, 24), "la": (12, 12), "taxi": (24, 24), "etth1": (336, 96)}


def real_task(folder: Path, name: str) -> Task:
    data, truth = (pd.read_parquet(folder / f"{each}.parquet") for each in (name, name.removesuffix("_raw")))
    past, future = WINDOWS[name]
    if name == "etth1":  # the split of its publication: 12 months to fit, 4 left out, 4 to score
        month = 30 * 24
        return Task(data, truth, past, future, 12 * month, np.arange(16 * month - 1, 20 * month - future))
    cut = len(data) * 4 // 5
    return Task(data, truth, past, future, cut, np.linspace(cut - 1, len(data) - future - 1, 100).astype(int))
