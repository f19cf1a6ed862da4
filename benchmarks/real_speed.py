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

from benchmarks.measure import GIB, median_seconds, peak_memory, show, timed, warm_cluster
from benchmarks.panels import real_task
from benchmarks.peers import Boosting
from tsar_dask import Model, cross_validation, ingest, tsar
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.sources import open_panel
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.model.settings import Settings
from tsar_dask.pipeline.engine import run
from tsar_dask.pipeline.fit import fit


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
