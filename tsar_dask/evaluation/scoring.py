"""A model's forecasts from many origins, as they are or scored beside seasonal naive and the baseline alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, observed_mean, ratio
from tsar_dask.core.naive import seasonal_naive
from tsar_dask.data.grid import Grid
from tsar_dask.errors import TsarError
from tsar_dask.evaluation.totals import Grouping
from tsar_dask.model.answers.aggregation import totals
from tsar_dask.model.answers.wanted import Wanted
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.forecaster import Forecaster
from tsar_dask.model.forecasting.inference import Inference
from tsar_dask.model.forecasting.replay import replayed
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.parameters import Parameters
from tsar_dask.pipeline.blocks import affordable_rows, value_blocks
from tsar_dask.pipeline.engine import Engine, task, total
from tsar_dask.pipeline.slabs import Slabs

FORECASTERS = ("tsar", "seasonal_naive", "baseline")
SEASONS_LOOKED_BACK = 4


@dataclass(frozen=True)
class ErrorSums:
    """Sums over origins. The last two axes are series, or groups, and horizon."""

    count: Array
    volume: Array  # of the readings' absolute values
    signed: Array  # by forecaster: forecast less reading
    squared: Array  # by forecaster
    absolute: Array  # by forecaster
    covered: Array  # by level
    pinball: Array  # by level, averaged over the interval's two ends

    @classmethod
    def of(cls, actual: Array, counts: Array, means: Array, quantiles: Array, wanted: Wanted) -> "ErrorSums":
        """Score the cells that `counts` marks. The quantiles are those of the first of the forecasters' `means`."""
        errors = np.where(counts, means - actual, 0.0)
        ends: Array = np.reshape(wanted.intervals(means[0], quantiles), (len(wanted.levels), 2, *actual.shape))
        tails = (1 - np.reshape(wanted.levels, (-1, 1, 1)) / 100) / 2
        below, above = ends[:, 0] - actual, actual - ends[:, 1]
        pinball = (tails * (ends[:, 1] - ends[:, 0]) + np.maximum(below, 0) + np.maximum(above, 0)) / 2
        covered = counts & (below <= 0) & (above <= 0)
        sizes = (np.where(counts, np.abs(actual), 0.0), errors, errors**2, np.abs(errors))
        return cls(counts.astype(int), *sizes, covered.astype(int), np.where(counts, pinball, 0.0))

    def __add__(self, other: "ErrorSums") -> "ErrorSums":
        return ErrorSums(**{name: sums + vars(other)[name] for name, sums in vars(self).items()})

    def scaled_mse(self, spread: Array) -> dict[str, float]:
        """Average each forecaster's squared errors, in units of each series' `spread`; NaN if nothing was scored."""
        varies = spread > 0
        sums = (self.squared[:, varies] / spread[varies, None] ** 2).sum(axis=(1, 2))
        return dict(zip(FORECASTERS, ratio(sums, self.count[varies].sum(), np.nan).tolist(), strict=True))


class Replay(NamedTuple):
    """What to forecast from each origin, which is shown just what live use would have."""

    wanted: Wanted
    steps: int
    season: int
    grouping: Grouping | None = None  # for totals in place of series


def check_season(season: int | None, rows: int) -> None:
    if season and season >= rows:
        raise TsarError(f"season cannot be {season:,} with {rows:,} rows. Give a smaller one, or leave it out.")


def usual_season(grid: Grid) -> int:
    """Return the rows of the shortest season, or 1, which makes seasonal naive repeat the last value."""
    return next(iter(grid.season_rows), 1)


def evaluate(engine: Engine, parameters: Parameters, inputs: Inputs, origins: Array, replay: Replay) -> ErrorSums:
    parts = engine.keep("backtest", _replays(engine, parameters, inputs, origins, replay, _error_sums))
    (sums,) = engine.compute("backtest", [total("backtest", parts)])
    # Averages pass over NaN, which must only ever mean that nothing came to pass.
    require_finite(
        "error", (replay.grouping or parameters).names, sums.squared.swapaxes(0, 1), sums.pinball.swapaxes(0, 1)
    )
    return sums


def forecasts(
    engine: Engine, parameters: Parameters, inputs: Inputs, origins: Array, replay: Replay
) -> list[dict[str, Array]]:
    """Return each origin's columns, shaped (series, steps), with the actual values as `y`."""
    parts = engine.compute("backtest", _replays(engine, parameters, inputs, origins, replay, _columns))
    return [columns for part in parts for columns in part]


def naive_errors(engine: Engine, inputs: Inputs, rows: int, season: int) -> Array:
    """Return seasonal naive's mean absolute error over the first rows of each series, which is the unit of MASE."""
    blocks = value_blocks(engine, inputs.panel.layer().between(0, rows)).tasks()
    errors = engine.compute("backtest", [task("backtest", _mean_change, block, lag=season) for block in blocks])
    return np.where(inputs.columns >= 0, np.concatenate(errors)[inputs.columns], np.nan)


def _mean_change(layers: Array, lag: int) -> Array:
    values = np.where(np.isinf(layers[0]), np.nan, layers[0])
    return observed_mean(np.abs(values[:, lag:] - values[:, :-lag]))


def _replays(
    engine: Engine, parameters: Parameters, inputs: Inputs, origins: Array, replay: Replay, collect: Callable[..., Any]
) -> list[Delayed]:
    """Return a task for each group of nearby `origins`, which are sorted rows of the panel."""
    slabs = Slabs(engine, parameters, inputs)
    history = max(slabs.history, SEASONS_LOOKED_BACK * replay.season) + slabs.margins[0]
    span = min(affordable_rows(engine, len(inputs.panel.names)), (origins[-1] - origins[0]) // (2 * engine.threads) + 1)
    ahead = parameters.settings.future * -(-replay.steps // parameters.settings.future) + slabs.margins[1]
    parts = []
    for group in np.split(origins, np.flatnonzero(np.diff((origins - origins[0]) // span)) + 1):
        rows = slice(int(group[0]) + 1 - history, int(group[-1]) + 1 + ahead)
        parts.append(slabs.task("backtest", collect, rows, origins=group - rows.start, replay=replay))
    return parts


def _replayed(predictor: Forecaster, inputs: Inputs, origins: Array, replay: Replay) -> Iterator[Inference]:
    scores = replay.wanted.scores
    scores = predictor.total_scores(scores) if scores and replay.grouping else scores
    return replayed(predictor, inputs, origins, np.arange(len(predictor.targets)), scores, replay.steps)


def _forecast(predictor: Forecaster, inference: Inference, replay: Replay) -> tuple[Array, Array]:
    """Return the means and the quantiles of the series, or of their totals."""
    if replay.grouping is None:
        return inference.mean, inference.quantiles
    mean, quantiles = totals(
        predictor, inference, replay.grouping.members, predictor.parameters.copula, replay.wanted.scores
    )
    require_finite("total", replay.grouping.names, mean, quantiles.swapaxes(0, 1))
    return mean, quantiles


def _columns(predictor: Forecaster, inputs: Inputs, origins: Array, replay: Replay) -> list[dict[str, Array]]:
    values = inputs.read(slice(0, inputs.panel.rows))
    values[np.isinf(values)] = np.nan
    values = replay.grouping.sums(values) if replay.grouping else values
    return [
        {"y": values[:, origin + 1 : origin + 1 + replay.steps].copy()}
        | replay.wanted.columns(*_forecast(predictor, each, replay))
        for origin, each in zip(origins, _replayed(predictor, inputs, origins, replay), strict=True)
    ]


def _error_sums(predictor: Forecaster, inputs: Inputs, origins: Array, replay: Replay) -> ErrorSums:
    rows, (wanted, steps, season, grouping), past = slice(0, inputs.panel.rows), replay, predictor.past
    clean = predictor.read(inputs, rows).screened
    available = np.pad(predictor.available, ((0, 0), (0, steps)))[:, : past + steps]
    scored = predictor.targets[:, None] & ~available[:, past:]

    def at(origin: int, inference: Inference) -> ErrorSums:
        window = slice(origin + 1 - past, origin + 1 + steps)
        actual, baseline = clean[:, origin + 1 : window.stop], inference.baseline
        known = np.hstack([clean[:, : window.start], np.where(available, clean[:, window], np.nan)])
        naive = seasonal_naive(known[:, -max(past, SEASONS_LOOKED_BACK * season) - steps :], steps, season)
        counts = scored & ~np.isnan(actual)
        lines = np.where(counts, np.stack([actual, np.where(np.isnan(naive), baseline, naive), baseline]), 0.0)
        if grouping:  # a wide group nearly always has a gap, so the total is that of the members with a reading
            inference = replace(
                inference, mean=inference.mean * counts, unbounded=inference.unbounded * counts[:, None]
            )
            lines, counts = np.stack([grouping.sums(each) for each in lines]), grouping.sums(counts) > 0
        mean, quantiles = _forecast(predictor, inference, replay)
        return ErrorSums.of(lines[0], counts, np.stack([mean, *lines[1:]]), quantiles, wanted)

    return reduce(ErrorSums.__add__, map(at, origins, _replayed(predictor, inputs, origins, replay)))
