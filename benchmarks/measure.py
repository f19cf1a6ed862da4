"""Clocks, memory gauges, clusters and the printing of results."""

import logging
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psutil
from distributed import Client, LocalCluster

from benchmarks.panels import standard_frame
from tsar_dask import tsar


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def median_seconds(work: Callable[[], Any], repeats: int) -> float:
    return statistics.median(timed(work)[0] for _ in range(repeats))


def show(measure: str, value: float, detail: str = "", least: float | None = None, most: float | None = None) -> None:
    targets = [f"{sign} {bound:g}" for sign, bound in {"≥": least, "≤": most}.items() if bound is not None]
    met = (least is None or value >= least) and (most is None or value <= most)
    verdict = f"{' '.join(targets)} {'met' if met else 'MISSED'}" if targets else ""
    print(f"{measure:58} {value:9.4g}  {verdict:22} {detail}", flush=True)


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
