"""A model's forecasts from many origins, scored beside seasonal naive and the baseline alone."""

from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.naive import seasonal_naive
from tsar_dask.data.grid import Grid
from tsar_dask.model.inputs import Inputs, align
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.predictor import Predictor
from tsar_dask.pipeline.blocks import affordable_rows, read_task
from tsar_dask.pipeline.engine import Engine, task, total

FORECASTERS = ("tsar", "seasonal_naive", "baseline")
SEASONS_LOOKED_BACK = 4


@dataclass(frozen=True)
class ErrorSums:
    """Sums over origins. The last two axes are series and horizon."""

    count: Array
    squared: Array  # by forecaster
    absolute: Array  # by forecaster
    covered: Array  # by level
    pinball: Array  # by level, averaged over the interval's two ends

    def __add__(self, other: "ErrorSums") -> "ErrorSums":
        return ErrorSums(**{name: sums + vars(other)[name] for name, sums in vars(self).items()})

    def scaled_mse(self, spread: Array) -> dict[str, float]:
        """Average each forecaster's squared errors, in units of each series' `spread`; NaN if nothing was scored."""
        varies = spread > 0
        sums = (self.squared[:, varies] / spread[varies, None] ** 2).sum(axis=(1, 2))
        return dict(zip(FORECASTERS, ratio(sums, self.count[varies].sum(), np.nan).tolist(), strict=True))


def usual_season(grid: Grid) -> int:
    """Return the rows of the shortest season, or 1, which makes seasonal naive repeat the last value."""
    return next(iter(grid.season_rows), 1)


def evaluate(
    engine: Engine, parameters: Parameters, inputs: Inputs, origins: Array, levels: list[float], season: int
) -> ErrorSums:
    """Forecast from sorted rows of the panel, showing each window just what live use would have."""
    settings, panel = parameters.settings, inputs.panel
    history = max(settings.past, SEASONS_LOOKED_BACK * season)
    shared = shared_predictor(engine, parameters, inputs)
    span = min(affordable_rows(engine, len(panel.names)), (origins[-1] - origins[0]) // (2 * engine.threads) + 1)
    parts = []
    for group in np.split(origins, np.flatnonzero(np.diff((origins - origins[0]) // span)) + 1):
        rows = slice(int(group[0]) + 1 - history, int(group[-1]) + 1 + settings.future)
        values = read_task(engine, panel, slice(0, len(panel.names)), rows)
        details = {"first_row": inputs.first_row + rows.start, "levels": levels, "season": season}
        parts.append(task("backtest", _error_sums, values, shared, origins=group - rows.start, **details))
    return engine.compute("backtest", [total("backtest", engine.keep("backtest", parts))])[0]


def shared_predictor(engine: Engine, parameters: Parameters, inputs: Inputs) -> Delayed:
    """Give each worker one predictor, whose factors all its tasks reuse, with the panel's column for each series."""
    return engine.send("model", (Predictor(parameters), inputs.columns))


def _error_sums(
    raw: Array, shared: tuple[Predictor, Array], origins: Array, first_row: int, levels: list[float], season: int
) -> ErrorSums:
    predictor, columns = shared
    values, past = align(raw, columns), predictor.parameters.settings.past
    clean, available = predictor.cleaned(values), predictor.available
    future = available.shape[1] - past
    scored = predictor.targets[:, None] & ~available[:, past:]

    def at(origin: int) -> ErrorSums:
        window = slice(origin + 1 - past, origin + 1 + future)
        inference = predictor.infer(np.where(available, values[:, window], np.nan), first_row + window.start)
        baseline, actual = inference.baseline[:, past:], clean[:, origin + 1 : window.stop]
        known = np.hstack([clean[:, : window.start], np.where(available, clean[:, window], np.nan)])
        naive = seasonal_naive(
            known[:, -max(available.shape[1], SEASONS_LOOKED_BACK * season + future) :], future, season
        )
        counts = scored & ~np.isnan(actual)
        forecasts = np.stack([inference.values[:, past:], np.where(np.isnan(naive), baseline, naive), baseline])
        errors = np.where(counts, forecasts - actual, 0.0)
        ends: Array = np.reshape(predictor.intervals(inference, levels), (len(levels), 2, *actual.shape))
        tails = (1 - np.reshape(levels, (-1, 1, 1)) / 100) / 2
        below, above = ends[:, 0] - actual, actual - ends[:, 1]
        pinball = (tails * (ends[:, 1] - ends[:, 0]) + np.maximum(below, 0) + np.maximum(above, 0)) / 2
        covered = counts & (below <= 0) & (above <= 0)
        return ErrorSums(
            counts.astype(int), errors**2, np.abs(errors), covered.astype(int), np.where(counts, pinball, 0.0)
        )

    return sum(map(at, origins[1:]), at(origins[0]))
