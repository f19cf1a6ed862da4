"""Errors, intervals and imputation on real panels."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

from benchmarks import peers as others
from benchmarks.measure import show
from benchmarks.panels import WINDOWS, Task, real_task
from tsar_dask import impute, tsar

TARGETS = {"eia": 0.090, "air": 0.470, "la": 0.680, "taxi": 0.495, "etth1": 0.370}
COVERAGE = {80: (0.76, 0.84), 95: (0.925, 0.975)}


def forecasts(task: Task, levels: tuple[int, ...] = (), method: str = "auto") -> dict[str, np.ndarray]:
    """Return each column of a method's forecasts, with default settings."""
    model = tsar(task.head, task.past, task.future, method)
    tables = [model.forecast(task.window(origin), levels) for origin in task.origins]
    shape = (len(tables), -1, task.future)
    return {name: np.stack([table[name] for table in tables]).reshape(shape).mT for name in tables[0].columns[2:]}


def errors(panels: Path) -> None:
    scores = {}
    for name in WINDOWS:
        task = real_task(panels, name)
        found, actual = forecasts(task, tuple(COVERAGE)), task.actual
        scores[name] = task.mse(found["tsar"])
        show(f"{name}: scaled MSE", scores[name], most=TARGETS.get(name, round(1.05 * scores["eia"], 4)))
        for level, (least, most) in COVERAGE.items():
            lower, upper, tail = found[f"tsar-lo-{level}"], found[f"tsar-hi-{level}"], (1 - level / 100) / 2
            covered = ((lower <= actual) & (actual <= upper))[~np.isnan(actual)].mean()
            loss = (tail * (upper - lower) + np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)) / 2
            show(f"{name}: coverage of {level}%", covered, f"pinball {np.nanmean(task.scaled(loss)):.4f}", least, most)


def paper(panels: Path) -> None:
    for name in WINDOWS:
        task = real_task(panels, name)
        show(f"{name}: scaled MSE of the paper's method", task.mse(forecasts(task, method="paper")["tsar"]))


def compare(label: str, task: Task) -> None:
    ours, day = forecasts(task)["tsar"], others.day_rows(task.data)
    naive = min(task.mse(others.seasonal_naive(task, season)) for season in (1, day, 7 * day) if season < task.cut)
    # The slow peers get fewer origins, and for MSTL fewer series; the model is scored again on just those.
    some = slice(None, None, max(1, len(task.origins) // 100))
    thinned = replace(task, origins=task.origins[some])
    boosting = thinned.mse(others.Boosting(task).fit().forecasts(thinned.origins))
    few = slice(None, None, len(task.origins) // others.MSTL_ORIGINS)
    series = slice(None, None, -(-task.data.shape[1] // others.MSTL_SERIES))
    sample = replace(task, data=task.data.iloc[:, series], truth=task.truth.iloc[:, series], origins=task.origins[few])
    print(
        f"{label:24} tsar {task.mse(ours):.4g}  naive {naive:.4g} | tsar {thinned.mse(ours[some]):.4g}  LightGBM "
        f"{boosting:.4g} | tsar {sample.mse(ours[few, :, series]):.4g}  MSTL {sample.mse(others.mstl(sample)):.4g}",
        flush=True,
    )


def peers(panels: Path) -> None:
    for name in WINDOWS:
        compare(name, real_task(panels, name))


def hidden_cells(shape: tuple[int, int], share: float, run: int) -> np.ndarray:
    """Hide runs of rows, at a different phase in each series."""
    rng = np.random.default_rng(0)
    runs = np.repeat(rng.random((shape[0] // run + 2, shape[1])) < share, run, axis=0)
    return np.take_along_axis(runs, np.arange(shape[0])[:, None] + rng.integers(0, run, shape[1]), axis=0)


def heavy_gaps(panels: Path) -> None:
    task = real_task(panels, "eia")
    for share in (0.2, 0.5):
        for run, manner in {1: "scattered", 168: "in weeks"}.items():
            gappy = task.data.mask(hidden_cells(task.data.shape, share, run))
            compare(f"eia, {share:.0%} {manner}", replace(task, data=gappy))


def imputation(panels: Path) -> None:
    for name in ("eia", "air"):
        task = real_task(panels, name)
        hidden = hidden_cells(task.data.shape, 0.05, 24)
        gappy = task.data.mask(hidden)
        with TemporaryDirectory() as scratch:
            impute(tsar(gappy, task.past, task.future), gappy, f"{scratch}/filled")
            filled = xr.open_zarr(f"{scratch}/filled")["value"].values
        ours, linear = (
            np.nanmean(task.scaled(each - task.data.to_numpy())[hidden] ** 2)
            for each in (filled, gappy.interpolate(limit_direction="both").to_numpy())
        )
        show(
            f"{name}: impute against linear interpolation", ours / linear, f"{ours:.4f} against {linear:.4f}", most=0.5
        )
