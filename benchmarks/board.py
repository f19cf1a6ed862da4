"""Tasks of the GIFT-Eval benchmark (Aksu et al. 2024), beside the results that it publishes.

`board/tasks.json` in the folder of panels maps each task's name to its `file`, `horizon`, `windows` and `season`. A
task of GIFT-Eval also has seasonal naive's MASE and CRPS under `naive`, and the peers' relative to those.
`short/tasks.json` has tasks of the same form with short histories, and peers' figures from the same windows.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean, norm

from benchmarks.measure import finite, timed
from tsar_dask import Model, tsar

SHARES = np.linspace(0.1, 0.9, 9).round(1)
PEERS = ("Chronos-2", "PatchTST", "auto_arima", "AutoTheta")
SET_ASIDE = ["m3/quarterly", "hospital/M", "air/D", "ett1/W"]  # short tasks that no default was chosen by


def board_tasks(panels: Path, folder: str = "board") -> dict[str, dict]:
    tasks = json.loads((panels / folder / "tasks.json").read_text())
    return {name: task | {"file": f"{folder}/{task['file']}"} for name, task in tasks.items()}


def board_panel(panels: Path, task: dict) -> tuple[pd.DataFrame, range]:
    """Return a task's panel, and the first row of each test window."""
    data = pd.read_parquet(panels / task["file"]).astype(float)
    return data, range(len(data) - task["windows"] * task["horizon"], len(data), task["horizon"])


def scores(data: pd.DataFrame, starts: range, season: int, quantiles: list[np.ndarray]) -> pd.Series:
    """Score each window's quantiles, shaped (step, series, share). CRPS is the weighted quantile loss of the
    deciles.
    """
    actual = data.to_numpy()[starts.start :].reshape(len(starts), starts.step, -1)
    misses = actual[..., None] - np.stack(quantiles)
    assert (np.isnan(misses) == np.isnan(actual)[..., None]).all()
    usual = data.diff(season).abs().expanding().mean().iloc[np.array(starts) - 1].replace(0, np.nan).to_numpy()
    loss = np.maximum(SHARES * misses, (SHARES - 1) * misses).mean(axis=-1)
    inside = (misses[..., 0] >= 0) & (misses[..., -1] <= 0)
    return pd.Series(
        {
            "MASE": np.nanmean(np.abs(misses[..., len(SHARES) // 2]) / usual[:, None]),
            "CRPS": 2 * np.nansum(loss) / np.nansum(np.abs(actual)),
            "covers": 100 * inside.sum() / np.count_nonzero(~np.isnan(actual)),
        }
    )


def seasonal_walk(known: pd.DataFrame, horizon: int, season: int) -> np.ndarray:
    values = known.ffill().bfill().fillna(0).to_numpy()
    cycles, phases = np.divmod(np.arange(horizon), season)
    variance = np.outer(cycles + 1, np.mean(np.square(values[season:] - values[:-season]), axis=0))
    return values[phases - season, :, None] + np.sqrt(variance)[..., None] * norm.ppf(SHARES)


def relative_scores(model: Model, data: pd.DataFrame, starts: range, task: dict) -> pd.Series:
    horizon, season = task["horizon"], task["season"]
    tables = [model.forecast(data.iloc[:start], quantiles=SHARES).filter(like="-q-") for start in starts]
    ours = scores(data, starts, season, [each.to_numpy().reshape(-1, horizon, 9).swapaxes(0, 1) for each in tables])
    walks = (seasonal_walk(data.iloc[:start], horizon, season) for start in starts)
    ours[["MASE", "CRPS"]] /= task.get("naive") or scores(data, starts, season, list(walks))[["MASE", "CRPS"]]
    return ours


def scored_task(panels: Path, task: dict) -> pd.Series:
    data, starts = board_panel(panels, task)
    seconds, model = timed(lambda: tsar(data.iloc[: starts.start], future=task["horizon"]))
    ours = relative_scores(model, data, starts, task)
    published_scores = {
        f"{peer} {name}": task[peer][at] for peer in PEERS if peer in task for at, name in enumerate(ours.index[:2])
    }
    return pd.concat([ours, pd.Series({"fit, s": seconds} | published_scores)])


def scored_tasks(panels: Path, folder: str) -> pd.DataFrame:
    table = pd.DataFrame({name: scored_task(panels, task) for name, task in board_tasks(panels, folder).items()}).T
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))
    print(f"The 80% interval's coverage lies {(table['covers'] - 80).abs().mean():.1f} points from 80, on average")
    return table


def print_means(table: pd.DataFrame, which: str) -> None:
    errors = table.filter(regex="MASE|CRPS")
    means = pd.Series(gmean(finite(errors)), errors.columns)
    print(f"Geometric means of the {len(errors)} {which}:\n{means.round(3).to_string()}")


def board(panels: Path) -> None:
    print_means(scored_tasks(panels, "board").dropna(subset=f"{PEERS[0]} MASE"), "published tasks")


def short(panels: Path) -> None:
    table = scored_tasks(panels, "short")
    print_means(table, "tasks")
    print_means(table.drop(SET_ASIDE), "that were in view")
    print_means(table.loc[SET_ASIDE], "that were set aside")
