"""Clocks, memory gauges, clusters and the printing of results."""

import logging
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr
from distributed import Client, LocalCluster

from benchmarks.panels import standard_frame
from tsar_dask import tsar

GIB = 2**30


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def median_seconds(work: Callable[[], Any], repeats: int) -> float:
    return statistics.median(timed(work)[0] for _ in range(repeats))


def finite(values: Any) -> np.ndarray:
    """Scores skip the cells that have no outcome, and must not skip a forecast along with them."""
    numbers = np.asarray(values, dtype=float)
    assert np.isfinite(numbers).all(), "a forecast is missing"
    return numbers


def show(measure: str, value: float, detail: str = "") -> None:
    print(f"{measure:62} {value:9.4g}  {detail}", flush=True)


@dataclass
class Peak:
    bytes: int = 0


@contextmanager
def peak_memory(process_ids: list[int]) -> Iterator[Peak]:
    """Sample the resident memory of some processes, added up."""
    peak, done, processes = Peak(), threading.Event(), [psutil.Process(each) for each in process_ids]

    def watch() -> None:
        while not done.wait(0.05):
            with suppress(psutil.NoSuchProcess):
                peak.bytes = max(peak.bytes, sum(process.memory_info().rss for process in processes))

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


@contextmanager
def warm_cluster(workers: int = 2, memory: str = "10GiB") -> Iterator[Client]:
    """Start one-thread workers, and have each load the compiled code."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=memory, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for _ in range(2):
            tsar(standard_frame(16, 1000), 24, 24, client=client)
        yield client


def read_seconds(store: Path, client: Client) -> float:
    """Time a "read": xarray's mean over time, on the same workers. The least of three finds the files cached."""
    reads = (timed(lambda: xr.open_zarr(store)["value"].mean("time").compute(scheduler=client.get)) for _ in range(3))
    return min(seconds for seconds, _ in reads)


def fresh_forecast(model: Path, store: Path, level: list[int] | None) -> tuple[float, int]:
    """Return the seconds and the peak bytes of a new process that loads a model and writes one forecast."""
    command = [sys.executable, "-m", "tsar_dask", "--quiet", "predict", model, store, "--output", f"{model}.parquet"]
    process = subprocess.Popen([*command, *(f"--level={each}" for each in level or ())])
    with peak_memory([process.pid]) as peak:
        seconds, status = timed(process.wait)
    assert status == 0
    return seconds, peak.bytes


def size_of(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
