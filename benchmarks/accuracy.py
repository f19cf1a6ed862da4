"""Errors, intervals and imputation on real panels."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

from benchmarks import peers as others
from benchmarks.measure import finite, show
from benchmarks.panels import WINDOWS, Task, real_task
from tsar_dask import impute, tsar

LEVELS = (80, 95)


def forecasts(task: Task, levels: tuple[int, ...] = (), method: str = "auto") -> dict[str, np.ndarray]:
    """Return each column of a method's forecasts, with default settings."""
    model = tsar(task.head, task.past, task.future, method)
    tables = [model.forecast(task.known(origin, model.history), levels) for origin in task.origins]
    shape = (len(tables), -1, task.future)
    return {name: finite([table[name] for table in tables]).reshape(shape).mT for name in tables[0].columns[2:]}


def errors(panels: Path) -> None:
    for name in WINDOWS:
        task = real_task(panels, name)
        found, actual = forecasts(task, LEVELS), task.actual
        show(f"{name}: scaled MSE", task.mse(found["tsar"]))
        for level in LEVELS:
            lower, upper, tail = found[f"tsar-lo-{level}"], found[f"tsar-hi-{level}"], (1 - level / 100) / 2
            inside, seen = (
                ((lower <= actual) & (actual <= upper)).sum(axis=(0, 1)),
                (~np.isnan(actual)).sum(axis=(0, 1)),
            )
            loss = (tail * (upper - lower) + np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)) / 2
            near = np.mean(np.abs(inside[seen > 0] / seen[seen > 0] - level / 100) <= 0.1)
            detail = f"pinball {np.nanmean(task.scaled(loss)):.4f}; {near:.0%} of series within 10 points"
            show(f"{name}: coverage of {level}%", inside.sum() / seen.sum(), detail)


def paper(panels: Path) -> None:
    for name in WINDOWS:
        task = real_task(panels, name)
        show(f"{name}: scaled MSE of the paper's method", task.mse(forecasts(task, method="paper")["tsar"]))


def best_naive(task: Task) -> float:
    day = others.day_rows(task.data)
    return min(task.mse(others.seasonal_naive(task, season)) for season in (1, day, 7 * day) if season < task.cut)


def peers(panels: Path) -> None:
    for name in WINDOWS:
        task = real_task(panels, name)
        show(f"{name}: scaled MSE of LightGBM", task.mse(others.direct_boosting(task)), f"naive {best_naive(task):.4g}")


def hidden_cells(shape: tuple[int, int], share: float, run: int) -> np.ndarray:
    """Hide runs of rows, at a different phase in each series."""
    rng = np.random.default_rng(0)
    runs = np.repeat(rng.random((shape[0] // run + 2, shape[1])) < share, run, axis=0)
    return np.take_along_axis(runs, np.arange(shape[0])[:, None] + rng.integers(0, run, shape[1]), axis=0)


def heavy_gaps(panels: Path) -> None:
    task = real_task(panels, "eia")
    for share in (0.2, 0.5):
        for run, manner in {1: "scattered", 168: "in weeks"}.items():
            gappy = replace(task, data=task.data.mask(hidden_cells(task.data.shape, share, run)))
            show(f"eia, {share:.0%} {manner}", gappy.mse(forecasts(gappy)["tsar"]), f"naive {best_naive(gappy):.4g}")


def imputation(panels: Path) -> None:
    for name, run in product(("eia", "air", "la"), (1, 24, 168)):
        task = real_task(panels, name)
        hidden = hidden_cells(task.data.shape, 0.05, run)
        gappy = task.data.mask(hidden)
        with TemporaryDirectory() as scratch:
            impute(tsar(gappy, task.past, task.future), gappy, f"{scratch}/filled", level=[80], edges=True)
            store = xr.open_zarr(f"{scratch}/filled")
            filled, low, high = (finite(store[name]) for name in ("value", "value-lo-80", "value-hi-80"))
        truth = task.data.to_numpy()
        held = np.mean(((low <= truth) & (truth <= high))[hidden & ~np.isnan(truth)])
        ours, regression, linear = (
            np.nanmean(task.scaled(each - truth)[hidden] ** 2)
            for each in (filled, others.regressed(gappy), gappy.interpolate(limit_direction="both").to_numpy())
        )
        detail = f"80% holds {held:.0%}; regression {regression:.4f}, interpolation {linear:.4f}"
        show(f"{name}: gaps of {run} rows", ours, detail)
