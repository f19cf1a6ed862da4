"""Fitting and predicting the standard panel."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import xarray as xr
from threadpoolctl import threadpool_limits

from benchmarks.measure import median_seconds, peak_memory, show, timed, warm_cluster
from benchmarks.panels import ROWS, standard_frame, standard_store, standard_values
from benchmarks.peers import mstl_model
from tsar_dask import Model, report, tsar
from tsar_dask.core.arrays import spans
from tsar_dask.core.lag_correlations import lag_correlations
from tsar_dask.pipeline.engine import run, task
from tsar_dask.pipeline.pairwise_kernel import tile_width

GIB = 2**30


@dataclass(frozen=True)
class Fit:
    model: Model
    seconds: float
    memory: int  # the workers' peak, above what they held when idle

    def __str__(self) -> str:
        stages = ", ".join(f"{stage} {spent:.1f}" for stage, spent in self.model._parameters.stage_seconds.items())
        return f"{self.seconds:.1f} s, {self.memory / GIB:.2f} GiB, rank {self.model.rank} ({stages})"


def measured_fit(store: Path, workers: int = 2) -> Fit:
    with warm_cluster(workers, f"{20 // workers}GiB") as client:
        process_ids = list(client.run(os.getpid).values())
        idle = sum(psutil.Process(each).memory_info().rss for each in process_ids)
        with peak_memory(process_ids) as peak:
            seconds, model = timed(lambda: tsar(store, 24, 24, client=client))
    print(f"  {store.stem} on {workers}: {(fitted := Fit(model, seconds, peak.bytes - idle))}", flush=True)
    return fitted


def size_of(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def fit(scratch: Path) -> None:
    store = standard_store(scratch, 10_000)
    large, alone = measured_fit(store), measured_fit(store, workers=1)
    small, long = measured_fit(standard_store(scratch, 1000)), measured_fit(standard_store(scratch, 1000, 10 * ROWS))

    panel = np.nan_to_num(xr.open_zarr(store)["value"].values, copy=False)
    with threadpool_limits(2):
        gram, _ = timed(lambda: panel.T @ panel)
    show("fit of 10,000 series, in Grams", large.seconds / gram, f"Gram {gram:.1f} s", most=4)
    for axis, bigger in {"series": large, "rows": long}.items():
        show(f"10× the {axis}: time", bigger.seconds / small.seconds, most=12)
        show(f"10× the {axis}: memory", bigger.memory / small.memory, most=12)
    show("two workers against one", alone.seconds / large.seconds, least=1.7)

    lines = standard_frame(6).interpolate(limit_direction="both").to_numpy().T.copy()
    with threadpool_limits(1):
        # The first is a warm-up. Two cores are credited with perfect scaling.
        mstl = np.mean([timed(lambda line=line: mstl_model([24, 168]).fit(line))[0] for line in lines][1:]) / 2
    show("fit per series, against MSTL", mstl / (large.seconds / 10_000), f"MSTL {mstl:.2f} s a series", least=200)
    large.model.save(scratch / "model")
    show("saved model, KB a series", size_of(scratch / "model") / 10_000 / 1000, most=3)


def predict(scratch: Path) -> None:
    seconds, rng = {}, np.random.default_rng(0)
    for count in (1000, 10_000):
        data = standard_frame(count, 2000)
        model, complete = tsar(data.iloc[:1800], 24, 24, rank=4), data.iloc[-24:].fillna(20)
        gappy = iter([complete.mask(rng.random(complete.shape) < 0.02) for _ in range(21)])
        model.predict(complete)
        seconds[count] = median_seconds(lambda: model.predict(complete), 21)  # noqa: B023
        with_gaps = median_seconds(lambda: model.predict(next(gappy)), 21)  # noqa: B023
        detail = f"{1000 * with_gaps:.1f} ms against {1000 * seconds[count]:.1f} ms"
        show(f"predict {count:,} series: new gaps against none", with_gaps / seconds[count], detail, most=5)
    show("predict 10,000 series against 1,000", seconds[10_000] / seconds[1000], most=12)
    report(model, data, scratch / "report.html")
    show("report of 10,000 series, MB", (scratch / "report.html").stat().st_size / 1e6, most=5)


def lags(scratch: Path) -> None:
    panel = standard_values(0, 1000, ROWS) - 20
    blocks = [np.ascontiguousarray(panel.T[span]) for span in spans(1000, tile_width(48))]

    def per_lag() -> np.ndarray:
        values, seen = np.nan_to_num(panel), 1.0 - np.isnan(panel)
        for lag in range(48):
            last = (values[: ROWS - lag].T @ values[lag:]) / (seen[: ROWS - lag].T @ seen[lag:])
        return last

    pairs = [(left, right) for at, left in enumerate(blocks) for right in blocks[at:]]
    tiles = [task("tiles", lag_correlations, left=left, right=right, lags=48) for left, right in pairs]
    ours, results = timed(lambda: run(None, lambda engine: engine.compute("tiles", tiles)))
    with threadpool_limits(2):
        plain, last = timed(per_lag)
    np.testing.assert_allclose(results[0][-1], last[: len(blocks[0]), : len(blocks[0])], atol=1e-9)
    show("all pairwise lags, against a product per lag", plain / ours, f"{ours:.1f} s against {plain:.1f} s", least=4)


def wide(scratch: Path) -> None:
    store = standard_store(scratch, 100_000, 8760, "float32")
    with warm_cluster(2, "2GiB") as client:
        before = client.run(os.getpid)
        first, second = ([each] for each in before.values())
        with peak_memory([os.getpid()]) as caller, peak_memory(first) as one, peak_memory(second) as other:
            started = time.perf_counter()
            model = tsar(store, 24, 24, client=client)
            fitted = Fit(model, time.perf_counter() - started, max(one.bytes, other.bytes))
            model.save(scratch / "model")
        show("100,000 series: workers killed", len(set(before.values()) - set(client.run(os.getpid).values())), most=0)
    print(f"  {fitted}; store {size_of(store) / GIB:.1f} GiB")
    show("100,000 series: the caller's peak, GiB", caller.bytes / GIB, most=2)
    objects = sum(file.is_file() for file in (scratch / "model").rglob("*"))
    show("100,000 series: objects in the model", objects, f"{size_of(scratch / 'model') / 1e6:.0f} MB")
    recent: pd.DataFrame = xr.open_zarr(store)["value"][-24:].to_pandas()
    first_call, later_call = (timed(lambda rows=rows: model.predict(recent.iloc[rows:]))[0] for rows in (0, 1))
    show("100,000 series: seconds to predict", later_call, f"{first_call:.1f} s for the first call")
