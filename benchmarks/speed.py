"""Fitting and predicting the standard panel."""

import os
import subprocess
import sys
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import psutil
import xarray as xr
from distributed import Client
from threadpoolctl import threadpool_limits

from benchmarks.measure import (
    GIB,
    fresh_forecast,
    median_seconds,
    peak_memory,
    read_seconds,
    show,
    size_of,
    timed,
    warm_cluster,
)
from benchmarks.panels import ROWS, standard_frame, standard_store, standard_values
from benchmarks.peers import mstl_model
from tsar_dask import Model, impute, ingest, load_model, report, tsar
from tsar_dask.core.arrays import spans
from tsar_dask.core.process.autocovariance import lag_correlations
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.pipeline.engine import run, task
from tsar_dask.pipeline.pairwise_kernel import tile_width


@dataclass(frozen=True)
class Fit:
    model: Model
    seconds: float
    memory: int  # the workers' peak, above what they held when idle

    def __str__(self) -> str:
        stages = ", ".join(f"{stage} {spent:.1f}" for stage, spent in parameters_of(self.model).stage_seconds.items())
        return f"{self.seconds:.1f} s, {self.memory / GIB:.2f} GiB, rank {self.model.rank} ({stages})"


def measured_fit(store: Path, client: Client, past: int = 24) -> Fit:
    process_ids = list(client.run(os.getpid).values())
    idle = sum(psutil.Process(each).memory_info().rss for each in process_ids)
    with peak_memory(process_ids) as peak:
        seconds, model = timed(lambda: tsar(store, past, 24, client=client))
    print(f"  {store.stem}, past {past}: {(fitted := Fit(model, seconds, peak.bytes - idle))}", flush=True)
    return fitted


def fit(scratch: Path) -> None:
    store = standard_store(scratch, 10_000)
    with warm_cluster() as client:
        read, day, week = read_seconds(store, client), measured_fit(store, client), measured_fit(store, client, 168)
        if not (own_store := scratch / "ingested.zarr").exists():
            ingest(store, own_store)
        own = measured_fit(own_store, client)
    panel = np.nan_to_num(xr.open_zarr(store)["value"].values, copy=False)
    with threadpool_limits(2):
        gram, _ = timed(lambda: panel.T @ panel)
    show("fit of 10,000 series, in Grams", day.seconds / gram, f"Gram {gram:.1f} s; {day.seconds / read:.1f} reads")
    show("the same from an ingested store, in Grams", own.seconds / gram)
    show("fit with past=168, against past=24", week.seconds / day.seconds)

    def forecast_seconds(model: Model, **options: object) -> float:
        model.save(scratch / "model")
        return median_seconds(lambda: load_model(scratch / "model").forecast(store, **options), 3)

    plain, intervals = forecast_seconds(day.model), forecast_seconds(day.model, level=[80, 95])
    show("forecast with intervals, against one without", intervals / plain, f"{intervals:.2f} s against {plain:.2f} s")
    show(
        "forecast of 10 series, against all",
        forecast_seconds(day.model, level=[80, 95], ids=day.model.series.index[:10]) / intervals,
    )
    show("saved model, KB a series", size_of(scratch / "model") / 10_000 / 1000)
    longer, (_, memory) = (
        forecast_seconds(week.model, level=[80, 95]),
        fresh_forecast(scratch / "model", store, [80, 95]),
    )
    show(
        "forecast with intervals: past=168, against past=24", longer / intervals, f"{memory / GIB:.2f} GiB in a process"
    )


def scaling(scratch: Path) -> None:
    stores = [standard_store(scratch, *shape) for shape in ((1000, ROWS), (10_000, ROWS), (1000, 10 * ROWS))]
    with warm_cluster() as client:
        small, large, long = (measured_fit(store, client) for store in stores)
    with warm_cluster(1, "20GiB") as client:
        alone = measured_fit(stores[1], client)
    for axis, bigger in {"series": large, "rows": long}.items():
        show(f"10× the {axis}: time", bigger.seconds / small.seconds)
    show("two workers against one", alone.seconds / large.seconds)


def against_mstl(scratch: Path) -> None:
    with warm_cluster() as client:
        ours = measured_fit(standard_store(scratch, 10_000), client).seconds / 10_000
    lines = standard_frame(6).interpolate(limit_direction="both").to_numpy().T.copy()
    with threadpool_limits(1):
        # The first is a warm-up. Two cores are credited with perfect scaling.
        mstl = np.mean([timed(lambda line=line: mstl_model([24, 168]).fit(line))[0] for line in lines][1:]) / 2
    show("fit per series, against MSTL", mstl / ours, f"MSTL {mstl:.2f} s a series")


def filling(scratch: Path) -> None:
    store = standard_store(scratch, 2000, 8760)
    with warm_cluster() as client, TemporaryDirectory() as output:
        fitted = measured_fit(store, client)
        impute(fitted.model, standard_frame(2000, 100), f"{output}/warm", client=client)
        seconds, _ = timed(lambda: impute(fitted.model, store, f"{output}/filled", client=client))
    show("impute of 2,000 × 8,760, against its fit", seconds / fitted.seconds, f"{seconds:.1f} s")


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
        show(f"predict {count:,} series: new gaps against none", with_gaps / seconds[count], detail)
    show("predict 10,000 series against 1,000", seconds[10_000] / seconds[1000])
    report(model, data, scratch / "report.html")
    show("report of 10,000 series, MB", (scratch / "report.html").stat().st_size / 1e6)


def small_forecast(scratch: Path) -> None:
    """Nearly all of it is imports, so the yardstick only imports the libraries that read the model and the rows."""
    (data := standard_frame(20, 2000)).to_parquet(rows := scratch / "small.parquet")
    tsar(data, 48, 24).save(model := scratch / "small")
    forecast = f"import tsar_dask; tsar_dask.load_model({str(model)!r}).forecast({str(rows)!r}, [80])"
    cold = {"NUMBA_CACHE_DIR": str(scratch / "no cache")}
    runs = [("import pandas, pyarrow.parquet, zarr", {}), (forecast, {}), (forecast, cold)]

    def seconds(code: str, env: dict[str, str]) -> float:
        return timed(lambda: subprocess.run([sys.executable, "-c", code], env=os.environ | env, check=True))[0]

    imports, *ours = np.median([[seconds(*each) for each in runs] for _ in range(15)], axis=0)
    for cache, spent in zip(("warm", "cold"), ours, strict=True):
        show(f"20 series from a new process, {cache} cache, in imports", spent / imports, f"{spent:.2f} s")


def on_workers(scratch: Path) -> None:
    store, seconds = standard_store(scratch, 100_000, 720, "float32"), []
    model = tsar(store, 24, 24)
    for workers in (1, 2):
        with warm_cluster(workers) as client:
            seconds.append(min(timed(lambda: model.forecast(store, [80], client=client))[0] for _ in range(2)))
    detail = f"{seconds[1]:.1f} s against {seconds[0]:.1f} s"
    show("forecast of 100,000 series: two workers against one", seconds[0] / seconds[1], detail)


def with_covariates(scratch: Path) -> None:
    seconds, rng = [], np.random.default_rng(0)
    for count in (100, 2000, 20_000):  # the first is a warm-up
        promo, price = rng.random((500, count)) < 0.1, rng.uniform(1, 2, (500, count))
        layers = {
            "value": standard_values(0, count, 500) * (1 + promo / 2) / price,
            "promo": 1.0 * promo,
            "price": price,
        }
        layers["value"][-7:] = np.nan
        labels = {"time": pd.date_range("2020", periods=500), "series": np.arange(count)}
        data = xr.Dataset({name: (("time", "series"), each) for name, each in layers.items()}, labels)
        fitting, model = timed(partial(tsar, data, future=7, covariates=["promo", "price"]))
        seconds.append((fitting, timed(partial(model.forecast, data, [80]))[0]))
    for name, small, large in zip(("fit", "forecast"), *seconds[1:], strict=True):
        show(f"10× the series, with covariates: {name}", large / small, f"{large:.1f} s against {small:.1f} s")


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
    show("all pairwise lags, against a product per lag", plain / ours, f"{ours:.1f} s against {plain:.1f} s")


def million(scratch: Path) -> None:
    store = standard_store(scratch, 1_000_000, 720, "float32")
    with warm_cluster(2, "4GiB") as client:
        before = set(client.run(os.getpid).values())
        with peak_memory([os.getpid()]) as caller, warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always")
            fitted = measured_fit(store, client)
            fitted.model.save(scratch / "model")
        killed, read = len(before - set(client.run(os.getpid).values())), read_seconds(store, client)
    show("fit of 1,000,000 series, in reads", fitted.seconds / read, f"read {read:.1f} s; {killed} workers killed")
    show("the caller's peak, GiB", caller.bytes / GIB, f"warnings: {[str(each.message)[:60] for each in remarks]}")
    show("saved model, KB a series", size_of(scratch / "model") / 1e9)
    seconds, memory = fresh_forecast(scratch / "model", store, [80, 95])
    show(
        "forecast with intervals in a new process, in reads", seconds / read, f"{seconds:.0f} s, {memory / GIB:.2f} GiB"
    )
