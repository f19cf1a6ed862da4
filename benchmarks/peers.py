"""The other forecasters, on interpolated input, since none of them takes gaps."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.panels import Task

MSTL_ORIGINS, MSTL_SERIES = 10, 24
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


def mstl(task: Task) -> np.ndarray:
    """Refit at each origin, on the last five weeks."""
    day = day_rows(task.data)
    model = mstl_model([day, 7 * day] if task.cut > 21 * day else [day])
    recents = (history(task, origin, 35 * day).to_numpy() for origin in task.origins)
    forecasts = [[model.forecast(line.copy(), task.future)["mean"] for line in recent.T] for recent in recents]
    return np.transpose(forecasts, (0, 2, 1))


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

    def forecasts(self, origins: np.ndarray) -> np.ndarray:
        return np.stack([self.forecast(self.recent(origin)) for origin in origins])

    def _long(self, wide: pd.DataFrame) -> pd.DataFrame:
        scaled = ((wide - self.mean) / self.spread).set_axis(range(wide.shape[1]), axis=1)
        table = scaled.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
        return table.astype({"unique_id": int})
