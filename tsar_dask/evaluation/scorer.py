"""The one scorer, of backtests, kept forecasts, the gate and the report.

Each cell gets measures that add up. They are summed by some keys, and the figures are ratios of those sums.
"""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.data.grid import Grid
from tsar_dask.data.options import Options
from tsar_dask.errors import TsarError
from tsar_dask.model.answers.groups import Grouping, Groups, Keys

Measures = dict[str, Array]  # each shaped (series, steps)
View = tuple[str, ...]  # the keys of some sums: any of series, horizon, week and cutoff


class Pooling(Options):
    """The keys that a user wants rows for."""

    by: list[Literal["series", "group", "horizon", "week", "cutoff"]]

    @classmethod
    def of(cls, by: str | Sequence[str], grid: Grid) -> "Pooling":
        pooling = cls.parse({"by": list(dict.fromkeys([by] if isinstance(by, str) else by))})
        if "week" in pooling.by and grid.counting:
            raise TsarError('These times are no dates, and have no weeks. Use by="cutoff".')
        return pooling

    @property
    def view(self) -> View:
        """Groups are pooled from their series' sums."""
        return tuple(dict.fromkeys("series" if key == "group" else key for key in self.by))

    def pooled(self, sums: pd.DataFrame, groups: Groups | None, keys: Keys) -> pd.DataFrame:
        """Take sums in the `view`. Groups are by default the first part of the names, or else the first attribute."""
        if "group" not in self.by:
            return sums
        groups = next(iter(keys.table), None) if groups is None else groups
        if groups is None:
            raise TsarError('by="group" needs groups (--group, --groups), such as {"north": ["a", "b"]}. Give them.')
        names = pd.Index(sums.index.unique("series"))
        grouping = Grouping.of(groups, keys.of_series(names), np.ones(len(names), bool))
        sizes = [len(series) for series in grouping.members]
        pairs = {"group": grouping.names.repeat(sizes), "series": names[np.concatenate(grouping.members)]}
        return pooled(
            pd.DataFrame(pairs).merge(sums.reset_index(), on="series").set_index(self.by)[list(sums)], self.by
        )


def measured(
    actual: Array, counts: Array, means: Mapping[str, Array], intervals: Mapping[float, tuple[Array, Array]]
) -> Measures:
    """Score the cells that `counts` marks. The `means` are by forecaster, and the intervals are the first one's."""
    measures = {"count": counts * 1.0, "volume": np.where(counts, np.abs(actual), 0.0)}
    for name, mean in means.items():
        errors = np.where(counts, mean - actual, 0.0)
        measures |= {f"signed-{name}": errors, f"absolute-{name}": np.abs(errors), f"squared-{name}": errors**2}
    for level, (low, high) in intervals.items():
        below, above = low - actual, actual - high
        tail = (1 - level / 100) / 2
        pinball = (tail * (high - low) + np.maximum(below, 0) + np.maximum(above, 0)) / 2  # the mean of both ends
        measures[f"intervals-{level:g}"] = measures["count"]
        measures[f"covered-{level:g}"] = (counts & (below <= 0) & (above <= 0)) * 1.0
        measures[f"pinball-{level:g}"] = np.where(counts, pinball, 0.0)
    return measures


def scaled(measures: Measures, naive_error: Array, spread: Array | None = None) -> Measures:
    """Add measures in each series' own units: seasonal naive's error in the past, and the standard deviation."""
    units = {"absolute": naive_error[:, None]}
    more = {"with_naive": measures["count"] * (units["absolute"] > 0)}
    if spread is not None:
        units |= {"squared": spread[:, None] ** 2, "pinball": spread[:, None]}
        more["with_spread"] = measures["count"] * (units["pinball"] > 0)
    for name, values in measures.items():
        if (unit := units.get(name.partition("-")[0])) is not None:
            more[f"scaled_{name}"] = ratio(values, unit)
    return measures | more


def keys_of(grid: Grid, rows: Array, cutoff: int) -> dict[str, Array]:
    """Return the keys of cells that lie at some rows of a grid, shaped (series or 1, steps), but for their series."""
    first = rows.min()
    times = grid.times(np.arange(first, rows.max() + 1)).tz_localize(None)
    # A week starts on Monday by the data's clock, and is numbered by its days since 1970.
    weeks = times.to_numpy("M8[D]").astype(np.int64) - times.day_of_week.to_numpy()
    return {"horizon": np.arange(1, rows.shape[1] + 1), "week": weeks[rows - first], "cutoff": np.array([cutoff])}


def summed(view: View, keys: Mapping[str, Array], measures: Measures) -> pd.DataFrame:
    """Return a row for each combination of the keys, in order. Series go by their numbers."""
    shape = measures["count"].shape
    keys = {"series": np.arange(shape[0])[:, None], **keys}
    places, levels = np.zeros(shape, dtype=np.int64), []
    for name in view:
        labels, codes = np.unique(keys[name], return_inverse=True)
        places = places * len(labels) + codes.reshape(keys[name].shape)
        levels.append(labels)
    index = pd.MultiIndex.from_product(levels or [np.array([0])], names=view or ["all"])
    sums = {name: np.bincount(places.ravel(), each.ravel(), len(index)) for name, each in measures.items()}
    return pd.DataFrame(sums, index, copy=False)


def added(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    first, *others = tables
    if all(each.index.equals(first.index) and each.columns.equals(first.columns) for each in others):
        return sum(others, first)
    return pooled(pd.concat(tables), first.index.names)


def named(sums: pd.DataFrame, names: pd.Index) -> pd.DataFrame:
    """Put the names of the series in place of their numbers."""
    if "series" not in sums.index.names:
        return sums
    numbers = sums.index.levels[sums.index.names.index("series")]
    return sums.set_axis(sums.index.set_levels(names.to_flat_index()[numbers], level="series"))


def pooled(sums: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Add up over all other keys."""
    table = sums.groupby(level=list(keys), sort=False).sum() if keys else sums.sum().to_frame().T.rename_axis("all")
    return table.set_axis(pd.MultiIndex.from_frame(table.index.to_frame()))


def figures(sums: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return each forecaster's figures, in the rows of the sums. Those of no reading are NaN."""

    def share(part: str, whole: str) -> Array:
        return (
            ratio(sums[part].to_numpy(), sums[whole].to_numpy(), np.nan) if part in sums else np.full(len(sums), np.nan)
        )

    def suffixes(prefix: str) -> list[str]:
        return [name.removeprefix(prefix) for name in sums if name.startswith(prefix)]

    tables: dict[str, pd.DataFrame] = {}
    for name in suffixes("signed-"):
        columns = {"count": sums["count"].to_numpy(int)}
        columns["mse"] = share(f"squared-{name}", "count")
        columns["mae"] = share(f"absolute-{name}", "count")
        columns["scaled_mse"] = share(f"scaled_squared-{name}", "with_spread")
        for level in () if tables else sorted(suffixes("covered-"), key=float):
            columns[f"coverage-{level}"] = share(f"covered-{level}", f"intervals-{level}")
            columns[f"scaled_pinball-{level}"] = share(f"scaled_pinball-{level}", "with_spread")
        columns["mase"] = share(f"scaled_absolute-{name}", "with_naive")
        columns["mean_error"] = share(f"signed-{name}", "count")
        columns["volume"] = share("volume", "count")
        columns["wape"] = share(f"absolute-{name}", "volume")
        columns["bias"] = share(f"signed-{name}", "volume")
        columns["wild"] = sums["wild"].to_numpy(int)
        tables[name] = pd.DataFrame(columns, sums.index, copy=False)
    return tables


def table_of(sums: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    """Lay the figures out by their keys and then by forecaster. What has no reading yet is left out."""
    sums = sums[(sums["count"] > 0) | (sums["wild"] > 0)]
    keys = sums.index.to_frame(index=False)
    # Names stay in the order of the forecasts.
    order = np.lexsort([pd.factorize(keys[key], sort=key not in ("series", "group"))[0] for key in keys][::-1])
    keys = keys.iloc[order].reset_index(drop=True)
    keys = keys.drop(columns="all", errors="ignore").rename(columns={"series": "unique_id"})
    if "week" in keys:
        keys["week"] = keys["week"].to_numpy().astype("M8[D]").astype("M8[us]")
    if "cutoff" in keys:
        keys["cutoff"] = grid.labels(grid.times(keys["cutoff"].to_numpy()))
    by_model = figures(sums.iloc[order].reset_index(drop=True))
    tables = [keys.assign(model=model).join(table) for model, table in by_model.items()]
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
