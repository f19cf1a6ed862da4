"""Backtests over rolling origins."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from tsar_dask.data.grid import TimeLike
from tsar_dask.data.location import PathLike, StorageOptions
from tsar_dask.data.names import NameParts
from tsar_dask.data.sources import Source
from tsar_dask.evaluation.origins import Rolling, Schedule
from tsar_dask.evaluation.replays import BY_SERIES_AND_HORIZON, Replay, Scoring, evaluate, grouping_of
from tsar_dask.evaluation.scorer import Pooling, View, added, figures, named, table_of
from tsar_dask.evaluation.units import naive_errors, units_of_totals
from tsar_dask.model.answers.groups import Groups
from tsar_dask.model.answers.tables import with_parts
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.model import Model
from tsar_dask.model.parameters import Parameters
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import Engine, run


def backtest(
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
    level: Sequence[float] | None = (80, 95),
    season: int | None = None,
    h: int | None = None,
    groups: Groups | None = None,
    by: str | Sequence[str] | None = None,
    client: ClientLike = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
    **settings: Any,
) -> pd.DataFrame:
    """Forecast from rolling origins, and return errors and coverage by series, horizon and forecaster.

    A model is fitted on the rows up to the first origin, with `settings` as in `tsar`, unless `model` gives one.

    Args:
        origins: their times, or how many to scatter from `start` to the end; by default 50.
        n_windows: in place of `origins`, this many evenly spaced forecasts, of which the last ends with the data.
        step_size: the rows between those; by default the horizon.
        start: by default four fifths into the data, or where the rows that `model` was fitted on end.
        refit_every: fit again, on all rows up to then, after this many origins.
        season: the rows that seasonal naive looks back; by default a day, else a week, else a year.
        h: the steps of each forecast, if not the model's `future`.
        groups: totals in place of series, as in `Model.forecast`. With "group" in `by`, each group's errors are
            pooled instead, as in `monitor`.
        by: pool the errors, with rows for any of "series", "group", "horizon", "week" and "cutoff". [] pools all.
    """
    spacing = {"origins": origins, "n_windows": n_windows, "step_size": step_size}
    schedule = Schedule.parse(spacing | {"refit_every": refit_every, "season": season, "h": h})
    wanted = Wanted.parse(level)
    settings |= {"past": past, "future": future}
    rolling = Rolling.of(data, model, settings, schedule, start, read, storage_options)
    grid = rolling.inputs.panel.grid
    if by is None:
        sums, parameters = run(client, lambda engine: error_sums(engine, rolling, wanted, groups))
        return _by_series_and_horizon(sums, parameters.name_parts if groups is None else {})
    pooling = Pooling.of(by, grid)
    added_up = None if "group" in pooling.by else groups
    sums, parameters = run(client, lambda engine: error_sums(engine, rolling, wanted, added_up, pooling.view))
    return table_of(pooling.pooled(sums, groups, parameters.keys), grid)


def error_sums(
    engine: Engine, rolling: Rolling, wanted: Wanted, groups: Groups | None = None, view: View = BY_SERIES_AND_HORIZON
) -> tuple[pd.DataFrame, Parameters]:
    """Return the sums of the errors, and the last model that was scored."""
    history = (rolling.inputs, int(rolling.rows[0]) + 1, rolling.season)
    parts, scoring = [], None
    for parameters, rows in rolling.models(engine):
        grouping = grouping_of(groups, parameters)
        if scoring is None and grouping:
            scoring = Scoring(view, *units_of_totals(engine, *history, grouping))
        scoring = scoring or Scoring(view, naive_errors(engine, *history), parameters.stats.spread)
        replay = Replay(wanted, rolling.steps, rolling.season, grouping)
        parts.append(evaluate(engine, parameters, rolling.inputs, rows, replay, scoring))
    sums = added(parts)
    return named(sums, grouping.names) if grouping else of_targets(sums, parameters), parameters


def of_targets(sums: pd.DataFrame, parameters: Parameters) -> pd.DataFrame:
    """Name the series, and drop the predictors."""
    if "series" in sums.index.names:
        sums = sums[parameters.settings.targets(parameters.names)[sums.index.get_level_values("series")]]
    return named(sums, parameters.names)


def _by_series_and_horizon(sums: pd.DataFrame, parts: NameParts) -> pd.DataFrame:
    table = pd.concat(figures(sums), names=["model"])
    table = table.reorder_levels([*BY_SERIES_AND_HORIZON, "model"])
    names, series = table.index.levels[0], table.index.codes[0]
    return with_parts(table.reset_index().rename(columns={"series": "unique_id"}), names, series, parts)
