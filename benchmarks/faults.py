"""Faults that are put into real panels: in single series for `incidents`, and in whole nights for a job's checks."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import show
from benchmarks.nights import DAY, FAULTS
from tsar_dask import incidents, tsar
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.sources import open_panel
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.monitoring.feed import inspect_rows

LENGTH, EACH = 12, 6  # of a fault in rows; and the series that get each kind
SERIES_FAULTS: list[Callable[[np.ndarray], np.ndarray]] = [
    lambda rows: rows * 0,
    lambda rows: rows * 4 / 3,
    lambda rows: rows * 2 / 3,
    lambda rows: np.full(LENGTH, rows[0]),
    lambda rows: rows * (1 + (np.arange(LENGTH) == 0)),
]
NIGHTS, REFIT_EVERY, FAULTS_EVERY = 300, 50, 15


def planted(panels: Path) -> None:
    """Real faults of the panels count among the other incidents."""
    for name, judged in {"eia": 672, "la": 576, "air": 672, "board/swiss_meters": 672}.items():
        data = pd.read_parquet(panels / f"{name}.parquet").astype(float).iloc[-9600:]
        data, first = data.loc[:, data[-judged:].notna().mean() > 0.95].copy(), len(data) - judged
        rng, begun = np.random.default_rng(1), pd.Series(np.nan, data.columns)
        for series, fault in zip(rng.permutation(data.columns), EACH * SERIES_FAULTS, strict=False):
            begun[series] = row = rng.integers(first, len(data) - LENGTH)
            times = data.index[row : row + LENGTH]
            data.loc[times, series] = fault(data[series].ffill()[times].to_numpy())
        found = incidents(tsar(data[:first], future=24), data, start=data.index[first])
        delays = data.index.get_indexer(found["start"]) - begun[found["unique_id"]]
        others = 1000 * (~delays.between(0, 2 * LENGTH)).sum() / data[first:].count().sum()
        caught = delays[delays.between(0, LENGTH - 1)].index.nunique()
        show(f"{name}: faults found, of {begun.count()}", caught, f"{others:.2f} others in 1,000 readings")


def feeds(panels: Path) -> None:
    """Only the checks run each night, against a model that is fitted now and then."""
    tables = {name: pd.read_parquet(panels / f"{name}.parquet") for name in ("air", "etth1", "board/m_dense_H")}
    for name in ("epf_be", "epf_de", "epf_pjm"):
        tables[name] = pd.read_parquet(panels / f"drivers/{name}.parquet").set_index("ds")[["y"]]
    for name, table in tables.items():
        data, refused, caught = table.astype(float).iloc[-730 * DAY :], [], []
        for night, first in enumerate(range(len(data) - NIGHTS * DAY, len(data), DAY)):
            if night % REFIT_EVERY == 0:
                model = parameters_of(tsar(data[:first], future=DAY))
            days = data.iloc[first - DAY : first + DAY].to_numpy()
            for fault in [None, *(FAULTS if night % FAULTS_EVERY == 0 else ())]:
                feed = data[: first + DAY].copy()
                feed.iloc[first:] = FAULTS[fault](days) if fault else days[DAY:]
                found = inspect_rows(open_panel(feed, ReadOptions(), None), [], model, range(first, len(feed)), 0)
                caught.append((fault, bool(found))) if fault else refused.append(bool(found))
        shares = pd.DataFrame(caught).groupby(0, sort=False)[1].mean()
        missed = ", ".join(f"{fault} {share:.0%}" for fault, share in shares[shares < 1].items())
        show(
            f"{name}: sound nights refused, of {NIGHTS}", sum(refused), f"faults not always caught: {missed or 'none'}"
        )
