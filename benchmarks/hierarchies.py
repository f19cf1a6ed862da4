"""Every level of a hierarchy: added up, reconciled, and reconciled by hierarchicalforecast's sparse MinTrace."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
from scipy import sparse

from benchmarks.measure import GIB, finite, peak_memory, show, timed
from tsar_dask import tsar


class Task(NamedTuple):
    name: str
    data: pd.DataFrame
    levels: list[pd.Index]  # each series' group
    future: int
    season: int
    windows: int

    @property
    def starts(self) -> range:
        return range(len(self.data) - self.windows * self.future, len(self.data), self.future)

    @property
    def matrices(self) -> list[sparse.csr_array]:
        """The summing matrix of each level, from the grand total to the series."""
        count = self.data.shape[1]
        codes = [np.zeros(count, int), *(pd.factorize(level)[0] for level in self.levels), np.arange(count)]
        return [sparse.csr_array((np.ones(count), (each, np.arange(count)))) for each in codes]


def _tasks(panels: Path) -> Iterator[Task]:
    data = pd.read_parquet(panels / "board/tourism_au.parquet")
    places, purpose = [data.columns.str[:letters] for letters in (1, 2, 3)], data.columns.str[3:]
    yield Task("tourism_au", data, [*places, purpose, places[0] + purpose, places[1] + purpose], 12, 12, 4)

    data = pd.read_parquet(panels / "taxi.parquet")
    yield Task("taxi", data, [data.columns.str.split(">").str[end] for end in (0, 1)], 24, 168, 7)

    keys = ["state_id", "store_id", "cat_id", "dept_id", "item_id"]
    table = pd.read_parquet(panels / "drivers/m5_1D.parquet", columns=["unique_id", "ds", "y", *keys])
    data = table.pivot(index="ds", columns="unique_id", values="y").rename(columns=str).fillna(0)
    described = table.drop_duplicates("unique_id")[["unique_id", *keys]].astype(str).set_index("unique_id")
    state, store, kind, dept, item = (pd.Index(described.loc[data.columns, key]) for key in keys)
    del table
    crossed = [place + sort for place in (state, store) for sort in (kind, dept)]
    yield Task("m5", data, [state, store, kind, dept, *crossed, item, state + item], 28, 7, 1)


def _means(task: Task, data: pd.DataFrame, **options: object) -> list[np.ndarray]:
    """Return each window's forecast, shaped (series, steps)."""
    model = tsar(data[: task.starts[0]], future=task.future, **options)
    return [finite(model.predict(data[:start])[-task.future :]).T for start in task.starts]


def _bottom_up(task: Task) -> list[np.ndarray]:
    return _means(task, task.data)


def _reconciled(task: Task) -> list[np.ndarray]:
    return _means(task, task.data, hierarchy=[task.data.columns.groupby(level) for level in task.levels])


def _min_trace(task: Task) -> list[np.ndarray]:
    """It gets our forecasts of the series and of every total."""
    from hierarchicalforecast.methods import MinTraceSparse

    upper = sparse.vstack(task.matrices[:-1])
    totals = pd.DataFrame((upper @ task.data.to_numpy().T).T, task.data.index)
    summing, count = sparse.csr_matrix(sparse.vstack(task.matrices)), task.data.shape[1]
    base = map(np.vstack, zip(_means(task, totals), _means(task, task.data), strict=True))
    return [MinTraceSparse("wls_struct").fit_predict(S=summing, y_hat=each)["mean"][-count:] for each in base]


def _error(task: Task, forecasts: list[np.ndarray]) -> float:
    """Average over the levels the sum of their series' root mean squared errors, against seasonal naive's."""
    values, steps = task.data.to_numpy().T, np.arange(task.future)
    actual = np.hstack([values[:, start + steps] for start in task.starts])
    naive = np.hstack([values[:, start - task.season + steps % task.season] for start in task.starts])

    def size(matrix: sparse.csr_array, means: np.ndarray) -> float:
        return np.sqrt(np.square(matrix @ (means - actual)).mean(axis=1)).sum()

    return float(np.mean([size(each, np.hstack(forecasts)) / size(each, naive) for each in task.matrices]))


def hierarchies(panels: Path) -> None:
    ways: dict[str, Callable] = {"bottom-up": _bottom_up, "hierarchy": _reconciled, "MinTrace": _min_trace}
    for task in _tasks(panels):
        for name, way in ways.items():
            before = psutil.Process().memory_info().rss
            with peak_memory([os.getpid()]) as peak:
                seconds, forecasts = timed(lambda: way(task))  # noqa: B023
            detail = f"{seconds:.0f} s, {(peak.bytes - before) / GIB:.2f} GiB more memory"
            show(f"{task.name}: {name}, error against seasonal naive's", _error(task, forecasts), detail)
