"""How the published forecasts really did."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.data.grid import TimeLike, microseconds
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.named_times import NamedTimes
from tsar_dask.data.options import Options
from tsar_dask.data.panel import Panel
from tsar_dask.data.sources import Source
from tsar_dask.errors import TsarError
from tsar_dask.evaluation.replays import check_season, usual_season
from tsar_dask.evaluation.scorer import Pooling, View, table_of
from tsar_dask.model.answers.groups import Groups
from tsar_dask.model.inputs.alignment import open_readings
from tsar_dask.model.saved.versions import Versions
from tsar_dask.model.settings import Positive
from tsar_dask.monitoring.archive import Archive
from tsar_dask.monitoring.scores import Scoring, error_sums
from tsar_dask.monitoring.set_aside import SetAside, without
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import Engine, run

LONG_AGO = -(2**62)


class Choices(Options):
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
    season = Choices.parse({"season": season}).season
    versions = Versions(Location.of(registry, storage_options))
    parameters = versions.load()
    pooling = Pooling.of(by, parameters.seasons.grid)
    if groups is not None and "group" not in pooling.by:
        pooling = Pooling(by=["group", *pooling.by])
    panel = open_readings(parameters, data, read, storage_options)
    panel = without(panel, SetAside.known(versions, panel))
    first = None if start is None else NamedTimes.of(panel).first_row_from(start)
    check_season(season, panel.rows)
    archive = Archive(versions.location)
    found = run(client, lambda engine: live_sums(engine, archive, panel, [pooling.view], first, season))
    if found is None:
        if archive.names():
            raise TsarError(f"{versions.location} has no kept forecast that reaches {start}. Give an earlier start.")
        raise TsarError(
            f'{versions.location} has no kept forecast. Set keep_forecasts in the job, such as "90D", and run it.'
        )
    sums = pooling.pooled(found[0], groups, parameters.keys)
    if not sums[["count", "wild"]].to_numpy().any():
        raise TsarError(
            f"The data has no reading yet of any kept forecast's series and times; it ends at "
            f"{panel.grid.time(panel.rows - 1)}. Give later data, with the same names."
        )
    return live_table(sums, panel)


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


def live_table(sums: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    table = table_of(sums, panel.grid)
    keys = table.columns[: table.columns.get_loc("count")]
    return table[[*keys, "count", "wape", "bias", "mase", *table.filter(like="coverage"), "wild"]]
