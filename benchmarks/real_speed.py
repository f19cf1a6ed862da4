"""Speed, and what it costs in accuracy, on real panels."""

import json
import os
import statistics
from functools import partial
from itertools import chain
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.measure import GIB, finite, median_seconds, peak_memory, show, timed, warm_cluster
from benchmarks.panels import real_task
from benchmarks.peers import Boosting
from tsar_dask import Model, cross_validation, ingest, tsar
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.sources import open_panel
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.model.settings import Settings
from tsar_dask.pipeline.engine import run
from tsar_dask.pipeline.fit import fit

HORIZON = 28


def against_boosting(panels: Path) -> None:
    task = real_task(panels, "eia")
    their_fit, boosting = timed(Boosting(task).fit)
    recents = [boosting.recent(origin) for origin in task.origins[:21]]
    their_forecast = statistics.median(timed(lambda recent=recent: boosting.forecast(recent))[0] for recent in recents)
    with TemporaryDirectory() as scratch, warm_cluster() as client:
        ingest(task.head, store := f"{scratch}/store")
        our_fit = median_seconds(lambda: tsar(store, task.past, task.future, client=client), 3)
        model = tsar(store, task.past, task.future, client=client)
    windows = [task.known(origin, model.history) for origin in task.origins]
    our_forecast = statistics.median(timed(lambda window=window: model.forecast(window))[0] for window in windows)
    print(f"  stages: {parameters_of(model).stage_seconds}")
    show("fit of eia, against LightGBM", their_fit / our_fit, f"{our_fit:.2f} s against {their_fit:.1f} s")
    detail = f"{1000 * our_forecast:.1f} ms against {1000 * their_forecast:.0f} ms"
    show("one forecast of eia, against LightGBM", their_forecast / our_forecast, detail)


def against_retail_peers(panels: Path) -> None:
    """10,000 of M5's items, without covariates. All use both cores."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    table = pd.read_parquet(panels / "drivers/m5_1D.parquet", columns=["unique_id", "ds", "y"])
    sales = table.pivot(index="ds", columns="unique_id", values="y")
    sales = sales.loc[:, sales.iloc[:-HORIZON].count() >= 4 * HORIZON].sample(10_000, axis=1, random_state=0)
    history, truth = sales.iloc[:-HORIZON].astype(float), sales.iloc[-HORIZON:].astype(float)
    given = history.melt(value_name="y", ignore_index=False).dropna().reset_index().astype({"unique_id": str})
    boosting = MLForecast(
        LGBMRegressor(n_estimators=300, objective="tweedie", verbose=-1),
        "D",
        lags=[1, 2, 3, 7, 14, 21, 28],
        lag_transforms={1: [RollingMean(days) for days in (7, 28, 56)]},
        date_features=["dayofweek", "day", "month"],
        num_threads=2,
    )
    forecasters = {
        "tsar": lambda: tsar(given, future=HORIZON).forecast(given),
        "AutoETS": lambda: StatsForecast([AutoETS(season_length=7)], "D", n_jobs=2).forecast(HORIZON, given),
        "LightGBM": lambda: boosting.fit(given).predict(HORIZON),
    }
    tsar(history.iloc[:, :500], future=HORIZON)  # compiles
    units, seconds = (history.diff() ** 2).mean().replace(0, np.nan), {}
    for name, work in forecasters.items():
        seconds[name], found = timed(work)
        means = found.pivot(index="ds", columns="unique_id", values=found.columns[-1])[truth.columns.astype(str)]
        errors = truth - finite(means)
        rmsse, total = np.sqrt((errors**2).mean() / units).mean(), errors.sum(axis=1).abs().sum() / truth.sum().sum()
        detail = f"{seconds[name]:.0f} s; RMSSE {rmsse:.3f}; the total's WAPE {total:.1%}"
        show(f"{name}: fit and forecast, against ours", seconds[name] / seconds["tsar"], detail)


def many_origins(panels: Path) -> None:
    task = real_task(panels, "eia")
    fitting, model = min((timed(lambda: tsar(task.head, task.past, task.future)) for _ in range(2)), key=itemgetter(0))
    for name, work in {
        "cross_validation of eia from 365 origins": lambda: cross_validation(task.data, model=model, origins=365),
        "fitted_values of 1,000 rows of eia": lambda: model.fitted_values(task.data.iloc[-1000:]),
    }.items():
        seconds, _ = timed(work)
        show(f"{name}, in fits", seconds / fitting, f"{seconds:.1f} s against {fitting:.1f} s")


def long_table(panels: Path) -> None:
    """The peaks include the table itself."""
    task = json.loads((panels / "drivers/tasks.json").read_text())["more/m5_1D"]
    (file,), seconds = task["files"], []
    for roles in ({}, {"covariates": task["known"], "attributes": task["static"]}):
        given = pd.read_parquet(panels / "drivers" / file, columns=["unique_id", "ds", "y", *chain(*roles.values())])
        with peak_memory([os.getpid()]) as peak:
            seconds.append(timed(partial(tsar, given, future=task["horizon"], **roles))[0])
        detail = f"{seconds[-1]:.0f} s, {seconds[-1] / seconds[0]:.1f}×"
        show(
            f"fit of M5's daily table with {len(roles.get('covariates', ()))} covariates, GiB", peak.bytes / GIB, detail
        )


def warm_start(panels: Path) -> None:
    """Start from a model that is a week older."""
    task = real_task(panels, "eia")
    settings, panel = Settings(past=task.past, future=task.future), open_panel(task.head, ReadOptions())
    earlier = parameters_of(tsar(task.head.iloc[:-168], task.past, task.future))
    seconds, errors = {}, {}
    for name, start in {"cold": None, "warm": earlier}.items():
        fits = [
            timed(lambda start=start: run(None, lambda engine: fit(engine, panel, settings, {}, start)))
            for _ in range(3)
        ]
        seconds[name], model = statistics.median(spent for spent, _ in fits), Model(fits[0][1])
        errors[name] = task.mse(
            np.stack([model.predict(task.known(at, model.history)).iloc[task.past :] for at in task.origins])
        )
    detail = f"{seconds['warm']:.2f} s against {seconds['cold']:.2f} s"
    show("warm start against a cold fit: speed", seconds["cold"] / seconds["warm"], detail)
    show("warm start against a cold fit: error", errors["warm"] / errors["cold"])


def sketch(panels: Path) -> None:
    """Compare the variance along the sketch's directions with that along `eigsh`'s, on 2,674 series of car parts."""
    data = pd.read_parquet(panels / "board/car_parts.parquet")
    for rank in (4, 16):
        models = [tsar(data, 6, 6, rank=rank, regularization=0.1, eigensolver=each) for each in (None, "eigsh")]
        sketched, exact = (np.trace(parameters_of(model).kernel.factor_lags[0]) for model in models)
        show(f"rank {rank}: the sketch's share of the exact directions' variance", sketched / exact)
