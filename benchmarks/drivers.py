"""Tasks of fev-bench (Shchur et al. 2025), which have covariates, beside the results that it publishes.

`drivers/tasks.json` in the folder of panels maps each task's name to its `files`, which are joined into a long table;
its `horizon`, `season`, `cutoffs` and `min_context`; its `known`, `past` and `static` columns; seasonal naive's MASE
and SQL under `naive`; and the peers' relative to those.
"""

import json
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

from benchmarks.board import SHARES
from benchmarks.measure import finite
from tsar_dask import Model, tsar

PEERS = ("Chronos-2", "best published")
KEYS = ["unique_id", "ds"]
STALE_GROWTH = 1.05  # of the history, after which the model is fitted again


def _leads(table: pd.DataFrame, cutoff: str | int, task: dict) -> pd.Series:
    """Count each row from its series' cutoff, which is a date or rows from the end. NaN if the series is too short."""
    by_series = table.groupby("unique_id", observed=True)["ds"]
    length = by_series.transform("size")
    if isinstance(cutoff, str):
        context = table["ds"].where(table["ds"] <= cutoff).groupby(table["unique_id"], observed=True).transform("count")
    else:
        context = length + cutoff
    return (by_series.cumcount() + 1 - context).where(context.between(task["min_context"], length - task["horizon"]))


def _deciles(model: Model, history: pd.DataFrame, future: pd.DataFrame, known: list[str]) -> np.ndarray:
    """Series that end on different dates are forecast apart, and none sees a reading beyond its own end."""
    ends, tables = history.groupby("unique_id", observed=True)["ds"].max(), []
    for end, ending in ends.groupby(ends):
        given = pd.concat(
            [history[history["ds"] <= end], future.loc[future["unique_id"].isin(ending.index), KEYS + known]]
        )
        tables.append(model.forecast(given, None, end, quantiles=SHARES, ids=list(ending.index)))
    types = {"unique_id": str, "ds": future["ds"].dtype}
    finite((table := pd.concat(tables).astype(types)).filter(like="-q-"))
    # A weekday that has never had a reading gets no row, which counts as a forecast of 0.
    return future[KEYS].astype(types).merge(table, how="left").filter(like="-q-").fillna(0).to_numpy()


def _scores(history: pd.DataFrame, future: pd.DataFrame, deciles: np.ndarray, season: int) -> pd.Series:
    by_series = history["y"].astype(float).groupby(history["unique_id"], observed=True)
    usual = by_series.agg(lambda line: line.diff(season).abs().mean()).replace(0, np.nan)
    future, deciles = future[seen := future["y"].notna()], deciles[seen]
    misses, units = future[["y"]].to_numpy(float) - deciles, usual[future["unique_id"]].to_numpy()
    cells = {
        "MASE": np.abs(misses[:, len(SHARES) // 2]) / units,
        "SQL": 2 * np.maximum(SHARES * misses, (SHARES - 1) * misses).mean(axis=1) / units,
        "covers": 100 * ((misses[:, 0] >= 0) & (misses[:, -1] <= 0)),
    }
    return pd.DataFrame(cells, future.index).groupby(future.get("target", lambda _: 0)).mean().mean()


def scored_task(table: pd.DataFrame, task: dict) -> pd.Series:
    roles = {"covariates": task["known"], "past_covariates": task["past"], "attributes": task["static"]}
    columns, fitted_on, windows = [*KEYS, "y", *task["known"], *task["past"], *task["static"]], 0, []
    for cutoff in task["cutoffs"]:
        leads = _leads(table, cutoff, task)
        history, future = table.loc[leads <= 0, columns], table[leads.between(1, task["horizon"])]
        if len(history) > STALE_GROWTH * fitted_on:
            model, fitted_on = tsar(history, future=task["horizon"], **roles), len(history)
        windows.append(_scores(history, future, _deciles(model, history, future, task["known"]), task["season"]))
    return pd.DataFrame(windows).mean() / [*task["naive"], 1]


def drivers(panels: Path) -> None:
    rows = {}
    for name, task in json.loads((panels / "drivers/tasks.json").read_text()).items():
        table = reduce(
            lambda left, right: left.merge(right, how="left"),
            (pd.read_parquet(panels / "drivers" / file) for file in task["files"]),
        )
        ours, plain = (scored_task(table, task | each) for each in ({}, {"known": [], "past": [], "static": []}))
        published_scores = {
            f"{peer} {kind}": task[peer][at] for peer in PEERS if peer in task for at, kind in enumerate(ours.index[:2])
        }
        rows[name] = dict(ours) | dict(plain[:2].add_prefix("without: ")) | published_scores
        print(name, pd.Series(rows[name]).round(3).to_dict(), flush=True)
    published = pd.DataFrame(rows).T.dropna(subset=f"{PEERS[0]} MASE").filter(regex="MASE|SQL")
    means = pd.Series(gmean(finite(published)), published.columns)
    print(f"Geometric means of the {len(published)} published tasks:\n{means.round(3).to_string()}")
