"""A model's forecasts from many origins, as they are or scored beside seasonal naive and the baseline alone."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array
from tsar_dask.core.naive import seasonal_naive
from tsar_dask.data.grid import Grid
from tsar_dask.errors import TsarError
from tsar_dask.evaluation.scorer import Measures, View, added, keys_of, measured, scaled, summed
from tsar_dask.model.answers.groups import Grouping, Groups
from tsar_dask.model.answers.totals import Totals, totals
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.endings import ended
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.inference import Forecast
from tsar_dask.model.forecasting.replay import replayed
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.pipeline.blocks import affordable_rows
from tsar_dask.pipeline.engine import Engine, total
from tsar_dask.pipeline.slabs import Slabs

SEASONS_LOOKED_BACK = 4
BY_SERIES_AND_HORIZON = ("series", "horizon")


class Replay(NamedTuple):
    """What to forecast from each origin, which is shown just what live use would have."""

    wanted: Wanted
    steps: int
    season: int
    grouping: Grouping | None = None  # for totals in place of series


class Scoring(NamedTuple):
    view: View
    naive_errors: Array  # of each series or total
    spread: Array
    for_gate: bool = False  # which adds the measures that models are compared by


def grouping_of(groups: Groups | None, parameters: Parameters) -> Grouping | None:
    if groups is None:
        return None
    return Grouping.of(groups, parameters.keys, parameters.settings.targets(parameters.names))


def check_season(season: int | None, rows: int) -> None:
    if season and season >= rows:
        raise TsarError(f"season cannot be {season:,} with {rows:,} rows. Give a smaller one, or leave it out.")


def usual_season(grid: Grid) -> int:
    """Return the rows of the shortest season, or 1, which makes seasonal naive repeat the last value."""
    return next(iter(grid.season_rows), 1)


def evaluate(
    engine: Engine, parameters: Parameters, inputs: Inputs, origins: Array, replay: Replay, scoring: Scoring
) -> pd.DataFrame:
    """Return the sums of the errors, with series by their numbers and cutoffs by their rows."""
    sent = engine.send("backtest", scoring)
    tasks = _replays(engine, parameters, inputs, origins, replay, _error_sums, sent, first_row=inputs.first_row)
    return engine.compute("backtest", [total("backtest", engine.keep("backtest", tasks), added)])[0]


def forecasts(
    engine: Engine, parameters: Parameters, inputs: Inputs, origins: Array, replay: Replay
) -> list[dict[str, Array]]:
    """Return each origin's columns, shaped (series, steps), with the actual values as `y`."""
    parts = engine.compute("backtest", _replays(engine, parameters, inputs, origins, replay, _columns))
    return [columns for part in parts for columns in part]


def _replays(
    engine: Engine,
    parameters: Parameters,
    inputs: Inputs,
    origins: Array,
    replay: Replay,
    collect: Callable[..., Any],
    *sent: Delayed,
    **constants: Any,
) -> list[Delayed]:
    """Return a task for each group of nearby `origins`, which are sorted rows of the panel."""
    slabs = Slabs(engine, parameters, inputs)
    silence = int(parameters.patience.max()) if replay.grouping else 0
    history = max(slabs.history, SEASONS_LOOKED_BACK * replay.season, silence) + slabs.margins[0]
    span = min(affordable_rows(engine, len(inputs.panel.names)), (origins[-1] - origins[0]) // (2 * engine.threads) + 1)
    ahead = parameters.settings.future * -(-replay.steps // parameters.settings.future) + slabs.margins[1]
    parts = []
    for group in np.split(origins, np.flatnonzero(np.diff((origins - origins[0]) // span)) + 1):
        rows = slice(int(group[0]) + 1 - history, int(group[-1]) + 1 + ahead)
        parts.append(
            slabs.task("backtest", collect, rows, *sent, origins=group - rows.start, replay=replay, **constants)
        )
    return parts


def _replayed(forecaster: Forecaster, inputs: Inputs, origins: Array, replay: Replay) -> Iterator[tuple[int, Forecast]]:
    everyone = np.arange(len(forecaster.targets))
    made = replayed(forecaster, inputs, origins, everyone, replay.steps, replay.wanted.has_spread)
    return zip(origins.tolist(), made, strict=True)


def _totals(forecaster: Forecaster, forecast: Forecast, replay: Replay, grouping: Grouping, left_out: Array) -> Totals:
    forecast = replace(forecast, predictive=forecast.predictive.fixed(left_out, 0.0))
    copula = forecaster.parameters.copula.amended(forecast.amendments) if replay.wanted.has_spread else None
    return totals([forecast], grouping, copula)


def _columns(forecaster: Forecaster, inputs: Inputs, origins: Array, replay: Replay) -> list[dict[str, Array]]:
    values = inputs.read(slice(0, inputs.panel.rows))
    values[np.isinf(values)] = np.nan
    found = []
    for origin, forecast in _replayed(forecaster, inputs, origins, replay):
        actual = values[:, origin + 1 : origin + 1 + replay.steps].copy()
        predictive, absent = forecast.predictive, forecast.absent
        if replay.grouping:
            is_ended = np.isnan(values[:, origin])
            is_ended[is_ended] = ended(forecaster.parameters, inputs, origin, np.flatnonzero(is_ended))
            predictive, absent = _totals(forecaster, forecast, replay, replay.grouping, is_ended[:, None])
            actual[np.isnan(actual) & (is_ended[:, None] | forecast.absent)] = 0.0
            actual = replay.grouping.sums(actual)
        found.append({"y": np.where(absent, np.nan, actual)} | replay.wanted.columns(predictive, absent))
    return found


def _error_sums(
    forecaster: Forecaster, inputs: Inputs, scoring: Scoring, origins: Array, replay: Replay, first_row: int
) -> pd.DataFrame:
    """`first_row` is that of the whole panel, of which the inputs are a slab."""

    def table(origin: int, measures: Measures) -> pd.DataFrame:
        # Sums pass over NaN, which must only ever mean that nothing came to pass.
        require_finite("error", (replay.grouping or forecaster.parameters).names, *measures.values())
        rows = origin + 1 + np.arange(replay.steps)[None]
        keys = keys_of(inputs.panel.grid, rows, cutoff=inputs.first_row - first_row + origin)
        return summed(scoring.view, keys, scaled(measures, scoring.naive_errors, scoring.spread))

    def both(left: Measures, right: Measures) -> Measures:
        return {name: left[name] + right[name] for name in left}

    by_origin = _measures(forecaster, inputs, origins, replay, scoring.for_gate)
    if set(scoring.view) <= set(BY_SERIES_AND_HORIZON):
        return table(0, reduce(both, by_origin))
    return added([table(*each) for each in zip(origins.tolist(), by_origin, strict=True)])


def _measures(
    forecaster: Forecaster, inputs: Inputs, origins: Array, replay: Replay, for_gate: bool
) -> Iterator[Measures]:
    """A peak may be real, so all readings are scored but those that no event explains, such as an overflow's."""
    wanted, steps, season, grouping = replay
    past = forecaster.past
    readings = forecaster.read(inputs, slice(0, inputs.panel.rows))
    screened = readings.screened
    is_wild = np.isinf(readings.values) | (np.isnan(screened) & forecaster.parameters.fences.absurd(readings.values))
    available = np.pad(forecaster.available, ((0, 0), (0, steps)))[:, : past + steps]
    is_forecast = forecaster.targets[:, None] & ~available[:, past:]

    for origin, forecast in _replayed(forecaster, inputs, origins, replay):
        window = slice(origin + 1 - past, origin + 1 + steps)
        ahead = np.s_[:, origin + 1 : window.stop]
        known = np.hstack([screened[:, : window.start], np.where(available, screened[:, window], np.nan)])
        naive = seasonal_naive(known[:, -max(past, SEASONS_LOOKED_BACK * season) - steps :], steps, season)
        lines = [readings.values[ahead], np.where(np.isnan(naive), forecast.baseline, naive), forecast.baseline]
        wild = is_forecast & is_wild[ahead]
        counts = is_forecast & ~np.isnan(lines[0]) & ~wild & ~forecast.absent
        predictive = forecast.predictive
        if grouping:  # a wide group nearly always has a gap, so the total is that of the members with a reading
            predictive = _totals(forecaster, forecast, replay, grouping, ~counts).predictive
            lines = [grouping.sums(np.where(counts, line, 0.0)) for line in lines]
            counts, wild = grouping.sums(counts) > 0, grouping.sums(wild)
        means = {"tsar": predictive.mean, "seasonal_naive": lines[1], "baseline": lines[2]}
        measures = measured(lines[0], counts, means, wanted.intervals(predictive)) | {"wild": wild * 1.0}
        if for_gate:  # a spike that both models miss would hide any difference between them
            is_usual = ~np.isnan(screened[ahead])
            measures["usual_count"] = measures["count"] * is_usual
            measures["usual_squared"] = measures["squared-tsar"] * is_usual
            measures["usual_pinball"] = sum(measures[f"pinball-{level:g}"] for level in wanted.levels) * is_usual
        yield measures
