"""How the published forecasts really did."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from tsar_dask.data.grid import TimeLike, microseconds
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.named_times import NamedTimes
from tsar_dask.data.names import NameParts
from tsar_dask.data.options import Options
from tsar_dask.data.panel import Panel
from tsar_dask.data.sources import Source
from tsar_dask.errors import TsarError
from tsar_dask.evaluation.scoring import check_season, usual_season
from tsar_dask.model.answers.aggregation import Groups, members
from tsar_dask.model.inputs.alignment import open_readings
from tsar_dask.model.saved.versions import Versions
from tsar_dask.model.settings import Positive
from tsar_dask.monitoring.archive import Archive
from tsar_dask.monitoring.scores import FORECASTERS, Scoring, View, error_sums
from tsar_dask.monitoring.set_aside import SetAside, without
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import Engine, run

LONG_AGO = -(2**62)


class Choices(Options):
    by: list[Literal["series", "group", "horizon", "week", "cutoff"]]
    season: Positive | None


def monitor(
    registry: PathLike,
    data: Source,
    by: str | Sequence[str] = (),
    *,
    groups: Groups | None = None,
    start: TimeLike | None = None,
    season: int | None = None,
    client: ClientLike = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> pd.DataFrame:
    """Score the forecasts that a job has kept against the readings in `data`, beside seasonal naive.

    The table has the columns model, count, wape, bias, mase, coverage-80 and so on, and wild.

    Args:
        by: any of "series", "group", "horizon", "week" and "cutoff". By default, one row for each model.
        groups: series by group, or parts of the series' names. Each group's errors are pooled, and do not cancel.
        start: score only the readings from this time on.
        season: the rows that seasonal naive looks back, as in `backtest`.
    """
    chosen = Choices.parse({"by": [by] if isinstance(by, str) else by, "season": season})
    keys = list(dict.fromkeys([*["group"] * (groups is not None and "group" not in chosen.by), *chosen.by]))
    versions = Versions(Location.of(registry, storage_options))
    parameters = versions.load()
    if "group" in keys and groups is None:
        if not parameters.name_parts:
            raise TsarError('by="group" needs groups (--group, --groups), such as {"north": ["a", "b"]}. Give them.')
        groups = next(iter(parameters.name_parts))
    panel = open_readings(parameters, data, read, storage_options)
    if "week" in keys and panel.grid.counting:
        raise TsarError('These times are no dates, and have no weeks. Use by="cutoff".')
    panel = without(panel, SetAside.known(versions, panel))
    first = None if start is None else NamedTimes.of(panel).first_row_from(start)
    view = tuple(dict.fromkeys("series" if key == "group" else key for key in keys))
    check_season(chosen.season, panel.rows)
    found = run(client, lambda engine: live_sums(engine, Archive(versions.location), panel, [view], first, season))
    if found is None:
        if Archive(versions.location).names():
            raise TsarError(f"{versions.location} has no kept forecast that reaches {start}. Give an earlier start.")
        raise TsarError(
            f'{versions.location} has no kept forecast. Set keep_forecasts in the job, such as "90D", and run it.'
        )
    sums = found[0] if groups is None else grouped(found[0], groups, parameters.name_parts, keys)
    if not sums[["count", "wild"]].to_numpy().any():
        raise TsarError(
            f"The data has no reading yet of any kept forecast's series and times; it ends at "
            f"{panel.grid.time(panel.rows - 1)}. Give later data, with the same names."
        )
    return figures(sums, panel)


def live_sums(
    engine: Engine, archive: Archive, panel: Panel, views: list[View], first: int | None, season: int | None = None
) -> list[pd.DataFrame] | None:
    """Return the sums of errors from a row on, for each view; None if no kept forecast reaches that row."""
    since = None if first is None else int(microseconds(panel.grid.times(np.array([first])))[0])
    scoring = Scoring(archive, views, season or usual_season(panel.grid), LONG_AGO if first is None else first)
    while True:
        names = archive.names()
        try:
            return error_sums(engine, panel, kept, scoring) if (kept := archive.records(names, since)) else None
        except TsarError:
            if set(names) <= set(archive.names()):  # else a run has pruned a forecast meanwhile
                raise


def grouped(sums: pd.DataFrame, groups: Groups, parts: NameParts, keys: Sequence[str]) -> pd.DataFrame:
    """Add sums by series up to sums by group."""
    names = pd.Index(sums.index.unique("series"))
    by_group = members(groups, names, parts, np.ones(len(names), dtype=bool))
    pairs = pd.DataFrame([(group, name) for group, each in by_group.items() for name in names[each]])
    table = pairs.set_axis(["group", "series"], axis=1).merge(sums.reset_index(), on="series")
    return table.groupby(list(keys), sort=False)[list(sums)].sum()


def figures(sums: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """Turn sums into the table that users see. What has no reading yet is left out."""
    sums = sums[(sums["count"] > 0) | (sums["wild"] > 0)]
    keys = sums.index.to_frame(index=False)
    # Names stay in the order of the forecasts.
    order = np.lexsort([pd.factorize(keys[key], sort=key not in ("series", "group"))[0] for key in keys][::-1])
    sums, keys = (each.iloc[order].reset_index(drop=True) for each in (sums, keys))
    keys = keys.drop(columns="all", errors="ignore").rename(columns={"series": "unique_id"})
    if "week" in keys:
        keys["week"] = keys["week"].to_numpy().astype("M8[D]").astype("M8[us]")
    if "cutoff" in keys:
        keys["cutoff"] = panel.grid.labels(panel.grid.times(keys["cutoff"].to_numpy()))

    def share(part: str, whole: str) -> pd.Series:
        return sums[part] / sums[whole].where(sums[whole] > 0)

    tables, levels = [], sorted((name.partition("-")[2] for name in sums.filter(like="covered-")), key=float)
    for model in FORECASTERS:
        columns = {"model": model, "count": sums["count"].astype(int), "wape": share(f"absolute-{model}", "volume")}
        columns |= {"bias": share(f"signed-{model}", "volume"), "mase": share(f"scaled-{model}", "scalable")}
        for level in levels if model == "tsar" else ():
            columns[f"coverage-{level}"] = share(f"covered-{level}", f"intervals-{level}")
        tables.append(keys.assign(**columns, wild=sums["wild"].astype(int)))
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
