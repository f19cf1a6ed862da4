"""The other forecasters, on interpolated input, since none of them takes gaps."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.panels import Task

TRAINING_CASES = 400_000
LAGS = [*range(1, 49), 168]


def day_rows(data: pd.DataFrame) -> int:
    return pd.Timedelta(days=1) // (data.index[1] - data.index[0])


def history(task: Task, origin: int, rows: int) -> pd.DataFrame:
    """Return the rows up to an origin, with gaps filled from what was known by then."""
    known = task.data.iloc[max(0, origin + 1 - rows - 2000) : origin + 1]
    return known.interpolate(limit_direction="both").fillna(task.head.mean()).fillna(0).iloc[-rows:]


def seasonal_naive(task: Task, season: int) -> np.ndarray:
    steps = np.arange(task.future) % season
    return np.stack([history(task, origin, season).to_numpy()[steps] for origin in task.origins])


def mstl_model(seasons: list[int]) -> Any:
    from statsforecast.models import MSTL

    return MSTL(season_length=seasons)


def regressed(gappy: pd.DataFrame) -> np.ndarray:
    """Fill each gap by a ridge regression on the series that were observed at the same time."""
    scores = ((gappy - gappy.mean()) / gappy.std()).to_numpy()
    filled, gaps = np.nan_to_num(scores), np.isnan(scores)
    for _ in range(3):  # each round's fillings improve the next one's covariance
        precision = np.linalg.inv(filled.T @ filled / len(filled) + 0.02 * np.eye(filled.shape[1]))
        for row in np.flatnonzero(gaps.any(axis=1)):
            gap = gaps[row]
            pull = precision[gap] @ np.where(gap, 0, filled[row])
            filled[row, gap] = -np.linalg.solve(precision[np.ix_(gap, gap)], pull)
    return filled * gappy.std().to_numpy() + gappy.mean().to_numpy()


def direct_boosting(task: Task) -> np.ndarray:
    """One LightGBM for all series and steps, with seasonal features, stopped early on the last tenth of the fit."""
    from lightgbm import LGBMRegressor, early_stopping

    centre, spread = task.head.mean().fillna(0), task.head.std().replace(0, 1).fillna(1)
    scaled, day, times = (task.data - centre) / spread, day_rows(task.data), task.data.index
    values, actual = scaled.ffill().fillna(0).to_numpy(np.float32), scaled.to_numpy()
    levels = [scaled.rolling(rows, min_periods=1).mean().to_numpy(np.float32) for rows in (6, day, 7 * day)]
    calendar = np.column_stack(
        [60 * times.hour + times.minute, times.dayofweek, times.dayofyear * (task.cut > 365 * day)]
    )
    seasons = [(rows, count) for rows, count in ((day, 7), (7 * day, 4)) if 3 * rows < task.cut]

    def features(origin: np.ndarray, step: np.ndarray, series: np.ndarray) -> np.ndarray:
        def at(rows: np.ndarray) -> np.ndarray:
            return np.where(rows >= 0, values[rows.clip(0), series], np.nan)

        columns = [step, series, *calendar[origin + step].T, *(at(origin - lag) for lag in (0, 1, 2, 3, 6))]
        columns += [*(level[origin, series] for level in levels), values.mean(axis=1)[origin]]
        for rows, count in seasons:
            latest = origin + step - rows * -(-step // rows)
            same_phase = np.stack([at(latest - rows * back) for back in range(count)])
            shift = at(origin) - at(origin - rows)
            columns += [*same_phase[:2], np.nanmean(same_phase, axis=0), shift, same_phase[0] + shift]
        return np.column_stack(columns)

    def cases(start: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        bounds = ((start, stop - task.future), (1, task.future + 1), (0, values.shape[1]))
        origin, step, series = (rng.integers(*each, count) for each in bounds)
        seen = ~np.isnan(target := actual[origin + step, series])
        return features(origin[seen], step[seen], series[seen]), target[seen]

    rng, split = np.random.default_rng(0), task.cut * 9 // 10
    trees = LGBMRegressor(n_estimators=1000, learning_rate=0.07, num_leaves=63, min_child_samples=100, verbose=-1)
    validation = cases(split, task.cut, TRAINING_CASES // 8)
    trees.fit(*cases(day, split, TRAINING_CASES), eval_set=[validation], callbacks=[early_stopping(30, verbose=False)])
    steps, series = (each.ravel() for each in np.mgrid[1 : task.future + 1, : values.shape[1]])
    found = [trees.predict(features(np.full(len(steps), origin), steps, series)) for origin in task.origins]
    return np.reshape(found, (len(found), task.future, -1)) * spread.to_numpy() + centre.to_numpy()


class Boosting:
    """mlforecast with LightGBM: 300 trees, lags 1–48 and 168, calendar features, and series scaled to unit variance."""

    def __init__(self, task: Task) -> None:
        from lightgbm import LGBMRegressor
        from mlforecast import MLForecast

        self.task, self.mean, self.spread = task, task.head.mean().fillna(0), task.head.std().replace(0, 1).fillna(1)
        trees = LGBMRegressor(n_estimators=300, n_jobs=2, verbose=-1, random_state=0)
        step = pd.infer_freq(task.data.index[:10])
        self.model = MLForecast({"trees": trees}, step, lags=LAGS, date_features=["hour", "dayofweek", "month"])
        self.training = self._long(history(task, task.cut - 1, task.cut))

    def fit(self) -> "Boosting":
        self.model.fit(self.training)
        return self

    def recent(self, origin: int) -> pd.DataFrame:
        return self._long(history(self.task, origin, max(LAGS) + 1))

    def forecast(self, recent: pd.DataFrame) -> np.ndarray:
        scaled = self.model.predict(self.task.future, new_df=recent)["trees"].to_numpy().reshape(-1, self.task.future)
        return scaled.T * self.spread.to_numpy() + self.mean.to_numpy()

    def _long(self, wide: pd.DataFrame) -> pd.DataFrame:
        scaled = ((wide - self.mean) / self.spread).set_axis(range(wide.shape[1]), axis=1)
        table = scaled.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
        return table.astype({"unique_id": int})
