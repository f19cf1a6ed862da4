"""Millions of short series, from the command line."""

import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import xarray as xr

from benchmarks.measure import GIB, show

WEEKS, CHUNK_SERIES = 52, 20_000


def ten_million(scratch: Path) -> None:
    seconds = {}
    for count in (2_000_000, 10_000_000):
        store, model = _weekly_sales(scratch, count), scratch / f"model-{count}"
        commands = {
            "fit": [store, "--future", 4, "--output", model],
            "predict": [model, store, "--level", 80, "--output", scratch / "forecast.parquet"],
        }
        for name, arguments in commands.items():
            seconds[name, count], peak = _run(name, *arguments, "--workers", 2)
            detail = f"{seconds[name, count]:.0f} s; all processes' peak {peak / GIB:.1f} GiB"
            show(
                f"{name} of {count:,} series, against two million",
                seconds[name, count] / seconds[name, 2_000_000],
                detail,
            )


def _weekly_sales(scratch: Path, count: int) -> Path:
    """Counts of all sizes, whose rates follow three common walks."""
    walks = np.random.default_rng(0).normal(0, 0.02, (WEEKS, 3)).cumsum(axis=0)

    def chunk(block_id: tuple[int, int]) -> np.ndarray:
        rng = np.random.default_rng([1, *block_id])
        logs = rng.normal(2, 1, CHUNK_SERIES) + walks @ rng.normal(size=(3, CHUNK_SERIES))
        return rng.poisson(np.exp(logs)).astype(np.float32)

    if not (store := scratch / f"weekly-{count}.zarr").exists():
        sales = da.map_blocks(chunk, chunks=((WEEKS,), (CHUNK_SERIES,) * (count // CHUNK_SERIES)), dtype=np.float32)
        labels = {"time": pd.date_range("2025-01-05", periods=WEEKS, freq="W"), "series": np.arange(count)}
        with warnings.catch_warnings(action="ignore"):
            xr.DataArray(sales, labels, name="value").to_zarr(store)
    return store


def _run(*words: object) -> tuple[float, int]:
    """Return a command's seconds, and the most bytes that it and its workers held at once."""
    began, peak = time.perf_counter(), 0
    command = psutil.Popen([sys.executable, "-m", "tsar_dask", "--quiet", *map(str, words)], stdout=DEVNULL)
    while command.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(each.memory_info().rss for each in [command, *command.children(recursive=True)]))
        time.sleep(0.2)
    assert command.returncode == 0
    return time.perf_counter() - began, peak
