"""Backtests over rolling origins."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.data.grid import TimeLike
from tsar_dask.data.location import PathLike, StorageOptions
from tsar_dask.data.sources import Source
from tsar_dask.evaluation.origins import Rolling, Schedule
from tsar_dask.evaluation.scoring import FORECASTERS, ErrorSums, Replay, evaluate, naive_errors
from tsar_dask.evaluation.totals import Grouping
from tsar_dask.model.answers.aggregation import Groups
from tsar_dask.model.answers.tables import with_parts
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.model import Model
from tsar_dask.model.parameters import Parameters
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import Engine, run


def backtest(
    data: Source,
    past: int | None = None,
    future: int | None = None,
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
        groups: totals in place of series, as in `Model.forecast`.
    """
    spacing = {"origins": origins, "n_windows": n_windows, "step_size": step_size}
    schedule = Schedule.parse(spacing | {"refit_every": refit_every, "season": season, "h": h})
    wanted, settings = Wanted.parse(level), settings | {"past": past, "future": future}
    rolling = Rolling.of(data, model, settings, schedule, start, read, storage_options)
    return run(client, lambda engine: summarize(engine, rolling, wanted, groups)[0])


def summarize(
    engine: Engine, rolling: Rolling, wanted: Wanted, groups: Groups | None = None
) -> tuple[pd.DataFrame, Parameters]:
    """Return the table of errors, and the last model that was scored."""
    parts, replay = [], Replay(wanted, rolling.steps, rolling.season)
    for parameters, rows in rolling.models(engine):
        grouping = None if groups is None else Grouping.of(groups, parameters)
        parts.append(evaluate(engine, parameters, rolling.inputs, rows, replay._replace(grouping=grouping)))
    sums, history = sum(parts[1:], parts[0]), (rolling.inputs, int(rolling.rows[0]) + 1, rolling.season)
    if grouping:
        return _table(sums, grouping.names, wanted.levels, *grouping.units(engine, *history)), parameters
    return error_table(sums, parameters, wanted.levels, naive_errors(engine, *history)), parameters


def error_table(sums: ErrorSums, parameters: Parameters, levels: list[float], naive: Array) -> pd.DataFrame:
    targets = parameters.settings.targets(parameters.names)
    sums = ErrorSums(**{name: each[..., targets, :] for name, each in vars(sums).items()})
    names = parameters.names[targets].to_flat_index()
    table = _table(sums, names, levels, parameters.stats.spread[targets], naive[targets])
    series = np.tile(np.arange(len(names)).repeat(sums.count.shape[1]), len(FORECASTERS))
    return with_parts(table, names, series, parameters.name_parts)


def _table(sums: ErrorSums, names: pd.Index, levels: list[float], spread: Array, naive: Array) -> pd.DataFrame:
    future, spread = sums.count.shape[1], spread[:, None]

    def mean(totals: Array, unit: Array | float = 1.0) -> Array:
        return ratio(totals, sums.count * unit, np.nan).ravel()

    frames = []
    for at, forecaster in enumerate(FORECASTERS):
        columns = {"unique_id": names.repeat(future), "horizon": np.tile(np.arange(1, future + 1), len(names))}
        columns |= {"model": forecaster, "count": sums.count.ravel()}
        columns |= {"mse": mean(sums.squared[at]), "mae": mean(sums.absolute[at])}
        columns["scaled_mse"] = mean(sums.squared[at], spread**2)
        for each, covered, pinball in zip(levels, sums.covered, sums.pinball, strict=True):
            if forecaster == "tsar":
                columns |= {f"coverage-{each:g}": mean(covered), f"scaled_pinball-{each:g}": mean(pinball, spread)}
        columns["mase"] = mean(sums.absolute[at], naive[:, None])
        frames.append(pd.DataFrame(columns | {"mean_error": mean(sums.signed[at]), "volume": mean(sums.volume)}))
    return _with_shares(pd.concat(frames, ignore_index=True))


def average(table: pd.DataFrame, by: str | list[str]) -> pd.DataFrame:
    """Average a backtest's errors and coverage within groups, weighting each row by its count."""
    measures = table.filter(regex="^(scaled_|coverage|(mase|mae|mean_error|volume)$)")
    groups = [table[name] for name in np.atleast_1d(by)]
    sums, counts = (
        part.mul(table["count"], axis=0).groupby(groups, sort=False).sum() for part in (measures, measures.notna())
    )
    return _with_shares(sums / counts) if "volume" in measures else sums / counts


def _with_shares(table: pd.DataFrame) -> pd.DataFrame:
    volume = table["volume"].where(table["volume"] > 0)
    return table.assign(wape=table["mae"] / volume, bias=table["mean_error"] / volume)
