"""Backtests over rolling origins."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array, ratio, scattered, spans
from tsar_dask.data.grid import TimeLike
from tsar_dask.data.location import PathLike, StorageOptions
from tsar_dask.data.options import Options, ReadOptions
from tsar_dask.data.panel import Panel
from tsar_dask.data.sources import Source
from tsar_dask.errors import TsarError, listing
from tsar_dask.evaluation.scoring import FORECASTERS, ErrorSums, evaluate, usual_season
from tsar_dask.model.inputs import Inputs, rows_at
from tsar_dask.model.loading import parameters_of
from tsar_dask.model.model import Model
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.predictor import checked_levels
from tsar_dask.model.settings import Positive, Settings
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import Engine, run
from tsar_dask.pipeline.fit import fit, open_for_fit

FITTED_SHARE = 0.8


class Schedule(Options):
    origins: Positive | list[str] = 50
    refit_every: Positive | None = None
    season: Positive | None = None


def backtest(
    data: Source,
    past: int | None = None,
    future: int | None = None,
    *,
    model: Model | PathLike | None = None,
    origins: int | Sequence[Any] = 50,
    start: TimeLike | None = None,
    refit_every: int | None = None,
    level: Sequence[float] | None = (80, 95),
    season: int | None = None,
    client: ClientLike = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
    **settings: Any,
) -> pd.DataFrame:
    """Forecast from rolling origins, and return errors and coverage by series, horizon and forecaster.

    A model is fitted on the rows up to the first origin, with `settings` as in `tsar`, unless `model` gives one.

    Args:
        origins: their times, or how many to spread from `start` to the end.
        start: by default four fifths into the data, or where the rows that `model` was fitted on end.
        refit_every: fit again, on all rows up to then, after this many origins.
        season: the rows that seasonal naive looks back; by default a day, else a week, else a year.
    """
    schedule = Schedule.parse({"origins": origins, "refit_every": refit_every, "season": season})
    levels, given = checked_levels(level), settings | {"past": past, "future": future}
    if model is None:
        fitted, parsed = None, Settings.parse(given)
        panel, reading = open_for_fit(data, parsed, ReadOptions.parse(read), storage_options)
        inputs, first = Inputs.of(panel), int(FITTED_SHARE * panel.rows) - 1
    else:
        if clashing := [name for name, value in (given | {"refit_every": refit_every}).items() if value is not None]:
            raise TsarError(f"A given model is not fitted again, so {listing(clashing)} cannot apply. Drop one side.")
        fitted = parameters_of(model, storage_options)
        parsed, reading, inputs = fitted.settings, fitted.reading, Inputs.open(fitted, data, read, storage_options)
        panel, first = inputs.panel, inputs.first_unseen_origin(fitted)
    rows = _origin_rows(panel, schedule.origins, start, first, parsed.future)

    def work(engine: Engine) -> pd.DataFrame:
        parts = []
        for group in spans(len(rows), schedule.refit_every or len(rows)):
            parameters = fitted or fit(engine, panel.between(0, int(rows[group.start]) + 1), parsed, reading)
            lag = schedule.season or usual_season(panel.grid)
            parts.append(evaluate(engine, parameters, inputs, rows[group], levels, lag))
            engine.release()
        return error_table(sum(parts[1:], parts[0]), parameters, levels)

    return run(client, work)


def spread_origins(first: int, rows: int, future: int, count: int) -> Array:
    """Spread origins from `first` to the last with a whole horizon after it, or else to the last but one row."""
    stop = rows - future if rows - future > first else rows - 1
    return np.r_[first, scattered(first + 1, stop, count - 1)].astype(np.int64)


def error_table(sums: ErrorSums, parameters: Parameters, levels: list[float]) -> pd.DataFrame:
    targets, future = parameters.settings.targets(parameters.names), parameters.settings.future
    names, spread = parameters.names[targets].to_flat_index(), parameters.stats.spread[targets, None]

    def mean(totals: Array, unit: Array | float = 1.0) -> Array:
        return ratio(totals[targets], sums.count[targets] * unit, np.nan).ravel()

    frames = []
    for at, forecaster in enumerate(FORECASTERS):
        columns = {"unique_id": names.repeat(future), "horizon": np.tile(np.arange(1, future + 1), len(names))}
        columns |= {"model": forecaster, "count": sums.count[targets].ravel()}
        columns |= {"mse": mean(sums.squared[at]), "mae": mean(sums.absolute[at])}
        columns["scaled_mse"] = mean(sums.squared[at], spread**2)
        for each, covered, pinball in zip(levels, sums.covered, sums.pinball, strict=True):
            if forecaster == "tsar":
                columns |= {f"coverage-{each:g}": mean(covered), f"scaled_pinball-{each:g}": mean(pinball, spread)}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def average(table: pd.DataFrame, by: str | list[str]) -> pd.DataFrame:
    """Average a backtest's scaled errors and coverage within groups, weighting each row by its count."""
    measures = table.filter(regex="^(scaled_|coverage)")
    groups = [table[name] for name in np.atleast_1d(by)]
    sums, counts = (
        part.mul(table["count"], axis=0).groupby(groups, sort=False).sum() for part in (measures, measures.notna())
    )
    return sums / counts


def _origin_rows(panel: Panel, origins: int | list[str], start: TimeLike | None, first: int, future: int) -> Array:
    if isinstance(origins, list):
        if start is not None:
            raise TsarError("start contradicts a list of origins. Give one of the two.")
        rows = np.unique(rows_at(origins, panel.grid, panel.like.tz))
    else:
        first = first if start is None else int(rows_at([start], panel.grid, panel.like.tz)[0])
        rows = spread_origins(first, panel.rows, future, origins) if first < panel.rows - 1 else np.array([first])
    if len(rows) == 0 or rows[0] < 0 or rows[-1] >= panel.rows - 1:
        raise TsarError(
            f"Origins must lie within the data, from {panel.grid.time(0)} to before {panel.grid.time(panel.rows - 1)}, "
            "and by default after the rows that a given model was fitted on. Give later data, or another start."
        )
    return rows
