"""Forecasts from rolling origins, beside what came to pass."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.data.grid import TimeLike
from tsar_dask.data.location import PathLike, StorageOptions
from tsar_dask.data.sources import Source
from tsar_dask.evaluation.origins import Rolling, Schedule
from tsar_dask.evaluation.replays import Replay, forecasts, grouping_of
from tsar_dask.model.answers.groups import Groups
from tsar_dask.model.answers.tables import as_frame, check_frame, long_table
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.model import Model
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import Engine, run


def cross_validation(
    data: Source,
    past: int | None = None,
    future: int | str | None = None,
    *,
    model: Model | PathLike | None = None,
    origins: int | Sequence[TimeLike] | None = None,
    n_windows: int | None = None,
    step_size: int | None = None,
    start: TimeLike | None = None,
    refit_every: int | None = None,
    level: Sequence[float] | None = None,
    quantiles: Sequence[float] | None = None,
    h: int | None = None,
    groups: Groups | None = None,
    season: int | None = None,
    frame: str = "pandas",
    client: ClientLike = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
    **settings: Any,
) -> Any:
    """Return the forecasts that `backtest` scores: unique_id, ds, cutoff, y, tsar, and any intervals and quantiles.

    The arguments are those of `backtest`, and `quantiles` and `frame` those of `Model.forecast`. `cutoff` is the last
    time that a forecast has seen, and there is no row for a gap, or for a total of which a member has one.
    """
    check_frame(frame)
    spacing = {"origins": origins, "n_windows": n_windows, "step_size": step_size}
    schedule = Schedule.parse(spacing | {"refit_every": refit_every, "season": season, "h": h})
    wanted = Wanted.parse(level, quantiles)
    settings |= {"past": past, "future": future}
    rolling = Rolling.of(data, model, settings, schedule, start, read, storage_options)

    def work(engine: Engine) -> pd.DataFrame:
        panel, by_origin = rolling.inputs.panel, []
        for parameters, rows in rolling.models(engine):
            grouping = grouping_of(groups, parameters)
            by_origin += forecasts(
                engine, parameters, rolling.inputs, rows, Replay(wanted, rolling.steps, rolling.season, grouping)
            )
        names, parts = (grouping.names, None) if grouping else (parameters.names, parameters.name_parts)
        targets = np.ones(len(names), dtype=bool) if grouping else parameters.settings.targets(names)
        cutoffs = rolling.rows.repeat(rolling.steps)
        rows = cutoffs + np.tile(np.arange(1, rolling.steps + 1), len(rolling.rows))
        inside, times = rows < panel.rows, panel.times()
        columns = {"cutoff": times.array.take(np.tile(cutoffs[inside], targets.sum()))}
        columns |= {name: np.hstack([each[name][targets] for each in by_origin])[:, inside] for name in by_origin[0]}
        table = long_table(names[targets], times[rows[inside]], columns, parts)
        return table.dropna(subset="y", ignore_index=True)  # other libraries would score a gap as a miss

    return as_frame(run(client, work), frame)
