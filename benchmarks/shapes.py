"""Real panels in the shapes that businesses give them: closed at times, counted, and with series that come and go."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

from benchmarks.measure import show
from tsar_dask import tsar

SEASONS = {
    "eia": 24,
    "taxi": 24,
    "board/m_dense_D": 7,
    "board/hierarchical_sales_D": 7,
    "board/swiss_meters": 96,
    "board/tourism_au": 12,
    "board/hospital": 12,
}
CYCLES = {96: 20, 24: 30, 7: 40, 12: 7}  # that a slice holds
SERIES, WINDOWS = 60, 3


@dataclass
class Slice:
    values: np.ndarray  # (rows, series)
    season: int
    rng: np.random.Generator

    @property
    def rows(self) -> np.ndarray:
        return np.arange(len(self.values))[:, None]

    @property
    def off_hours(self) -> np.ndarray:
        return self.rows % self.season < max(self.season // 4, 1)

    def some(self, share: float) -> np.ndarray:
        return self.rng.permutation(self.values.shape[1]) < share * self.values.shape[1]

    def counts(self) -> np.ndarray:
        rates = self.rng.lognormal(-0.5, 0.8, self.values.shape[1])
        return self.rng.poisson(rates * self.values / self.values.mean(axis=0)).astype(float)


def _replaced(values: np.ndarray, cells: np.ndarray, by: float) -> tuple[np.ndarray, np.ndarray]:
    return np.where(cells, by, values), np.broadcast_to(cells, values.shape)


# Each returns the new values, and the cells in which nothing can be sold.
SHAPES = {
    "closed": lambda it: _replaced(it.values, it.off_hours, 0),
    "some closed": lambda it: _replaced(it.values, it.off_hours & it.some(0.6), 0),
    "opens longer": lambda it: _replaced(it.values, it.off_hours & (it.rows < 0.4 * len(it.rows)), 0),
    "no rows when closed": lambda it: _replaced(it.values, it.off_hours, np.nan),
    "closed counts": lambda it: _replaced(it.counts(), it.off_hours, 0),
    "lumpy": lambda it: _replaced(it.counts() * it.rng.geometric(0.3, it.values.shape), np.zeros(1, bool), 0),
    "some end": lambda it: _replaced(it.values, it.some(0.3) & (it.rows > 0.4 * len(it.rows)), np.nan),
    "some start": lambda it: _replaced(it.values, it.some(0.3) & (it.rows < 0.6 * len(it.rows)), 0),
}


def shapes(panels: Path) -> None:
    """Score the total against the best of three simple rules in hindsight."""
    slices = {name: _slice(pd.read_parquet(panels / f"{name}.parquet"), season) for name, season in SEASONS.items()}
    scores = {}
    for seed, (shape, change) in enumerate(SHAPES.items()):
        for name, data in slices.items():
            values, is_off = change(Slice(data.to_numpy(), SEASONS[name], np.random.default_rng(seed)))
            scores[shape, name] = _scored(pd.DataFrame(values, data.index, data.columns), is_off, SEASONS[name])
    table = pd.DataFrame(scores, ["error", "coverage", "sold while closed"]).T
    summary = {"error": gmean, "coverage": "mean", "sold while closed": "max"}
    print(table.groupby(level=0, sort=False).agg(summary).round(3).to_string())
    show(
        "the total's error against the best rule's", gmean(table["error"]), f"80% covers {table['coverage'].mean():.0%}"
    )


def _slice(data: pd.DataFrame, season: int) -> pd.DataFrame:
    data = data.tz_localize(None).iloc[: CYCLES[season] * season].astype(float).interpolate(limit=3)
    data = data.loc[:, (data.min(skipna=False) >= 0) & data.any()]
    return data.iloc[:, :: max(data.shape[1] // SERIES, 1)].rename(columns=str)


def _scored(data: pd.DataFrame, is_off: np.ndarray, season: int) -> tuple[float, float, float]:
    future = 6 if season == 12 else season
    starts = len(data) - future * np.arange(WINDOWS, 0, -1)
    model, times = tsar(data.iloc[: starts[0]], future=future), data.index[starts[0] :]
    each = pd.concat(model.forecast(data.iloc[:start]) for start in starts)
    total = pd.concat(model.forecast(data.iloc[:start], [80], groups={"all": list(data)}) for start in starts)
    means = each.pivot(index="ds", columns="unique_id", values="tsar").reindex(times, columns=data.columns).fillna(0)
    total, sums = total.set_index("ds").reindex(times), data.sum(axis=1).to_numpy()

    rows = np.arange(starts[0], len(data))
    last_value = data.sum(axis=1, min_count=1).ffill().to_numpy()[starts - 1].repeat(future)
    rules = [last_value, sums[rows - season], np.mean([sums[rows - back * season] for back in range(1, 5)], axis=0)]
    is_open = ~is_off[rows].all(axis=1)
    ours, *others = (np.abs(each - sums[rows])[is_open].mean() for each in (total["tsar"].to_numpy(), *rules))
    is_covered = (total["tsar-lo-80"] <= sums[rows]) & (sums[rows] <= total["tsar-hi-80"])
    is_closed = is_off[rows] & (data.to_numpy()[rows] == 0)
    return ours / min(others), is_covered[is_open].mean(), means.to_numpy()[is_closed].sum() / means.to_numpy().sum()
